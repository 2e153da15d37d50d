"""Small inputs that once gave a wrong verdict, or were refused. The values are ANDES's, or a formula's."""

import numpy as np
import pytest

import kras
from support import DATA

FAULTS = DATA / "faults"


def study_of(folder, tmp_path, network="case.raw", dyr="case.dyr"):
    kras.init_study(
        FAULTS / folder / network, tmp_path / "study.toml", dyr=FAULTS / folder / dyr, swing="torque"
    )
    return kras.load_study(tmp_path / "study.toml")


def swing_mode(study):
    values = kras.eigenvalues(study).values
    return values[values.imag > 3][0]


@pytest.mark.parametrize(
    ("folder", "files", "mode"),
    [
        ("reactive-limit", (), 0.343 + 7.48j),
        ("infinite-machine", (), 0.037 + 6.28j),
        ("condenser", (), -0.490 + 8.57j),
        ("two-units", (), -0.466 + 8.53j),
        ("refused", ("leakage.raw", "leakage.dyr"), -0.547 + 8.03j),
    ],
)
def test_the_swing_mode_is_that_of_the_files_own_grid(folder, files, mode, tmp_path):
    study = study_of(folder, tmp_path, *files)
    found = swing_mode(study)
    assert found.real == pytest.approx(mode.real, abs=1e-3) and found.imag == pytest.approx(
        mode.imag, abs=6e-3
    )
    assert kras.certify(study).certified == (mode.real < 0)


def with_a_stiff_source(study):
    """The published values of two cases leave out the source's own small reactance."""
    devices = [
        {
            key: value
            for key, value in device.items()
            if device["model"] != "source" or key not in ("r", "x", "mva")
        }
        for device in study.entries["device"]
    ]
    return study.entries | {"device": devices}


def test_a_step_up_transformer_in_the_generators_record(tmp_path):
    study = study_of("step-up", tmp_path)
    stiff = kras.load_study(with_a_stiff_source(study) | {"network": FAULTS / "step-up/case.raw"})
    assert swing_mode(stiff) == pytest.approx(0.022 + 9.22j, abs=5e-3)
    (tmp_path / "study.toml").unlink()
    assert swing_mode(study) == pytest.approx(swing_mode(study_of("step-up", tmp_path, "same.raw")), abs=2e-3)
    assert "unstable" in kras.certify(study).reason


def test_fixed_reactive_power(tmp_path):
    folder = FAULTS / "fixed-reactive-power"
    assert kras.power_flow(folder / "case.raw").generation[1].imag == pytest.approx(-0.4, abs=1e-4)
    assert kras.power_flow(folder / "wmod3.raw").generation[1].imag == pytest.approx(0, abs=1e-3)
    study = study_of("fixed-reactive-power", tmp_path)
    stiff = kras.load_study(with_a_stiff_source(study) | {"network": folder / "case.raw"})
    assert kras.eigenvalues(stiff).max_real == pytest.approx(0.018, abs=1e-3)
    assert not kras.certify(study).certified


def test_a_solved_case_stays_at_its_reactive_limit():
    path = FAULTS / "reactive-limit/case.raw"
    assert kras.power_flow(path).vm[1] == pytest.approx(0.9445, abs=1e-4)
    assert kras.power_flow(path, q_limits="off").vm[1] == pytest.approx(1.08)


def test_matpower_units_are_numbered_with_those_that_are_off(tmp_path):
    study = study_of("unit-labels", tmp_path, "case.m")
    assert [device["machine"]["H"] for device in study.entries["device"] if device["bus"] == 2] == [2]


@pytest.mark.parametrize(("name", "angle", "mvar"), [("shift.m", -151.15, 3.2), ("tie.m", -2.79, 56.2)])
def test_the_power_flow_finds_the_operating_root(name, angle, mvar):
    flow = kras.power_flow(FAULTS / "wrong-root" / name)
    assert np.abs(flow.va - angle).min() < 0.01
    assert np.abs(100 * flow.generation.imag - mvar).min() < 0.06


def test_a_false_derivative_is_refused_by_device_and_coordinate():
    kras.load_models(FAULTS / "dead-band/models.py")
    result = kras.certify(FAULTS / "dead-band/band.toml")
    assert not result.certified and "omega" in result.reason and "derivative" in result.reason
    assert swing_mode(FAULTS / "dead-band/plain.toml") == pytest.approx(0.939 + 9.96j, abs=5e-3)


def test_an_edited_certificate(command):
    assert "no equilibrium" in kras.check(FAULTS / "edited-certificate/far-angle.json").reason
    path = FAULTS / "edited-certificate/invented-evidence.json"
    verdict = kras.check(path)
    assert (
        verdict.certified and verdict.not_repeated and not set(verdict.not_repeated) & set(verdict.evidence)
    )
    assert "did not repeat" in command("check", path).out
    assert command("prove", path, "--box", 1e-5, "-o", "proved.json").status == 0
    saved = {item.detail for item in kras.load_certificate("proved.json").evidence}
    assert not saved & {item.detail for item in verdict.not_repeated}


@pytest.mark.parametrize(
    ("name", "voltage"),
    [
        *((name, 0.98096) for name in ("revision-30", "revision-36", "name-apostrophe", "blank-frequency")),
        ("impedance-correction", 0.95657),
    ],
)
def test_an_ordinary_file_opens(name, voltage):
    flow = kras.power_flow(FAULTS / f"refused/{name}.raw")
    assert flow.vm[2] == pytest.approx(voltage, abs=1e-5)
    assert name != "blank-frequency" or any("60 Hz" in note for note in flow.notes)


def test_a_dc_line_that_is_off_changes_nothing():
    assert kras.power_flow(FAULTS / "refused/dc-line-off.raw").load.tolist() == [0, 0]


def test_buses_joined_by_no_impedance_are_one():
    flow = kras.power_flow(FAULTS / "refused/zero-impedance.raw")
    assert len(set(flow.voltage.tolist())) == len(flow.bus) - 1


def test_missing_title_lines_are_named():
    with pytest.raises(kras.InputError, match="title"):
        kras.power_flow(FAULTS / "refused/no-title-lines.raw")


def test_a_machine_with_no_q_axis_winding(tmp_path):
    study = study_of("refused", tmp_path, "leakage.raw", "no-q-winding.dyr")
    assert max(subsystem.structure.states for subsystem in study.subsystems) == 5


def test_notes_reach_every_output(command):
    folder = FAULTS / "wrong-root"
    assert command("init", folder / "tie.m", "-o", "study.toml").status == 0
    notes = list(kras.load_study("study.toml").notes)
    assert notes and command("certify", "study.toml", "-o", "c.json", "--json").json["notes"] == notes
    for arguments in (("check", "c.json"), ("eig", "study.toml"), ("range", "c.json")):
        assert command(*arguments, "--json").json["notes"] == notes
        assert notes[0] in command(*arguments).out
