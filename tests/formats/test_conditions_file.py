"""Tables of conditions: their headers, their numbers, their time stamps, and the columns of many buses."""

import numpy as np
import pandas as pd
import pytest
from pypower.case9 import case9

import kras
from kras.formats.conditions_file import as_conditions
from support import DATA


@pytest.fixture(scope="module")
def study():
    """Loads of 90, 100 and 125 MW at buses 5, 7 and 9, in areas 1, 1, 2 and zones 3, 4, 4."""
    case = case9()
    case["bus"][8, 6] = 2
    case["bus"][[4, 6, 8], 10] = 3, 4, 4
    devices = [{"name": f"G{bus}", "bus": bus, "model": "source", "x": 0.1} for bus in (1, 2, 3)]
    return kras.load_study({"network": case, "device": devices})


@pytest.fixture
def read(tmp_path, study):
    def read(text, *, mw=False):
        (tmp_path / "rows.csv").write_text(text, encoding="utf-8")
        return as_conditions(tmp_path / "rows.csv", study, mw=mw)

    return read


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,Bus 5 factor\n00:00,1.0\n01:00,0.9\n02:00,1.9\n", "line 1.*'Bus 5 factor'"),
        ("time;Bus 5 factor\n00:00;1,0\n01:00;0,9\n", "line 1.*'Bus 5 factor'"),
        ("day,North\nMon,5\nTue,0.9\n", "line 1.*'North'"),
        ("period,North\nday,1\nnight,0.9\n", "line 1.*'North'"),
        ("hour,North\n1,2\n2,0.9\n", "line 1.*'North'"),
        ("North,South\n1,2\n0.9,1\n", "line 1.*'South'"),
        ("North,South\n0.9,0.8\n5,7\n1,1\n", "line 1.*'South'"),
        ("North\n1\n0.9\n", "line 1.*'North'"),
        ("time,North\n00:00,0.9\n01:00,1\n02:00,1.1\n", "line 1.*'North'"),
        ("hour,North\n1,0.9\n2,1\n3,1.1\n", "line 1.*'North'"),
        ("North\n0.9\n0.8\n5\n1.1\n", "no header"),
        ("00:00,5\n01:00,0.9\n", "line 1 looks like values"),
        ("2030-01-01,1.0\n2030-01-02,0.9\n", "line 1 looks like values"),
        ("Mon,1\nTue,0.9\n", "line 1 looks like values"),
        ("1.0\n0.9\n", "line 1 looks like values"),
        ("Bus 5 factor,7\n1,1\n2,1\n", "'Bus 5 factor' is not a bus number"),
        (",7\n1.1,1\n0.9,1\n", "'' is not a bus number"),
        ("hour,North load,7\n1,2,1\n", "'North load' is not a bus number"),
        ("total,7\n0.9,1\n", "'total' is not a bus number"),
        ("hour,7,aera 2\n1,1,0.9\n", "'aera 2' is not a bus number"),
        ("hour;5.000\n1;0,9\n", "with no comma or point"),
        ("all,All\n1,1\n", "'all' twice"),
        ("area 1 (MW)\n190\n", "give --mw"),
        ("all\n315\n300\n", "look like MW"),
        ("area 3\n1\n", "the areas of .* are 1, 2"),
    ],
)
def test_values_are_never_taken_for_a_header_or_for_labels(read, text, message):
    with pytest.raises(kras.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "5\n1,2\n0,9\n",
        "bus 5\n1,2\n0,9\n",
        "Source:,a planner\nhour,5\n1,1.2\n2,0.9\n",
        "Loads, winter, 2030\nhour,5\n1,1.2\n2,0.9\n",
        "5,time,note\n1.2,00:00,cold\n0.9,01:00\n",
        ",5\n0,1.2\n1,0.9\n",
        "hour;5\n1;1,200\n2;0,900\n",
        "Zeit\t5\n0,25\t120 %\n0,5\t90 %\n",
    ],
)
def test_one_column_reads_alike_in_any_dress(read, text):
    rows = read(text)
    assert rows.buses == (5,) and rows.factors.ravel() == pytest.approx([1.2, 0.9])


@pytest.mark.parametrize(
    "text",
    [
        'hour,5\n1,"1,500"\n2,90.5\n',
        'hour,5\n1,"1,500.0"\n2,90.5\n',
        "hour;5\n1;1.500\n2;90,5\n",
        "hour;5\n1;1.500,00\n2;90,500\n",
        "hour;5\n1;1\u202f500\n2;90,5\n",
        "hour;5\n1;1'500\n2;90.5\n",
        "5\n1500\n90.500\n",
        "hour,5\n1,1500.000\n2,90.500\n",
    ],
)
def test_thousands_are_read_where_the_other_numbers_tell(read, text):
    assert 90 * read(text, mw=True).factors.ravel() == pytest.approx([1500, 90.5])


