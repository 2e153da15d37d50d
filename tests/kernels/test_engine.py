import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from kras_kernels.cache import cached
from kras_kernels.cpu.native import NativeBackend
from kras_kernels.graph.program import MatrixFunction
from kras_kernels.kernel import Kernel, sweep
from kras_kernels.sampling import Sampler
from kras_kernels.single.plans import Allowance

NONE = np.zeros(0)


def plain(size):
    """The point is the matrix."""
    return Kernel(MatrixFunction(lambda _, z: (z.reshape(size, size), jnp.ones(1)), 0, size * size))


def scalar(function, dimension=2):
    return Kernel(MatrixFunction(lambda _, z: (jnp.reshape(function(z), (1, 1)), jnp.ones(1)), 0, dimension))


def wavy(numbers, z):
    matrix = jnp.array([[numbers[0] + jnp.sin(z[0]), z[1], 0], [z[1], 1 + z[2] ** 2, z[0]], [0, z[0], 2.0]])
    return matrix, jnp.array([0.99 - z[2]])


WAVY = Kernel(MatrixFunction(wavy, 1, 3))
BOX = Sampler.over(-np.ones(3), np.ones(3), 7)


@pytest.mark.parametrize(
    ("backend", "size"), [("native", n) for n in (1, 2, 3, 5, 9, 25)] + [("xla", 4), ("xla", 12)]
)
def test_margin_is_the_prescribed_smallest_eigenvalue(backend, size):
    generator = np.random.default_rng(size)
    spectra = generator.normal(size=(6, 35, size))
    spectra[1] = np.round(spectra[1])  # repeated
    spectra[2] = np.round(spectra[2]) + 1e-9 * generator.normal(size=(35, size))  # close
    spectra[3] = spectra[3, :, :1]  # all equal
    spectra[4] = 10 ** generator.uniform(-9, 3, (35, size))  # graded, and inside
    spectra[5] *= 10.0 ** generator.integers(-100, 100, (35, 1))
    spectra = spectra.reshape(-1, size)
    turns = np.linalg.qr(generator.normal(size=(len(spectra), size, size)))[0]
    turns[::7] = np.eye(size)
    matrices = turns * spectra[:, None] @ turns.mT
    points, engine = ((matrices + matrices.mT) / 2).reshape(len(spectra), -1), plain(size).backend(backend)
    engine.margin_allowance = Allowance(0, 0)
    least, scale = spectra.min(axis=1), np.abs(spectra).max(axis=1)
    assert np.all(np.abs(engine.margin(NONE, points) - least) <= 1e-11 * scale + 1e-280)
    decided = np.abs(least) > 1e-11 * scale
    assert np.array_equal(engine.contains(NONE, points)[decided], least[decided] > 0)


@pytest.mark.parametrize("backend", ["native", "xla", "reference"])
def test_a_point_that_is_not_finite_or_past_a_guard_is_outside(backend):
    points = np.array([[np.nan, 0, 0], [0, np.inf, 0], [0, 0, -np.inf], [0, 0, 0.99], [0, 0, 0]])
    engine = WAVY.backend(backend)
    assert engine.margin(np.ones(1), points) == pytest.approx([-np.inf] * 4 + [1])
    assert engine.contains(np.ones(1), points).tolist() == [False] * 4 + [True]


def test_finiteness_is_that_of_the_whole_expression():
    def function(z):
        a, b, c = z
        return jnp.where(jnp.isfinite(3 * jnp.sin(a * b) + c / a - jnp.sqrt(b) * jnp.exp(-c)), 1.0, -1.0)

    points = np.array(list(itertools.product([0, 2, -3, -1e3, np.inf, -np.inf, np.nan], repeat=3)))
    expected = scalar(function, 3).backend("reference").margin(NONE, points)
    assert 10 < np.sum(expected > 0) < 50
    for backend in ("native", "xla"):
        assert scalar(function, 3).backend(backend).margin(NONE, points) == pytest.approx(expected)


@pytest.mark.parametrize("width", [2, 4, 8])
def test_every_vector_width_takes_counts_that_fill_no_vector(width):
    engine, points = NativeBackend(WAVY.program, width), BOX.points(np.arange(270))
    expected = WAVY.backend("reference").margin(np.ones(1), points)
    for count in (0, 1, 7, 33, 128, 270):
        assert engine.margin(np.ones(1), points[:count]) == pytest.approx(expected[:count], abs=1e-12)
        assert np.array_equal(engine.contains(np.ones(1), points[:count]), expected[:count] >= 0)
    assert sweep(engine, np.ones(1), BOX, range(3, 270)).inside == np.sum(expected[3:] >= 0)


def test_the_margins_that_need_no_compilation_are_the_same():
    points = BOX.points(np.arange(10_000))
    expected = WAVY.backend("reference").margin(np.ones(1), points)
    assert WAVY.program.lapack_margins(np.ones(1), points) == pytest.approx(expected, abs=1e-12)
    assert np.isinf(expected).any()


def test_a_margin_does_not_depend_on_the_points_beside_it():
    generator, engine = np.random.default_rng(0), plain(5).backend("native")
    matrices = generator.normal(size=(500, 5, 5))
    matrices[::3] = np.diag([1, 1, 1, 2, 3]) + 1e-9 * matrices[::3]  # these take many more steps
    points, order = (matrices + matrices.mT).reshape(500, -1), generator.permutation(500)
    assert np.array_equal(engine.margin(NONE, points)[order], engine.margin(NONE, points[order]))


