import csv
import html.parser
import json
import queue
import shutil
import subprocess
import sys
import threading
import types

import numpy as np
import pytest

import kras
from kras.formats.conditions_file import as_conditions
from support import DATA, EXPECTED, STUDIES, copy_study

NAMES = ["<script>alert(1)</script>", "=1+1", r"$\frac$", "../x", "[bold]_x"]


def test_the_commands_give_the_promised_keys_and_statuses(command, tmp_path):
    made = command("certify", "ieee9", "--loads", "0.9:1.1", "--box", 0.01, "-o", "c.json", "--json")
    assert (made.status, made.json["certified"], made.json["method"]) == (0, True, "newton") and made.json[
        "iterations"
    ] > 0
    file = json.loads((tmp_path / "c.json").read_text())
    assert (file["format"], file["filters"]) == (1, [])
    assert [sorted(item) for item in file["subsystems"][2:4]] == [
        ["P", "X", "bus", "name", "port"],
        ["X", "bus", "name", "port"],
    ]
    assert {item["level"] for item in file["evidence"]} == {
        "checked at points",
        "sampled with a bound",
        "proved",
    }
    assert command("check", "c.json", "--json").json["certified"]
    assert [command("check", "c.json", "--load", scale).status for scale in (1.05, 3)] == [0, 1]
    swept = command(
        "sweep", "c.json", "--device", "SG", "--samples", "1e4", "--box", 0.01, "--backend", "xla", "--json"
    )
    assert (swept.json["samples"], swept.json["inside"], swept.json["backend"]) == (10**4, 10**4, "xla")
    ranges = command("range", "c.json", "--json").json
    assert ranges["system"][0] <= 0.9 and ranges["system"][1] >= 1.1 and "load 5" in ranges["subsystems"]
    assert [command("prove", "c.json", "--box", box, "--json").json["proved"] for box in (0.01, 0.5)] == [
        True,
        False,
    ]
    assert command("prove", "c.json", "--box", 0.5).status == 1
    (tmp_path / "rows.csv").write_text("hour,5,7\n=a,1.05,1.05\nb,3,3\n")
    screened = command("screen", "c.json", "rows.csv", "-o", "verdicts.csv", "--json")
    assert (screened.status, screened.json["certified"]) == (0, [True, False])
    assert [row[:2] for row in csv.reader((tmp_path / "verdicts.csv").open())][1:] == [
        ["'=a", "True"],
        ["b", "False"],
    ]
    found = command("equilibria", "ieee9", "--starts", 20, "--certificate", "c.json", "--json").json[
        "equilibria"
    ][0]
    assert found["covered"] and found["points"]["CD"] == pytest.approx(
        EXPECTED["ieee9"]["equilibria"][0]["CD"], abs=1e-6
    )
    modes = command("eig", "ieee39", "--load", 1.5, "-o", "modes.pdf", "--json").json
    assert (modes["states"], modes["max_real"]) == (35, pytest.approx(-0.029842, abs=1e-6))
    bus = command("flow", STUDIES / "ieee9.m", "--json").json["buses"][1]
    assert (bus["bus"], bus["vm"], bus["va"]) == (2, 1, pytest.approx(np.degrees(0.168751), abs=1e-4))
    assert command("certify", "ieee9", "--method", "admm", "--admm", "mu=5", "--plot", "admm.png").status == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "admm.png",
        "c.json",
        "modes.pdf",
        "rows.csv",
        "verdicts.csv",
    ]


