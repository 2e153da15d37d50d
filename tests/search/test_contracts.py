"""Contracts on Kundur's two areas, from the certificate to the operator's verdicts."""

import copy
import dataclasses
import json
import re
import shutil

import numpy as np
import pytest

import kras
from kras.certificate.claims import Claims
from kras.system.load_rule import LoadRule
from kras.system.loading import Loading
from kras.system.spectrum import spectrum_at
from kras.system.tolerances import as_tolerances
from support import KUNDUR, ROOT

DAMPING = 0.01
QUICK = {"samples": 0, "seconds": 0}
RULE = LoadRule(True, limits=True)


def hours(count, seed):
    generator = np.random.default_rng(seed)
    return kras.Conditions(
        [7, 8], generator.uniform(0.9, 1, (count, 1)) * generator.uniform(0.97, 1.03, (count, 2))
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    output = tmp_path_factory.mktemp("study") / "kundur.toml"
    return kras.init_study(KUNDUR / "kundur.raw", output, dyr=KUNDUR / "kundur_full.dyr")


def owned(study, **exciter):
    devices = copy.deepcopy(study.entries["device"])
    devices[1]["exciter"] |= exciter
    return {"frequency": 60, "swing": study.entries["swing"], "device": devices}


@pytest.fixture(scope="module")
def agreed(study, tmp_path_factory):
    """Contracts are searched for anew, so a certificate's claims are all that they need of it."""
    blank = kras.Certificate(study, 0.0, (4.0,), {}, frames=study.symmetry.frames)
    wanted = dataclasses.replace(
        blank,
        claims=Claims(conditions=hours(30, 0), rule=RULE),
        requirement=dataclasses.replace(blank.requirement, damping=DAMPING),
    )
    folder = tmp_path_factory.mktemp("contracts")
    found = kras.contract(wanted, folder, filters="4")
    assert found.found, found.reason
    before = kras.screen(folder, hours(3, 1))
    assert before.certified == [False] * 3
    assert before.reasons[0] == "there is no statement for 'G1', 'G2', 'G3', 'G4'"
    for name in found.contracts:
        statement = folder / f"{name}.statement.json"
        assert kras.comply(
            folder / f"{name}.contract.json", owned(study), statement, samples=8, seconds=0
        ).complies
    return folder


@pytest.fixture
def folder(agreed, tmp_path):
    return shutil.copytree(agreed, tmp_path / "shared")


def edited(path, change):
    entries = json.loads(path.read_text())
    change(entries)
    path.write_text(json.dumps(entries))


def test_fresh_hours_are_certified_on_the_owners_word(folder):
    found = kras.screen(folder, hours(50, 1))
    assert sum(found.certified) >= 45
    assert "on the owners' word (sampled), with a damping ratio above 1 % in every mode" in found.reasons
    assert "no signature" in found.notes[0]
    far = kras.screen(folder, kras.Conditions([7, 8], [[0.7, 0.7], [9, 9]]))
    assert far.certified == [False, False]
    assert re.fullmatch(r"'G1' is at 4\S+ MW, and its contract is for \S+ MW to \S+ MW", far.reasons[0])
    assert far.reasons[1] == "no power flow was found"


def test_no_file_gives_a_model_away(study, folder):
    words, numbers = set(), []

    def gather(value):
        if isinstance(value, dict | list):
            for item in [*value, *value.values()] if isinstance(value, dict) else value:
                gather(item)
        elif isinstance(value, str):
            words.update(re.findall(r"\w+", value))
        else:
            numbers.append(value or 0)

    for path in folder.iterdir():
        gather(json.loads(path.read_text()))
    parts = [part for device in study.entries["device"] for part in device.values() if isinstance(part, dict)]
    states = {
        word for one in study.subsystems for state in one.device.states for word in state.name.split(".")
    }
    secret = {key for part in parts for key in part} | {part["model"] for part in parts} | states
    assert {"GENROU", "KA", "H", "omega"} < secret
    assert words & (secret | {"P", "P_imag", "unit", "zip", "turn"}) == set()
    inertias = np.array([one.device.inertia for one in study.subsystems[:4]])
    telling = [6.5, 6.175, 0.83, 0.0754, 1.246, *inertias / inertias.sum(), 6.5 / 6.175, 6.175 / 6.5]
    assert not np.isclose(np.array(numbers, float)[:, None], telling, 1e-6, 0).any()
    grid = json.loads((folder / "network.json").read_text())
    assert grid["frames"][0]["weights"] == dict.fromkeys("1234", 0.25)
    assert np.any(study.network.generators.impedance) and not np.any(
        grid["network"]["generators"]["impedance"]
    )


def test_any_devices_that_comply_give_a_grid_with_the_contracts_damping(study, folder):
    generator = np.random.default_rng(0)
    contracts = [kras.load_contract(folder / f"G{k}.contract.json") for k in (1, 2, 3, 4)]
    parts = {"machine": "H Td0", "exciter": "KA KF TE", "governor": "R T3"}
    varied = [(part, key) for part, keys in parts.items() for key in keys.split()]
    complying, refused = [[] for _ in contracts], 0
    for contract, device, found in zip(contracts, study.entries["device"], complying, strict=True):
        for direction in generator.uniform(-1, 1, (2, len(varied))):
            for spread in 0.3 / 4.0 ** np.arange(5):  # so what complies is near the contract's edge
                other = copy.deepcopy(device)
                for (part, key), share in zip(varied, direction, strict=True):
                    other[part][key] *= float(np.exp(spread * share))
                if kras.comply(contract, owned(study) | {"device": [other]}, **QUICK).complies:
                    found.append(other)
                    break
                refused += 1
    assert refused and all(complying)
    fresh = hours(6, 2)
    certified = kras.screen(folder, fresh).certified
    assert any(certified)
    for k in range(max(map(len, complying))):
        devices = [found[k % len(found)] for found in complying]
        grid = kras.load_study(study.entries | {"network": KUNDUR / "kundur.raw", "device": devices})
        points, _ = Loading(grid, RULE).in_conditions(fresh)
        for row in np.flatnonzero(certified):
            modes = spectrum_at(grid, points[[row]]).other_values
            assert np.min(-modes.real / np.abs(modes)) > DAMPING


def test_a_fast_exciter_is_told_where_it_fails_and_numpy_alone_agrees(study, folder):
    page = {}
    exec(
        re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "contracts.md").read_text("utf-8"), re.S)[0], page
    )
    path = folder / "G2.contract.json"
    contract = json.loads(path.read_text())

    def margin(devices):
        grid = kras.load_study(study.entries | devices | {"network": KUNDUR / "kundur.raw"})
        unit = grid.subsystem("G2")
        J = unit.structure.linearise(unit.parameters, unit.point).jacobians
        V = complex(*unit.point[-2:])
        model = J[:-2, :-2], J[:-2, -2:], J[-2:, :-2], J[-2:, -2:], V, np.conj(unit.power / V)
        F, W = page["rates_and_port"](contract, *model, grid.symmetry.turns["G2"])
        return page["margin"](contract, F, W, page["storage"](contract, F, W))

    assert margin(owned(study)) > 0 > margin(owned(study, KA=400, KF=0))
    found = kras.comply(path, owned(study, KA=400, KF=0), folder / "new.statement.json", **QUICK)
    assert not found.complies and found.shortfall > 0.01 and 0.3 < found.hz < 2
    assert re.match(r"at \S+ MW, \S+ Mvar, \S+ p.u., the supply falls short by", found.reason)
    assert not (folder / "new.statement.json").exists()


