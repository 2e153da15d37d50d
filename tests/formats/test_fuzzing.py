"""Damaged files give a result or an InputError, and nothing else."""

import functools
import random
import re

import pytest
import scipy.io
from pypower.case9 import case9

import kras
from kras.formats.conditions_file import as_conditions
from support import CASES, DATA, STUDIES, TWO_AREA_DYR, TWO_AREA_RAW

PIECES = [
    "",
    "0",
    "-1",
    "1e308",
    "1e-320",
    "NaN",
    "nan",
    "inf",
    "9" * 30,
    "null",
    "true",
    "[]",
    "{}",
    '""',
    "[[1]]",
    "1e25",
]
PIECES += [*"[](){}'\",;:=/%#.\n\\-*^Q é", "end", "...", "[1 2]", "1:3"]


def damaged(text, generator):
    tokens = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(generator.choice([1, 1, 2, 4])):
        k, kind = generator.randrange(len(tokens)), generator.random()
        if kind < 0.75:
            tokens[k] = generator.choice(PIECES) if kind < 0.6 else generator.choice(tokens)
        else:
            tokens[k : k + generator.choice([3, 30, 10**6])] = [""]
    return "".join(tokens)


def read_dyr(path):
    kras.init_study(TWO_AREA_RAW, path.with_suffix(".toml"), dyr=path)


@functools.cache
def nine_buses():
    return kras.load_study("ieee9")


READERS = {
    "case.m": (lambda: (CASES / "case10ba.m").read_text(), kras.power_flow, 400),
    "case.raw": (lambda: TWO_AREA_RAW.read_text(), kras.power_flow, 200),
    "case.dyr": (lambda: TWO_AREA_DYR.read_text(), read_dyr, 200),
    "study.toml": (
        lambda: (DATA / "format-1.toml").read_text().replace("../../src/kras/studies", STUDIES.as_posix()),
        kras.load_study,
        300,
    ),
    "rows.csv": (lambda: 'Loads\nhour;5;7\n"a;b";0,9;1,1\n\nc;1;95%\n', as_conditions, 500),
    "hours.csv": (
        lambda: 'time,all,area 1,5,gen 2\n00:00,300,300,80.5,160\n01:00,"1,315.5",1315.5,90,150\n',
        lambda path: as_conditions(path, nine_buses(), mw=True),
        300,
    ),
    "certificate.json": (
        lambda: (DATA / "format-1-equilibria.json").read_text(),
        lambda path: kras.check(kras.load_certificate(path)),
        500,
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", READERS)
@pytest.mark.long
def test_damaged_text_is_read_or_refused(name, tmp_path, seed=0):
    original, read, count = READERS[name]
    text = re.sub("%.*", "", original()) if name == "case.m" else original()
    generator = random.Random(seed)
    refused = 0
    for _ in range(count):
        (tmp_path / name).write_text(damaged(text, generator), encoding="utf-8")
        try:
            read(tmp_path / name)
        except kras.InputError as error:
            assert name in str(error) or "grid.raw" in str(error)
            refused += 1
    assert count / 4 < refused < count


def test_a_cut_off_mat_file_is_refused(tmp_path):
    scipy.io.savemat(tmp_path / "whole.mat", {"mpc": case9()}, do_compression=True)
    data = (tmp_path / "whole.mat").read_bytes()
    for length in range(0, len(data) - 20, 37):
        (tmp_path / "cut.mat").write_bytes(data[:length])
        with pytest.raises(kras.InputError, match="cut.mat"):
            kras.power_flow(tmp_path / "cut.mat")
