"""The local inequality, as the sweep engine and the solvers see it. The recheck has its own.

With port filters the state is (x, ζ) and the port is (u, y, ζ). With no poles this is the plain case.
"""

from types import ModuleType
from typing import Any

import numpy as np


def rates_and_port(jacobian: Any, poles: Any, xp: ModuleType = np) -> tuple[Any, Any]:
    """F and W: what takes (x, ζ, u) to the states' rates, and to the port. Leading axes are a batch."""
    batch, n, filtered = jacobian.shape[:-2], jacobian.shape[-1] - 2, 4 * len(poles)
    identity = xp.broadcast_to(np.eye(n + filtered + 2), (*batch, n + filtered + 2, n + filtered + 2))
    wide = xp.concatenate(
        [jacobian[..., :n], xp.zeros((*batch, n + 2, filtered)), jacobian[..., n:]], axis=-1
    )
    port = xp.concatenate([identity[..., -2:, :], wide[..., n:, :]], axis=-2)
    filters = [identity[..., n + 4 * j : n + 4 * j + 4, :] for j in range(len(poles))]
    rates = [wide[..., :n, :], *(poles[j] * (port - state) for j, state in enumerate(filters))]
    return xp.concatenate(rates, axis=-2), xp.concatenate([port, *filters], axis=-2)


def surplus(F: Any, W: Any, P: Any, X: Any, epsilon: Any = 0.0, xp: ModuleType = np) -> Any:
    """-L. Its smallest eigenvalue is the margin."""
    states, size = F.shape[-2:]
    stored = xp.concatenate(
        [P @ F + epsilon / 2 * np.eye(states, size), xp.zeros((*F.shape[:-2], 2, size))], axis=-2
    )
    return W.mT @ (X @ W) - (stored + stored.mT)
