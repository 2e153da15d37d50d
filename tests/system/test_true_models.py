"""Limiters, dead bands, corners and delays are judged at every steady state."""

import numpy as np
import pytest

import kras
from devices.records import part, reeca1, regca1
from kras.devices.units.delay import pade_sections, phase_error
from kras.system.loading import Loading
from kras.system.spectrum import state_matrix
from kras.system.steady import completed
from kras.system.study import LoadRule
from kras.system.true_models import region_fault, true_models
from kras.system.true_systems import true_systems
from support import ANDES_CASES, DATA, DEVICES, EXDC2, GENROU, PUBLIC, TGOV1, alone
from three_buses import SPEED, Banded, Diesel, Grid, Hydro, Steam

FAULTS = DATA / "faults"


@pytest.fixture
def fault(tmp_path):
    def study(folder, file="case.dyr", old="", new=""):
        if file.endswith(".toml"):
            return kras.load_study(FAULTS / folder / file)
        text = (FAULTS / folder / file).read_text()
        assert old in text
        (tmp_path / "case.dyr").write_text(text.replace(old, new))
        output = tmp_path / f"{len(list(tmp_path.iterdir()))}.toml"
        kras.init_study(FAULTS / folder / "case.raw", output, dyr=tmp_path / "case.dyr", swing="torque")
        return kras.load_study(output)

    return study


class Given:
    """A governor for `Grid`, from its table."""

    def __init__(self, **entry):
        self.entry = lambda: entry


def least_stable(study, load=1.0, dispatch=False):
    value = kras.eigenvalues(study, load, dispatch=dispatch).other_values[0]
    return complex(value.real, abs(value.imag))


def model_at(study, load=1.0, dispatch=False, name="G2"):
    point = Loading(study, LoadRule(dispatch)).at_scale(load)
    (model,) = study.equations.true_models(study.subsystem(name), point)
    return model


def states_of(model):
    return [[state.name for state in side.structure.coordinates[:-2]] for side in model.sides]


def inside(subsystem, **changes):
    point = subsystem.point.copy()
    for k, coordinate in enumerate(subsystem.structure.coordinates):
        point[k] += changes.get(coordinate.name, 0)
    return bool(subsystem.structure.linearise(subsystem.parameters, point).valid)


ROWS = [
    ("held-governor", "case.dyr", (0.9, 1), True, 0.95, 0.058 + 0.75j),
    ("held-exciter", "study.toml", (0.8, 1), True, 0.9, 0.062 + 7.41j),
    ("one-sided-droop", "case.dyr", (0.9, 1), False, 0.95, 0.274 + 2.24j),
    ("one-sided-droop", "down-only.dyr", (0.9, 1), False, 0.95, 0.274 + 2.24j),
    ("delay", "case.dyr", None, False, 1, 0.122 + 6.87j),
    ("between-points", "study.toml", (0.95, 1.08), True, 1.053, 0.068 + 7.52j),
]


@pytest.mark.parametrize(("folder", "file", "loads", "dispatch", "load", "right"), ROWS)
def test_the_eigenvalues_are_those_of_the_true_model(fault, folder, file, loads, dispatch, load, right):
    value = least_stable(fault(folder, file), load, dispatch)
    assert value.real == pytest.approx(right.real, abs=6e-4)
    assert value.imag == pytest.approx(right.imag, abs=6e-3)


def test_a_gate_exactly_at_its_limit_has_both_sides_and_a_kick_grows(fault):
    study = fault("exactly-at-limit")
    model = model_at(study)
    free, held = states_of(model)
    assert set(free) - set(held) == {"error", "desired_gate", "gate", "flow"}
    assert [free[k] for k in model.sides[1].kept] == held
    assert least_stable(study) == pytest.approx(
        least_stable(fault("exactly-at-limit", old="0.2 1.0", new="0.2 2"))
    )
    assert least_stable(study).real > 0.1
    speed = kras.simulate(study, 25, kras.Kick(0, "G2", "omega", 0.002), steps=100).frequencies["G1"]
    assert np.abs(speed[-30:]).max() > 1.2 * np.abs(speed[:30]).max()


