import copy
import dataclasses

import numpy as np
import pytest

import kras
from kras.system.tolerances import Tolerance
from support import DEVICES, entries, random_conditions


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr("kras.system.tolerances.INNER_SAMPLES", 4)


def test_a_certificate_carries_its_tolerances_and_is_refused_with_wider_ones(kundur, command):
    done = command(
        "certify", "ieee9", "--tolerance", "M=20%", "--tolerance", "SG:D=0.5", "-o", "c.json", "--json"
    )
    assert done.json["tolerances"] == {"M": 0.2, "SG:D": 0.5}
    checked = command("check", "c.json")
    assert checked.status == 0 and "SG:D ±50 %" in checked.out and "every corner" in checked.out
    certificate = kras.certify(kundur, tolerances={"exciter.KA": 0.1}).certificate
    wider = kras.check(dataclasses.replace(certificate, tolerances=(Tolerance("machine.H", 0.8),)))
    assert not wider.certified and "with machine.H" in wider.reason


@pytest.mark.parametrize(
    ("tolerances", "options", "cause"),
    [
        ({"exciter.KAA": 0.1}, {}, "did you mean 'exciter.KA'"),
        ({"G9:exciter.KA": 0.1}, {}, "no device 'G9'"),
        ({"exciter.KA": 20}, {}, "0.03 or 3%"),
        (["KA=0.1", "KA=0.2"], {}, "two tolerances"),
        ({"mva": 0.1}, {}, "parameter 'mva'"),
        ({"machine.xd1": 0.3}, {}, "machine.xd1 -30 % is no valid model.*reactances must rise"),
        ({"governor.R": 0.1}, {"loads": (0.99, 1.01)}, "governor.R of 'G1' moves the steady state"),
    ],
)
def test_what_can_have_no_tolerance_is_refused_by_name(kundur, tolerances, options, cause):
    with pytest.raises(kras.InputError, match=cause):
        kras.certify(kundur, tolerances=tolerances, **options)


def test_the_recheck_itself_refuses_a_parameter_that_moves_the_other_devices(ieee9):
    certificate = kras.certify(ieee9, loads=(0.95, 1.05), tolerances={"M": 0.01}).certificate
    forged = dataclasses.replace(certificate, tolerances=(Tolerance("d1", 0.001),))
    assert "has another steady state" in kras.check(forged).reason


def test_an_unstable_corner_is_named():
    rates, output = (lambda x, u, p: [(p.gain - 1) * x[0]]), (lambda x, u, p: [0.0, 0.0])
    kras.register_model("regenerative", rates, output, states=["x"], parameters=["gain"])
    keys = entries("ieee9")
    keys["device"].append({"name": "R", "bus": 4, "model": "regenerative", "gain": 0.8})
    assert kras.certify(keys, tolerances={"gain": 0.2}).certified
    result = kras.certify(keys, tolerances={"gain": 0.3})
    assert result.status == "unstable" and "gain high" in result.reason and "+0.04" in result.reason


def test_nothing_unstable_is_certified_among_random_grids_hours_and_tolerances(monkeypatch):
    monkeypatch.setattr("kras.search.coverage.Coverage.require_stable", lambda self, rows: None)
    monkeypatch.setattr("kras.search.certify._STRETCHES", ())
    generator, verdicts = np.random.default_rng(1), []
    for seed in range(8):
        devices = [
            {"name": f"G{bus}", "bus": bus, **DEVICES["sg"], "D": generator.uniform(-0.06, 0.15)}
            for bus in (1, 2, 3)
        ]
        keys = {"network": entries("ieee9")["network"], "device": devices}
        study = kras.load_study(keys)
        hours, shares = random_conditions(study, 4, seed), {"D": generator.uniform(0.1, 0.9), "xd1": 0.1}
        options = {"dispatch": True, "ports": "terminal", "filters": "5", "method": "newton", "seconds": 5}
        result = kras.certify(study, conditions=hours, tolerances=shares, **options)
        verdicts.append(result.certified)
        for _ in range(6 if result.certified else 0):
            other = copy.deepcopy(keys)
            for device in other["device"]:
                for name, share in shares.items():
                    device[name] *= 1 + share * np.clip(generator.normal(0, 2), -1, 1)
            assert stable_in_every_row(kras.load_study(other), hours)
    assert 2 <= sum(verdicts) <= 6


def stable_in_every_row(study, hours):
    from kras.system.loading import Loading, load_rule
    from kras.system.spectrum import spectrum_at

    points, found = Loading(study, load_rule(study, True)).in_conditions(hours)
    return found.all() and all(spectrum_at(study, points[[row]]).stable for row in range(len(hours)))