def test_a_unit_as_matrices_gets_the_units_verdict_at_its_points_alone(study, folder):
    rows, path = hours(3, 3), folder / "G2.contract.json"
    for exciter, complies in (({"KA": 400, "KF": 0}, False), ({}, True)):
        grid = kras.load_study(study.entries | owned(study, **exciter) | {"network": KUNDUR / "kundur.raw"})
        matrices = kras.export_matrices(grid, "G2", conditions=rows.rows(np.arange(2)))
        assert kras.comply(path, {"device": [matrices]}, folder / "G2.statement.json").complies == complies
    found = kras.screen(folder, rows)
    assert found.certified == [True, True, False]
    assert "does not list the operating point" in found.reasons[2]


def test_another_base_is_converted_and_what_does_not_fit_is_refused(study, folder):
    path = folder / "G2.contract.json"
    assert kras.comply(path, owned(study) | {"base_mva": 900}, **QUICK).complies
    for change, cause in [
        ({"frequency": 50}, "are for 50 Hz, and the contract of 'G2' is for 60 Hz"),
        ({"integrator_leak": 0.01}, "cannot go with contracts"),
        ({"network": "kundur.raw"}, "have no network"),
        ({"device": study.entries["device"][:1]}, "has no device 'G2'"),
        ({"device": [study.entries["device"][1] | {"bus": 3}]}, "its contract is for bus 2"),
    ]:
        with pytest.raises(kras.InputError, match=cause):
            kras.comply(path, owned(study) | change)


