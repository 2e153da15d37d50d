import io
import sys
from dataclasses import replace

import pytest

import kras
from kras.cli.terminal import printable
from kras.cli.verdicts import rechecked
from kras.report.refusals import Request, refusal_summary
from kras.report.wording import Megawatts, claims_summary
from kras.search.outcome import Result, SearchStatus
from kras.system.load_rule import LoadRule, Transfer


def test_certify_gives_the_verdict_in_mw_and_the_evidence_last(command, ieee39):
    lines = command("certify", "ieee39", "--loads", "0.9:1.1", "-o", "c.json").out.splitlines()
    ranges = kras.load_range("c.json")
    span = f"from {ranges.mw(0.9):,.0f} to {ranges.mw(1.1):,.0f} MW (load scales 0.9 to 1.1)."
    assert lines[0] == f"Certified: the grid is stable for small disturbances at loads {span}"
    labels = [line.split(":")[0] for line in lines]
    assert labels.index("Checked") < labels.index("Note") < labels.index("Evidence")
    assert all(line.isascii() for line in lines)
    certificate = kras.load_certificate("c.json")
    assert rechecked(certificate, kras.check(certificate), None)[1][0] == lines[0]
    at_one = rechecked(certificate, kras.check(certificate, 1.05), 1.05)[1][0]
    assert at_one.endswith(f"at a load of {ranges.mw(1.05):,.0f} MW (load scale 1.05).")


def test_a_range_apart_from_the_power_flow_does_not_claim_the_gap(loads39):
    apart = replace(loads39, claims=replace(loads39.claims, loads=(1.2, 1.3)))
    mw = Megawatts(apart.study, apart.claims.rule)
    assert f"of {mw(1):,.0f} MW and from {mw(1.2):,.0f} to" in claims_summary(apart).headline


def test_a_transfer_is_never_called_a_load(ieee9):
    mw = Megawatts(ieee9, LoadRule(True, None, True, Transfer(1, 2, 1000.0)))
    assert mw.where([(0.9, 1.3)]) == "at transfers from area 1 to area 2 of -100 to 300 MW"
    assert mw.amount(1.3) == "300 MW" and mw.how_it_changes().label == "Transfer"


@pytest.mark.parametrize("status", [one for one in SearchStatus if one is not SearchStatus.CERTIFIED])
def test_only_a_failing_mode_is_held_against_the_grid(ieee9, status):
    result = Result(False, "at load scale 2, it fails", status=status.value, limiting=("SG",))
    summary = refusal_summary(Request(ieee9, span=(1, 2)), result)
    rows = dict(summary.rows)
    against = status in (SearchStatus.UNSTABLE, SearchStatus.UNDERDAMPED)
    assert summary.headline.startswith("the grid") == ("kras tune" in rows["Next step"]) == against
    assert ("--seconds" in rows["Next step"]) == (status is SearchStatus.OUT_OF_TIME)
    assert rows["Why"] == f"At load scale 2 ({Megawatts(ieee9, LoadRule())(2):,.0f} MW), it fails."
    assert rows["Limited by"].startswith("SG")


def test_a_console_without_our_signs_gets_them_spelled(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert printable("1 ± 2j, ζ") == "1 +/- 2j, zeta"


def test_simulate_says_that_terminal_ports_have_no_storage_function(command, tmp_path):
    kras.certify("ieee9", ports="terminal").certificate.save(tmp_path / "c.json")
    done = command("simulate", "ieee9", "--until", 0.1, "--steps", 5, "--certificate", "c.json", "-o", "out")
    assert done.status == 0 and "no storage function" in done.out and "Outside their" not in done.out
    assert "storage" not in (tmp_path / "out/simulation.csv").read_text().splitlines()[0]
