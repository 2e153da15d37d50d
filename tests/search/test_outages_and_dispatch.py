"""Outages over a range of loads, and certificates under dispatch, through the commands."""

from pathlib import Path

import numpy as np
import pytest

import kras
from kras.system.cases import steady_state
from kras.system.loading import load_rule
from kras.system.spectrum import spectrum_at
from kras.system.study import Case
from support import DATA


@pytest.fixture(scope="module")
def two_machines(tmp_path_factory):
    """240 MW of load, and units of 100 and 200 MW with no governors. Two lines join bus 2 and bus 3."""
    folder = DATA / "faults" / "outage-frequency"
    path = tmp_path_factory.mktemp("two") / "study.toml"
    kras.init_study(folder / "case.raw", path, dyr=folder / "case.dyr", swing="torque")
    return path


def test_the_table_of_outages_tells_of_a_far_frequency(command, two_machines):
    split, first, _ = command("outages", two_machines, "--json").json["outages"]
    assert split["verdict"] == "splits the grid" and "loads" not in split
    assert first["verdict"] == "certified" and "64.9 Hz is far from the nominal 60 Hz" in first["reason"]


def test_each_outage_gets_the_loads_that_are_certified(command, two_machines):
    done = command("outages", two_machines, "--loads", "1.15:1.3", "-o", "c.json", "--json")
    outage = done.json["outages"][1]
    assert outage["verdict"] == "not certified" and "the units cannot supply it" in outage["reason"]
    low, high = outage["loads"]
    assert low == 1.15 and 1.2 < high < 300 / 240
    assert command("check", "c.json").status == 0
    claims = [piece.claims for piece in kras.load_certificate("c.json").pieces]
    assert max(claim.outage_loads[1] for claim in claims) == high and all(
        claim.rule.limits for claim in claims
    )


def test_an_outage_says_where_it_lacks_the_damping(two_machines):
    study = kras.load_study(two_machines)
    rule = load_rule(study, True)

    def damping(scale):
        network, point = steady_state(study, Case(scale, rule, study.network.branch_names[1]))
        mode = spectrum_at(study, point, network).least_damped
        return -mode.real / abs(mode)

    wanted = damping(1.05)
    assert damping(1.0) < wanted < damping(1.1)
    outage = kras.outages(study, loads=(1, 1.1), damping=wanted, seconds=20).outages[1]
    assert outage.verdict == "not certified" and "below load scale 1.05" in outage.reason
    assert outage.loads is None and "the power flow has no certificate" in outage.reason


def test_a_certificate_keeps_the_rule_that_it_was_made_with(command, two_machines):
    for limits, status in (("on", 1), ("off", 0)):
        asked = "--dispatch", "--dispatch-limits", limits, "--loads", "1:1.05"
        assert command("certify", two_machines, *asked, "-o", "c.json").status == 0
        ranges = kras.load_range("c.json")
        assert ("cannot supply" in ranges.stable_ends[1]) == bool(status)
        assert ("dispatch_limits" in Path("c.json").read_text()) == bool(status)


def test_the_load_range_does_not_step_over_a_steep_stretch():
    study = kras.load_study(DATA / "faults" / "between-points" / "study.toml")
    ranges = kras.load_range(kras.certify(study, loads=(1, 1.05), dispatch=True).certificate)
    assert 1.05 <= ranges.system[1] < 1.053 and np.isclose(ranges.stable[1], ranges.system[1], atol=0.002)
