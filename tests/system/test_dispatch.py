"""Dispatch within the units' limits, transfers, and the reasons for a steady state that is missing."""

import numpy as np
import pytest
from pypower.api import case9, case30, ppoption, runpf

import kras
from kras.errors import InputError, Notice
from kras.system.absence import Cause, Way
from kras.system.case_entries import case_entries, read_case, rule_entries
from kras.system.cases import OutageLoading, absence_in, steady_state, why_missing
from kras.system.equations import Points
from kras.system.load_rule import LoadRule
from kras.system.loading import Loading, load_rule
from kras.system.remarks import remarks_on
from kras.system.requirement import Requirement
from kras.system.rests import injected_power
from kras.system.spectrum import spectrum_at
from kras.system.stable_range import Obstacle, stable_end
from kras.system.study import Case
from kras.system.transfers import read_transfer, tie_flow
from kras.system.unit_limits import generating, unit_limits
from kras.system.walk import walk
from kras.tables import Table
from support import DATA, DEVICES, KUNDUR

LIMITED, UNLIMITED = LoadRule(True, limits=True), LoadRule(True)
QMAX, QMIN, PMAX, PMIN = 3, 4, 8, 9


@pytest.fixture(scope="module")
def kundur(tmp_path_factory):
    output = tmp_path_factory.mktemp("kundur") / "study.toml"
    return kras.init_study(KUNDUR / "kundur.raw", output, dyr=KUNDUR / "kundur_full.dyr", swing="torque")


def fault(name, tmp_path):
    folder = DATA / "faults" / name
    return kras.init_study(
        folder / "case.raw", tmp_path / "study.toml", dyr=folder / "case.dyr", swing="torque"
    )


def with_machines(case, **keys):
    buses = case["gen"][:, 0].astype(int).tolist()
    labels = [buses[: k + 1].count(bus) for k, bus in enumerate(buses)]
    devices = [
        DEVICES["sg"] | {"name": f"G{k + 1}", "bus": bus, "generator": str(label)}
        for k, (bus, label) in enumerate(zip(buses, labels, strict=True))
    ]
    return kras.load_study({"network": case, "frequency": 60, "device": devices, **keys})


def nine_buses():
    case = case9()
    case["gen"] = case["gen"].astype(float)
    return case


def two_buses(lines=1, q_max=999):
    """100 MW at unity power factor, behind 0.2 p.u. from a bus at 1 p.u."""
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(
            [[1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9], [2, 1, 100, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]]
        ),
        "gen": np.array([[1, 100, 0, q_max, -999, 1.0, 100, 1, 900, 0]]),
        "branch": np.array([[1, 2, 0, 0.2 * lines, 0, 0, 0, 0, 0, 0, 1]] * lines),
    }


def outputs(study, points):
    """In MW and Mvar, with a column for each unit."""
    return 100 * np.column_stack([injected_power(study, unit, points) for unit in generating(study)])


def magnitudes(study, points):
    return np.linalg.norm(points.values[:, study.equations.voltages], axis=-1)


def test_kundur_is_supplied_up_to_what_its_units_have(kundur):
    loading = Loading(kundur, LIMITED)
    points, found = loading.at_scales(np.linspace(1, 1.25, 11))
    assert found.all() and outputs(kundur, points).real.max() == pytest.approx(900)
    assert loading.at_scale(1.4) is None and Loading(kundur, UNLIMITED).at_scale(1.4) is not None
    assert "the units cannot supply it: they are at PMAX, with 3,600 MW" in why_missing(
        kundur, Case(1.4, LIMITED)
    )
    end = stable_end(loading, 2)
    assert end.obstacle is Obstacle.EXHAUSTED
    assert outputs(kundur, loading.at_scale(end.scale)).real.sum() == pytest.approx(3600, abs=4)


def test_limits_change_nothing_until_one_is_reached(kundur):
    scales = np.array([0.8, 0.95, 1.15])
    limited, unlimited = (Loading(kundur, rule).at_scales(scales)[0] for rule in (LIMITED, UNLIMITED))
    assert limited.values == pytest.approx(unlimited.values, abs=1e-9)
    assert limited.parameters == pytest.approx(unlimited.parameters, abs=1e-9)


