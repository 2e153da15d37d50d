"""Sound matrices, with a claim or a model that is false in one way. `bench/guards.py` removes each guard."""

import json
from dataclasses import replace

import numpy as np
import pytest
from forging import (
    I2,
    PASSIVE,
    J,
    assert_certified,
    assert_refused,
    at_load,
    certificate,
    end,
    grid,
    growth,
    hidden,
    linear,
    probe,
    rotors,
    sagging,
    static,
    with_piece,
)

import kras
from kras.certificate.claims import Claims
from kras.grid.network import BranchName
from kras.system.cases import study_in
from kras.system.study import Case
from kras.system.tolerances import Tolerance, Uncertainty
from kras.system.true_models import Side, TrueModel
from kras.verify import devices
from support import DEVICES, alone

OUTSIDE, NOT_TURNING = "'D' is outside its region", "does not turn with the grid"
NO_COUPLING = "the coupling inequality does not hold on that network"


def test_an_unstable_power_flow():
    assert_refused(certificate(grid(hidden(I2))), f"at the power flow, {OUTSIDE}")


def test_an_unstable_load_scale():
    assert_refused(replace(sagging(), claims=at_load(3)), f"at load scale 3, {OUTSIDE}")


def test_an_unstable_load_scale_that_is_asked_for():
    assert_certified(sagging(), 1.2)
    assert_refused(sagging(), OUTSIDE, load=3)


def test_an_unstable_load_scale_in_a_piece():
    assert_refused(with_piece(end()), f"piece 1 fails: at load scale 3, {OUTSIDE}")


def test_a_claim_of_a_branch_that_is_not_there():
    assert_refused(replace(sagging(), claims=Claims(outages=(BranchName(1, 7, "1"),))), "7")


def test_the_coupling_inequality_at_an_outage():
    assert growth(grid(linear(), lines=[-1 / 1.5])) > 0
    true = certificate(grid(linear(), lines=[1 / 3.5, -1 / 1.5]))
    assert_certified(replace(true, claims=Claims(outages=(BranchName(1, 2, "2"),))))
    assert_refused(replace(true, claims=Claims(outages=(BranchName(1, 2, "1"),))), NO_COUPLING)


def test_a_folded_load_at_another_scale():
    study = grid(linear(), lines=[0.5], load=-0.5)
    assert growth(study, 10) > 0
    assert_refused(certificate(study, claims=at_load(10)), "the loads are folded into the network")


def test_the_coupling_inequality_at_each_steady_state_of_terminal_ports():
    """The device all but floats, so its own part holds at any load."""
    study = grid(linear(-I2, I2, 1e-3 * I2, 1e-3 * I2), lines=[0.5], load=-0.5)
    X = np.kron([[0.1, 1], [1, 0]], I2)
    assert_certified(certificate(study, 1e-3 * I2, X, terminal=True, claims=at_load(2)))
    assert_refused(certificate(study, 1e-3 * I2, X, terminal=True, claims=at_load(7)), NO_COUPLING)


def test_the_jacobian_of_a_folded_load():
    study = grid(linear(), static(slope=-11.5))
    assert growth(study) > 0
    assert_certified(certificate(grid(linear(), static(slope=-8)), terminal=True))
    assert_refused(certificate(study, terminal=True), "the coupling inequality does not hold")


def test_a_point_that_is_no_steady_state():
    """The one at a = 0 is unstable, and the Jacobian at a = -2 is not."""
    study = grid(probe(rate=-1, curve=1))
    device, *others = study.subsystems
    moved = replace(study, subsystems=(replace(device, point=device.point - [2, 0, 0, 0]), *others))
    assert growth(study) > 0
    assert_refused(certificate(moved), "equilibrium")


def test_a_saved_equilibrium_that_is_none():
    assert_refused(replace(sagging(), claims=Claims(equilibria=(np.zeros(3),))), "at equilibrium 2")


def test_a_false_derivative():
    assert_refused(certificate(grid(probe(unseen=3))), "'D' has a false derivative along a")


def test_a_kink_at_which_the_derivative_is_the_mean_of_both_sides():
    assert_refused(certificate(grid(probe(kink=3))), "'D' has a kink along a")


