"""Float32 goes first, and changes no answer."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kras
from kras.inequality.engine import kernel_of, kernel_parameters
from kras_kernels.cpu.native import NativeBackend, _Compiled
from kras_kernels.cpu.stages import StagedEmitter
from kras_kernels.graph.arrays import evaluate
from kras_kernels.graph.hermitian import is_embedding
from kras_kernels.graph.nodes import Graph
from kras_kernels.graph.program import MatrixFunction, Program
from kras_kernels.kernel import sweep
from kras_kernels.sampling import Sampler
from kras_kernels.single import errors, plans, sieve
from kras_kernels.single.changes import Split, by_changes
from kras_kernels.single.plans import Allowance
from kras_kernels.single.sieve import Box, Form
from support import DEVICES, alone

DISTANCES = np.geomspace(1e-3, 1e-12, 10)


def engines(program, width=None):
    """One that never takes float32, and one that does from the start."""
    double, single = NativeBackend(program, width), NativeBackend(program, width)
    double.allowance, single.allowance = Allowance(math.inf, 0), Allowance(0, 0)
    return double, single


def beside_the_edge(double, numbers, centre, rays):
    """Points on both sides of the edge, along the rays that reach it."""
    inner, outer = np.zeros((len(rays), 1)), np.ones((len(rays), 1))
    for _ in range(50):
        middle = (inner + outer) / 2
        inside = double.contains(numbers, centre + middle * rays)[:, None]
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    lengths = inner * (1 + np.append(DISTANCES, -DISTANCES))
    return (centre + lengths[..., None] * rays[:, None])[outer[:, 0] < 1].reshape(-1, len(centre))


def bowl(numbers, z):
    """S Bᵀ (I + what z adds) B S. The numbers are B, a scale for each row, and the size of the region."""
    basis, scales, size = numbers[:9].reshape(3, 3), numbers[9:12], numbers[12]
    a, b, c = (z - 1.0) / size
    root = (jnp.sqrt(z[0] * z[1]) - 1) / size
    kinked = jnp.where(b > 0.2, b * c, 0.1 * c)
    wave = (jnp.sin(z[2]) - math.sin(1)) / size
    core = jnp.array([[1 + a, root, kinked], [root, 1 - b / z[2], wave], [kinked, wave, 1 - c * c]])
    return (basis * scales).T @ core @ (basis * scales), jnp.array([0.8 - a])


def hermitian_bowl(numbers, z):
    real, guards = bowl(numbers, z)
    rows = numbers[:9].reshape(3, 3) * numbers[9:12]
    half = 0.5 * (z[1] - 1.0) / numbers[12] * jnp.outer(rows[0], rows[2])
    return jnp.kron(real, np.eye(2)) + jnp.kron(half - half.T, np.array([[0.0, -1.0], [1.0, 0.0]])), guards


@pytest.fixture(scope="module", params=[bowl, hermitian_bowl])
def bowls(request):
    program = Program(MatrixFunction(request.param, 13, 3))
    assert is_embedding(program.matrix) == (request.param is hermitian_bowl)
    return engines(program)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.floats(0, 3), st.floats(0, 20), st.floats(0.7, 7))
def test_the_two_precisions_agree_beside_the_edge(bowls, seed, condition, spread, thinness):
    (double, single), generator = bowls, np.random.default_rng(seed)
    turns = np.linalg.qr(generator.normal(size=(2, 3, 3)))[0]
    basis, size = turns[0] * np.geomspace(1, 10**-condition, 3) @ turns[1], 10**-thinness
    numbers = np.array([*basis.ravel(), *10 ** generator.uniform(-spread, spread, 3), size])
    box, rays = Box(np.ones(3), np.full(3, size)), generator.uniform(-size, size, (200, 3))
    points = np.vstack([beside_the_edge(double, numbers, box.centre, rays), 1 + rays, 1 + 3 * rays])
    found, settled = single.contains_within(box, numbers, points)
    assert np.array_equal(found, double.contains(numbers, points)) and 0.3 < found.mean() < 0.7
    assert settled > 150 or condition > 1 or spread > 5
    sampler = Sampler.over(box.centre - size, box.centre + size, seed)
    ours, theirs = (sweep(engine, numbers, sampler, range(50_003), 3) for engine in (single, double))
    assert (ours.inside, ours.indices.tolist()) == (theirs.inside, theirs.indices.tolist())


@pytest.fixture(
    scope="module", params=[("sg", "none", None), ("unit", "1,8", None), ("sg", "4", 0.01)], ids=str
)
def device(request):
    model, filters, damping = request.param
    region = kras.certify(alone(DEVICES[model]), filters=filters, damping=damping).certificate.regions[0]
    return region, kras.sweep(region, 1).corners, *engines(kernel_of(region).program)


@pytest.mark.parametrize("form", Form)
def test_the_two_precisions_agree_on_devices(device, form, monkeypatch):
    monkeypatch.setattr(plans, "_WIDEST", {form: 1.0})
    region, (low, high), double, single = device
    numbers, box = kernel_parameters(region), Box((low + high) / 2, (high - low) / 2)
    rays = np.random.default_rng(0).uniform(low, high, (400, len(low))) - region.point
    edge = beside_the_edge(double, numbers, region.point, rays)
    points = np.vstack([edge, region.point + rays, np.full((1, len(low)), np.nan), region.point + rays])
    found, settled = single.contains_within(box, numbers, points)
    assert np.array_equal(found, double.contains(numbers, points))
    assert len(edge) > 500 and 700 < settled < 800 + len(edge) / 2
    if form is Form.PLAIN:
        sampler = Sampler.over(low, high, 1)
        ours, theirs = (sweep(engine, numbers, sampler, range(300_001), 4) for engine in (single, double))
        assert (ours.inside, ours.indices.tolist()) == (theirs.inside, theirs.indices.tolist())
        assert ours.in_single > 0.95 * ours.samples and not theirs.in_single


@pytest.mark.parametrize("term", ["entries", "factorisation", "comparisons"])
def test_each_error_term_is_needed(term, monkeypatch):
    """Without it, float32 answers wrongly for some points beside the edge."""
    functions = {
        "entries": lambda _, z: (jnp.array([[z[0] * z[0] - 2 * z[1]]]), jnp.ones(1)),
        "factorisation": lambda _, z: (jnp.array([[3.0, z[0]], [z[0], z[1]]]), jnp.ones(1)),
        "comparisons": lambda _, z: (jnp.ones((1, 1)), jnp.array([z[0] * z[0] - 2 * z[1]])),
    }
    double, single = engines(program := Program(MatrixFunction(functions[term], 0, 2)))
    x = np.random.default_rng(0).uniform(1, 2, 4000)
    y = x * x / (3 if term == "factorisation" else 2) + np.resize([1e-9, -1e-9], 4000)
    points, box = np.column_stack([x, y]), Box(np.array([1.5, 0.9]), np.array([0.5, 1.2]))
    truth = double.contains(np.zeros(0), points)
    assert np.array_equal(single.contains_within(box, np.zeros(0), points)[0], truth)
    exact = sieve.Sieve._errors

    def without(self, inputs, box):
        matrix, lower, gaps = exact(self, inputs, box)
        return [matrix, lower, 0 * gaps] if term == "comparisons" else [0 * matrix, lower, gaps]

    monkeypatch.setattr(sieve.Sieve, "_errors", without)
    if term == "factorisation":  # the inputs' own rounding is within that term here
        assert np.array_equal(single.contains_within(box, np.zeros(0), points)[0], truth)
    monkeypatch.setattr(sieve, "_factorisation_error", lambda size: 0.0)
    assert np.mean(engines(program)[1].contains_within(box, np.zeros(0), points)[0] != truth) > 0.05


def test_a_region_that_is_too_thin_or_a_box_with_a_pole_stays_in_float64(bowls):
    basis = np.array([[1, 1, 0], [1, 1 + 1e-4, 0], [0, 0, 1]])
    for numbers, reach in (([*basis.ravel(), 1, 1, 1, 0.1], 0.1), ([*np.eye(3).ravel(), 1, 1, 1, 1], 1.0)):
        sampler = Sampler.over(np.full(3, 1 - reach), np.full(3, 1 + reach), 0)
        double, single = (sweep(engine, np.array(numbers), sampler, range(50_000)) for engine in bowls)
        assert single.in_single == 0 < single.inside == double.inside


def test_a_plateau_of_the_margin_ends_the_first_stage():
    def level(_, z):
        return jnp.diag(jnp.sin(z) ** 2 + jnp.cos(z) ** 2), z

    _, single = engines(Program(MatrixFunction(level, 0, 1)))
    found = sweep(single, np.zeros(0), Sampler.over(np.ones(1), np.full(1, 2.0), 0), range(10**5))
    assert (found.inside, found.in_single, found.margins[0]) == (10**5, 0, pytest.approx(1))


@pytest.mark.parametrize("width", [2, 8])
def test_other_vector_widths_draw_the_same_samples_in_float32(bowls, width):
    numbers = np.array([*np.eye(3).ravel(), 1, 1, 1, 0.1])
    sampler, samples = Sampler.over(np.full(3, 0.9), np.full(3, 1.07), 2), range(2**40, 2**40 + 30_001)
    ours = sweep(engines(bowls[0]._program, width)[1], numbers, sampler, samples, 3)
    theirs = sweep(bowls[0], numbers, sampler, samples, 3)
    assert (ours.inside, ours.indices.tolist()) == (theirs.inside, theirs.indices.tolist())
    assert ours.in_single > 28_000


OPERATIONS = {
    "sum": lambda x, y: (x + y) - (x * 1.001) * y,
    "quotient": lambda x, y: x / (y + 0.1) + abs(x - y),
    "root": lambda x, y: (x * x + y * y).apply("sqrt") - x.apply("max", y),
    "waves": lambda x, y: (x * 40.0).apply("sin") * y + (y * 3.0).apply("cos"),
    "small sine": lambda x, y: ((x - 1.5) * 1e-3).apply("sin"),
    "library": lambda x, y: x.apply("exp") - y.apply("log") + x.apply("tanh") * y.apply("atan"),
}


@pytest.mark.parametrize("changes", [False, True])
@pytest.mark.parametrize("name", OPERATIONS)
def test_the_error_bounds_hold_for_the_machine_code_and_are_not_far_off(name, changes):
    graph = Graph()
    x, y = (graph.input(axis, varying=True) for axis in "xy")
    exact = OPERATIONS[name](x + 1.5, y + 0.7)
    zero = graph.lift(0.0)
    (root,) = by_changes([exact], {x: Split.of(zero, x), y: Split.of(zero, y)}, []) if changes else [exact]
    code = StagedEmitter(4, single=True)
    addresses = [code.assign(f"getelementptr float, ptr %{row}, i64 {code.index}") for row in "xyf"]
    for node, address in zip((x, y), addresses, strict=False):
        code.define(node, code.assign(f"load {code.real}, ptr {address}, align 4"))
    code.write(f"store {code.real} {code.compute([root])[0]}, ptr {addresses[2]}, align 4")
    kernel, uniforms = _Compiled(code.finish("ptr %x, ptr %y, ptr %f")), {}
    evaluate([node for node in graph.nodes.values() if not node.varying], uniforms, np)
    rows = np.random.default_rng(0).uniform(-0.3, 0.3, (3, 100_000)).astype(np.float32)
    kernel.bound(evaluate(kernel.uniforms, uniforms, np))(*rows, 0, rows.shape[1])
    (truth,) = evaluate([exact], {x: rows[0].astype(float), y: rows[1].astype(float)}, np)
    (bound,) = errors.bounds([root], dict.fromkeys((x, y), errors.Bound(-0.3, 0.3, 0.0)), uniforms)
    assert bound.low <= truth.min() and truth.max() <= bound.high
    assert bound.error / 100 < np.abs(rows[2] - truth).max() <= bound.error


def test_the_float32_sine_and_cosine_are_within_their_stated_error():
    graph = Graph()
    angle = graph.input("angle", varying=True)
    code = StagedEmitter(4, single=True)
    addresses = [code.assign(f"getelementptr float, ptr %{row}, i64 {code.index}") for row in "xsc"]
    code.define(angle, code.assign(f"load {code.real}, ptr {addresses[0]}, align 4"))
    for value, address in zip(
        code.compute([angle.apply("sin"), angle.apply("cos")]), addresses[1:], strict=True
    ):
        code.write(f"store {code.real} {value}, ptr {address}, align 4")
    rows = np.zeros((3, 10**6), np.float32)
    rows[0] = np.append(np.geomspace(1e-20, 4, 500_000), np.linspace(-1, 1, 500_000) * errors.LARGEST_ANGLE)
    _Compiled(code.finish("ptr %x, ptr %s, ptr %c")).bound([])(*rows, 0, 10**6)
    x = rows[0].astype(float)
    assert np.all(np.abs(rows[1] - np.sin(x)) < 0.75 * errors.FUNCTION_ERROR * np.minimum(1, np.abs(x)))
    assert np.abs(rows[2] - np.cos(x)).max() < 0.75 * errors.FUNCTION_ERROR
