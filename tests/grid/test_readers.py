import importlib
import re
import warnings

import numpy as np
import pytest
import scipy.io
from pypower.api import ppoption, runpf

import kras
from support import CASES, ROOT, STUDIES, TWO_AREA_RAW

PUBLIC = ROOT.parent / "shared" / "grids" / "public"
NINE = (STUDIES / "ieee9.m").read_text()
needs_public = pytest.mark.skipif(not PUBLIC.is_dir(), reason="other people's network files are not here")


def plain_case(text):
    """Reads plain tables with no help from kras."""
    case = {"version": "2", "baseMVA": float(re.search(r"mpc\.baseMVA = *([\d.]+)", text)[1])}
    for name in ("bus", "gen", "branch"):
        rows = (
            re.sub("%.*", "", re.search(rf"mpc\.{name} = \[(.*?)\];", text, re.S)[1])
            .replace(";", "\n")
            .split("\n")
        )
        case[name] = np.array([row.split() for row in rows if row.strip()], float)
    return case


def pypower_voltages(case):
    with warnings.catch_warnings(action="ignore"):
        solved, success = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10))
    assert success
    return solved["bus"][:, 7] * np.exp(1j * np.radians(solved["bus"][:, 8]))


def flow_of(text, folder, name="case.m", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return kras.power_flow(folder / name)


@pytest.mark.parametrize(
    "case", ["14", "24_ieee_rts", "89pegase", "145", "300", "_ACTIVSg500", "1888rte", "2736sp"]
)
def test_plain_cases_agree_with_pypower(case):
    path = CASES / f"case{case}.m"
    assert kras.power_flow(path).voltage == pytest.approx(
        pypower_voltages(plain_case(path.read_text())), abs=1e-6
    )


@pytest.mark.parametrize(("case", "lowest"), [("33bw", 0.9131), ("69", 0.9092), ("85", 0.8739)])
def test_statements_after_the_tables_are_applied(case, lowest):
    assert kras.power_flow(CASES / f"case{case}.m").vm.min() == pytest.approx(lowest, abs=5e-5)


def test_a_power_factor_statement_is_applied():
    load = kras.power_flow(CASES / "case141.m").load.sum()
    assert load.real / abs(load) == pytest.approx(0.85)


def test_a_dictionary_and_a_mat_file_read_like_the_script(tmp_path):
    case = importlib.import_module("pypower.case30").case30()
    scipy.io.savemat(tmp_path / "struct.MAT", {"mpc": case}, do_compression=True)
    scipy.io.savemat(tmp_path / "loose.mat", case)
    for source in (case, tmp_path / "struct.MAT", tmp_path / "loose.mat"):
        assert kras.power_flow(source).voltage == pytest.approx(pypower_voltages(case), abs=1e-8)


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: "\ufeff" + text.replace("\n", "\r\n"), "utf-8"),
        (lambda text: text.replace("\n", "\r"), "utf-16"),
        (lambda text: text, "utf-16-be"),
        (lambda text: text.replace("WSCC", "Réseau – WSCC"), "cp1252"),
        (lambda text: re.sub(r"(\d) (?=[-\d])", r"\1,", text), "utf-8"),
        (lambda text: text.replace(" 90 30 ", " 90 ... the rest follows\n 30 "), "utf-8"),
        (lambda text: text + "%{\nmpc.baseMVA = 1;\n%{\n%}\nnonsense\n%}\nend\n", "utf-8"),
        (lambda text: text.replace(" 90 30 ", " 3*(20 + 10) 34 - 2^2 ").replace(" -300 ", " -3e2 "), "utf-8"),
        (lambda text: re.sub("%.*", "", text).replace(";\n", "\n"), "utf-8"),
        (lambda text: text.replace("mpc", "grid") + "grid.bus_name = {'a % }'; 'it''s'};", "utf-8"),
        (lambda text: text.replace("mpc.", "").replace("mpc =", "[baseMVA, bus, gen, branch] ="), "utf-8"),
        (
            lambda text: (
                text.replace(" 90 30 ", " 1 30 ") + "define_constants;\nmpc.bus(mpc.bus(:, 1) == 5, PD) = 90;"
            ),
            "utf-8",
        ),
        (
            lambda text: (
                text.replace(" 125 50 ", " 1 1 ")
                + "if 2 < 1\n f(x(end));\nelse\n mpc.bus(end, 3:4) = [125 50];\nend"
            ),
            "utf-8",
        ),
    ],
)
def test_a_file_as_people_save_it_reads_like_the_clean_one(tmp_path, change, encoding):
    expected = pypower_voltages(plain_case(NINE))
    assert flow_of(change(NINE), tmp_path, "CASE.M", encoding).voltage == pytest.approx(expected, abs=1e-9)


