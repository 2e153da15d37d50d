"""Proves a quadratic form positive definite throughout each of some cells."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from kras.proof.affine import Affine
from kras.verify.rounding import Ball, gamma, positive_definite, upward

_MOST_CORNER_COORDINATES = 8


@dataclass(frozen=True)
class Definiteness:
    """For each cell, whether a matrix is positive definite throughout, and what stood in the way.

    `looseness` is the size of the remainder, and `tilts` that of each slope, beside a centre matrix of I.
    They are infinite where the centre itself fails. `corners` has the signs of a corner at which the affine
    part fails, or zeros.
    """

    holds: np.ndarray
    looseness: np.ndarray
    tilts: np.ndarray
    corners: np.ndarray


def quadratic_form_positive(G: Affine, weights: Affine, *, decide: bool = True) -> Definiteness:
    """Of Σ Gᵀ weights G, for symmetric weights. The sum is over the axis after that of the cells.

    A congruence makes it nearly I at the centre. The smallest eigenvalue is concave, so the affine part needs
    only the corners.
    """
    at_centre = _stacked(G).centre.mT @ _stacked(Affine.exact(weights.centre @ G.centre)).centre
    count, coordinates = (
        len(at_centre),
        G.quadratic_in or weights.quadratic_in or max(len(G.slopes), len(weights.slopes)),
    )
    found = Definiteness(
        np.zeros(count, bool),
        np.full(count, np.inf),
        np.full((count, coordinates), np.inf),
        np.zeros((count, coordinates)),
    )
    if len(rows := np.flatnonzero(_positive(Ball(at_centre, 1e-13 * np.abs(at_centre))))):
        whitening = np.linalg.inv(np.linalg.cholesky(at_centre[rows])).mT
        white = quadratic_form(G.in_cells(rows) @ Affine.exact(whitening[:, None]), weights.in_cells(rows))
        white = white.of_first_order()
        found.looseness[rows] = np.nan_to_num(white.radius.sum(axis=2).max(axis=1), nan=np.inf, posinf=np.inf)
        found.tilts[rows] = np.sqrt(np.sum(white.slopes**2, axis=(2, 3))).T
        if decide:
            found.holds[rows], found.corners[rows] = _over_corners(white)
    return found


def quadratic_form(H: Affine, weights: Affine) -> Affine:
    """Σ Hᵀ weights H. The remainder of H meets the product of the other two, in which much cancels."""
    sharp = replace(H, radius=np.zeros(H.centre.shape))
    weighted = _stacked(weights @ sharp)
    loose = _stacked(H).radius.mT
    cross = loose @ weighted.magnitude
    square = loose @ (weights.magnitude @ H.radius).reshape(weighted.centre.shape)
    return (_stacked(sharp).mT @ weighted).widened(upward(cross + cross.mT + square, 2 * loose.shape[-1]))


def _stacked(blocks: Affine) -> Affine:
    return blocks.reshaped(len(blocks), -1, blocks.centre.shape[-1])


def _over_corners(matrix: Affine) -> tuple[np.ndarray, np.ndarray]:
    holds = _positive(Ball(matrix.centre, matrix.reach))
    signs = np.zeros((len(matrix), len(matrix.slopes)))
    relevant = np.flatnonzero(matrix.slopes.any(axis=(1, 2, 3)))
    count, size = len(relevant), matrix.centre.shape[-1]
    rows = np.flatnonzero(~holds & (matrix.radius.sum(axis=2).max(axis=1) < 1))
    if 0 < count <= _MOST_CORNER_COORDINATES and len(rows):
        some = matrix[rows]
        every = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
        moves = every @ np.moveaxis(some.slopes[relevant], 0, 1).reshape(len(rows), count, -1)
        corners = some.centre[:, None] + moves.reshape(len(rows), -1, size, size)
        radius = upward(some.radius + gamma(count + 1) * (np.abs(some.centre) + some.swing))
        passes = _positive(Ball(corners, np.broadcast_to(radius[:, None], corners.shape)))
        holds[rows] = passes.all(axis=1)
        if len(failing := np.flatnonzero(~holds[rows])[:32]):
            worst = np.linalg.eigvalsh(corners[failing])[..., 0].argmin(axis=1)
            signs[np.ix_(rows[failing], relevant)] = every[worst]
    return holds, signs


def _positive(matrices: Ball) -> np.ndarray:
    """LAPACK is quicker for a few large matrices, and one pass over the whole stack for many small ones."""
    *leading, size, _ = matrices.centre.shape
    if 30 * np.prod(leading) > size**2:
        return positive_definite(matrices)
    return np.array([positive_definite(matrices[index]) for index in np.ndindex(*leading)], bool).reshape(
        leading
    )
