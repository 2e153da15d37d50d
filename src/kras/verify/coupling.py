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
from kras.verify.reduction import ReducedNetwork
from kras.verify.rounding import Ball, gamma, positive_definite, upward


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
        self._nodes = np.array([study.network.position[one.bus] for one in self._listed], int)
        self._last_reduced: tuple[Network, ReducedNetwork] | None = None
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
                supplies = padded_supplies(matrices, framed=bool(self._certificate.frames))
                return _negative_on(self.ports(network, row), supplies)
        except (np.linalg.LinAlgError, RuntimeError, ValueError):
            return False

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

    def ports(self, network: Network, row: int) -> Ball:
        """For each listed subsystem, the map from the network's free quantities to its port.

        Each subsystem has a free phasor: its bus's voltage for the first on a bus, and else its current.
        """
        if self._last_reduced is None or self._last_reduced[0] is not network:
            self._last_reduced = network, self._reduced(network)
        jacobians = np.array([self._linearised(load).jacobians[row] for load in self._loads])
        reduced = self._last_reduced[1].at(self._admittances[row], jacobians)
        fixed, balancing = self._without_the_network
        ports = Ball(fixed.copy(), np.zeros(fixed.shape))
        ports.centre[balancing], ports.radius[balancing] = -reduced.centre, reduced.radius
        ports = Ball(*(array.reshape(len(self._listed), 4, -1) for array in (ports.centre, ports.radius)))
        if self._certificate.terminal:
            ports = Ball.exact(self._maps[row]) @ ports
        # A frame need only be one and the same linear function for all of its island, so it has no error.
        speeds = self._frame_speeds(row)
        return Ball(np.hstack([ports.centre, speeds]), np.hstack([ports.radius, 0 * speeds]))

    def _reduced(self, network: Network) -> ReducedNetwork:
        if network.position != self._certificate.study.network.position:
            raise ValueError("the network has other nodes than the study's")
        inner = [
            node for node in range(network.size) if node not in self._members and node not in self._fixed
        ]
        shunt_nodes, load_nodes = (
            np.array([network.position[one.bus] for one in chosen], int)
            for chosen in (self._shunts, self._loads)
        )
        return ReducedNetwork(network, shunt_nodes, load_nodes, list(self._members), inner)

    @functools.cached_property
    def _members(self) -> dict[int, list[int]]:
        """The listed subsystems on each node whose voltage is free."""
        members = defaultdict(list)
        for k, subsystem in enumerate(self._listed):
            if (node := self._certificate.study.network.position[subsystem.bus]) not in self._fixed:
                members[node].append(k)
        return dict(members)

    @functools.cached_property
    def _without_the_network(self) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """The rows of all the ports, and the block of them in which the reduced network stands."""
        count = len(self._listed)
        voltage, drawn = np.zeros((count, count)), -np.eye(count)
        for first, *others in self._members.values():
            voltage[[first, *others], first] = 1
            drawn[first, others] = 1
        forming = np.array([subsystem.device.port == "current" for subsystem in self._listed])
        rows = np.where(forming[:, None], np.hstack([drawn, voltage]), np.hstack([voltage, drawn]))
        firsts = np.array([own[0] for own in self._members.values()], int)[:, None]
        currents = 4 * firsts + 2 * ~forming[firsts] + [0, 1]
        return np.kron(rows.reshape(2 * count, count), np.eye(2)), np.ix_(
            currents.ravel(), (2 * firsts + [0, 1]).ravel()
        )

    @functools.cached_property
    def _frames(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each frame: the subsystems of its island, and its gain on each one's free phasor."""
        network = self._certificate.study.network
        islands = np.array([network.island_of(one.bus) for one in self._listed])
        frames = []
        for frame in self._certificate.frames:
            gains = np.zeros(len(self._listed))
            for bus, weight in frame.weights.items():
                if members := self._members.get(network.position[bus]):
                    gains[members[0]] += frame.gain * weight
            frames.append((islands == frame.island(network), gains))
        return frames

    def _frame_speeds(self, row: int) -> np.ndarray:
        """For each subsystem, the row that gives the speed of its island's frame. With no frames, none."""
        study, count = self._certificate.study, len(self._listed)
        reference = study.reference_voltages
        if self._certificate.terminal:  # the frame follows each bus's own angle
            reference = self._points.values[row, study.equations.voltages] @ [1, 1j]
        speeds = np.zeros((count, int(bool(self._frames)), 2 * count))
        for on_island, gains in self._frames:
            factors = gains / reference[self._nodes]
            speeds[on_island] = np.column_stack([factors.imag, factors.real]).ravel()
        return speeds


def padded_supplies(matrices: MatrixSet, *, framed: bool) -> np.ndarray:
    """Under frames every port has the frame's speed. It counts for nothing in one that does not turn."""
    entries = 5 if framed else 4
    size = entries * (1 + len(matrices.filters))
    supplies = np.zeros((len(matrices.matrices), size, size))
    unframed = np.flatnonzero(np.arange(size) % entries < 4)
    for supply, (name, (_, X)) in zip(supplies, matrices.matrices.items(), strict=True):
        supply[... if name in matrices.turns else np.ix_(unframed, unframed)] = X
    return supplies


def _negative_on(ports: Ball, supplies: np.ndarray) -> bool:
    """Whether Σ Tᵀ X T ≺ 0, where each filter's copy of the ports obeys the network by itself."""
    count, entries, free = ports.centre.shape
    copies = supplies.shape[-1] // entries
    whole = total_supply(ports, supplies)
    if positive_definite(-whole):
        return True

    # Any regular change of coordinates keeps definiteness. This one makes it nearly I, for thin slack.
    factor = np.linalg.cholesky(-whole.centre)
    whitening = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T
    white = _stacked(ports) @ Ball.exact(whitening.reshape(copies, free, -1))
    ports = Ball(
        *(
            array.reshape(copies, count, entries, -1).swapaxes(0, 1).reshape(count, copies * entries, -1)
            for array in vars(white).values()
        )
    )
    return bool(positive_definite(-(_stacked(ports).mT @ _stacked(Ball.exact(supplies) @ ports))))


def total_supply(ports: Ball, supplies: np.ndarray) -> Ball:
    """Σ Tᵀ X T, with a bound on its error that costs next to nothing."""
    count, entries, free = ports.centre.shape
    copies = supplies.shape[-1] // entries
    by_block = supplies.reshape(count, copies, entries, copies, entries).transpose(1, 3, 0, 2, 4)
    blocks = ports.centre.reshape(-1, free).T @ (by_block @ ports.centre).reshape(copies, copies, -1, free)

    # No entry of a symmetric X exceeds the root of the product of the largest in its row and in its column.
    roots = upward(np.sqrt(np.abs(by_block).max(axis=(0, 1, 4))))[:, None]
    sizes, errors = ((roots @ array)[:, 0] for array in (np.abs(ports.centre), ports.radius))
    half = (errors + gamma((count + 1) * entries) * sizes).T @ (sizes + errors)
    radius = upward(half + half.T, count + 2 * entries)
    return Ball(blocks.transpose(0, 2, 1, 3).reshape(copies * free, -1), np.tile(radius, (copies, copies)))


def _stacked(ports: Ball) -> Ball:
    return Ball(*(array.reshape(-1, array.shape[-1]) for array in (ports.centre, ports.radius)))
