"""The arithmetic of proofs over loads, against mpmath. Each error term has a case that fails without it."""

import itertools
from unittest import mock

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from kras.proof.affine import Affine, solved
from kras.proof.assembly import summed
from kras.proof.definiteness import _over_corners, quadratic_form, quadratic_form_positive
from kras.proof.functions import Function
from kras.proof.growth import never_grows
from kras.proof.roots import enclosed_root
from kras_kernels import enclosure

FUNCTIONS = {
    "products": lambda m, a, b: (a * b - a / 3) * (a + 0.1) * (b * b - a),
    "quotients": lambda m, a, b: a / (b + 2.5),
    **{
        name: lambda m, a, b, name=name: getattr(m, name)(a * b + a) for name in ("sin", "cos", "exp", "atan")
    },
    **{name: lambda m, a, b, name=name: getattr(m, name)(a + b + 4.1) for name in ("sqrt", "log", "log1p")},
    "others": lambda m, a, b: m.tan(a / 3) + m.tanh(b) + m.sinh(a) * m.cosh(b) + m.expm1(a) + m.asinh(b),
    "inverses": lambda m, a, b: m.asin(a / 3) + m.acos(b / 3) + m.atan2(a, b + 3) + (a + 3) ** (b / 2),
    "kinks": lambda m, a, b: (
        abs(a) * b + (jnp.maximum(a, b) * jnp.minimum(a, 1) if m is jnp else max(a, b) * min(a, 1))
    ),
}


@pytest.fixture(autouse=True)
def digits():
    with mpmath.workprec(400):
        yield


def exact(array):
    return np.vectorize(mpmath.mpf, otypes=[object])(array)


def monomials(xi, quadratic):
    return [*xi, *(a * b for a, b in itertools.combinations_with_replacement(xi, 2))] if quadratic else xi


def polynomial(matrix, xi, cell=0):
    terms = zip(monomials(xi, matrix.quadratic_in), matrix.slopes[:, cell], strict=False)
    return exact(matrix.centre[cell]) + sum(exact(slope) * factor for factor, slope in terms)


def holds(matrix, xi, truth, cell=0):
    return np.all(np.abs(truth - polynomial(matrix, xi, cell)) <= matrix.radius[cell])


def cells(low, high):
    forms = enclosure.coordinates(np.array(low, float), np.array(high, float), quadratic=True)
    return Affine.of(forms, len(low), len(forms[0].slopes))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_are_enclosed_to_second_order(name):
    function, generator = FUNCTIONS[name], np.random.default_rng(0)
    centres, radii = generator.uniform(-1.7, 1.7, (40, 2)), np.geomspace(1e-14, 0.1, 40)[:, None]
    box = cells(centres - radii, centres + radii)
    values = Function.traced(lambda _, z: ([function(jnp, *z)], ()), 0, 2).over(box)
    for cell, xi in itertools.product(range(40), ([1, 1], [-1, 1], [-1, -1], [0.25, -0.5])):
        point = polynomial(box, xi, cell)
        assert holds(values.outputs, xi, function(mpmath, *point), cell)
        slopes = [
            mpmath.diff(lambda a, b: function(mpmath, a, b), point, order) for order in ((1, 0), (0, 1))
        ]
        assert holds(values.jacobian, xi, np.array([slopes]), cell)
    if name not in ("others", "inverses", "log1p", "kinks"):
        assert np.all(values.outputs.radius[:, 0] < 3000 * radii[:, 0] ** 3 + 1e-10)


def drawn(generator, sizes, quadratic):
    """With positive entries, so that each error term is reached at one corner. `sizes` scale its parts."""
    centre, first, second, radius = sizes
    slopes = np.array([first] * 2 + [second] * (3 if quadratic else 0))[:, None, None, None]
    return Affine(
        centre * generator.random((1, 3, 3)),
        slopes * generator.random((len(slopes), 1, 3, 3)),
        radius * generator.random((1, 3, 3)),
        2 if quadratic else 0,
    )


SIZES = [(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1), (1, 1, 1, 1)]