def test_real_network_features_agree_with_pypower():
    case = plain_case(NINE)
    case["gen"] = np.vstack(
        [case["gen"], [2, 20, 0, 99, -99, 1, 100, 1, 99, 0], [7, 50, 0, 99, -99, 1, 100, 0, 99, 0]]
    )
    case["bus"][6, 1], case["bus"][5, 2] = 2, -20  # a PV bus with no generator in service; a negative load
    case["branch"][1, 8:10], case["branch"][4, 2:4], case["branch"][7, 10] = (0.97, 4), (0, 1e-5), 0
    for table, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        case[table][:, :columns] *= 11
    expected = pypower_voltages(case)
    case["bus"] = np.vstack([case["bus"], [500, 4, 10, 0, 0, 0, 1, 1, 0, 345, 1, 1.1, 0.9]])
    assert kras.power_flow(case).voltage == pytest.approx(expected, abs=1e-8)
    case["branch"][4, 3] = 1e-9
    assert kras.power_flow(case).voltage == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "mpc.baseMVA = 100;",
            "mpc.baseMVA = 100;\nsystem('touch x');",
            r"line 6: 'system' is not a variable or function",
        ),
        (
            "mpc.baseMVA = 100;",
            "mpc.baseMVA = 100; mpc = scale_load(2, mpc);",
            "line 5: cannot understand 'scale_load'",
        ),
        ("mpc.baseMVA = 100;", "mpc.baseMVA = 100;\nfor k = 1:2\nend", "line 6: cannot understand"),
        ("mpc.baseMVA = 100;", "", "no 'baseMVA'"),
        ("mpc.baseMVA = 100;", "mpc.baseMVA = " + "(" * 999, "nested more than 50"),
        ("mpc.baseMVA = 100;", "x = 1:1e12;", "limit"),
        ("mpc.baseMVA = 100;", "mpc.baseMVA = 100; mpc.dcline = [4 99 1 10];", "DC line ends at bus 99"),
        (" 90 30 ", " NaN 30 ", r"line 13: row 5 of 'bus', column 3 \(PD\): NaN"),
        (" 90 30 ", " 90 ", "line 13: this row has 12 values"),
        (" 90 30 ", " 90000 30000 ", "lowest voltages at bus 5 .* kW"),
        (" 90 30 ", " 900 300 ", "lowest voltages at bus 5 .* more load"),
        ("  4 1 0", "  4 0 0", "bus 4 has type 0"),
        ("  4 1 0", "  5 1 0", "bus 5 is listed twice"),
        ("  9 4 0.01", "  9 44 0.01", "bus 44, which does not exist"),
        ("0.0586 0 300 300 300 0 0 1", "0.0586 0 300 300 300 0 0 0", "island of bus 3 has no slack"),
    ],
)
def test_what_is_not_understood_is_refused_with_its_cause(tmp_path, old, new, message):
    with pytest.raises(kras.InputError, match=message):
        flow_of(NINE.replace(old, new, 1), tmp_path)


