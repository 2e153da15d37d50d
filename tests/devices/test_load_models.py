"""IEEL loads and induction motors: their equations, and which loads a record covers."""

import numpy as np
import pytest

import kras
from devices.records import EXAMPLES, OMEGA, POINTS, P, Q, V, admittance, cim5, jacobian, lag, power_answer
from support import alone

DRAWN = -P - 1j * Q
CIRCUITS = {
    "one cage": "1 0.02 0.08 3.2 0.015 0.16 0 0",
    "type 1": "1 0.02 0.08 3.2 0.015 0.16 0.06 0.05",
    "type 2": "2 0.02 0.08 3.2 0.06 0.05 0.015 0.1",
}


def state(subsystem, name):
    return [one.name for one in subsystem.device.states].index(name)


def circuit_admittance(circuit, slip):
    kind, RA, XA, XM, R1, X1, R2, X2 = map(float, circuit.split())
    second = 1 / (R2 / slip + 1j * X2) if R2 else 0
    rotor = 1 / (1 / (R1 / slip + 1j * X1) + second) if kind == 1 else 1j * X1 + 1 / (slip / R1 + second)
    return 1 / (RA + 1j * XA + 1 / (1 / (1j * XM) + 1 / rotor))


@pytest.mark.parametrize("name", CIRCUITS)
def test_a_motor_at_a_fixed_speed_is_its_equivalent_circuit(name):
    motor = alone(cim5(CIRCUITS[name], inertia=1e9), voltage=V * np.exp(0.4j), power=DRAWN).subsystems[0]
    slip = 1 - motor.point[state(motor, "speed")]
    shunt = 1j * motor.device.named_setpoints()["B"]
    assert 0 < slip < 0.02
    assert V**2 * np.conj(circuit_admittance(CIRCUITS[name], slip) + shunt) == pytest.approx(-DRAWN)
    for s in POINTS:
        Y = admittance(motor, s)
        expected = circuit_admittance(CIRCUITS[name], slip + s / (1j * OMEGA)) + shunt
        assert Y[0, 0] + 1j * Y[1, 0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "curve"),
    [("CIM5", np.poly1d([1, 0, 0])), ("CIM6", np.poly1d([0.1, 0.5, 0.2, 0.2]))],
)
def test_a_motors_load_follows_its_speed(name, curve):
    motor = alone(EXAMPLES[name][0], voltage=V, power=DRAWN).subsystems[0]
    k = state(motor, "speed")
    own_reactive = Q + V**2 * motor.device.named_setpoints()["B"]
    torque = P - 0.02 * (P**2 + own_reactive**2) / V**2
    slope = torque * curve.deriv()(motor.point[k]) / curve(motor.point[k])
    assert jacobian(motor)[k, k] == pytest.approx(-slope / (2 * 0.8))


def test_saturation_raises_an_idle_motors_current_by_its_factor():
    """With a small leakage, the flux is the voltage."""
    circuit = "1 0 1e-6 3 0.01 1e-6 0 0"
    motor = alone(cim5(circuit, saturation="1 0.05 1.2 0.3"), voltage=1.2, power=-1e-4).subsystems[0]
    assert motor.device.named_setpoints()["B"] == pytest.approx(1.3 / 3, rel=1e-4)


def test_ieel_follows_the_voltage_and_the_frequency():
    exponent = (0.4 * 1.3 * V**1.3 + 0.6 * 2 * V**2) / (0.4 * V**1.3 + 0.6 * V**2)
    for s in POINTS:
        frequency = s / OMEGA * lag(s, 0.02)
        expected = [[-P * exponent / V, -P * 1.5 * frequency], [-Q * 2.5 / V, Q * frequency]]
        assert power_answer(EXAMPLES["IEEL"][0], s, DRAWN) == pytest.approx(np.array(expected))