@pytest.mark.parametrize("quadratic", [False, True])
def test_sums_and_products_hold_the_exact_ones(quadratic):
    generator = np.random.default_rng(0)
    for sizes in itertools.product(SIZES, repeat=2):
        a, b = (drawn(generator, own, quadratic) for own in sizes)
        symmetric = b + b.mT
        for xi in ([1, 1], [-1, 0.5]):
            A, B, S = (polynomial(one, xi) + exact(one.radius[0]) for one in (a, b, symmetric))
            assert holds(a + b, xi, A + B) and holds(a * b, xi, A * B) and holds(a @ b, xi, A @ B)
            assert holds(quadratic_form(a[:, None], symmetric[:, None]), xi, A.T @ S @ A)
            assert holds(a.of_first_order(), xi, A)
            assert holds(summed(a.reshaped(1, 9), np.arange(9) // 3, 3), xi, A.sum(axis=1))


@pytest.mark.parametrize("sizes", [(1, 0, 0, 0), (0.1, 0.03, 0.01, 0), (0, 0, 0, 0.15)])
def test_a_solution_holds_the_exact_one(sizes):
    generator = np.random.default_rng(0)
    matrix = Affine.exact(np.eye(3)) - drawn(generator, sizes, True)
    right = drawn(generator, (1, 0.1, 0.1, 0), True)
    for xi in ([1, 1], [-1, 0.5]):
        inverse = mpmath.matrix((polynomial(matrix, xi) - exact(matrix.radius[0])).tolist()) ** -1
        assert holds(solved(matrix, right), xi, np.array(inverse.tolist()) @ polynomial(right, xi))


def test_a_matrix_that_may_be_singular_solves_nothing():
    one = Affine.exact(np.eye(1))
    assert not np.isfinite(solved(one.widened(np.array(1.0)), one).radius).any()
    assert not np.isfinite(solved(one - one, one).radius).any()


@pytest.mark.parametrize("part", ["slope", "square", "radius"])
def test_a_form_is_positive_only_if_it_is_so_at_the_worst_place(part):
    def positive(size):
        slopes = np.array([-size * (part == "slope"), -size * (part == "square")]).reshape(2, 1, 1, 1, 1)
        weights = Affine(np.ones((1, 1, 1, 1)), slopes, np.full((1, 1, 1, 1), size * (part == "radius")), 1)
        return quadratic_form_positive(Affine.exact(np.eye(1))[:, None], weights).holds[0]

    assert positive(0.99) and not positive(1.0)


def root(equations, low, high, guess):
    """Of equations in one given number, over the cells from `low` to `high`."""
    guess = np.array(guess, float).reshape(len(low), -1)
    given = cells(np.array(low)[:, None], np.array(high)[:, None])
    function = Function.traced(lambda s, z: (equations(jnp, s[0], *z), ()), 1, guess.shape[1])
    with np.errstate(all="ignore"):
        return given, enclosed_root(function, given, guess)


def test_a_root_is_enclosed_throughout_its_cell():
    def flow(m, load, angle, voltage):
        return [voltage * m.sin(angle) - 0.3 * load, voltage * m.cos(angle) - voltage * voltage - 0.1 * load]

    def solution(load):
        return np.array(list(mpmath.findroot(lambda *z: flow(mpmath, load, *z), (0.3, 0.9))))

    radii = np.geomspace(1e-13, 0.03, 12)
    given, found = root(flow, 0.9 - radii, 0.9 + radii, [solution(0.9).astype(float) + 1e-9] * 12)
    assert found.exists.all() and np.all(found.value.radius.max(axis=1) < 100 * radii**3 + 1e-12)
    for cell, xi in itertools.product(range(12), (-1, 0.3, 1)):
        assert holds(found.value, [xi], solution(polynomial(given, [xi], cell)[0]), cell)


def test_the_error_of_the_inverse_counts():
    """The root of (1 - s) z = s³ is larger than its residual alone would say."""
    given, found = root(lambda m, s, z: [(1 - s) * z - s**3], [-0.3], [0.3], [0])
    assert found.exists[0] and holds(found.value, [1], mpmath.mpf(0.3) ** 3 / (1 - mpmath.mpf(0.3)))


def test_no_root_is_proved_across_a_fold_or_a_jump_or_away_from_its_guess():
    def fold(m, s, z):
        return [z * z - s]

    assert root(fold, [0.9, -0.01], [1.1, 2.01], [1, 1])[1].exists.tolist() == [True, False]
    assert not root(fold, [0.99], [1.01], [1.001])[1].exists[0]
    # z - s⁴ - z³ has no root near 0 for s = 0.8, though it is nearly linear around the guess.
    assert not root(lambda m, s, z: [z - s**4 - z**3], [-0.8], [0.8], [0])[1].exists[0]
    for jump, exists in ((0, True), (1e-5, False)):
        _, found = root(
            lambda m, s, z, jump=jump: [m.where(z < 0, z, 3 * z + jump) - s], [-2e-9], [1e-9], [-5e-10]
        )
        assert found.exists[0] == exists
    _, around = root(
        lambda m, s, z: [z - 1e-3 * m.arctan2(s, -1.0)], [-1e-3], [2e-3], [1e-3 * (np.pi - 5e-4)]
    )
    assert not around.exists[0]


def test_only_a_regular_multiple_of_zero_is_zero():
    function = Function.traced(lambda gain, z: ([gain[0] * z[0]], z[0]), 1, 1)
    for gain, left in ((2.0, 0.0), (0.0, 0.5)):
        values = function.over(Affine.vectors(np.array([gain, 0.5])))
        values.vanish(function.outputs)
        assert values.vector([function.beside]).centre == left


def test_states_that_are_left_out_must_not_grow_anywhere_in_a_cell():
    def never(centre, slope):
        centre, slope = (np.array([part], float) for part in (centre, slope))
        return never_grows(Affine(centre, slope[None], 0 * centre))[0]

    assert never([[-1, 5], [0, 0]], [[0.9, 5], [0, 0]]) and not never([[-1, 5], [0, 0]], [[1.1, 0], [0, 0]])
    assert never([[-1, 2], [-2, 0]], [[0.1, 0], [0, 0]]) and not never([[-1, 2], [-2, 0]], [[1.1, 0], [0, 0]])
    assert never([[-1, 1], [1, -1]], np.zeros((2, 2))) and not never([[-1, 2], [1, -1]], np.zeros((2, 2)))


def test_the_corners_of_a_cell_keep_its_remainder_and_their_own_rounding():
    def passes(slopes, radius):
        one = np.ones((1, 1, 1))
        return _over_corners(Affine(one, np.multiply.outer(slopes, one), radius * one))[0][0]

    assert passes([0.6], 0.3) and not passes([0.6], 0.5)
    for slopes in np.random.default_rng(0).dirichlet(np.full(8, 3), 600):
        if sum(exact(slopes)) >= 1:  # some of these sums round to less
            assert not passes(slopes, 0)


def test_the_product_of_two_slopes_is_rounded():
    a, b = (enclosure.Form(np.zeros(1), np.array([[slope], [0]]), np.zeros(1), 1) for slope in (0.1, 0.3))
    assert holds(Affine.of([a * b], 1, 2), [1], mpmath.mpf(0.1) * mpmath.mpf(0.3))


def test_a_library_function_may_be_off_by_fifteen_units():
    sloppy = enclosure._curved(
        lambda x: enclosure.Form.constant(0.0, 9.0),
        lambda x: (np.exp(x) * (1 + 15 * 2.0**-53),) * 3,
        lambda low, high: np.exp(high),
    )
    assert holds(Affine.of([sloppy(cells([[0.5]], [[0.5]]).forms()[0])], 1, 2), [0], mpmath.exp(0.5))


@pytest.mark.parametrize("other", [(1 + 2.0**-52, 0), (1, 0.5)])
def test_an_open_choice_holds_both_branches(other):
    undecided = enclosure.Truth(np.zeros(1, bool), np.zeros(1, bool))
    either = enclosure._select(undecided, enclosure.Form.constant(1.0), enclosure.Form.constant(*other))
    assert holds(Affine.of([either], 1, 1), [0], mpmath.mpf(other[0]) + other[1])


def test_a_poor_inverse_only_widens_a_root():
    with mock.patch("kras.proof.roots.inverted", lambda matrices: 0.6 * np.linalg.inv(matrices)):
        _, found = root(lambda m, s, z: [z - s**3], [-0.5], [0.5], [0])
    assert found.exists[0] and holds(found.value, [1], mpmath.mpf(0.125))


def test_a_root_is_not_sought_beyond_the_slopes_that_were_enclosed():
    """At s = 0.9 the first two terms have their root at 0.0729, which the third takes away."""
    _, found = root(lambda m, s, z: [(1 - s) * z - 0.01 * s**3 - m.maximum(z - 0.05, 0)], [-0.9], [0.9], [0])
    assert not found.exists[0]


def test_no_root_is_proved_where_the_jacobian_is_singular_within_rounding():
    def equations(apart):
        return lambda m, s, a, b: [a + b, a + (1 + apart) * b]

    assert [root(equations(apart), [0], [0], [0, 0])[1].exists[0] for apart in (2.0**-20, 2.0**-50)] == [1, 0]
