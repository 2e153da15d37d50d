import shutil
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import kras
from kras.cli.verdicts import rechecked
from kras.report.contents import ReportContents
from kras.report.device_views import _grid, _signs
from kras.report.refusals import Request
from kras.report.summary import summary_of
from kras.search.outages import Outage
from kras.system.tolerances import Tolerance
from support import entries

HOSTILE = "<script>alert(1)</script><b>Ж发电"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    keys = entries("ieee9")
    keys["device"][1]["name"] = HOSTILE
    return kras.run(keys, tmp_path_factory.mktemp("report"), loads=(0.9, 1.1), outages=True)


@pytest.mark.skipif(not BROWSER, reason="there is no Chromium")
@pytest.mark.long
def test_in_a_browser_a_selected_device_shows_its_charts_and_nothing_is_fetched(done):
    from playwright.sync_api import sync_playwright

    trouble = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER).new_page()
        page.on("console", lambda message: message.type == "error" and trouble.append(message.text))
        page.on("pageerror", trouble.append)
        page.on("dialog", trouble.append)
        page.on(
            "request",
            lambda request: (
                request.url.startswith(("file:", "data:", "blob:")) or trouble.append(request.url)
            ),
        )
        page.goto(done.report.as_uri())
        page.select_option("#device", label=HOSTILE)
        assert page.inner_text("#device-caption").startswith(HOSTILE)
        assert "P (MW)" in page.locator("#device-charts .js-plotly-plot").first.text_content()
        assert HOSTILE in page.text_content("#grid")
        low, high = map(done.load_range.mw, done.load_range.system)
        assert f"small disturbances at loads from {low:.0f} to {high:.0f} MW" in page.inner_text(".answer")
        page.locator("#grid").scroll_into_view_if_needed()
        for marker in page.locator("#grid .scatterlayer .trace:last-child .point").all():
            marker.click(force=True)
            page.wait_for_timeout(400)  # two quick clicks would be a double click
            trouble += [] if page.locator("#device-charts .js-plotly-plot").count() else ["no chart"]
    assert trouble == []


def test_an_uncertified_run_has_its_own_page_and_leaves_the_earlier_results(done):
    before = {file: file.read_bytes() for file in done.files}
    refused = kras.run("ieee39", done.report.parent, loads=(1, 1.8))
    assert refused.report.name == "report-not-certified.html" and "+0.004477" in refused.report.read_text(
        encoding="utf-8"
    )
    assert before == {file: file.read_bytes() for file in done.files}


def test_results_show_as_tables_in_which_names_stay_text(done):
    assert (
        "&lt;script&gt;" in done.load_range._repr_html_() and "<script>" not in done.load_range._repr_html_()
    )
    assert done.outages.to_frame().verdict.value_counts()["splits the grid"] == 3


def test_a_name_in_another_script_has_its_glyphs(done):
    from kras.report.figures import _families_with

    if not _families_with(frozenset(map(ord, "发电"))):
        pytest.skip("no installed font has Chinese")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        kras.plot_load_range(done.load_range).canvas.draw()


