"""Margins by the plain route: the model's Jacobian, the inequality as the method states it, and LAPACK."""

from typing import NamedTuple

import numpy as np

from kras.certificate.model import Certificate, Piece, mixed
from kras.certificate.region import Region
from kras.inequality.slope import offsets
from kras.system.equations import Points

# Of the size of the terms in L. It covers rounding, and the error in the equilibrium itself.
ALLOWANCE = 1e-10
Blend = tuple[Region, np.ndarray]  # a second region, and its share at each point


class Margins(NamedTuple):
    values: np.ndarray
    clear: np.ndarray  # above the allowance for rounding


def margins_at(certificate: Certificate, points: Points) -> Margins:
    """A row for each point, and a column for each listed subsystem."""
    local = certificate.study.equations.local
    return _stacked(
        [plain_margins(region, *local(region.subsystem, points)) for region in certificate.regions]
    )


def margins_in_piece(piece: Piece, points: Points, loads: np.ndarray) -> Margins:
    first = piece.ends[0]
    last = piece.ends[-1]
    local = first.study.equations.local
    return _stacked(
        [
            plain_margins(
                region, *local(region.subsystem, points), (last.region(region.name), piece.shares(loads))
            )
            for region in first.regions
        ]
    )


def _stacked(columns: list[Margins]) -> Margins:
    return Margins(*(np.column_stack(arrays) for arrays in zip(*columns, strict=True)))


def plain_margins(
    region: Region, parameters: np.ndarray, points: np.ndarray, blend: Blend | None = None
) -> Margins:
    with np.errstate(all="ignore"):
        L, terms, valid = inequality_at(region, parameters, points, blend)
        size = np.linalg.norm(terms, axis=(1, 2))
        valid = valid & np.isfinite(size)
        values = np.where(valid, np.linalg.eigvalsh(np.where(valid[:, None, None], -L, 0))[:, 0], -np.inf)
        clear = values > ALLOWANCE * size
        close = np.flatnonzero(valid & ~clear & (values > -ALLOWANCE * size))
        clear[close] = clear_when_scaled(-L[close], terms[close])
    return Margins(values, clear)


def clear_when_scaled(matrices: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """True only where no change of each entry by the allowance of its terms can end positive definiteness.

    States differ in size by orders of magnitude, and close calls are decided with that scaled away.
    """
    floor = 1e-30 * np.linalg.norm(terms, axis=(1, 2))[:, None] + 1e-100
    sizes = np.diagonal(terms, 0, 1, 2) + floor
    matrices, terms = _divided(matrices, sizes), _divided(terms, sizes)
    values, vectors = np.linalg.eigh(matrices)
    clear = values[:, 0] > ALLOWANCE * np.linalg.norm(terms, axis=(1, 2))

    # For any positive weights w, Gershgorin's theorem bounds such a change by diag(terms · w / w).
    # It is sharpest with most weight on the directions that have least to spare.
    thin = np.flatnonzero(~clear & (values[:, 0] > 0))
    weights = np.sqrt(np.sum(vectors[thin] ** 2 / values[thin, None], axis=2))
    bounds = np.sum(terms[thin] * weights[:, None], axis=2) / weights
    clear[thin] = np.linalg.eigvalsh(_divided(matrices[thin], np.maximum(bounds, 1)))[:, 0] > ALLOWANCE
    return clear


def _divided(matrices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each row and each column by the root of its size."""
    roots = np.sqrt(sizes)
    return matrices / roots[:, :, None] / roots[:, None, :]


def change_in_P(region: Region, parameters: np.ndarray, points: np.ndarray) -> np.ndarray:
    """What the slope adds at each point."""
    if region.slope is None:
        return np.zeros((1, *region.P.shape))
    shifts = np.clip(offsets(region.subsystem, region.slope.along, parameters, points), *region.slope.reach)
    return shifts[:, None, None] * region.slope.P


def inequality_at(
    region: Region, parameters: np.ndarray, points: np.ndarray, blend: Blend | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """L, the sum of the magnitudes of its terms, and whether the model is finite and within its limits."""
    _, jacobians, valid = region.subsystem.structure.linearise(parameters, points)
    jacobians = np.where(valid[:, None, None], jacobians, 0)
    change = change_in_P(region, parameters, points)
    P = region.P + change
    size_of_P = np.abs(region.P) + np.abs(change)
    X = region.X
    if blend:
        other, shares = blend
        P = mixed(region.P, other.P, shares)
        size_of_P = mixed(np.abs(region.P), np.abs(other.P), shares)
        X = mixed(region.X, other.X, shares)

    # The columns are the device's states, the filters' states, u, and the frame's speed if there is one.
    n = jacobians.shape[-1] - 2
    states = len(region.P)
    entries = region.port.entries
    u = slice(states, states + 2)
    AB = np.zeros((len(points), states, states + region.port.inputs))
    W = np.zeros((len(points), region.port.size, states + region.port.inputs))
    AB[:, :n, :n] = jacobians[:, :n, :n]
    AB[:, :n, u] = jacobians[:, :n, n:]
    W[:, :2, u] = np.eye(2)
    W[:, 2:4, :n] = jacobians[:, n:, :n]
    W[:, 2:4, u] = jacobians[:, n:, n:]
    if region.turn is not None:
        AB[:, :n, -1] = -region.turn
        W[:, 4, -1] = 1
    W[:, entries:, n:states] = np.eye(states - n)
    for j, pole in enumerate(region.filters):
        filtered = W[:, entries * (j + 1) : entries * (j + 2)]
        AB[:, n + entries * j : n + entries * (j + 1)] = pole * (W[:, :entries] - filtered)

    def add_storage(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        matrix[:, :states] += rows
        matrix[:, :, :states] += rows.mT
        matrix[:, range(states), range(states)] += abs(region.epsilon)
        return matrix

    L = add_storage(-W.mT @ X @ W, P @ AB)
    return L, add_storage(np.abs(W).mT @ np.abs(X) @ np.abs(W), size_of_P @ np.abs(AB)), valid
