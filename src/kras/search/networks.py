"""Chooses the networks on which the coupling inequality is imposed, and finds those where it fails.

In the common frame a whole certificate has one, but for its outages. In a piece the folded loads change from
point to point, and with terminal ports so do the ports.
"""

import dataclasses
import functools
import itertools
from collections.abc import Collection

import numpy as np
from scipy import sparse

from kras.certificate.claims import OperatingPoints
from kras.inequality.port import Port
from kras.search.coverage import Coverage
from kras.search.linearised import RESERVE, far_apart
from kras.search.ports import NetworkPorts, network_ports
from kras.search.problem import Matrices
from kras.search.solvers.coupling import Coupling
from kras.system.subsystem import Subsystem
from kras.verify.coupling import NetworkSides

_ADDED = 3
_ADDED_AMONG_HOURS = 12  # they differ in dozens of ways, and each way needs its own
_SCALES_OF_AN_OUTAGE = 5
_MOST_SCALES = 25  # of a load range, along which the network changes smoothly


class NetworkScenarios:
    """`mix` has the weights of the ends of X at each operating point. `rows` are those to look at first."""

    def __init__(
        self,
        coverage: Coverage,
        subsystems: list[Subsystem],
        port: Port,
        mix: np.ndarray,
        rows: np.ndarray,
        *,
        turning: Collection[str],
        scaled: bool,
    ) -> None:
        self._coverage = coverage
        self._subsystems = subsystems
        self._port = port
        self._mix = mix
        operating = coverage.operating
        first = operating.networks[0], operating.points[[0]]
        common = network_ports(
            coverage.study, subsystems, scaled=scaled, at=first, frames=coverage.blank.frames, turning=turning
        )
        self.units = common.units
        self._known = {} if port.terminal else {0: common}
        if port.terminal:  # the voltage comes first in a port of either kind
            forming = [one.device.port == "current" for one in subsystems]
            self.units[forming, :4] = self.units[forming][:, [2, 3, 0, 1]]
        self._has_entry = np.ones(self.units.shape)
        self._has_entry[[one.name not in turning for one in subsystems], 4:] = 0
        order = rows[np.argsort(operating.loads[rows], kind="stable")]
        outages = [row for row in rows.tolist() if operating.networks[row] is not coverage.study.network]
        changing = port.terminal or (
            coverage.folds_changing_loads(port.terminal) and not set(coverage.study.loads) <= set(subsystems)
        )
        self._candidates = outages
        self.chosen = [0]
        self._added = _ADDED
        if coverage.claims.outage_loads:
            self._candidates = _along_each_outage(operating)
            self.chosen = list(dict.fromkeys(order[[0, -1, len(order) // 2]].tolist()))
        elif mix.shape[1] > 1 or (changing and not outages):
            along_a_line = not (coverage.claims.conditions or coverage.claims.equilibria)
            spread = np.linspace(0, len(order) - 1, _MOST_SCALES if along_a_line else len(order))
            self._candidates = [0, *order[np.unique(spread.astype(int))].tolist()] if changing else []
            ends = [0, -1, len(order) // 2] if changing else [0, -1]
            self.chosen = list(dict.fromkeys(order[ends].tolist()))
            if changing and not along_a_line:
                self._added = _ADDED_AMONG_HOURS
                apart = rows[far_apart(operating.points.values[rows], self._added)]
                self.chosen = list(dict.fromkeys([*self.chosen, *apart.tolist()]))
        elif port.terminal:
            self._candidates = rows.tolist()

    @functools.cached_property
    def _sides(self) -> NetworkSides:
        """The recheck's own, which are many times as fast for a batch of operating points."""
        listed = dict.fromkeys((one.name for one in self._subsystems), (np.empty(0), np.empty(0)))
        shell = dataclasses.replace(self._coverage.blank, matrices=listed, terminal=self._port.terminal)
        return NetworkSides(shell, self._coverage.operating.points)

    def want(self, rows: np.ndarray) -> None:
        """Also looks at the networks of these operating points from now on."""
        if self._candidates:
            self._candidates = list(dict.fromkeys([*self._candidates, *rows.tolist()]))

    @property
    def networks(self) -> list[NetworkPorts]:
        return [self._ports(row) for row in self.chosen]

    @property
    def mix(self) -> np.ndarray:
        return self._mix[self.chosen]

    def add_failures(self, matrices: list[Matrices], used: list[np.ndarray]) -> float:
        """Adds the worst networks, and returns the least margin over that of those chosen before."""
        if not (others := [row for row in self._candidates if row not in self.chosen]):
            return 1.0
        ends = np.zeros((len(matrices), self._mix.shape[1], self._port.size, self._port.size))
        for padded, own, rows in zip(ends, matrices, used, strict=True):
            padded[:, rows[:, None], rows] = own.X
        units = np.tile(self.units, 1 + self._port.filters)
        ends *= units[:, None, :, None] * units[:, None, None, :]

        def margin(row: int) -> float:
            X = np.einsum("e,ieab->iab", self._mix[row], ends)
            coupling = Coupling.of(NetworkPorts(self._maps(row), self.units), self._port.filters)
            return float(np.linalg.eigvalsh(coupling.matrix(X))[0])

        bar = min(map(margin, self.chosen))
        margins = np.array([margin(row) for row in others])
        self.chosen += [others[k] for k in np.argsort(margins)[: self._added] if margins[k] < RESERVE * bar]
        return float(margins.min() / abs(bar))

    def _maps(self, row: int) -> np.ndarray:
        ports = self._sides.ports(self._coverage.operating.networks[row], row).centre
        return (ports * (self._has_entry / self.units)[:, :, None]).reshape(self.units.size, -1)

    def _ports(self, row: int) -> NetworkPorts:
        if row not in self._known:
            self._known[row] = NetworkPorts(sparse.csr_array(self._maps(row)), self.units)
        return self._known[row]


def _along_each_outage(operating: OperatingPoints) -> list[int]:
    """A few rows of each network, spread over its loads."""
    rows = []
    for _, group in itertools.groupby(range(len(operating)), lambda row: id(operating.networks[row])):
        own = list(group)
        rows += np.unique(np.linspace(own[0], own[-1], _SCALES_OF_AN_OUTAGE).astype(int)).tolist()
    return rows