RAW = """0,100,33,0,0,60


1,'A',230,3,1,1,1,1,0
2,'B',230,2,1,1,1,1,0
3,'C',230,1,2,5,1,1,0
4,'D',230,1,2,6,1,1,0
0 /
2,'1',1,1,1,10,2,0,0,0,0,1,1
3,'1',1,2,5,60,10,0,0,0,0,1,1
3,'M',1,2,5,40,30,0,0,0,0,1,1
4,'1',1,2,6,30,5,0,0,0,0,1,1
4,'2',1,2,6,20,0,0,0,0,0,7,1
0 /
0 /
1,'1',0,0,999,-999,1.02,0,200,0,0.25
2,'1',80,0,999,-999,1.02,0,200,0,0.25
0 /
1,3,'1',0.005,0.08,0
2,4,'1',0.005,0.08,0
3,4,'1',0.005,0.05,0
0 /
Q
"""
UNITS = "".join(
    f"{bus} 'GENROU' 1 8 0.03 0.4 0.05 4 2 1.8 1.7 0.3 0.55 0.25 0.2 0 0 /\n"
    f"{bus} 'SEXS' 1 0.2 10 100 0.05 -9 9 /\n{bus} 'TGOV1' 1 0.05 0.5 9 0 2 7 0 /\n"
    for bus in (1, 2)
)
MOTOR = "3 'CIM5BL' M 1 0.02 0.08 3.2 0.015 0.16 0 0 0 0 0 0 0 1.25 0.8 0 0 0 2 0 /\n"


def ieel(head, exponent, per_hertz=0):
    return f"{head} 1 0 0 1 0 0 {per_hertz} 0 {exponent} 0 0 2 0 0 /\n"


@pytest.fixture
def read(tmp_path):
    def read(records):
        (tmp_path / "grid.raw").write_text(RAW)
        (tmp_path / "grid.dyr").write_text(UNITS + records)
        kras.init_study(tmp_path / "grid.raw", tmp_path / "study.toml", dyr=tmp_path / "grid.dyr")
        return kras.load_study(tmp_path / "study.toml")

    return read


def test_each_load_gets_the_record_with_the_narrowest_scope(read):
    heads = ["7 'IEELOW' *", "6 'IEELZN' *", "2 'IEELAR' '*'", "0 'IEELAL' *"]
    study = read(MOTOR + "".join(ieel(head, 1 + k / 10) for k, head in enumerate(heads)))
    found = {load.name: (getattr(load.device, "n1", None), -100 * load.power) for load in study.loads}
    assert found == {
        "load 4-2": (1.0, pytest.approx(20)),
        "load 4-1": (1.1, pytest.approx(30 + 5j)),
        "load 3-1": (1.2, pytest.approx(60 + 10j)),
        "load 2": (1.3, pytest.approx(10 + 2j)),
        "load 3-M": (None, pytest.approx(40 + 30j)),
    }
    assert study.subsystem("load 3-M").device.mva == pytest.approx(50)
    assert not any("constant impedances" in note for note in study.notes)


def test_two_records_for_the_same_loads_are_refused(read):
    with pytest.raises(kras.InputError, match=r"line 8 \(IEELBL\): an earlier record"):
        read(MOTOR + ieel("3 'IEELBL' M", 1))


def test_a_load_that_follows_the_frequency_takes_its_share_of_a_shortfall(read):
    """With constant powers and few losses, Δf = -ΔP / (Σ 1/R + Σ a7·P + Σ D), nearly."""
    frequencies = []
    for per_hertz in (0, 20):
        study = read(f"0 'IEELAL' * 1 0 0 1 0 0 {per_hertz} 0 0 0 0 0 0 0 /")
        run = kras.simulate(study, 40, [kras.LoadStep(0.1, 1.01)], steps=4)
        frequencies.append(run.frequencies["G1"][-1])
    stiffness = 4 * (20 + 2) + 1.6  # the last term is the power's share in PSS/E's swing equation
    assert frequencies[0] / frequencies[1] == pytest.approx(1 + 20 * 1.6 / stiffness, rel=0.01)


@pytest.mark.parametrize("dispatch", [False, True])
def test_loads_with_states_certify_under_a_frame_over_a_range(read, dispatch):
    study = read(MOTOR + ieel("2 'IEELAR' *", 1.2, 1.5))
    result = kras.certify(study, loads=(0.99, 1.01), dispatch=dispatch)
    assert result.certified, result.reason
    assert study.symmetry.turns["load 3-M"].tolist() == [1, 0, 0]
