"""The cuda backend: what its sweep compiles to, anywhere, and its speed where there is a GPU.

It needs NVRTC: pip install cuda-bindings nvidia-cuda-nvrtc
"""

import re

import jax
from cuda.bindings import nvrtc

import kras
from common import best_seconds, target
from engine import regions
from kras.inequality.engine import kernel_of
from kras_kernels.graph.nodes import schedule

MOST_SPILLED = {"sg": 0, "pll": 0, "vsg": 0, "cd": 0, "qd": 0, "unit, 2 filters": 512}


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


print("model             operations  architecture  kernels  registers  spilled")
for label, make in regions():
    if label.split(",")[0] not in (*MOST_SPILLED, "unit"):
        continue
    kernel = kernel_of(region := make())
    operations = sum(node.varying for node in schedule([kernel.program.above(kernel.program.shifts[0])]))
    for architecture in ("sm_80", "sm_90"):
        kernels, registers, spilled = compiled(kernel.cuda_text(), architecture)
        print(f"{label:18}{operations:10}{architecture:>14}{kernels:9}{registers:11}{spilled:9}")
        if label in MOST_SPILLED and architecture == "sm_80":
            target(f"{label}, bytes spilled", spilled, most=MOST_SPILLED[label])
    for backend, count in (
        (("reference", 10**6), ("xla", 10**8), ("cuda", 10**9)) if jax.default_backend() == "gpu" else ()
    ):
        seconds = best_seconds(
            lambda region=region, count=count, backend=backend: kras.sweep(
                region, count, 0.001, backend=backend
            )
        )
        print(f"  {backend}: {count / seconds / 1e6:.1f} million samples a second")
