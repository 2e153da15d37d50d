"""The local inequality, as the sweep engine and the solvers see it. The recheck has its own.

With port filters the state is (x, ζ) and the port is (u, y, ζ). With no poles this is the plain case.
Under a following frame, its speed is one more input, and one more entry of the port after y.
"""

from types import ModuleType
from typing import Any

import numpy as np

from kras.inequality.port import Port


def rates_and_port(
    jacobian: Any, poles: Any, xp: ModuleType = np, turn: Any = None, port_map: Any = None
) -> tuple[Any, Any]:
    """F and W: what takes (x, ζ, inputs) to the states' rates, and to the port. Leading axes are a batch.

    `port_map` is the M of a terminal port, at the same operating point as the Jacobian.
    """
    batch = jacobian.shape[:-2]
    n = jacobian.shape[-1] - 2
    port = Port(len(poles), turn is not None)
    first_input = n + port.filter_states
    size = first_input + port.inputs
    identity = xp.broadcast_to(np.eye(size), (*batch, size, size))
    columns = [jacobian[..., :n], xp.zeros((*batch, n + 2, port.filter_states)), jacobian[..., n:]]
    if port.framed:
        columns.append(xp.broadcast_to(np.append(-np.asarray(turn), [0.0, 0.0])[:, None], (*batch, n + 2, 1)))
    wide = xp.concatenate(columns, axis=-1)
    inputs = identity[..., first_input:, :]
    plain = xp.concatenate([inputs[..., :2, :], wide[..., n:, :]], axis=-2)
    plain = xp.concatenate([plain if port_map is None else port_map @ plain, inputs[..., 2:, :]], axis=-2)
    filters = [
        identity[..., start : start + port.entries, :] for start in range(n, first_input, port.entries)
    ]
    rates = [wide[..., :n, :], *(poles[j] * (plain - state) for j, state in enumerate(filters))]
    return xp.concatenate(rates, axis=-2), xp.concatenate([plain, *filters], axis=-2)


def surplus(F: Any, W: Any, P: Any, X: Any, epsilon: Any = 0.0, xp: ModuleType = np) -> Any:
    """-L. Its smallest eigenvalue is the margin. It is Hermitian where a damping ratio has made F complex."""
    states, size = F.shape[-2:]
    no_storage = xp.zeros((*F.shape[:-2], size - states, size))
    stored = xp.concatenate([P @ F + epsilon / 2 * np.eye(states, size), no_storage], axis=-2)
    return W.mT @ (X @ W) - (stored + stored.mT.conj())
