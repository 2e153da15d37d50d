"""Margins by the plain route: `jacfwd`, the inequality as the method states it, and LAPACK."""

from typing import NamedTuple

import numpy as np

from kras.certificate.model import Certificate
from kras.certificate.region import Region
from kras.certificate.slope import offsets
from kras.system.equations import Points, equations_of

# Of the size of the terms in L. It covers rounding, and the error in the equilibrium itself.
ALLOWANCE = 1e-10


class Margins(NamedTuple):
    values: np.ndarray
    clear: np.ndarray  # above the allowance for rounding


def margins_at(certificate: Certificate, points: Points) -> Margins:
    """A row for each point, and a column for each listed subsystem."""
    equations = equations_of(certificate.study)
    columns = [
        plain_margins(region, *equations.local(region.subsystem, points)) for region in certificate.regions
    ]
    return Margins(*(np.column_stack(arrays) for arrays in zip(*columns, strict=True)))


def plain_margins(region: Region, theta: np.ndarray, points: np.ndarray) -> Margins:
    _, jacobians, valid = region.subsystem.kind.linearise(theta, points)
    with np.errstate(all="ignore"):
        jacobians = np.where(valid[:, None, None], jacobians, 0)
        L, terms = _inequality(region, jacobians, change_in_P(region, theta, points))
        size = np.linalg.norm(terms, axis=(1, 2))
        valid = valid & np.isfinite(size)
        values = np.where(valid, np.linalg.eigvalsh(np.where(valid[:, None, None], -L, 0))[:, 0], -np.inf)
        clear = values > ALLOWANCE * size
        # States differ in size by orders of magnitude. Close calls are decided with that scaled away.
        close = np.flatnonzero(valid & ~clear & (values > -ALLOWANCE * size))
        scale = (np.diagonal(terms[close], 0, 1, 2) + 1e-30 * size[close, None] + 1e-100) ** -0.5
        scales = scale[:, :, None] * scale[:, None, :]
        bar = ALLOWANCE * np.linalg.norm(terms[close] * scales, axis=(1, 2))
        clear[close] = np.linalg.eigvalsh(-L[close] * scales)[:, 0] > bar
    return Margins(values, clear)


def change_in_P(region: Region, theta: np.ndarray, points: np.ndarray) -> np.ndarray:
    """What the slope adds at each point."""
    if region.slope is None:
        return np.zeros((1, *region.P.shape))
    shifts = np.clip(offsets(region.subsystem, region.slope.along, theta, points), *region.slope.reach)
    return shifts[:, None, None] * region.slope.P


def _inequality(region: Region, jacobians: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L, and the sum of the magnitudes of its terms."""
    count, n, total = len(jacobians), jacobians.shape[-1] - 2, len(region.P)
    AB, W = np.zeros((count, total, total + 2)), np.zeros((count, len(region.X), total + 2))
    AB[:, :n, :n], AB[:, :n, total:] = jacobians[:, :n, :n], jacobians[:, :n, n:]
    W[:, :2, total:] = np.eye(2)
    W[:, 2:4, :n], W[:, 2:4, total:] = jacobians[:, n:, :n], jacobians[:, n:, n:]
    W[:, 4:, n:total] = np.eye(total - n)
    for j, pole in enumerate(region.filters):
        AB[:, n + 4 * j : n + 4 * j + 4] = pole * (W[:, :4] - W[:, 4 * j + 4 : 4 * j + 8])

    def add_storage(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
        matrix[:, :total] += rows
        matrix[:, :, :total] += rows.mT
        matrix[:, range(total), range(total)] += abs(region.epsilon)
        return matrix

    L = add_storage(-W.mT @ region.X @ W, (region.P + change) @ AB)
    stored = (np.abs(region.P) + np.abs(change)) @ np.abs(AB)
    return L, add_storage(np.abs(W).mT @ np.abs(region.X) @ np.abs(W), stored)
