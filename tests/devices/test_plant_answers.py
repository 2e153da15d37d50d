"""Plants and compensators against their transfer functions, written out by hand, for every flag."""

import itertools

import numpy as np
import pytest

import kras
from devices.records import (
    OMEGA,
    POINTS,
    TORQUE_CURVE,
    P,
    Q,
    V,
    closed,
    dera1,
    lag,
    lead_lag,
    part,
    power_answer,
    reeca1,
    reecc1,
    regca1,
    regfma1,
)
from support import alone


def settings(count):
    return list(itertools.product((0, 1), repeat=count))


def spaced(flags):
    return " ".join(map(str, flags))


def assert_answers(device, formula, power=P + 1j * Q):
    s = POINTS[1] + 0.5
    assert power_answer(device, s, power) == pytest.approx(np.array(formula(s)), rel=1e-7, abs=1e-9)


SIZE, ANGLE = np.eye(2)  # the two inputs


@pytest.mark.parametrize(
    ("flags", "converter_lag"), [*((flags, 0.02) for flags in settings(6)), ((1, 1, 0, 1, 1, 1), 0)], ids=str
)
def test_dera1(flags, converter_lag):
    def formula(s):
        measured = lag(s, 0.05) * SIZE
        frequency = s / OMEGA * lag(s, 0.02) * lag(s, 0.07) * ANGLE
        order = -flags[1] * 20 * frequency * closed((0.1 + 10 / s) * lag(s, 0.04), lag(s, 0.06))
        reference = flags[0] * Q / P * lag(s, 0.06) * order
        active = order - P / V * measured
        reactive = lag(s, 0.03) * (reference - Q / V * measured) - 2 * V * measured
        return [
            lag(s, converter_lag) * active + P / V * SIZE,
            lag(s, converter_lag) * reactive + Q / V * SIZE,
        ]

    assert_answers({"model": "plant", **dera1(spaced(flags), converter_lag)}, formula)


@pytest.mark.parametrize("flags", settings(4), ids=spaced)
def test_reecc1_while_it_charges(flags):
    power_factor, reactive_loop, voltage_loop, _ = flags

    def formula(s):
        measured, converter = lag(s, 0.05) * SIZE, V * lag(s, 0.02)
        active = -P / V * (SIZE - lag(s, 0.02) * measured)
        reference = power_factor * Q / -P * lag(s, 0.06) * active
        outer, inner = 0.3 + 0.6 / s, 1.5 + 12 / s
        if not voltage_loop:
            command, feedback = lag(s, 0.03) * (reference / V - Q / V**2 * measured), 0
        elif reactive_loop:
            command, feedback = inner * (outer * reference - measured), inner * outer
        else:
            command, feedback = -inner * measured, 0
        return [active, (converter * (command - 2 * measured) + Q / V * SIZE) / (1 + converter * feedback)]

    assert_answers({"model": "plant", **regca1(), **reecc1(spaced(flags))}, formula, -P + 1j * Q)


@pytest.mark.parametrize("controlled", [False, True], ids=["alone", "under REPCA1"])
@pytest.mark.parametrize("flags", settings(2), ids=spaced)
def test_regfma1(flags, controlled):
    impedance = 0.03 + 0.15j
    inner = V + impedance * (P - 1j * Q) / V

    def power_for(change):
        """Of the internal voltage, at a fixed terminal."""
        power = V * np.conj(change / impedance)
        return np.array([power.real, power.imag])

    def formula(s):
        by_angle, by_size = power_for(1j * inner), power_for(inner / abs(inner))
        direct = np.outer([P / V, Q / V] - power_for(1), SIZE) - np.outer(by_angle, ANGLE)
        plant = -controlled * (2 + 5 / s) * lag(s, 0.04) * lag(s, 0.05) * (1 if flags[1] else 0.05)
        regulator = 0.2 + 5.86 / s if flags[0] else 1
        on_power = [-OMEGA * 0.01 / s * lag(s, 0.01) * by_angle, -0.05 * lag(s, 0.02) * regulator * by_size]
        direct = direct + np.outer(by_size, regulator * (plant - flags[0] * lag(s, 0.03)) * SIZE)
        return np.linalg.solve(np.eye(2) - np.transpose(on_power), direct)

    record = "0 0 0 0 0 1 0 0.04 2 5 0 0.05 0 0 0 0 1 -1 0 0 1 -1 0 0 0.1 0 0 9 -9 9 0 0.1 0 0"
    plant = part("REPCA1", record) if controlled else {}
    assert_answers({"model": "plant", **regfma1(spaced(flags)), **plant}, formula)


