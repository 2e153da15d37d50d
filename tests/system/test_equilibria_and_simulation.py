import numpy as np
import pytest

import kras
from kras.system.loading import Loading
from support import DATA, DEVICES, EXPECTED, assert_storage_falls_while_covered, entries


def test_eigenvalues_match_the_expected_values(ieee9, ieee39):
    assert kras.eigenvalues(ieee9).max_real == pytest.approx(
        EXPECTED["ieee9"]["equilibria"][0]["max_real"], abs=1e-6
    )
    for scale, expected in EXPECTED["ieee39"]["max_real_by_load_scale"].items():
        spectrum = kras.eigenvalues(ieee39, float(scale))
        assert (len(spectrum.values), spectrum.max_real) == (35, pytest.approx(expected, abs=1e-6))
    spectrum = kras.eigenvalues(kras.load_study("ieee118"))
    assert (len(spectrum.values), spectrum.max_real) == (
        191,
        pytest.approx(EXPECTED["ieee118"]["max_real"], abs=1e-6),
    )


def test_the_search_finds_the_six_equilibria(equilibria9):
    assert len(equilibria9) == 6
    assert [found.stable for found in equilibria9] == [True] * 3 + [False] * 3
    for expected in EXPECTED["ieee9"]["equilibria"]:
        found = min(equilibria9, key=lambda found: abs(found.max_real - expected["max_real"]))
        assert found.max_real == pytest.approx(expected["max_real"], abs=1e-5)
        for name in ("SG", "VSG", "CD"):
            assert found.points[name] == pytest.approx(expected[name], abs=1e-5)


@pytest.mark.parametrize("port", ["voltage", "current"])
def test_the_balance_machine_holds_its_voltage_and_the_loads_follow_their_law(port):
    keys = entries("ieee39") | {"loads": {"zip": [0.5, 0.3, 0.2]}}
    keys["device"][2]["port"] = port
    study = kras.load_study(keys)
    equations, point = study.equations, Loading(study).at_scale(1.23)
    voltage, flow = point.values[0, equations.voltages] @ [1, 1j], study.flow
    at, load = study.network.position[38], study.network.position[8]
    v = abs(voltage[load]) / flow.vm[load]
    drawn = -voltage[load] * (study.network.admittance @ voltage)[load].conjugate()
    assert voltage[at] == pytest.approx(flow.voltage[at], abs=1e-12)
    assert drawn == pytest.approx(1.23 * (0.5 * v**2 + 0.3 * v + 0.2) * flow.load[load], abs=1e-9)
    assert np.abs(equations.residual(point)).max() < 1e-9


def test_two_halves_of_a_machine_on_one_bus_keep_its_modes(ieee9):
    keys = entries("ieee9")
    whole = keys["device"].pop(0)
    keys["device"] += [whole | {"name": name, "mva": 50, "share": 0.5} for name in "AB"]
    values = kras.eigenvalues(kras.load_study(keys)).values
    assert len(values) == 11
    assert all(np.abs(values - value).min() < 1e-8 for value in kras.eigenvalues(ieee9).values)


def test_a_device_that_takes_part_of_a_load_leaves_the_rest():
    keys = entries("ieee9")
    keys["device"].append({"name": "PLL", "bus": 5, "share": 0.25, **DEVICES["pll"]})
    study = kras.load_study(keys)
    assert study.subsystem("PLL").point[2:4] == pytest.approx([-0.225, -0.075])
    assert pytest.approx(0.675) == study.subsystem("load 5").device.P0
    assert [name for name in study.by_name if name.startswith("node")] == ["node 4", "node 6", "node 8"]


def test_a_free_angle_is_reported_as_an_exact_zero():
    keys = entries("ieee9")
    keys["device"][1]["KI"] = 0
    keys["device"][2] = {"name": "SG2", "bus": 3, **DEVICES["sg"]}
    study = kras.load_study(keys)
    spectrum, result = kras.eigenvalues(study), kras.certify(study)
    assert (spectrum.angle_modes, spectrum.max_real) == (1, 0)
    assert spectrum.other_values.real.max() < -0.01
    assert result.certified and result.certificate.frames


def test_a_small_kick_decays_with_the_slowest_eigenvalue(ieee39):
    run = kras.simulate(
        ieee39, 160, [kras.Kick(0, "SG1", "E", 1e-3), kras.Kick(0, "SG3", "E", 1e-2)], steps=16
    )
    distance = np.abs(run.points["SG3"][:, 2] - ieee39.subsystem("SG3").point[2])
    expected = EXPECTED["ieee39"]["max_real_by_load_scale"]["1"]
    assert np.log(distance[-3] / distance[-7]) / 40 == pytest.approx(expected, rel=0.01)


def test_storage_falls_between_load_steps(ieee39, loads39):
    run = kras.simulate(
        ieee39, 21, [kras.LoadStep(1, 0.86), kras.LoadStep(11, 1.16)], certificate=loads39, steps=400
    )
    assert_storage_falls_while_covered(run)
    assert run.voltages[8][-1] < run.voltages[8][0] < run.voltages[8][200]


def test_storage_falls_with_port_filters():
    study = kras.load_study(DATA / "machines39.toml")
    certificate = kras.certify(study, filters="5").certificate
    run = kras.simulate(study, 4, [kras.Kick(0, "G30", "omega", 1e-3)], certificate=certificate, steps=200)
    assert_storage_falls_while_covered(run)
    assert run.frequencies["G30"][1] == pytest.approx(1e-3 / (2 * np.pi))


def test_a_jump_settles_at_the_second_equilibrium_and_folded_loads_cover_no_step(ieee9, box9, equilibria9):
    events = [kras.Jump(1, equilibria9[1]), kras.LoadStep(80, 1.01)]
    run = kras.simulate(ieee9, 81, events, certificate=box9, steps=81)
    assert run.points["VSG"][-4] == pytest.approx(EXPECTED["ieee9"]["equilibria"][1]["VSG"], abs=1e-4)
    assert run.covered[0] and run.outside["VSG"][5] and not run.covered[-1]


def test_a_voltage_collapse_ends_the_simulation_with_a_reason():
    study = kras.load_study(entries("ieee9") | {"loads": {"zip": [0, 0, 1]}})
    run = kras.simulate(study, 5, [kras.LoadStep(1, 6)], steps=10)
    assert run.time[-1] == 1 and "no solution" in run.stopped
