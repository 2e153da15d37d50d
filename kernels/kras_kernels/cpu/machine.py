"""Turns LLVM text into a callable function for this processor, and keeps the machine code between runs."""

import ctypes
import functools
import sys
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm

from kras_kernels.cache import cached
from kras_kernels.graph.unroll import LIBRARY_FUNCTIONS


@functools.cache
def host() -> tuple[str, str]:
    """The processor's name and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    libm = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    for name in (*LIBRARY_FUNCTIONS, "sin", "cos", "floor"):
        llvm.add_symbol(name, ctypes.cast(getattr(libm, name), ctypes.c_void_p).value)
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def register_width() -> int:
    """Doubles to a vector register."""
    features = host()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def compile_kernel(text: str, *argument_types: Any) -> Callable[..., int]:
    cpu, features = host()
    machine = llvm.Target.from_default_triple().create_target_machine(cpu, features, opt=2, jit=True)

    def machine_code() -> bytes:
        module = llvm.parse_assembly(text)
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        return machine.emit_object(module)

    code = cached(f"{llvm.llvm_version_info} {cpu} {features} {text}", machine_code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    function = ctypes.CFUNCTYPE(ctypes.c_int64, *argument_types)(engine.get_function_address("kernel"))
    function.engine = engine  # type: ignore[attr-defined]  # it owns the code
    return function
