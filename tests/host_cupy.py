"""As much of CuPy as the cuda backend uses, with the kernel's own text compiled for this processor."""

import contextlib
import ctypes
import functools
import re
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

PRELUDE = """
#include <math.h>
#include <string.h>
#define __global__
#define __device__
#define __constant__
#define __noinline__
#define __launch_bounds__(threads, blocks)
static struct { unsigned x; } blockIdx, threadIdx, blockDim, gridDim;
typedef unsigned long long count;
static count atomicAdd(count* to, count more) { return (*to += more) - more; }
static double __longlong_as_double(long long bits) { double x; memcpy(&x, &bits, 8); return x; }
"""
LAUNCH = """
extern "C" void launch(unsigned blocks, unsigned threads, {parameters}) {{
  gridDim.x = blocks; blockDim.x = threads;
  for (blockIdx.x = blocks; blockIdx.x-- > 0;)
    for (threadIdx.x = 0; threadIdx.x < threads; threadIdx.x++) {name}({names});
}}
"""
used_devices = set()
launches = []  # the kernel's name, and how many points it took
zeros, empty, asarray, asnumpy, ascontiguousarray = (
    np.zeros,
    np.empty,
    np.array,
    np.array,
    np.ascontiguousarray,
)


@contextlib.contextmanager
def _device(number):
    used_devices.add(number)
    yield SimpleNamespace(id=number, attributes={"MultiProcessorCount": 2}, synchronize=lambda: None)


class OnDevice(np.ndarray):
    device = SimpleNamespace(id=1)


def from_dlpack(array):
    return np.from_dlpack(array).view(OnDevice)


cuda = SimpleNamespace(Device=_device, runtime=SimpleNamespace(getDeviceCount=lambda: 2))


def ndarray(shape, dtype, memptr):
    def fill(values):
        assert (values.shape, values.dtype) == (shape, dtype)
        ctypes.memmove(memptr, values.ctypes.data, values.nbytes)

    return SimpleNamespace(set=fill)


@functools.cache
def _compiled(code):
    name, parameters = re.search(r"__launch_bounds__\(\d+, \d+\) (\w+)\((.*)\) {", code).groups()
    names = ", ".join(parameter.split()[-1] for parameter in parameters.split(","))
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder) / "kernel.cpp", Path(folder) / "kernel.so"
        source.write_text(PRELUDE + code + LAUNCH.format(name=name, parameters=parameters, names=names))
        subprocess.run(
            ["g++", "-O0", "-shared", "-fPIC", "-Wl,-Bsymbolic", source, "-o", library], check=True
        )
        return name, library.read_bytes()


class RawModule:
    """Each is loaded anew, and so has a table of its own."""

    def __init__(self, *, code):
        self._name, binary = _compiled(code)
        with tempfile.NamedTemporaryFile(suffix=".so") as file:
            file.write(binary)
            file.flush()
            self._library = ctypes.CDLL(file.name)

    def get_global(self, name):
        return ctypes.addressof(ctypes.c_double.in_dll(self._library, name))

    def get_function(self, name):
        assert name == self._name

        def launch(grid, block, arguments):
            assert (
                all(a.dtype.itemsize == 8 or a.ndim for a in arguments)
                and 0 < block[0] <= 1024
                and grid[0] > 0
            )
            words = [ctypes.c_uint64(a.ctypes.data if a.ndim else int(a)) for a in arguments]
            launches.append((name, int(arguments[-1] - arguments[-2])))
            self._library.launch(*grid, *block, *words)

        return launch
