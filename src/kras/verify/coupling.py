"""Proves the coupling inequality from a certificate's own network. No solver's code is used here."""

import functools
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from scipy import linalg

from kras.certificate.matrix_set import MatrixSet
from kras.certificate.model import Certificate, folded, own_matrices
from kras.devices.source import Source
from kras.devices.structure import Linearisation
from kras.grid.network import Network
from kras.inequality.port import Port
from kras.system.equations import Points
from kras.system.subsystem import Subsystem
from kras.verify.reduction import reduced_network
from kras.verify.rounding import Ball, positive_definite


def coupling_holds(certificate: Certificate) -> bool:
    """On the study's own network, at its own power flow."""
    study = certificate.study
    return NetworkSides(certificate, study.equations.nominal).holds(
        own_matrices(certificate), study.network, 0
    )


class NetworkSides:
    """What the network allows at the ports of a certificate's subsystems, at each of some steady states.

    `linearised` has the subsystems' own models there, where they are known already.
    """

    def __init__(
        self,
        certificate: Certificate,
        points: Points,
        linearised: Mapping[Subsystem, Linearisation] | None = None,
    ) -> None:
        study = certificate.study
        self._certificate = certificate
        self._points = points
        self._known = dict(linearised or {})
        self._listed = [study.by_name[name] for name in certificate.matrices]
        others = folded(certificate)
        self._shunts = [one for one in others if one.device.admittance is not None]
        self._loads = [one for one in others if not one.foldable]  # by their Jacobians; terminal ports only
        self._admittances = study.equations.admittances(self._shunts, points)
        self._fixed = {study.network.position[one.bus] for one in others if isinstance(one.device, Source)}

    def has_own_loads(self, row: int) -> bool:
        """Whether all that is folded in is as it is at the power flow."""
        return bool(np.array_equal(self._admittances[row], self._own_admittances))

    @functools.cached_property
    def _own_admittances(self) -> np.ndarray:
        equations = self._certificate.study.equations
        return equations.admittances(self._shunts, equations.nominal)[0]

    def holds(self, matrices: MatrixSet, network: Network, row: int) -> bool:
        """Proves the inequality for these supply matrices, at one steady state on that network."""
        try:
            with np.errstate(all="ignore"):
                return _negative_on(self._ports(network, row), self._supplies(matrices))
        except (np.linalg.LinAlgError, RuntimeError, ValueError):
            return False

    def _supplies(self, matrices: MatrixSet) -> np.ndarray:
        """Under frames every port has the frame's speed. It counts for nothing in one that does not turn."""
        entries = 5 if self._certificate.frames else 4
        size = entries * (1 + len(matrices.filters))
        supplies = np.zeros((len(matrices.matrices), size, size))
        unframed = np.flatnonzero(np.arange(size) % entries < 4)
        for supply, (name, (_, X)) in zip(supplies, matrices.matrices.items(), strict=True):
            supply[... if name in matrices.turns else np.ix_(unframed, unframed)] = X
        return supplies

    def _linearised(self, subsystem: Subsystem) -> Linearisation:
        if subsystem not in self._known:
            local = self._certificate.study.equations.local(subsystem, self._points)
            self._known[subsystem] = subsystem.structure.linearise(*local)
        return self._known[subsystem]

    @functools.cached_property
    def _maps(self) -> np.ndarray:
        """The M of each terminal port, with the axes (steady state, subsystem, row, column)."""
        local = self._certificate.study.equations.local
        maps = [
            Port(terminal=True).map_at(
                one.device.port, local(one, self._points)[1][:, -2:], self._linearised(one).outputs[:, -2:]
            )
            for one in self._listed
        ]
        return np.stack(maps, axis=1)

    def _ports(self, network: Network, row: int) -> Ball:
        """For each listed subsystem, the map from the network's free quantities to its port."""
        position = network.position
        members = defaultdict(list)
        for k, subsystem in enumerate(self._listed):
            members[position[subsystem.bus]].append(k)
        kept = [node for node in members if node not in self._fixed]
        inner = [node for node in range(network.size) if node not in members and node not in self._fixed]
        shunt_nodes, load_nodes = (
            np.array([position[one.bus] for one in chosen], int) for chosen in (self._shunts, self._loads)
        )
        jacobians = np.array([self._linearised(load).jacobians[row] for load in self._loads])
        reduced = reduced_network(
            network, (shunt_nodes, self._admittances[row]), (load_nodes, jacobians), kept, inner
        )

        # Each subsystem has a free phasor: its bus's voltage for the first on a bus, and else its current.
        count = len(self._listed)
        of_voltage, of_current = np.zeros((count, count)), np.eye(count)
        for node in kept:
            of_voltage[members[node], members[node][0]] = 1
            of_current[members[node][0], members[node][1:]] = -1
        voltage, current = np.kron(of_voltage, np.eye(2)), np.kron(of_current, np.eye(2))
        error = np.zeros(current.shape)
        firsts = np.array([2 * members[node][0] + part for node in kept for part in (0, 1)], int)
        current[np.ix_(firsts, firsts)] = reduced.centre
        error[np.ix_(firsts, firsts)] = reduced.radius
        forming = np.array([subsystem.device.port == "current" for subsystem in self._listed])[:, None, None]

        def in_order(voltages: np.ndarray, drawn: np.ndarray) -> np.ndarray:
            voltages, drawn = voltages.reshape(count, 2, -1), drawn.reshape(count, 2, -1)
            return np.where(forming, np.hstack([drawn, voltages]), np.hstack([voltages, drawn]))

        ports = Ball(in_order(voltage, -current), in_order(np.zeros(error.shape), error))
        if self._certificate.terminal:
            ports = Ball.exact(self._maps[row]) @ ports
        # A frame need only be one and the same linear function for all of its island, so it has no error.
        speeds = self._frame_speeds({node: members[node][0] for node in kept}, row)
        return Ball(np.hstack([ports.centre, speeds]), np.hstack([ports.radius, 0 * speeds]))

    def _frame_speeds(self, column: dict[int, int], row: int) -> np.ndarray:
        """For each subsystem, the row that gives the speed of its island's frame. With no frames, none."""
        certificate, count = self._certificate, len(self._listed)
        study = certificate.study
        reference = study.reference_voltages
        if certificate.terminal:  # the frame follows each bus's own angle
            reference = self._points.values[row, study.equations.voltages] @ [1, 1j]
        speeds = np.zeros((count, int(bool(certificate.frames)), 2 * count))
        islands = np.array([study.network.island_of(one.bus) for one in self._listed])
        for frame in certificate.frames:
            factors = np.zeros(count, complex)
            for bus, weight in frame.weights.items():
                if (node := study.network.position[bus]) in column:
                    factors[column[node]] += frame.gain * weight / reference[node]
            on_island = islands == study.network.island_of(next(iter(frame.weights)))
            speeds[on_island] = np.column_stack([factors.imag, factors.real]).ravel()
        return speeds


def _negative_on(ports: Ball, supplies: np.ndarray) -> bool:
    """Whether Σ Tᵀ X T ≺ 0, where each filter's copy of the ports obeys the network by itself."""
    copies = np.eye(supplies.shape[-1] // ports.centre.shape[1])[None]
    ports = Ball(np.kron(copies, ports.centre), np.kron(copies, ports.radius))
    shape = ports.centre.shape
    rough = -_stacked(ports).centre.T @ (supplies @ ports.centre).reshape(-1, shape[-1])
    # Any regular change of coordinates keeps definiteness. This one makes the matrix nearly I.
    whitening = linalg.solve_triangular(np.linalg.cholesky(rough), np.eye(len(rough)), lower=True).T
    white = _stacked(ports) @ Ball.exact(whitening)
    ports = Ball(white.centre.reshape(shape), white.radius.reshape(shape))
    return bool(positive_definite(-(white.mT @ _stacked(Ball.exact(supplies) @ ports))))


def _stacked(ports: Ball) -> Ball:
    return Ball(*(array.reshape(-1, array.shape[-1]) for array in (ports.centre, ports.radius)))