def test_the_slack_unit_is_scaled_with_the_others_when_one_is_held():
    case = nine_buses()
    case["branch"][:, 2] = 0  # no losses, so the powers follow by hand
    case["gen"][:, 1] = 67, 163, 85
    case["gen"][1, PMAX] = 170
    study = with_machines(case)
    growth = (1.3 * 315 - 170) / (67 + 85)
    assert outputs(study, Loading(study, LIMITED).at_scale(1.3)).real[0] == pytest.approx(
        [67 * growth, 170, 85 * growth]
    )
    case["gen"][:, PMIN] = 60, 0, 0
    study = with_machines(case)
    growth = (0.5 * 315 - 60) / (163 + 85)
    assert outputs(study, Loading(study, LIMITED).at_scale(0.5)).real[0] == pytest.approx(
        [60, 163 * growth, 85 * growth]
    )


def test_rows_with_their_own_units_at_limits_are_power_flows_within_those_limits():
    case = case30()
    case["gen"][:, QMAX], case["gen"][:, QMIN] = (60, 36, 42, 14, 10, 14), (-3, 24, 30, 7, 4, 8)
    study = with_machines(case)
    generator = np.random.default_rng(1)
    factors = generator.uniform(0.75, 1.3, (40, 1)) * generator.uniform(0.7, 1.3, (40, len(study.loads)))
    points, found = Loading(study, LIMITED).at_factors(factors)
    assert found.sum() > 30
    power, voltage, factors = outputs(study, points[found]), magnitudes(study, points[found]), factors[found]
    gen = case["gen"]
    at = gen[:, 0].astype(int) - 1
    off = voltage[:, at] - gen[:, 5]
    assert np.all(power.real < gen[:, PMAX] + 1e-7) and np.all(power.real > gen[:, PMIN] - 1e-7)
    assert np.all(power.imag < gen[:, QMAX] + 1e-7) and np.all(power.imag > gen[:, QMIN] - 1e-7)
    assert np.abs(power.imag - gen[:, QMAX])[off < -1e-9].max() < 1e-7
    assert np.abs(power.imag - gen[:, QMIN])[off > 1e-9].max() < 1e-7
    assert len(np.unique(np.sign(off.round(9)), axis=0)) > 8
    for row in range(0, len(power), 8):
        own = {key: np.copy(value) if key in ("bus", "gen") else value for key, value in case.items()}
        own["bus"][[load.bus - 1 for load in study.loads], 2:4] *= factors[row, :, None]
        own["gen"][:, 1], own["gen"][:, 5] = power[row].real, voltage[row, at]
        solved, _ = runpf(own, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
        assert solved["bus"][:, 7] == pytest.approx(voltage[row], abs=1e-9)
        assert solved["gen"][:, 1:3] @ [1, 1j] == pytest.approx(power[row], abs=1e-6)


def test_two_units_on_one_bus_each_keep_their_own_limits():
    case = nine_buses()
    case["gen"] = case["gen"][[0, 1, 1, 2]]
    case["gen"][1:3, 1], case["gen"][1:3, PMAX], case["gen"][1:3, QMAX] = 81.5, (85, 200), (4, 100)
    case["gen"][1:3, QMIN] = 3
    study = with_machines(case)
    point = Loading(study, LIMITED).at_scale(1.5)
    small, large = outputs(study, point)[0, 1:3]
    assert small == pytest.approx(85 + 4j) and large.real > 1.5 * 81.5 and large.imag > 20
    assert magnitudes(study, point)[0, 1] == pytest.approx(case["gen"][1, 5])


def test_each_island_is_supplied_by_its_own_units():
    case = two_buses()
    for key, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        case[key] = np.vstack([case[key], case[key] + 2 * (np.arange(case[key].shape[1]) < columns)])
    case["gen"][1, PMAX] = 120
    study = with_machines(case)
    loading = Loading(study, LIMITED)
    points, found = loading.at_factors(np.array([[1.5, 1.1], [1.0, 1.3]]))
    assert found.tolist() == [True, False] and outputs(study, points).real[0] == pytest.approx([150, 110])
    assert "on the island of bus 3 cannot supply it" in str(loading.absence_at(1.3))


@pytest.mark.parametrize(
    "limits, kept, note",
    [
        (
            {PMAX: 0, PMIN: 0},
            {"p_max": np.inf, "p_min": 0},
            "active power that contradicts the power flow is ignored",
        ),
        ({PMAX: 160}, {"p_max": 1.63}, "a little past a limit of active power"),
        ({PMAX: 9999}, {"p_max": np.inf}, "no upper limit of active power"),
        ({PMIN: 250}, {"p_min": 0, "p_max": 3}, "contradicts"),
        ({QMAX: 0, QMIN: 0}, {"q_max": np.inf, "q_min": -np.inf}, "reactive power that contradicts"),
    ],
)
def test_limits_that_are_missing_or_contradict_the_power_flow_get_a_note(limits, kept, note):
    case = nine_buses()
    case["gen"][1, list(limits)] = list(limits.values())
    study = with_machines(case)
    assert {key: getattr(unit_limits(study), key)[1] for key in kept} == pytest.approx(kept)
    remarks = remarks_on(study, Loading(study, LIMITED).at_scale(1.1), LIMITED)
    assert any(note in remark and "G2" in remark for remark in remarks)


def test_a_fold_is_claimed_where_the_line_can_carry_no_more():
    study = with_machines(two_buses())
    loading = Loading(study, LIMITED)
    assert loading.at_scale(2.498) and not loading.at_scale(2.502)  # V² / 2X
    assert "there is no equilibrium at load scale 3" in why_missing(study, Case(3, LIMITED))
    assert "2 to 0.800 p.u." in remarks_on(study, loading.at_scale(2.4), LIMITED)[-1]


def test_the_last_reactive_reserve_ends_the_range():
    loading = Loading(with_machines(two_buses(q_max=50)), LIMITED)
    assert loading.at_scale(1.499) and not loading.at_scale(1.501)  # P² = Q / X - Q²
    absence = loading.absence_at(1.6)
    assert absence.cause is Cause.EXHAUSTED and "QMAX of 'G1'" in absence.detail


@pytest.mark.parametrize("shape, fold", [("fold", True), ("gives up", False), ("gives up on a bend", False)])
def test_a_solver_that_gives_up_has_found_no_fold(shape, fold):
    nose = {"fold": 0.7, "gives up": 50, "gives up on a bend": 0.72}[shape]

    def attempt(state, share):
        if share > 0.7:
            return None
        return Points(np.sign(state.values) * np.sqrt(nose - share), state.parameters)

    assert Way(Points(np.sqrt([[nose]]), np.empty((1, 0))), 1.0, attempt, 0.2).ends_at_fold() is fold


def test_an_outage_follows_the_change_of_load():
    source = {"name": "grid", "bus": 1, "model": "source"}
    study = kras.load_study({"network": two_buses(lines=2), "device": [source], "loads": {"zip": [0, 0, 1]}})
    name = study.network.branch_names[0]
    case = Case(1.2, LIMITED, name)
    assert magnitudes(study, steady_state(study, case)[1])[0, 1] == pytest.approx(0.8)
    assert str(case) == "at load scale 1.2 with branch 1-2 circuit 1 out"
    assert read_case(Table(case_entries(case), str)) == case
    assert absence_in(study, Case(1.3, LIMITED, name)).cause is Cause.FOLD


@pytest.mark.parametrize("rule", [LoadRule(), LIMITED])
def test_a_column_for_the_slack_bus_is_kept(rule, tmp_path):
    study = fault("slack-column", tmp_path)
    rows = kras.Conditions([3], [[1], [1]], generators=[1], generation=[[0.5], [2.2]])
    points, found = Loading(study, rule).in_conditions(rows)
    own = 100 * generating(study)[0].power.real
    assert found.tolist() == [not rule.limits, True]  # the other unit has only 200 MW
    assert outputs(study, points[found]).real[:, 0] == pytest.approx(own * rows.generation[found, 0])
    past = "past PMAX, as the conditions give it: 1 unit (G1)" in remarks_on(study, points[found], rule)
    assert past == rule.limits


def test_the_slack_makes_up_the_balance_where_every_unit_is_given(tmp_path):
    study = fault("slack-column", tmp_path)
    rows = kras.Conditions([3], [[1]], generators=[1, 2], generation=[[0.5, 1]])
    with pytest.warns(Notice, match="slack bus 1 cannot be kept"):
        points, found = Loading(study, LIMITED).in_conditions(rows)
    assert found[0] and points.values == pytest.approx(study.equations.nominal.values)


def test_a_transfer_ends_where_an_area_has_no_more(kundur):
    transfer, span = read_transfer(kundur, "1:2:300")
    loading = Loading(kundur, load_rule(kundur, None, dispatch_limits="on", transfer=transfer))
    assert loading.rule.span_words(*span) == "transfers of 0 to 300 MW from area 1 to area 2"
    points, _ = loading.at_scales(np.array(span))
    power = outputs(kundur, points).real
    assert power[:, 2:].sum(axis=1) == pytest.approx([1400, 1100])
    for limit, area, units in ((0, 2, [2, 3]), (2, 1, [0, 1])):
        end = stable_end(loading, limit)
        there = outputs(kundur, loading.at_scale(end.scale)).real[0]
        assert 1798 < there[units].sum() < 1800 and there.max() < 900 + 1e-7
        assert there[2:].sum() == pytest.approx(1400 - transfer.mw(end.scale))
        assert f"the units of area {area} cannot supply it" in end.detail
    voltage = points.values[:, kundur.equations.voltages] @ [1, 1j]
    near, far = (voltage[:, kundur.network.position[bus]] for bus in (7, 8))
    ties = [k for k, name in enumerate(kundur.network.branch_names) if {name.start, name.end} == {7, 8}]
    current = (near - far) * np.sum(1 / kundur.network.branches.impedance[ties])
    assert tie_flow(kundur, transfer, points) == pytest.approx(100 * (near * current.conj()).real)


def test_a_tie_with_no_impedance_carries_what_the_area_has_left():
    case = two_buses()
    case["bus"][0, 2], case["bus"][1, [1, 6]], case["branch"][0, 3] = 30, 2, 0
    case["gen"] = np.vstack([case["gen"], case["gen"]])
    case["gen"][:, :2] = [1, 90], [2, 40]
    study = with_machines(case)
    transfer, span = read_transfer(study, (1, 2, 25))
    points, _ = Loading(study, LoadRule(True, None, True, transfer)).at_scales(np.array(span))
    assert tie_flow(study, transfer, points) == pytest.approx([60, 85])


@pytest.mark.parametrize(
    "asked, cause",
    [
        ("1", "FROM:TO"),
        ("1:2:nan", "FROM:TO"),
        ("1.5:2", "FROM:TO"),
        (3, "FROM:TO"),
        ("1:1", "different"),
        ("1:7", "no area 7"),
    ],
)
def test_a_wrong_transfer_is_refused(kundur, asked, cause):
    with pytest.raises(InputError, match=cause):
        read_transfer(kundur, asked)


def test_a_rule_has_limits_only_where_something_is_dispatched(kundur):
    assert rule_entries(load_rule(kundur, False, dispatch_limits="on")) == {}
    assert load_rule(kundur, None, dispatch_limits="on") == LIMITED
    assert read_case(Table({"load": 1.2, "dispatch": True}, str)).rule == UNLIMITED
    with pytest.raises(InputError, match="on or off"):
        load_rule(kundur, True, dispatch_limits="yes")


def test_the_stable_range_ends_where_the_damping_is_first_missed(kundur):
    loading = Loading(kundur, UNLIMITED)
    end = stable_end(loading, 2, Requirement(damping=0.02))
    modes = [spectrum_at(kundur, loading.at_scale(end.scale + step)).least_damped for step in (0, 0.001)]
    inside, outside = (-mode.real / abs(mode) for mode in modes)
    assert inside > 0.02 > outside and end.obstacle is Obstacle.DAMPING and "above 2 %" in end.detail


@pytest.mark.parametrize("at_once", [1, 7, 50])
def test_the_walk_finds_the_first_failure_of_each_column(at_once):
    def passes(scales):
        return np.column_stack(
            [scales < 1.0004, (scales < 1.3337) | (scales > 1.5), scales < 1.9001, scales > 0]
        )

    good, bad = walk(passes, 1.913, 0.025, 0.001, at_once)
    assert good.tolist() == [1, 1.333, 1.9, 1.913]
    assert bad == pytest.approx([1.001, 1.334, 1.901, np.nan], nan_ok=True)


@pytest.mark.parametrize("rule", [LoadRule(), LIMITED])
def test_an_outage_along_the_load_is_the_outage_at_each_load(kundur, rule):
    name = next(name for name in kundur.network.branch_names if {name.start, name.end} == {7, 8})
    scales = np.linspace(0.9, 1.1, 41)
    points, found = OutageLoading(Loading(kundur, rule), name).at_scales(scales)
    assert found.all()
    for row in (0, 13, 40):
        alone = steady_state(kundur, Case(scales[row], rule, name))[1]
        assert points.values[row] == pytest.approx(alone.values[0], abs=1e-8)


def test_the_stable_range_ends_at_a_steep_stretch_between_two_steps():
    study = kras.load_study(DATA / "faults" / "between-points" / "study.toml")
    end = stable_end(Loading(study, LIMITED), 1.1)
    assert end.obstacle is Obstacle.MODE and 1.05 <= end.scale < 1.053


def test_a_range_that_ends_at_a_limiter_names_it(kundur):
    end = stable_end(Loading(kundur, LIMITED), 0)
    assert end.obstacle is Obstacle.LIMITER and "governor" in end.detail