def test_a_false_derivative_of_a_folded_load():
    assert_refused(
        certificate(grid(linear(), static(unseen=-12.5)), terminal=True), "'E' has a false derivative"
    )


def near_a_limit(**fields):
    """The voltage is 0.887 at the power flow, and 0.878 at the load scale 1.1."""
    study = grid(linear(), static(lowest=0.885), load=1)
    return study, certificate(study, claims=at_load(1.1), **fields)


def test_a_folded_load_past_its_limit():
    _, forged = near_a_limit(terminal=True)
    assert_certified(forged, 1.01)
    assert_refused(forged, "'E' is past a limit")


def test_a_device_past_its_limit():
    """Its supply would suit the Jacobian of zero that stands in for an invalid one."""
    study, forged = near_a_limit()
    none = np.empty((0, 0))
    more = {"E": (none, PASSIVE + np.diag([0.1, 0.1, 0, 0])), study.loads[0].name: (none, PASSIVE)}
    forged = replace(forged, matrices=forged.matrices | more)
    assert_certified(forged, 1.01)
    assert_refused(forged, "'E' is past a limit")


def test_a_margin_that_is_lost_in_the_terms_of_the_supply():
    X = PASSIVE - 1e11 * np.kron([[1, -1], [-1, 1]], I2)
    assert_refused(certificate(grid(hidden(-I2)), X=X), "within rounding of the edge")


def test_a_margin_that_is_lost_in_the_terms_of_the_storage():
    assert_refused(certificate(grid(hidden(-I2 + 1e12 * J))), "within rounding of the edge")


def test_a_frame_that_hides_a_drift_of_the_angle():
    assert_refused(rotors(near=0.01), NOT_TURNING)


def test_a_frame_that_holds_for_small_turns_alone():
    assert_refused(rotors(far=1), NOT_TURNING)


def test_a_turn_that_is_no_number():
    true = rotors()
    assert_refused(replace(true, turns=true.turns | {"D": np.array([np.nan])}), NOT_TURNING)


def test_a_box_with_one_corner_outside():
    study, P = grid(probe(sag=10.0001)), np.diag([1, 1e-3])
    assert_certified(certificate(study, P, claims=Claims(box=0.099)))
    assert_refused(certificate(study, P, claims=Claims(box=0.1)), "leaves the region of 'D'")


def test_a_box_with_only_its_corners_inside():
    assert_refused(certificate(grid(probe(dip=2)), claims=Claims(box=0.1)), "leaves the region of 'D'")


def test_a_false_derivative_in_a_box():
    study = grid(probe(unseen=3, unseen_from=0.05))
    assert_certified(certificate(study, claims=Claims(box=0.04)))
    assert_refused(certificate(study, claims=Claims(box=0.1)), "in the box of radius 0.1, 'D' has a false")


def test_a_turn_that_fails_in_a_box():
    assert_certified(replace(rotors(), claims=Claims(box=0.01)))
    true = rotors(elsewhere=0.01)
    assert_certified(true)
    assert_refused(replace(true, claims=Claims(box=0.01)), f"in the box of radius 0.01, 'D' {NOT_TURNING}")


def test_a_load_with_no_turn_that_fixes_the_angle_in_a_box():
    def with_a_load(lean):
        true = rotors(
            {"name": "F", "bus": 1, "model": "leaning load", "takes": "load", "share": 0.01, "lean": lean}
        )
        X = np.kron([[0.01, 0.1], [0.1, -10]], I2)  # it all but forces the load's small conductance
        return replace(true, matrices=true.matrices | {"F": (np.empty((0, 0)), X)}, claims=Claims(box=0.01))

    assert_certified(with_a_load(0))
    assert_certified(with_a_load(0.01), load=1)
    assert_refused(with_a_load(0.01), f"in the box of radius 0.01, 'F' {NOT_TURNING}")


def test_a_box_of_a_model_that_is_true_nowhere(monkeypatch):
    monkeypatch.setattr("kras.verify.recheck.region_fault", lambda subsystem: "has a delay")
    assert_refused(replace(sagging(), claims=Claims(box=0.001)), "'D' has a delay, so it can have no box")


def uncertain(true, parameter, share, **fields):
    return replace(true, tolerances=(Tolerance(parameter, share, "D"),), **fields)


