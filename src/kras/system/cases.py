"""A study under another loading, or with a branch out."""

import dataclasses

import numpy as np

from kras.errors import InputError, quoted, some
from kras.grid.network import BranchName, Network, select
from kras.system.equations import Points
from kras.system.loading import Loading
from kras.system.steady import SteadyStates, follow
from kras.system.study import Case, Study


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
    names = np.array([other.circuit for other in network.branch_names], str)
    kept = np.arange(len(names)) != branch_row(network, *name)
    return dataclasses.replace(
        network, branches=select(dataclasses.replace(network.branches, circuit=names), kept)
    )


def splits(network: Network, rest: Network) -> bool:
    return bool(rest.islands.max() > network.islands.max())


def after_outage(study: Study, name: BranchName) -> tuple[Network, Points | None]:
    """Every set-point stays.

    The branch fades out step by step, so the steady state is followed all the way.
    """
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
        return SteadyStates(equations.on(faded)).from_start(point)

    equations = study.equations
    point = follow(equations.nominal, 1.0, attempt, 1.0)
    return rest, equations.centred(point) if point and equations.physical(point.values)[0] else None


def steady_state(study: Study, case: Case) -> tuple[Network, Points | None]:
    if case.outage:
        return after_outage(study, case.outage)
    return study.network, study.equations.nominal if case.load == 1 else Loading(study, case.rule).at_scale(
        case.load
    )


def study_in(study: Study, case: Case) -> Study:
    """The study whose devices have the set-points and the operating points of that case."""
    network, point = steady_state(study, case)
    if point is None:
        raise InputError(f"{study.name}: {no_equilibrium(study, str(case))}")
    equations = study.equations
    voltage = (point.values[0, equations.voltages] @ [1, 1j])[network.node]
    subsystems = []
    generation = np.zeros(len(voltage), complex)
    load = np.zeros(len(voltage), complex)
    for subsystem in study.subsystems:
        (parameters,), (z,) = equations.local(subsystem, point)
        row = network.row[subsystem.bus]
        drawn = (
            subsystem.structure.evaluate(parameters, z)[-2:] if subsystem.device.port == "voltage" else z[-2:]
        )
        power = complex(-voltage[row] * complex(*drawn).conjugate())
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


def no_equilibrium(study: Study, where: str) -> str:
    advice = ". With no balance device, only governors and damping take up a change of load; try --dispatch"
    helps = study.symmetry.free_islands and not study.balance and Loading(study).at_scale(1.001) is None
    return f"there is no equilibrium {where}" + advice * bool(helps)