def test_not_certified_exits_1_and_keeps_the_old_output(command, tmp_path):
    (tmp_path / "certificate.json").write_text("old")
    for arguments in (("certify", "-o", "certificate.json"), ("run", "-o", ".")):
        result = command(*arguments, "ieee39", "--loads", "1:1.8", "--json")
        assert result.status == 1 and "unstable" in result.json["reason"]
    assert {path.name for path in tmp_path.iterdir()} == {"certificate.json", "report-not-certified.html"}
    assert (tmp_path / "certificate.json").read_text() == "old"


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.long
def test_the_whole_job_keeps_names_as_text_and_stays_in_its_folder(command, tmp_path):
    study = copy_study(tmp_path, "network =", "notes = ['<b>made up</b>']\nnetwork =")
    text = study.read_text()
    for old, name in zip(('"SG"', '"VSG"', '"CD"'), NAMES, strict=False):
        text = text.replace(old, f"'{name}'")
    for bus, name in zip((5, 7), NAMES[3:], strict=True):
        text += f"\n[[device]]\nname = '{name}'\nbus = {bus}\nshare = 0.5\n"
        text += "model = 'cd'\ntau1 = 0.3\ntau2 = 6\nd1 = 0.01\nd2 = 0.01\n"
    study.write_text(text)
    done = command("run", study, "-o", "deep/out", "--seconds", 10, "--json")
    out = tmp_path / "deep" / "out"
    assert (
        done.status == 0
        and done.json["system"][0] < 0.9
        and done.json["system"][1] > 1.1
        and done.json["proved_box"] > 0
    )
    assert [path.name for path in (tmp_path / "deep").iterdir()] == ["out"]
    assert len(list(out.glob("region-*.png"))) == 5 and command("check", out / "certificate.json").status == 0
    page = Page((out / "report.html").read_text(encoding="utf-8"))
    assert page.tags.count("script") == 3 and "b" not in page.tags and page.sources == ["data:,"]
    assert all(name in page.text for name in [*NAMES, "<b>made up</b>", "proved"])
    assert all(name in command("range", out / "certificate.json").out for name in NAMES)
    moved = command(
        "simulate",
        study,
        "--kick",
        "0:=1+1:omega:0.01",
        "--until",
        0.2,
        "--certificate",
        out / "certificate.json",
        "-o",
        out,
    )
    assert moved.status == 0
    for name in ("sweeps.csv", "simulation.csv"):
        cells = [cell for row in csv.reader((out / name).open()) for cell in row]
        assert any(cell.startswith("'=1+1") for cell in cells) and not any(
            cell.startswith("=") for cell in cells
        )


