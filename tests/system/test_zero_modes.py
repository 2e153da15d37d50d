"""Zero eigenvalues: which are truly zero, what causes them, and the way past the harmless ones."""

import cmath
import tomllib

import jax.numpy as jnp
import numpy as np
import pytest

import kras
from kras.system import spectrum as spectra
from kras.system.cases import steady_state
from kras.system.leaks import hidden_by_leak, own_steady_state
from kras.system.requirement import Requirement
from kras.system.spectrum import Spectrum, state_matrix, why_it_fails
from kras.system.study import Case
from kras.system.zero_modes import Cause
from support import DATA, PUBLIC

FILES = DATA / "faults" / "double-zero"


@pytest.fixture(scope="module")
def two_machines(tmp_path_factory):
    """With no governor and no damping."""
    path = tmp_path_factory.mktemp("zero") / "study.toml"
    kras.init_study(FILES / "case.raw", path, dyr=FILES / "case.dyr", swing="torque")

    def changed(stabilisers=True, **machine):
        entries = tomllib.loads(path.read_text()) | {"network": FILES / "case.raw"}
        for device in entries["device"]:
            device["machine"] |= machine
            if not stabilisers:
                del device["stabiliser"]
        return kras.load_study(entries)

    return changed


def compensator(x, u, p):
    """A fixed active current, and the reactive current x[0]."""
    current = (p.active - 1j * x[0]) * (u[0] + 1j * u[1]) / jnp.hypot(*u)
    return [-current.real, -current.imag]


def reactive_limit(x, u, p):
    return [p.most - (x[0] - p.rest)]


def at_rest(states):
    def rest(V, I, p):
        own = I / cmath.rect(1, cmath.phase(V))
        return [-own.imag, *[0.0] * (states - 1)], {"active": own.real, "level": abs(V), "rest": -own.imag}

    return rest


MODELS = {
    "voltage integrator": (["q"], lambda x, u, p: [p.K * (p.level - jnp.hypot(*u))]),
    "with a meter": (["q", "meter"], lambda x, u, p: [p.rest - x[0], p.level - jnp.hypot(*u)]),
    "at a fold": (["q"], lambda x, u, p: [(x[0] - p.rest) ** 2]),
    "double integrator": (["q", "slope"], lambda x, u, p: [x[1], 0 * x[1]]),
}


def on_one_bus(model, gains, most=9.0, **keys):
    """Compensators that share bus 2, beside an infinite bus."""
    if model not in kras.devices.catalogue.user_models:
        states, rates = MODELS[model]
        own = dict(
            parameters={"K": 1.0, "most": 9.0},
            setpoints=["active", "level", "rest"],
            at_rest=at_rest(len(states)),
        )
        kras.register_model(model, rates, compensator, states=states, limits=reactive_limit, **own)
    devices = [
        dict(name=f"C{k}", bus=2, model=model, K=gain, most=most) for k, gain in enumerate(gains, start=1)
    ]
    source = dict(name="Grid", bus=1, model="source")
    return kras.load_study({"network": FILES / "case.raw", "device": [source, *devices], **keys})


def reason(study):
    return why_it_fails(study, study.equations.nominal, kras.eigenvalues(study), "here")


@pytest.mark.parametrize("inertia", np.linspace(3, 9, 8).tolist())
def test_a_double_zero_does_not_decay_whichever_way_rounding_falls(two_machines, inertia):
    spectrum = kras.eigenvalues(two_machines(H=inertia))
    assert spectrum.values[:2].tolist() == [0, 0] and spectrum.values[2].real < -0.05
    assert not spectrum.stable and not spectrum.harmless_zeros
    (zeros,) = spectrum.zero_modes
    assert (zeros.cause, zeros.state_labels) == (Cause.FREQUENCY, ["G1.omega", "G2.omega"])


def test_the_sparse_search_finds_a_double_zero(two_machines, monkeypatch):
    monkeypatch.setattr(spectra, "LARGEST_DENSE", 0)
    spectrum = kras.eigenvalues(two_machines())
    assert not spectrum.complete and not spectrum.stable and spectrum.max_real == 0
    assert [zeros.cause for zeros in spectrum.zero_modes] == [Cause.FREQUENCY]


@pytest.mark.parametrize("damping", [1e-3, 1e-6, -1e-6, 1e-8])
def test_a_small_true_eigenvalue_is_not_called_zero(two_machines, damping):
    spectrum = kras.eigenvalues(two_machines(stabilisers=False, D=damping, H=4))
    slowest = min(spectrum.other_values, key=abs)
    assert slowest == pytest.approx(-damping / (2 * 4), rel=1e-3) and not spectrum.zero_modes


def test_integrators_of_one_error_are_named_and_leave_the_mode_of_their_sum():
    study = on_one_bus("voltage integrator", [1.0, 2.0, 4.0])
    spectrum, alone = kras.eigenvalues(study), kras.eigenvalues(on_one_bus("voltage integrator", [7.0]))
    assert spectrum.values.tolist() == [0, 0, pytest.approx(alone.values[0], rel=1e-12)]
    (zeros,) = spectrum.zero_modes
    assert (zeros.cause, zeros.count, zeros.state_labels) == (Cause.CONSERVED, 2, ["C1.q", "C2.q", "C3.q"])
    assert not spectrum.stable and "--integrator-leak 0.01" in reason(study)