def test_native_sine_and_cosine_hold_for_any_angle():
    angles = np.concatenate([np.random.default_rng(0).uniform(-1, 1, 999) * 10**k for k in (0, 3, 6, 15)])
    points = np.column_stack([angles, angles[::-1]])
    found = scalar(lambda z: jnp.sin(-z[0]) + 2 * jnp.cos(-z[1])).backend("native").margin(NONE, points)
    assert found == pytest.approx(2 * np.cos(points[:, 1]) - np.sin(points[:, 0]), abs=3e-13)


def test_the_unrolled_graph_computes_what_jax_does():
    def function(z):
        a, b = z
        chosen = jax.lax.cond(a > b, lambda: jnp.tanh(a), lambda: jnp.exp(-b))
        array = jnp.outer(z, z).at[0, 1].set(a).at[1, 0].add(3.0)[::-1].T
        curved = jnp.arctan2(a, b) + jnp.log1p(a * a) + jnp.abs(b) ** 1.5 + jnp.clip(a, -0.3, 0.4) + b**-2
        return chosen + curved + jnp.sum(array @ z) + jnp.max(z) + jnp.sign(a) + jax.nn.sigmoid(b)

    kernel, points = scalar(function), np.random.default_rng(1).uniform(-2, 2, (200, 2))
    expected = kernel.backend("reference").margin(NONE, points)
    for backend in ("native", "xla"):
        assert kernel.backend(backend).name == backend
        assert kernel.backend(backend).margin(NONE, points) == pytest.approx(expected, rel=1e-12)


def test_a_primitive_that_native_lacks_falls_back_with_a_notice():
    from scipy.special import erf

    with pytest.warns(UserWarning, match="'erf'.*xla"):
        engine = scalar(lambda z: jax.scipy.special.erf(z[0]), 1).backend("native")
    assert engine.name == "xla"
    assert engine.margin(NONE, np.array([[0.3], [-1.0]])) == pytest.approx(erf([0.3, -1.0]))


@pytest.mark.parametrize(("backend", "threads"), [("native", 1), ("native", 5), ("xla", 1), ("reference", 1)])
def test_a_seed_gives_the_same_tally_on_every_backend(backend, threads):
    count, box = 100_003, Sampler.over(-np.ones(3), np.array([1, 1, 0.9]), 7)
    z = box.points(np.arange(count)).T
    zero = 0 * z[0]
    matrices = np.array([[1 + np.sin(z[0]), z[1], zero], [z[1], 1 + z[2] ** 2, z[0]], [zero, z[0], zero + 2]])
    margins = np.linalg.eigvalsh(matrices.T)[:, 0]
    tally = sweep(WAVY.backend(backend), np.ones(1), box, range(count), keep=5, threads=threads)
    assert (tally.samples, tally.inside) == (count, np.sum(margins >= 0))
    assert tally.indices.tolist() == np.argsort(margins)[:5].tolist()
    assert tally.margins == pytest.approx(np.sort(margins)[:5], abs=1e-12)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_sweep_of_a_large_matrix(backend):
    def tridiagonal(_, z):
        return z[0] * jnp.eye(15) + z[1] * (jnp.eye(15, k=1) + jnp.eye(15, k=-1)), 1 - z[:1]

    box, count = Sampler.over(np.zeros(2), np.ones(2), 1), 200_000
    margins = box.points(np.arange(count)) @ [1, -2 * np.cos(np.pi / 16)]
    engine = Kernel(MatrixFunction(tridiagonal, 0, 2)).backend(backend)
    tally = sweep(engine, NONE, box, range(count))
    assert (tally.inside, tally.margins[0]) == (np.sum(margins >= 0), pytest.approx(margins.min()))
    past_the_guard = Sampler.over(np.zeros(2), np.array([1.001, 0]), 1)
    tally = sweep(engine, NONE, past_the_guard, range(count))
    assert (tally.inside, tally.margins[0]) == (
        np.sum(past_the_guard.points(np.arange(count))[:, 0] < 1),
        -np.inf,
    )


def test_samples_are_uniform_independent_and_inside_the_box():
    low, high = np.array([-1, 2, 5.0]), np.array([1, 2.5, 5.001])
    unit = (Sampler.over(low, high, 3).points(np.arange(10**12, 10**12 + 50_000)) - low) / (high - low)
    assert unit.min() >= 0 and unit.max() <= 1
    assert min(stats.kstest(column, "uniform").pvalue for column in unit.T) > 0.001
    assert np.abs(np.corrcoef(np.hstack([unit[1:], unit[:-1]]).T) - np.eye(6)).max() < 0.02


@pytest.mark.parametrize("size", [3, 12])
def test_the_whole_xla_sweep_exports_for_cuda(size):
    engine, grid = plain(size).backend("xla"), np.zeros((3, size * size))
    with jax.enable_x64(True):
        scan = jax.jit(lambda *arguments: engine.scan(4, *arguments))
        exported = jax.export.export(scan, platforms=["cuda"])(NONE, np.uint64(1), grid, 0, 10**9, np.inf)
    assert exported.platforms == ("cuda",)
    assert [value.shape for value in exported.out_avals] == [(), (4,), (4,)]  # all that leaves the device
    assert "callback" not in exported.mlir_module()


def test_the_cache_serves_a_second_run_and_ignores_a_damaged_entry(tmp_path, monkeypatch):
    monkeypatch.setenv("KRAS_CACHE", str(tmp_path))
    assert cached("recipe", lambda: b"first") == b"first"
    assert cached("recipe", lambda: b"second") == b"first"
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert cached("recipe", lambda: b"third") == b"third"
