"""Dispatch that the units can deliver. Until one of them reaches a limit, it is that with no limits."""

import numpy as np

from kras.errors import quoted, some
from kras.grid.limited_flow import LimitedFlow, Plants
from kras.system.absence import Absence, Cause
from kras.system.dispatch import Dispatch
from kras.system.equations import Points
from kras.system.load_rule import Transfer
from kras.system.study import Study
from kras.system.transfers import areas_of
from kras.system.unit_limits import Pools, UnitLimits

_NOTHING = 1e-9  # p.u.


class LimitedDispatch(Dispatch):
    """A unit at a limit is held there, and the others share its part in proportion to their power.

    The slack unit takes the losses until it is at a limit too. The devices that are `given` keep their
    factors, past a limit or not.
    """

    def __init__(
        self, study: Study, limits: UnitLimits, given: np.ndarray, transfer: Transfer | None
    ) -> None:
        super().__init__(study)
        network = study.network
        controls = self.controls
        nodes = self._units.group
        self._limits = limits
        self._transfer = transfer
        slack_nodes = np.flatnonzero(controls.slack)
        references = slack_nodes[np.unique(network.islands[slack_nodes], return_index=True)[1]]
        self._islands = self._schedules = Pools(network.islands[nodes], len(references))
        if transfer:
            areas = areas_of(study, self._devices)
            self._schedules = Pools((areas == transfer.sending) + 2 * (areas == transfer.receiving), 3)
        slack = self.slack
        # Where every unit is given, the slack must still make up the balance.
        able = self._islands.totals(1.0 * (~given & (slack | (self._own.real != 0)))) > 0
        self.overruled = given & slack & ~able[self._islands.group]
        self._kept = given & ~self.overruled
        self._weights = ~self._kept * np.abs(self._own.real)
        self._slack_weights = ~self._kept * slack * self._sizes
        # The slack's side of a transfer supplies the losses, so the other side moves by just the transfer.
        self._loss_weights = self._weights * np.isin(self._schedules.group, self._schedules.group[slack])
        beyond = self._loss_weights + 1e-9 * self._slack_weights
        self._beyond = beyond / self._islands.totals(beyond)[self._islands.group]
        plants = np.flatnonzero(~np.isnan(controls.setpoint))
        # A generator that was made a negative load may share a bus with a unit, and has no reserve.
        rest = self._before.imag - self._units.totals(self._own.imag)
        low, high = ((rest + self._units.totals(end))[plants] for end in (limits.q_min, limits.q_max))
        self._limited = LimitedFlow(
            self._flow, Plants(plants, controls.setpoint[plants], low, high), references
        )
        self._fixed = self._before - self._units.totals(self._own.real)
        self._fixed.imag[plants] = 0
        self.start = Points(self._limited.packed(self._root)[None], self._ones)

    def obstacle(self, state: Points, *, reached: bool) -> Absence | None:
        """What is wrong with a state that was `reached`, or else with the last one on the way to it."""
        detail = self._active_shortage(state) or (None if reached else self._reactive_shortage(state))
        return Absence(Cause.EXHAUSTED, detail) if detail else super().obstacle(state, reached=reached)

    def _schedule(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each device's active power before the losses, and what each pool is left short of."""
        wanted = self._wanted(factors)
        low, high = self._limits.p_min, self._limits.p_max
        start = np.where(self._kept, wanted, np.clip(wanted, low, high))
        return self._schedules.shared(start, self._schedules.totals(wanted - start), self._weights, low, high)

    def _active(self, schedule: np.ndarray, balance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each device's active power, and what each island lacks.

        The devices are put past their limits by that, so that the power flow still solves and tells how much.
        """
        ends = self._limits.p_min, self._limits.p_max
        powers, left = self._islands.shared(schedule, balance, self._slack_weights, *ends)
        if left.any():
            powers, left = self._islands.shared(powers, left, self._loss_weights, *ends)
            powers += left[:, self._islands.group] * self._beyond
        return powers, left

    def _solved(self, anchor: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        schedule, _ = self._schedule(factors)
        fixed = self._fixed + self._load_changes(factors)

        def injections(balance: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return fixed[rows] + self._units.totals(self._active(schedule[rows], balance)[0])

        return self._limited.solve_near(anchor, len(factors), injections)

    def _shortages(self, states: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The active powers, what each island lacks, and what each side of a transfer does."""
        schedule, unscheduled = self._schedule(states.parameters)
        powers, lacking = self._active(schedule, states.values[:, self._limited.balance])
        return powers, lacking, unscheduled * bool(self._transfer)

    def _unsupplied(self, states: Points) -> np.ndarray:
        return np.any(np.abs(np.hstack(self._shortages(states)[1:])) > _NOTHING, axis=1)

    def _generation(self, states: Points) -> np.ndarray:
        """The devices of a node share its reactive power by rating, each within its limits."""
        plants = self._limited.plants.nodes
        amounts = np.zeros((len(states), self._study.network.size))
        amounts[:, plants] = states.values[:, self._limited.reactive] - self._before.imag[plants]
        start = np.tile(self._own.imag, (len(states), 1))
        reactive, _ = self._units.shared(start, amounts, self._sizes, self._limits.q_min, self._limits.q_max)
        return self._shortages(states)[0] + 1j * reactive - self._own

    def _active_shortage(self, state: Points) -> str | None:
        (powers,), (lacking,), (unscheduled,) = self._shortages(state)
        if np.abs(unscheduled).max() > _NOTHING:
            pool = int(np.argmax(np.abs(unscheduled)))
            members = self._schedules.group == pool
            rising = unscheduled[pool] > 0
            powers = self._schedule(state.parameters)[0][0]
        elif np.abs(lacking).max() > _NOTHING:
            island = int(np.argmax(np.abs(lacking)))
            members = self._islands.group == island
            members &= np.isin(self._schedules.group, self._schedules.group[members & self.slack])
            rising = lacking[island] > 0
            powers = powers - lacking[self._islands.group] * self._beyond
        else:
            return None
        devices = [self._devices[k] for k in np.flatnonzero(members)]
        units = "the units"
        if self._transfer:
            areas = np.unique(areas_of(self._study, devices))
            units += f" of {'area' if len(areas) == 1 else 'areas'} {some(areas)}"
        elif len(lacking) > 1:
            units += f" on the island of bus {devices[0].bus}"
        total = f"{self._study.network.base_mva * powers[members].sum():,.0f} MW in all"
        which = (
            "they" if np.all((self._weights + self._slack_weights)[members] > 0) else "those that may move"
        )
        if rising:
            return f"{units} cannot supply it: {which} are at PMAX, with {total}"
        return f"{units} cannot run that low: {which} are at PMIN, with {total}"

    def _reactive_shortage(self, last: Points) -> str | None:
        sides = self._limited.last_reserves(last.values[0])
        if not sides.any():
            return None
        chosen = np.isin(self._units.group, self._limited.plants.nodes[sides != 0])
        names = some(quoted(self._devices[k].name) for k in np.flatnonzero(chosen))
        verb, limit = ("supply", "QMAX") if sides.max() > 0 else ("absorb", "QMIN")
        return f"the units cannot {verb} the reactive power: the power flow ends at {limit} of {names}"