@pytest.mark.parametrize(("model", "gains"), [("voltage integrator", [1.0, 2.0]), ("with a meter", [1.0])])
def test_a_leak_gets_past_harmless_zeros_and_the_certificate_says_so(model, gains, tmp_path):
    plain, leaky = on_one_bus(model, gains), on_one_bus(model, gains, integrator_leak=0.01)
    assert not kras.certify(plain).certified
    assert kras.eigenvalues(leaky).values == pytest.approx(kras.eigenvalues(plain).values)
    kras.certify(leaky).certificate.save(tmp_path / "certificate.json")
    saved = kras.load_certificate(tmp_path / "certificate.json")
    assert kras.check(saved).certified and any("a leak of 0.01 /s" in note for note in saved.study.notes)


@pytest.mark.parametrize("gains", [[-0.01, -0.02], [1.0, -1.0]])
def test_a_leak_hides_no_mode_that_matters(gains):
    """The first pair drifts away more slowly than the leak. The second cancels, in a double zero."""
    study = on_one_bus("voltage integrator", gains, integrator_leak=0.01)
    point = study.equations.nominal
    assert np.linalg.eigvals(state_matrix(study.equations, point)).real.max() < -0.005
    assert "without the integrators' leak" in hidden_by_leak(study, point)
    assert not kras.certify(study).certified and "--integrator-leak" not in reason(study)


def test_the_recheck_alone_refuses_a_certificate_that_holds_only_with_the_leak(monkeypatch, tmp_path):
    study = on_one_bus("voltage integrator", [-0.01, -0.02], integrator_leak=0.01)
    with monkeypatch.context() as blind:
        blind.setattr("kras.system.linear_model.leak_of", lambda study: 0.0)
        kras.certify(study).certificate.save(tmp_path / "forged.json")
    verdict = kras.check(tmp_path / "forged.json")
    assert not verdict.certified and "without the integrators' leak" in verdict.reason


def test_a_leak_hides_no_limit_that_the_integrators_would_reach():
    """With more load, they restore the voltage and share by their gains. The leak stops them far short."""
    study = on_one_bus("voltage integrator", [0.01, 0.02], integrator_leak=0.01)
    alone = on_one_bus("voltage integrator", [1.0])
    _, leaky = steady_state(study, Case(1.3))
    needed = (steady_state(alone, Case(1.3))[1].values - alone.equations.nominal.values)[0, 0]
    moves = (own_steady_state(study, leaky).values - study.equations.nominal.values)[0, :2]
    assert moves == pytest.approx([needed / 3, 2 * needed / 3], rel=1e-4) and not hidden_by_leak(study, leaky)
    tight = on_one_bus("voltage integrator", [0.01, 0.02], most=needed / 2, integrator_leak=0.01)
    _, leaky = steady_state(tight, Case(1.3))
    assert not tight.equations.past_limits(leaky)[0] and "'C2' is at or past" in hidden_by_leak(tight, leaky)


def test_a_state_that_nothing_reads_may_drift():
    study = on_one_bus("with a meter", [1.0], integrator_leak=0.01)
    assert not hidden_by_leak(study, steady_state(study, Case(1.3))[1])


@pytest.mark.parametrize("model", ["at a fold", "double integrator"])
def test_zeros_that_let_a_state_run_away_are_not_harmless(model):
    study = on_one_bus(model, [1.0], integrator_leak=0.01)
    spectrum = kras.eigenvalues(study)
    assert not spectrum.stable and not kras.certify(study).certified
    assert [zeros.state_labels for zeros in spectrum.zero_modes if not zeros.harmless] == [["C1.q"]]


@pytest.mark.skipif(not PUBLIC.exists(), reason="the public grids are absent")
def test_hawaii_has_17_shared_integrators_and_its_other_modes_are_certified(tmp_path):
    files = PUBLIC / "dynamic"
    raw, dyr = files / "hawaii40.raw", files / "hawaii40.dyr"
    study = kras.init_study(raw, tmp_path / "study.toml", dyr=dyr)
    spectrum = kras.eigenvalues(study)
    buses = [{study.subsystem(name).bus for name in zeros.devices} for zeros in spectrum.zero_modes]
    assert spectrum.harmless_zeros == 17 and buses == [{23}, {26}, {27}, {28}, {35}]
    plain = np.linalg.eigvals(state_matrix(study.equations, study.equations.nominal))
    others = np.sort(plain[np.abs(plain) > 1e-6].real)
    assert np.sort(spectrum.values_that_matter.real) == pytest.approx(others, rel=1e-4) and others[-1] < 0
    assert kras.certify(
        kras.init_study(raw, tmp_path / "leaky.toml", dyr=dyr, integrator_leak=0.01)
    ).certified


def test_a_spectrum_names_the_mode_that_misses_a_requirement_most():
    spectrum = Spectrum(np.array([0, -0.05, -0.2 + 2j, -0.2 - 2j, -0.4 + 10j, -0.4 - 10j]), 1)
    assert spectrum.meets(Requirement(0.039)) and not spectrum.meets(Requirement(0.041))
    assert spectrum.worst(Requirement(0.05)) == -0.4 + 10j
    assert not spectrum.meets(Requirement(decay=0.1)) and spectrum.worst(Requirement(decay=0.1)) == -0.05
