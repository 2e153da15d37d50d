"""The grid as an ordinary differential equation, with its limiters acting.

The network's equations are solved within each evaluation. After the devices' states come a certificate's own,
which act on nothing: the angle of each following frame, and the port filters.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg
from scipy.sparse.linalg import splu

from kras.devices.structure import quick_jit
from kras.errors import InputError
from kras.grid.network import Network
from kras.system.cases import branch_row, splits, why_missing, without_branch
from kras.system.equations import Equations, Points
from kras.system.events import Event, Jump, Kick, LoadStep, SetpointStep, Trip
from kras.system.frames import Frame, Symmetry
from kras.system.loading import Loading, load_rule
from kras.system.spectrum import state_matrix
from kras.system.study import Case, Study
from kras.system.subsystem import Subsystem

PORT_ENTRIES = 5  # u, y and the frame's speed, which is 0 where there is no frame


class NoSolution(RuntimeError):
    """SuperLU reports a singular matrix with this class's parent."""


class Watch(NamedTuple):
    """What a certificate needs to have integrated along."""

    subsystems: Sequence[Subsystem] = ()
    poles: Sequence[float] = ()
    frames: Sequence[Frame] = ()


class Snapshot(NamedTuple):
    """The grid at one time."""

    time: float
    point: Points  # of the model's own equations
    network: Network
    load: float
    frame_angles: np.ndarray
    ports: np.ndarray  # subsystem, entry; as the frame sees them
    filters: np.ndarray  # subsystem, pole, entry


def _acting(subsystem: Subsystem) -> Subsystem:
    device, state = subsystem.device.for_simulation()
    return (
        subsystem
        if state is None
        else dataclasses.replace(subsystem, device=device, point=np.append(state, subsystem.point[-2:]))
    )


