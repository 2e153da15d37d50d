"""Stability certificates that hold for every equilibrium inside the devices' dissipative regions.

The names here are the public interface; the modules below them are not. Each loads on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from kras.certificate.file import load_certificate
    from kras.certificate.model import Certificate
    from kras.certificate.recheck import check
    from kras.certificate.region import Region
    from kras.devices.custom import load_models, register_model
    from kras.errors import InputError, Notice
    from kras.grid.flow import power_flow
    from kras.regions.proof import prove
    from kras.regions.ranges import load_range
    from kras.regions.response import simulate
    from kras.regions.screening import covers, screen
    from kras.regions.sweeps import sweep
    from kras.report.charts import plot_eigenvalues, plot_iterations, plot_load_range, plot_simulation
    from kras.report.cross_section import plot_region
    from kras.report.job import run
    from kras.search.admm.options import AdmmOptions
    from kras.search.certify import certify
    from kras.search.local import given_certificate
    from kras.system.conditions import Conditions
    from kras.system.multistart import find_equilibria
    from kras.system.simulation import Jump, Kick, LoadStep
    from kras.system.single_device import device_study
    from kras.system.spectrum import eigenvalues
    from kras.system.study import Study
    from kras.system.study_file import load_study
    from kras.system.template import init_study

__version__ = "0.1.0"
__all__ = [
    "AdmmOptions", "Certificate", "Conditions", "InputError", "Jump", "Kick", "LoadStep", "Notice", "Region",
    "Study", "certify", "check", "covers", "device_study", "eigenvalues", "find_equilibria",
    "given_certificate", "init_study", "load_certificate", "load_models", "load_range", "load_study",
    "plot_eigenvalues", "plot_iterations", "plot_load_range", "plot_region", "plot_simulation", "power_flow",
    "prove", "register_model", "run", "screen", "simulate", "sweep",
]  # fmt: skip

_HOMES = {
    "certificate.file": "load_certificate",
    "certificate.model": "Certificate",
    "certificate.recheck": "check",
    "certificate.region": "Region",
    "devices.custom": "load_models register_model",
    "errors": "InputError Notice",
    "grid.flow": "power_flow",
    "regions.proof": "prove",
    "regions.ranges": "load_range",
    "regions.response": "simulate",
    "regions.screening": "covers screen",
    "regions.sweeps": "sweep",
    "report.charts": "plot_eigenvalues plot_iterations plot_load_range plot_simulation",
    "report.cross_section": "plot_region",
    "report.job": "run",
    "search.admm.options": "AdmmOptions",
    "search.certify": "certify",
    "search.local": "given_certificate",
    "system.conditions": "Conditions",
    "system.multistart": "find_equilibria",
    "system.simulation": "Jump Kick LoadStep",
    "system.single_device": "device_study",
    "system.spectrum": "eigenvalues",
    "system.study": "Study",
    "system.study_file": "load_study",
    "system.template": "init_study",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"kras.{module}"), name)
    raise AttributeError(f"module 'kras' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
