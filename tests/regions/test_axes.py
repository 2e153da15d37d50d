"""Margins in JAX, complex numbers, and axes other than a device's coordinates."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kras
from kras.inequality.engine import kernel_of
from kras.regions.axes import Axes
from kras.verify.local import plain_margins
from kras_kernels import enclosure
from kras_kernels.graph.program import MatrixFunction
from kras_kernels.kernel import Kernel
from support import DEVICES, alone


def test_a_margin_under_jit_vmap_and_grad(box9):
    region = box9.region("SG")
    points = np.random.default_rng(0).uniform(*region.subsystem.box(0.03), (5, 5))
    with pytest.raises(kras.InputError, match="jax_enable_x64"):
        jax.jit(region.margin)(points)
    with jax.enable_x64(True):
        assert isinstance(region.margin(jnp.array(points)), jax.Array)
        assert np.asarray(jax.jit(jax.vmap(region.margin))(points)) == pytest.approx(region.margin(points))
        gradient = np.asarray(jax.grad(region.margin)(points[0]))
    steps = 1e-6 * np.eye(5)
    assert gradient == pytest.approx(
        (region.margin(points[0] + steps) - region.margin(points[0] - steps)) / 2e-6, rel=1e-4, abs=1e-4
    )


FUNCTIONS = {
    **{
        name: getattr(jnp, name)
        for name in [
            "sin",
            "cos",
            "tan",
            "arcsin",
            "arccos",
            "arctan",
            "sinh",
            "cosh",
            "tanh",
            "arcsinh",
            "arctanh",
        ]
    },
    **{
        name: getattr(jnp, name)
        for name in [
            "exp",
            "exp2",
            "expm1",
            "log",
            "log2",
            "log10",
            "log1p",
            "sqrt",
            "cbrt",
            "square",
            "reciprocal",
            "abs",
        ]
    },
    **{name: getattr(jax.nn, name) for name in ["sigmoid", "softplus", "relu"]},
    **{
        name: lambda x, name=name: getattr(jnp, name)(x, 0.3 * x + 0.2)
        for name in ["arctan2", "hypot", "maximum", "minimum", "power", "logaddexp"]
    },
    "arccosh": lambda x: jnp.arccosh(1 + x),
    "clip": lambda x: jnp.clip(x, 0.3, 0.6),
    "norm": lambda x: jnp.linalg.norm(jnp.array([x, 1.0])),
    "polyval": lambda x: jnp.dot(jnp.cumsum(jnp.array([x, x**2, 2.0])), jnp.arange(3.0)),
    "phasor": lambda x: jnp.abs(jnp.exp(1j * x) * (1 + 2j) / (x - 1j) ** 2 + jnp.conj(x * 1j)),
    "angle": lambda x: jnp.angle(jnp.sum(jnp.array([[1, 2j], [x, 1]]) @ jnp.array([x + 1j, 1]))),
    "root": lambda x: jnp.imag(jnp.where(x > 0.5, jnp.sqrt(x + 1j), jnp.log(x - 2j))),
}


def test_common_functions_and_their_derivatives_reach_the_fast_kernels_and_the_proofs():
    points = np.array([[0.21], [0.47], [0.83]])
    for name, function in FUNCTIONS.items():

        def matrix(_, z, function=function):
            return jnp.reshape(function(z[0]) + 3 * jax.jacfwd(function)(z[0]), (1, 1)), jnp.ones(1)

        program = Kernel(MatrixFunction(matrix, 0, 1)).program
        with jax.enable_x64(True):
            expected = np.ravel(jax.jit(jax.vmap(matrix, (None, 0)))(None, points)[0])
        assert program.lapack_margins(np.zeros(0), points) == pytest.approx(expected, rel=1e-12), name
        boxes = dict(zip(program.point, enclosure.coordinates(points - 1e-9, points + 1e-9), strict=True))
        (form,) = enclosure.enclose(program.entries, boxes)
        assert np.all((form.low <= expected) & (expected <= form.high) & (form.reach < 1e-5)), name


def test_a_droop_inverter_in_complex_numbers_runs_natively_and_is_proved():
    def voltage(x):
        return x[1] * jnp.exp(1j * x[0])

    def f(x, u, p):
        power = -voltage(x) * jnp.conj(u[0] + 1j * u[1])
        return [(p.theta0 - x[0] - 0.01 * power.real) / 0.3, (p.V0 - x[1] - 0.02 * power.imag) / 6]

    kras.register_model(
        "phasor droop",
        f,
        lambda x, u, p: [voltage(x).real, voltage(x).imag],
        states=["theta", "V"],
        setpoints=["theta0", "V0"],
        port="current",
    )
    certificate = kras.certify(alone({"model": "phasor droop"}), box=0.01).certificate
    region = certificate.regions[0]
    shipped = dataclasses.replace(region, subsystem=alone(DEVICES["cd"]).subsystems[0])
    ours, theirs = (kras.sweep(one, 10**5, 0.9) for one in (region, shipped))
    assert ours.backend == "native" and ours.inside == theirs.inside and kras.prove(certificate, 0.01).proved


@pytest.mark.parametrize("filters", ["none", "1,8"])
def test_the_reduced_matrix_decides_as_the_whole_one_right_up_to_the_edge(filters):
    region = kras.certify(alone(DEVICES["unit"]), filters=filters).certificate.regions[0]
    assert kernel_of(region).program.reduction
    found = kras.sweep(region, 10**5)
    assert 0.2 < found.share < 1
    rays = np.random.default_rng(0).uniform(*found.corners, (300, len(region.point))) - region.point
    inner, outer = np.zeros((300, 1)), np.full((300, 1), 30.0)
    for _ in range(27):
        middle = (inner + outer) / 2
        inside = region.contains(region.point + middle * rays)[:, None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    for lengths, sign in ((inner * (1 - 1e-5), 1), (outer * (1 + 1e-5), -1)):
        assert np.all(
            sign * plain_margins(region, region.subsystem.parameters, region.point + lengths * rays).values
            > 0
        )


@pytest.mark.parametrize(
    ("model", "axes", "values", "change"),
    [
        ("sg", ("P", "Q"), (0.6, 0.1), {"power": 0.6 + 0.1j}),
        ("sg", ("xq", "V"), (0.45, 1.0), {"voltage": np.exp(0.3j)}),
        ("cd", ("d1", "d2"), (0.02, 0.05), {}),
        ("unit", ("KA", "Q"), (25, 0.21), {"power": 0.7 + 0.21j}),
    ],
)
def test_a_point_on_other_axes_is_the_device_placed_anew(model, axes, values, change):
    device = DEVICES[model]
    region = kras.certify(alone(device)).certificate.regions[0]
    retuned = device | {name: value for name, value in zip(axes, values, strict=True) if name in device}
    retuned |= {"exciter": device["exciter"] | {"KA": 25}} if model == "unit" else {}
    anew = dataclasses.replace(region, subsystem=alone(retuned, **change).subsystems[0])
    assert Axes(region, axes).margins(np.array(values)) == pytest.approx(
        anew.margin(anew.point, "reference"), rel=1e-6
    )


@pytest.mark.parametrize(("device", "axes"), [("SG3", "P,Q"), ("CD1", "d1,d2"), ("PLL1", "KP,P")])
def test_a_section_finds_a_window_with_the_edge_in_it(loads39, device, axes, command):
    found = kras.section(loads39.region(device), axes.split(","))
    assert found.edge and 0.03 < np.mean(found.margins > 0) < 0.97
    loads39.save("c.json")
    assert command("plot", "c.json", "--device", device, "--axes", axes, "-o", "plot.png").status == 0


def test_a_sweep_over_parameters_measures_the_sections_area(loads39):
    region = loads39.region("CD1")
    found = kras.section(region, ("d1", "d2"))
    box = (found.x[0], found.y[0]), (found.x[-1], found.y[-1])
    assert kras.sweep(region, 20_000, box, axes=("d1", "d2")).share == pytest.approx(
        np.mean(found.margins > 0), abs=0.03
    )
