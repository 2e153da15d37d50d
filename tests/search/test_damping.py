import dataclasses
import json

import numpy as np
import pytest

import kras
import terminal_oracle
from kras.formats.certificate_file import from_entries
from kras.system.requirement import Requirement
from support import ANDES_CASES


def true_value(study, key):
    modes = kras.eigenvalues(study).other_values
    return float(np.min(-modes.real / (np.abs(modes) if key == "damping" else 1)))


@pytest.mark.parametrize("key", ["damping", "decay"])
def test_nine_tenths_of_the_true_value_certifies_and_more_than_all_of_it_never(
    kundur, key, monkeypatch, tmp_path
):
    truth = true_value(kundur, key)
    result = kras.certify(kundur, ports="terminal", **{key: 0.9 * truth})
    assert result.certified and "in every mode" in result.reason
    result.certificate.save(tmp_path / "c.json")
    file = json.loads((tmp_path / "c.json").read_text())
    margins, coupling = terminal_oracle.margins_and_coupling(file, kundur)
    assert file[key] == 0.9 * truth and min(margins) > 0 > coupling
    assert not kras.check(from_entries(file | {key: 1.02 * truth}, "file")).certified

    refused = kras.certify(kundur, **{key: 1.02 * truth})
    assert refused.status == "underdamped" and "mostly in" in refused.reason
    monkeypatch.setattr("kras.search.coverage.Coverage.require_stable", lambda self, rows: None)
    assert kras.certify(kundur, method="newton", **{key: 1.02 * truth}).status in ("infeasible", "gave up")


def test_a_unit_exactly_at_a_limit_gets_a_damping_ratio_too(tmp_path):
    files = ANDES_CASES / "ieee14"
    study = kras.init_study(files / "ieee14.raw", tmp_path / "s.toml", dyr=files / "ieee14.dyr")
    assert kras.certify(study, damping=0.9 * true_value(study, "damping")).certified


@pytest.mark.parametrize("method", ["central", "admm"])
def test_the_other_solvers_take_a_damping_ratio(ieee9, method):
    assert kras.certify(ieee9, damping=0.3 * true_value(ieee9, "damping"), method=method).certified


def test_a_range_and_the_screened_rows_end_where_the_damping_does(kundur):
    certificate = kras.certify(kundur, loads=(0.95, 1.05), dispatch=True, damping="3%").certificate
    scales, buses = [0.6, 0.95, 1.05, 1.25], [load.bus for load in kundur.loads]
    found = kras.screen(certificate, kras.Conditions(buses, np.outer(scales, [1, 1])))
    ratios = np.array([kras.eigenvalues(kundur, scale, dispatch=True).least_damping for scale in scales])
    assert found.certified[1:3] == [True, True] and np.all(ratios[found.certified] > 0.03)
    assert any("damping ratio above 3 %" in note for note in found.notes)


def test_a_hermitian_storage_matrix_must_be_positive_as_a_whole(ieee9):
    certificate = kras.certify(ieee9, damping=0.01).certificate
    P, X = certificate.matrices["CD"]
    twist = 2 * np.sqrt(P[0, 0] * P[1, 1]) * np.array([[0, 1j], [-1j, 0]])

    def reason(more):
        return kras.check(
            dataclasses.replace(certificate, matrices=certificate.matrices | {"CD": (P + more, X)})
        ).reason

    assert "not positive definite" in reason(twist) and "passed" in reason(1e-9 * twist)


@pytest.mark.parametrize("damping", [3, "3", -0.1, "much", "300%"])
def test_a_ratio_that_may_mean_a_percentage_is_refused(damping):
    with pytest.raises(kras.InputError, match="0.03 or 3%"):
        Requirement.checked(damping)


def test_the_modes_of_a_frame_and_of_filters_never_stand_in_the_way(kundur):
    from kras.search.certify import searching
    from kras.search.options import SearchOptions

    with searching(kundur, SearchOptions(), requirement=Requirement(decay=30)) as searcher:
        poles = [pole for choice in searcher.policy.untried_filters(()) for pole in choice]
        assert min(searcher.blank.frames[0].gain, *poles) > 30
    with pytest.raises(kras.InputError, match="faster than the decay"):
        kras.certify(kundur, decay=0.1, filters="0.05")
