"""Integrates the time model from event to event, and stops where that has no more sense."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.integrate import BDF

from kras import progress
from kras.devices.source import Source, SourceBehindImpedance
from kras.errors import InputError, quoted
from kras.system.events import Event, check_event
from kras.system.spectrum import spectrum_at
from kras.system.study import Study
from kras.system.time_model import NoSolution, Snapshot, TimeModel, Watch

_MOST_SLIPS = 3  # of a whole turn against the rest of the island
_MOST_STEPS_FOR_A_SECOND = 5000


@dataclass(frozen=True)
class Trajectory:
    """An event's time appears twice: before it, and after."""

    model: TimeModel
    snapshots: list[Snapshot]
    stopped: str  # why it ended early, if it did
    out_of_step: dict[str, float]  # when each of these devices had first slipped a whole turn


class _Stop(Exception):
    pass


def integrate(study: Study, until: float, events: Sequence[Event], steps: int, watch: Watch) -> Trajectory:
    """From the power flow to the time `until`, with a snapshot at each of `steps` equal steps."""
    if not 0 < until <= 1e6 or not 1 <= steps <= 1_000_000:
        raise InputError("a simulation must last between 0 and 1e6 s, with 1 to 1,000,000 output steps")
    for event in events:
        check_event(study, event, until)
    spectrum_at(study, study.equations.nominal)  # refuses a singular network by name
    model = TimeModel(study, watch)
    synchronism = _Synchronism(model)
    rows: list[Snapshot] = []
    stopped = ""
    state = model.start()
    grid = np.linspace(0, until, steps + 1)
    with progress.task("Simulating", steps) as advance, np.errstate(all="ignore"):
        try:
            if any(event.time == 0 for event in events):
                rows.append(model.snapshot(0.0, state))
            for start, stop in itertools.pairwise(sorted({0.0, until, *(event.time for event in events)})):
                for event in events:
                    state = model.apply(event, state) if event.time == start else state
                rows.append(model.snapshot(start, state))
                solver = BDF(model.rates, start, state, stop, rtol=1e-8, atol=1e-10, jac=model.jacobian)
                before = state.copy()
                taken = 0
                for time in [*grid[(grid > start + 1e-9) & (grid < stop - 1e-9)], stop]:
                    while solver.t < time:
                        if solver.step():
                            raise NoSolution
                        synchronism.look(solver.t, solver.y - before)
                        if (taken := taken + 1) > _MOST_STEPS_FOR_A_SECOND * (1 + solver.t - start):
                            raise _Stop(f"after {solver.t:.6g} s the states change too fast to follow")
                    state = solver.dense_output()(time)
                    rows.append(model.snapshot(time, state))
                    advance(1)
        except _Stop as reason:
            stopped = str(reason)
        except RuntimeError:
            stopped = f"after {rows[-1].time:.6g} s the network's equations have no solution"
    return Trajectory(model, rows, stopped, synchronism.out_of_step)


class _Synchronism:
    """Watches each device's angle against the others of its island, or against a source there."""

    def __init__(self, model: TimeModel) -> None:
        self.out_of_step: dict[str, float] = {}
        self._islands: dict[int, dict[str, int]] = {}
        self._with_source = set()
        for subsystem in model.acting.values():
            island = model.study.network.island_of(subsystem.bus)
            angles = [k for k, state in enumerate(subsystem.device.states) if "angle" in state.role]
            if angles:
                self._islands.setdefault(island, {})[subsystem.name] = model.equations.entries[subsystem][
                    angles[0]
                ]
            elif isinstance(subsystem.device, Source | SourceBehindImpedance):
                self._with_source.add(island)

    def look(self, time: float, change: np.ndarray) -> None:
        for island, entries in self._islands.items():
            angles = change[list(entries.values())]
            reference = 0.0 if island in self._with_source else np.sort(angles)[(len(angles) - 1) // 2]
            turns = np.abs(angles - reference) / (2 * np.pi)
            for name in itertools.compress(entries, turns > 1):
                self.out_of_step.setdefault(name, time)
            if turns.max() > _MOST_SLIPS:
                name = list(entries)[turns.argmax()]
                raise _Stop(f"{quoted(name)} lost synchronism at {self.out_of_step[name]:.4g} s")
