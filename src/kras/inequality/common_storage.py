"""One storage matrix for all sides of a limit, which no single Riccati equation gives.

It is only a proposal, by Newton steps on a barrier: whoever uses it must still check it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

_MOST_STATES = 48
_MOST_STEPS = 150
_CEILING = 1e4  # times the start; it keeps the search bounded
_CENTRED = 0.5  # Newton's decrement
_TIGHTENING = 5.0


class Block(NamedTuple):
    """The matrix constant + left P rightᴴ + right P leftᴴ - slack · diag(sizes), which must be positive."""

    constant: np.ndarray
    left: np.ndarray
    right: np.ndarray
    sizes: np.ndarray

    def at(self, P: np.ndarray, slack: float) -> np.ndarray:
        """Its value."""
        half = self.left @ P @ self.right.conj().T
        return self.constant + half + half.conj().T - slack * np.diag(self.sizes)


def common_storage(
    sides: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]],
    X: np.ndarray,
    epsilon: float,
    start: np.ndarray,
) -> np.ndarray | None:
    """A side is its rates, its port, and where its states stand in the storage matrix.

    `start` is a positive definite storage matrix that serves one of them.
    """
    if len(start) > _MOST_STATES:
        return None
    # In the coordinates of the search, the start is the identity.
    root = np.linalg.cholesky(start)
    unit = np.eye(len(start), dtype=np.result_type(root, *(F for F, _, _ in sides)))
    blocks = [
        Block(0 * unit, unit, unit / 2, np.ones(len(unit))),
        Block(_CEILING * unit, unit, -unit / 2, 0 * unit[0].real),
    ]
    for F, W, states in sides:
        own = np.eye(F.shape[1], len(F))
        supply = W.T @ X @ W - epsilon * own @ own.T
        left, right = own @ root[states], -F.conj().T @ root[states]
        sizes = np.abs(supply.diagonal()) + 2 * np.sum(np.abs(left * right), axis=1)
        blocks.append(Block(supply, left, right, sizes + 1e-12 * sizes.max()))
    try:
        P = _feasible(blocks, unit)
    except np.linalg.LinAlgError:
        return None
    if P is None:
        return None
    P = root @ P @ root.conj().T
    return (P + P.conj().T) / 2


def _feasible(blocks: list[Block], P: np.ndarray) -> np.ndarray | None:
    """Raises the slack until it is positive, or cannot become so."""
    least = [linalg.eigvalsh(one.at(P, 0), np.diag(one.sizes))[0] for one in blocks if one.sizes.all()]
    slack = min(least) - 1
    rows = sum(len(block.constant) for block in blocks)
    weight = float(rows)
    upper = np.triu_indices(len(P))
    for _ in range(_MOST_STEPS):
        whitened = [_whitened(block, P, slack, upper) for block in blocks]
        gradient = sum(np.einsum("kii->k", one).real for one in whitened) + np.zeros(len(whitened[0]))
        gradient[-1] += weight
        flat = np.hstack([one.reshape(len(one), -1) for one in whitened]).view(float)
        hessian = flat @ flat.T
        scale = 1 / np.sqrt(hessian.diagonal())
        factor = linalg.cho_factor(scale[:, None] * hessian * scale + 1e-13 * np.eye(len(scale)))
        step = scale * linalg.cho_solve(factor, scale * gradient)
        changes = np.concatenate([np.linalg.eigvalsh(np.tensordot(step, one, 1)) for one in whitened])
        lengths = np.geomspace(1e-3, 1, 30) * min(1, 0.95 / max(-changes.min(), 1e-9))
        length = lengths[
            np.argmax(weight * step[-1] * lengths + np.log1p(np.outer(lengths, changes)).sum(axis=1))
        ]
        half = np.zeros_like(P)
        half[upper] = length * step[: len(upper[0])]
        if np.iscomplexobj(P):
            half[np.triu_indices(len(P), 1)] += 1j * length * step[len(upper[0]) : -1]
        P = P + half + half.conj().T
        slack += length * step[-1]
        if step @ gradient < _CENTRED**2:
            if slack > 0:
                return P
            if slack + 2 * rows / weight < 0:
                return None
            weight *= _TIGHTENING
    return P if slack > 0 else None


def _whitened(block: Block, P: np.ndarray, slack: float, upper: tuple[np.ndarray, ...]) -> np.ndarray:
    """The block's derivative along each entry of P, and last the slack, where the block is the identity."""
    inverse = np.linalg.inv(np.linalg.cholesky(block.at(P, slack)))
    products = np.einsum("ia,jb->abij", inverse @ block.left, (inverse @ block.right).conj())
    halves = [products[upper] + products[upper[::-1]]]
    if np.iscomplexobj(P):
        above = np.triu_indices(len(P), 1)
        halves.append(1j * (products[above] - products[above[::-1]]))
    half = np.concatenate(halves)
    return np.concatenate([half + half.conj().mT, [-(inverse * block.sizes) @ inverse.conj().T]])
