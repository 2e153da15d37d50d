"""The sweep engine on every model: million points a second, and each backend's ratio to `reference`.

Usage: python bench/engine.py [MODEL ...]
"""

import ctypes
import dataclasses
import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import kras
from common import ROOT, best_seconds, target
from kras.inequality import engine
from kras.inequality.matrices import rates_and_port, surplus
from kras_kernels.kernel import Kernel, sweep
from kras_kernels.sampling import Sampler

os.environ["KRAS_CACHE"] = ""  # so that compile times are real
os.environ["OMP_WAIT_POLICY"] = "passive"  # or the C loop's idle threads would slow what is timed next
RADIUS, ROUNDS = 0.02, 5
MACHINE = dict(
    Td0=8, Td02=0.03, Tq02=0.05, H=6.5, D=2, xd=1.8, xq=1.7, xd1=0.3, xd2=0.25, xl=0.2, S10=0.04, S12=0.2
)
EXCITER = dict(TR=0.02, KA=20, TA=0.02, TB=1, TC=0.8, VRMAX=5, VRMIN=-5, KE=1, TE=0.8, KF=0.07, TF=1.2)
UNIT = {
    "model": "unit",
    "machine": {"model": "GENROU", "Tq0": 0.4, "xq1": 0.55, **MACHINE},
    "exciter": {"model": "EXDC2", **EXCITER},
    "governor": {"model": "TGOV1", "R": 0.05, "T1": 0.5, "VMAX": 1.2, "VMIN": 0, "T2": 2, "T3": 7},
}


def alone(device, filters="none", damping=None):
    study = kras.device_study(device, power=0.7 + 0.2j, frequency=60)
    return kras.certify(study, box=RADIUS / 20, filters=filters, damping=damping).certificate.regions[0]


def regions():
    grid = kras.certify(kras.load_study("ieee39"), box=RADIUS / 2).certificate
    for name in ("SG3", "PLL1", "VSG1", "CD1", "QD1"):
        yield grid.region(name).subsystem.device.model, lambda name=name: grid.region(name)

    def static(name, **loads):
        entries = {**grid.study.entries, "network": ROOT / "src/kras/studies/ieee39.m", **loads}
        if name == "source":
            entries["device"] = [*entries["device"], {"name": name, "bus": 2, "model": "source"}]
        return kras.given_certificate(
            kras.load_study(entries), {name: {"X": np.eye(4) + np.eye(4, k=2)}}
        ).region(name)

    yield "unit", lambda: alone(UNIT)
    yield "unit, 2 filters", lambda: alone(UNIT, "1,8")
    yield (
        "linear",
        lambda: alone(
            {"model": "linear", "A": [[-1, 0], [0, -2]], "B": np.eye(2), "C": np.eye(2), "D": np.eye(2)}
        ),
    )
    yield "zip", lambda: static("load 8", loads={"zip": [0.4, 0.3, 0.3]})
    yield "source", lambda: static("source")
    yield "node", lambda: static("node 5")


def rates(jobs):
    """Million points a second in each round. A job is a call and its argument, the number of points.

    The jobs take turns, so that a ratio within one round sees the same machine on both sides.
    """
    for work, count in jobs.values():
        work(count)
    rounds = [
        [count / best_seconds(functools.partial(work, count), 1) / 1e6 for work, count in jobs.values()]
        for _ in range(ROUNDS)
    ]
    return dict(zip(jobs, np.transpose(rounds), strict=True))


def measure(label, region):
    size = len(region.P) + 2
    count = 8_000_000 if size < 10 else 4_000_000
    points = np.random.default_rng(0).uniform(*region.subsystem.box(RADIUS), (count, len(region.point)))
    baseline = lambda n: region.margin(points[:n], "reference"), 16384 * (2 if size < 10 else 1)
    ratios = {}
    for backend in ("native", "xla"):
        engine._kernel.cache_clear()
        began = time.perf_counter()
        region.contains(points[:4096], backend)
        compiled = time.perf_counter() - began
        few = count if backend == "native" else (1 << 19 if size < 10 else 1 << 12)
        if backend == "native":  # as after the first 17 million points
            engine.backend_for(region, backend).allowance.points = 0
        found = rates(
            {
                "inside": (lambda n, backend=backend: region.contains(points[:n], backend), few),
                "margin": (
                    lambda n, backend=backend: region.margin(points[:n], backend),
                    few if size < 10 else min(few, 400_000),
                ),
                "reference": baseline,
                "sweep": (lambda n, backend=backend: kras.sweep(region, n, RADIUS, backend=backend), 8 * few),
            }
        )
        base = found.pop("reference")
        ratios |= {(backend, name): np.median(rate / base) for name, rate in found.items()}
        cells = "".join(
            f"{np.median(rate):9.1f} {ratios[backend, name]:6.0f}x" for name, rate in found.items()
        )
        print(f"{label:16}{size:4} {np.median(base):9.3f}  {backend:7}{compiled:6.1f} s{cells}", flush=True)
    return ratios, points, baseline


