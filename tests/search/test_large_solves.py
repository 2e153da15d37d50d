"""What only large grids use, tried on small ones by lowering the sizes at which it starts."""

import re

import numpy as np
import pytest
from test_certify import assert_valid_by_the_oracle

import kras
from kras.search import policy
from kras.search.solvers import coupling, primal_dual
from kras.search.solvers.newton import interior_point, newton_systems
from kras.system import spectrum
from support import ANDES_CASES, DATA, entries


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ieee118", {}),
        ("ieee118", {"method": "admm"}),
        (DATA / "machines39.toml", {"filters": "6", "method": "newton"}),
    ],
)
def test_conjugate_gradients_find_a_valid_certificate(name, options, monkeypatch, tmp_path):
    for size in ("LARGEST_DENSE", "_LARGEST_DENSE_AFTER_A_STALL"):
        monkeypatch.setattr(newton_systems, size, 0)
    monkeypatch.setattr(coupling, "_SMALLEST_FOR_SQUARES", 0)
    monkeypatch.setattr(primal_dual, "_SMALLEST_FOR_LANCZOS", 100)
    result = kras.certify(name, **({"method": "newton"} | options))
    assert result.certified, result.reason
    assert_valid_by_the_oracle(result.certificate, tmp_path)


@pytest.mark.parametrize("gap", [0.0, 0.05, 0.9])
def test_steps_in_single_precision_end_in_a_valid_certificate(gap, monkeypatch, tmp_path):
    monkeypatch.setattr(newton_systems, "LARGEST_DENSE", 0)
    monkeypatch.setattr(coupling, "_SMALLEST_FOR_SQUARES", 0)
    monkeypatch.setattr(interior_point, "_MOST_FOR_FULL_SLACK", 0)
    monkeypatch.setattr(interior_point, "_LEAST_GAP_IN_SINGLE_PRECISION", gap)
    assert_valid_by_the_oracle(kras.certify("ieee118", method="newton", filters="none").certificate, tmp_path)


def test_a_hurried_solve_leaves_no_thin_slack_unused(monkeypatch):
    sluggish = entries("ieee9")
    next(device for device in sluggish["device"] if device["model"] == "sg")["Td0"] = 1e8

    def margins():
        regions = kras.certify(kras.load_study(sluggish), method="newton").certificate.regions
        return [region.margin(region.point) for region in regions]

    unhurried = margins()
    monkeypatch.setattr(interior_point, "_MOST_FOR_FULL_SLACK", 0)
    assert margins() == pytest.approx(unhurried, rel=1e-3)


def test_filters_that_are_too_slow_to_try_unasked_are_named(monkeypatch):
    for size in ("MOST_FOR_ONE_FILTER", "MOST_FOR_TWO_FILTERS"):
        monkeypatch.setattr(policy, size, 0)
    refused = kras.certify(DATA / "machines39.toml", method="newton")
    poles = re.search(r"--filters (\S+) was not tried", refused.reason)[1]
    assert not refused.certified and kras.certify(DATA / "machines39.toml", filters=poles).certified


def test_the_sparse_search_finds_the_modes_that_matter(monkeypatch, tmp_path):
    files = ANDES_CASES / "npcc"
    study = kras.init_study(
        files / "npcc.raw", tmp_path / "study.toml", dyr=files / "npcc_full.dyr", swing="torque"
    )
    dense = kras.eigenvalues(study)
    monkeypatch.setattr(spectrum, "LARGEST_DENSE", 0)
    sparse = kras.eigenvalues(study)
    assert not sparse.complete and sparse.max_real == pytest.approx(dense.max_real) and not sparse.stable
    swings = dense.values[(dense.values.real > -0.3) & (dense.values.imag > 1) & (dense.values.imag < 15)]
    assert len(swings) > 3 and np.abs(sparse.values - swings[:, None]).min(axis=1).max() < 1e-6


@pytest.mark.parametrize("method", ["newton", "central", "admm"])
def test_a_solve_that_will_not_fit_is_refused_with_the_figure(method, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 1000}))
    assert "GB of memory" in kras.certify("ieee39", method=method).reason