class TimeModel:
    """Gives a solver the rates of all states, and applies the events."""

    def __init__(self, study: Study, watch: Watch) -> None:
        self.study = study
        self.acting = {subsystem.name: _acting(subsystem) for subsystem in study.subsystems}
        voltages = study.flow.voltage[study.network.first_rows]
        self.equations = Equations(
            study.network, list(self.acting.values()), Symmetry((), {}, 0, ()), voltages, voltages
        )
        self.point = self.equations.nominal.repeated(1)
        self.states = self.equations.states
        self._load = 1.0
        self._parameters_at_load = self.point.parameters.copy()
        self._watch = watch
        self._poles = np.array(watch.poles)[:, None]
        groups = self.equations.groups

        def outputs(values: Any, numbers: Any) -> Any:
            return jnp.concatenate(
                [
                    jax.vmap(group.structure.outputs)(numbers[group.slots], values[group.entries]).ravel()
                    for group in groups
                ]
            )

        self._outputs = quick_jit(outputs)
        self._find_ports()
        self._refactorise()

    def _find_ports(self) -> None:
        """Where a watched subsystem's u stands among the values, its y among the outputs, and its frame."""
        equations = self.equations
        network = equations.network
        watched = [self.acting[subsystem.name] for subsystem in self._watch.subsystems]
        members = [member for group in equations.groups for member in group.members]
        ends = np.cumsum([len(member.point) for member in members])
        end_of = dict(zip(members, ends, strict=True))
        self._u = np.array([equations.entries[subsystem][-2:] for subsystem in watched], int).reshape(-1, 2)
        # A bare node gives nothing, and reads two zeros after the outputs.
        self._y = np.array([end_of.get(subsystem, ends[-1] + 2) for subsystem in watched], int)[:, None] - [
            2,
            1,
        ]
        frames = self._watch.frames
        number = {frame.island(network): k for k, frame in enumerate(frames)}
        self._frame_of = np.array(
            [number.get(network.island_of(subsystem.bus), -1) for subsystem in watched], int
        )
        self._frame_gains = np.zeros((len(frames), network.size), complex)
        for gains, frame in zip(self._frame_gains, frames, strict=True):
            for bus, weight in frame.weights.items():
                gains[network.position[bus]] += (
                    frame.gain * weight / self.study.reference_voltages[network.position[bus]]
                )

    def small_signal_entries(self) -> np.ndarray:
        """For each of the study's states, voltages and currents, where it stands among this model's."""
        own = self.study.equations
        entries = np.arange(own.grid_size) + self.states - own.states
        for subsystem in self.study.subsystems:
            acting = self.acting[subsystem.name]
            names = [state.name for state in acting.device.states]
            entries[own.entries[subsystem][:-2]] = self.equations.entries[acting][
                [names.index(state.name) for state in subsystem.device.states]
            ]
        return entries

    def start(self) -> np.ndarray:
        """The state at the power flow."""
        self._evaluate()
        angles = np.zeros(len(self._watch.frames))
        filters = np.repeat(self._ports(angles)[0][:, None], len(self._poles), axis=1)
        return np.concatenate([self.point.values[0, : self.states], angles, filters.ravel()])

    def _own_states(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        angles, filters = np.split(state[self.states :], [len(self._watch.frames)])
        return angles, filters.reshape(len(self._u), len(self._poles), PORT_ENTRIES)

    def _refactorise(self) -> None:
        self._linear_part = self.equations.linear_part.tocsr()
        self._factors = splu(self.equations.jacobian(self.point)[self.states :, self.states :])

    def _evaluate(self) -> np.ndarray:
        self._last = np.asarray(self._outputs(self.point.values[0], self.point.parameters[0]))
        return self._linear_part @ self.point.values[0] + self.equations.scatter @ self._last

    def _settle(self, state: np.ndarray) -> np.ndarray:
        """Solves the network for these states, and gives their rates."""
        n = self.states
        values = self.point.values[0]
        good = values.copy()
        before = np.inf
        values[:n] = state[:n]
        for _ in range(40):
            residual = self._evaluate()
            step = self._factors.solve(residual[n:])
            length = np.max(np.abs(step))
            if length < 1e-13 or before / 2 < length < 1e-9:
                return residual[:n]
            if not length < 1e6:
                break
            if length > before / 10:
                self._refactorise()
                step = self._factors.solve(residual[n:])
            values[n:] -= step
            before = length
        values[:] = good
        raise NoSolution

    def _ports(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The watched ports, and the frames' speeds."""
        values = self.point.values[0]
        back = np.exp(-1j * np.append(angles, 0.0))
        speeds = (self._frame_gains @ (values[self.equations.voltages] @ [1, 1j]) * back[:-1]).imag
        u = values[self._u] @ [1, 1j] * back[self._frame_of]
        y = np.append(self._last, [0.0, 0.0])[self._y] @ [1, 1j] * back[self._frame_of]
        return np.column_stack(
            [u.real, u.imag, y.real, y.imag, np.append(speeds, 0.0)[self._frame_of]]
        ), speeds

    def rates(self, time: float, state: np.ndarray) -> np.ndarray:
        """Of every state, with the network solved."""
        try:
            rates = self._settle(state)
        except RuntimeError:
            return np.full(len(state), np.nan)  # the solver then tries a shorter step
        if len(state) == self.states:
            return rates
        angles, filters = self._own_states(state)
        ports, speeds = self._ports(angles)
        return np.concatenate([rates, speeds, (self._poles * (ports[:, None] - filters)).ravel()])

    def jacobian(self, time: float, state: np.ndarray) -> np.ndarray:
        """Leaving out what drives the certificate's states costs the solver little."""
        self._settle(state)
        filters = np.broadcast_to(self._poles, self._own_states(state)[1].shape).ravel()
        decay = np.append([frame.gain for frame in self._watch.frames], filters)
        return linalg.block_diag(state_matrix(self.equations, self.point), np.diag(-decay))

    def snapshot(self, time: float, state: np.ndarray) -> Snapshot:
        """All that the results need of that state."""
        self._settle(state)
        angles, filters = self._own_states(state)
        return Snapshot(
            time,
            self.point.repeated(1),
            self.equations.network,
            self._load,
            angles,
            self._ports(angles)[0],
            filters,
        )

    def apply(self, event: Event, state: np.ndarray) -> np.ndarray:
        """Lets the event happen, and returns the state after it."""
        state = state.copy()
        match event:
            case LoadStep():
                self._step_load(event)
            case Trip():
                self._trip(event)
            case SetpointStep():
                subsystem = self.acting[event.device]
                self.point.parameters[
                    0, self.equations.slots[subsystem][subsystem.setpoint_places[event.setpoint]]
                ] += event.amount
            case Kick():
                subsystem = self.acting[event.device]
                names = [coordinate.name for coordinate in subsystem.device.states]
                state[self.equations.entries[subsystem][names.index(event.state)]] += event.amount
            case Jump():
                entries = self.small_signal_entries()[: self.study.equations.states]
                state[entries] += event.fraction * (event.toward.values[: len(entries)] - state[entries])
        return state

    def _step_load(self, event: LoadStep) -> None:
        rule = load_rule(self.study, event.dispatch, dispatch_limits=event.dispatch_limits)
        target = Loading(self.study, rule).at_scale(event.scale)
        if target is None and event.dispatch:
            raise InputError(
                f"{why_missing(self.study, Case(event.scale, rule))}, so nothing can be dispatched"
            )
        parameters = (target.parameters if target else self._parameters_at_load).copy()
        if target is None:
            parameters[0, self.equations.load_slots] = event.scale
        stepped = self.point.parameters - self._parameters_at_load  # set-points keep their steps
        self.point.parameters[:] = parameters + stepped
        self._parameters_at_load = parameters
        self._load = event.scale

    def _trip(self, event: Trip) -> None:
        network = self.equations.network
        name = network.branch_names[branch_row(network, event.start, event.end, event.circuit)]
        rest = without_branch(network, name)
        if rest.size != network.size:
            raise InputError(f"branch {name} has no impedance; give it a small one to open it")
        if splits(network, rest):
            raise InputError(f"opening branch {name} splits the grid, which kras does not simulate")
        self.equations = self.equations.on(rest)
        self._refactorise()
