"""Each error term of the recheck, on a case where the exact answer lies outside the bound without it."""

from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from forging import I2, certificate, grid, linear, network
from scipy import sparse
from scipy.sparse.linalg import splu

from kras.certificate.model import own_matrices
from kras.grid.readers import read_network
from kras.inequality.slope import Slope
from kras.system.requirement import Requirement
from kras.verify.coupling import NetworkSides, coupling_holds
from kras.verify.local import (
    Sized,
    blended,
    clear_when_scaled,
    inequality,
    margins_of,
    rates_and_port,
    stored_storage,
)
from kras.verify.reduction import KronReduction, ReducedNetwork
from kras.verify.rounding import Ball, positive_definite

exact = np.vectorize(Fraction, [object])


def holds(ball, truth):
    return bool(np.all(abs(truth - exact(ball.centre)) <= exact(ball.radius)))


# Whether the first and the second factor have a centre (c), a radius (r), or a radius next to nothing (t).
@pytest.mark.parametrize("kinds", ["c-c", "c-ct", "cr-c", "c-cr", "cr-cr", "r-r"])
def test_a_product_holds_that_of_the_far_corners(kinds):
    generator = np.random.default_rng(0)
    a, b = (
        Ball(
            generator.random((6, 6)) * ("c" in kind),
            generator.random((6, 6)) * (("r" in kind) + 1e-30 * ("t" in kind)),
        )
        for kind in kinds.split("-")
    )
    far_a, far_b = (exact(ball.centre) + exact(ball.radius) for ball in (a, b))
    assert holds(a @ b, far_a @ far_b) and holds(a + b, far_a + far_b)


def test_a_product_that_underflows():
    tiny = Ball.exact(np.array([[1e-200]]))
    assert holds(tiny @ tiny, Fraction(1e-200) ** 2)


def test_no_singular_matrix_is_positive_definite():
    factors = np.random.default_rng(0).integers(-9, 10, (200, 4, 3)).astype(float)
    singular = factors @ factors.mT
    assert not positive_definite(Ball.exact(singular)).any()
    assert positive_definite(Ball.exact(singular + 1e-9 * np.eye(4))).all()


@pytest.mark.parametrize("batch", [(), (1,)], ids=["alone", "in_a_batch"])
def test_a_ball_that_holds_an_indefinite_matrix(batch):
    truth = np.array([[1, 0.8, 0.8], [0.8, 1, 0], [0.8, 0, 1]])
    ball = Ball(*(array.reshape(*batch, 3, 3) for array in (np.triu(truth), np.tril(truth, -1))))
    assert np.linalg.eigvalsh(truth)[0] < 0 and not positive_definite(ball).any()


def test_a_matrix_with_no_number_above_its_diagonal():
    assert not positive_definite(Ball.exact(np.array([[1, np.nan], [0, 1]])))


def test_a_factorisation_that_overflows():
    assert not positive_definite(Ball.exact(np.array([[0.5, 0, 1.7e308], [0, 1, 0], [1.7e308, 0, 1]])))


def two_nodes(error):
    """Of [[0, 1], [1, 1 + term]]. The first node is kept, which leaves -1 / (1 + term)."""
    Y = sparse.csr_array(np.array([[0.0, 1], [1, 1]]))
    reduction = KronReduction(Y, sparse.csr_array(np.array(error, float)), [0], [1], (np.ones(1, int),) * 2)
    return lambda term=0.0, its_error=0.0: reduction.reduced(np.array([term]), np.array([its_error]))


ERRORS = {
    "kept": ([[0.3, 0], [0, 0]], -1 - Fraction(0.3)),
    "inner": ([[0, 0], [0, 0.4]], -1 / (1 - Fraction(0.4))),
    "both": ([[0, 0.5], [0, 0.1]], -Fraction(1.5) / (1 - Fraction(0.1))),
}


@pytest.mark.parametrize("where", ERRORS)
def test_a_reduction_holds_the_worst_error_of_the_network(where):
    error, truth = ERRORS[where]
    assert holds(two_nodes(error)(), truth)


def test_a_reduction_refuses_an_inner_part_that_may_be_singular():
    with pytest.raises(np.linalg.LinAlgError):
        two_nodes([[0, 0], [0, 1]])()


def test_a_reduction_trusts_no_factorisation(monkeypatch):
    monkeypatch.setattr("kras.verify.reduction.splu", lambda matrix, **_: splu(1.2 * matrix))
    assert holds(two_nodes(np.zeros((2, 2)))(), -1)


TERMS = {"near": (-0.4, 1e-3), "far": (-0.99, 1e-3), "uncertain": (0.0, 0.4)}


@pytest.mark.parametrize("change", TERMS)
def test_a_reduction_that_reuses_its_inverse(change):
    reduced, (term, error) = two_nodes(np.zeros((2, 2))), TERMS[change]
    reduced()
    assert holds(reduced(term, error), -1 / (1 + Fraction(term) - Fraction(error)))


