"""The whole grid as one system: every state, every bus voltage, the input of every current port, and the
speed of each frame.

A subsystem reads its point (x, u) from some entries of that vector, and adds its (f, h) to the equations
with the same numbers. The network contributes the linear rest. Under a frame, a root is a steady state in
which everything turns at the frame's speed.
"""

import copy
import dataclasses
import functools
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from kras.devices.base import LOWEST_VOLTAGE
from kras.devices.node import BareNode
from kras.errors import quoted
from kras.grid.network import Network
from kras.system.frames import Symmetry
from kras.system.subsystem import Subsystem
from kras.system.true_models import TrueModel, limit_reached, true_models
from kras.system.vector import FramedIsland, Group, Points, Rows

__all__ = ["Equations", "FramedIsland", "Group", "Points", "Rows"]


class Equations:
    """With each subsystem's own model. `true_systems` gives those that are true at another steady state."""

    def __init__(
        self,
        network: Network,
        subsystems: Sequence[Subsystem],
        symmetry: Symmetry,
        voltages: np.ndarray,
        reference: np.ndarray,
    ) -> None:
        """`voltages` go with the subsystems' points, and `reference` is what the frames follow.

        Both by node.
        """
        self.network = network
        self._symmetry = symmetry
        self._reference = reference
        self.derived: dict[Hashable, Any] = {}  # what others build from it, shared with its copies by `on`
        self.states = sum(subsystem.structure.states for subsystem in subsystems)
        self.voltages = self.states + np.arange(2 * network.size).reshape(-1, 2)
        self.entries: dict[Subsystem, np.ndarray] = {}
        self.slots: dict[Subsystem, np.ndarray] = {}
        self._number(subsystems)
        self.size = self.grid_size + len(symmetry.frames)
        members = defaultdict(list)
        for subsystem in subsystems:
            if not isinstance(subsystem.device, BareNode):
                members[subsystem.structure].append(subsystem)
        self.groups = [
            Group(
                structure,
                np.array([self.entries[s] for s in group]),
                np.array([self.slots[s] for s in group]),
                group,
            )
            for structure, group in members.items()
        ]
        self.islands = [self._framed(symmetry, k, reference) for k in range(len(symmetry.frames))]
        self.linear_part = self._linear_part()
        rows = np.concatenate([group.entries.ravel() for group in self.groups])
        self.scatter = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), (self.size, len(rows))
        )
        self.load_slots = np.array([self.slots[s][s.scale_place] for s in subsystems if s.is_load], int)
        self.roles = np.full(self.size, "", object)
        for group in self.groups:
            self.roles[group.entries] = [coordinate.role for coordinate in group.structure.coordinates]
        values = np.zeros(self.size)
        values[self.voltages] = np.column_stack([voltages.real, voltages.imag])
        for subsystem, entries in self.entries.items():
            values[entries] = subsystem.point
        self.nominal = Points(values[None], np.concatenate([s.parameters for s in subsystems])[None])
        # XLA compiles without the GIL, so one structure's compilation overlaps the next one's tracing.
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda group: group.structure.linearise(*group.of(self.nominal)), self.groups))
        if self.islands:
            rates = self.residual(self.nominal)[0, : self.states]
            values[self.grid_size :] = [rates @ own.turn / (own.turn @ own.turn) for own in self.islands]

    def _number(self, subsystems: Sequence[Subsystem]) -> None:
        state = slot = 0
        self.grid_size = self.states + self.voltages.size
        links = []
        for subsystem in subsystems:
            port = self.voltages[self.network.position[subsystem.bus]]
            if subsystem.device.port == "current":
                links.append((port, self.grid_size + np.arange(2)))
                port = links[-1][1]
                self.grid_size += 2
            self.entries[subsystem] = np.concatenate([state + np.arange(subsystem.structure.states), port])
            self.slots[subsystem] = slot + np.arange(len(subsystem.parameters))
            state += subsystem.structure.states
            slot += len(subsystem.parameters)
        self._links = np.array(links, int).reshape(-1, 2, 2)

    def _framed(self, symmetry: Symmetry, number: int, reference: np.ndarray) -> FramedIsland:
        network = self.network
        weights = symmetry.frames[number].weights
        island = network.island_of(next(iter(weights)))
        turn = np.zeros(self.states)
        pairs = list(self.voltages[network.islands == island])
        for subsystem, entries in self.entries.items():
            if network.island_of(subsystem.bus) == island:
                turn[entries[:-2]] = symmetry.turns.get(subsystem.name, 0.0)
                pairs += [entries[-2:]] * (subsystem.device.port == "current")
        nodes = [network.position[bus] for bus in weights]
        shares = np.array(list(weights.values()))
        return FramedIsland(
            self.grid_size + number, turn, np.array(pairs), self.voltages[nodes], shares, reference[nodes]
        )

    def _linear_part(self) -> sparse.coo_array:
        """At each bus Y V - Σ I = 0, and at each current port h - V = 0.

        Under a frame f - speed · turn = 0, and Σ weight · Im(V / V⁰) = 0 picks one of the turned copies.
        """
        Y = self.network.admittance
        real = sparse.coo_array(sparse.kron(Y.real, np.eye(2)) + sparse.kron(Y.imag, [[0, -1], [1, 0]]))
        bus, port = self._links[:, 0].ravel(), self._links[:, 1].ravel()
        terms = [
            (real.row + self.states, real.col + self.states, real.data),
            (bus, port, 1.0),
            (port, bus, -1.0),
        ]
        for island in self.islands:
            angles = np.flatnonzero(island.turn)
            factors = island.weights / island.reference
            terms.append((angles, island.speed, -island.turn[angles]))
            terms.append(
                (island.speed, island.watched.ravel(), np.column_stack([factors.imag, factors.real]).ravel())
            )
        rows, columns, values = map(
            np.concatenate, zip(*(np.broadcast_arrays(*term) for term in terms), strict=True)
        )
        return sparse.coo_array((values, (rows, columns)), (self.size, self.size))

    def on(self, network: Network) -> "Equations":
        """The same subsystems on a network with the same nodes, such as this one with a branch out."""
        if network is self.network:
            return self
        other = copy.copy(self)
        other.sizes = self.sizes
        other.network = network
        other.linear_part = other._linear_part()
        return other

    def replaced(self, others: Mapping[Subsystem, Subsystem], point: Points) -> "Equations":
        """With other models of some subsystems. Its `nominal` has their points, and else that of `point`."""
        subsystems = [others.get(subsystem, subsystem) for subsystem in self.entries]
        turns = dict(self._symmetry.turns)
        for name, other in ((other.name, other) for other in others.values()):
            if self._island_speed(other) is not None:
                turns[name] = np.array([float("angle" in state.role) for state in other.device.states])
        voltages = point.values[0, self.voltages] @ [1, 1j]
        symmetry = dataclasses.replace(self._symmetry, turns=turns)
        equations = Equations(self.network, subsystems, symmetry, voltages, self._reference)
        nominal = equations.nominal
        nominal.values[0, equations.states :] = point.values[0, self.states :]
        for subsystem in self.entries.keys() - others.keys():
            own = self.local(subsystem, point)
            nominal.parameters[:, equations.slots[subsystem]] = own[0]
            nominal.values[:, equations.entries[subsystem]] = own[1]
        return equations

    def _island_speed(self, subsystem: Subsystem) -> int | None:
        """Where the speed of the subsystem's frame stands, if it has one."""
        island = self.network.island_of(subsystem.bus)
        for number, frame in enumerate(self._symmetry.frames):
            if frame.island(self.network) == island:
                return self.grid_size + number
        return None

    def speeds(self, subsystem: Subsystem, points: Points) -> np.ndarray:
        """Of the subsystem's frame at each point, in rad/s. They are 0 where it has none."""
        entry = self._island_speed(subsystem)
        return np.zeros(len(points)) if entry is None else points.values[:, entry]

    def true_models(self, subsystem: Subsystem, points: Points) -> list[TrueModel]:
        """The small-signal models that are true of the subsystem at these steady states."""
        return true_models(subsystem, *self.local(subsystem, points), self.speeds(subsystem, points))

    def at(self, values: np.ndarray) -> Points:
        """These vectors, with the parameters of the power flow."""
        rows = np.array(values, ndmin=2)
        return Points(rows, np.repeat(self.nominal.parameters, len(rows), axis=0))

    def local(self, subsystem: Subsystem, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The subsystem's own parameters and points (x, u)."""
        return points.parameters[:, self.slots[subsystem]], points.values[:, self.entries[subsystem]]

    def admittances(self, subsystems: Sequence[Subsystem], points: Points) -> np.ndarray:
        """Of subsystems that are constant admittances: a row for each point."""
        values = np.empty((len(points), len(subsystems)), complex)
        columns = defaultdict(list)
        for k, subsystem in enumerate(subsystems):
            columns[subsystem.structure].append(k)
        for structure, chosen in columns.items():
            slots = np.array([self.slots[subsystems[k]] for k in chosen])
            values[:, chosen] = structure.device(np.moveaxis(points.parameters[:, slots], -1, 0)).admittance
        return values

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """Of each equation's terms at the power flow. Residuals are measured against these."""
        return abs(self.jacobian(self.nominal)) @ np.maximum(1, np.abs(self.nominal.values[0])) + 1e-30

    def residual(self, points: Points) -> np.ndarray:
        """A row for each point, which is zero at a steady state."""
        outputs = [group.structure.evaluate(*group.of(points)) for group in self.groups]
        return self._sum(points, outputs)

    def linearise(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and for each the Jacobian's entries in the order of `pattern`."""
        parts = [group.structure.linearise(*group.of(points)) for group in self.groups]
        fixed = np.broadcast_to(self.linear_part.data, (len(points), self.linear_part.nnz))
        entries = np.hstack([fixed, *(part.jacobians.reshape(len(points), -1) for part in parts)])
        return self._sum(points, [part.outputs for part in parts]), entries

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns of the Jacobian's entries."""
        pairs = [
            np.broadcast_arrays(group.entries[:, :, None], group.entries[:, None, :]) for group in self.groups
        ]
        rows = np.concatenate([self.linear_part.row, *(pair[0].ravel() for pair in pairs)])
        return rows, np.concatenate([self.linear_part.col, *(pair[1].ravel() for pair in pairs)])

    def jacobian(self, point: Points) -> sparse.csc_array:
        """Of the residual, at one point."""
        matrix = sparse.csc_array((self.linearise(point)[1][0], self.pattern), (self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def past_limits(self, points: Points) -> list[list[Subsystem]]:
        """For each steady state, the subsystems with no valid true model, as where a free limiter engages."""
        found: list[list[Subsystem]] = [[] for _ in range(len(points))]
        for group in self.groups:
            valid = group.structure.linearise(*group.of(points)).valid
            for number, member in enumerate(group.members):
                for model in self.true_models(member, points) if member.regimes else ():
                    if model.fault or [side.structure for side in model.sides] != [group.structure]:
                        valid[model.rows, number] = not model.fault and np.all(
                            [
                                side.structure.linearise(side.parameters, side.points).valid
                                for side in model.sides
                            ],
                            axis=0,
                        )
            for row, number in np.argwhere(~valid):
                found[row].append(group.members[number])
        return found

    def limits_reached(self, point: Points) -> list[str]:
        """For each subsystem in `past_limits` at one steady state, which limit of which part."""
        return [
            f"{quoted(subsystem.name)} "
            + (
                limit_reached(subsystem, *(rows[0] for rows in self.local(subsystem, point)))
                or "is not at rest"
            )
            for subsystem in self.past_limits(point)[0]
        ]

    def physical(self, values: np.ndarray) -> np.ndarray:
        """The rows in which no state that is a voltage has collapsed."""
        return np.all(values[:, self.roles == "voltage"] > LOWEST_VOLTAGE, axis=1)

    def turned(self, values: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """With each framed island turned by its column of `angles`."""
        values = values.copy()
        for island, angle in zip(self.islands, angles.T, strict=True):
            values[:, : self.states] += angle[:, None] * island.turn
            phasors = values[:, island.pairs] @ [1, 1j] * np.exp(1j * angle)[:, None]
            values[:, island.pairs] = np.stack([phasors.real, phasors.imag], axis=-1)
        return values

    def centred(self, points: Points) -> Points:
        """Turned so that Σ weight · angle(V / V⁰) = 0, which is nearest to the power flow."""
        if not self.islands:
            return points
        angles = [
            np.angle(points.values[:, own.watched] @ [1, 1j] / own.reference) @ own.weights
            for own in self.islands
        ]
        parameters = points.parameters.copy() if self._waiting_angles else points.parameters
        for slot, island in self._waiting_angles:
            parameters[:, slot] -= angles[island]
        return Points(self.turned(points.values, -np.column_stack(angles)), parameters)

    @functools.cached_property
    def _waiting_angles(self) -> list[tuple[int, int]]:
        """The parameters that hold angles which a model leaves out, each with the number of its frame."""
        found = []
        for subsystem in self.entries:
            if subsystem.regimes and (speed := self._island_speed(subsystem)) is not None:
                layout = subsystem.regimes.device.layout
                places = subsystem.rest_places[
                    [k for k in range(len(layout.variables)) if k not in layout.states and layout.is_angle(k)]
                ]
                found += [(slot, speed - self.grid_size) for slot in self.slots[subsystem][places].tolist()]
        return found

    def _sum(self, points: Points, outputs: list[np.ndarray]) -> np.ndarray:
        flat = np.hstack([part.reshape(len(points), part.shape[1] * part.shape[2]) for part in outputs])
        return (self.linear_part @ points.values.T + self.scatter @ flat.T).T
