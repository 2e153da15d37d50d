"""Proves the coupling inequality from a certificate's own network. No solver's code is used here."""

from collections import defaultdict

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from kras.certificate.model import Certificate, folded
from kras.certificate.verified import UNIT, Ball, gamma, positive_definite, upward
from kras.devices.source import Source
from kras.devices.zip import ImpedanceLoad

_COLUMNS_AT_ONCE = 512


def coupling_holds(certificate: Certificate) -> bool:
    try:
        with np.errstate(all="ignore"):
            ports = _ports(certificate)
            supplies = Ball.exact(np.array([X for _, X in certificate.matrices.values()]))
            rough = -_stacked(ports).centre.T @ _stacked(Ball.exact(supplies.centre @ ports.centre)).centre
            # Any regular change of coordinates keeps definiteness. This one makes the matrix nearly I.
            whitening = linalg.solve_triangular(np.linalg.cholesky(rough), np.eye(len(rough)), lower=True).T
            white = _stacked(ports) @ Ball.exact(whitening)
            ports = Ball(white.centre.reshape(ports.centre.shape), white.radius.reshape(ports.centre.shape))
            return bool(positive_definite(-(white.mT @ _stacked(supplies @ ports))))
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return False


def _stacked(ports: Ball) -> Ball:
    return Ball(*(array.reshape(-1, array.shape[-1]) for array in (ports.centre, ports.radius)))


def _ports(certificate: Certificate) -> Ball:
    """For each listed subsystem, the map from the network's free quantities to its (u, y) and filters."""
    position = certificate.study.network.position
    listed = [region.subsystem for region in certificate.regions]
    fixed = {position[s.bus] for s in folded(certificate) if isinstance(s.device, Source)}
    members = defaultdict(list)
    for k, subsystem in enumerate(listed):
        members[position[subsystem.bus]].append(k)
    kept = [bus for bus in members if bus not in fixed]
    reduced = _reduce(
        certificate, kept, [bus for bus in range(len(position)) if bus not in members and bus not in fixed]
    )

    # The free quantities, one for each subsystem: its bus's voltage for the first on a bus, else its current.
    count, firsts = len(listed), [members[bus][0] for bus in kept]
    voltage = np.zeros((count, count), complex)
    current = np.eye(count, dtype=complex)
    error = np.zeros((count, count))
    current[np.ix_(firsts, firsts)], error[np.ix_(firsts, firsts)] = reduced.centre, reduced.radius
    for bus in kept:
        voltage[members[bus], members[bus][0]] = 1
        current[members[bus][0], members[bus][1:]] = -1
    forming = np.array([subsystem.device.port == "current" for subsystem in listed])[:, None, None]

    def port(of_voltage: np.ndarray, of_current: np.ndarray) -> np.ndarray:
        plain = np.where(forming, np.hstack([of_current, of_voltage]), np.hstack([of_voltage, of_current]))
        return np.kron(np.eye(1 + len(certificate.filters))[None], plain)

    radius = np.abs(_as_real(error * (1 + 1j)))
    return Ball(port(_as_real(voltage), _as_real(-current)), port(np.zeros_like(radius), radius))


def _as_real(rows: np.ndarray) -> np.ndarray:
    return np.stack([np.hstack([rows.real, -rows.imag]), np.hstack([rows.imag, rows.real])], axis=1)


def _admittance(certificate: Certificate) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Y with the folded loads in it, and a bound on the error of any product with it, entry by entry."""
    network = certificate.study.network
    branches, size = network.branches, len(network.position)
    shunts = [
        (network.position[s.bus], s.device.admittance)
        for s in folded(certificate)
        if isinstance(s.device, ImpedanceLoad)
    ]
    grounded = np.array([*range(size), *(bus for bus, _ in shunts)])
    start, end = network.positions(branches.start), network.positions(branches.end)
    angle, series, half = np.radians(branches.shift % 360), 1 / branches.impedance, 0.5j * branches.charging
    across, inverse_square = -series / branches.ratio, branches.ratio**-2.0
    terms = [
        (start, start, series * inverse_square),
        (start, start, half * inverse_square),
        (start, end, across * np.exp(1j * angle)),
        (end, start, across * np.exp(-1j * angle)),
        (end, end, series),
        (end, end, half),
        (grounded, grounded, np.append(network.buses.shunt, [value for _, value in shunts])),
    ]
    rows, columns, values = map(np.concatenate, zip(*terms, strict=True))
    # A term errs by a few dozen units at most, sine and cosine included; its sum and a product add the rest.
    relative = 64 * UNIT + 4 * gamma(int(np.bincount(rows).max()))
    Y, error = (
        sparse.csr_array((v, (rows, columns)), (size, size)) for v in (values, relative * np.abs(values))
    )
    return Y, error


def _reduce(certificate: Certificate, kept: list[int], inner: list[int]) -> Ball:
    """Kron's reduction, with the error that follows from its residual."""
    Y, error = _admittance(certificate)
    Y, error, k = Y[kept + inner][:, kept + inner], error[kept + inner][:, kept + inner], len(kept)
    voltages, drift = np.eye(k, dtype=complex), np.zeros((0, k))
    if inner:
        factors = splu(sparse.csc_array(Y[k:, k:]))
        voltages = np.vstack([voltages, -factors.solve(Y[k:, :k].toarray())])
        residual = upward(np.abs(Y[k:] @ voltages) + error[k:] @ np.abs(voltages), len(voltages))
        drift, defect = np.empty((len(inner), k)), 0.0
        for start in range(0, len(inner), _COLUMNS_AT_ONCE):  # rows of an approximate inverse N
            unit = np.eye(len(inner), min(_COLUMNS_AT_ONCE, len(inner) - start), -start, complex)
            inverse = factors.solve(unit, "T")
            off = np.abs(unit - Y[k:, k:].T @ inverse) + error[k:, k:].T @ np.abs(inverse)
            defect = np.maximum(defect, upward(off.sum(axis=0).max(), len(inner)))  # ‖I - N Y‖
            drift[start : start + _COLUMNS_AT_ONCE] = np.abs(inverse).T @ residual
        if not defect < 0.5:
            raise np.linalg.LinAlgError("the folded part of the network may be singular")
        drift = upward(drift + 2 * defect * drift.max(axis=0), len(inner))
    radius = error[:k] @ np.abs(voltages) + (abs(Y[:k, k:]) + error[:k, k:]) @ drift
    return Ball(Y[:k] @ voltages, upward(radius, len(voltages)))