def other_baselines(region, points, baseline):
    """Lines to print, and the speeds of `native` over that of the C loop in float32."""
    jacobians = region.subsystem.structure.linearise(region.subsystem.parameters, points[:100_000]).jacobians
    matrices = surplus(*rates_and_port(jacobians, ()), region.P, region.X, region.epsilon)
    found = rates(
        {"numpy": (lambda n: np.linalg.eigvalsh(matrices[:n]), len(matrices)), "reference": baseline}
    )
    ratio = np.median(found["numpy"] / found["reference"])
    lines = [f"NumPy's batched eigvalsh, on ready matrices of sg: {ratio:.1f}x"]
    if not shutil.which("gcc"):
        return [*lines, "There is no gcc, so the C loop was skipped."], {}
    loops = {real: c_loop(region, points, real) for real in ("double", "float")}
    jobs = {"native": lambda n: region.contains(points[:n], "native")} | loops
    sweeping = lambda n: kras.sweep(region, n, RADIUS, backend="native"), 8 * len(points)
    found = rates(
        {name: (job, len(points)) for name, job in jobs.items()} | {"sweep": sweeping, "reference": baseline}
    )
    for real, loop in loops.items():
        wrong = np.sum(loop(len(points)) != region.contains(points))
        assert wrong < 1e-4 * len(points)
        ratio = np.median(found[real] / found["reference"])
        lines.append(f"The C loop for sg in {real}, on all cores: {ratio:.0f}x, with {wrong} wrong answers")
    return lines, {
        label: np.median(found[name] / found["float"])
        for label, name in (("sweep", "sweep"), ("inside-or-not", "native"))
    }


def c_loop(region, points, real):
    """From a count to the answers for that many of the points."""
    with tempfile.TemporaryDirectory() as folder:
        library, flags = (
            Path(folder) / "sg.so",
            f"-DREAL={real} -O3 -march=native -ffast-math -fopenmp -fPIC -c",
        )
        subprocess.run(["gcc", *flags.split(), ROOT / "bench/sg.c", "-o", f"{library}.o"], check=True)
        subprocess.run(["gcc", "-shared", "-fopenmp", f"{library}.o", "-o", library, "-lm"], check=True)
        loop, inside = ctypes.CDLL(str(library)).contains, np.empty(len(points), bool)
    loop.argtypes = [*[ctypes.c_void_p] * 3, ctypes.c_double, *[ctypes.c_void_p] * 2, ctypes.c_long]
    kind = np.float32 if real == "float" else np.float64
    model = [array.astype(kind) for array in (region.subsystem.parameters, region.P, region.X)]

    def run(count):
        loop(
            *(array.ctypes.data for array in model),
            region.epsilon,
            points.ctypes.data,
            inside.ctypes.data,
            count,
        )
        return inside

    return run


def elimination():
    """A unit's sweep and margin with the rows that never change eliminated, and with its whole matrix."""
    jobs = {}
    for label, filters, damping in (
        ("one filter", "4", None),
        ("two filters", "1,8", None),
        ("damping", "1,8", 0.02),
    ):
        region = alone(UNIT, filters, damping)
        sampler = Sampler.over(*region.subsystem.box(RADIUS), 0)
        source, numbers = engine.kernel_of(region).source, engine.kernel_parameters(region)
        points = sampler.points(np.arange(400_000))
        for matrix, form in (("reduced", source.quadratic), ("whole", None))[: 1 if damping else 2]:
            backend = Kernel(dataclasses.replace(source, quadratic=form)).backend("native")
            backend.allowance.points = 0
            count = functools.partial(sweep, backend, numbers, sampler)
            margins = functools.partial(backend.margin, numbers, points)
            jobs["sweep", matrix, label] = lambda n, count=count: count(range(n)), 16_000_000
            jobs["margin", matrix, label] = lambda n, margins=margins: margins(), len(points)
    found = rates(jobs)

    def ratio(job, faster, slower):
        return np.median(found[job, *faster] / found[job, *slower])

    for label in ("one filter", "two filters"):
        pair = ("reduced", label), ("whole", label)
        target(f"unit with {label}, sweep, reduced over whole", ratio("sweep", *pair), least=2)
        target(f"unit with {label}, margin, reduced over whole", ratio("margin", *pair), least=1)
    two = "reduced", "two filters"
    target("the cost of a second filter", ratio("sweep", ("reduced", "one filter"), two), most=1.2)
    print(f"A sweep with a damping ratio costs {ratio('sweep', two, ('reduced', 'damping')):.1f} plain ones.")


def main():
    print(f"{'model':16}size reference  backend compile{'inside':>17}{'margin':>17}{'sweep':>17}")
    found, notes, against_c = {}, [], {}
    for label, make in regions():
        if label in sys.argv[1:] or len(sys.argv) == 1:
            found[label], points, baseline = measure(label, region := make())
            if label == "sg":
                notes, against_c = other_baselines(region, points, baseline)
    print(*notes, sep="\n")
    if "unit" in found:
        elimination()
    if "sg" in found:
        target("sg, sweep", found["sg"]["native", "sweep"], least=150)
        target("sg, margin", found["sg"]["native", "margin"], least=60)
        target("sg, the aim for a sweep", found["sg"]["native", "sweep"], least=500)
        target("sg, the aim for the margin", found["sg"]["native", "margin"], least=200)
        target("sg, xla inside-or-not", found["sg"]["xla", "inside"], least=20)
    for label, ratio in against_c.items():
        target(f"sg, {label} over the C loop in float32", ratio, least=1)
    dynamic = [
        ratios["native", "inside"]
        for label, ratios in found.items()
        if label not in ("zip", "source", "node")
    ]
    target("the slowest dynamic model, inside-or-not", min(dynamic, default=np.inf), least=100)


if __name__ == "__main__":
    main()
