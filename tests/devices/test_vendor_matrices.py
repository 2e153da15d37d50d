import copy

import numpy as np
import pytest
from scipy import signal

import kras
from support import DEVICES, TWO_AREA_DYR, TWO_AREA_RAW, alone, entries


@pytest.fixture(scope="module")
def two_area(tmp_path_factory):
    output = tmp_path_factory.mktemp("two_area") / "study.toml"
    return kras.init_study(TWO_AREA_RAW, output, dyr=TWO_AREA_DYR)


def replaced(study, network, keys):
    devices = [keys if one["name"] == keys["name"] else one for one in study.entries["device"]]
    return kras.load_study(study.entries | {"network": network, "device": devices})


def modes(study):
    values = kras.eigenvalues(study).values
    return np.sort_complex(np.round(values[np.abs(values) > 1e-6], 9))


def rounded(keys, digits):
    to_digits = np.vectorize(lambda value: float(f"{value:.{digits}g}"))
    points = [one | {key: to_digits(one[key]).tolist() for key in "ABCD"} for one in keys["points"]]
    return keys | {"points": points}


def test_an_exported_unit_gives_the_same_modes_and_the_same_verdict_under_a_frame(two_area, tmp_path):
    keys = kras.export_matrices(two_area, "G2", tmp_path / "G2.mat")
    study = replaced(two_area, TWO_AREA_RAW, keys)
    assert study.symmetry.frames
    assert modes(study) == pytest.approx(modes(two_area), abs=1e-6)
    result = kras.certify(study)
    result.certificate.save(tmp_path / "certificate.json")
    (tmp_path / "G2.mat").unlink()
    assert kras.check(tmp_path / "certificate.json").certified
    for dispatch in (True, False):  # it is claimed at its own operating point alone
        assert not kras.certify(study, loads=(0.999, 1), dispatch=dispatch).certified


@pytest.mark.parametrize("name", ["SG", "VSG", "CD"])
def test_both_ports_and_a_device_that_fixes_the_angle(ieee9, name, tmp_path):
    keys = kras.export_matrices(ieee9, name, tmp_path / "device.npz")
    assert modes(replaced(ieee9, entries("ieee9")["network"], keys)) == pytest.approx(modes(ieee9), abs=1e-7)


def test_the_vendors_signs_base_and_frame_are_converted():
    unit = alone(DEVICES["unit"])
    keys = kras.export_matrices(unit, "device")
    (point,) = keys.pop("points")
    A, B, C, D = (np.array(point[key]) for key in "ABCD")
    # Drawn current, on twice the base, in a frame turned by 30° whose q axis lags.
    cosine, sine = np.cos(np.pi / 6), np.sin(np.pi / 6)
    T = np.diag([1, -1]) @ np.array([[cosine, -sine], [sine, cosine]])
    theirs = keys | {"current": "drawn", "q_axis": "lagging", "mva": 2 * keys["mva"]}
    theirs |= {"P": point["P"] / 2, "Q": point["Q"] / 2, "V": point["V"], "angle": point["angle"] + 30}
    theirs["system"] = signal.StateSpace(A, B @ T.T, -T @ C / 2, -T @ D @ T.T / 2)
    assert modes(alone(theirs)) == pytest.approx(modes(unit), abs=1e-6)
    for wrong in ({"current": "injected"}, {"q_axis": "leading"}, {"angle": 0}):
        with pytest.raises(kras.InputError, match="miss turning with their port"):
            alone(theirs | wrong)


def test_rounded_matrices_are_mended_and_a_real_miss_is_refused():
    unit = alone(DEVICES["unit"])
    keys = kras.export_matrices(unit, "device")
    assert not any("Mended" in note for note in alone(keys).notes)
    study = alone(rounded(keys, 4))
    assert any("Mended to turn with the port" in note for note in study.notes)
    assert modes(study) == pytest.approx(modes(unit), rel=5e-3)
    holding = kras.export_matrices(alone(DEVICES["unit"] | {"KI": 0.05}), "device")
    assert holding.pop("fixes_angle")
    with pytest.raises(kras.InputError, match="say fixes_angle = true"):
        alone(holding)


def test_a_device_with_no_angle_of_its_own_turns_with_its_input():
    # The current follows 0.7 / |V| with a lag, in phase with the voltage.
    keys = dict(model="matrices", port="voltage", current="injected", P=0.7, Q=0, V=1)
    keys |= dict(A=[[-5]], B=[[-3.5, 0]], C=[[1], [0]], D=[[0, 0], [0, 0.7]])
    study = alone(keys, voltage=np.exp(0.3j), power=0.7, line=0.1)
    # On a resistance, |V| rises by 0.1 for each unit of current.
    assert kras.eigenvalues(study).values == pytest.approx([-5 - 3.5 * 0.1])


def test_bad_data_is_refused(tmp_path):
    keys = kras.export_matrices(alone(DEVICES["sg"]), "device")
    (point,) = keys.pop("points")
    (tmp_path / "damaged.mat").write_bytes(b"MATLAB 5.0" + bytes(200))
    np.savez(tmp_path / "objects.npz", A=np.array([{}], object))
    np.savez(tmp_path / "complex.npz", **(point | {"A": 1j * np.array(point["A"])}))
    np.savez(tmp_path / "uneven.npz", **(point | {"P": [1, 2], "Q": [1, 2, 3]}))
    where = {key: point[key] for key in ("P", "Q", "V", "angle")}
    for change, cause in [
        ({"file": str(tmp_path / "damaged.mat")}, "damaged|no array A"),
        ({"file": str(tmp_path / "objects.npz")}, "plain arrays"),
        ({"file": str(tmp_path / "complex.npz")}, "real numbers"),
        ({"file": str(tmp_path / "uneven.npz")}, "P is for 2 operating points"),
        ({"file": "matrices.xlsx"}, "must end in .npz or .mat"),
        (where | {"system": signal.StateSpace(*(point[key] for key in "ABCD"), dt=0.1)}, "discrete time"),
        (point | {"current": None}, "'current' is missing"),
        (point | {"B": [[1, 2]]}, "'B' must hold 3 by 2"),
        (where, "it has no A, B, C, D"),
    ]:
        with pytest.raises(kras.InputError, match=cause):
            alone(copy.deepcopy(keys) | change)
    with pytest.raises(kras.InputError, match="no matrices for P = 0.701"):
        alone(keys | point, power=0.701 + 0.2j)
