"""The network as the solvers see it: what it allows at the ports of the listed subsystems."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kras.devices.source import Source
from kras.devices.structure import Linearisation
from kras.grid.flow import sum_at
from kras.grid.network import Network
from kras.inequality.port import Port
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
    units: np.ndarray | None = None,
    terminal: bool = False,
    frames: Sequence[Frame] | None = None,
    turning: Collection[str] | None = None,
) -> NetworkPorts:
    """All other subsystems are folded in, as they are `at` an operating point on a network.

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
    inner = np.setdiff1d(np.flatnonzero(alive), kept)
    loads = [subsystem for subsystem in others if not subsystem.foldable]
    own_models = _linearised(study, [*loads, *(listed if terminal else ())], point)
    if loads:
        places = np.array([network.position[load.bus] for load in loads])
        spread = _in_pairs(sparse.eye_array(network.size, format="csr")[places])
        drawn = sparse.block_diag([own_models[load].jacobians for load in loads])
        with_loads = sparse.csr_array(_in_pairs(Y) + spread.T @ drawn @ spread)
        reduced = _kron_reduced(with_loads, *((2 * some[:, None] + [0, 1]).ravel() for some in (kept, inner)))
    else:
        reduced = _in_pairs(_kron_reduced(Y, kept, inner))

    # w is the kept voltages, and the current of each subsystem that is not the one to balance its bus.
    count = len(listed)
    on_kept = sparse.eye_array(network.size, format="csr")[nodes][:, kept]
    balancing = np.zeros(count, bool)
    balancing[np.unique(nodes, return_index=True)[1]] = True
    balancing &= alive[nodes]
    own = sparse.eye_array(count, format="csr")[:, ~balancing]
    to_balance = sparse.diags_array(balancing * 1.0) @ on_kept
    voltage = _in_pairs(sparse.hstack([on_kept, sparse.csr_array(own.shape)]))
    current = sparse.hstack(
        [_in_pairs(to_balance) @ reduced, _in_pairs(own - to_balance @ (on_kept.T @ own))]
    )
    forming = np.array([subsystem.device.port == "current" for subsystem in listed])
    order = np.arange(count)[:, None] + count * np.column_stack([forming, ~forming])
    maps = sparse.vstack([voltage, -current], format="csr")[(2 * order[..., None] + [0, 1]).ravel()]
    reference = study.reference_voltages
    if terminal:
        reference = point.values[0, study.equations.voltages] @ [1, 1j]
        to_terminal = [
            Port(terminal=True).map_at(
                one.device.port, study.equations.local(one, point)[1][0, -2:], own_models[one].outputs[-2:]
            )
            for one in listed
        ]
        maps = sparse.block_diag(to_terminal, format="csr") @ maps
        order = np.arange(count)[:, None] + [0, count]
    if frames:
        speeds = _frame_speeds(study, frames, listed, kept, reference, turning or study.symmetry.turns)
        interleaved = np.column_stack([np.arange(4 * count).reshape(count, 4), 4 * count + np.arange(count)])
        maps = sparse.vstack([maps, speeds], format="csr")[interleaved.ravel()]
    if units is None:
        strength = np.abs(Y.diagonal())[nodes]
        strength[alive[nodes]] = (on_kept @ np.hypot(reduced.diagonal()[::2], reduced.diagonal(-1)[::2]))[
            alive[nodes]
        ]
        admittance = np.maximum(np.minimum(strength / 2, _largest_admittances(listed)), 5e-4)
        root = np.sqrt(admittance) if scaled else np.ones(count)
        units = np.repeat(np.concatenate([1 / root, root])[order], 2, axis=1)
        if frames:  # the frame's speed is about its gain times the angle of a voltage
            units = np.column_stack([units, frames[0].gain / root if scaled else root])
    return NetworkPorts(sparse.csr_array(sparse.diags_array(1 / units.ravel()) @ maps), units)


def _in_pairs(matrix: sparse.sparray) -> sparse.csr_array:
    """Each complex entry as the 2 by 2 block that multiplies (D, Q) by it."""
    real = sparse.kron(matrix.real, sparse.eye_array(2), format="csr")
    if np.iscomplexobj(matrix):
        real = real + sparse.kron(matrix.imag, sparse.csr_array([[0, -1], [1, 0]]), format="csr")
    return sparse.csr_array(real)


def _linearised(study: Study, wanted: Sequence[Subsystem], point: Points) -> dict[Subsystem, Linearisation]:
    """Their own models at one steady state, those of a structure together."""
    found = {}
    structures = {subsystem.structure for subsystem in wanted}
    for group in study.equations.groups:
        if group.structure in structures:
            together = group.structure.linearise(*group.of(point))
            for k, member in enumerate(group.members):
                found[member] = Linearisation(*(array[0, k] for array in together))
    return found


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
    reference: np.ndarray,
    names: Collection[str],
) -> sparse.csr_array:
    network = study.network
    speeds = np.zeros((len(listed), len(listed)), complex)
    for frame in frames:
        nodes = np.array([network.position[bus] for bus in frame.weights])
        factors = frame.gain * np.array(list(frame.weights.values())) / reference[nodes]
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
