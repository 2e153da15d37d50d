"""A study under another loading, with a branch out, or both."""

import dataclasses
import functools

import numpy as np

from kras.errors import InputError, quoted, some
from kras.grid.network import BranchName, Network, select
from kras.system.absence import Absence, Cause, Way
from kras.system.equations import Points
from kras.system.loading import Loading, default_dispatch
from kras.system.rests import injected_power
from kras.system.steady import SteadyStates
from kras.system.study import Case, Study

_NEIGHBOURS = 0.05  # of load scale


def branch_row(network: Network, start: int, end: int, circuit: str | None = None) -> int:
    """The ends may be in either order. A branch with no parallel one needs no circuit."""
    rows = [row for row, name in enumerate(network.branch_names) if {name.start, name.end} == {start, end}]
    if not rows:
        raise InputError(f"no branch joins bus {start} and bus {end} in {network.name}")
    chosen = [
        row for row in rows if circuit is None or network.branch_names[row].circuit.upper() == circuit.upper()
    ]
    if len(chosen) != 1:
        circuits = some(quoted(network.branch_names[row].circuit) for row in rows)
        raise InputError(f"name one of the circuits between bus {start} and bus {end}: {circuits}")
    return chosen[0]


def without_branch(network: Network, name: BranchName) -> Network:
    """The other branches keep their names."""
    names = np.array([other.circuit for other in network.branch_names], str)
    kept = np.arange(len(names)) != branch_row(network, *name)
    return dataclasses.replace(
        network, branches=select(dataclasses.replace(network.branches, circuit=names), kept)
    )


def splits(network: Network, rest: Network) -> bool:
    """Whether `rest` has more islands."""
    return bool(rest.islands.max() > network.islands.max())


def after_outage(
    study: Study, name: BranchName, before: Points | None = None
) -> tuple[Network, Points | None]:
    """The network and the steady state with that branch out. Every set-point stays as it is at `before`.

    That is the power flow, unless it is given.
    """
    rest, way = _fading(study, name, before)
    point = way and way.end
    equations = study.equations
    return rest, equations.centred(point) if point and equations.physical(point.values)[0] else None


class OutageLoading(Loading):
    """At each load scale, the steady state after a branch then goes out. `network` lacks that branch."""

    def __init__(self, loading: Loading, name: BranchName) -> None:
        super().__init__(loading.study, loading.rule)
        self._before = loading
        self._name = self.outage = name
        self.network = without_branch(self.study.network, name)
        self._faded: dict[float, Points] = {}

    @functools.cached_property
    def _steady(self) -> SteadyStates:
        return SteadyStates(self.study.equations.on(self.network))

    def at_scales(self, scales: np.ndarray) -> tuple[Points, np.ndarray]:
        """The branch fades out at one scale, and the scales next to it start from the state that gives."""
        equations = self.study.equations
        points, waiting = self._before.at_scales(scales)
        found = np.zeros(len(scales), bool)

        def solve_near(scale: float) -> None:
            if len(near := np.flatnonzero(waiting & (np.abs(scales - scale) <= _NEIGHBOURS))):
                solved, reached = self._steady.near(self._faded[scale], points.parameters[near])
                points[near[reached]] = solved[reached]
                found[near[reached]] = True
                waiting[near[reached]] = False

        for scale in self._faded:
            solve_near(scale)
        while len(rows := np.flatnonzero(waiting)):
            first = int(rows[np.argmin(np.abs(scales[rows] - 1))])
            waiting[first] = False
            way = _fading(self.study, self._name, points[[first]])[1]
            if way and way.end:
                points[[first]] = self._faded[scales[first]] = way.end
                found[first] = True
                solve_near(scales[first])
        points[found] = equations.centred(points[found])
        return points, found & equations.physical(points.values)

    def absence_at(self, scale: float) -> Absence:
        """Why no steady state was found at that scale: before the outage, or after it."""
        if (before := self._before.at_scale(scale)) is None:
            return self._before.absence_at(scale)
        if (way := _fading(self.study, self._name, before)[1]) is None:
            split = splits(self.study.network, self.network)
            return Absence(Cause.NOT_FOUND, "it splits the grid" if split else "the branch has no impedance")
        return Absence(Cause.FOLD if way.ends_at_fold() else Cause.NOT_FOUND)


