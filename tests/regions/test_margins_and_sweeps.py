import csv

import jax
import numpy as np
import pytest
from scipy import stats

import kras
import oracle
from kras.regions.sweeps import outside_bound
from kras.verify.local import plain_margins
from support import DEVICES, EXPECTED, alone, random_region

BACKENDS = ("native", "xla", "reference")


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_papers_matrices_give_the_expected_margins(ieee9, backend):
    published = EXPECTED["ieee9"]["published"]
    certificate = kras.given_certificate(ieee9, published)
    for name, given in published.items():
        points = [equilibrium[name] for equilibrium in EXPECTED["ieee9"]["equilibria"]]
        assert certificate.region(name).margin(points, backend) == pytest.approx(
            given["margin_at_equilibria"], abs=2e-4
        )


@pytest.mark.parametrize("model", DEVICES)
def test_the_backends_and_the_recheck_agree_on_every_model(model):
    region = random_region(DEVICES[model])
    points = np.random.default_rng(0).uniform(*region.subsystem.box(0.3), (203, len(region.point)))
    for k, coordinate in enumerate(region.subsystem.structure.coordinates):
        points[::2, k] += 1000 * ("angle" in coordinate.role)
    jacobians = region.subsystem.structure.linearise(region.subsystem.theta, points).jacobians
    size = np.array([np.abs(oracle.minus_L(J, region.P, region.X, region.epsilon)).max() for J in jacobians])
    expected = plain_margins(region, region.subsystem.theta, points).values
    for backend in (
        BACKENDS if model in ("sg", "pll", "vsg", "cd", "qd", "zip", "source", "linear") else ["native"]
    ):
        found, finite = region.margin(points, backend), np.isfinite(expected)
        assert np.array_equal(np.isfinite(found), finite)
        assert np.all(np.abs(found[finite] - expected[finite]) <= 1e-9 * size[finite])


@pytest.mark.parametrize("model", ["sg", "pll", "vsg", "cd", "qd"])
def test_margins_follow_the_formulas(model):
    region = random_region(DEVICES[model], seed=1)
    points = np.random.default_rng(1).uniform(*region.subsystem.box(0.4), (20, len(region.point)))
    device = DEVICES[model] | {"Q0": 0.2, "V0": 1.02}
    matrices = [
        oracle.minus_L(oracle.jacobian(device, z), region.P, region.X, region.epsilon) for z in points
    ]
    assert region.margin(points) == pytest.approx(np.linalg.eigvalsh(matrices)[:, 0], rel=1e-9)


def test_margins_with_port_filters_follow_the_formulas():
    region = kras.certify(alone(DEVICES["sg"]), filters="1,8").certificate.regions[0]
    points = np.random.default_rng(2).uniform(*region.subsystem.box(0.05), (20, 5))
    matrices = [
        oracle.minus_L(oracle.jacobian(DEVICES["sg"], z), region.P, region.X, region.epsilon, (1, 8))
        for z in points
    ]
    expected = pytest.approx(np.linalg.eigvalsh(matrices)[:, 0], abs=1e-8)
    assert region.margin(points) == expected
    assert region.margin(points, "xla") == expected
    assert plain_margins(region, region.subsystem.theta, points).values == expected


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_cases_that_hold_everywhere(ieee9, backend):
    conductance, identity = 0.9 / abs(ieee9.flow.voltage[4]) ** 2, np.eye(2)
    load = np.block([[(0.25 - conductance) * identity, identity / 2], [identity / 2, 0 * identity]])
    given = kras.given_certificate(ieee9, {"load 5": {"X": load}, "node 4": {"X": np.diag([2.0, 3, -1, -1])}})
    points = np.random.default_rng(0).normal(size=(50, 2))
    assert given.region("load 5").margin(points, backend) == pytest.approx(0.25)
    assert given.region("node 4").margin(points, backend) == pytest.approx(2.0)


def test_float64_needs_no_global_switch(box9):
    region = box9.region("SG")
    assert not jax.config.jax_enable_x64
    near = region.margin(region.point + np.outer([0, 1e-10], np.ones(5)), "xla")
    assert near.dtype == np.float64 and 0 < abs(near[1] - near[0]) < 1e-5


def test_a_sweep_agrees_with_the_samples_that_it_saves(box9, tmp_path):
    region = box9.region("VSG")
    found = kras.sweep(region, 5001, 0.3, seed=4, save=tmp_path / "samples.npy")
    kras.sweep(region, 10, 0.3, seed=4, save=tmp_path / "samples.csv")
    saved, (low, high) = np.load(tmp_path / "samples.npy"), region.subsystem.box(0.3)
    margins = region.margin(saved[:, :-1], "reference")
    assert np.all((low <= saved[:, :-1]) & (saved[:, :-1] <= high))
    assert 0 < found.inside == np.sum(margins >= 0) < 5001
    assert found.worst_margin == pytest.approx(margins.min()) == saved[:, -1].min()
    assert np.array_equal(found.worst_point, saved[np.argmin(margins), :-1])
    header, *rows = csv.reader((tmp_path / "samples.csv").open())
    assert header == ["omega", "theta", "V", "uD", "uQ", "margin"]
    assert np.array_equal(np.array(rows, float), saved[:10])


@pytest.mark.parametrize(("outside", "samples"), [(0, 10), (0, 10**9), (3, 1000), (999, 1000)])
def test_the_bound_on_the_share_outside_is_the_exact_binomial_one(outside, samples):
    assert stats.binom.cdf(outside, samples, outside_bound(outside, samples, 0.99)) == pytest.approx(0.01)


@pytest.mark.parametrize("model", DEVICES)
def test_every_model_is_at_rest_at_the_power_flow(model):
    subsystem = alone(DEVICES[model]).subsystems[0]
    outputs = subsystem.structure.evaluate(subsystem.theta, subsystem.point[None])[0]
    u, y = complex(*subsystem.point[-2:]), complex(*outputs[-2:])
    voltage, current = (u, -y) if subsystem.device.port == "voltage" else (y, -u)
    assert outputs[:-2] == pytest.approx(0, abs=1e-10)
    assert voltage == pytest.approx(1.02 * np.exp(0.3j))
    assert voltage * current.conjugate() == pytest.approx(0.7 + 0.2j)


def test_the_two_ports_and_the_two_bases_of_sg_are_one_machine():
    expected = kras.eigenvalues(alone(DEVICES["sg"])).values
    on_own_base = dict(
        model="sg", mva=400, H=0.16 * 120 * np.pi / 8, D=0.03, Td0=4.8, xd=2.68, xd1=0.52, xq=1.6
    )
    for device in (DEVICES["sg current"], on_own_base):
        assert kras.eigenvalues(alone(device)).values == pytest.approx(expected)


def test_a_linear_device_has_the_eigenvalues_of_its_closed_loop():
    A, B, C, D = (np.array(DEVICES["linear"][key]) for key in "ABCD")
    Y = 1 / (0.01 + 0.1j)
    expected = np.linalg.eigvals(A - B @ np.linalg.solve(D + [[Y.real, -Y.imag], [Y.imag, Y.real]], C))
    assert np.sort_complex(kras.eigenvalues(alone(DEVICES["linear"])).values) == pytest.approx(
        np.sort_complex(expected)
    )
