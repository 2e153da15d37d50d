"""Each error term of a proof, against exact or high-precision arithmetic.

Without the term, its test fails.
"""

import dataclasses
import itertools

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import kras
from kras.proof.cells import CellTest
from kras.verify.local import clear_when_scaled, plain_margins
from kras.verify.reduction import KronReduction
from kras.verify.rounding import UNIT, Ball
from kras_kernels import enclosure
from support import alone, register_branch

mpmath.mp.prec = 3000


def exact(array):
    return mpmath.matrix(np.atleast_2d(array).tolist())


def within(truth, ball):
    return all(
        abs(truth[i, j] - ball.centre[i, j].item()) <= ball.radius[i, j]
        for i, j in np.ndindex(ball.centre.shape)
    )


@pytest.mark.parametrize("wide", [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_a_product_and_a_sum_of_balls_hold_those_of_their_corners(wide):
    generator = np.random.default_rng(0)
    a, b = (Ball(generator.random((4, 4)), size * generator.random((4, 4))) for size in wide)
    far_a, far_b = (exact(ball.centre) + exact(ball.radius) for ball in (a, b))
    assert within(far_a * far_b, a @ b) and within(far_a + far_b, a + b)


def test_krons_reduction_holds_the_exact_one():
    generator = np.random.default_rng(0)
    Y = generator.normal(size=(6, 6)) + 1j * generator.normal(size=(6, 6))
    Y[5] = Y[4] + 1e-7 * Y[5]  # nearly a resonance
    matrices, nowhere = map(sparse.csr_array, (Y, 40 * UNIT * np.abs(Y))), np.empty(0, int)
    ball = KronReduction(*matrices, [0, 1], [2, 3, 4, 5], (nowhere, nowhere)).reduced(nowhere, nowhere)
    truth = exact(Y[:2, :2]) - exact(Y[:2, 2:]) * exact(Y[2:, 2:]) ** -1 * exact(Y[2:, :2])
    assert within(truth, ball) and np.all(ball.radius < 1e-4 * np.abs(ball.centre))


def test_a_margin_within_rounding_of_zero_is_not_clear():
    def judged(surplus):
        """For an admittance of 1, -L is the sum of X's two diagonal blocks."""
        X = np.diag([1 + surplus, 1 + surplus, -1, -1])
        region = kras.given_certificate(
            alone({"model": "zip"}, voltage=1, power=-1), {"device": {"X": X}}
        ).regions[0]
        return plain_margins(region, region.subsystem.parameters, region.point[None])

    assert judged(1e-13).values > 0 and not judged(1e-13).clear and judged(1e-8).clear


def test_a_clear_margin_survives_the_worst_change_of_every_term():
    generator, count = np.random.default_rng(0), 2000
    rotations = np.linalg.qr(generator.normal(size=(count, 4, 4)))[0]
    values = np.column_stack([10 ** generator.uniform(-11, -6, count), np.ones((count, 3))])
    matrices = rotations * values[:, None] @ rotations.mT
    cancelled = np.triu(10 ** generator.uniform(-2, 3, (count, 4, 4)), 1)
    terms = np.abs(matrices) + cancelled + cancelled.mT
    # The worst changes are among these (Rohn, SIAM J. Matrix Anal. Appl. 15, 1994).
    signs = [np.outer(z, z) for z in itertools.product((1, -1), repeat=4)]

    def survives(allowance):
        return np.all([np.linalg.eigvalsh(matrices - allowance * s * terms)[:, 0] > 0 for s in signs], axis=0)

    units = 2.0 ** generator.integers(-20, 20, (count, 4))
    units = units[:, :, None] * units[:, None, :]
    clear = clear_when_scaled(matrices * units, terms * units)
    assert np.all(survives(1e-10)[clear]) and np.mean(clear[survives(2e-10)]) > 0.95


def test_a_cell_is_not_passed_on_its_first_order_alone():
    """With y = u²/2 and this X, -L has the entry 1 - u².

    Its slope at 0 is zero, and it is negative beyond 1.
    """
    kras.register_model("square", lambda x, u, p: [], lambda x, u, p: [(u[0] - 1) ** 2 / 2, 0.0], states=[])
    study = kras.device_study({"model": "square"}, voltage=1, power=0)
    region = kras.given_certificate(study, {"device": {"X": np.diag([1.0, 1, -1, 0])}}).regions[0]
    reach = np.array([[0.5, 0], [1.2, 0]])
    assert CellTest(region).examine(region.point - reach, region.point + reach).inside.tolist() == [
        True,
        False,
    ]


def test_a_curvature_that_underflows_proves_nothing():
    def dipping(x):
        def logarithm(b):
            return jnp.log(1e120 * ((x[0] - middle) / reach + b)) - np.log(1e120 * b)

        return x + jnp.array([reach * (1e-5 * logarithm(1.000001) - 1e-3 * logarithm(1.0001)), 0.0])

    register_branch("straight", lambda x: x)
    certificate = kras.certify(kras.device_study({"model": "straight"}), box=0.1).certificate
    middle = float(certificate.region("device").point[0])
    reach = 0.1 * max(1, abs(middle))
    register_branch("dipping", dipping)
    dipped = dataclasses.replace(certificate, study=kras.device_study({"model": "dipping"}))
    assert not kras.prove(dipped, 0.1, seconds=3).proved


RULES = {
    **{
        name: getattr(mpmath, name)
        for name in ["sin", "cos", "tan", "sqrt", "exp", "expm1", "log", "log1p", "tanh", "sinh", "cosh"]
    },
    **{name: getattr(mpmath, name) for name in ["asin", "acos", "atan", "asinh", "atan2"]},
    **{"add": mpmath.fadd, "sub": mpmath.fsub, "mul": mpmath.fmul, "div": mpmath.fdiv, "pow": mpmath.power},
    **{"neg": mpmath.fneg, "abs": abs, "min": min, "max": max},
}
COMPARISONS = {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}
OF_TWO = ("atan2", "add", "sub", "mul", "div", "pow", "min", "max")


def test_every_rule_is_tested():
    assert set(enclosure._RULES) == {*RULES, *COMPARISONS, "select", "not", "and", "or"}


@pytest.mark.parametrize("name", RULES)
def test_a_rule_holds_at_extreme_sizes(name):
    generator = np.random.default_rng(0)
    count, size = 400, 1 + (name in OF_TWO)
    spread = np.repeat([300, 120, 3, 0.3], count // 4)[:, None]
    centres = generator.choice([-1, 1, 1], (count, size)) * 10 ** (
        spread * generator.uniform(-1, 1, (count, size))
    )
    radii = np.abs(centres) * 10 ** -generator.exponential(2, (count, size))
    ends = np.array([centres - radii, centres + radii])
    axes = enclosure.coordinates(*ends)
    with np.errstate(all="ignore"):
        form = enclosure._RULES[name](*axes)
        rows = np.flatnonzero(np.isfinite(form.centre + form.reach))
    assert len(rows) > 40
    for row in rows:
        for sides in generator.integers(0, 2, (2, size)):
            point = [mpmath.mpf(value) for value in ends[sides, row, range(size)]]
            affine = mpmath.mpf(form.centre[row])
            for k, axis in enumerate(axes):
                affine += (point[k] - axis.centre[row]) / (axis.slopes[k, row] or 1) * form.slopes[k, row]
            tiny = (
                name == "pow" and point[1] * mpmath.log(point[0]) < -1e4
            )  # too slow to compute, and all but 0
            assert (
                abs((0 if tiny else RULES[name](*point)) - affine) <= np.broadcast_to(form.error, count)[row]
            )


@given(st.lists(st.floats(-1e300, 1e300), min_size=4, max_size=4))
def test_a_decided_comparison_holds_at_every_corner(numbers):
    a, b = sorted(numbers[:2]), sorted(numbers[2:])
    forms = enclosure.coordinates(*np.array([[a], [b]]).T)
    for name, compare in COMPARISONS.items():
        truth, corners = enclosure._RULES[name](*forms), compare.outer(a, b)
        assert (not truth.true or corners.all()) and (not truth.false or not corners.any())
        never = enclosure._RULES["and"](truth, enclosure._RULES["not"](truth))
        always = enclosure._RULES["or"](truth, enclosure._RULES["not"](truth))
        assert not never.true and not always.false
