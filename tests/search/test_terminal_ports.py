import dataclasses
import json

import numpy as np
import pytest

import kras
import terminal_oracle
from kras.formats.certificate_file import from_entries
from kras.inequality.port import Port
from kras.inequality.storage import own_storages
from kras.verify.devices import with_own_storage
from support import DEVICES, alone, entries, random_conditions


def as_file(certificate, folder):
    certificate.save(folder / "certificate.json")
    return json.loads((folder / "certificate.json").read_text())


@pytest.fixture(scope="module")
def wide(kundur):
    return kras.certify(kundur, loads=(0.6, 1.2), dispatch=True).certificate


@pytest.mark.parametrize("side", ["voltage", "current"])
def test_the_port_is_what_an_engineer_measures(side):
    u, y = np.random.default_rng(0).normal(size=(2, 2))
    assert Port(terminal=True).map_at(side, u, y) == pytest.approx(
        terminal_oracle.port_map(side, u, y), abs=1e-8
    )


def test_one_certificate_covers_kundurs_load_range_and_holds_by_independent_formulas(wide, tmp_path):
    file = as_file(wide, tmp_path)
    assert (file["format"], file["coordinates"], "pieces" in file) == (4, "terminal", False)
    margins, coupling = terminal_oracle.margins_and_coupling(file, wide.study)
    assert min(margins) > 0 > coupling
    assert kras.check(tmp_path / "certificate.json").certified


def test_a_file_whose_coordinates_were_changed_is_refused(wide, box9, tmp_path):
    file = as_file(wide, tmp_path)
    del file["coordinates"]
    assert not kras.check(from_entries(file, "file")).certified
    assert not kras.check(
        from_entries(as_file(box9, tmp_path) | {"format": 4, "coordinates": "terminal"}, "file")
    ).certified
    with pytest.raises(kras.InputError, match="needs format 4"):
        from_entries(as_file(wide, tmp_path) | {"format": 3}, "file")


@pytest.mark.parametrize("method", ["newton", "central"])
def test_both_solvers_fold_in_loads_of_any_law_beside_both_kinds_of_port(method, tmp_path):
    keys = entries("ieee9") | {"loads": {"zip": [0.5, 0.2, 0.3]}}
    certificate = kras.certify(keys, loads=(0.9, 1.1), ports="terminal", method=method).certificate
    assert list(certificate.matrices) == ["SG", "VSG", "CD"]
    margins, coupling = terminal_oracle.margins_and_coupling(
        as_file(certificate, tmp_path), certificate.study
    )
    assert min(margins) > 0 > coupling
    assert not kras.check(dataclasses.replace(certificate, terminal=False)).certified


def test_no_unstable_equilibrium_is_covered_though_it_may_lie_in_every_region(ieee9, equilibria9):
    certificate = kras.certify(ieee9, equilibria=True, ports="terminal").certificate
    covered = kras.covers(certificate, equilibria9)
    assert covered[0] and not any(
        inside for inside, one in zip(covered, equilibria9, strict=True) if not one.stable
    )


def test_a_storage_matrix_for_each_point_reaches_where_a_constant_one_does_not(kundur, tmp_path):
    options = {"loads": (0.6, 1.4), "dispatch": True, "dispatch_limits": "off"}
    certificate = kras.certify(kundur, **options).certificate
    assert not certificate.pieces
    assert not kras.check(dataclasses.replace(certificate, storage_for_each_point=False)).certified
    far = kras.extract(certificate, 1.39)
    assert kras.check(dataclasses.replace(far, storage_for_each_point=False)).certified


def test_the_riccati_equation_gives_a_matrix_just_where_the_supply_allows_one():
    """For dx/dt = -x + u with the supply g² u² - x², one exists where the gain g exceeds 1."""
    F, W = np.array([[-1.0, 1.0]]), np.eye(2)
    assert list(own_storages(F, W, np.diag([-1, 0.99**2]), 0.0)) == []
    (P,), *_ = next(own_storages(F, W, np.diag([-1, 1.01**2]), 0.0))
    assert 2 * P - 1 > P**2 / 1.01**2 > 0


def test_a_point_with_only_an_indefinite_storage_matrix_is_outside():
    """Its response has a small gain at every frequency, whichever the sign of its pole."""

    def inside(pole):
        device = DEVICES["linear"] | {"A": (pole * np.eye(2)).tolist(), "D": np.zeros((2, 2)).tolist()}
        matrices = {"P": 1e-6 * np.eye(2), "X": np.diag([1.0, 1, -1, -1])}
        region = kras.given_certificate(alone(device), {"device": matrices}, 1e-6).region("device")
        return with_own_storage(region, region.subsystem.parameters[None], region.point[None]).margins.clear[
            0
        ]

    assert inside(-2.0) and not inside(2.0)


def test_rows_that_cannot_be_certified_are_named_and_left_out_on_request(ieee39):
    buses = [load.bus for load in ieee39.loads]
    rows = kras.Conditions(buses, np.outer([0.9, 9, 1.1, 1.8], np.ones(len(buses))))
    assert "--skip-failing-rows" in kras.certify(ieee39, conditions=rows).reason
    result = kras.certify(ieee39, conditions=rows, skip_failing_rows=True)
    assert list(result.certificate.claims.conditions.labels) == ["row 1", "row 3"]
    assert (
        "no steady state was found in condition 2" in result.reason
        and "stability in condition 4" in result.reason
    )
    found = kras.screen(result, rows, eigenvalues=True)
    assert found.certified == [True, False, True, False]
    assert [words[:8] for words in found.eigenvalues] == ["", "", "", "unstable"]


def test_of_many_rows_the_search_looks_at_a_few_and_the_recheck_at_all(ieee9, monkeypatch):
    monkeypatch.setattr("kras.search.rounds._MOST_ROWS", 10)
    monkeypatch.setattr("kras.search.rounds._FIRST_ROWS", 0)
    monkeypatch.setattr("kras.search.certify._STRETCHES", ())
    rows = random_conditions(ieee9, 60, 0)
    result = kras.certify(ieee9, conditions=rows, ports="terminal", slopes="none", filters="none")
    assert all(kras.screen(result, rows).certified)
