"""There may be no GPU, so the kernels' text runs on this processor, through the backend's own launch code."""

import shutil
import sys

import numpy as np
import pytest

import host_cupy
import kras
from kras.inequality import engine
from kras_kernels.gpu import cuda, cuda_text
from support import DEVICES, alone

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
    engine._kernel.cache_clear()
    yield
    engine._kernel.cache_clear()


@needs_compiler
@pytest.mark.parametrize("model", ["sg", "unit"])
def test_the_kernels_count_and_measure_as_the_cpu_does(regions, model, on_host):
    region = regions[model]
    for box in (None, 1e-6):  # the worst margin is negative, and then positive
        ours, native = (kras.sweep(region, 70_001, box, backend=backend) for backend in ("cuda", "native"))
        assert ours.backend == "cuda" and ours.inside == native.inside > 0
        assert ours.worst_margin == pytest.approx(native.worst_margin) and (ours.worst_margin > 0) == bool(
            box
        )
        points = np.random.default_rng(0).uniform(*ours.corners, (300, len(region.point)))
        points[0, 0] = np.nan
        truth = region.margin(points, "reference")
        assert region.margin(points, "cuda") == pytest.approx(truth, abs=1e-8)
        assert np.array_equal(region.contains(points, "cuda"), truth >= 0)
    assert host_cupy.used_devices == {0, 1}


@needs_compiler
def test_more_misses_than_the_kernel_can_hand_back(regions, on_host, monkeypatch):
    for module in (cuda, cuda_text):
        monkeypatch.setattr(module, "MOST_MISSES", 8)
    ours, native = (kras.sweep(regions["sg"], 30_000, backend=backend) for backend in ("cuda", "native"))
    assert (ours.inside, ours.worst_point.tolist()) == (native.inside, native.worst_point.tolist())


@needs_compiler
def test_a_device_that_answers_wrongly_gives_way_to_xla(regions, on_host, monkeypatch):
    monkeypatch.setitem(cuda_text._FORMS, "sub", "{} + {}")
    with pytest.warns(UserWarning, match="differ from the CPU"):
        found = kras.sweep(regions["sg"], 5000, backend="cuda")
    assert found.backend == "xla" and found.inside == kras.sweep(regions["sg"], 5000).inside


def test_with_no_cupy_it_falls_back_and_still_saves_the_text(command, box9, on_host, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cupy", None)
    box9.save("c.json")
    done = command(
        "sweep",
        "c.json",
        "--device",
        "CD",
        "--samples",
        100,
        "--backend",
        "cuda",
        "--save-cuda",
        "k.cu",
        "--json",
    )
    assert done.json["backend"] == "xla" and "cuda backend cannot be used" in done.err
    assert (tmp_path / "k.cu").read_text().count("__global__") == 1
