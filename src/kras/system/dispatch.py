"""Loading a grid as its operators do: generation follows, the power flow is solved, and each device rests
there.

A state of these solvers is a `Points` whose values are the power flow's unknowns, and whose parameters are
the factors: a column for each of the study's loads, then one for each generating device.
"""

import dataclasses
from abc import ABC, abstractmethod

import numpy as np

from kras.errors import quoted, some
from kras.grid.flow import local_controls, stored_voltages, sum_at
from kras.grid.flow_equations import COLLAPSED, FlowEquations, Polar
from kras.grid.network import select
from kras.system.absence import Absence, Cause
from kras.system.equations import Points
from kras.system.rests import at_rest_there
from kras.system.study import Study
from kras.system.unit_limits import Pools
from kras.system.unit_limits import generating as generating


def following_generation(study: Study, load_factors: np.ndarray) -> np.ndarray:
    """A factor for each generating device: that of the whole load of its island."""
    network = study.network
    islands = np.array([network.island_of(load.bus) for load in study.loads], int)
    drawn = np.array([((load.generation or 0) - load.power).real for load in study.loads])
    count = network.islands.max() + 1
    before = sum_at(network.islands[network.node], study.flow.load.real, count)
    change = (load_factors - 1) @ (drawn[:, None] * (islands[:, None] == np.arange(count)))
    growth = 1 + np.divide(change, before, np.zeros_like(change), where=before != 0)
    return growth[:, [network.island_of(device.bus) for device in generating(study)]]


class Dispatch(ABC):
    """What the ways to dispatch share: the power flow's equations, and putting the devices at rest."""

    start: Points

    def __init__(self, study: Study) -> None:
        self._study = study
        network = study.network
        self._devices = generating(study)
        holding = np.isin(network.buses.number, [device.bus for device in self._devices])
        self._before = network.by_node(holding * study.flow.generation)
        load = study.flow.load - ~holding * study.flow.generation
        buses = dataclasses.replace(network.buses, load=load, load_current=0 * load, load_impedance=0 * load)
        generators = dataclasses.replace(network.generators, power=study.flow.unit_generation)
        steady = dataclasses.replace(
            network, buses=buses, generators=select(generators, holding[network.rows(generators.bus)])
        )
        self.controls = local_controls(steady)
        self._flow = FlowEquations(steady, self.controls)
        self._root = self._flow.operating_root(stored_voltages(network))
        self._loads = Pools(np.array([network.position[one.bus] for one in study.loads], int), network.size)
        self._units = Pools(np.array([network.position[one.bus] for one in self._devices], int), network.size)
        self.slack = self.controls.slack[self._units.group]  # of each generating device
        self._load_powers = np.array([load.power for load in study.loads], complex)
        self._own = np.array([device.generation for device in self._devices], complex)
        self._sizes = np.array([one.device.rating or abs(one.power) + 1e-6 for one in self._devices])
        self._ones = np.ones((1, len(study.loads) + len(self._devices)))

    def near(self, anchor: Points, factors: np.ndarray) -> tuple[Points, np.ndarray]:
        """A state for each row of factors, by the Jacobian at `anchor`, and which were found."""
        values, found = self._solved(anchor.values[0], factors)
        return Points(values, factors.copy()), found & (
            self._voltage(values).magnitude.min(axis=1) > COLLAPSED
        )

    def step(self, start: Points, factors: np.ndarray) -> Points | None:
        """The state at one row of factors, from a state near it."""
        state, found = self.near(start, factors[None])
        return state if found[0] else None

    def finished(self, states: Points, changed: np.ndarray) -> tuple[Points, np.ndarray]:
        """The grid's points, and the changed rows that have none."""
        points = self._study.equations.nominal.repeated(len(states))
        failed = changed & self._unsupplied(states)
        if len(rows := np.flatnonzero(changed & ~failed)):
            points[rows], restless = self._at_rest(states[rows])
            failed[rows] = restless.any(axis=1)
        return points, failed

    def obstacle(self, state: Points, *, reached: bool) -> Absence | None:
        """What is wrong with a state that was `reached`, or else with the last one on the way to it."""
        if reached and len(restless := np.flatnonzero(self._at_rest(state)[1][0])):
            names = some(quoted(self._study.subsystems[k].name) for k in restless)
            return Absence(Cause.NOT_FOUND, f"the power flow solves, but no rest was found for {names}")
        return None

    def _at_rest(self, states: Points) -> tuple[Points, np.ndarray]:
        changes = dict(zip(self._devices, self._generation(states).T, strict=True))
        load_factors = states.parameters[:, : len(self._load_powers)]
        return at_rest_there(self._study, self._voltage(states.values).phasor, load_factors, changes)

    def _voltage(self, values: np.ndarray) -> Polar:
        size = self._study.network.size
        return Polar(values[..., :size], values[..., size : 2 * size])

    def _load_changes(self, factors: np.ndarray) -> np.ndarray:
        return self._loads.totals((factors[:, : len(self._load_powers)] - 1) * self._load_powers)

    def _wanted(self, factors: np.ndarray) -> np.ndarray:
        return factors[:, len(self._load_powers) :] * self._own.real

    def _unsupplied(self, states: Points) -> np.ndarray:
        return np.zeros(len(states), bool)

    @abstractmethod
    def _solved(self, anchor: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def _generation(self, states: Points) -> np.ndarray:
        """The change in each generating device's power."""


class UnlimitedDispatch(Dispatch):
    """Generators keep their voltages whatever that takes, and the slack takes up the losses."""

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self.start = Points(np.concatenate([self._root.magnitude, self._root.angle])[None], self._ones)

    def _solved(self, anchor: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        voltage, found = self._flow.solve_near(self._voltage(anchor), self._changes(factors))
        return np.hstack([voltage.magnitude, voltage.angle]), found

    def _changes(self, factors: np.ndarray) -> np.ndarray:
        return self._load_changes(factors) + self._units.totals(self._wanted(factors) - self._own.real)

    def _generation(self, states: Points) -> np.ndarray:
        """The devices of a node share by rating what the schedule leaves open."""
        factors = states.parameters
        nodes = self._units.group
        left = self._flow.generated(self._voltage(states.values)) - self._before - self._changes(factors)
        shares = self._sizes / self._units.totals(self._sizes)[nodes]
        return self._wanted(factors) - self._own.real + shares * left[:, nodes]
