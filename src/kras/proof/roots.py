"""Proves that equations have a root throughout each cell, and encloses it, by Krawczyk's test.

With a guess ŵ(ξ) and an approximate inverse Y of the Jacobian, e ↦ e - Y F(ŵ + e) maps the box
|e| ≤ r into itself where |Y F(ŵ)| + |I - Y J| r < r. It then has exactly one fixed point there: a root.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from kras.proof.affine import Affine, inverted, joined
from kras.verify.rounding import gamma, upward

SAME_ROOT = 1e-6  # how far the root at a cell's centre may lie from the one that kras found there
_PROBE = 2.0**-40  # of a cell's size, for the slopes at its centre
_NOTHING = 1e-100  # an equation that is this small throughout drives nothing, as behind a dead band
_MOST_ROUNDS = 200
_ROOM_AT_A_CORNER = 1e-6  # the map contracts only weakly there, and its cells are tiny


class Enclosed(Protocol):
    """As `functions.Values`."""

    @property
    def outputs(self) -> Affine: ...

    @property
    def jacobian(self) -> Affine: ...

    def continuous(self) -> np.ndarray: ...


class Square(Protocol):
    """As many equations as unknowns. Its inputs are what is given, and then the unknowns."""

    def over(self, inputs: Affine) -> Enclosed: ...


@dataclass(frozen=True)
class Root:
    """`value` says nothing in a cell where the root is not proved to exist.

    A cell is `torn` where the equations may jump, and `astray` where the guess is no root of theirs.
    """

    value: Affine
    exists: np.ndarray
    torn: np.ndarray
    astray: np.ndarray
    alone_within: np.ndarray  # no other root lies this near to the polynomial part of `value`


def enclosed_root(equations: Square, given: Affine, guess: np.ndarray) -> Root:
    """`guess` has the root at each cell's centre, nearly."""
    near = replace(given, slopes=_PROBE * given.slopes, radius=0 * given.radius)
    at_centre = equations.over(joined([near, Affine.vectors(guess)], -1))
    residual = at_centre.outputs
    inverse = inverted(_regular(at_centre.jacobian, residual)[0])
    step = _times(inverse, residual.centre)
    astray = ~np.all(np.abs(step) <= SAME_ROOT * np.maximum(1, np.abs(guess)), axis=1)
    slopes = np.nan_to_num(-_times(inverse, residual.slopes) / _PROBE)
    line = Affine(
        np.where(astray[:, None], guess, guess - step), slopes, np.zeros(guess.shape), given.quadratic_in
    )
    if given.quadratic_in:
        bends = _times(inverse, equations.over(joined([given, line], -1)).outputs.slopes)
        line = replace(line, slopes=slopes - np.nan_to_num(bends))

    residual = equations.over(joined([given, line], -1)).outputs
    first = _times_bound(inverse, residual)
    widest = 4 * first + first.max(axis=1, keepdims=True)
    widest += np.minimum(100 * widest, _ROOM_AT_A_CORNER)
    around = equations.over(joined([given, line.widened(widest)], -1))
    jacobian = around.jacobian
    middle, idle = _regular(jacobian, residual)
    inverse = inverted(middle)
    first = _times_bound(inverse, residual)
    size = guess.shape[1]
    spread = np.where(idle[..., None], 0, jacobian.reach) + gamma(size) * np.abs(middle)
    defect = upward(np.abs(np.eye(size) - inverse @ middle) + np.abs(inverse) @ spread, size)
    radius, contracts = _least_radius(first, defect, widest)
    torn = ~around.continuous()
    if np.any(narrow := torn & contracts):  # the test needs no more than the box that maps into itself
        widest = np.where(narrow[:, None], radius, widest)
        torn = ~equations.over(joined([given, line.widened(widest)], -1)).continuous()
    exists = contracts & ~torn & ~astray
    return Root(line.widened(radius), exists, torn, astray, widest)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _times_bound(inverse: np.ndarray, vector: Affine) -> np.ndarray:
    return (Affine.exact(inverse) @ vector[..., None]).magnitude[..., 0]


def _regular(jacobian: Affine, residual: Affine) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian's centre, and the equations that drive nothing. Their unknowns stay at the guess."""
    idle = (jacobian.magnitude.max(axis=2) < _NOTHING) & (residual.magnitude < _NOTHING)
    return np.where(idle[..., None], np.eye(idle.shape[1]), jacobian.centre), idle


def _least_radius(first: np.ndarray, defect: np.ndarray, widest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A small r, and whether first + defect · r < r ≤ widest."""
    size = first.shape[1]
    radius = 1.01 * first
    for _ in range(_MOST_ROUNDS):
        image = upward(first + _times(defect, radius), size)
        holds = np.all(image < radius, axis=1)
        if np.all(holds | ~np.all(radius <= widest, axis=1)):
            break
        radius = np.where(holds[:, None], radius, 1.01 * image)
    return radius, holds & np.all(radius <= widest, axis=1)
