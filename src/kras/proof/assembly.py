"""A large system of equations, made of a linear part and of many small functions."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kras.proof.affine import Affine, joined
from kras.proof.functions import Function, Values
from kras.verify.rounding import Ball, gamma, upward


@dataclass(frozen=True)
class Terms:
    """One function, once for each row of these arrays.

    It reads its fixed inputs from the places `given`, and its moving ones from the places `unknown`. Its
    outputs are added to the equations `rows`.
    """

    function: Function
    given: np.ndarray
    unknown: np.ndarray
    rows: np.ndarray


class Assembly:
    """As many equations as `linear` has unknowns. Its inputs are the given numbers, and then the unknowns."""

    def __init__(self, linear: Ball, terms: list[Terms]) -> None:
        self.size = len(linear.centre)
        self.linear = Affine.exact(linear.centre).widened(linear.radius)
        self.terms = [one for one in terms if len(one.rows)]

    def over(self, inputs: Affine) -> "_Assembled":
        """`inputs` has a vector for each cell."""
        return _Assembled(self, inputs)


class _Assembled:
    def __init__(self, assembly: Assembly, inputs: Affine) -> None:
        self._assembly = assembly
        self._inputs = inputs
        self._first_unknown = inputs.centre.shape[1] - assembly.size

    @functools.cached_property
    def _values(self) -> list[Values]:
        """The members of a function count as further cells."""
        values = []
        for terms in self._assembly.terms:
            places = np.hstack([terms.given, self._first_unknown + terms.unknown]).astype(int)
            values.append(terms.function.over(self._inputs[:, places].reshaped(-1, places.shape[1])))
        return values

    @property
    def outputs(self) -> Affine:
        assembly = self._assembly
        linear = (self._inputs[None, :, self._first_unknown :] @ assembly.linear.mT)[0]
        parts = [values.outputs for values in self._values]
        return linear + self._summed(parts, [terms.rows for terms in assembly.terms], assembly.size)

    @property
    def jacobian(self) -> Affine:
        """With its slopes taken into its radius, which is all that a test for a root needs."""
        assembly = self._assembly
        parts = [values.jacobian for values in self._values]
        parts = [Affine(part.centre, part.slopes[:0], part.reach) for part in parts]
        places = [assembly.size * one.rows[:, :, None] + one.unknown[:, None, :] for one in assembly.terms]
        summed = self._summed(parts, places, assembly.size**2)
        return assembly.linear + summed.reshaped(-1, assembly.size, assembly.size)

    def continuous(self) -> np.ndarray:
        cells = len(self._inputs)
        return np.all([values.continuous().reshape(cells, -1).all(axis=1) for values in self._values], axis=0)

    def _summed(self, parts: list[Affine], places: list[np.ndarray], size: int) -> Affine:
        entries = joined([part.reshaped(len(self._inputs), -1) for part in parts], -1)
        return summed(entries, np.concatenate([one.ravel() for one in places]), size)


def summed(entries: Affine, places: np.ndarray, size: int) -> Affine:
    """A vector of that size, to which each entry is added at its place."""
    adding = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))), (size, len(places)))
    most = int(np.bincount(places, minlength=1).max())

    def added(array: np.ndarray) -> np.ndarray:
        rows = array.reshape(int(np.prod(array.shape[:-1])), len(places))
        return (adding @ rows.T).T.reshape(*array.shape[:-1], size)

    total = entries.widened(gamma(most) * entries.magnitude).moved(added)
    return dataclasses.replace(total, radius=upward(total.radius, most))
