"""The table of modes and the sensitivities, against dense eigenvectors and against differences."""

import copy
import csv
import json
import tomllib

import numpy as np
import pytest

import kras
from kras.analysis.damping import damping_along
from kras.api.modes import modes
from kras.cli.main import invoke
from kras.system import spectrum as spectra
from kras.system.retuning import place_of
from kras.system.study import LoadRule
from support import KUNDUR, entries

RAW, DYR = KUNDUR / "kundur.raw", KUNDUR / "kundur_full.dyr"


@pytest.fixture(scope="module")
def kundur(tmp_path_factory):
    """A study's keys, with saturation in the first unit."""
    path = tmp_path_factory.mktemp("modes") / "study.toml"
    kras.init_study(RAW, path, dyr=DYR, swing="torque")
    keys = tomllib.loads(path.read_text()) | {"network": RAW}
    keys["device"][0]["machine"] |= {"S10": 0.08, "S12": 0.35}
    keys["device"][0]["exciter"] |= {"E1": 1.5, "SE1": 0.1, "E2": 2.5, "SE2": 0.4, "KE": 0}
    return keys


def test_participation_factors_agree_with_the_inverse_of_the_eigenvectors(kundur):
    study = kras.load_study(kundur)
    values, vectors = np.linalg.eig(spectra.state_matrix(study.equations, study.equations.nominal))
    factors = np.abs(vectors * np.linalg.inv(vectors).T)
    names = [f"{unit.name}.{state.name}" for unit in study.subsystems for state in unit.device.states]
    found = modes(study).modes
    assert sum(mode.count * (2 if mode.hz else 1) for mode in found) == len(values) - 1
    assert [mode.damping for mode in found] == sorted(mode.damping for mode in found)
    for mode in (mode for mode in found if mode.count == 1):
        column = np.argmin(np.abs(values - mode.value))
        shares = [mode.participation.get(name, 0) for name in names]
        assert shares == pytest.approx(factors[:, column] / factors[:, column].sum(), abs=2e-6)
        own = sum(share for name, share in mode.participation.items() if name.startswith("G2."))
        assert mode.devices.get("G2", 0) == pytest.approx(own)
    speeds = vectors[[names.index(f"{name}.omega") for name in found[0].shape]]
    speeds = speeds[:, np.argmin(np.abs(values - found[0].value))]
    assert list(found[0].shape.values()) == pytest.approx(speeds / speeds[0])


def test_kundurs_system_has_one_mode_between_its_areas_and_one_within_each(kundur):
    between, first, second, *others = modes(kundur).modes
    assert (between.kind, sorted(map(sorted, between.sides))) == (
        "between areas",
        [["G1", "G2"], ["G3", "G4"]],
    )
    pairs = sorted(sorted(side[0] for side in mode.sides) for mode in (first, second))
    assert first.kind == second.kind == "local" and pairs == [["G1", "G2"], ["G3", "G4"]]
    assert not {"local", "between areas"} & {mode.kind for mode in others}


def damping_by_differences(keys, device, parameter, **case):
    ratios = []
    for factor in (np.exp(1e-3), np.exp(-1e-3)):
        changed = copy.deepcopy(keys)
        table, key = place_of(next(one for one in changed["device"] if one["name"] == device), parameter)
        table[key] *= factor
        ratios.append(kras.eigenvalues(changed, **case).least_damping)
    return (ratios[0] - ratios[1]) / 2e-3


@pytest.mark.parametrize("case", [{}, dict(load=0.9, dispatch=True), dict(load=0.95)], ids=str)
def test_sensitivities_agree_with_differences(kundur, case, monkeypatch):
    """xq moves the rotor's angle at rest, S12 and SE2 act through derived curves, and TC brings in a block.

    With fixed set-points, R and KA move the whole grid's steady state.
    """
    monkeypatch.setattr("kras.analysis.sensitivity.sensitive_devices", lambda *_: ["G1"])
    found = {
        one.parameter: one.damping for one in modes(kundur, sensitivity=True, most=1, **case).sensitivities
    }
    for parameter in [
        "machine.H",
        "machine.xq",
        "machine.S12",
        "exciter.KA",
        "exciter.SE2",
        "exciter.TC",
        "governor.R",
    ]:
        assert found[parameter] == pytest.approx(
            damping_by_differences(kundur, "G1", parameter, **case), rel=1e-2
        )
    assert "exciter.VRMAX" not in found


