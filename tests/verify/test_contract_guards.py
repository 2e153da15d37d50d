"""What would pass the inequality, and must still get no statement or no verdict."""

import cmath

import jax.numpy as jnp
import numpy as np
import pytest

import kras
from kras.devices.cd import ConventionalDroop
from kras.proof.outcome import Proof
from kras.system.dispatch import Dispatch
from support import DATA, entries

SAVED = DATA / "contracts-1"
CD = entries("ieee9")["device"][2]


def comply(device, **options):
    return kras.comply(
        SAVED / "CD.contract.json", {"device": [device]}, **{"samples": 0, "seconds": 0} | options
    )


def test_the_point_at_which_a_proof_stops_is_checked_too(monkeypatch):
    def voltage(x):
        return jnp.array([x[1] * jnp.cos(x[0]), x[1] * jnp.sin(x[0])])

    def droop(P):
        return 0.01 * (P - 0.05 * jnp.tanh((P - 0.8123) / 0.001))  # it falls over a fifth of a MW

    def f(x, u, p):
        VD, VQ = voltage(x)
        P, Q = -(VD * u[0] + VQ * u[1]), VD * u[1] - VQ * u[0]
        return [(p.angle - x[0] - droop(P)) / 0.3, (p.level - x[1] - 0.02 * Q) / 6]

    def at_rest(V, I, p):
        power, angle = V * I.conjugate(), cmath.phase(V)
        shift = 0.01 * (power.real - 0.05 * np.tanh((power.real - 0.8123) / 0.001))
        return [angle, abs(V)], {"angle": angle + shift, "level": abs(V) + 0.02 * power.imag}

    kras.register_model(
        "notched droop",
        f,
        lambda x, u, p: voltage(x),
        states=["theta", "V"],
        setpoints=["angle", "level"],
        port="current",
        at_rest=at_rest,
    )
    device = {"name": "CD", "model": "notched droop"}
    sampled = comply(device)
    assert (sampled.complies, sampled.statement.evidence) == (True, "sampled")
    stopped = Proof("undecided", "it stopped", point=np.array([0.8123, -0.03, 1, 4.8]))
    monkeypatch.setattr("kras.analysis.compliance.prove_at_rest", lambda *_, seconds: stopped)
    found = comply(device, seconds=1)
    assert not found.complies and found.curve.point[0] == pytest.approx(0.8123, abs=0.003)


def test_a_rest_at_another_operating_point_does_not_count(monkeypatch):
    own = ConventionalDroop.at_other_rests
    monkeypatch.setattr(
        ConventionalDroop,
        "at_other_rests",
        lambda device, voltages, currents: own(device, voltages, 1.001 * currents),
    )
    assert "no rest was found" in comply(CD).reason


def test_a_power_flow_that_does_not_solve_the_network_does_not_count(monkeypatch):
    own = Dispatch._at_rest

    def inexact(dispatch, states):
        points, restless = own(dispatch, states)
        points.values[:, 9] += 1e-5
        return points, restless

    monkeypatch.setattr(Dispatch, "_at_rest", inexact)
    assert kras.screen(SAVED, kras.Conditions([5, 7, 9], [[1.05] * 3])).reasons == ["no power flow was found"]


def test_a_parameters_range_ends_where_the_device_stops_complying():
    low, high = comply(CD, ranges="d1").ranges["d1"]
    assert low < CD["d1"] < high < 10 * CD["d1"]
    assert [comply(CD | {"d1": value}).complies for value in (low, high, 1.1 * high)] == [True, True, False]
    with pytest.raises(kras.InputError, match="did you mean 'tau1'"):
        comply(CD, ranges="tau11")


def test_matrices_on_another_base_are_listed_on_the_contracts():
    matrices = kras.export_matrices("ieee9", "CD")
    found = kras.comply(SAVED / "CD.contract.json", {"base_mva": 250, "device": [matrices]})
    assert found.complies and found.statement.points[0, 0] == pytest.approx(0.85)
    assert found.statement.claims(np.array([[0.8504, -0.0365, 1, 0], [0.8506, -0.0365, 1, 0]])).tolist() == [
        True,
        False,
    ]
    matrices["points"][0]["P"] = 2
    assert "none of its operating points" in comply(matrices).reason
