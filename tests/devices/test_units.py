import re

import numpy as np
import pytest

import kras
from kras.devices.units.parts import all_parts
from support import DEVICES, EXDC2, GENROU, KUNDUR, ROOT, TGOV1, TWO_AREA_DYR, TWO_AREA_RAW, alone


def test_the_two_area_modes_with_constant_field_voltage_are_those_in_kundurs_book(tmp_path):
    (tmp_path / "manual.dyr").write_text(re.sub(".*IEEET1.*", "", TWO_AREA_DYR.read_text()))
    values = kras.eigenvalues(
        kras.init_study(TWO_AREA_RAW, tmp_path / "s.toml", dyr=tmp_path / "manual.dyr")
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
    files = {"dyr": KUNDUR / "kundur_gencls.dyr", "infinite_bus": bus, "swing": "torque"}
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
        assert unit.named_setpoints()["Efd"] == pytest.approx(field)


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
    assert (
        "past a limit (the upper limit of VR"
        in kras.certify(alone(DEVICES["unit"] | {"exciter": EXDC2 | {"VRMAX": 1}})).reason
    )


def test_a_model_that_kras_lacks_is_refused_or_left_out_with_a_note(command, tmp_path):
    (tmp_path / "more.dyr").write_text(TWO_AREA_DYR.read_text() + "2 'WT3G9' 1 1.0\n 2.0 /\n")
    arguments = (
        "init",
        TWO_AREA_RAW,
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
        and "more.dyr, line 11 (WT3G9)" in refused.err
        and not (tmp_path / "study.toml").exists()
    )
    assert command(*arguments, "--skip-unknown").status == 0
    assert "WT3G9 at bus 2" in kras.load_study("study.toml").notes[0]


def test_a_step_of_vref_raises_the_voltage_until_the_limiter_holds_the_field():
    exciter = dict(model="SEXS", TA_TB=0.1, TB=10, K=100, TE=0.1, EMIN=0, EMAX=2.6)
    study = alone({"model": "unit", "machine": GENROU | {"S10": 0, "S12": 0, "D": 20}, "exciter": exciter})
    steps = [kras.SetpointStep(1, "device", "Vref", 0.005), kras.SetpointStep(60, "device", "Vref", 0.3)]
    run = kras.simulate(study, 70, steps, steps=700)
    field = run.points["device"][:, [state.name for state in study.subsystems[0].device.states].index("Efd")]
    voltage, settled = run.voltages[study.subsystems[0].bus], np.searchsorted(run.time, 59)
    assert field[settled] - field[0] == pytest.approx(100 * (0.005 - voltage[settled] + voltage[0]), rel=1e-3)
    assert field[-1] == pytest.approx(2.6, abs=1e-3) and field.max() < 2.601


def test_a_machine_that_loses_synchronism_is_named_and_ends_the_run():
    run = kras.simulate(alone(DEVICES["sg"]), 1000, [kras.Kick(0, "device", "omega", 40)])
    assert "'device' lost synchronism" in run.stopped and not run.settled


def test_the_manuals_table_of_models_follows_from_their_files():
    manual = (ROOT / "docs" / "models.md").read_text(encoding="utf-8")
    rows = [
        f"| {name} | `{key}` | {model.source} | {model.compared_with or 'not compared'} | "
        f"{', '.join(field.name for field in model.record())} |"
        for name, (key, model) in all_parts().items()
    ]
    missing = [row for row in rows if row not in manual]
    assert not missing, "docs/models.md needs these rows:\n" + "\n".join(missing)