def test_an_unstable_corner_of_a_tolerance():
    true = certificate(grid(probe(rate=1, drift=0.6, gain=0)), 100 * I2)
    assert growth(grid(probe(rate=0.59, drift=0.6, gain=0))) > 0
    assert_certified(uncertain(true, "rate", 0.39))
    assert_refused(uncertain(true, "rate", 0.41), "'D' with rate -41 % is outside its region")


@pytest.mark.parametrize("at_once", [1, 4096])
def test_a_variant_that_is_not_clear_counts_though_another_has_less_margin(monkeypatch, at_once):
    plain, seen = devices.margins_of, []

    def with_the_second_in_doubt(*arguments):
        margins = plain(*arguments)
        for entry in range(len(margins.values)):
            seen.append(entry)
            if len(seen) == 2:
                margins.values[entry], margins.clear[entry] = 99, False
        return margins

    monkeypatch.setattr(devices, "margins_of", with_the_second_in_doubt)
    monkeypatch.setattr(devices, "_MODELS_AT_ONCE", at_once)
    assert_refused(uncertain(certificate(grid(probe(rate=1))), "rate", 0.1), "within rounding")


def test_a_false_derivative_at_a_corner_of_a_tolerance():
    true = certificate(grid(probe(rate=1, unseen=3, unseen_below=0.95)))
    assert_certified(true)
    assert_refused(uncertain(true, "rate", 0.1), "has a false derivative")


def test_a_corner_of_a_tolerance_that_does_not_turn():
    true = rotors(near=0.01, near_offset=0.01)
    assert_certified(true)
    assert_refused(uncertain(true, "near", 0.5), NOT_TURNING)


def moved_by_its_gain():
    """With half the gain, the voltage sags so far at the load scale 3 that the grid is unstable."""
    study = grid(probe(gain=10, sag=10), load=1)
    assert growth(study, 3) < 0 < growth(grid(probe(gain=5, sag=10), load=1), 3)
    return certificate(study, np.diag([0.1, 1]), also=[study.loads[0].name])


def test_a_tolerance_that_moves_the_steady_state():
    assert_refused(uncertain(moved_by_its_gain(), "gain", 0.5, claims=at_load(3)), devices.MOVES)


def test_a_tolerance_that_moves_the_steady_state_of_an_extracted_certificate():
    extracted = kras.extract(moved_by_its_gain(), 3)
    assert_certified(uncertain(extracted, "sag", 0.01))
    assert_refused(uncertain(extracted, "gain", 0.5), "gain of 'D' moves the steady state")


def test_a_tolerance_of_a_folded_load():
    assert growth(grid(linear(), static(slope=-8 * 1.44))) > 0
    tolerances = (Tolerance("slope", 0.44),)
    forged = certificate(grid(linear(), static(slope=-8)), terminal=True, tolerances=tolerances)
    assert_refused(forged, "slope of 'E' is part of the network")


def test_a_tolerance_of_a_parameter_that_one_device_has_by_default():
    assert growth(grid(probe(rate=1), probe(drift=0.6, rate=0.2))) > 0
    study = grid(probe(rate=1), probe(drift=0.6))
    true = replace(certificate(study), matrices=dict.fromkeys("DE", (I2, PASSIVE)))
    assert_certified(uncertain(true, "rate", 0.8))
    assert_refused(replace(true, tolerances=(Tolerance("rate", 0.8),)), "would miss rate of 'E'")


def test_a_tolerance_of_a_name_that_two_parts_of_one_device_have():
    lead_lags = dict(T1=0.05, T2=0.02, T3=3, T4=5.4, T5=10, T6=10, KS=20, LSMAX=0.2, LSMIN=-0.2)
    filters = dict.fromkeys(("A1", "A2", "A3", "A4", "A5", "A6", "VCU", "VCL"), 0)
    study = alone(DEVICES["unit"] | {"stabiliser": dict(model="IEEEST", ICS=1, IB=0, **lead_lags, **filters)})
    with pytest.raises(kras.InputError, match="would miss .*governor.T1.*say which is meant"):
        Uncertainty(study, study.subsystems[0], [Tolerance("T1", 0.1)])