def test_a_cross_section_has_units_and_its_edge_is_where_the_margin_is_zero(box9):
    region = box9.region("SG")
    chart = kras.plot_region(region, ["delta", "V_Q"]).axes[0]
    assert (chart.get_xlabel(), chart.get_ylabel()) == (r"$\delta$ (rad)", "$V_Q$ (p.u.)")
    edge = np.vstack([path.vertices for path in chart.collections[0].get_paths()])
    pixel, sides = np.array([np.ptp(chart.get_xlim()), np.ptp(chart.get_ylim())]) / 400, []
    for offset in ([2, 2], [-2, 2], [2, -2], [-2, -2], [0, 0]):
        points = np.tile(region.point, (len(edge), 1))
        points[:, [0, 4]] = edge + offset * pixel
        sides.append(region.contains(points, "reference"))
    assert np.mean(np.any(sides, axis=0) & ~np.all(sides, axis=0)) > 0.97


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"ieee9.m"', '"gone.m"', "line 2: gone.m: cannot read it: no such file"),
        ('"sg"', '"sgg"', "line 7 (device 'SG'): unknown model 'sgg'"),
        ("Td0 =", "Tdo =", "line 10 (device 'SG'): unknown key 'Tdo'"),
        ("Td0 = 4.81", "Td0 = 0", "line 10 (device 'SG'): 'Td0' must be positive"),
        ("Td0 = 4.81", "", "line 4 (device 'SG'): 'Td0' is missing"),
        ("KQ = 0.01", "KQ = nan", "line 21 (device 'VSG'): 'KQ' must be a finite number"),
        ("KQ = 0.01", "KQ = 0,01", "not valid TOML"),
        ("bus = 2", "bus = 99", "line 17 (device 'VSG'): bus 99 does not exist"),
        ("bus = 2", "bus = 4", "no device takes the generation at bus 2"),
        ("bus = 2", "bus = 2\nshare = 0.5", "add up to 0.5"),
        ('name = "CD"', 'name = "load 5"', "also named 'load 5'"),
        ("M = 0.1605", "H = 5", "needs the grid's frequency"),
        ("network =", "balance = 'X'\nnetwork =", "line 2: unknown balance 'X'"),
        ("network =", "loads.zip = [1, 1, 0]\nnetwork =", "add up to 2"),
        ("network =", "a = " + "[" * 5000 + "]" * 5000 + "\nnetwork =", "nested more than 50"),
        (
            "d2 = 0.01",
            "d2 = 0.01\n[[device]]\nname = 'S'\nbus = 3\nmodel = 'source'",
            "both have a current port",
        ),
    ],
    ids=lambda text: text[:25],
)
def test_a_bad_study_exits_2_with_the_place_and_the_cause(command, tmp_path, old, new, message):
    copy_study(tmp_path, old, new)
    (tmp_path / "c.json").write_text("old")
    result = command("certify", "study.toml", "-o", "c.json")
    assert (result.status, result.out) == (2, "") and "study.toml" in result.err and message in result.err
    assert (tmp_path / "c.json").read_text() == "old"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("certify ieee40", "the shipped studies are"),
        ("certify ieee9 --loads 1.5", "LO:HI"),
        ("certify ieee9 --loads 1.5:0.5", "lower end first"),
        ("certify ieee9 --loads nan:1", "load scale"),
        ("certify ieee9 --box -1", "radius"),
        ("certify ieee9 --method simplex", "unknown method"),
        ("certify ieee9 --filters 0", "poles"),
        ("certify ieee9 --solver osqp", "semidefinite"),
        ("certify ieee9 --ray nowhere", "HOST:PORT"),
        ("certify ieee9 -o .", "it is a folder"),
        ("run ieee9 -o c.json", "not a folder"),
        ("check missing.json", "no such file"),
        ("sweep c.json --device X --box 1", "no subsystem 'X'"),
        ("sweep c.json --device SG --box 1 --samples 0", "samples"),
        ("sweep c.json --device SG --box 1 --backend gpu", "unknown backend"),
        ("plot c.json --device SG --axes E,F -o f.png", "no coordinate or parameter 'F'"),
        ("plot c.json --device SG -o c.json", "must end in"),
        ("eig ieee39 --load 50", "no equilibrium"),
        ("simulate ieee9 --load-step 99:1 -o out", "outside the simulation"),
        ("simulate ieee39 --certificate c.json -o out", "another study"),
    ],
)
def test_a_bad_argument_exits_2(command, tmp_path, arguments, message):
    shutil.copy(DATA / "format-1-equilibria.json", tmp_path / "c.json")
    result = command(*arguments.split())
    assert result.status == 2 and message in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["c.json"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_resaved_study_reads_like_the_clean_one(tmp_path, encoding, ieee9):
    study = copy_study(tmp_path, "# One", "# Größe: one")
    study.write_bytes(study.read_text(encoding="utf-8").replace("\n", "\r\n").encode(encoding))
    assert kras.load_study(study).entries == ieee9.entries


@pytest.mark.parametrize(
    ("text", "encoding", "labels"),
    [
        ("5,7\n0.9,1.1\n1,1.25", "utf-8", ()),
        ("5,0E+00;7,0E+00\n9,0E-01;1,1\n1;1,25", "utf-8", ()),
        (
            "Lastfälle 2030;;\r\n\r\nZeit;5;7;\r\nMärz;0,9;1,1;\r\n;;;\r\nMai;1;1,25;\r\n",
            "cp1252",
            ["März", "Mai"],
        ),
        ("2030\n\t5\t7\n1\t0,9\t1,1\n2\t1\t1,25\n", "utf-16", ["1", "2"]),
        (
            'sep=,\n"time","Bus 5","7.0"\n"1 Jan, 0:00","0,9",110%\nb, 1, 1.25\n',
            "utf-8-sig",
            ["1 Jan, 0:00", "b"],
        ),
    ],
)
def test_conditions_read_as_spreadsheets_save_them(tmp_path, text, encoding, labels):
    (tmp_path / "rows.csv").write_bytes(text.encode(encoding))
    rows = as_conditions(tmp_path / "rows.csv")
    assert (rows.buses, rows.factors.tolist(), rows.labels) == ((5, 7), [[0.9, 1.1], [1, 1.25]], labels)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5,7\n1,x\n", "line 2, bus 7: 'x'"),
        ("5,7\n0,9,1,1\n", "line 2: the row has 4 factors"),
        ("5,7,9\n1,,1\n", "an empty cell"),
        ("5,7\n", "no condition"),
        ("5,x,7\n1,2,3\n4,5,6\n", "line 1: no header was found, as 'x'"),
        ("5,70\n1,1\n", "bus 70"),
    ],
)
def test_bad_conditions_name_the_place(tmp_path, box9, text, message):
    (tmp_path / "rows.csv").write_text(text)
    with pytest.raises(kras.InputError, match=message):
        kras.screen(box9, tmp_path / "rows.csv")