def _fading(study: Study, name: BranchName, before: Points | None) -> tuple[Network, Way | None]:
    """The branch fades out step by step, so the steady state is followed all the way."""
    network = study.network
    rest = without_branch(network, name)
    if splits(network, rest) or rest.size != network.size:
        return rest, None
    chosen = np.arange(len(network.branch_names)) == branch_row(network, *name)
    branches = network.branches

    def attempt(point: Points, share: float) -> Points | None:
        faded = rest
        if share < 1:
            left = np.where(chosen, 1 - share, 1.0)
            shunts = {key: getattr(branches, key) * left for key in ("charging", "start_shunt", "end_shunt")}
            weaker = dataclasses.replace(branches, impedance=branches.impedance / left, **shunts)
            faded = dataclasses.replace(network, branches=weaker)
        return SteadyStates(study.equations.on(faded)).from_start(point)

    return rest, Way(before or study.equations.nominal, 1.0, attempt, 1.0)


def steady_state(study: Study, case: Case) -> tuple[Network, Points | None]:
    """The network of that case, and its steady state if one was found. The load changes before the outage."""
    point = study.equations.nominal if case.load == 1 else Loading(study, case.rule).at_scale(case.load)
    if not case.outage:
        return study.network, point
    return (
        after_outage(study, case.outage, point)
        if point
        else (without_branch(study.network, case.outage), None)
    )


def absence_in(study: Study, case: Case) -> Absence:
    """Why `steady_state` found none."""
    loading = Loading(study, case.rule)
    return (OutageLoading(loading, case.outage) if case.outage else loading).absence_at(case.load)


def why_missing(study: Study, case: Case) -> str:
    """The sentence for a case whose steady state was not found."""
    absence = absence_in(study, case)
    return (
        absence.at(str(case))
        if case.rule.dispatch or case.load == 1
        else no_equilibrium(study, str(case), absence)
    )


def study_in(study: Study, case: Case) -> Study:
    """The study whose devices have the set-points and the operating points of that case."""
    network, point = steady_state(study, case)
    if point is None:
        raise InputError(f"{study.name}: {why_missing(study, case)}")
    equations = study.equations
    voltage = (point.values[0, equations.voltages] @ [1, 1j])[network.node]
    subsystems = []
    generation = np.zeros(len(voltage), complex)
    load = np.zeros(len(voltage), complex)
    for subsystem in study.subsystems:
        (parameters,), (z,) = equations.local(subsystem, point)
        row = network.row[subsystem.bus]
        power = complex(injected_power(study, subsystem, point)[0])
        own = None if subsystem.generation is None else power - (subsystem.power - subsystem.generation)
        generation[row] += own or 0
        load[row] -= power - (own or 0)
        device = subsystem.structure.device(parameters)
        subsystems.append(dataclasses.replace(subsystem, device=device, point=z, power=power, generation=own))
    flow = dataclasses.replace(
        study.flow,
        vm=np.abs(voltage),
        va=np.degrees(np.angle(voltage)),
        generation=generation,
        load=load + network.buses.injection,
    )
    return dataclasses.replace(
        study, network=network, flow=flow, subsystems=tuple(subsystems), balance=None, case=case, base=study
    )


def no_equilibrium(study: Study, where: str, absence: Absence | None = None) -> str:
    """The sentence for a steady state that was not found `where`, with advice if dispatch would help."""
    absence = absence or Absence()
    sentence = absence.at(where)
    if absence == Absence() and default_dispatch(study) and Loading(study).at_scale(1.001) is None:
        sentence += (
            ". With no balance device, only governors and damping take up a change of load; try --dispatch"
        )
    return sentence
