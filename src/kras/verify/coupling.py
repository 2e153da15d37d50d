"""Proves the coupling inequality from a certificate's own network. No solver's code is used here."""

from collections import defaultdict

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from kras.certificate.model import Certificate, folded
from kras.devices.source import Source
from kras.grid.network import Network
from kras.system.equations import Points
from kras.system.subsystem import Subsystem
from kras.verify.rounding import UNIT, Ball, gamma, positive_definite, upward

_COLUMNS_AT_ONCE = 512


def _folded_shunts(certificate: Certificate) -> list[Subsystem]:
    return [subsystem for subsystem in folded(certificate) if subsystem.device.admittance is not None]


def folded_admittances(certificate: Certificate, points: Points) -> np.ndarray:
    """Of the folded loads and sources behind an impedance: a row for each point."""
    return certificate.study.equations.admittances(_folded_shunts(certificate), points)


def coupling_holds(
    certificate: Certificate, network: Network | None = None, admittances: np.ndarray | None = None
) -> bool:
    """By default on the study's own network, and with its own loads."""
    study = certificate.study
    if admittances is None:
        admittances = folded_admittances(certificate, study.equations.nominal)[0]
    try:
        with np.errstate(all="ignore"):
            ports = _ports(certificate, network or study.network, admittances)
            supplies = Ball.exact(_supplies(certificate))
            rough = -_stacked(ports).centre.T @ (supplies.centre @ ports.centre).reshape(
                -1, ports.centre.shape[-1]
            )
            # Any regular change of coordinates keeps definiteness. This one makes the matrix nearly I.
            whitening = linalg.solve_triangular(np.linalg.cholesky(rough), np.eye(len(rough)), lower=True).T
            white = _stacked(ports) @ Ball.exact(whitening)
            ports = Ball(white.centre.reshape(ports.centre.shape), white.radius.reshape(ports.centre.shape))
            return bool(positive_definite(-(white.mT @ _stacked(supplies @ ports))))
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return False


def _stacked(ports: Ball) -> Ball:
    return Ball(*(array.reshape(-1, array.shape[-1]) for array in (ports.centre, ports.radius)))


def _supplies(certificate: Certificate) -> np.ndarray:
    """Each X.

    Under frames every port has the frame's speed, which counts for nothing in one that does not turn.
    """
    entries = 5 if certificate.frames else 4
    size = entries * (1 + len(certificate.filters))
    supplies = np.zeros((len(certificate.matrices), size, size))
    for supply, (name, (_, X)) in zip(supplies, certificate.matrices.items(), strict=True):
        used = np.flatnonzero(np.arange(size) % entries < 4 + (name in certificate.turns))
        supply[np.ix_(used, used)] = X
    return supplies


def _ports(certificate: Certificate, network: Network, admittances: np.ndarray) -> Ball:
    """For each listed subsystem, the map from the network's free quantities to its port and filters."""
    position = network.position
    listed = [certificate.study.by_name[name] for name in certificate.matrices]
    fixed = {position[s.bus] for s in folded(certificate) if isinstance(s.device, Source)}
    members = defaultdict(list)
    for k, subsystem in enumerate(listed):
        members[position[subsystem.bus]].append(k)
    kept = [node for node in members if node not in fixed]
    inner = [node for node in range(network.size) if node not in members and node not in fixed]
    shunt_nodes = np.array([position[subsystem.bus] for subsystem in _folded_shunts(certificate)], int)
    reduced = kron_reduced(*admittance_with_errors(network, shunt_nodes, admittances), kept, inner)

    # The free quantities, one for each subsystem: its bus's voltage for the first on a bus, else its current.
    count = len(listed)
    firsts = [members[node][0] for node in kept]
    voltage = np.zeros((count, count), complex)
    current = np.eye(count, dtype=complex)
    error = np.zeros((count, count))
    current[np.ix_(firsts, firsts)] = reduced.centre
    error[np.ix_(firsts, firsts)] = reduced.radius
    for node in kept:
        voltage[members[node], members[node][0]] = 1
        current[members[node][0], members[node][1:]] = -1
    forming = np.array([subsystem.device.port == "current" for subsystem in listed])[:, None, None]
    speeds = _frame_speeds(certificate, listed, {node: members[node][0] for node in kept})

    def port(of_voltage: np.ndarray, of_current: np.ndarray, of_speed: np.ndarray) -> np.ndarray:
        plain = np.where(forming, np.hstack([of_current, of_voltage]), np.hstack([of_voltage, of_current]))
        return np.kron(np.eye(1 + len(certificate.filters))[None], np.hstack([plain, of_speed]))

    radius = np.abs(_as_real(error * (1 + 1j)))
    # A frame need only be one and the same linear function for all of its island, so it has no error.
    return Ball(
        port(_as_real(voltage), _as_real(-current), speeds), port(np.zeros_like(radius), radius, 0 * speeds)
    )


def _frame_speeds(certificate: Certificate, listed: list[Subsystem], column: dict[int, int]) -> np.ndarray:
    """For each subsystem, the row that gives the speed of its island's frame.

    With no frames there is none.
    """
    study = certificate.study
    speeds = np.zeros((len(listed), int(bool(certificate.frames)), 2 * len(listed)))
    for frame in certificate.frames:
        factors = np.zeros(len(listed), complex)
        for bus, weight in frame.weights.items():
            if (node := study.network.position[bus]) in column:
                factors[column[node]] += frame.gain * weight / study.reference_voltages[node]
        island = study.network.island_of(next(iter(frame.weights)))
        speeds[[study.network.island_of(one.bus) == island for one in listed]] = np.append(
            factors.imag, factors.real
        )
    return speeds


def _as_real(rows: np.ndarray) -> np.ndarray:
    return np.stack([np.hstack([rows.real, -rows.imag]), np.hstack([rows.imag, rows.real])], axis=1)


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
    voltages = np.eye(k, dtype=complex)
    drift = np.zeros((len(inner), k))
    if inner:
        folded_part = sparse.csc_array(Y[k:, k:])
        factors = splu(folded_part)
        voltages = np.vstack([voltages, -factors.solve(Y[k:, :k].toarray())])
        residual = upward(np.abs(Y[k:] @ voltages) + error[k:] @ np.abs(voltages), len(voltages))
        defect = 0.0
        for start in range(0, len(inner), _COLUMNS_AT_ONCE):  # rows of an approximate inverse N
            unit = np.eye(len(inner), min(_COLUMNS_AT_ONCE, len(inner) - start), -start, complex)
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
