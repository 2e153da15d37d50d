"""The network as the solvers see it: what it allows at the ports of the listed subsystems."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kras.devices.source import Source
from kras.grid.flow import sum_at
from kras.grid.network import Network
from kras.system.equations import Points
from kras.system.frames import Frame
from kras.system.study import Study
from kras.system.subsystem import Subsystem

_ADMITTANCE_FOR_RATING = 4.0  # that of a machine behind its subtransient reactance


@dataclass(frozen=True)
class NetworkPorts:
    """`maps` has a row for each entry of each subsystem's port, in the unit that `units` gives for it.

    Under frames every port has five entries. The fifth is zero for a subsystem that does not turn.
    """

    maps: sparse.csr_array
    units: np.ndarray


def network_ports(
    study: Study,
    listed: Sequence[Subsystem],
    *,
    scaled: bool = True,
    at: tuple[Network, Points] | None = None,
    frames: Sequence[Frame] | None = None,
    turning: Collection[str] | None = None,
) -> NetworkPorts:
    """In the common frame. All other admittances are folded in, as they are `at` an operating point.

    Scaling weighs voltage against current, and keeps their product. `frames`, and the names of the
    subsystems that are `turning` under them, are the study's own by default.
    """
    network, point = at or (study.network, study.equations.nominal)
    frames = study.symmetry.frames if frames is None else frames
    chosen = set(listed)
    others = [subsystem for subsystem in study.subsystems if subsystem not in chosen]
    shunts = [subsystem for subsystem in others if subsystem.device.admittance is not None]
    shunt_nodes = np.array([network.position[subsystem.bus] for subsystem in shunts], int)
    folded = sum_at(shunt_nodes, study.equations.admittances(shunts, point)[0], network.size)
    Y = sparse.csr_array(network.admittance + sparse.diags_array(folded))
    alive = np.ones(network.size, bool)
    alive[
        [network.position[subsystem.bus] for subsystem in others if isinstance(subsystem.device, Source)]
    ] = False
    nodes = np.array([network.position[subsystem.bus] for subsystem in listed])
    kept = np.unique(nodes[alive[nodes]])
    reduced = _kron_reduced(Y, kept, np.setdiff1d(np.flatnonzero(alive), kept))

    # w is the kept voltages, and the current of each subsystem that is not the one to balance its bus.
    count = len(listed)
    on_kept = sparse.eye_array(network.size, format="csr")[nodes][:, kept]
    balancing = np.zeros(count, bool)
    balancing[np.unique(nodes, return_index=True)[1]] = True
    balancing &= alive[nodes]
    own = sparse.eye_array(count, format="csr")[:, ~balancing]
    to_balance = sparse.diags_array(balancing * 1.0) @ on_kept
    voltage = sparse.hstack([on_kept, sparse.csr_array(own.shape)])
    current = sparse.hstack([to_balance @ reduced, own - to_balance @ (on_kept.T @ own)])
    forming = np.array([subsystem.device.port == "current" for subsystem in listed])
    order = np.arange(count)[:, None] + count * np.column_stack([forming, ~forming])
    rows = sparse.vstack([voltage, -current], format="csr")[order.ravel()]
    maps = sparse.csr_array(sparse.kron(rows.real, np.eye(2)) + sparse.kron(rows.imag, [[0, -1], [1, 0]]))
    if frames:
        speeds = _frame_speeds(study, frames, listed, kept, turning or study.symmetry.turns)
        interleaved = np.column_stack([np.arange(4 * count).reshape(count, 4), 4 * count + np.arange(count)])
        maps = sparse.vstack([maps, speeds], format="csr")[interleaved.ravel()]

    strength = np.abs(Y.diagonal())[nodes]
    strength[alive[nodes]] = (on_kept @ np.abs(reduced.diagonal()))[alive[nodes]]
    admittance = np.maximum(np.minimum(strength / 2, _largest_admittances(listed)), 5e-4)
    root = np.sqrt(admittance) if scaled else np.ones(count)
    units = np.repeat(np.concatenate([1 / root, root])[order], 2, axis=1)
    if frames:  # the frame's speed is about its gain times the angle of a voltage
        units = np.column_stack([units, frames[0].gain / root if scaled else root])
    return NetworkPorts(sparse.csr_array(sparse.diags_array(1 / units.ravel()) @ maps), units)


def _largest_admittances(listed: Sequence[Subsystem]) -> np.ndarray:
    """A short tie makes a bus look far stronger than its unit or load, whose slack would then be lost."""
    sizes = np.array([max(abs(one.power), one.device.rating) for one in listed])
    known = [one.is_load or one.device.rating > 0 for one in listed]
    return np.where(known, _ADMITTANCE_FOR_RATING * np.maximum(sizes, np.median(sizes) / 10), np.inf)


def _frame_speeds(
    study: Study,
    frames: Sequence[Frame],
    listed: Sequence[Subsystem],
    kept: np.ndarray,
    names: Collection[str],
) -> sparse.csr_array:
    network = study.network
    speeds = np.zeros((len(listed), len(listed)), complex)
    for frame in frames:
        nodes = np.array([network.position[bus] for bus in frame.weights])
        factors = frame.gain * np.array(list(frame.weights.values())) / study.reference_voltages[nodes]
        island = network.islands[nodes[0]]
        turning = [one.name in names and network.island_of(one.bus) == island for one in listed]
        speeds[turning] = sum_at(np.searchsorted(kept, nodes), factors, len(listed))
    return sparse.csr_array(np.stack([speeds.imag, speeds.real], axis=-1).reshape(len(listed), -1))


def _kron_reduced(Y: sparse.csr_array, kept: np.ndarray, inner: np.ndarray) -> sparse.csr_array:
    reduced = Y[kept][:, kept]
    if len(inner) and len(kept):
        try:
            response = splu(sparse.csc_array(Y[inner][:, inner])).solve(Y[inner][:, kept].toarray())
        except RuntimeError:
            raise np.linalg.LinAlgError("the buses without devices resonate") from None
        reduced = reduced - sparse.csr_array(Y[kept][:, inner] @ response)
    return sparse.csr_array(reduced)
