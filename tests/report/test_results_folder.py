import json
import warnings
from pathlib import Path

import pytest

import kras
from kras.api.results_folder import REFUSAL, REPORT, publish, refusal_name, write_report

FIRST = {"certificate.json": "one", "region-A.png": "a", "region-B.png": "b", "outages.csv": "o"}
SECOND = {"certificate.json": "two", "region-C.png": "c"}


@pytest.fixture
def put(tmp_path_factory):
    def put(folder, files, report=REPORT):
        drafts = tmp_path_factory.mktemp("drafts")
        for name, text in files.items():
            (drafts / name).write_text(text)
        write_report(drafts / report, "<html></html>\n")
        with warnings.catch_warnings(record=True) as notices:
            warnings.simplefilter("always")
            publish(drafts, folder)
        return " ".join(str(notice.message) for notice in notices)

    return put


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


def test_a_second_run_removes_the_first_and_says_so_but_leaves_the_users_files(put, tmp_path):
    assert put(tmp_path, FIRST) == ""
    put(tmp_path, {}, refusal_name(tmp_path))
    assert {REPORT, REFUSAL, *FIRST} == set(contents(tmp_path))
    mine = {"study.toml": "s", "region-mine.png": "m", "region-B.png": "annotated"}
    for name, text in mine.items():
        (tmp_path / name).write_text(text)
    said = put(tmp_path, SECOND)
    after = contents(tmp_path)
    assert after.pop(REPORT) and after == mine | SECOND
    assert "removed an earlier run's results" in said and "5 files" in said
    assert "not from this run" in said and "region-B.png, region-mine.png" in said


def test_a_file_of_the_users_with_a_results_name_is_kept(put, tmp_path):
    (tmp_path / "certificate.json").write_text("mine")
    (tmp_path / "certificate-kept-1.json").write_text("older")
    assert "certificate-kept-2.json" in put(tmp_path, SECOND)
    after = contents(tmp_path)
    assert [after[f"certificate{end}.json"] for end in ("", "-kept-1", "-kept-2")] == ["two", "older", "mine"]


def test_a_refusal_leaves_the_plots_of_a_certificate_that_was_moved_away(put, tmp_path):
    put(tmp_path, FIRST)
    (tmp_path / "certificate.json").unlink()
    before = contents(tmp_path)
    assert "earlier run, and stay" in put(tmp_path, {}, refusal_name(tmp_path))
    assert before.items() < contents(tmp_path).items()


def test_a_damaged_list_of_files_removes_nothing(put, tmp_path):
    put(tmp_path, FIRST)
    (tmp_path / REPORT).write_text((tmp_path / REPORT).read_text()[:-30])
    put(tmp_path, SECOND)
    assert set(FIRST.values()) < set(contents(tmp_path).values())


@pytest.mark.parametrize("failure", [KeyboardInterrupt, PermissionError])
@pytest.mark.parametrize("step", range(8))
def test_a_run_that_is_cut_short_leaves_the_old_results_whole(put, tmp_path, monkeypatch, failure, step):
    put(tmp_path, FIRST)
    (tmp_path / "certificate.json").write_text(json.dumps("edited"))
    before = contents(tmp_path)
    rename, calls = Path.rename, []

    def failing(source, target):
        calls.append(source)
        if len(calls) == step + 1:
            raise failure
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises(kras.InputError if failure is PermissionError else failure):
        put(tmp_path, SECOND)
    assert contents(tmp_path) == before
