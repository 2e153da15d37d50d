"""Controls for which no other tool's results are at hand, against their transfer functions in closed form.

The formulas follow from the equations in OpenIPSL, Dynawo and GridKit. The manual says which.
"""

import numpy as np
import pytest

from kras.devices.units.parts import all_parts
from support import GENROU, alone

V = 1.02  # at the terminal
MACHINE = GENROU | {"ra": 0}
SEXS = dict(model="SEXS", TA_TB=1, TB=1, K=50, TE=0.1, EMIN=-9, EMAX=9)


def lag(s, time):
    return 1 / (1 + s * time)


def lead_lag(s, lead, time):
    return (1 + s * lead) / (1 + s * time)


def closed(forward, feedback):
    return forward / (1 + forward * feedback)


def part(name, record):
    key, model = all_parts()[name]
    values = dict(zip((field.name for field in model.record()), map(float, record.split()), strict=True))
    return {key: {"model": name, **values}}


def unit(**parts):
    return alone({"model": "unit", "machine": MACHINE, **parts}, voltage=V).subsystems[0]


def added_rate(parts, s, state, coordinate):
    """What the controls add to the rate of a machine's `state`, for each unit of a `coordinate`, at s."""
    bare, whole = unit(), unit(**parts)
    machine = bare.structure.states
    row = [one.name for one in bare.device.states].index(state)
    column = [*(one.name for one in bare.device.states), "V", "across V"].index(coordinate)
    without, J = (
        one.structure.linearise(one.parameters[None], one.point[None]).jacobians[0] for one in (bare, whole)
    )
    names = [one.name for one in whole.device.states]
    kept = [*(names.index(one.name) for one in bare.device.states), len(names), len(names) + 1]
    own = [k for k in range(len(names)) if k not in kept]
    through = J[np.ix_(kept, own)] @ np.linalg.solve(
        s * np.eye(len(own)) - J[np.ix_(own, own)], J[np.ix_(own, kept)]
    )
    added = (J[np.ix_(kept, kept)] + through - without)[:machine]
    return added[row, column]


def field_at_rest():
    return unit().device.named_setpoints()["Efd"]


# Each record, and the field voltage's answer to the terminal voltage.
EXCITERS = {
    "IEEET2": (
        "0.02 40 0.05 9 -9 0.9 0.6 0.06 1.1 0.3 0 0 0 0",
        lambda s: -lag(s, 0.02) * closed(40 * lag(s, 0.05), 0.06 * s * lag(s, 1.1) * lag(s, 0.3))
        / (0.9 + 0.6 * s),
    ),
    "EXDC1": (
        "0.02 40 0.05 0.7 0.3 9 -9 0.9 0.6 0.06 1.1 0 0 0 0 0",
        lambda s: -lag(s, 0.02)
        * closed(40 * lead_lag(s, 0.3, 0.7) * lag(s, 0.05) / (0.9 + 0.6 * s), 0.06 * s * lag(s, 1.1)),
    ),
    "SCRX": (
        "0.2 10 100 0.05 -9 9 0 0",
        lambda s: -100 * V * lead_lag(s, 2, 10) * lag(s, 0.05) + field_at_rest() / V,
    ),
    "DC4B": (
        "0 0 0.02 13 4 6 0.03 99 -99 2 0.05 0.9 0.6 0.06 1.1 0 0 0 0 0",
        lambda s: closed(
            2 * V * (pid := 13 + 4 / s + 6 * s * lag(s, 0.03)) * lag(s, 0.05) / (0.9 + 0.6 * s),
            0.06 * s * lag(s, 1.1),
        )
        * (-lag(s, 0.02) + 0.9 * field_at_rest() / (2 * V**2 * pid)),
    ),
    "ESAC6A": (  # its field current limiter is in action
        "0.02 500 0.09 0.18 9 3 99 -99 99 -99 1.1 1 5 75 0.08 0.02 0 0 1.6 0 0 0 0",
        lambda s: -500 * lag(s, 0.02) * lead_lag(s, 0.18, 0.09) * lead_lag(s, 3, 9)
        / (1.1 * s + 1.6 * (1 + 5 * lead_lag(s, 0.02, 0.08))),
    ),
    "EXPIC1": (
        "0.02 3 1.2 9 -9 0.05 0.2 0.4 9 -9 0.06 1.1 0.3 9 -9 0.9 0.6 0 0 0 0 0 0 0",
        lambda s: -lag(s, 0.02) / (0.9 + 0.6 * s) * closed(
            3 * (1 + 1.2 * s) / s * lead_lag(s, 0.2, 0.05) * lag(s, 0.4), 0.06 * s * lag(s, 1.1) * lag(s, 0.3)
        ),
    ),
}  # fmt: skip


