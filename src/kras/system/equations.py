"""The whole grid as one system: every state, then every bus voltage, then the input of every current port.

A subsystem reads its point (x, u) from some entries of that vector, and adds its (f, h) to the
equations with the same numbers. The network contributes the linear rest.
"""

import weakref
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kras.devices.base import LOWEST_VOLTAGE
from kras.devices.kind import Kind
from kras.devices.node import BareNode
from kras.system.study import Study, Subsystem


@dataclass(frozen=True)
class Points:
    """Rows of the system's vector, each with the parameters that go with it."""

    values: np.ndarray
    parameters: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | np.ndarray | list[int]) -> "Points":
        return Points(self.values[rows], self.parameters[rows])

    def __setitem__(self, rows: slice | np.ndarray | list[int], points: "Points") -> None:
        self.values[rows], self.parameters[rows] = points.values, points.parameters

    def repeated(self, count: int) -> "Points":
        return self[np.zeros(count, int)]

    @staticmethod
    def joined(parts: Sequence["Points"]) -> "Points":
        return Points(
            np.vstack([part.values for part in parts]), np.vstack([part.parameters for part in parts])
        )


class Group(NamedTuple):
    """The subsystems of one kind: a row of `entries` and of `slots` for each."""

    kind: Kind
    entries: np.ndarray
    slots: np.ndarray


class Equations:
    def __init__(self, study: Study) -> None:
        subsystems, network = study.subsystems, study.network
        self.states = sum(len(subsystem.point) - 2 for subsystem in subsystems)
        self.voltages = self.states + np.arange(2 * len(network.position)).reshape(-1, 2)
        self.size = self.states + self.voltages.size
        self.entries: dict[Subsystem, np.ndarray] = {}
        self.slots: dict[Subsystem, np.ndarray] = {}
        state, slot, links, members = 0, 0, [], defaultdict(list)
        for subsystem in subsystems:
            count, port = len(subsystem.point) - 2, self.voltages[network.position[subsystem.bus]]
            if subsystem.device.port == "current":
                links.append((port, self.size + np.arange(2)))
                port, self.size = links[-1][1], self.size + 2
            self.entries[subsystem] = np.concatenate([np.arange(state, state + count), port])
            self.slots[subsystem] = np.arange(slot, slot + len(subsystem.theta))
            state, slot = state + count, slot + len(subsystem.theta)
            if not isinstance(subsystem.device, BareNode):
                members[subsystem.kind].append(subsystem)
        self.groups = [
            Group(kind, np.array([self.entries[s] for s in group]), np.array([self.slots[s] for s in group]))
            for kind, group in members.items()
        ]
        self.network_part = self._network_part(study, np.array(links, int).reshape(-1, 2, 2))
        rows = np.concatenate([group.entries.ravel() for group in self.groups])
        self.scatter = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), (self.size, len(rows))
        )
        self.load_slots = np.array([self.slots[load][0] for load in study.loads], int)
        self.nominal = self._nominal(study)
        self.roles = np.full(self.size, "", object)
        for group in self.groups:
            self.roles[group.entries] = [coordinate.role for coordinate in group.kind.coordinates]
        # XLA compiles without the GIL, so one kind's compilation overlaps the next one's tracing.
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(self._at_nominal, self.groups))

    def _at_nominal(self, group: Group) -> None:
        group.kind.linearise(
            self.nominal.parameters[0, group.slots[:1]], self.nominal.values[0, group.entries[:1]]
        )

    def _network_part(self, study: Study, links: np.ndarray) -> sparse.coo_array:
        """At each bus Y V - Σ I = 0, and at each current port h - V = 0."""
        Y = study.network.admittance
        real = sparse.coo_array(sparse.kron(Y.real, np.eye(2)) + sparse.kron(Y.imag, [[0, -1], [1, 0]]))
        bus, port = links[:, 0].ravel(), links[:, 1].ravel()
        rows = np.concatenate([real.row + self.states, bus, port])
        columns = np.concatenate([real.col + self.states, port, bus])
        values = np.concatenate([real.data, np.ones(len(bus)), -np.ones(len(bus))])
        return sparse.coo_array((values, (rows, columns)), (self.size, self.size))

    def _nominal(self, study: Study) -> Points:
        values = np.empty(self.size)
        values[self.voltages] = np.column_stack([study.flow.voltage.real, study.flow.voltage.imag])
        for subsystem, entries in self.entries.items():
            values[entries] = subsystem.point
        return Points(values[None], np.concatenate([subsystem.theta for subsystem in study.subsystems])[None])

    def local(self, subsystem: Subsystem, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The subsystem's own parameters and points (x, u)."""
        return points.parameters[:, self.slots[subsystem]], points.values[:, self.entries[subsystem]]

    def residual(self, points: Points) -> np.ndarray:
        outputs = [
            kind.evaluate(points.parameters[:, slots], points.values[:, entries])
            for kind, entries, slots in self.groups
        ]
        return self._sum(points, outputs)

    def linearise(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and for each the Jacobian's entries in the order of `pattern`."""
        parts = [
            kind.linearise(points.parameters[:, slots], points.values[:, entries])
            for kind, entries, slots in self.groups
        ]
        fixed = np.broadcast_to(self.network_part.data, (len(points), self.network_part.nnz))
        entries = np.hstack([fixed, *(part.jacobians.reshape(len(points), -1) for part in parts)])
        return self._sum(points, [part.outputs for part in parts]), entries

    @property
    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        pairs = [
            np.broadcast_arrays(group.entries[:, :, None], group.entries[:, None, :]) for group in self.groups
        ]
        rows = np.concatenate([self.network_part.row, *(pair[0].ravel() for pair in pairs)])
        return rows, np.concatenate([self.network_part.col, *(pair[1].ravel() for pair in pairs)])

    def jacobian(self, point: Points) -> sparse.csc_array:
        return sparse.csc_array((self.linearise(point)[1][0], self.pattern), (self.size, self.size))

    def physical(self, values: np.ndarray) -> np.ndarray:
        return np.all(values[:, self.roles == "voltage"] > LOWEST_VOLTAGE, axis=1)

    def _sum(self, points: Points, outputs: list[np.ndarray]) -> np.ndarray:
        flat = np.hstack([part.reshape(len(points), -1) for part in outputs])
        return (self.network_part @ points.values.T + self.scatter @ flat.T).T


_built: weakref.WeakKeyDictionary[Study, Equations] = weakref.WeakKeyDictionary()


def equations_of(study: Study) -> Equations:
    if study not in _built:
        _built[study] = Equations(study)
    return _built[study]
