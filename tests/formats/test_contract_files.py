"""The files in data/contracts-1 are of format 1, and are never written again."""

import hashlib
import json
import shutil

import pytest

import kras
from kras.formats.contract_file import CONTRACT_ENDING, file_name
from support import DATA, entries

SAVED = DATA / "contracts-1"
ROWS = kras.Conditions([5, 7, 9], [[1.05] * 3, [1.0] * 3, [1.02] * 3])


def test_a_folder_of_format_1_gives_its_verdicts():
    found = kras.screen(SAVED, ROWS)
    assert found.certified == [True, True, False]  # the statement for CD lists two operating points
    assert found.reasons[0] == "on the owners' word (sampled), with a damping ratio above 2 % in every mode"
    devices = {"device": entries("ieee9")["device"]}
    assert kras.comply(SAVED / "SG.contract.json", devices, seconds=0).complies


def test_the_digest_is_of_the_contents_and_not_of_the_bytes(tmp_path):
    keys = json.loads((SAVED / "SG.contract.json").read_text())
    digest = hashlib.sha256(json.dumps(keys, sort_keys=True).encode()).hexdigest()
    assert json.loads((SAVED / "SG.statement.json").read_text())["digest"] == digest
    (tmp_path / "mailed.json").write_text(json.dumps(keys, indent=4), encoding="utf-16", newline="\r\n")
    assert kras.load_contract(tmp_path / "mailed.json").digest == digest


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"contract": 2}, "a contract of format 2"),
        ({"contract": None}, "not a kras contract"),
        ({"epsilon": 0}, "'epsilon' must be positive"),
        ({"damping": -0.1}, "a damping ratio is a share"),
        ({"filters": [-1]}, "poles between"),
        ({"X": [[1]]}, "'X' must hold 4 by 4"),
        ({"coordinates": "common"}, "unknown coordinates"),
        ({"nominal": {"active_power": 9}}, "hold its nominal value 9"),
        ({"penalty": 1}, "unknown key 'penalty'"),
    ],
)
def test_a_faulty_contract_is_refused(tmp_path, change, cause):
    keys = json.loads((SAVED / "SG.contract.json").read_text())
    (tmp_path / "faulty.json").write_text(json.dumps(keys | change))
    with pytest.raises(kras.InputError, match=f"faulty.json.*{cause}"):
        kras.load_contract(tmp_path / "faulty.json")


def test_no_name_leads_out_of_the_folder(tmp_path):
    names = {"../x": "%2E.%2Fx", "C:\\x": "C%3A%5Cx", "nul": "%6Eul", "50%": "50%25", "Öl 1.2": "Öl 1.2"}
    assert {name: file_name(name, CONTRACT_ENDING).removesuffix(CONTRACT_ENDING) for name in names} == names
    folder = shutil.copytree(SAVED, tmp_path / "shared")
    (folder / "SG.contract.json").unlink()
    (folder / "SG.contract.json").symlink_to(SAVED / "SG.contract.json")
    with pytest.raises(kras.InputError, match="must be an ordinary file"):
        kras.screen(folder, ROWS)


def test_a_verdict_says_proved_only_if_every_statement_does(tmp_path):
    folder = shutil.copytree(SAVED, tmp_path / "shared")
    for name, evidence in (("SG", "sampled"), ("VSG", "sampled"), ("CD", "proved")):
        path = folder / f"{name}.statement.json"
        path.write_text(path.read_text().replace("sampled", "proved"))
        assert f"({evidence})" in kras.screen(folder, ROWS).reasons[0]


def test_a_users_own_network_file_is_not_overwritten(ieee9, tmp_path):
    (tmp_path / "network.json").write_text('{"_module": "pandapower.auxiliary"}')
    with pytest.raises(kras.InputError, match="will not overwrite it"):
        kras.contract(kras.Certificate(ieee9, 0.0, (), {}), tmp_path)
