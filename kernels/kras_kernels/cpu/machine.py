"""Turns LLVM text into a callable function for this processor, and keeps the machine code between runs."""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np

from kras_kernels.cache import cached
from kras_kernels.graph.unroll import LIBRARY_FUNCTIONS


class Target(NamedTuple):
    """All that machine code depends on, beside its text and LLVM's version."""

    triple: str
    processor: str = ""
    features: str = ""

    def machine(self) -> llvm.TargetMachine:
        """LLVM's code generator for it."""
        return llvm.Target.from_triple(self.triple).create_target_machine(
            self.processor, self.features, opt=2, jit=True
        )


@functools.cache
def host() -> Target:
    """This machine. The first call also tells LLVM where the C library's functions are."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    libm = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in (*LIBRARY_FUNCTIONS, "sin", "cos", "floor"):
        llvm.add_symbol(name, ctypes.cast(getattr(libm, name), ctypes.c_void_p).value)
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every system tells; the processor's name then implies them
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def register_width() -> int:
    """Doubles to a vector register."""
    features = host().features.split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def object_code(text: str, target: Target) -> bytes:
    """From the cache, if it is there."""

    def compile_text() -> bytes:
        machine = target.machine()
        module = llvm.parse_assembly(text)
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        return machine.emit_object(module)

    return cached(f"{llvm.llvm_version_info} {target} {text}", compile_text)


def compile_kernel(text: str) -> Callable[..., int]:
    """The function `kernel` of the text. Each of its arguments is an array or a 64-bit integer."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(object_code(text, host())))
    engine.finalize_object()

    def call(*arguments: np.ndarray | int) -> int:
        signature = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_uint64] * len(arguments))
        return signature(address)(*(a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments))

    address = engine.get_function_address("kernel")
    call.engine = engine  # type: ignore[attr-defined]  # it owns the code
    return call
