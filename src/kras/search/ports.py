"""The network as the solvers see it: what it allows at the ports of the listed subsystems."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kras.devices.source import Source
from kras.devices.zip import ImpedanceLoad
from kras.system.study import Study, Subsystem


@dataclass(frozen=True)
class Ports:
    """Rows 4i to 4i + 3 of `maps` give subsystem i's (u, y), each entry in units of `units[i]`."""

    maps: sparse.csr_array
    units: np.ndarray


def network_ports(study: Study, listed: Sequence[Subsystem], *, scaled: bool = True) -> Ports:
    """All other subsystems are folded in. Scaling weighs voltage against current, and keeps their product."""
    network, chosen, count = study.network, set(listed), len(listed)
    shunts, alive = np.zeros(len(network.position), complex), np.ones(len(network.position), bool)
    for subsystem in study.subsystems:
        if subsystem not in chosen and isinstance(subsystem.device, ImpedanceLoad):
            shunts[network.position[subsystem.bus]] += subsystem.device.admittance
        elif subsystem not in chosen and isinstance(subsystem.device, Source):
            alive[network.position[subsystem.bus]] = False
    Y = sparse.csr_array(network.admittance + sparse.diags_array(shunts))
    buses = np.array([network.position[subsystem.bus] for subsystem in listed])
    kept = np.unique(buses[alive[buses]])
    reduced = _kron_reduced(Y, kept, np.setdiff1d(np.flatnonzero(alive), kept))

    # w is the kept voltages, and the current of each subsystem that is not the one to balance its bus.
    on_kept = sparse.eye_array(len(alive), format="csr")[buses][:, kept]
    balancing = np.zeros(count, bool)
    balancing[np.unique(buses, return_index=True)[1]] = True
    balancing &= alive[buses]
    own = sparse.eye_array(count, format="csr")[:, ~balancing]
    to_balance = sparse.diags_array(balancing * 1.0) @ on_kept
    voltage = sparse.hstack([on_kept, sparse.csr_array(own.shape)])
    current = sparse.hstack([to_balance @ reduced, own - to_balance @ (on_kept.T @ own)])

    strength = np.abs(Y.diagonal())[buses]
    strength[alive[buses]] = (on_kept @ np.abs(reduced.diagonal()))[alive[buses]]
    root = np.sqrt(np.maximum(strength, 1e-3) / 2) if scaled else np.ones(count)
    forming = np.array([subsystem.device.port == "current" for subsystem in listed])
    order = np.arange(count)[:, None] + count * np.column_stack([forming, ~forming])
    units = np.concatenate([1 / root, root])[order]
    rows = (
        sparse.diags_array(1 / units.ravel())
        @ sparse.vstack([voltage, -current], format="csr")[order.ravel()]
    )
    maps = sparse.csr_array(sparse.kron(rows.real, np.eye(2)) + sparse.kron(rows.imag, [[0, -1], [1, 0]]))
    return Ports(maps, np.repeat(units, 2, axis=1))


def _kron_reduced(Y: sparse.csr_array, kept: np.ndarray, inner: np.ndarray) -> sparse.csr_array:
    reduced = Y[kept][:, kept]
    if len(inner) and len(kept):
        try:
            response = splu(sparse.csc_array(Y[inner][:, inner])).solve(Y[inner][:, kept].toarray())
        except RuntimeError:
            raise np.linalg.LinAlgError("the buses without devices resonate") from None
        reduced = reduced - sparse.csr_array(Y[kept][:, inner] @ response)
    return sparse.csr_array(reduced)
