"""The flags that `run` and `certify` share, and what they mean to the library."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import kras
from kras.cli.options import (
    Backend,
    Damping,
    Decay,
    Dispatch,
    DispatchLimits,
    Filters,
    Loads,
    Mw,
    Ray,
    Seconds,
    numbers,
    whole_numbers,
)
from kras.errors import InputError, quoted, suggest

if TYPE_CHECKING:
    from kras.api.searches import CertifyOptions


@dataclasses.dataclass(frozen=True)
class SearchFlags:
    """Each field is one flag, in the order of the help."""

    loads: Loads = None
    conditions: Annotated[Path | None, Option(metavar="CSV", help="Cover these operating conditions.")] = None
    skip_failing_rows: Annotated[
        bool,
        Option("--skip-failing-rows", help="Leave out conditions that cannot be certified, and name them."),
    ] = False
    transfer: Annotated[
        str | None, Option(metavar="FROM:TO[:MW]", help="Move generation from area TO to area FROM.")
    ] = None
    tolerance: Annotated[
        list[str] | None,
        Option(metavar="NAME=SHARE", help="Cover errors in a parameter, such as exciter.KA=0.2. Repeat it."),
    ] = None
    damping: Damping = None
    decay: Decay = None
    box: Annotated[
        float | None, Option(metavar="R", help="Cover a box of this radius around the operating point.")
    ] = None
    equilibria: Annotated[
        bool, Option("--equilibria", help="Cover every stable equilibrium found, or as many as fit.")
    ] = False
    dispatch: Dispatch = None
    dispatch_limits: DispatchLimits = "on"
    buses: Annotated[str | None, Option(metavar="A,B,...", help="Scale only the loads at these buses.")] = (
        None
    )
    areas: Annotated[str | None, Option(metavar="A,B,...", help="Scale only the loads in these areas.")] = (
        None
    )
    mw: Mw = False
    seconds: Seconds = None
    method: Annotated[str, Option(metavar="NAME", help="auto, central, newton, admm or admm-plain.")] = "auto"
    ports: Annotated[
        str, Option(metavar="KIND", help="What the supply matrices act on: auto, common or terminal.")
    ] = "auto"
    filters: Filters = "auto"
    slopes: Annotated[
        str,
        Option(
            metavar="WHEN",
            help="Where constant matrices fail: auto (all that helps), always (slopes) or none.",
        ),
    ] = "auto"
    solver: Annotated[
        str | None, Option(metavar="NAME", help="The CVXPY solver of central and ADMM; by default Clarabel.")
    ] = None
    backend: Backend = "auto"
    no_p_check: Annotated[bool, Option("--no-p-check", help="Run ADMM without the p-check.")] = False
    admm: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="An ADMM parameter: max_iterations, rho, epsilon, tolerance, mu, tau or t_max.",
        ),
    ] = None
    ray: Ray = None
    state: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Where a long search saves its state, to go on from; by default beside the output.",
        ),
    ] = None

    def options(self, default_state: Path | None) -> "CertifyOptions":
        """As `kras.certify` and `kras.run` take them. `dispatch` is left out, as their defaults differ."""
        loads = None if self.loads is None else numbers(self.loads, "LO:HI", "--loads")
        return {
            "loads": (loads[0], loads[1]) if loads else None,
            "conditions": self.conditions,
            "skip_failing_rows": self.skip_failing_rows,
            "transfer": self.transfer,
            "tolerances": self.tolerance,
            "damping": self.damping,
            "decay": self.decay,
            "box": self.box,
            "equilibria": self.equilibria,
            "dispatch_limits": self.dispatch_limits,
            "buses": whole_numbers(self.buses, "--buses"),
            "areas": whole_numbers(self.areas, "--areas"),
            "mw": self.mw,
            "seconds": self.seconds,
            "method": self.method,
            "ports": self.ports,
            "filters": self.filters,
            "slopes": self.slopes,
            "solver": self.solver,
            "admm": self._admm_options(),
            "ray": self.ray,
            "state": self.state or default_state,
        }

    def _admm_options(self) -> "kras.AdmmOptions | None":
        settings: dict[str, Any] = {"p_check": False} if self.no_p_check else {}
        known = [field.name for field in dataclasses.fields(kras.AdmmOptions)[1:]]
        for setting in self.admm or ():
            key, _, value = setting.partition("=")
            if key not in known:
                raise InputError(f"unknown ADMM parameter {quoted(key)}; {suggest(key, known)}")
            (settings[key],) = numbers(value, "a number", f"--admm {key}=")
        return kras.AdmmOptions(**settings) if settings else None


def with_search_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer the fields of `SearchFlags` in the place of the command's argument `flags`."""
    shared = inspect.signature(SearchFlags).parameters
    parameters = [
        one.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for own in inspect.signature(command).parameters.values()
        for one in (shared.values() if own.name == "flags" else [own])
    ]

    @functools.wraps(command)
    def expanded(**given: Any) -> None:
        command(flags=SearchFlags(**{name: given.pop(name) for name in shared}), **given)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {one.name: one.annotation for one in parameters}
    return expanded
