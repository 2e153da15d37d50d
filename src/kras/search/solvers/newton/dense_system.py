"""The Newton system of some subsystems, formed and factorised.

It is the coupling barriers' Hessian plus a block of each subsystem's own. A subsystem's unknowns are a row:
each end of its X as a vector. Cone c sees the ends mixed by row c of `mix`.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.linalg import blas

_ENTRIES_IN_CACHE = 40_000
MANY_CONES = 4  # from here on their Hessians are summed in one product


class DenseSystem:
    """`without` is Z, with the axes (subsystem, unknown, column): Z Zᵀ is taken from the matrix."""

    def __init__(
        self, grams: Sequence[np.ndarray], mix: np.ndarray, own: np.ndarray, without: np.ndarray | None = None
    ) -> None:
        hessian = _mixed_hessian(grams, mix)
        count = grams[0].shape[-1]
        each = np.arange(count)
        hessian.reshape(own.shape[-1], count, own.shape[-1], count)[:, each, :, each] += own
        np.einsum("ii->i", hessian)[:] *= 1 + 1e-13
        lower = hessian.T  # in Fortran's order, so that LAPACK works in place
        if without is not None:
            lower = blas.dsyrk(-1.0, _columns(without).T, 1.0, lower, trans=1, lower=1, overwrite_c=1)
        self._factor = linalg.cho_factor(lower, lower=True, overwrite_a=True, check_finite=False)[0]

    def solve(self, rows: np.ndarray) -> np.ndarray:
        half = blas.dtrsv(self._factor, rows.T.ravel(), lower=1)
        return blas.dtrsv(self._factor, half, lower=1, trans=1).reshape(rows.T.shape).T

    def inverse_between(self, Z: np.ndarray) -> np.ndarray:
        """Zᵀ H⁻¹ Z."""
        half = blas.dtrsm(1.0, self._factor, _columns(Z).T, side=1, lower=1, trans_a=1)
        return half @ half.T


def _columns(Z: np.ndarray) -> np.ndarray:
    return Z.transpose(1, 0, 2).reshape(-1, Z.shape[-1])


def _mixed_hessian(grams: Sequence[np.ndarray], mix: np.ndarray) -> np.ndarray:
    """Its upper triangle."""
    ends = mix.shape[1]
    if len(grams) >= MANY_CONES:
        return _summed_hessian(grams, mix)
    parts = map(_barrier_hessian, grams)
    if len(grams) == ends == 1:
        return next(parts)
    hessian = None
    for part, weights in zip(parts, mix, strict=True):
        hessian = np.zeros((ends, len(part), ends, len(part))) if hessian is None else hessian
        for e, f in itertools.combinations_with_replacement(np.flatnonzero(weights), 2):
            # A block between two ends lies wholly above the diagonal.
            hessian[e, :, f] += (
                weights[e] * weights[f] * (part if e == f else np.triu(part) + np.triu(part, 1).T)
            )
    assert hessian is not None
    return hessian.reshape(ends * hessian.shape[1], -1)


def _summed_hessian(grams: Sequence[np.ndarray], mix: np.ndarray) -> np.ndarray:
    """Between two subsystems, the sum over the cones is one matrix product. So many cones cost as one."""
    port, _, count, _ = grams[0].shape
    (km, ln, kn, lm), weights = _entries(port)
    straight, crossed = km * port**2 + ln, kn * port**2 + lm
    ends, size = mix.shape[1], len(weights)
    hessian = np.empty((ends, count, size, ends, count, size))
    for i in range(count):
        row = np.array([G[:, :, i, i:] for G in grams]).reshape(len(grams), port**2, -1).T.copy()
        for (j, G), e, f in itertools.product(enumerate(row, start=i), range(ends), range(ends)):
            products = (G * (mix[:, e] * mix[:, f]) @ G.T).ravel()
            block = (products.take(straight) + products.take(crossed)) * weights
            hessian[e, i, :, f, j], hessian[f, j, :, e, i] = block, block.T
    return hessian.transpose(0, 2, 1, 3, 5, 4).reshape(ends * size * count, -1)


def _barrier_hessian(G: np.ndarray) -> np.ndarray:
    """Its upper triangle, where K is I. Unknown k of subsystem i is number k·count + i."""
    port, _, count, _ = G.shape
    (km, ln, kn, lm), weights = _entries(port)
    size = len(weights)
    G = G.reshape(-1, count, count)
    hessian = np.zeros((size, count, size, count))
    at_once = max(1, _ENTRIES_IN_CACHE // count**2)
    tall = max(1, at_once // size)
    for a in range(0, size, tall):
        for b in range(a, size, at_once):
            here = slice(a, a + tall), slice(b, b + at_once)
            blocks = G[km[here]] * G[ln[here]]
            blocks += G[kn[here]] * G[lm[here]]
            blocks *= weights[here][..., None, None]
            hessian[here[0], :, here[1]] = blocks.transpose(0, 2, 1, 3)
    return hessian.reshape(size * count, -1)


@functools.cache
def _entries(port: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Between the entries (k, l) and (m, n), the Hessian is G_km G_ln + G_kn G_lm, times a weight."""
    m, n = np.triu_indices(port)
    k, l = m[:, None], n[:, None]
    weights = np.where(m == n, np.sqrt(0.5), 1.0)
    return [k * port + m, l * port + n, k * port + n, l * port + m], np.outer(weights, weights)
