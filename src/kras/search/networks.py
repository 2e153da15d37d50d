"""Chooses the networks on which the coupling inequality is imposed, and finds those where it fails.

A whole certificate has one, but for its outages. In a piece the folded loads change from point to point.
"""

import numpy as np

from kras.inequality.port import Port
from kras.search.coverage import Coverage
from kras.search.ports import Ports, network_ports
from kras.search.problem import Matrices
from kras.search.solvers.coupling import Coupling
from kras.system.subsystem import Subsystem

_ADDED = 3
_MOST_SCALES = 25  # of a load range, along which the network changes smoothly
_RESERVE = 0.25  # a network counts as failing well before its margin is zero, so that its neighbours pass too


class NetworkScenarios:
    """`mix` has the weights of the ends of X at each operating point."""

    def __init__(
        self, coverage: Coverage, subsystems: list[Subsystem], port: Port, mix: np.ndarray, *, scaled: bool
    ) -> None:
        self._coverage = coverage
        self._subsystems = subsystems
        self._port = port
        self._mix = mix
        operating = coverage.operating
        first = operating.networks[0], operating.points[[0]]
        self._known = {0: network_ports(coverage.study, subsystems, scaled=scaled, at=first)}
        self.units = self._known[0].units
        order = np.argsort(operating.loads, kind="stable")
        outages = [
            row for row, network in enumerate(operating.networks) if network is not coverage.study.network
        ]
        folded_loads = coverage.is_piece and not set(coverage.study.loads) <= set(subsystems)
        self._candidates = outages
        self.chosen = [0]
        if mix.shape[1] > 1 or (folded_loads and not outages):
            spread = len(order) if coverage.claims.conditions else _MOST_SCALES
            self._candidates = (
                order[np.unique(np.linspace(0, len(order) - 1, spread).astype(int))].tolist() * folded_loads
            )
            self.chosen = list(dict.fromkeys(order[[0, -1, *[len(order) // 2] * folded_loads]].tolist()))

    @property
    def networks(self) -> list[Ports]:
        return [self._ports(row) for row in self.chosen]

    @property
    def mix(self) -> np.ndarray:
        return self._mix[self.chosen]

    def add_failures(self, matrices: list[Matrices], used: list[np.ndarray]) -> tuple[bool, bool]:
        """Adds the worst networks. Says whether any was near the cone's edge, and whether any was outside."""
        if not (others := [row for row in self._candidates if row not in self.chosen]):
            return False, False
        ends = np.zeros((len(matrices), self._mix.shape[1], self._port.size, self._port.size))
        for padded, own, rows in zip(ends, matrices, used, strict=True):
            padded[:, rows[:, None], rows] = own.X
        units = np.tile(self.units, 1 + self._port.filters)
        ends *= units[:, None, :, None] * units[:, None, None, :]

        def margin(row: int) -> float:
            X = np.einsum("e,ieab->iab", self._mix[row], ends)
            return float(np.linalg.eigvalsh(Coupling.of(self._ports(row), self._port.filters).matrix(X))[0])

        bar = _RESERVE * min(map(margin, self.chosen))
        margins = np.array([margin(row) for row in others])
        self.chosen += [others[k] for k in np.argsort(margins)[:_ADDED] if margins[k] < bar]
        return margins.min() < bar, margins.min() <= 0

    def _ports(self, row: int) -> Ports:
        if row not in self._known:
            operating = self._coverage.operating
            at = operating.networks[row], operating.points[[row]]
            self._known[row] = network_ports(self._coverage.study, self._subsystems, at=at, units=self.units)
        return self._known[row]