def general_governor(s):
    """GGOV1 with its droop on the valve, and a turbine rated as the unit."""
    valve = closed((8 + 2 / s + 0.5 * s * lag(s, 0.7)) * lag(s, 0.4), 0.05)
    return (-valve + 0.7 / 1.5 + 0.2) * 1.5 * lead_lag(s, 0.05, 0.2) - 0.3


# Each record, and the torque's answer to the speed.
GOVERNORS = {
    "GGOV1": (
        "-1 1 0.05 1 0.05 -0.05 8 2 0.5 0.7 1 0.1 0.4 1.5 0.2 0.2 0.05 0 "
        "3 2 0.7 2 0.3 1 -1 0 0.01 10 0.1 0 0 4 5 99 -99",
        general_governor,
    ),
    "WSIEG1": (  # the valve stands where its curve has a slope of 1.2
        "0 0 20 0.2 0.05 0.15 1 -1 1.2 0 0.3 0.3 0 7 0.3 0 0.5 0.2 0 0.9 0.2 0 "
        "0 0 0 0.5 0.4 1 1 0 0 0 0 0 0 0",
        lambda s: -20 * lead_lag(s, 0.05, 0.2) * lag(s, 0.15) * 1.2 * lag(s, 0.3)
        * (0.3 + lag(s, 7) * (0.3 + lag(s, 0.5) * (0.2 + 0.2 * lag(s, 0.9)))),
    ),
}  # fmt: skip
POINTS = 0.3j, 4j, 1 + 20j


@pytest.mark.parametrize("name", EXCITERS)
def test_an_exciter_answers_the_voltage_as_its_formula(name):
    record, formula = EXCITERS[name]
    answers = [MACHINE["Td0"] * added_rate(part(name, record), s, "Eq", "V") for s in POINTS]
    assert answers == pytest.approx([formula(s) for s in POINTS], rel=1e-8)


@pytest.mark.parametrize("name", GOVERNORS)
def test_a_governor_answers_the_speed_as_its_formula(name):
    record, formula = GOVERNORS[name]
    answers = [2 * MACHINE["H"] * added_rate(part(name, record), s, "omega", "omega") for s in POINTS]
    assert answers == pytest.approx([formula(s) for s in POINTS], rel=1e-8)


def test_stab2a_answers_the_power_as_its_formula():
    parts = {"exciter": SEXS} | part("STAB2A", "0.9 4.5 0.87 2 0.09 1.1 0.01 0.04")
    bare = unit()
    currents = bare.structure.linearise(bare.parameters[None], bare.point[None]).jacobians[0][-2:]
    power_for_a_radian = -V * currents[0, 0]
    for s in POINTS:
        formula = (
            -((0.9 * 4.5 * s * lag(s, 4.5)) ** 3) * (0.87 * lag(s, 2) + 0.09) * (1.1 * lag(s, 0.01)) ** 2
        )
        answer = MACHINE["Td0"] * added_rate(parts, s, "Eq", "delta") / (50 * lag(s, 0.1))
        assert answer == pytest.approx(formula * power_for_a_radian, rel=1e-8)


def test_the_manual_claims_no_other_formula():
    claimed = {name for name, (_, model) in all_parts().items() if "equations" in model.compared_with}
    assert claimed == {*EXCITERS, *GOVERNORS, "STAB2A"}


@pytest.mark.parametrize(("table", "engaged"), [("1.1", False), ("0.5", True)])
def test_reeca1s_table_limits_the_current_at_normal_voltage_too(table, engaged):
    """The plant's active current is 0.686. The table gives 0.5 + 0.92 (table - 0.5) at this voltage."""
    control = "0 0 0 0 0 0 0.85 1.15 0.02 0 0 5 1.1 -1.1 0 0 0 0 0.02 1 -1 1.1 0.9 "
    control += "0 0.1 18 5 0 0.02 99 -99 1 0 1.3 0.02"
    limits = f"0 0 0 0 0 0 0 0 0.1 0.5 1.1 {table} 0 0 0 0"
    converter = part("REGCA1", "0 0.02 10 0.9 0.5 1.22 1.2 0.8 0.4 -1.3 0.02 0.7 99 -99 0.7")
    study = alone({"model": "plant", **converter, **part("REECA1", f"{control} {limits}")}, voltage=V)
    assert bool(study.equations.past_limits(study.equations.nominal)[0]) == engaged