@pytest.mark.parametrize("masses", [1, 2])
@pytest.mark.parametrize(
    ("follows_speed", "torque_flag", "pitched"),
    [
        (1, None, False),
        (1, None, True),
        (0, 0, False),
        (0, 0, True),
        (0, 1, True),
        (1, 0, True),
        (1, 1, True),
    ],
)
def test_a_wind_turbine_in_each_of_its_connections(follows_speed, torque_flag, pitched, masses):
    has_torque = torque_flag is not None
    scale = 100 / 110  # the torque control has a base of its own
    speed = 0.86 + 0.7 * (scale * P - 0.6) if has_torque else 1
    mechanical = P + 0.1 * (speed - 1) * speed
    reference = P / speed if follows_speed else P

    def active_power(s):
        power, order, generator, rotor, wanted_speed, pitch, voltage = np.eye(7)
        measured = scale * lag(s, 0.06) * power
        error = -measured / speed if torque_flag else generator - wanted_speed
        asked = has_torque * (speed / scale * (0.5 + 2.5 / s) * error + reference / speed * generator)
        ordered = speed * asked + reference * generator if follows_speed else asked
        driving = -0.007 * 6 * pitch / speed - mechanical / speed**2 * rotor
        braking = power / speed + (0.1 - P / speed**2) * generator
        twist = (2 * 4.25 * 0.75 / 5 * (2 * np.pi * 1.8) ** 2 / s + 1.5) * (rotor - generator)
        two = [8.5 * s * rotor - driving + twist, 1.5 * s * generator + braking - twist]
        one = [10 * s * rotor - driving + braking, rotor - generator]
        blades = (150 + 25 / s) * (rotor - wanted_speed + 0.2 * order) + (3 + 30 / s) * order
        equations = np.array(
            [
                power - lag(s, 0.02) * (order - P / V * lag(s, 0.05) * voltage) - P / V * voltage,
                order - lag(s, 0.04) * ordered,
                *(two if masses == 2 else one),
                wanted_speed - has_torque * 0.7 * lag(s, 6) * measured,
                pitch - pitched * lag(s, 0.3) * blades,
            ]
        )
        return np.linalg.solve(equations[:, :-1], -equations[:, -1])[0]

    device = {"model": "plant", **regca1(), **reeca1(follows_speed)}
    device |= part("WTDTA1", f"5 0.1 {0.85 * (masses - 1)} 1.8 1.5")
    if has_torque:
        device |= part("WTTQA1", f"{torque_flag} 0.5 2.5 0.06 6 1.2 0 {TORQUE_CURVE} 110")
    if pitched:
        device |= part("WTARA1", "0.007 6") | part("WTPTA1", "25 150 30 3 0.2 0.3 27 -5 10 -10")
    assert power_answer(device, 0.2 + 2j)[0] == pytest.approx([active_power(0.2 + 2j), 0], rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("times", ["0.1 0.3 0.15 1 0.05", "0.3 0 0 1 0"])
def test_csvgn1(times):
    T1, T2, T3, T4, T5 = map(float, times.split())

    def formula(s):
        regulator = 20 * lead_lag(s, T1, T3) * lead_lag(s, T2, T4) * lag(s, T5)
        return [[0, 0], [2 * Q / V - 1.5 * V**2 * regulator, 0]]

    assert_answers({"model": "svc", "mva": 150, **part("CSVGN1", f"20 {times} 0 1 0 60")}, formula, 1j * Q)


@pytest.mark.parametrize(
    ("device", "power", "voltage", "inside"),
    [
        (regca1() | reecc1(charge=0.5), -0.4, V, True),
        (regca1() | reecc1(charge=0.9), -0.4, V, False),
        (regca1() | reecc1(charge=0.1), 0.4, V, False),
        (dera1("1 1 0 0 1 1"), -0.4, V, True),
        (dera1("1 1 0 1 1 1"), -0.4, V, False),
        (dera1("1 1 0 1 0 1"), 0.4, 0.88, True),
        (dera1("1 1 0 1 1 1"), 0.4, 0.88, False),
        (regfma1(), 0.89 + 0.4j, V, True),
        (regfma1(), 0.91, V, False),
        (regfma1(), 0.5 - 0.45j, V, False),
    ],
)
def test_a_plant_past_what_it_may_do_is_outside_its_region(device, power, voltage, inside):
    plant = alone({"model": "plant", **device}, voltage=voltage, power=power).subsystems[0]
    assert plant.structure.linearise(plant.parameters[None], plant.point[None]).valid[0] == inside


@pytest.mark.parametrize(
    "device",
    [
        {"model": "plant", **regfma1()},
        {"model": "plant", **dera1()},
        {"model": "svc", **part("CSVGN1", "20 0.1 0.3 0.15 1 0.05 0 1 0 60")},
    ],
    ids=["REGFMA1", "DERA1", "CSVGN1"],
)
def test_a_step_up_transformer_acts_as_the_same_impedance_in_the_line(device):
    power = 1j * Q if device["model"] == "svc" else P + 1j * Q
    current = np.conj(power / V)
    bus = V - 0.06j * current
    outside = alone(device, voltage=V, power=power, line=0.16j)
    inside = alone(device | {"step_up": {"x": 0.06}}, voltage=bus, power=bus * np.conj(current), line=0.1j)
    first, second = (np.sort_complex(kras.eigenvalues(one).values.round(7)) for one in (outside, inside))
    assert first == pytest.approx(second, rel=1e-6)


def test_a_part_with_nothing_to_act_on_is_refused():
    with pytest.raises(
        kras.InputError, match="'pitch' has nothing to act on: it acts through 'aerodynamics'"
    ):
        alone({"model": "plant", **regca1(), **reeca1(0), **part("WTPTA1", "25 150 0 0 0 0.3 27 0 10 -10")})
    with pytest.raises(kras.InputError, match="DERA1 takes no such part"):
        alone({"model": "plant", **dera1(), **reeca1(0)})


def test_a_shaft_that_nothing_reads_still_counts_where_it_grows():
    """At a constant power its damping falls as the power rises: it is stable at 0.5, and not at 0.8."""
    turbine = {"model": "plant", **regca1(), **reeca1(0), **part("WTDTA1", "5 0.05 0.85 1.8 0.5")}
    assert [kras.eigenvalues(alone(turbine, power=power)).stable for power in (0.5, 0.8)] == [True, False]
