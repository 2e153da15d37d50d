"""The nonlinear model in time. Limiters are not modelled: a unit runs on past its limits."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg
from scipy.integrate import BDF
from scipy.sparse.linalg import splu

from kras import progress
from kras.devices.kind import quick_jit
from kras.errors import InputError, quoted, suggest
from kras.system.equations import Points, equations_of
from kras.system.loading import Loading, check_scale
from kras.system.multistart import Equilibrium
from kras.system.spectrum import spectrum_at, state_matrix
from kras.system.study import Study, Subsystem


@dataclass(frozen=True)
class LoadStep:
    """Every load goes to `scale` times its power-flow value. The balance machine's set-points follow."""

    time: float
    scale: float


@dataclass(frozen=True)
class Kick:
    time: float
    device: str
    state: str
    amount: float


@dataclass(frozen=True)
class Jump:
    """Every state moves `fraction` of the way to an equilibrium."""

    time: float
    toward: Equilibrium
    fraction: float = 0.9


Event = LoadStep | Kick | Jump


@dataclass(frozen=True)
class Trajectory:
    """An event's time appears twice: before it, and after."""

    time: np.ndarray
    points: Points
    filter_states: np.ndarray  # time, subsystem, pole, port entry
    stopped: str  # why it ended early, if it did


class _NoSolution(RuntimeError):
    """SuperLU reports a singular matrix with this class's parent."""


def integrate(
    study: Study,
    until: float,
    events: Sequence[Event],
    steps: int,
    watched: Sequence[Subsystem],
    poles: Sequence[float],
) -> Trajectory:
    """The port filters of the `watched` subsystems are integrated along."""
    if not 0 < until <= 1e6 or not 1 <= steps <= 1_000_000:
        raise InputError("a simulation must last between 0 and 1e6 s, with 1 to 1,000,000 output steps")
    for event in events:
        _check(study, event, until)
    spectrum_at(study, equations_of(study).nominal)  # refuses a singular network by name
    model, rows, stopped = _Model(study, watched, poles), [], ""
    state = np.append(model.point.values[0, : model.n], np.repeat(model.ports()[:, None], len(poles), axis=1))
    grid, edges = np.linspace(0, until, steps + 1), sorted({0.0, until, *(event.time for event in events)})
    with progress.task("Simulating", steps) as advance, np.errstate(all="ignore"):
        try:
            rows += [model.record(0.0, state)] if any(event.time == 0 for event in events) else []
            for start, stop in itertools.pairwise(edges):
                for event in events:
                    state = model.apply(event, state) if event.time == start else state
                rows.append(model.record(start, state))
                solver = BDF(model.rates, start, state, stop, rtol=1e-8, atol=1e-10, jac=model.jacobian)
                for time in [*grid[(grid > start + 1e-9) & (grid < stop - 1e-9)], stop]:
                    while solver.t < time:
                        if solver.step():
                            raise _NoSolution
                    rows.append(model.record(time, state := solver.dense_output()(time)))
                    advance(1)
        except RuntimeError:
            stopped = f"after {rows[-1][0]:.6g} s the network's equations have no solution"
    times, points, filters = zip(*rows, strict=True)
    return Trajectory(
        np.array(times),
        Points.joined(points),
        np.reshape(filters, (len(rows), len(watched), len(poles), 4)),
        stopped,
    )


def _check(study: Study, event: Event, until: float) -> None:
    if not 0 <= event.time < until:
        raise InputError(
            f"an event at {event.time:g} s lies outside the simulation, which runs from 0 to {until:g} s"
        )
    if isinstance(event, LoadStep):
        check_scale(event.scale)
    elif not abs(event.amount if isinstance(event, Kick) else event.fraction) < 1e6:
        raise InputError(f"the size of the event at {event.time:g} s is not a finite number")
    elif isinstance(event, Kick):
        states = [state.name for state in study.subsystem(event.device).device.states]
        if event.state not in states:
            raise InputError(
                f"{quoted(event.device)} has no state {quoted(event.state)}; {suggest(event.state, states)}"
            )
    elif list(event.toward.points) != list(study.by_name):
        raise InputError(f"the jump at {event.time:g} s aims at an equilibrium of another study")


