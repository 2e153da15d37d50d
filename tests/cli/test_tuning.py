"""Tuning for a damping ratio, checked by the eigenvalues of the study that it writes."""

import json
import shutil
import tomllib

import numpy as np
import pytest
from scipy.optimize import brentq

import kras
from kras.analysis.tuning import Tuner
from kras.api.tuning import tune
from kras.cli.main import invoke
from kras.system.requirement import Requirement
from kras.system.retuning import Parameter, retuned
from kras.system.study import Case, LoadRule
from support import KUNDUR


@pytest.fixture(scope="module")
def kundur(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuning")
    shutil.copy(KUNDUR / "kundur.raw", folder)
    kras.init_study(
        folder / "kundur.raw", folder / "study.toml", dyr=KUNDUR / "kundur_full.dyr", swing="torque"
    )
    return folder / "study.toml"


def comments(path):
    return [line.partition("#")[2] for line in path.read_text().splitlines()]


def test_kundurs_exciters_reach_the_damping_and_the_study_keeps_its_comments(kundur, tmp_path, capsys):
    output, certificate = tmp_path / "tuned.toml", tmp_path / "certificate.json"
    target = ["--parameters", "exciter.KA,exciter.KF", "--damping", "3.7%", "--json"]
    assert invoke(["tune", str(kundur), *target, "-o", str(output), "--certificate", str(certificate)]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["certified"] and 0.037 < kras.eigenvalues(output).least_damping < 0.038
    assert comments(output) == comments(kundur)
    written = {device["name"]: device["exciter"] for device in tomllib.loads(output.read_text())["device"]}
    for change in answer["changes"]:
        assert written[change["device"]][change["parameter"].removeprefix("exciter.")] == change["new"]
        assert 1 / 4 <= change["new"] / change["old"] <= 4
    assert json.loads(certificate.read_text())["damping"] == pytest.approx(0.037)
    assert kras.check(certificate).certified


def test_a_target_out_of_reach_exits_1_with_the_best_study(kundur, tmp_path, capsys):
    output = tmp_path / "best.toml"
    assert invoke(["tune", str(kundur), "--parameters", "G4:KA", "--damping", "5%", "-o", str(output)]) == 1
    assert "Not certified: no values within the bounds" in capsys.readouterr().out
    study = kras.load_study(kundur)
    scan = [retuned(study, {Parameter("G4", "exciter.KA"): gain}) for gain in np.geomspace(5, 80, 7)]
    best = max(kras.eigenvalues(one).least_damping for one in scan)
    assert kras.eigenvalues(output).least_damping == pytest.approx(best, abs=2e-5)


def test_the_change_is_the_least_that_meets_the_worst_case(kundur):
    """With one parameter, that is the root of the least damping, here after an outage at another load."""
    study = kras.load_study(kundur)
    parameter = Parameter("G4", "machine.Td0")
    case = Case(0.95, LoadRule(True), study.network.branch_names[0])

    def damping(value):
        tuned = retuned(study, {parameter: value})
        return kras.eigenvalues(kras.system.cases.study_in(tuned, case)).least_damping

    target = damping(8) + 0.003
    values, weakest = Tuner(study, {parameter: (2, 32)}, [case]).least_change(Requirement(target))
    assert values[parameter] == pytest.approx(
        brentq(lambda value: damping(value) - target, 2, 8, xtol=1e-3), rel=3e-3
    )
    assert weakest.damping == pytest.approx(target, abs=3e-5)


def test_the_target_holds_over_a_range_of_loads():
    scales = np.linspace(0.9, 1.1, 5)

    def least(study):
        return min(kras.eigenvalues(study, scale).least_damping for scale in scales)

    study = kras.load_study("ieee9")
    target = 1.2 * least(study)
    found = tune(study, parameters="D", damping=target, loads=(0.9, 1.1))
    assert found.certified and found.result.certificate.claims.loads == (0.9, 1.1)
    assert least(found.study) == pytest.approx(1.1 * target, rel=1e-3)


def test_a_study_that_meets_the_target_is_not_changed():
    found = tune("ieee9", parameters="D", damping="1%")
    assert found.certified and not found.changes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(parameters="exciter.KAA"), "did you mean 'exciter.KA'"),
        (dict(parameters="G9:exciter.KA"), "no subsystem 'G9'"),
        (dict(parameters="machine.D"), "no factor changes a zero"),
        (dict(parameters="KA", bounds={"KA": (-1, 5)}), "the sign of its value"),
        (dict(parameters="KA", bounds={"KF": (0.1, 1)}), "not among the parameters"),
        (dict(parameters="KA", factor=0.5), "above 1"),
        (dict(parameters="KA", damping=None), "needs a target"),
        (dict(parameters="KA", damping=3), "0.03 or 3%"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_written(kundur, tmp_path, options, words):
    with pytest.raises(kras.InputError, match=words):
        tune(kundur, tmp_path / "tuned.toml", **{"damping": 0.04, **options})
    assert not list(tmp_path.iterdir())


def test_the_study_to_tune_is_never_overwritten(kundur):
    with pytest.raises(kras.InputError, match="will not be overwritten"):
        tune(kundur, kundur, parameters="KA", damping=0.04)
