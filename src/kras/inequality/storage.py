"""A storage matrix for one operating point alone, from the Riccati equation of its inequality.

Nothing here is trusted: what it finds goes through the same recheck as a stored matrix.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

# Both are in balanced units. The spare keeps the margin clear of rounding, where the point has room for it.
_SPARES = 1e-4, 1e-6, 0.0
# How far P may rise above the least solution. Too little may leave it indefinite, and too much drowns its
# margin in rounding.
_CEILINGS = 10.0, 30.0, 100.0, 300.0, 1e3, 3e3, 1e4, 1e5


def own_storages(F: np.ndarray, W: np.ndarray, X: np.ndarray, epsilon: float) -> Iterator[np.ndarray]:
    """Positive definite matrices P that fit the rates F and the port W of one point, the likeliest first.

    There are none where the supply is not positive at every frequency.
    """
    states = len(F)
    supply = W.T @ X @ W
    factor, failed = lapack.dpotrf(supply[states:, states:])
    if failed or not (np.isfinite(supply).all() and np.isfinite(F).all()):
        return
    root = lapack.dtrtri(factor)[0]
    B, S = F[:, states:] @ root, supply[:states, states:] @ root
    own, other = slice(states), slice(states, None)
    hamiltonian = np.empty((2 * states, 2 * states), F.dtype)
    hamiltonian[own, own] = F[:, :states] - B @ S.T
    hamiltonian[own, other] = B @ B.conj().T
    hamiltonian[other, own] = supply[:states, :states] - S @ S.T - epsilon * np.eye(states)
    hamiltonian[other, other] = -hamiltonian[own, own].conj().T

    sizes = np.abs(hamiltonian)
    np.fill_diagonal(sizes, 0)
    scales = lapack.dgebal(sizes, scale=1, permute=0)[3]
    units = np.sqrt(scales[own] / scales[other])
    both = np.append(units, 1 / units)
    hamiltonian *= both / both[:, None]
    for spare in _SPARES:
        shifted = hamiltonian.copy()
        shifted[other, own] -= spare * np.eye(states)
        for P in _above_the_least(shifted):
            yield P / np.outer(units, units)


def _above_the_least(hamiltonian: np.ndarray) -> Iterator[np.ndarray]:
    """With H = [[A, G], [Q, -Aᴴ]], its decaying subspace gives the least P of P A + Aᴴ P + P G P = Q.

    With (A + G P) Y + Y (A + G P)ᴴ + G + I / ceiling = 0, the sum P + Y⁻¹ makes that a strict inequality.
    """
    states = len(hamiltonian) // 2
    schur, reorder, sylvester, cholesky = lapack.get_lapack_funcs(
        ("gees", "trsen", "trsyl", "potrf"), (hamiltonian,)
    )
    T, *_, Z, _, failed = schur(lambda *_: None, hamiltonian, lwork=40 * states)
    real_parts = T.diagonal().real
    if failed or np.sum(real_parts < 0) != states or np.abs(real_parts).min() < 1e-11 * np.abs(T).max():
        return
    T, Z, *_ = reorder(real_parts < 0, T, Z, job="N")
    closed, basis = T[:states, :states], Z[:states, :states]
    try:
        inverse = np.linalg.inv(basis)

        def gramian(weight: np.ndarray) -> np.ndarray:
            solved, scale, _ = sylvester(closed, closed, -inverse @ weight @ inverse.conj().T, tranb="C")
            return basis @ solved @ basis.conj().T / scale

        least = Z[states:, :states] @ inverse
        by_inputs, by_all = gramian(hamiltonian[:states, states:]), gramian(np.eye(states))
        for ceiling in _CEILINGS:
            P = least + np.linalg.inv(by_inputs + by_all / ceiling)
            P = (P + P.conj().T) / 2
            if not cholesky(P)[1]:
                yield P
    except np.linalg.LinAlgError:
        return