def test_a_device_that_fixes_the_angle_or_meets_a_limit_in_the_box_does_not_comply(study, folder):
    path, devices = folder / "G2.contract.json", owned(study)
    devices["device"][1]["KI"] = 1e-6  # far too little to show in the inequality
    assert "does not turn with the grid" in kras.comply(path, devices, **QUICK).reason
    devices = owned(study)
    devices["device"][1]["governor"]["VMIN"] = 0.75
    found = kras.comply(path, devices, **QUICK)
    assert not found.complies and "governor" in found.reason


def test_a_statement_counts_only_for_its_very_contract(folder):
    edited(
        folder / "G3.contract.json",
        lambda entries: entries["operating_points"]["voltage"].__setitem__(0, 0.9),
    )
    (folder / "G1.statement.json").write_text("{")
    found = kras.screen(folder, hours(1, 1))
    assert found.reasons == ["there is no statement for 'G1'"]
    assert any("G1.statement.json" in note for note in found.notes)
    with_words(folder, "G1")
    assert kras.screen(folder, hours(1, 1)).reasons == ["the statement for 'G3' is for another contract"]


def with_words(folder, *names):
    """Statements that nobody checked, to reach the operator's own guards."""
    for name in names:
        digest = kras.load_contract(folder / f"{name}.contract.json").digest
        word = {"statement": 1, "name": name, "digest": digest, "complies": True, "evidence": "proved"}
        (folder / f"{name}.statement.json").write_text(json.dumps(word))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            lambda entries: entries.update(X=(1e3 * np.eye(10)).tolist()),
            "the coupling inequality does not hold",
        ),
        (lambda entries: entries.update(damping=0), "does not fit this grid in its requirement"),
        (lambda entries: entries.update(filters=[5]), "in its filters"),
        (lambda entries: entries.update(base_mva=900), "in its base_mva"),
        (lambda entries: entries.update(frequency=50), "in its frequency"),
        (lambda entries: entries.update(port="current"), "in its port"),
        (lambda entries: entries.update(bus=3), "in its bus"),
    ],
)
def test_the_operator_trusts_no_contract_that_does_not_fit(folder, change, cause):
    edited(folder / "G2.contract.json", change)
    with_words(folder, "G2")
    found = kras.screen(folder, hours(1, 1))
    assert found.certified == [False] and cause in found.reasons[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda entries: entries.update(frames=[]), "in its following_frame"),
        (lambda entries: entries["frames"][0].update(gain=-20), "a frame needs a positive gain"),
        (
            lambda entries: entries["devices"].append(
                {"name": "tie", "bus": 9, "is": "infinite bus", "x": 1e6}
            ),
            "fixes",
        ),
    ],
)
def test_the_operator_trusts_no_frame_that_could_hide_a_mode(folder, change, cause):
    edited(folder / "network.json", change)
    found = kras.screen(folder, hours(1, 1))
    assert found.certified == [False] and cause in found.reasons[0]


def test_with_fixed_setpoints_there_is_no_verdict_without_models(folder):
    with pytest.raises(kras.InputError, match="depends on the models"):
        kras.screen(folder, hours(1, 1), dispatch=False)


def test_the_contracts_have_the_certificates_tolerances(ieee9):
    certificate = kras.certify(ieee9).certificate
    devices = copy.deepcopy(ieee9.entries["device"])
    devices[0]["M"] *= 1.6
    verdicts = [
        kras.comply(
            kras.contract(dataclasses.replace(certificate, tolerances=as_tolerances(given, ieee9))).contracts[
                "SG"
            ],
            {"device": devices},
            **QUICK,
        ).complies
        for given in (None, {"SG:M": 0.6})
    ]
    assert verdicts == [False, True]


def test_a_range_that_no_contracts_fit_is_narrowed_and_a_leak_is_refused(ieee9, tmp_path):
    wide = kras.Certificate(ieee9, 0.0, (), {}, Claims((0.05, 1), rule=RULE))  # the units cannot run so low
    found = kras.contract(wide, filters="none")
    scale = float(re.search(r"These are for load scales (\S+) to 1\.$", found.notes[0])[1])
    assert found.contracts["CD"].box.low[0] == pytest.approx(0.85 * scale, abs=0.01)
    leaking = dataclasses.replace(ieee9, entries=ieee9.entries | {"integrator_leak": 0.01})
    with pytest.raises(kras.InputError, match="cannot go with contracts"):
        kras.contract(dataclasses.replace(wide, study=leaking))