def test_a_rest_on_a_valves_curve_is_found_on_every_line(fault):
    scales = np.linspace(0.5, 1, 101)
    study = fault("valve-curve", "study.toml")
    points, found = Loading(study, LoadRule(True)).at_scales(scales)
    unit = study.subsystem("G")
    valves = study.equations.local(unit, points)[1][:, states_of(model_at(study, name="G"))[0].index("valve")]
    assert found.all()
    assert valves == pytest.approx(np.interp(0.88 * scales, [0, 0.5, 0.85, 0.97], [0, 0.25, 0.5, 0.75]))
    unit = fault("valve-curve", "refused.toml").subsystem("G")
    valve = unit.point[[state.name for state in unit.device.states].index("valve")]
    assert valve == pytest.approx(np.interp(0.88, [0.75, 0.91], [0.4, 0.5]))


def test_a_saturated_machine_is_never_put_at_rest_with_its_field_reversed():
    device = dict(model="unit", machine=GENROU | {"S10": 0.15, "S12": 0.6}, exciter=EXDC2)
    unit = alone(device, power=0.9).subsystems[0]
    generator = np.random.default_rng(0)
    powers = generator.uniform(0, 1.2, 2000) + 1j * generator.uniform(-0.2, 0.8, 2000)
    voltages = generator.uniform(0.9, 1.1, 2000) * np.exp(0.3j)
    _, states, found = unit.device.at_other_rests(voltages, (powers / voltages).conj())
    assert found.all()
    assert np.all(states[:, [state.name for state in unit.device.states].index("Efd")] > 0)
    assert np.all(np.abs(states[:, 0] - 0.3) < 2)


def test_where_the_own_model_is_true_it_is_the_only_side(fault):
    study = fault("held-governor")
    for load, dispatch in [(1, False), (1.05, False), (1.05, True), (0.98, True)]:
        (side,) = model_at(study, load, dispatch).sides
        assert side.structure is study.subsystem("G2").structure
        assert side.structure.linearise(side.parameters, side.points).valid.all()


def test_a_steady_state_that_keeps_a_freed_limiter_held_is_a_fault():
    study = Grid(Hydro(0.77, 0.3)).study()
    unit = study.subsystem("G2")
    point = Loading(study).at_scale(0.95)
    parameters, z = study.equations.local(unit, point)
    assert [model.fault for model in true_models(unit, parameters, z)] == [""]
    (stale,) = true_models(unit, unit.parameters[None], z)
    assert "not at rest" in stale.fault


def test_a_saved_vector_gets_back_the_states_that_it_lacks():
    study = Grid(Hydro(0.77, 0.3)).study()
    turned = study.equations.nominal.values.copy()
    points = completed(study.equations, np.vstack([turned, turned + 0.01]))
    assert points.parameters == pytest.approx(np.repeat(study.equations.nominal.parameters, 2, axis=0))
    assert [bool(found) for found in study.equations.past_limits(points)] == [False, True]


def test_a_free_limiter_that_engages_is_named():
    study = Grid(Given(**TGOV1 | {"VMAX": 0.72})).study()
    point = Loading(study).at_scale(1.1)
    assert study.equations.limits_reached(point) == [
        "'G2' is at or past a limit (the upper limit of valve in its governor)"
    ]


def test_rounding_alone_does_not_keep_a_limiter_free():
    study = Grid(Given(**TGOV1 | {"VMAX": 0.7 + 1e-11})).study(at_limit="refuse")
    assert "upper limit of valve" in model_at(study).fault


def test_a_region_ends_where_a_held_limiter_would_come_free(fault):
    hydro = fault("held-governor").subsystem("G2")
    assert [inside(hydro, omega=speed) for speed in (-0.01, 0, 0.01)] == [True, True, False]
    exciter = fault("held-exciter", "study.toml").subsystem("G")
    assert [inside(exciter, VD=change) for change in (-0.01, 0, 0.01)] == [True, True, False]
    plant = fault("one-sided-droop").subsystem("G2")
    assert [inside(plant, bus_angle=change) for change in (-0.001, 0, 0.001)] == [False, True, True]


def test_an_integrator_behind_a_dead_band_stops_at_its_edge():
    entry = Diesel(2, 0).entry() | {"db": 0.0005}
    study = Grid(Given(**entry)).study()
    assert len(model_at(study, 1.004).sides) == 1
    point = Loading(study).at_scale(1.1)
    outside, within = states_of(model_at(study, 1.1))
    assert "integral" in set(outside) - set(within)
    slip = Grid(Banded(1.5 / 0.02, 60 * 0.0005, 1.5, 1)).judge(1.1)[1]  # the same static characteristic
    assert point.values[0, -1] / SPEED == pytest.approx(slip)