def test_a_reduction_that_reuses_a_poor_inverse(monkeypatch):
    monkeypatch.setattr("kras.verify.reduction.splu", lambda matrix, **_: splu(1.2 * matrix))
    reduced = two_nodes(np.zeros((2, 2)))
    reduced()
    assert holds(reduced(), -1)


def seen_from_the_device(lines, shunts=(), jacobians=()):
    """The conductance at bus 1, with bus 2 held. The shunts and the Jacobians are multiples of I there."""
    reduced = ReducedNetwork(
        read_network(network((1, 3), [(1, 2, r) for r in lines], {}, (2,))),
        np.zeros(len(shunts), int),
        np.zeros(len(jacobians), int),
        [0],
        [],
    )
    ball = reduced.at(np.array(shunts, complex), np.multiply.outer(jacobians, I2))
    truth = sum(1 / Fraction(r) for r in lines) + sum(map(Fraction, (*shunts, *jacobians)))
    return ball[0, :1], truth


CANCELLING = 1e8, 0.1, -1e8
NETWORKS = {
    "lines": ([1e-8, 3, -1e-8],),
    "many_lines": ([10] * 5000,),
    "shunts": ([1], CANCELLING),
    "lines_beside_a_load": ([1e-8, 3, -1e-8], (), [0.0]),
    "shunts_beside_a_load": ([1], CANCELLING, [0.0]),
    "loads": ([1], (), CANCELLING),
}


@pytest.mark.parametrize("terms", NETWORKS)
def test_the_reduced_network_holds_the_exact_sum(terms):
    ball, truth = seen_from_the_device(*NETWORKS[terms])
    assert holds(ball, truth) and ball.radius < 1e-3 * truth


def test_a_coupling_inequality_with_no_slack_at_all():
    """Two of the lines cancel, and leave rounding of either sign in the conductance 1 / r."""
    for r in (3, 6, 7, 9):
        study = grid(linear(), lines=[1e-6, r, -1e-6])
        for slack, expected in ((0, False), (1e-4, True)):
            assert coupling_holds(certificate(study, X=np.kron([[2 - slack, r], [r, 0]], I2))) == expected


def test_a_network_with_other_nodes_is_not_covered():
    true = certificate(grid(linear()))
    sides = NetworkSides(true, true.study.equations.nominal)
    other = read_network(network((1, 3, 1), [(1, 2, 0.1), (2, 3, 0.1)], {}, (2,)))
    assert sides.holds(own_matrices(true), true.study.network, 0)
    assert not sides.holds(own_matrices(true), other, 0)


@pytest.mark.parametrize("largest", ["map", "pole", "decay"])
def test_the_sizes_of_the_terms_bound_the_effect_of_their_errors(largest):
    generator = np.random.default_rng(0)
    shapes = {
        "jacobians": (1, 4, 4),
        "map": (1, 4, 4),
        "P": (1, 6, 6),
        "X": (1, 8, 8),
        "pole": (),
        "decay": (),
    }
    given = {name: generator.uniform(0.5, 1, shape) for name, shape in shapes.items()}
    given[largest] *= 1e6
    port = SimpleNamespace(filter_states=4, entries=4, inputs=2, size=8)

    def built(factor):
        region = SimpleNamespace(
            port=port,
            filters=(factor * given["pole"],),
            requirement=Requirement(0.3, factor * given["decay"]),
        )
        rows = rates_and_port(region, given["jacobians"], factor * given["map"], None)
        return inequality(*rows, Sized.of(given["P"], 1), Sized.of(given["X"], 1), 0.0)

    (L, terms), (changed, _) = built(1), built(1 + 1e-6)
    assert np.all(np.abs(changed - L) <= 2.1e-6 * terms)


def test_the_size_of_a_blend_whose_ends_cancel():
    first, last, share = np.array([[1e8]]), np.array([[-7e8 / 3]]), 0.3
    value, size = blended(first, last, np.array([share]))
    truth = (1 - Fraction(share)) * exact(first) + Fraction(share) * exact(last)
    assert holds(Ball(value, 1e-15 * size), truth)


def test_the_size_of_a_storage_matrix_that_its_slope_dwarfs():
    region = replace(certificate(grid(linear())), slopes={"D": Slope("VD", (0.1, 0.1), 1e9 / 3 * I2)}).region(
        "D"
    )
    value, size = stored_storage(region, region.subsystem.parameters, region.point[None], None)
    assert holds(Ball(value, 1e-15 * size), exact(I2) * (1 + Fraction(0.1) * Fraction(1e9 / 3)))


def test_terms_that_overflow_give_no_margin():
    margins = margins_of(-I2[None], np.full((1, 2, 2), np.inf), np.ones(1, bool))
    assert margins.values == -np.inf and not margins.clear


def test_a_close_call_is_clear_only_beyond_the_allowance():
    """Taking 1e-10 of each term from the diagonal, and adding it elsewhere, lowers the margin by 2e-10."""
    matrices = np.array([[[1, 1 - gap], [1 - gap, 1]] for gap in (1.5e-10, 3e-10)])
    assert clear_when_scaled(matrices, np.ones((2, 2, 2))).tolist() == [False, True]
