import numpy as np
import pytest
from pypower.api import case9, ppoption, runpf

import kras
from support import DEVICES, entries


def with_plant(bus, device=DEVICES["pll"], **adds):
    keys = entries("ieee9") | {"network": case9()}
    keys["device"].append({"name": "new", "bus": bus, **device, "adds": {"P": 40, "Q": 10} | adds})
    return keys


@pytest.mark.parametrize("bus", [5, 4, 2, 1], ids=["load", "empty", "generator", "slack"])
def test_the_power_flow_is_that_of_a_negative_load(bus):
    case = case9()
    case["bus"] = case["bus"].astype(float)
    case["gen"] = case["gen"].astype(float)
    case["bus"][bus - 1, 2:4] -= 40, 10
    solved = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-12))[0]
    study = kras.load_study(with_plant(bus))
    assert study.flow.vm == pytest.approx(solved["bus"][:, 7], abs=1e-9)
    assert study.flow.va == pytest.approx(solved["bus"][:, 8], abs=1e-7)
    powers = [study.subsystem(name).power for name in ("SG", "VSG", "CD", "new")]
    assert 100 * np.array(powers) == pytest.approx([*solved["gen"][:, 1:3] @ [1, 1j], 40 + 10j], abs=1e-6)
    assert study.subsystem("load 5").power == pytest.approx(-0.9 - 0.3j)
    assert any("'new' is not in the network's file" in note for note in study.notes)


def test_a_device_that_took_the_load_at_that_bus_still_does():
    keys = with_plant(5)
    keys["device"].append({"name": "mill", "bus": 5, **DEVICES["zip"]})
    assert kras.load_study(keys).subsystem("mill").power == pytest.approx(-0.9 - 0.3j)


def test_the_vendor_checks_the_real_plant_against_the_contract_of_a_typical_one(tmp_path):
    kras.certify(with_plant(5), loads=(0.95, 1.05), dispatch=True).certificate.save(tmp_path / "typical.json")
    assert kras.check(tmp_path / "typical.json").certified
    contract = kras.contract(tmp_path / "typical.json").contracts["new"]
    assert contract.box.nominal[:2] == pytest.approx([0.4, 0.1])
    assert contract.box.high[0] < 0.41  # dispatch leaves it at its own power
    real = {"name": "new", **DEVICES["pll"]}
    assert kras.comply(contract, {"device": [real | {"KP": 35}]}, seconds=0).complies
    assert not kras.comply(contract, {"device": [real | {"KP": 0.1}]}, seconds=0).complies


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bus": 77}, "bus 77 does not exist"),
        ({"takes": "load"}, "has no 'takes'"),
        ({"adds": {"Q": 1}}, "'P' is missing"),
        ({"adds": {"P": 5, "P_max": 4}}, "between P_min and P_max"),
        ({"adds": {"P": 1e5}}, "with the new plants"),
    ],
)
def test_a_plant_that_cannot_be_added_is_refused(change, cause):
    keys = with_plant(5)
    keys["device"][-1] |= change
    with pytest.raises(kras.InputError, match=cause):
        kras.load_study(keys)