def test_with_no_damping_the_frequency_drifts_until_a_band_is_left():
    governor = Banded(20, 0.03, 1.5, 1).entry()
    machine = dict(model="GENCLS", H=4, D=0, xd1=0.3)
    devices = [dict(name=f"G{k}", bus=k, model="unit", machine=machine, governor=governor) for k in (1, 2)]
    study = Grid(Steam()).study(device=devices, loads={"zip": [0, 0, 1]})
    point = Loading(study).at_scale(1.01)
    assert point.values[0, -1] / SPEED == pytest.approx(-0.03 / 60 - 0.012 / 40, rel=0.01)


def test_backlash_sticks_at_rest_and_has_both_sides_once_it_is_taken_up():
    entry = Banded(90, 0, 1.5, 1).entry()
    study = Grid(Given(**entry | {"db2": 1})).study()
    assert states_of(model_at(study, 1.001)) == [["delta", "omega"]]
    assert [len(states) for states in states_of(model_at(study, 1.05))] == [4, 2]
    free = Grid(Given(**entry)).study()
    assert least_stable(study, 1.05) == pytest.approx(least_stable(free, 1.05), abs=2e-3)
    assert least_stable(study).real < 0 < least_stable(study, 1.05).real


@pytest.mark.parametrize(
    ("blocked", "load"), [({"IBLOCK": 1, "PMIN": 0}, 0.95), ({"IBLOCK": 2, "PMAX": 0}, 1.05)]
)
def test_iblock_holds_the_valve_one_way_only(blocked, load):
    study = Grid(Given(**Banded(90, 0, 1.5, 1).entry() | blocked)).study()
    assert [least_stable(study, scale).real < 0 for scale in (load, 1, 2 - load)] == [True, False, False]


def test_exactly_on_a_curves_corner_both_lines_count():
    study = Grid(Banded(30, 0, 0.7, 4)).study()
    values = [
        np.linalg.eigvals(state_matrix(*system)).real.max()
        for system in true_systems(study.equations, study.equations.nominal)
    ]
    assert len(values) == 2 and min(values) < 1e-9
    assert max(values) == pytest.approx(least_stable(Grid(Banded(120, 0, 1.5, 1)).study()).real)


def test_a_governor_that_leaves_a_level_stretch_of_its_curve_acts_again():
    level = dict(GV1=0.5, PGV1=0.7, GV2=0.75, PGV2=0.7, GV3=2, PGV3=1.95, GV4=0, PGV4=0)
    entry = Banded(90, 0, 1.5, 1).entry()
    study = Grid(Given(**entry | level)).study()
    assert states_of(model_at(study)) == [["delta", "omega"]]
    assert least_stable(study, 1.1) == pytest.approx(
        least_stable(Grid(Given(**entry)).study(), 1.1), abs=0.01
    )


def test_a_loop_with_no_state_is_judged_at_its_own_value():
    exciter = dict(model="EXST1", TR=0, VIMAX=0.1, VIMIN=-0.1, TC=0, TB=0, KA=50, TA=0, KC=0, KF=0.5, TF=1)
    unit = dict(name="G2", bus=2, model="unit", machine=GENROU, exciter=exciter | dict(VRMAX=1.5, VRMIN=-9))
    study = Grid(Steam()).study(device=[dict(name="Grid", bus=1, model="source"), unit])
    models = [model_at(study, load) for load in (0.99, 1, 1.01)]
    assert [model.fault for model in models] == [""] * 3
    assert ["Vf" in states_of(model)[0] for model in models] == [True, False, False]


def test_on_a_limit_that_moves_with_the_voltage_the_output_follows_it():
    exciter = dict(
        model="EXST1", TR=0, VIMAX=9, VIMIN=-9, TC=0, TB=0, KA=50, TA=0.05, VRMIN=-9, KC=0, KF=0, TF=1
    )

    def study(highest):
        unit = dict(name="G2", bus=2, model="unit", machine=GENROU, exciter=exciter | {"VRMAX": highest})
        return Grid(Steam()).study(device=[dict(name="Grid", bus=1, model="source"), unit])

    free = study(9).subsystem("G2")
    field = free.point[[state.name for state in free.device.states].index("VR")]
    model = model_at(study(field / 1.02))
    assert [len(states) for states in states_of(model)] == [7, 6]
    held = model.sides[1]
    (on_limit,) = held.structure.linearise(held.parameters, held.points).jacobians
    constant = study(field / 1.1).subsystem("G2")
    added = on_limit - constant.structure.linearise(constant.parameters, constant.point).jacobians
    assert np.linalg.norm(added) == pytest.approx(field / 1.02 / GENROU["Td0"])


