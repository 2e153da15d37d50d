"""The less common models in a proof and under a frame. bench/models.py runs them in the sweep kernel."""

import numpy as np
import pytest

import kras
from devices.records import EXAMPLES, SEXS
from support import GENROU, TGOV1, alone


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_box_is_proved(name):
    device, power = EXAMPLES[name]
    certificate = kras.certify(alone(device, power=power)).certificate
    assert kras.prove(certificate, 1e-8).proved


def test_they_all_certify_together_under_a_frame():
    """Each has its own bus, and a machine with a governor feeds them."""
    powers = 100 * np.array([power for _, power in EXAMPLES.values()], complex)
    buses = [[1, 3, 900, 100, 0, 0, 1, 1.02, 0]]
    generators = [[1, 0, 0, 0, 0, 1.02, 100, 1]]
    machine = {"model": "unit", "mva": 5000, "machine": GENROU, "exciter": SEXS, "governor": TGOV1}
    devices = [{"name": "main", "bus": 1, **machine}]
    for bus, (name, power) in enumerate(zip(EXAMPLES, powers, strict=True), start=2):
        is_load = EXAMPLES[name][0]["model"] in ("motor", "ieel")
        buses.append([bus, 1, -power.real * is_load, -power.imag * is_load, 0, 0, 1, 1, 0])
        if not is_load:
            generators.append([bus, power.real, power.imag, 0, 0, 1, 100, 1])
        devices.append({"name": name, "bus": bus, **EXAMPLES[name][0]})
    branches = [[1, bus[0], 0.01, 0.1, 0, 0, 0, 0, 0, 0, 1] for bus in buses[1:]]
    network = {
        "baseMVA": 100,
        "bus": np.array(buses),
        "gen": np.array(generators),
        "branch": np.array(branches),
    }
    study = kras.load_study({"network": network, "frequency": 60, "swing": "power", "device": devices})
    result = kras.certify(study)
    assert result.certified, result.reason
    assert len(study.symmetry.frames) == 1 and {"REGFMA1", "DERA1", "CIM6", "IEEL"} <= set(
        study.symmetry.turns
    )
