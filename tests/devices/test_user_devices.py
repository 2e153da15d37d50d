import jax.numpy as jnp
import numpy as np
import pytest

import kras
from kras.devices.catalogue import user_models
from support import DEVICES, EXPECTED, ROOT, alone, entries

EXAMPLES = ROOT / "examples"
MODELS = EXAMPLES / "machine_with_controls.py"


def droop(x, u, p):
    VD, VQ = x[1] * jnp.cos(x[0]), x[1] * jnp.sin(x[0])
    P, Q = -u[0] * VD - u[1] * VQ, -u[0] * VQ + u[1] * VD
    return [(p.a - x[0] - p.d1 * P) / p.tau1, (p.b - x[1] - p.d2 * Q) / p.tau2]


def register_droop(name, **more):
    parameters = {"tau1": None, "tau2": None, "d1": 0.01, "d2": 0.02}
    options = {
        "states": ["theta", "V"],
        "parameters": parameters,
        "setpoints": "ab",
        "port": "current",
        **more,
    }
    kras.register_model(
        name, droop, lambda x, u, p: x[1] * jnp.array([jnp.cos(x[0]), jnp.sin(x[0])]), **options
    )


def rest(V, I, p):
    S = V * I.conjugate()
    return [np.angle(V), abs(V)], {"a": np.angle(V) + p.d1 * S.real, "b": abs(V) + p.d2 * S.imag}


@pytest.mark.parametrize("at_rest", [None, rest])
def test_a_copy_of_a_shipped_model_behaves_like_it(at_rest):
    register_droop("my droop", at_rest=at_rest)
    own, shipped = alone({"model": "my droop", "tau1": 0.3, "tau2": 6}), alone(DEVICES["cd"])
    assert own.subsystems[0].point == pytest.approx(shipped.subsystems[0].point)
    assert kras.eigenvalues(own).values == pytest.approx(kras.eigenvalues(shipped).values)


def test_mistakes_in_a_model_are_named():
    with pytest.raises(kras.InputError, match="f gives 2 values, and must give 3"):
        register_droop("short", states=["theta", "V", "more"])
    with pytest.raises(kras.InputError, match="cannot trace f.*tau1"):
        register_droop("unnamed", parameters=["d1", "d2", "tau2"])
    register_droop("restless", at_rest=lambda V, I, p: ([0, 1], {"a": 0, "b": 0}))
    with pytest.raises(kras.InputError, match="not at rest"):
        alone({"model": "restless", "tau1": 1, "tau2": 1})


def test_a_model_file_runs_only_when_it_is_passed(command):
    study = EXAMPLES / "own_device.toml"
    assert command("certify", study, "--box", 0.005, "--models", MODELS, "-o", "own.json").status == 0
    region = kras.load_certificate("own.json").region("SG")
    points = np.random.default_rng(0).uniform(*region.subsystem.box(0.1), (50, 7))
    for backend in ("native", "xla"):
        assert region.margin(points, backend) == pytest.approx(region.margin(points, "reference"), abs=1e-7)
    assert region.point[:3] == pytest.approx(EXPECTED["ieee9"]["equilibria"][0]["SG"][:3], abs=1e-6)
    del user_models["controlled machine"]
    without = command("check", "own.json")
    assert without.status == 2 and "--models" in without.err
    assert command("prove", "own.json", "--box", 0.005, "--models", MODELS).status == 0
    assert (
        command(
            "plot", "own.json", "--device", "SG", "--axes", "δ,E", "-o", "own.svg", "--models", MODELS
        ).status
        == 0
    )


def test_an_error_in_a_model_file_names_its_line(command, tmp_path):
    (tmp_path / "broken.py").write_text("import kras\nundefined_name\n")
    result = command("eig", "ieee9", "--models", "broken.py")
    assert result.status == 2 and "broken.py, line 2: NameError" in result.err


def test_the_local_problem_finds_matrices_or_sweeps_given_ones(command, tmp_path):
    assert command("local", EXAMPLES / "one_device.toml", "--box", 0.05, "-o", "found.json").status == 0
    assert command("sweep", "found.json", "--device", "CD", "--box", 0.05, "--json").json["inside"] == 10**6
    given, point = EXPECTED["ieee9"]["published"]["CD"], EXPECTED["ieee9"]["equilibria"][0]["CD"]
    S = -np.exp(1j * point[0]) * complex(*point[2:]).conjugate()
    text = (
        (EXAMPLES / "one_device.toml")
        .read_text()
        .replace("angle = 0.0", f"angle = {point[0]}")
        .replace("Q = 0.0", f"Q = {S.imag}")
    )
    (tmp_path / "given.toml").write_text(f"{text}[matrices]\nP = {given['P']}\nX = {given['X']}\n")
    swept = command("local", "given.toml", "--box", 0, "--samples", 10, "--json").json
    assert swept["worst_margin"] == pytest.approx(given["margin_at_equilibria"][0], abs=2e-4)


def register_motor():
    def current(x, u, p):
        return (u[0] + 1j * u[1]) / (p.r / x[0] + 1j * p.x)

    def f(x, u, p):
        return [(p.torque - jnp.abs(current(x, u, p)) ** 2 * p.r / x[0]) / p.M]

    def h(x, u, p):
        return [current(x, u, p).real, current(x, u, p).imag]

    kras.register_model(
        "motor", f, h, states=["slip"], parameters={"r": 0.05, "x": 0.5, "M": 2}, setpoints=["torque"]
    )


def test_a_motor_with_one_setpoint_draws_its_own_reactive_power(ieee9):
    register_motor()
    keys = entries("ieee9")
    keys["device"].append({"name": "M", "bus": 5, "model": "motor", "share": 0.5})
    study = kras.load_study(keys)
    drawn, voltage = -study.subsystem("M").power, study.flow.vm[4]
    assert drawn.real == pytest.approx(ieee9.flow.load[4].real / 2)
    assert drawn.imag == pytest.approx(0.5 * abs(drawn / voltage) ** 2) and drawn.imag < drawn.real
    assert drawn - study.subsystem("load 5").power == pytest.approx(ieee9.flow.load[4])
    assert "one set-point" in study.notes[-1] and kras.certify(study).certified


def test_a_device_with_no_rest_says_what_was_wanted_and_what_is_left():
    register_motor()
    with pytest.raises(kras.InputError, match=r"P = -5 and Q = -1 at V = 1: a residual of"):
        kras.device_study({"model": "motor"}, voltage=1, power=-5 - 1j)


def test_a_model_with_no_unknowns_is_at_rest_but_for_rounding():
    kras.register_model(
        "fixed power", lambda x, u, p: [], lambda x, u, p: -(1 + 4e-15) * u / (u @ u), states=[]
    )
    assert kras.device_study({"model": "fixed power"}, power=1).subsystems[0].point == pytest.approx([1, 0])
    with pytest.raises(kras.InputError, match="no state at rest"):
        kras.device_study({"model": "fixed power"}, power=1 + 1e-9)
