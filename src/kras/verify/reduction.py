"""The network reduced to the buses with listed subsystems, with a bound on every error."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kras.grid.network import Network
from kras.verify.rounding import UNIT, Ball, gamma, upward

_COLUMNS_AT_ONCE = 512
_JACOBIAN_ERROR = 1e-13  # of the size of a folded load's Jacobian


def reduced_network(
    network: Network,
    shunts: tuple[np.ndarray, np.ndarray],
    loads: tuple[np.ndarray, np.ndarray],
    kept: list[int],
    inner: list[int],
) -> Ball:
    """What takes the voltages of the `kept` nodes to their currents, in real numbers, with D before Q.

    `shunts` are nodes and their admittances. `loads` are nodes and the Jacobians of what is drawn there.
    """
    Y, error = admittance_with_errors(network, *shunts)
    nodes, jacobians = loads
    if not len(nodes):
        reduced = kron_reduced(Y, error, kept, inner)
        return Ball(as_real(reduced.centre), np.kron(reduced.radius, np.ones((2, 2))))
    pairs = 2 * nodes[:, None] + np.arange(2)
    places = tuple(index.ravel() for index in np.broadcast_arrays(pairs[:, :, None], pairs[:, None, :]))
    sizes = np.broadcast_to(np.abs(jacobians).sum(axis=(1, 2), keepdims=True), jacobians.shape)
    shape = 2 * network.size, 2 * network.size
    real = sparse.kron(Y.real, np.eye(2)) + sparse.kron(Y.imag, _TURN)
    return kron_reduced(
        sparse.csr_array(real + sparse.csr_array((jacobians.ravel(), places), shape)),
        sparse.csr_array(
            2 * sparse.kron(error, np.ones((2, 2)))
            + sparse.csr_array((_JACOBIAN_ERROR * sizes.ravel(), places), shape)
        ),
        *([2 * node + part for node in chosen for part in (0, 1)] for chosen in (kept, inner)),
    )


_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


def as_real(matrix: np.ndarray) -> np.ndarray:
    """Each complex entry as the 2 by 2 block that multiplies (D, Q) by it."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, _TURN)


def admittance_with_errors(
    network: Network, shunt_nodes: np.ndarray, shunts: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Y with the folded loads in it, and a bound on the error of any product with it, entry by entry."""
    branches = network.branches
    start, end = network.positions(branches.start), network.positions(branches.end)
    angle = np.radians(branches.shift % 360)
    series = np.where(
        branches.impedance == 0, 0, 1 / np.where(branches.impedance == 0, 1, branches.impedance)
    )
    half = 0.5j * branches.charging
    across = -series / branches.ratio
    terms = [
        (start, start, series / branches.ratio**2),
        (start, start, half / branches.ratio**2),
        (start, start, branches.start_shunt),
        (start, end, across * np.exp(1j * angle)),
        (end, start, across * np.exp(-1j * angle)),
        (end, end, series),
        (end, end, half),
        (end, end, branches.end_shunt),
        (network.node, network.node, network.buses.shunt),
        (shunt_nodes, shunt_nodes, shunts),
    ]
    rows, columns, values = map(np.concatenate, zip(*terms, strict=True))
    # A term errs by a few dozen units at most, sine and cosine included; its sum and a product add the rest.
    relative = 64 * UNIT + 4 * gamma(int(np.bincount(rows, values != 0).max()))
    shape = network.size, network.size
    return sparse.csr_array((values, (rows, columns)), shape), sparse.csr_array(
        (relative * np.abs(values), (rows, columns)), shape
    )


def kron_reduced(Y: sparse.csr_array, error: sparse.csr_array, kept: list[int], inner: list[int]) -> Ball:
    """Kron's reduction, with the error that follows from its residual."""
    Y = Y[kept + inner][:, kept + inner]
    error = error[kept + inner][:, kept + inner]
    k = len(kept)
    voltages = np.eye(k, dtype=Y.dtype)
    drift = np.zeros((len(inner), k))
    if inner:
        folded_part = sparse.csc_array(Y[k:, k:])
        factors = splu(folded_part)
        voltages = np.vstack([voltages, -factors.solve(Y[k:, :k].toarray())])
        residual = upward(np.abs(Y[k:] @ voltages) + error[k:] @ np.abs(voltages), len(voltages))
        defect = 0.0
        for start in range(0, len(inner), _COLUMNS_AT_ONCE):  # rows of an approximate inverse N
            unit = np.eye(len(inner), min(_COLUMNS_AT_ONCE, len(inner) - start), -start, Y.dtype)
            inverse = factors.solve(unit, "T")
            size = np.abs(inverse)
            off = np.abs(unit - folded_part.T @ inverse) + error[k:, k:].T @ size
            defect = np.maximum(defect, upward(off.sum(axis=0).max(), len(inner)))  # ‖I - N Y‖
            drift[start : start + _COLUMNS_AT_ONCE] = size.T @ residual
        if not defect < 0.5:
            raise np.linalg.LinAlgError("the folded part of the network may be singular")
        drift = upward(drift + 2 * defect * drift.max(axis=0), len(inner))
    radius = error[:k] @ np.abs(voltages) + (abs(Y[:k, k:]) + error[:k, k:]) @ drift
    return Ball(Y[:k] @ voltages, upward(radius, len(voltages)))
