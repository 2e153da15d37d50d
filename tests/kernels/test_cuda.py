"""There may be no GPU, so the kernels' text runs on this processor, through the backend's own launch code."""

import shutil
import sys
import tomllib
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import host_cupy
import kras
from kras.devices.structure import quick_jit
from kras.inequality import engine
from kras_kernels.gpu import cuda, cuda_text, devices, launches, trial
from kras_kernels.kernel import sweep
from kras_kernels.sampling import Sampler
from support import DEVICES, ROOT, alone

needs_compiler = pytest.mark.skipif(not shutil.which("g++"), reason="there is no g++")


@pytest.fixture(scope="module")
def regions():
    return {
        model: kras.certify(alone(DEVICES[model]), filters=filters).certificate.regions[0]
        for model, filters in (("sg", "none"), ("unit", "1,8"))
    }


@pytest.fixture
def on_host(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", host_cupy)
    host_cupy.launches.clear()
    host_cupy.used_devices.clear()
    engine._kernel.cache_clear()
    yield
    engine._kernel.cache_clear()


@pytest.fixture
def float32_at_once(monkeypatch):
    monkeypatch.setattr(cuda, "_POINTS_BEFORE_SIEVE", 0)
    monkeypatch.setattr(cuda, "_LEAST_SIEVED", 0)


@needs_compiler
@pytest.mark.parametrize("model", ["sg", "unit"])
def test_the_kernels_count_and_measure_as_the_cpu_does(regions, model, on_host):
    region = regions[model]
    for box in (None, 1e-6):  # the worst margin is negative, and then positive
        ours, native = (kras.sweep(region, 70_001, box, backend=backend) for backend in ("cuda", "native"))
        assert ours.backend == "cuda" and ours.inside == native.inside > 0
        assert ours.worst_margin == pytest.approx(native.worst_margin)
        assert (ours.worst_margin > 0) == bool(box)
        points = np.random.default_rng(0).uniform(*ours.corners, (300, len(region.point)))
        points[0, 0] = np.nan
        truth = region.margin(points, "reference")
        assert region.margin(points, "cuda") == pytest.approx(truth, abs=1e-8)
        assert np.array_equal(region.contains(points, "cuda"), truth >= 0)
    assert host_cupy.used_devices == {0, 1}


@needs_compiler
def test_float32_settles_most_samples_and_float64_the_rest(regions, on_host, float32_at_once):
    region = regions["sg"]
    sampler = Sampler.over(*kras.sweep(region, 1, backend="native").corners, 3)
    ours, native = (
        sweep(engine.backend_for(region, name), engine.kernel_parameters(region), sampler, range(10**5), 3)
        for name in ("cuda", "native")
    )
    assert 0.95 * ours.samples < ours.in_single < ours.samples and not native.in_single
    assert (ours.inside, ours.indices.tolist()) == (native.inside, native.indices.tolist())


@needs_compiler
def test_more_misses_than_the_kernel_can_hand_back(regions, on_host, monkeypatch):
    for module in (cuda, cuda_text):
        monkeypatch.setattr(module, "MOST_MISSES", 8)
    ours, native = (kras.sweep(regions["sg"], 30_000, backend=backend) for backend in ("cuda", "native"))
    assert ours.backend == "cuda"
    assert (ours.inside, ours.worst_point.tolist()) == (native.inside, native.worst_point.tolist())


@needs_compiler
@pytest.mark.parametrize(
    ("right", "wrong", "failed"),
    [
        ("if (outside) atomicAdd", "if (0) atomicAdd", "sweep"),
        ("misses[place] = index", "misses[place] = 0", "sweep"),
        ("outside++", "", "float32"),
    ],
)
def test_a_sweep_that_counts_or_ranks_wrongly_gives_way(
    regions, on_host, float32_at_once, monkeypatch, recwarn, right, wrong, failed
):
    module = host_cupy.RawModule
    monkeypatch.setattr(host_cupy, "RawModule", lambda code: module(code=code.replace(right, wrong)))
    found, native = (kras.sweep(regions["sg"], 5000, backend=backend) for backend in ("cuda", "native"))
    assert (found.inside, found.worst_margin) == (native.inside, pytest.approx(native.worst_margin))
    assert found.backend == "native"
    assert f"in the trial of {failed})" in str(recwarn.pop(UserWarning).message)


@needs_compiler
def test_one_point_gets_a_whole_trial(regions, on_host, monkeypatch):
    """A kernel that says yes to everything is right at the operating point."""
    module, region = host_cupy.RawModule, regions["sg"]
    monkeypatch.setattr(
        host_cupy,
        "RawModule",
        lambda code: module(code=code.replace("results[index] =", "results[index] = 1;")),
    )
    with pytest.warns(UserWarning, match="differ from the CPU's.*native runs instead"):
        assert region.contains(region.point, "cuda")
    assert host_cupy.launches == [("contains", trial.TRIAL_POINTS)]


@needs_compiler
@pytest.mark.parametrize("garbled", [False, True])
def test_the_hand_over_of_device_arrays_has_its_own_trial(regions, on_host, monkeypatch, recwarn, garbled):
    region, handed, take = regions["sg"], [], host_cupy.from_dlpack

    def from_dlpack(array):
        handed.append(len(array))
        return take(array)[::-1] if garbled else take(array)

    monkeypatch.setattr(cuda, "on_a_gpu", lambda points: isinstance(points, jax.Array))
    monkeypatch.setattr(host_cupy, "from_dlpack", from_dlpack)
    points = np.random.default_rng(0).uniform(*region.subsystem.box(0.1), (5, 5))
    with jax.enable_x64(True):
        assert np.asarray(region.margin(jnp.array(points), "cuda")) == pytest.approx(
            region.margin(points, "reference")
        )
    assert handed == ([trial.TRIAL_POINTS] if garbled else [trial.TRIAL_POINTS, 5])
    assert any("device arrays" in str(warning.message) for warning in recwarn) == garbled


@needs_compiler
def test_auto_asks_cupy_for_a_gpu_and_not_jax(regions, on_host, monkeypatch):
    assert jax.default_backend() == "cpu" and kras.sweep(regions["sg"], 10).backend == "cuda"

    def no_driver():
        raise RuntimeError("cudaErrorInsufficientDriver")

    engine._kernel.cache_clear()
    monkeypatch.setattr(host_cupy.cuda.runtime, "getDeviceCount", no_driver)
    assert kras.sweep(regions["sg"], 10).backend == "native"


@pytest.mark.parametrize(("model", "instead"), [("sg", "xla"), ("unit", "native")])
def test_where_jax_has_a_gpu_xla_stands_in_for_a_small_matrix(regions, on_host, monkeypatch, model, instead):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with pytest.warns(UserWarning, match=f"{instead} runs instead"):
        assert engine.backend_for(regions[model], "cuda").name == instead


@pytest.mark.parametrize("points_a_second", [1e5, 1e7, 1e11])
def test_launches_are_sized_by_their_measured_time(monkeypatch, points_a_second):
    spans, clock = [], [0.0]

    def kernel(grid, block, arguments):
        spans.append(arguments[-2:])
        clock[0] += 1e-5 + (arguments[-1] - arguments[-2]) / points_a_second

    module = SimpleNamespace(get_function=lambda name: kernel, get_global=lambda name: 0)
    cupy = SimpleNamespace(RawModule=lambda code: module, ndarray=lambda *_: SimpleNamespace(set=len))
    device = SimpleNamespace(attributes={"MultiProcessorCount": 2}, synchronize=lambda: None)
    monkeypatch.setattr(launches, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    launcher = launches.Launcher(cupy, device, cuda_text.CudaSource("sweep", "", [], "table"))
    launcher.run(np.zeros(1), (), 7, stop := int(5 * points_a_second))
    starts, stops = np.transpose(spans)
    assert [*starts, stop] == [7, *stops]
    assert np.max((stops - starts)[1:]) / points_a_second < 0.06 and len(spans) < 120


@pytest.mark.parametrize(
    ("in_worker", "given", "visible", "usable"),
    [(False, [], 4, [0, 1, 2, 3]), (True, [], 4, []), (True, [2], 4, [2]), (True, ["2"], 1, [0])],
)
def test_a_worker_of_rays_takes_only_the_gpus_of_its_task(
    on_host, monkeypatch, in_worker, given, visible, usable
):
    context = SimpleNamespace(worker=SimpleNamespace(mode=int(in_worker)))
    ray = SimpleNamespace(
        is_initialized=lambda: True,
        get_runtime_context=lambda: context,
        WORKER_MODE=1,
        get_gpu_ids=lambda: given,
    )
    monkeypatch.setitem(sys.modules, "ray", ray)
    monkeypatch.setattr(host_cupy.cuda.runtime, "getDeviceCount", lambda: visible)
    assert devices.usable_gpus() == usable


def test_small_work_runs_where_jax_has_no_cpu(monkeypatch):
    def only_cuda(platform=None):
        raise RuntimeError("Unknown backend cpu")

    monkeypatch.setattr(jax, "devices", only_cuda)
    assert float(quick_jit(lambda x: x + 1e-12)(np.float64(1))) == 1 + 1e-12


def test_there_are_extras_for_cuda_12_and_13_that_need_no_linux():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    for version in (12, 13):
        (everywhere,) = (
            entry for entry in extras[f"cuda{version}"] if "sys_platform == 'linux'" not in entry
        )
        assert everywhere.startswith(f"cupy-cuda{version}x")


def test_with_no_cupy_it_falls_back_and_still_saves_the_text(command, box9, on_host, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cupy", None)
    box9.save("c.json")
    options = "--device CD --samples 100 --backend cuda --save-cuda k.cu --json"
    done = command("sweep", "c.json", *options.split())
    assert done.json["backend"] == "native" and "cuda backend cannot be used" in done.err
    text = (tmp_path / "k.cu").read_text()
    assert text.count("__global__") == 2 and "double" not in text[: text.index("`table`")]