def raw(revision=33, transformer=None, load="10, 5", shunt=20, more=()):
    """Three buses, written field by field for one revision."""
    ratings, node = ("'name'," + "0," * 12 if revision >= 34 else "0,0,0,"), "0," * (revision == 35)
    switched = {31: "3,1,1.1,0.9,0,100,'',", 35: "3,'1',1,0,1,1.1,0.9,0,0,100,'',"}.get(
        revision, "3,1,0,1,1.1,0.9,0,100,'',"
    )
    sections = {
        "bus": ["1,'A/1, north',220,3", "2,'B',110,1", "3,'C',20,1"],
        "load": ["2,'1',1,1,1,50,20", f"3,'1',1,1,1,{load}", "3,'2',0,1,1,999,0"],
        "shunt": ["2,'1',1,1,8"],
        "generator": [
            f"1,'1',0,0,99,-99,1.02,0,{node}100,0,1,0,0,1,1",
            f"2,'1',90,0,99,-99,1,0,{node}100,0,1,0,0,1,0",
        ],
        "branch": [
            f"2,-3,'1',0.02,0.3,0.05,{ratings}0,0.01,0,0.02,1",
            f"1,3,'1',0.02,0.3,0,{ratings}0,0,0,0,0",
        ],
        **({"switch": []} if revision >= 34 else {}),
        "transformer": transformer or ["1,2,0,'1',1,1,1,0.001,-0.004", "0.005,0.1", "1.05,0,3", "0.98"],
        **{
            name: []
            for name in (
                "area",
                "dc",
                "vsc",
                "table",
                "mtdc",
                "section",
                "zone",
                "transfer",
                "owner",
                "facts",
            )
        },
        "switched": [f"{switched}{shunt}"],
    } | dict(more)
    preamble = ["GENERAL, THRSHZ=0.0001", "0"] * (revision >= 34)
    return "\n".join(
        [
            f"0,100,{revision},0,1,50",
            "",
            "",
            *preamble,
            *(x for rows in sections.values() for x in [*rows, "0"]),
            "Q",
        ]
    )


def three_buses(*branches, star=False):
    buses = [
        [1, 3, 0, 0, 0.1, -0.4],
        [2, 1, 50, 20, 1, 9],
        [3, 1, 10, 5, 0, 22],
        *[[4, 1, 0, 0, 0, 0]] * star,
    ]
    lines = [
        [*ends, z.real, z.imag, b, 0, 0, 0, tap, shift, 1, -360, 360]
        for *ends, z, b, tap, shift in [(2, 3, 0.02 + 0.3j, 0.05, 0, 0), *branches]
    ]
    tables = {
        "bus": [[*row, 1, 1, 0, 1, 1, 1.1, 0.9] for row in buses],
        "gen": [[1, 0, 0, 99, -99, 1.02, 100, 1, 99, 0]],
        "branch": lines,
    }
    return pypower_voltages(
        {"version": "2", "baseMVA": 100.0, **{key: np.array(rows, float) for key, rows in tables.items()}}
    )


TWO_WINDINGS = (1, 2, (0.005 + 0.1j) * 0.98**2, 0, 1.05 / 0.98, 3)


@pytest.mark.parametrize("revision", range(31, 36))
def test_every_revision_of_a_raw_file_gives_the_same_grid(tmp_path, revision):
    assert flow_of(raw(revision), tmp_path, "case.RAW").voltage == pytest.approx(
        three_buses(TWO_WINDINGS), abs=1e-9
    )


@pytest.mark.parametrize(
    "records",
    [
        ["1,2,0,'1',2,1,1,0.001,-0.004", "0.005,0.1", "231,0,3", "107.8"],
        ["1,2,0,'1',3,2,1,0.001,-0.004", "0.0025,0.05,50", "1,231,3", "0.49,220"],
        [
            f"1,2,0,'1',1,3,2,100000,{2 * abs(0.001 + 0.004j)}",
            f"125000,{abs(0.0025 + 0.05j)},50",
            "1.05,0,3",
            "0.98",
        ],
    ],
)
def test_every_unit_code_gives_the_same_transformer(tmp_path, records):
    found = flow_of(raw(transformer=records), tmp_path, "case.raw")
    assert found.voltage == pytest.approx(three_buses(TWO_WINDINGS), abs=1e-9)


