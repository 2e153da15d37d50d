import re
import subprocess
import sys

import numpy as np
import pytest

import kras
from support import ANDES_CASES, DEVICES, EXDC2, GENROU, KUNDUR, TGOV1, TWO_AREA, alone

# A process of its own, because ANDES forks and JAX has threads.
ANDES_MODES = """
import sys, andes, numpy
for raw, dyr, output in zip(*[iter(sys.argv[1:])] * 3):
    system = andes.load(raw, addfile=dyr, no_output=True, default_config=True)
    system.PFlow.run()
    system.EIG.run()
    numpy.save(output, system.EIG.mu)
"""


@pytest.fixture(scope="module")
def systems(tmp_path_factory):
    folder = tmp_path_factory.mktemp("andes")
    saturated = "8 0.03 0.4 0.05 6.5 1 1.8 1.7 0.3 0.55 0.25 0.2 0.04 0.22 /"
    exciters = [
        "'SEXS' 1 0.1 10 100 0.1 -9 9 /",
        "'IEEET1' 1 0.05 20 0.055 9 -9 1 0.36 0.125 1.8 0 1.5 0.03 3 0.14 /",
    ]
    (folder / "other.dyr").write_text(
        "".join(f"{bus} 'GENROU' 1 {saturated}\n{bus} {exciters[bus % 2]}\n" for bus in range(1, 5))
    )
    files = {
        "kundur": (KUNDUR / "kundur.raw", KUNDUR / "kundur_full.dyr"),
        "npcc": (ANDES_CASES / "npcc/npcc.raw", ANDES_CASES / "npcc/npcc_full.dyr"),
        "saturated": (KUNDUR / "kundur.raw", folder / "other.dyr"),
    }
    arguments = [path for name, pair in files.items() for path in (*pair, folder / f"{name}.npy")]
    subprocess.run(
        [sys.executable, "-c", ANDES_MODES, *arguments], check=True, capture_output=True, cwd=folder
    )
    return {name: (*pair, np.load(folder / f"{name}.npy")) for name, pair in files.items()}


@pytest.mark.parametrize("name", ["kundur", "npcc", "saturated"])
def test_electromechanical_modes_agree_with_andes(systems, name, tmp_path):
    raw, dyr, theirs = systems[name]
    kras.init_study(raw, tmp_path / "study.toml", dyr=dyr)
    spectrum = kras.eigenvalues(kras.load_study(tmp_path / "study.toml"))
    modes = theirs[(theirs.imag > 0.5) & (theirs.real > -0.3 * np.abs(theirs))]
    ours = spectrum.values[np.abs(spectrum.values - modes[:, None]).argmin(axis=1)]
    assert len(modes) >= 3 and spectrum.angle_modes == 1
    assert ours.imag == pytest.approx(modes.imag, rel=0.01) and ours.real == pytest.approx(
        modes.real, abs=0.02
    )
    assert name != "kundur" or spectrum.other_values[0].real == pytest.approx(-0.1395, abs=1e-4)


def test_the_two_area_modes_with_constant_field_voltage_are_those_in_kundurs_book(tmp_path):
    (tmp_path / "manual.dyr").write_text(re.sub(".*IEEET1.*", "", (TWO_AREA / "two_area.dyr").read_text()))
    values = kras.eigenvalues(
        kras.init_study(TWO_AREA / "two_area.raw", tmp_path / "s.toml", dyr=tmp_path / "manual.dyr")
    ).values
    # The book's active loads are of constant current and these are impedances, so only frequencies compare.
    assert np.sort(values.imag[values.imag > 2]) == pytest.approx([3.43, 6.82, 7.02], rel=0.05)


@pytest.mark.parametrize("angle", [{"infinite_bus": 1}, {"integral_control": 1}])
def test_kundurs_system_certifies_once_the_angle_is_fixed(tmp_path, angle):
    study = kras.init_study(
        KUNDUR / "kundur.raw", tmp_path / "study.toml", dyr=KUNDUR / "kundur_full.dyr", **angle
    )
    result = kras.certify(study)
    assert result.certified and result.certificate.filters
    assert "changes the model" in study.notes[-1]


@pytest.mark.parametrize("bus", [1, 2, 3, 4])
def test_classical_machines_with_no_damping_are_neither_stable_nor_unstable(tmp_path, bus):
    files = {"dyr": KUNDUR / "kundur_gencls.dyr", "infinite_bus": bus}
    study = kras.init_study(KUNDUR / "kundur.raw", tmp_path / "study.toml", **files)
    spectrum = kras.eigenvalues(study)
    assert spectrum.values.real.tolist() == [0] * 6 and not spectrum.stable
    assert "undamped mode at the power flow: it has the eigenvalue 0 ± " in kras.certify(study).reason


def test_gensal_is_genrou_with_no_transient_q_axis():
    shared = {key: value for key, value in GENROU.items() if key not in ("Tq0", "xq1")} | {"S10": 0, "S12": 0}
    salient = kras.eigenvalues(alone({"model": "unit", "machine": shared | {"model": "GENSAL"}})).values
    round_rotor = kras.eigenvalues(
        alone({"model": "unit", "machine": shared | {"Tq0": 0.01, "xq1": shared["xq"]}})
    ).values
    assert np.sort_complex(round_rotor) == pytest.approx(np.sort_complex([*salient, -100]))


def test_gensal_saturates_through_its_two_points():
    machine = {key: value for key, value in GENROU.items() if key not in ("Tq0", "xq1")} | {"model": "GENSAL"}
    for voltage, field in ((1.0, 1.04), (1.2, 1.2 * 1.22)):
        unit = alone({"model": "unit", "machine": machine}, voltage=voltage, power=0).subsystems[0].device
        assert unit.field0 == pytest.approx(field)


@pytest.mark.parametrize(("part", "key"), [("exciter", "TR"), ("exciter", "TA"), ("governor", "T1")])
def test_a_zero_time_constant_is_the_limit_of_a_short_one(part, key):
    def modes(value):
        return kras.eigenvalues(alone(DEVICES["unit"] | {part: DEVICES["unit"][part] | {key: value}})).values

    assert modes(0) == pytest.approx(modes(1e-7)[:-1], rel=1e-4)


def test_limits_bound_the_region():
    region = kras.certify(alone(DEVICES["unit"]), filters="none").certificate.regions[0]
    points = np.tile(region.point, (3, 1))
    points[:, region.coordinates.index("valve")] = [TGOV1["VMAX"] - 1e-9, TGOV1["VMAX"], TGOV1["VMIN"] - 1]
    assert region.contains(points).tolist() == [True, False, False]
    assert "past a limit" in kras.certify(alone(DEVICES["unit"] | {"exciter": EXDC2 | {"VRMAX": 1}})).reason


def test_a_model_that_kras_lacks_is_refused_or_left_out_with_a_note(command, tmp_path):
    (tmp_path / "more.dyr").write_text((TWO_AREA / "two_area.dyr").read_text() + "2 'STAB2A' 1 1.0\n 2.0 /\n")
    arguments = (
        "init",
        TWO_AREA / "two_area.raw",
        "--dyr",
        "more.dyr",
        "--infinite-bus",
        2,
        "-o",
        "study.toml",
    )
    refused = command(*arguments)
    assert (
        refused.status == 2
        and "more.dyr, line 11 (STAB2A)" in refused.err
        and not (tmp_path / "study.toml").exists()
    )
    assert command(*arguments, "--skip-unknown").status == 0
    assert "STAB2A at bus 2" in kras.load_study("study.toml").notes[0]