def test_a_state_behind_a_held_limiter_that_begins_to_grow_is_seen():
    exciter = EXDC2 | dict(model="IEEEX1", KE=-0.05, VRMIN=0.5, E1=2.2, SE1=0.02, E2=3, SE2=0.1)
    unit = dict(name="G2", bus=2, model="unit", mva=100, machine=GENROU, exciter=exciter)
    study = Grid(Steam(), 1.0).study(device=[dict(name="Grid", bus=1, model="source"), unit])
    assert "Efd" not in states_of(model_at(study))[0]
    assert "Efd" in states_of(model_at(study, 0.7, True))[0]
    assert least_stable(study).real < 0 < least_stable(study, 0.7, True).real


def test_a_shaft_that_nothing_sees_and_that_rings_up_at_a_higher_power_is_unstable():
    plant = dict(
        name="G2", bus=2, model="plant", **regca1(), **reeca1(0), **part("WTDTA1", "5 0.05 0.85 1.8 0.5")
    )

    def study(power):
        return Grid(Steam(), power).study(device=[dict(name="Grid", bus=1, model="source"), plant])

    assert least_stable(study(0.5)).real < 0 < least_stable(study(0.8)).real
    assert least_stable(study(0.5), 1.6, True) == pytest.approx(least_stable(study(0.8)))


@pytest.mark.parametrize("order", [2, 4, 10, 20])
def test_a_pade_approximation_errs_by_less_than_its_bound(order):
    angles = np.linspace(0.01, 2 * order, 500)
    answer = np.ones(len(angles), complex)
    for frequency, damping in pade_sections(order):
        below = frequency**2 - angles**2 + 2j * damping * frequency * angles
        answer *= below.conj() / below
    errors = np.abs(answer - np.exp(-1j * angles))
    assert np.all(errors <= phase_error(order, angles) + 1e-9)
    assert errors.max() > 0.1


def test_a_delay_that_is_too_long_or_a_derivative_with_no_lag_is_a_fault():
    assert "too long" in model_at(Grid(Diesel(1, 3.0)).study()).fault
    assert "first-order" in region_fault(Grid(Diesel(1, 0.1)).study().subsystem("G2"))
    assert region_fault(Grid(Diesel(1, 0.001)).study().subsystem("G2")) == ""
    study = alone(DEVICES["unit"] | {"exciter": EXDC2 | {"TF": 0}})
    assert "derivative with no lag" in model_at(study, name=study.subsystems[0].name).fault


@pytest.mark.parametrize(
    ("folder", "file", "loads", "dispatch"),
    [row[:4] for row in ROWS] + [("exactly-at-limit", "case.dyr", None, False)],
)
def test_there_is_no_certificate_where_the_true_model_is_unstable(fault, folder, file, loads, dispatch):
    result = kras.certify(fault(folder, file), loads=loads, dispatch=dispatch)
    assert not result.certified
    assert "the eigenvalue +0." in result.reason


def test_a_range_along_a_valves_curve_is_certified(fault):
    assert kras.certify(fault("valve-curve", "study.toml"), loads=(0.5, 1), dispatch=True).certified


@pytest.mark.parametrize(("name", "true"), [("stable", True), ("unstable", False)])
def test_a_certificate_of_the_held_side_alone_passes_only_if_it_serves_the_free_side(name, true):
    assert kras.check(FAULTS / "exactly-at-limit" / f"released-{name}.json").certified == true


@pytest.mark.parametrize(
    ("case", "unit", "sides"),
    [(ANDES_CASES / "ieee14/ieee14", "G6", 2), (PUBLIC / "dynamic/gridpack-ieee39", "G31", 1)],
)
def test_real_grids_with_a_unit_at_its_limit_are_certified(case, unit, sides, tmp_path):
    if not case.parent.exists():
        pytest.skip("the public grids are absent")
    kras.init_study(case.with_suffix(".raw"), tmp_path / "study.toml", dyr=case.with_suffix(".dyr"))
    study = kras.load_study(tmp_path / "study.toml")
    model = model_at(study, name=unit)
    assert len(model.sides) == sides
    freed = model_at(study, 0.9 if sides == 1 else 1.1, True, unit)
    assert len(states_of(freed)[0]) > len(states_of(model)[-1])
    assert kras.certify(study).certified
