"""The programs are threads here. bench/contracts.py runs them as processes, and kills one."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import kras
from kras.search.negotiation.mailbox import Mailbox
from support import DEVICES, STUDIES, entries

pytestmark = pytest.mark.filterwarnings("ignore::kras.Notice")
NETWORK = STUDIES / "ieee9.m"
SG, VSG, CD = entries("ieee9")["device"]


class Killed(BaseException):
    pass


def negotiated(folder, *owners, timeout=60, **options):
    """Each program is started again whenever it is killed."""

    def program(**side):
        while True:
            try:
                return kras.negotiate(folder, timeout=timeout, **side)
            except Killed:
                pass
            except kras.InputError as error:
                return error

    with ThreadPoolExecutor(len(owners)) as pool:
        started = [pool.submit(program, devices=keys) for keys in owners]
        found = program(**{"network": NETWORK, "owners": len(owners), **options})
        return found, [one.result() for one in started]


def test_nothing_is_lost_to_kills_and_damaged_messages(tmp_path, monkeypatch):
    owners = {"device": [SG]}, {"device": [VSG, CD]}
    whole, _ = negotiated(tmp_path / "whole", *owners)
    assert whole.certified and "on the owners' word" in whole.reason
    send, counts = Mailbox.send, {}

    def unreliable(mailbox, name, message):
        counts[name] = counts.get(name, 0) + 1
        if counts[name] == 5 and not name.startswith("to-"):
            raise Killed
        checksum = send(mailbox, name, message)
        if counts[name] == 9 and name != "coordinator":
            path = mailbox.folder / "messages" / f"{name}.json"
            path.write_text(path.read_text().replace("1", "2", 9))
        return checksum

    monkeypatch.setattr(Mailbox, "send", unreliable)
    broken, results = negotiated(tmp_path / "broken", *owners)
    assert (broken.certified, broken.iterations) == (True, whole.iterations)
    assert pytest.approx(whole.contracts["CD"].X, rel=1e-6) == broken.contracts["CD"].X
    assert [one.devices for one in results] == [{"SG": True}, {"VSG": True, "CD": True}]
    rows = kras.Conditions([5], [[1.0], [1.01]])
    assert kras.screen(tmp_path / "broken", rows).certified == [True, False]
    text = "".join(path.read_text() for path in (tmp_path / "whole").rglob("*.json"))
    assert [
        word for word in ('"sg"', '"model"', '"M"', "Td0", "0.1605", '"P"', "omega") if word in text
    ] == []
    with pytest.raises(kras.InputError, match="another negotiation"):
        kras.negotiate(tmp_path / "whole", network=NETWORK, owners=2, damping=0.01)


def test_a_frame_with_damping_and_an_owner_on_another_base(tmp_path):
    machines = [{"name": f"G{bus}", "bus": bus, **DEVICES["sg"], "D": 1.0} for bus in (1, 2, 3)]
    halved = machines[2] | {key: machines[2][key] / 2 for key in ("M", "D")}
    halved |= {key: 2 * machines[2][key] for key in ("xd", "xd1", "xq")}
    owners = {"device": machines[:2]}, {"base_mva": 200, "device": [halved]}
    found, _ = negotiated(tmp_path, *owners, damping=0.05, filters="none")
    assert found.certified, found.reason
    assert all(contract.framed for contract in found.contracts.values())
    assert kras.comply(found.contracts["G3"], {"device": machines}, seconds=0).complies
    modes = kras.eigenvalues({"network": NETWORK, "device": machines}).other_values
    assert np.min(-modes.real / np.abs(modes)) > 0.05


def test_a_missing_owner_and_a_damaged_message_are_named(tmp_path):
    found, (owner,) = negotiated(tmp_path, {"device": [SG]}, timeout=1, owners=2)
    assert not found.certified and not owner.complies
    assert "1 of the 2 owners have announced their devices" in found.reason
    assert "the generation at bus 2, 3" in found.reason
    assert not kras.negotiate(tmp_path, devices={"device": [VSG, CD]}, timeout=0.01).complies
    found = kras.negotiate(tmp_path, network=NETWORK, owners=2, timeout=0.01)
    assert "no answer from owner" in found.reason and "(of 'VSG', 'CD')" in found.reason
    path = next((tmp_path / "messages").glob("owner-*.json"))
    path.write_text(path.read_text().replace('"bus": ', '"bus": 1'))
    found = kras.negotiate(tmp_path, network=NETWORK, owners=2, timeout=0.01)
    assert f"a message is damaged: {path}: its checksum is wrong" in found.reason


def test_an_unstable_grid_is_not_certified_and_every_owner_hears_of_it(tmp_path):
    unstable = [SG | {"D": -0.5}, VSG, CD]
    assert not kras.eigenvalues({"network": NETWORK, "device": unstable}).stable
    options = {"filters": "none", "admm": kras.AdmmOptions(max_iterations=25)}
    found, (owner,) = negotiated(tmp_path, {"device": unstable}, **options)
    assert (found.certified, found.iterations, owner.complies) == (False, 25, False)
    assert "'SG'" in found.reason and "the coordinator gave up" in owner.reason
    assert not list(tmp_path.glob("*.json"))
    assert negotiated(tmp_path, {"device": [SG, VSG, CD]}, **options)[0].certified  # the folder serves again


def test_an_owner_of_another_frequency_refuses(tmp_path):
    owners = {"frequency": 50, "device": [SG]}, {"frequency": 60, "device": [VSG, CD]}
    found, results = negotiated(tmp_path, *owners)
    assert not found.certified and "cannot take part" in found.reason
    assert sum(isinstance(one, kras.InputError) and " Hz" in str(one) for one in results) == 1


def test_an_announcement_cannot_name_a_model_or_a_file(tmp_path):
    device = {"name": "SG", "bus": 1, "port": "voltage", "model": "matrices", "file": "elsewhere.npz"}
    Mailbox(tmp_path, 1).send("owner-0123456789ab", {"run": "1", "devices": [device]})
    with pytest.raises(kras.InputError, match="unknown key 'model'"):
        kras.negotiate(tmp_path, network=NETWORK, owners=1, timeout=1)
    assert json.loads((tmp_path / "messages" / "to-0123456789ab.json").read_text())["step"] == "end"


def test_admm_in_one_program_takes_damping_and_refuses_many_networks(ieee9):
    assert kras.certify(ieee9, method="admm", ports="terminal", damping=0.02, filters="none").certified
    found = kras.certify(ieee9, method="admm", ports="terminal", loads=(0.9, 1.1), filters="none")
    assert not found.certified and "for one network" in found.reason