@pytest.mark.parametrize(
    ("arguments", "absent"),
    [
        (["--help"], {"jax", "numpy"}),
        (["check", str(DATA / "format-1-equilibria.json")], {"cvxpy", "ray", "llvmlite"}),
    ],
)
def test_a_command_imports_no_more_than_it_needs(arguments, absent):
    code = f"import sys, kras.cli.main as cli; assert cli.invoke({arguments}) == 0; print(*sys.modules)"
    modules = set(
        subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        ).stdout.split()
    )
    assert "kras" in modules and not modules & absent


def test_every_public_name_loads_from_its_home():
    assert [getattr(kras, name).__name__ for name in kras.__all__] == kras.__all__


@pytest.mark.parametrize("method", ["newton", "admm"])
def test_an_interrupted_search_goes_on_from_its_state(ieee9, tmp_path, monkeypatch, method):
    from kras.search.checkpoint import Slot

    saves, save, state = [], Slot.save, tmp_path / "search.state"

    def counted(slot, **arrays):
        save(slot, **arrays)
        saves.append(1)
        if len(saves) == 6:
            raise KeyboardInterrupt

    monkeypatch.setattr(Slot, "save", counted)
    with pytest.raises(KeyboardInterrupt):
        kras.certify(ieee9, method=method, state=state)
    with pytest.warns(kras.Notice, match="going on"):
        result = kras.certify(ieee9, method=method, state=state)
    assert result.certified and len(saves) - 6 <= result.iterations - 5 and not state.exists()


def test_a_pipe_hears_of_a_long_step_that_reports_nothing(monkeypatch):
    from kras.cli.terminal import ProgressLines

    lines = queue.Queue()
    monkeypatch.setattr(sys, "stderr", types.SimpleNamespace(write=lines.put, flush=lambda: None))
    show, threads = ProgressLines(seconds=0.01), threading.active_count()
    with show("Searching", None), show("Following each outage", 7) as advance:
        advance(2)
        while not lines.get(timeout=30).endswith(" s] Following each outage: 2 of 7"):
            pass
    assert threading.active_count() <= threads


def test_a_mistyped_bus_does_not_become_a_column_of_labels(tmp_path):
    (tmp_path / "rows.csv").write_text("day,hour,5a,7\nMon,1,0.9,1.1\n")
    with pytest.raises(kras.InputError, match="line 1: '5a' is not a bus number"):
        as_conditions(tmp_path / "rows.csv")
