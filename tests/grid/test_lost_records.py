"""A slip of the hand in a network file leaves the grid as it was, or gets a note or a refusal."""

import re

import numpy as np
import pytest
from test_readers import NINE, flow_of, raw

import kras
from kras.grid.readers import read_network
from support import DATA, TWO_AREA_RAW

OLDEST = (DATA / "faults/numeric-names/same.raw").read_text()
REVISION_30 = "\n".join(
    [
        *("0,100,30", "", ""),
        *("1,'A',230,3,0,0,1,1,1.0,0.0,1", "2,'B',230,1,0,0,1,1,1.0,0.0,1", "0"),
        *("2,'1',1,1,1,50,20,0,0,0,0,1", "2,'2',1,1,1,5,2,0,0,0,0,1", "0"),
        *("1,'1',50,10,99,-99,1.0,0,100,0,0.25,0,0,1,1,100,999,-999", "0"),
        *("1,2,'1',0.01,0.1,0,0,0,0,0,0,0,0,1", *"00000"),
        *("2,0,1.1,0.9,0,100,'',20,1,20", *"00000000", "Q"),
    ]
)
SAMPLES = {
    "23": OLDEST,
    "30": REVISION_30,
    "33": raw(33),
    "35": raw(35),
    "two areas": TWO_AREA_RAW.read_text(),
}


def read(text, folder):
    (folder / "case.raw").write_text(text)
    return read_network(folder / "case.raw")


def electrical(network):
    parts = network.admittance.toarray(), network.buses.load, network.generators.power, network.buses.type
    return np.concatenate([part.ravel() for part in parts]).tolist()


def slips(text):
    lines = text.split("\n")
    for k in range(3, len(lines) - 1):
        line, before, after = lines[k], lines[:k], lines[k + 1 :]
        for between in (" ", ",", " / "):
            yield [*before, line + between + after[0], *after[1:]]
        for stray in ("0", "Q", "# a remark", "a remark"):
            yield [*before, stray, line, *after]
        if line.partition("/")[0].strip() == "0":
            yield [*before, *after]
        else:
            yield [*before, "/" + line, *after]


@pytest.mark.parametrize("name", SAMPLES)
def test_no_record_is_lost_in_silence(name, tmp_path):
    clean = read(SAMPLES[name], tmp_path)
    silent = []
    for lines in slips(SAMPLES[name]):
        try:
            network = read("\n".join(lines), tmp_path)
        except kras.InputError:
            continue
        if set(network.notes) <= set(clean.notes) and electrical(network) != electrical(clean):
            silent.append(
                next(
                    pair for pair in zip(lines, SAMPLES[name].split("\n"), strict=False) if pair[0] != pair[1]
                )
            )
    assert not silent


@pytest.mark.parametrize(
    "change",
    [
        lambda text: (DATA / "faults/numeric-names/case.raw").read_text(),
        lambda text: re.sub(r"'B(\d) *'", r"\1", text),
        lambda text: text.replace("'B", "'").replace(",", " "),
    ],
)
def test_names_that_are_digits_do_not_hide_the_oldest_layout(change, tmp_path):
    assert electrical(read(change(OLDEST), tmp_path)) == electrical(read(OLDEST, tmp_path))


def test_names_that_are_digits_do_not_hide_a_later_layout(tmp_path):
    unstated = REVISION_30.replace("0,100,30", "0,100").replace("'A'", "'1'").replace("'B'", "'2'")
    for text in (unstated, unstated.replace("'1',230", "1,230").replace("'2',230", "2,230")):
        assert electrical(read(text, tmp_path)) == electrical(read(REVISION_30, tmp_path))
    no_preamble = raw(34).replace("GENERAL, THRSHZ=0.0001\n0\n", "").replace("'name'", "'7'")
    assert electrical(read(no_preamble, tmp_path)) == electrical(read(raw(34), tmp_path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (raw(load="15,000, 5"), "line 9 .*'15,000' is two fields"),
        (raw(load="1,104.5, 5"), "line 9 .*'1,104.5' is two fields"),
        (raw().replace("'B',110,1", "B/2,110,1"), "line 5 .*needs quotes"),
        (raw(more={"facts": ["'F',77,0,1"]}), "bus 77 does not exist"),
        (
            raw(load="x, 5").replace("'B',110,1", "'B',110,7").replace("2,-3,", "2,-8,"),
            r"(?s)3 problems.*line 5.*IDE.*line 9.*PL.*bus 8 does not exist",
        ),
    ],
)
def test_a_raw_files_problems_are_all_named(text, message, tmp_path):
    with pytest.raises(kras.InputError, match=message):
        read(text, tmp_path)


def test_a_record_that_stands_twice_gets_a_note(tmp_path):
    twice = raw().replace("2,'1',1,1,8", "2,'1',1,1,8\n2,'1',1,1,8")
    assert "same buses and id: 1 record (line 13)" in " ".join(read(twice, tmp_path).notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NINE.replace(" 90 30 ", " 15,000 30 "), "line 13: '15,000' is two cells"),
        (NINE + "%{\nmpc.bus(5, 3) = 200;\n", "no closing %}"),
        (NINE.replace(" 90 30 ", " NaN 30 ").replace(" 0.0586 ", " Inf "), "(?s)2 problems.*PD.*BR_X"),
        (
            NINE.replace("  9 4 0.01", "  9 44 0.01").replace("  4 1 0", "  4 0 0"),
            "(?s)2 problems.*type 0.*bus 44",
        ),
    ],
    ids=range(4),
)
def test_a_matpower_files_problems_are_all_named(text, message, tmp_path):
    with pytest.raises(kras.InputError, match=message):
        flow_of(text, tmp_path)


def test_a_table_that_stands_twice_in_a_rawx_file_is_refused(tmp_path):
    with pytest.raises(kras.InputError, match="stands twice.*'load'"):
        flow_of('{"network": {"load": {}, "bus": {}, "load": {}}}', tmp_path, "case.rawx")


def test_a_table_that_is_not_read_gets_a_note(tmp_path):
    assert "1 table (loads)" in " ".join(flow_of(NINE + "mpc.loads = [5 10 2];\n", tmp_path).notes)
