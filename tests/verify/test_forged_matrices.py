"""Matrices, frames and pieces that are false in one way. `bench/guards.py` removes each guard."""

from dataclasses import replace

import numpy as np
import pytest
from forging import (
    ANY_DEVICE,
    ANY_NETWORK,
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
from kras.certificate.matrix_set import OtherStorage
from kras.inequality.slope import Slope
from kras.system.frames import Frame
from kras.system.requirement import Requirement
from kras.system.tolerances import Tolerance

NOT_POSITIVE = "is not positive definite, or not symmetric"
LOPSIDED = np.array([[1, 4], [0.5, 1]])  # its lower triangle is that of a positive definite matrix


def test_the_true_certificates_pass():
    for true in (certificate(grid(linear())), sagging(), rotors(), with_piece(end(), end(), scale=1.2)):
        assert_certified(true)
    assert growth(sagging().study, 1.2) < 0 < growth(sagging().study, 3)


def test_a_negative_storage_matrix():
    assert_refused(certificate(grid(hidden(I2)), -I2), NOT_POSITIVE)


def test_a_storage_matrix_that_is_not_symmetric():
    study = grid(hidden(-np.linalg.inv(LOPSIDED)))
    assert growth(study) > 0
    assert_refused(certificate(study, LOPSIDED), NOT_POSITIVE)


def test_a_hermitian_storage_matrix_whose_real_part_alone_is_positive():
    study = grid(hidden(-I2 + 10 * J))  # its damping ratio is 0.0995
    assert_certified(certificate(study, I2 - 0.5j * J, requirement=Requirement(0.09)))
    assert_refused(certificate(study, I2 - 2j * J, requirement=Requirement(0.5)), NOT_POSITIVE)


def test_a_negative_storage_matrix_for_another_model():
    others = {"D": (OtherStorage(("x1", "x2"), -I2),)}
    assert_refused(certificate(grid(hidden(I2)), other_storages=others), NOT_POSITIVE)


def test_a_supply_matrix_that_is_not_symmetric():
    """The device's inequality would read one of its triangles, and the network's both."""
    study = grid(linear(D=0 * I2), lines=[-2])
    assert growth(study) > 0
    assert_refused(
        certificate(study, X=np.kron([[1, 1], [-10, 0]], I2)), "supply matrix of 'D' is not symmetric"
    )


def test_a_complex_supply_matrix():
    """The network's inequality would drop its imaginary part. The true damping ratio is 0.1."""
    X = np.kron([[1, 0.5], [0.5, 0]], I2).astype(complex)
    X[2, 3] = X[3, 2] = 10j
    study = grid(linear(-I2 + 10 * J, 0 * I2, I2, 0 * I2))
    assert_refused(certificate(study, X=X, requirement=Requirement(0.5)), "not real")


def test_a_network_that_is_not_passive():
    study = grid(linear(), lines=[-1 / 1.5])
    assert growth(study) > 0
    assert_refused(certificate(study), "the coupling inequality does not hold on this network")


def test_a_nonlinear_load_folded_in_the_common_frame():
    """There the coupling inequality is proved once, and this load's Jacobian changes with the voltage."""
    study = grid(linear(), load=0.1, loads={"zip": [0, 0, 1]})
    assert_certified(certificate(study, terminal=True))
    assert_refused(certificate(study), "the certificate has no matrices for")


def test_a_grid_with_no_states():
    assert_refused(certificate(grid(static()), np.empty((0, 0))), "no device has states")


def test_an_epsilon_of_zero():
    assert_refused(replace(sagging(), epsilon=0.0), "epsilon is 0")


def test_an_epsilon_beyond_the_margin():
    true = certificate(grid(hidden(-I2)))
    assert_certified(replace(true, epsilon=1.9))
    assert_refused(replace(true, epsilon=2.1), "outside its region")


def test_a_negative_decay_rate():
    assert_refused(certificate(grid(hidden(I2)), requirement=Requirement(0, -2)), "must not be negative")


@pytest.mark.parametrize("damping", [-0.1, 1.5])
def test_a_damping_ratio_out_of_range(damping):
    assert_refused(replace(sagging(), requirement=Requirement(damping)), "must lie between 0 and 1")


def test_a_damping_ratio_that_is_missed():
    assert_refused(
        certificate(grid(hidden(-I2 + 10 * J)), requirement=Requirement(0.1)), "outside its region"
    )


def test_a_decay_rate_that_is_missed():
    study = grid(hidden(-I2))
    assert_certified(certificate(study, requirement=Requirement(0, 0.99)))
    assert_refused(certificate(study, requirement=Requirement(0, 1.01)), "outside its region")


def test_tolerances_with_a_leak():
    leaky = certificate(grid(probe(rate=1, decay=0), integrator_leak=0.01))
    assert_certified(leaky)
    assert_refused(replace(leaky, tolerances=(Tolerance("rate", 0.1),)), "cannot go with tolerances")


def shifted(study, change, P=I2):
    """With P + `change` at every point."""
    return certificate(study, P, slopes={"D": Slope("VD", (1.0, 1.0), change)})


def test_a_slope_that_makes_the_storage_matrix_negative():
    assert_refused(shifted(grid(hidden(I2)), -2 * I2), "along its slope")


def test_a_slope_that_is_not_symmetric():
    assert_refused(shifted(grid(hidden(-np.linalg.inv(LOPSIDED))), LOPSIDED - I2), "along its slope")


def test_a_slope_that_leaves_only_rounding_of_the_storage_matrix():
    assert_refused(shifted(grid(hidden(-1e16 * I2)), -(1 - 2.0**-52) * I2), "along its slope")


def test_a_slope_of_a_hermitian_storage_matrix():
    assert_refused(shifted(grid(hidden(-I2)), I2, I2 + 0.5j * J), "along its slope")


def test_a_slope_counts_only_within_its_reach():
    slopes = {"D": Slope("VD", (0.0, 0.0), np.diag([0, 20.0]))}
    assert_refused(replace(sagging(), slopes=slopes, claims=at_load(3)), "outside its region")


FRAMES = {
    "gain": (Frame(-1.0, {1: 1.0}), "a positive gain"),
    "sign": (Frame(1.0, {1: 1.001, 2: -0.001}), "not negative"),
    "sum": (Frame(1.0, {1: 1.001}), "add up to 1"),
    "empty_bus": (Frame(1.0, {1: 0.999, 2: 0.001}), "each with a subsystem"),
    "two_islands": (Frame(1.0, {1: 0.999, 3: 0.001}), "buses of one island"),
}


@pytest.mark.parametrize("flaw", FRAMES)
def test_a_false_frame(flaw):
    frame, words = FRAMES[flaw]
    true = rotors()
    assert_refused(replace(true, frames=(frame, true.frames[1])), words)


def test_two_frames_on_an_island():
    true = rotors()
    assert_refused(replace(true, frames=(*true.frames, true.frames[0])), "two frames follow one island")


def test_a_turn_with_no_frame():
    true = rotors()
    assert_refused(replace(true, frames=true.frames[1:]), "'D' has a turn, and its island has no frame")


def test_a_piece_with_a_negative_storage_matrix_at_its_last_end():
    assert_refused(with_piece(end(), end(np.diag([1.0, -1]))), NOT_POSITIVE)


def test_screening_uses_no_faulty_piece():
    forged = with_piece(end(np.diag([1.0, -1])))
    rows = kras.Conditions([1], np.array([[1.0], [3.0]]))
    assert kras.screen(forged, rows).certified == [True, False]


def test_a_piece_that_claims_one_network():
    forged = with_piece(end(X=ANY_DEVICE), scale=1.0, one_network=True)
    assert_refused(forged, "must have its coupling inequality proved at each operating point")


UNLIKE = {
    "subsystems": lambda: end(matrices=sagging().matrices),
    "filters": lambda: end(filters=(1.0,)),
    "ports": lambda: end(terminal=True),
    "turns": lambda: end(turns={"D": np.zeros(2)}),
    "models": lambda: end(other_storages={"D": (OtherStorage(("a",), np.eye(1)),)}),
    "slopes": lambda: end(slopes={"D": Slope("VD", (0.0, 0.0), I2)}),
}


@pytest.mark.parametrize("part", UNLIKE)
def test_a_piece_whose_ends_are_unlike(part):
    assert_refused(with_piece(end(), UNLIKE[part](), scale=1.0), "the ends of a piece must have the same")


def test_the_coupling_inequality_inside_a_piece():
    """It holds at the first end, and the device's inequality holds in the blend."""
    forged = with_piece(end(X=ANY_NETWORK), end(X=ANY_DEVICE), span=(1.0, 1.4), scale=1.2)
    assert_refused(forged, "the coupling inequality does not hold on that network")


def test_the_device_inside_a_piece():
    forged = with_piece(end(X=PASSIVE), end(X=ANY_NETWORK), span=(1.0, 1.4), scale=1.2)
    assert_refused(forged, "piece 1 fails: at load scale 1.2, 'D' is outside its region")


def test_a_blend_goes_no_further_than_its_ends():
    assert_refused(with_piece(end(), end(np.diag([1, 0.1])), span=(1.0, 1.5)), "outside its region")
