import shutil
import warnings

import pytest

import kras
from support import entries

HOSTILE = "<script>alert(1)</script><b>Ж发电"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    keys = entries("ieee9")
    keys["device"][1]["name"] = HOSTILE
    return kras.run(keys, tmp_path_factory.mktemp("report"), loads=(0.9, 1.1), outages=True)


@pytest.mark.skipif(not BROWSER, reason="there is no Chromium")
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