def test_sensitivities_of_the_papers_models_with_a_balance_device(monkeypatch):
    keys = entries("ieee39")
    monkeypatch.setattr("kras.analysis.sensitivity.sensitive_devices", lambda *_: [keys["balance"]])
    for one in modes(keys, 1.1, sensitivity=True, most=1).sensitivities[:3]:
        assert one.damping == pytest.approx(
            damping_by_differences(keys, one.device, one.parameter, load=1.1), rel=1e-2
        )


def test_the_sparse_search_gives_the_same_table_and_says_where_it_looked(kundur, monkeypatch):
    study = kras.load_study(kundur)
    dense = modes(study, most=3)
    monkeypatch.setattr(spectra, "LARGEST_DENSE", 0)
    sparse = modes(study, most=3)
    for one, other in zip(dense.modes, sparse.modes, strict=True):
        assert other.value == pytest.approx(one.value) and other.devices == pytest.approx(
            one.devices, abs=1e-5
        )
    assert "from 0.05 to 3 Hz" in str(sparse.spectrum.searched) and dense.spectrum.searched is None


def test_the_damping_along_a_range_is_that_of_each_scale(kundur):
    study = kras.load_study(kundur)
    curve = damping_along(study, LoadRule(True), 0.8, 1.0)
    assert curve[0][:2] == (0.8, pytest.approx(kras.eigenvalues(study, 0.8, dispatch=True).least_damping))
    assert curve[-1].mode == pytest.approx(modes(study, most=1).modes[0].value)


def test_eig_takes_a_network_and_writes_the_table_and_the_plot(tmp_path, capsys):
    files = ["--csv", str(tmp_path / "modes.csv"), "-o", str(tmp_path / "modes.svg")]
    assert invoke(["eig", str(RAW), "--dyr", str(DYR), "--swing", "torque", "--json", *files]) == 0
    first = json.loads(capsys.readouterr().out)["modes"][0]
    assert (first["hz"], first["damping"]) == pytest.approx((0.6469, 0.0343), abs=1e-4)  # as ANDES gives
    by_andes = {"G4.omega": 0.1926, "G4.delta": 0.1824, "G1.omega": 0.1129, "G2.delta": 0.0516}
    assert {state: first["participation"][state] for state in by_andes} == pytest.approx(by_andes, abs=1e-4)
    assert sum(first["participation"].values()) == pytest.approx(1, abs=1e-4)
    row = next(csv.DictReader((tmp_path / "modes.csv").read_text().splitlines()))
    assert (float(row["damping ratio"]), row["kind"]) == (first["damping"], "between areas")
    assert "damping ratio of 5 %" in (tmp_path / "modes.svg").read_text()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["modes.csv", "modes.svg"]


def test_eig_says_which_dispatch_it_used(capsys):
    for flags, words in (([], "fixed. By default, run means another"), (["--dispatch"], "dispatch, within")):
        assert invoke(["eig", str(RAW), "--dyr", str(DYR), "--load", "1.05", *flags]) == 0
        assert words in capsys.readouterr().out.splitlines()[0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([RAW], "--dyr FILE"),
        (["ieee9", "--dyr", DYR], "network file"),
        (["ieee9", "--mode", 99], "no mode number 99"),
    ],
)
def test_eig_refuses_what_it_cannot_use(arguments, words, capsys):
    assert invoke(["eig", *map(str, arguments)]) == 2 and words in capsys.readouterr().err