@pytest.mark.parametrize(
    ("text", "mw"),
    [
        ('hour,5\n1,"1,104"\n2,"15,000"\n', True),
        ('hour,5\n1,"1,104"\n', False),
        ("hour;5\n1;1.104\n2;900\n", True),
        ("hour\t5\n1\t1,104\n", True),
        ("all\n1,104\n", True),
        ("hour;5\n1;1,104\n2;90.5\n3;90,5\n", True),
    ],
)
def test_thousands_are_refused_where_nothing_tells(read, text, mw):
    with pytest.raises(kras.InputError, match=r"line 2, .*may be 1104 or 1\.104"):
        read(text, mw=mw)


def test_a_refusal_lists_every_problem(read):
    with pytest.raises(
        kras.InputError, match=r"(?s)3 problems.*line 3: the row.*line 2, bus 5.*line 4, bus 7"
    ):
        read("5,7\nx,1\n1,1,1\n1,90%\n", mw=True)


def test_a_row_of_sums_is_no_condition(read):
    with pytest.warns(kras.Notice, match="sum of the others"):
        assert read("hour,5\n1,90\n2,45\nTotal,135\n", mw=True).labels == ["1", "2"]
    with pytest.warns(kras.Notice, match="one more condition"):
        assert len(read("hour,5\n1,90\n2,45\nTotal,100\n", mw=True)) == 3


@pytest.mark.parametrize(
    ("fault", "mw", "message", "factors"),
    [
        ("row-as-header", False, "'Bus 39 factor'", [1, 0.9, 1.9]),
        ("thousands", True, "'1,104' may be 1104", [1, 15000 / 1104]),
    ],
)
def test_a_misread_file_is_refused_and_its_plain_twin_is_read(ieee39, fault, mw, message, factors):
    with pytest.raises(kras.InputError, match=message):
        as_conditions(DATA / "faults" / fault / "case.csv", ieee39, mw=mw)
    assert as_conditions(
        DATA / "faults" / fault / "same.csv", ieee39, mw=mw
    ).factors.ravel() == pytest.approx(factors)


def test_a_repeated_header_is_no_condition(read):
    with pytest.warns(kras.Notice, match="line 3"):
        assert read("hour,5\n1,90\nhour,5\n2,45\n", mw=True).factors.tolist() == [[1], [0.5]]


@pytest.mark.parametrize(
    ("text", "mw", "factors"),
    [
        ("all\n0.8\n", False, [0.8, 0.8, 0.8]),
        ("Area_2\n0.8\n", False, [1, 1, 0.8]),
        ("all,area 1,7\n0.8,0.9,1.1\n", False, [0.9, 1.1, 0.8]),
        ("area 1,zone 4\n0.9,1.1\n", False, [0.9, 1.1, 1.1]),
        ("all\n630\n", True, [2, 2, 2]),
        ("area 1 (MW),area 2 (MW),all\n95,250,345.1\n", True, [0.5, 0.5, 2]),
        ("all,5\n495,45\n", True, [0.5, 2, 2]),
        ("area 1,zone 4\n245,450\n", True, [0.5, 2, 2]),
    ],
)
def test_a_load_follows_its_narrowest_column_and_totals_are_met(read, study, text, mw, factors):
    assert [load.bus for load in study.loads] == [5, 7, 9]
    assert read(text, mw=mw).for_loads(study)[0] == pytest.approx(factors)


@pytest.mark.parametrize("text", ["area 1,area 2,all\n95,250,400\n", "all,5\n80,90\n"])
def test_a_total_that_its_parts_contradict_is_refused(read, text):
    with pytest.raises(kras.InputError, match="condition 1: 'all' is .* come to (345|90) MW"):
        read(text, mw=True)


@pytest.mark.parametrize(
    "stamp",
    [
        "2030-01-31T01:00:00+01:00",
        "31.01.2030",
        "1/31/2030 1:00 AM",
        "Jan 31, 2030",
        "47514.0417",
        "2030013101",
    ],
)
@pytest.mark.parametrize("heading", ["Timestamp", "", "Datetime (UTC+1)", "HourUTC"])
def test_time_stamps_are_kept_as_written(read, heading, stamp):
    assert read(f'{heading},all\n"{stamp}",0.9\n').labels == [stamp]


def test_a_data_frame_reads_like_a_file(study):
    hours = pd.date_range("2030-01-01", periods=2, freq="h")
    frame = pd.DataFrame({"area 1": [95, 190], "season": "winter", 9: ["1,250.0", "125"]}, hours)
    rows = as_conditions(frame, study, mw=True)
    assert rows.for_loads(study) == pytest.approx(np.array([[0.5, 0.5, 10], [1, 1, 1]]))
    assert rows.labels[1] == "2030-01-01 01:00:00 winter"
    with pytest.raises(kras.InputError, match="'Bus 5 factor' is not a bus number"):
        as_conditions(pd.DataFrame({"Bus 5 factor": [1.9], 7: [1.0]}), study)
    with pytest.raises(kras.InputError, match="row 2, bus 7: 'nan'"):
        as_conditions(pd.DataFrame({7: [1.0, None]}), study)
