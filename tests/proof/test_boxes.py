import dataclasses

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import kras
from kras.proof.cells import CellTest
from kras.verify.recheck import box_points
from kras_kernels import enclosure
from kras_kernels.graph.nodes import Graph
from kras_kernels.graph.unroll import unroll
from support import DEVICES, alone, register_branch

mpmath.mp.prec = 200
# Each is written once, for JAX and for mpmath.
FUNCTIONS = {
    "arithmetic": lambda m, a, b: (a * b - a / 3) * (a + 0.1) / (b * b + 0.5) - a**3,
    "cancelling": lambda m, a, b: (a + 1e15) - 1e15 + b,
    "waves": lambda m, a, b: m.sin(1000 * a) * m.cos(-b) + m.tan(a / 3),
    "roots": lambda m, a, b: m.sqrt(a * a + b * b) + (a * a + 0.1) ** 1.3 + 1 / b,
    "growth": lambda m, a, b: m.exp(a) + m.log(b * b + 0.01) + m.expm1(b) + m.log1p(a * a),
    "hyperbolic": lambda m, a, b: m.tanh(3 * a) + m.sinh(b) * m.cosh(a) + m.asinh(b),
    "inverse": lambda m, a, b: m.asin(a / 2.5) + m.acos(b / 2.5) + m.atan(a * b) + m.atan2(a, b),
    "kinks": lambda m, a, b: abs(a) * b + (jnp.where(a > b, a * a, b) if m is jnp else a * a if a > b else b),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_enclosures_hold_in_high_precision(name):
    function, graph, generator = FUNCTIONS[name], Graph(), np.random.default_rng(0)
    inputs = [graph.input(letter, varying=True) for letter in "ab"]
    with jax.enable_x64(True):
        (root,) = unroll(graph, jax.make_jaxpr(lambda z: function(jnp, *z))(np.zeros(2)), [np.array(inputs)])
    centres, radii = generator.uniform(-2, 2, (300, 2)), 10 ** generator.uniform(-17, -0.5, (300, 1))
    low, high = centres - radii, centres + radii
    axes = enclosure.coordinates(low, high)
    (form,) = enclosure.enclose([root.item()], dict(zip(inputs, axes, strict=True)))
    rows = np.flatnonzero(np.isfinite(form.error))
    assert len(rows) > 250 and (name == "cancelling" or np.median(form.error[rows]) < 1e-8)
    for row in rows:
        for point in (
            low[row],
            high[row],
            [low[row, 0], high[row, 1]],
            generator.uniform(low[row], high[row]),
        ):
            exact = [mpmath.mpf(value) for value in point]
            xi = [(exact[k] - axis.centre[row]) / (axis.slopes[k, row] or 1) for k, axis in enumerate(axes)]
            affine = mpmath.mpf(form.centre[row]) + sum(xi[k] * form.slopes[k, row] for k in range(2))
            assert abs(function(mpmath, *exact) - affine) <= form.error[row] and max(map(abs, xi)) <= 1


@pytest.mark.parametrize(("name", "radius"), [("ieee9", 0.02), ("ieee39", 0.01)])
def test_a_certified_box_is_proved(name, radius):
    assert kras.prove(kras.certify(kras.load_study(name), box=radius).certificate, radius).proved


def test_the_largest_proved_box_is_close_to_the_edge_and_none_past_it_is_proved(box9, monkeypatch):
    def fits(radius):
        return all(
            region.margin(box_points(region, radius, 0), "reference").min() > 0 for region in box9.regions
        )

    low, high = 0.025, 0.1
    for _ in range(25):
        low, high = ((low + high) / 2, high) if fits((low + high) / 2) else (low, (low + high) / 2)
    assert 0.95 * low < kras.prove(box9).box < high
    # Without the first look at the corners, the enclosures alone must refuse.
    monkeypatch.setattr("kras.proof.boxes.box_points", lambda region, radius, samples: region.point[None])
    proof = kras.prove(box9, high * 1.0001)
    assert proof.outcome == "outside" and box9.region(proof.device).margin(proof.point, "reference") < 0


@pytest.mark.parametrize(
    ("model", "options"),
    [
        *((model, {}) for model in ("sg", "pll", "vsg", "unit")),
        ("sg", {"filters": "3"}),
        ("sg", {"ports": "terminal", "damping": 0.01}),
        ("pll", {"ports": "terminal", "decay": 0.1}),
    ],
)
def test_no_cell_that_passes_holds_a_point_outside(model, options):
    region = kras.certify(alone(DEVICES[model]), **{"filters": "none", **options}).certificate.regions[0]
    generator, size = np.random.default_rng(0), len(region.point)
    reach = 10 ** generator.uniform(-4, -0.3, (1500, 1))
    centres = region.point + reach * generator.normal(size=(1500, size))
    radii = reach * generator.random((1500, size))
    inside = CellTest(region).examine(centres - radii, centres + radii).inside
    offsets = np.clip(generator.normal(0, 3, (100, 1, size)), -1, 1)
    clean = region.contains(centres + offsets * radii).all(axis=0)
    assert not np.any(inside & ~clean)
    assert inside.sum() > clean.sum() / 2 and (~clean).sum() > 50


def test_a_proved_box_says_no_more_than_it_shows(ieee9):
    damped = kras.prove(kras.certify(ieee9, box=0.002, damping=0.01, ports="common").certificate, 0.002)
    assert "every equilibrium in the box of radius 0.002 has a damping ratio above 1 %" in damped.reason
    terminal = kras.certify(ieee9, box=0.002, ports="terminal", tolerances={"tau1": 0.01}).certificate
    proof = kras.prove(terminal, 0.002)
    assert proof.proved and "stable" not in proof.reason
    for words in (proof.reason, proof.evidence[0].detail):
        assert "of no equilibrium" in words and "not with their tolerances" in words


def test_a_violation_too_narrow_for_a_million_samples_is_found():
    register_branch("smooth", lambda x: x)
    certificate = kras.certify(kras.device_study({"model": "smooth"}), box=0.1).certificate
    register_branch("notched", lambda x: x - 1e-7 * jnp.tanh((x - 0.0312345) / 1e-9))
    notched = dataclasses.replace(certificate, study=kras.device_study({"model": "notched"}))
    assert kras.prove(certificate, 0.1).proved
    assert kras.sweep(notched.region("device"), 10**6, 0.1).inside == 10**6
    proof = kras.prove(notched, 0.1, seconds=20)
    assert proof.outcome == "outside" and np.abs(proof.point[:2] - 0.0312345).min() < 1e-8


def test_a_primitive_with_no_enclosure_is_refused_by_name():
    register_branch("stepped", lambda x: x + 1e-3 * jnp.floor(x + 0.5))
    with pytest.raises(kras.InputError, match="'floor'"):
        kras.prove(kras.certify(kras.device_study({"model": "stepped"})).certificate, 0.01)


def test_a_spent_budget_is_undecided_and_a_broken_coupling_proves_nothing(box9):
    assert kras.prove(box9, 0.025, seconds=1e-9).outcome == "undecided"
    easy = {name: (P, X + 100 * np.eye(4)) for name, (P, X) in box9.matrices.items()}
    assert kras.prove(dataclasses.replace(box9, matrices=easy), 0.001).outcome == "invalid"