@pytest.fixture
def true_of_the_device(monkeypatch):
    """Puts the probe at an edge, with a side for each of some decay rates of its state b."""

    def put(*decays, fault=""):
        def models(subsystem, parameters, points, speeds):
            sides = []
            for decay in decays:
                changed = parameters.copy()
                changed[:, subsystem.parameter_places["decay"]] = decay
                sides.append(Side(subsystem.structure, changed, points, np.arange(2)))
            return [TrueModel(np.arange(len(points)), tuple(sides), fault)]

        monkeypatch.setattr("kras.system.local_models.true_models", models)

    return put


def test_a_true_model_that_is_not_the_devices_own(true_of_the_device):
    true_of_the_device(-1)
    assert_refused(certificate(grid(probe())), OUTSIDE)


@pytest.mark.parametrize("unstable", ["first", "last"])
def test_an_edge_with_one_unstable_side(true_of_the_device, unstable):
    true_of_the_device(1, 2)
    assert_certified(certificate(grid(probe())))
    true_of_the_device(*((-1, 1) if unstable == "first" else (1, -1)))
    assert_refused(certificate(grid(probe())), OUTSIDE)


def test_a_steady_state_with_no_model_to_trust(true_of_the_device):
    true_of_the_device(1, fault="is exactly at too many limits")
    assert_refused(certificate(grid(probe())), "'D' is exactly at too many limits")


def offer(monkeypatch, P):
    monkeypatch.setattr(devices, "own_storages", lambda *_: iter([P]))


def test_a_negative_storage_matrix_for_one_point(monkeypatch):
    offer(monkeypatch, -I2)
    assert_refused(certificate(grid(hidden(I2)), storage_for_each_point=True), OUTSIDE)


def test_a_negative_storage_matrix_for_both_sides(monkeypatch, true_of_the_device):
    true_of_the_device(-1, -2)
    offer(monkeypatch, I2)
    monkeypatch.setattr(devices, "common_storage", lambda *_: np.diag([1.0, -1]))
    assert_refused(certificate(grid(probe())), OUTSIDE)


def test_a_point_gets_its_own_storage_matrix_only_if_the_certificate_says_so():
    """Otherwise the claim is that the stored one holds there, as a storage function needs."""
    study = grid(linear())
    assert_certified(certificate(study, 100 * I2, storage_for_each_point=True))
    assert_refused(certificate(study, 100 * I2), OUTSIDE)


def test_an_extracted_certificate_covers_no_other_load():
    extracted = kras.extract(sagging(), 1.2)
    assert_certified(extracted, 1.2)
    assert_refused(extracted, "covers no other loading", load=3)


def test_an_extracted_outage_covers_no_load_scale():
    study = study_in(grid(linear(), lines=[0.1, 0.1]), Case(outage=BranchName(1, 2, "1")))
    assert_certified(certificate(study))
    assert_refused(certificate(study), "covers no other loading", load=1)


def test_extracting_from_an_extracted_file_rechecks_it(tmp_path, command):
    path = tmp_path / "edited.json"
    kras.extract(sagging(), 1.2).save(path)
    assert command("extract", path, "--load", 1.2, "-o", "again.json").status == 0
    entries = json.loads(path.read_text())
    entries["study"]["device"][0]["sag"] = 200
    path.write_text(json.dumps(entries))
    assert growth(grid(probe(sag=200), load=1), 1.2) > 0
    with pytest.raises(kras.InputError, match=OUTSIDE):
        kras.extract(path, 1.2)
    answer = command("extract", path, "--load", 1.2, "-o", "forged.json")
    assert answer.status and "passed" not in answer.out and not (tmp_path / "forged.json").exists()


def with_negative_storage():
    study = grid(probe(decay=-1), load=1)
    return certificate(study, np.diag([1.0, -1]), also=[study.loads[0].name])


def test_screening_looks_at_the_matrices():
    assert kras.screen(with_negative_storage(), kras.Conditions([1], np.ones((1, 1)))).certified == [False]


def test_covering_looks_at_the_matrices():
    for one, expected in ((sagging(), True), (with_negative_storage(), False)):
        assert kras.covers(one, kras.find_equilibria(one.study, starts=1)[:1]) == [expected]


def test_a_load_range_looks_at_the_matrices():
    assert kras.load_range(with_negative_storage()).system is None
