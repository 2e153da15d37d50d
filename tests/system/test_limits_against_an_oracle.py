"""Grids near a limit, an edge, a corner or a delay's threshold, against a model with no kras in it."""

import numpy as np
import pytest

import kras
from kras.system.cases import after_outage
from kras.system.corners import scales_with_corners
from kras.system.loading import Loading
from kras.system.spectrum import spectrum_at
from kras.system.study import LoadRule
from three_buses import SPEED, drawn_grid

LOADS = 0.97, 1.03


def assert_agrees(study, point, expected, network=None):
    stable, slip = expected
    equations = study.equations.on(network or study.network)
    assert np.abs(equations.residual(point)[0, : equations.grid_size]).max() < 1e-8
    assert point.values[0, -1] / SPEED == pytest.approx(slip, abs=1e-9)
    assert equations.limits_reached(point) == []
    assert spectrum_at(study, point, network).stable == stable


@pytest.mark.parametrize("seed", range(8))
def test_steady_states_and_eigenvalues_are_those_of_the_true_model(seed):
    grid = drawn_grid(seed)
    study = grid.study()
    scales = np.array([0.93, 0.985, 0.999, 1, 1.002, 1.02, 1.08])
    for dispatch in (False, True):
        points, found = Loading(study, LoadRule(dispatch)).at_scales(scales)
        assert found.all()
        for row, scale in enumerate(scales):
            assert_agrees(study, points[[row]], grid.judge(scale, dispatch))
    for line in (1, 2):
        network, point = after_outage(study, study.network.branch_names[line])
        assert_agrees(study, point, grid.judge(outage=line), network)


def test_the_scales_beside_corners_miss_no_unstable_stretch():
    hidden = 0
    for seed in (2, 6, 10, 14):
        grid = drawn_grid(seed)
        even = np.linspace(*LOADS, 7)
        scales = scales_with_corners(Loading(grid.study(), LoadRule(True)), even)
        corner = grid.governor.corner / grid.power
        ends = np.array([corner, corner + 0.001 * grid.governor.slope / grid.power])
        assert np.setdiff1d(scales, even) == pytest.approx(
            np.add.outer(ends, [-1e-5, 1e-5]).ravel(), abs=3e-6
        )
        hidden += all(grid.judge(scale, True)[0] for scale in even) and not grid.judge(ends.mean(), True)[0]
    assert hidden


def test_wherever_kras_certifies_the_true_model_is_stable():
    certified = refused_rightly = 0
    for seed in range(8):
        grid = drawn_grid(seed)
        study = grid.study()
        dispatch = seed % 4 == 2 or seed == 4
        between = np.append(np.random.default_rng(seed).uniform(*LOADS, 20), 1)
        if seed % 4 == 2:
            between = np.append(between, (grid.governor.corner + 0.0005) / grid.power)
        stable = all(grid.judge(scale, dispatch)[0] for scale in between)
        result = kras.certify(study, loads=LOADS, dispatch=dispatch)
        assert stable or not result.certified, seed
        certified += result.certified
        refused_rightly += not stable
        if seed % 4 < 2:
            outages = kras.outages(study).outages
            for line in (1, 2):
                assert grid.judge(outage=line)[0] or outages[line].verdict != "certified", seed
    assert certified >= 2 and refused_rightly >= 2