@pytest.mark.parametrize(("status", "legs"), [(1, (0, 1, 2)), (2, (0, 2)), (3, (0, 1))])
def test_a_three_winding_transformer_is_its_star(tmp_path, status, legs):
    star = [(1, 4, 0.06j, 0, 1.05, 0), (2, 4, 0.04j, 0, 1, 0), (3, 4, 0.14j, 0, 0.97, 2)]
    records = [
        f"1,2,3,'1',2,2,1,0.001,-0.004,2,'',{status}",
        "0,0.2,200,0,0.09,50,0,0.2,100",
        "231",
        "110",
        "19.4,0,2",
    ]
    found = flow_of(raw(transformer=records), tmp_path, "case.raw")
    assert found.voltage == pytest.approx(three_buses(*(star[k] for k in legs), star=True), abs=1e-9)


def test_a_load_of_constant_admittance_is_a_shunt(tmp_path):
    found = flow_of(raw(load="10,5,0,0,0,20", shunt=0), tmp_path, "case.raw")
    assert found.voltage == pytest.approx(three_buses(TWO_WINDINGS), abs=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (raw(37), "revision"),
        (raw(more={"dc": ["'link',1,5,100", "2,1", "3,1"]}), "line 26 .*two-terminal DC line"),
        (raw(more={"facts": ["'svc',3,0,1"]}), "FACTS device"),
        (raw().split("\n0\n0\n")[0], "cut off"),
        (raw().replace("1.05,0,3", "1.05,0,3,0,0,0,0,0,0,0,0,0,33,2"), "impedance correction"),
        (raw().replace("2,'1',1,1,1,50", "7,'1',1,1,1,50"), r"line 8 \(load data\): bus 7 does not exist"),
        (raw().replace("'C',20,1\n0", "'C',20,1"), "closing 0"),
    ],
)
def test_a_raw_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(kras.InputError, match=message):
        flow_of(text, tmp_path, "case.raw")


def test_the_two_area_power_flow_is_kundurs():
    flow = kras.power_flow(TWO_AREA_RAW)
    assert 100 * flow.generation[:4] == pytest.approx(
        [700 + 185j, 700 + 235j, 719 + 176j, 700 + 202j], abs=0.5
    )


@needs_public
def test_a_real_raw_file_gives_its_stored_voltages_with_or_without_comments(tmp_path):
    text = (PUBLIC / "IEEE9.raw").read_text()
    stored = np.array([line.split(",")[7:9] for line in text.split("\n")[3:12]], float)
    for variant in (text, re.sub("/.*", "", text)):
        flow = flow_of(variant, tmp_path, "case.raw")
        assert flow.voltage == pytest.approx(stored[:, 0] * np.exp(1j * np.radians(stored[:, 1])), abs=1e-4)


@needs_public
@pytest.mark.parametrize(
    "name", ["frankenstein_00.m", "pglib_opf_case24_ieee_rts.m", "pglib_opf_case73_ieee_rts.m"]
)
def test_real_matpower_files_agree_with_pypower(name):
    expected = pypower_voltages(plain_case((PUBLIC / name).read_text()))
    assert kras.power_flow(PUBLIC / name).voltage == pytest.approx(expected, abs=1e-6)


@needs_public
@pytest.mark.filterwarnings("ignore::kras.Notice")
@pytest.mark.parametrize(
    ("name", "cause"), [("case5.m", "type 0"), ("case7_tplgy.m", "storage"), ("IEEE39.raw", "island")]
)
def test_real_files_that_cannot_be_solved_name_the_cause(name, cause):
    with pytest.raises(kras.InputError, match=cause):
        kras.power_flow(PUBLIC / name)