def test_run_takes_a_network_and_keeps_a_study_that_was_edited(command, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/study.toml").write_text("# mine")
    done = command("run", entries("ieee9")["network"], "-o", "out", "--loads", "1:1", "--json")
    assert done.json["certified"] and (tmp_path / "out/study.toml").read_text() == "# mine"
    assert "typical" in kras.load_study("out/study-2.toml").notes[0]
    assert done.json["notes"][0].split(".")[0] in (tmp_path / "out/report.html").read_text(
        encoding="utf-8"
    ).replace("&#39;", "'")


def rows_of(contents):
    return dict(summary_of(contents).rows + summary_of(contents).scope)


def contents_of(done, **changes):
    request = Request(done.study, done.result.certificate.claims.rule, (0.9, 1.1))
    return replace(ReportContents(request, done.result, done.load_range, outages=done.outages), **changes)


def test_the_damping_along_the_range_is_that_of_the_eigenvalues(done):
    assert (done.damping[0].scale, done.damping[-1].scale) == done.load_range.system
    for sample in (done.damping[0], done.damping[-1]):
        values = kras.eigenvalues(done.study, sample.scale).values
        assert sample.damping == pytest.approx(min(-values.real / abs(values)))
    assert f"{100 * min(one.damping for one in done.damping):.2f} %" in dict(done.summary.rows)["Damping"]


def test_the_summary_tells_the_range_that_was_claimed_from_the_followed_and_the_proved_one(done):
    low, high = (f"{done.load_range.mw(scale):.0f}" for scale in (0.9, 1.1))
    rows = rows_of(contents_of(done))
    assert done.load_proof.loads == done.result.certificate.claims.proved_loads == (0.9, 1.1)
    assert f"from {low} to {high} MW (load scales 0.9 to 1.1)" in rows["Proved"]
    assert f"made for {low} to {high} MW" in rows["In the file"] and "not proved" in rows["Checked"]
    unrepeated = kras.check(done.result.certificate, seconds=0)
    assert not any(
        line.startswith("Proved") for line in rechecked(done.result.certificate, unrepeated, None)[1]
    )


def test_an_end_is_blamed_on_the_grid_only_where_the_eigenvalues_end_too(done):
    ranges = replace(
        done.load_range,
        system=(0.5, 1.2),
        single=(0.5, 1.2),
        subsystems={"SG": (0.1, 1.2), "CD": (0.5, 2.0)},
        stable=(0.5, 1.9),
        stable_ends=("a limiter acts", "it folds"),
    )
    rows = rows_of(contents_of(done, ranges=ranges))
    assert rows["Lower end"].endswith("(load scale 0.5). Below that, a limiter acts.")
    assert "The certificate ends there, as SG leaves its region" in rows["Upper end"]
    assert rows["Upper end"].endswith("(load scale 1.9). Above that, it folds.")


def test_an_unstable_outage_is_the_next_step_and_outages_say_that_they_lack_the_tolerances(done):
    outages = replace(
        done.outages, outages=[*done.outages.outages, Outage(7, 8, "2", "unstable", "it swings")]
    )
    result = replace(
        done.result, certificate=replace(done.result.certificate, tolerances=(Tolerance("M", 0.1),))
    )
    rows = rows_of(contents_of(done, outages=outages, result=result))
    assert "branch 7-8 circuit 2. It swings." in rows["Next step"]
    assert "1 unstable" in rows["Outages"] and "without the tolerances" in rows["Outages"]
    assert "M ±10 %" in rows["Tolerances"]


def test_a_refusal_shows_the_mode_at_the_load_at_which_it_fails(ieee39):
    contents = ReportContents(Request(ieee39, span=(1, 1.8)), kras.certify(ieee39, loads=(1, 1.8)))
    assert contents.scale_of_modes == 1.8
    assert contents.modes[0].value == pytest.approx(0.004477, abs=1e-6)
    assert next(iter(contents.participation)) == "SG3"


def test_the_saved_picture_of_the_range_is_in_mw(done):
    chart = kras.plot_load_range(done.load_range, mw=True).axes[0]
    assert chart.get_xlabel() == "total load (MW)" and chart.lines[0].get_xdata()[0] == done.load_range.mw(1)


def test_a_chart_that_is_refined_along_its_edge_has_the_sign_of_every_point():
    disc = SimpleNamespace(margins=lambda points: 0.53 - np.hypot(points[..., 0], points[..., 1] - 0.1))
    corners = -np.ones(2), np.ones(2)
    signs = _signs(disc, *corners)
    assert np.mean((signs > 0) == (disc.margins(_grid(*corners, len(signs))) > 0)) > 0.998


def test_a_range_with_tolerances_ends_where_the_recheck_does(ieee9):
    certificate = kras.certify(ieee9, loads=(0.99, 1.01), tolerances={"SG:Td0": 0.05}).certificate
    ranges = kras.load_range(certificate)
    low, high = ranges.system
    assert low < 0.99 and high > 1.01 and ranges.single == ranges.system
    scales = low - 0.0005, low, high, high + 0.0005
    assert [kras.check(certificate, scale).certified for scale in scales] == [False, True, True, False]
    starts, stops = zip(*ranges.subsystems.values(), strict=True)
    assert (max(starts), min(stops)) == (low, high)
