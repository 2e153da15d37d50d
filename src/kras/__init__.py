"""Stability certificates that hold for every equilibrium inside the devices' dissipative regions.

The names in `__init__.pyi` are the public interface; the modules below them are not. Each loads on first use.
"""

import os

import lazy_loader

# NumPy and SciPy each bring a BLAS, whose idle threads would otherwise spin in the other's way.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
