"""Controls for which no other tool's results are at hand, against their transfer functions in closed form.

The formulas follow from the equations in OpenIPSL, Dynawo and GridKit. The manual says which.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import fsolve

from devices.records import GENTPJ, POINTS, SEXS, P, Q, V, closed, jacobian, lag, lead_lag, part
from kras.devices.units.parts import all_parts
from support import GENROU, alone

MACHINE = GENROU | {"ra": 0}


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


@pytest.mark.parametrize("model", ["IEE2ST", "PSS2B"])
@pytest.mark.parametrize("code", range(1, 7))
def test_a_stabiliser_with_two_inputs_takes_each_kind_of_input(model, code):
    """The first input has this code, and the second is the voltage."""
    s = POINTS[1]
    bare = unit()
    currents = jacobian(bare)[-2:]
    power = -V * currents[0, -2] + P / V, -V * currents[0, 0]  # for the voltage, and for the rotor's angle
    answers = {
        1: ("omega", 1 / (120 * np.pi), 0),
        2: ("across V", s * lag(s, 0.02) / (120 * np.pi * V), 0),
        3: ("delta", power[1], 0),
        4: ("delta", -power[1], 0),
        5: ("V", 1, 1),
        6: ("V", s * lag(s, 0.02), 1),
    }
    coordinate, first, second = answers[code]
    leads = lead_lag(s, 0.2, 0.05) * lead_lag(s, 0.3, 0.04) * lead_lag(s, 0.1, 0.06)
    if model == "IEE2ST":
        record = "5 -0.4 0.02 0.03 2 3 0.2 0.05 0.3 0.04 0.1 0.06 9 -9 1.2 0.8"
        formula = (5 * lag(s, 0.02) * first - 0.4 * lag(s, 0.03) * second) * 2 * s * lag(s, 3) * leads
    else:
        record = "2 1 3 4 0.02 5 0 6 0.7 0.9 0.2 0.1 8 0.2 0.05 0.3 0.04 0.1 0.06 9 -9 9 -9 9 -9"
        first *= 12 * s**2 * lag(s, 3) * lag(s, 4) * lag(s, 0.02)
        second *= 0.7 * 5 * s * lag(s, 5) * lag(s, 6)
        formula = 8 * ((first + 0.9 * second) * lead_lag(s, 0.2, 0.1) * lag(s, 0.1) - second) * leads
    parts = {"exciter": SEXS} | part(model, f"{code} 0 5 0 {record}")
    answer = MACHINE["Td0"] * added_rate(parts, s, "Eq", coordinate) / (50 * lag(s, 0.1))
    assert answer == pytest.approx(formula - (coordinate == "V"), rel=1e-8)


def test_ieeevc_gives_the_exciter_the_voltage_behind_its_impedance():
    impedance = 0.02 + 0.07j
    behind = V + impedance * (P - 1j * Q) / V
    current = -complex(*jacobian(unit())[-2:, -2])  # for each unit of voltage
    slope = ((1 + impedance * current) * behind.conjugate()).real / abs(behind)
    answer = MACHINE["Td0"] * added_rate({"exciter": SEXS} | part("IEEEVC", "0.02 0.07"), 4j, "Eq", "V")
    assert answer == pytest.approx(-50 * lag(4j, 0.1) * slope, rel=1e-8)


@pytest.mark.parametrize("changes", [{}, {"Kis": 0}, {"S10": 0, "S12": 0}, {"Tq0": 0, "xq1": 1.7}], ids=str)
def test_gentpj_has_the_rates_of_its_implicit_equations(changes):
    """WECC's form, in the voltages of the rotor's four circuits, with the stator solved as a root."""
    m = SimpleNamespace(**GENTPJ["machine"] | changes)
    machine = alone({"model": "unit", "machine": vars(m)}, voltage=V).subsystems[0]
    point = machine.point + 0.01 * np.cos(np.arange(len(machine.point)))
    names = [one.name for one in machine.device.states]
    x = SimpleNamespace(**{"Ed": 0.0} | dict(zip(names, point, strict=False)))
    on_rotor = complex(*point[-2:]) * np.exp(-1j * x.delta)
    vq, vd = on_rotor.real, -on_rotor.imag
    root = np.sqrt(1.2 * m.S12 / m.S10) if m.S10 else 2
    knee = (root - 1.2) / (root - 1)

    def factors(id, iq):
        flux = np.hypot(vq + m.ra * iq + m.xl * id, vd + m.ra * id - m.xl * iq) + m.Kis * np.hypot(id, iq)
        saturation = m.S10 * ((flux - knee) / (1 - knee)) ** 2 / flux
        return 1 + saturation, 1 + m.xq / m.xd * saturation

    def stator(currents):
        (id, iq), (on_d, on_q) = currents, factors(*currents)
        return [
            x.Eq2 - m.ra * iq - ((m.xd2 - m.xl) / on_d + m.xl) * id - vq,
            x.Ed2 - m.ra * id + ((m.xq2 - m.xl) / on_q + m.xl) * iq - vd,
        ]

    id, iq = fsolve(stator, [0.5, 0.5], xtol=1e-13)
    on_d, on_q = factors(id, iq)
    Eq2 = (x.Eq2 - x.Eq + id * (m.xd1 - m.xd2) / on_d) * (m.xd - m.xd2) / (m.xd1 - m.xd2)
    Ed2 = (x.Ed2 - x.Ed - iq * (m.xq1 - m.xq2) / on_q) * (m.xq - m.xq2) / (m.xq1 - m.xq2)
    Eq1 = x.Eq2 - Eq2 + id * (m.xd - m.xd2) / on_d
    Ed1 = x.Ed2 - Ed2 - iq * (m.xq - m.xq2) / on_q
    given = machine.device.named_setpoints()
    torque = (vq + m.ra * iq) * iq + (vd + m.ra * id) * id
    expected = {
        "delta": x.omega,
        "omega": (120 * np.pi * (given["Pm"] - torque) - m.D * x.omega) / (2 * m.H),
        "Eq": (given["Efd"] - on_d * Eq1) / m.Td0,
        "Ed": -on_q * Ed1 / (m.Tq0 or 1),
        "Eq2": -on_d * Eq2 * (m.xd1 - m.xd2) / (m.xd - m.xd2) / m.Td02,
        "Ed2": -on_q * Ed2 * (m.xq1 - m.xq2) / (m.xq - m.xq2) / m.Tq02,
    }
    rates = machine.structure.evaluate(machine.parameters[None], point[None])[0, :-2]
    assert rates == pytest.approx([expected[name] for name in names], rel=1e-7, abs=1e-8)


def test_the_manual_claims_no_other_formula():
    claimed = {name for name, (_, model) in all_parts().items() if "equations" in model.compared_with}
    assert claimed == {*EXCITERS, *GOVERNORS, "STAB2A", "GENTPJ"}


@pytest.mark.parametrize(("table", "engaged"), [("1.1", False), ("0.5", True)])
def test_reeca1s_table_limits_the_current_at_normal_voltage_too(table, engaged):
    """The plant's active current is 0.686. The table gives 0.5 + 0.92 (table - 0.5) at this voltage."""
    control = "0 0 0 0 0 0 0.85 1.15 0.02 0 0 5 1.1 -1.1 0 0 0 0 0.02 1 -1 1.1 0.9 "
    control += "0 0.1 18 5 0 0.02 99 -99 1 0 1.3 0.02"
    limits = f"0 0 0 0 0 0 0 0 0.1 0.5 1.1 {table} 0 0 0 0"
    converter = part("REGCA1", "0 0.02 10 0.9 0.5 1.22 1.2 0.8 0.4 -1.3 0.02 0.7 99 -99 0.7")
    study = alone({"model": "plant", **converter, **part("REECA1", f"{control} {limits}")}, voltage=V)
    assert bool(study.equations.past_limits(study.equations.nominal)[0]) == engaged
