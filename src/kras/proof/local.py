"""A subsystem's local inequality over cells, as a quadratic form: -L = Gᵀ Θ G.

G takes the states and the inputs to the states, the device's rates and the port. Θ holds the certificate's
numbers: the storage and supply matrices, ε, the filters' poles and the requirement.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from kras.devices.structure import ModelStructure
from kras.inequality.kernel_form import followed, shift_bounds
from kras.inequality.local import LocalInequality
from kras.inequality.port import Port
from kras.proof.affine import Affine, as_real, joined
from kras.proof.definiteness import Definiteness, quadratic_form_positive
from kras.proof.functions import Function, Values
from kras.verify.rounding import UNIT
from kras_kernels.enclosure import Form, clipped


@functools.cache
def model_of(structure: ModelStructure) -> Function:
    """(f, h) of the parameters and the point (x, u), with the distances to its limits beside them."""

    def equations(parameters: Any, z: Any) -> tuple[Any, Any]:
        rates, outputs, limits = structure.device(parameters).equations(z[:-2], z[-2:])
        return jnp.concatenate([rates, outputs]), limits

    return Function.traced(equations, structure.parameters, structure.states + 2)


@functools.cache
def _terminal_map(side: str) -> Function:
    port = Port(terminal=True)
    return Function.traced(lambda _, pairs: (port.map_at(side, pairs[:2], pairs[2:], jnp).ravel(), ()), 0, 4)


def terminal_map(side: str, u: Affine, y: Affine) -> Affine:
    """The M of a terminal port."""
    return _terminal_map(side).over(joined([u, y], -1)).outputs.reshaped(-1, 4, 4)


@dataclass(frozen=True)
class Storage:
    """A storage matrix for each cell, or one for all."""

    real: Affine
    imaginary: Affine | None = None

    @staticmethod
    def exact(P: np.ndarray) -> "Storage":
        """Of one matrix, or of a stack."""
        return Storage(Affine.exact(P.real), Affine.exact(P.imag) if np.iscomplexobj(P) else None)

    def moved(self, change: Callable[[Affine], Affine]) -> "Storage":
        """With the same change to both parts."""
        return Storage(change(self.real), None if self.imaginary is None else change(self.imaginary))


def stored_storage(region: LocalInequality, inputs: Affine) -> Storage:
    """The region's own, with its slope. `inputs` are the parameters and the point."""
    P = Storage.exact(region.P)
    if region.slope is None:
        return P
    start, low, high = map(Form.constant, shift_bounds(region))
    shift = clipped(inputs.forms()[followed(region) or 0] + -start, low, high)
    shifts = Affine.of([shift], len(inputs), len(inputs.slopes)).reshaped(-1, 1, 1)
    return Storage(P.real + shifts * Affine.exact(region.slope.P))


class LocalForm:
    """The inequality of `region` for one smooth model over some cells, with any storage matrix.

    `values` are those of `model_of`, at points whose inputs are `u`. `turn` is that of this model's states.
    """

    def __init__(self, region: LocalInequality, values: Values, u: Affine, turn: np.ndarray | None) -> None:
        self._region = region
        port = region.port
        jacobian = values.jacobian
        n = jacobian.centre.shape[-1] - 2
        self.states = states = n + port.filter_states
        columns = np.eye(states + port.inputs)
        own = [*range(n), states, states + 1]

        def widened(matrices: np.ndarray) -> np.ndarray:
            wide = np.zeros((*matrices.shape[:-1], len(columns)))
            wide[..., own] = matrices
            return wide

        rates = jacobian[:, :n].moved(widened)
        plain = joined([Affine.exact(columns[own[-2:]]), jacobian[:, n:].moved(widened)], -2)
        if region.terminal:
            plain = terminal_map(region.subsystem.device.port, u, values.outputs[:, n:]) @ plain
        if turn is not None:
            rates.centre[..., -1] = -turn
        self._G = joined(
            [Affine.exact(columns[:states]), rates, plain, Affine.exact(columns[states + 2 :])], -2
        )

        rows = np.eye(self._G.centre.shape[-2])
        self._to_states = rows[:states]
        to_plain = rows[states + n :]
        to_filters = rows[n:states].reshape(port.filters, port.entries, len(rows))
        self._to_port = np.vstack([to_plain, *to_filters])
        filtering = [
            pole * (to_plain - state) for pole, state in zip(region.filters, to_filters, strict=True)
        ]
        self._to_rates = np.vstack([rows[states : states + n], *filtering])

    def at_centre(self, cell: int) -> tuple[np.ndarray, np.ndarray]:
        """F, with the requirement, and W. They are for finding a storage matrix, and are rounded."""
        G = self._G.centre[cell]
        return self._region.requirement.applied(self._to_rates @ G), self._to_port @ G

    def test(self, P: Storage, X: Affine, cells: Any = slice(None), *, decide: bool = True) -> Definiteness:
        """Whether -L is positive definite throughout each of these cells."""
        requirement = self._region.requirement
        states, port = Affine.exact(self._to_states), Affine.exact(self._to_port)
        rates = Affine.exact(self._to_rates) + Affine.exact(requirement.decay * self._to_states)
        real, imaginary = _turned(P, requirement.damping)
        stored = states.mT @ (real @ rates)
        leak = Affine.exact(self._region.epsilon * self._to_states.T @ self._to_states)
        weights = port.mT @ (X @ port) - leak - stored - stored.mT
        G = self._G[cells]
        if imaginary is not None:
            stored = states.mT @ (imaginary @ rates)
            weights = as_real(weights, stored.mT - stored)
            G = as_real(G, Affine.exact(np.zeros(G.centre.shape[1:])))
        return quadratic_form_positive(G[:, None], weights[:, None], decide=decide)


def _turned(P: Storage, damping: float) -> tuple[Affine, Affine | None]:
    """P e^(jφ), where the damping ratio is sin φ."""
    if not damping:
        return P.real, P.imaginary
    sine = Affine.exact(np.array([[damping]]))
    cosine = Affine.exact(np.array([[math.sqrt((1 - damping) * (1 + damping))]])).widened(np.array(8 * UNIT))
    if P.imaginary is None:
        return cosine * P.real, sine * P.real
    return cosine * P.real - sine * P.imaginary, sine * P.real + cosine * P.imaginary