class _Model:
    """The states alone as an ODE. The network's equations are solved within each evaluation."""

    def __init__(self, study: Study, watched: Sequence[Subsystem], poles: Sequence[float]) -> None:
        self.study, self.equations, self.poles = study, equations_of(study), np.array(poles)[:, None]
        self.point, self.n = self.equations.nominal.repeated(1), self.equations.states
        groups, self._network = self.equations.groups, self.equations.network_part.tocsr()

        def outputs(values: Any, numbers: Any) -> Any:
            return jnp.concatenate(
                [jax.vmap(kind.outputs)(numbers[slots], values[at]).ravel() for kind, at, slots in groups]
            )

        self._outputs = quick_jit(outputs)
        # Where each watched subsystem's u stands among the values, and its y among the outputs.
        starts = np.cumsum([0, *(group.entries.size for group in groups)])
        ends = {
            tuple(slots): start + (k + 1) * at.shape[1]
            for (_, at, every), start in zip(groups, starts, strict=False)
            for k, slots in enumerate(every)
        }
        self._u = np.array([self.equations.entries[s][-2:] for s in watched], int).reshape(-1, 2)
        of_nodes = starts[-1] + 2  # two zeros after the outputs
        y_ends = np.array([ends.get(tuple(self.equations.slots[s]), of_nodes) for s in watched], int)
        self._y = y_ends[:, None] - [2, 1]
        self._refactorise()

    def _refactorise(self) -> None:
        self._factors = splu(self.equations.jacobian(self.point)[self.n :, self.n :])

    def _evaluate(self) -> np.ndarray:
        self._last = np.asarray(self._outputs(self.point.values[0], self.point.parameters[0]))
        return self._network @ self.point.values[0] + self.equations.scatter @ self._last

    def _settle(self, state: np.ndarray) -> np.ndarray:
        """Solves the network for these states, and gives their rates."""
        values, good, before = self.point.values[0], self.point.values[0].copy(), np.inf
        values[: self.n] = state[: self.n]
        for _ in range(40):
            residual = self._evaluate()
            step = self._factors.solve(residual[self.n :])
            length = np.max(np.abs(step))
            if length < 1e-13 or before / 2 < length < 1e-9:
                return residual[: self.n]
            if not length < 1e6:
                break
            if length > before / 20:
                self._refactorise()
                step = self._factors.solve(residual[self.n :])
            values[self.n :] -= step
            before = length
        values[:] = good
        raise _NoSolution

    def ports(self) -> np.ndarray:
        self._evaluate()
        return np.hstack([self.point.values[0, self._u], np.append(self._last, [0.0, 0.0])[self._y]])

    def rates(self, time: float, state: np.ndarray) -> np.ndarray:
        try:
            rates = self._settle(state)
        except RuntimeError:
            return np.full(len(state), np.nan)  # the solver then tries a shorter step
        if not self.poles.size:
            return rates
        return np.append(
            rates, self.poles * (self.ports()[:, None] - state[self.n :].reshape(-1, len(self.poles), 4))
        )

    def jacobian(self, time: float, state: np.ndarray) -> np.ndarray:
        """The filters act on nothing, so leaving out what drives them costs the solver little."""
        self._settle(state)
        filters = np.broadcast_to(-self.poles, (len(self._u), len(self.poles), 4)).ravel()
        return linalg.block_diag(state_matrix(self.equations, self.point), np.diag(filters))

    def record(self, time: float, state: np.ndarray) -> tuple[float, Points, np.ndarray]:
        self._settle(state)
        return time, self.point.repeated(1), state[self.n :]

    def apply(self, event: Event, state: np.ndarray) -> np.ndarray:
        state = state.copy()
        if isinstance(event, LoadStep):
            target = Loading(self.study).at_scale(event.scale)
            self.point.parameters[:] = (target or self.point).parameters
            self.point.parameters[0, self.equations.load_slots] = event.scale
        elif isinstance(event, Kick):
            subsystem = self.study.subsystem(event.device)
            names = [coordinate.name for coordinate in subsystem.device.states]
            state[self.equations.entries[subsystem][names.index(event.state)]] += event.amount
        else:
            state[: self.n] += event.fraction * (event.toward.values - self.point.values[0])[: self.n]
        return state
