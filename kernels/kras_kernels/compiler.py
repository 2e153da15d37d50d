"""XLA's compiler options come and go between versions. One that is refused is done without."""

import functools
from typing import Any

import jax


@functools.cache
def accepted(**options: Any) -> dict[str, Any]:
    """Those of the options that this version of XLA takes."""
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(1.0).compile()
    except jax.errors.JaxRuntimeError:
        return {} if len(options) == 1 else {k: v for k, v in options.items() if accepted(**{k: v})}
    return options
