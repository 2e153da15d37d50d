"""The native kernels, compiled for processors and systems that the tests do not run on."""

import ctypes
import shutil
import subprocess

import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest

from kras_kernels.cpu import loops, machine, sieve_loops
from kras_kernels.cpu.machine import Target
from kras_kernels.cpu.native import NativeBackend
from kras_kernels.graph.program import MatrixFunction, Program, QuadraticForm
from kras_kernels.kernel import sweep
from kras_kernels.sampling import Sampler
from kras_kernels.single.plans import Allowance
from kras_kernels.single.sieve import Form, Sieve

LINUX_ARM = Target("aarch64-unknown-linux-gnu")
WINDOWS = Target("x86_64-pc-windows-msvc-elf", "haswell")  # there llvmlite asks for ELF objects


def matrix(numbers, z):
    rows = [[numbers[0] + jnp.sin(z[0]), z[1], 0], [z[1], jnp.sqrt(1 + z[2] ** 2), z[0]], [0, z[0], 2.0]]
    return jnp.array(rows), jnp.array([1.5 - z[2]])


PROGRAM = Program(MatrixFunction(matrix, 1, 3))
WITH_CONSTANT_ROWS = Program(
    MatrixFunction(None, 0, 1, QuadraticForm(lambda _, z: (z * np.eye(1, 9), z), None))
)


@pytest.fixture(scope="module", autouse=True)
def all_targets():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


@pytest.mark.parametrize(
    ("target", "width", "magic"),
    [
        (LINUX_ARM, 2, b"\x7fELF"),
        (Target("arm64-apple-darwin23", "apple-m1"), 2, b"\xcf\xfa\xed\xfe"),
        (WINDOWS, 4, b"\x7fELF"),
    ],
)
def test_every_kernel_compiles_for(target, width, magic, monkeypatch):
    sieve = Sieve(PROGRAM, Form.PLAIN)
    sources = [
        write(PROGRAM, width) for write in (loops.contains_kernel, loops.margin_kernel, loops.sweep_kernel)
    ]
    sources += [write(sieve, 2 * width) for write in (sieve_loops.contains_kernel, sieve_loops.sweep_kernel)]
    sources.append(loops.margin_kernel(WITH_CONSTANT_ROWS, width))
    for source in sources:
        code = machine.object_code(source.text, target)
        assert code.startswith(magic) and b"kernel" in code


def test_a_large_frame_needs_nothing_from_the_windows_runtime():
    text = loops.contains_kernel(PROGRAM, 4).text.replace("alloca [16 x i64]", "alloca [9999 x i64]")
    assert b"chkstk" in machine.object_code(text.replace('"probe-stack"="inline-asm"', ""), WINDOWS)
    assert b"chkstk" not in machine.object_code(text, WINDOWS)


def test_the_cache_tells_systems_with_one_processor_apart(tmp_path, monkeypatch):
    monkeypatch.setenv("KRAS_CACHE", str(tmp_path))
    text = loops.contains_kernel(PROGRAM, 4).text
    linux = WINDOWS._replace(triple="x86_64-unknown-linux-gnu")
    assert machine.object_code(text, linux) != machine.object_code(text, WINDOWS)


# It reads each argument as a length and its bytes, or as -1 and a number, and writes the arrays back.
DRIVER = """
#include <stdio.h>
#include <stdlib.h>
long kernel();
int main(void) {
  long a[12] = {0}, size[12], n = 0;
  for (; fread(size + n, 8, 1, stdin); n++)
    if (size[n] < 0) fread(a + n, 8, 1, stdin);
    else fread((void*)(a[n] = (long)aligned_alloc(64, size[n] + 64)), 1, size[n], stdin);
  long result = kernel(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11]);
  for (long k = 0; k < n; k++) if (size[k] > 0) fwrite((void*)a[k], 1, size[k], stdout);
  return !fwrite(&result, 8, 1, stdout);
}
"""


@pytest.mark.skipif(
    not (shutil.which("qemu-aarch64") and shutil.which("aarch64-linux-gnu-gcc")),
    reason="it needs Debian's qemu-user and gcc-aarch64-linux-gnu",
)
def test_the_aarch64_code_gives_the_same_answers_under_qemu(tmp_path, monkeypatch):
    (tmp_path / "driver.c").write_text(DRIVER)

    def emulated(text):
        program = tmp_path / str(hash(text))
        program.with_suffix(".o").write_bytes(machine.object_code(text, LINUX_ARM))
        link = ["aarch64-linux-gnu-gcc", "-w", "-static", tmp_path / "driver.c", program.with_suffix(".o")]
        subprocess.run([*link, "-lm", "-o", program], check=True)

        def call(*arguments):
            sent = b"".join(
                np.int64(a.nbytes).tobytes() + a.tobytes()
                if isinstance(a, np.ndarray)
                else np.int64(-1).tobytes() + np.uint64(a).tobytes()
                for a in arguments
            )
            back = subprocess.run(
                ["qemu-aarch64", program], input=sent, capture_output=True, check=True
            ).stdout
            for array in (a for a in arguments if isinstance(a, np.ndarray)):
                ctypes.memmove(array.ctypes.data, back, array.nbytes)
                back = back[array.nbytes :]
            return int(np.frombuffer(back, np.int64)[0])

        return call

    numbers, sampler = np.ones(1), Sampler.over(-np.ones(3), np.ones(3), 7)
    points = sampler.points(np.arange(20_000))
    truth = PROGRAM.lapack_margins(numbers, points)
    monkeypatch.setattr(machine, "compile_kernel", emulated)
    engine = NativeBackend(PROGRAM, 2)
    engine.allowance = Allowance(0, 0)
    assert engine.margin(numbers, points) == pytest.approx(truth, abs=1e-12)
    assert np.array_equal(engine.contains(numbers, points), truth >= 0)
    found = sweep(engine, numbers, sampler, range(20_000), threads=1)
    assert (found.inside, found.indices[0]) == (np.sum(truth >= 0), np.argmin(truth)) and found.in_single
