"""The cuda backend: what its sweep compiles to, anywhere, and its speed where there is a GPU.

It needs CUDA 12's NVRTC, as that of CUDA 13 has no sm_70:
    pip install "cuda-bindings<13" nvidia-cuda-nvrtc-cu12
"""

import functools
import re
import tempfile
from pathlib import Path

from cuda.bindings import nvrtc

import kras
from common import best_seconds, target
from engine import regions
from kras.inequality.engine import kernel_of, kernel_parameters
from kras_kernels.gpu import cuda_text
from kras_kernels.gpu.devices import has_gpu
from kras_kernels.graph.nodes import schedule
from kras_kernels.sampling import Sampler
from kras_kernels.single.sieve import Form, Sieve

ARCHITECTURES = ("sm_70", "sm_75", "sm_80", "sm_86", "sm_89", "sm_90")
# Bytes on each of those, as in cf51c77.
MOST_SPILLED = dict.fromkeys(("sg", "pll", "vsg", "cd", "qd"), (0,) * 6) | {
    "unit, 2 filters": (160, 160, 160, 152, 160, 152)
}


def compiled(text, architecture):
    """Kernels, registers, and the most bytes that any one function spills."""
    _, program = nvrtc.nvrtcCreateProgram(text.encode(), b"sweep.cu", 0, [], [])
    options = [f"--gpu-architecture={architecture}".encode(), b"--ptxas-options=-v"]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, log.decode()
    registers, spills = (
        [int(n) for n in re.findall(pattern, log)]
        for pattern in (rb"(\d+) registers", rb"(\d+) bytes spill stores")
    )
    return log.count(b"Compiling entry function"), max(registers), max(spills)


def stages(program):
    """By name: the text, and the operations of one test."""
    found = {"float64": (cuda_text.sweep_source(program), program.above(program.shifts[0]))}
    for form in Form:
        sieve = Sieve(program, form)
        found[f"float32, {form.name.lower()}"] = cuda_text.sift_source(sieve), sieve.inside
    return {
        name: (source.text, sum(n.varying for n in schedule([test])))
        for name, (source, test) in found.items()
    }


print(f"{'model':18}{'stage':18}operations  registers/bytes spilled on {', '.join(ARCHITECTURES)}")
for label, make in regions():
    if label not in MOST_SPILLED:
        continue
    kernel = kernel_of(region := make())
    for stage, (text, operations) in stages(kernel.program).items():
        found = {architecture: compiled(text, architecture) for architecture in ARCHITECTURES}
        cells = "".join(f"{registers:6}/{spilled:<4}" for _, registers, spilled in found.values())
        print(f"{label:18}{stage:18}{operations:10}{cells}", flush=True)
        pairs = zip(found.values(), MOST_SPILLED[label], strict=True)
        excess = max(spilled - most for (_, _, spilled), most in pairs)
        target(f"{label}, {stage}, bytes spilled beyond cf51c77's", excess, most=0)
    _, registers, spilled = compiled(cuda_text.margin_source(kernel.program).text, "sm_80")
    print(f"  its margin, on sm_80: {registers} registers, {spilled} bytes spilled")
    both = kernel.cuda_text(kernel_parameters(region), Sampler.over(*region.subsystem.box(0.001), 0))
    assert compiled(both, "sm_80")[0] == 2, "the saved text has both stages"
    if label.startswith("unit"):
        for axes in ("P,Q", "KA,H"):
            with tempfile.TemporaryDirectory() as folder:
                kras.sweep(
                    region, 1, 0.05, axes=axes, backend="reference", save_cuda=(file := Path(folder) / "k.cu")
                )
                kernels, registers, spilled = compiled(file.read_text(), "sm_80")
            print(
                f"  over {axes}, on sm_80: {kernels} kernels, {registers} registers, {spilled} bytes spilled"
            )
    for backend, count in (("reference", 10**6), ("native", 10**8), ("cuda", 10**10)) if has_gpu() else ():
        seconds = best_seconds(functools.partial(kras.sweep, region, count, 0.001, backend=backend))
        print(f"  {backend}: {count / seconds / 1e6:.1f} million samples a second")
