"""The user's choices for a search, checked once."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from kras.errors import InputError, quoted, suggest
from kras.formats.certificate_file import checked_poles
from kras.inequality.engine import check_backend
from kras.search.solvers.admm.options import AdmmOptions

METHODS = ("auto", "central", "newton", "admm", "admm-plain")
Filters = str | Sequence[float] | None


class Slopes(Enum):
    """What may follow the operating point where one constant certificate does not reach."""

    AUTO = "auto"  # a storage matrix for each point, and then pieces
    ALWAYS = "always"  # P alone, by a slope, from the first try
    NONE = "none"


class PortChoice(Enum):
    """What the supply matrices act on."""

    AUTO = "auto"
    COMMON = "common"  # voltage and current in the common frame, as in the paper
    TERMINAL = "terminal"  # |V|, its angle, P and Q


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """How to search. `checked` makes them from what a user passed."""

    method: str = "newton"
    second_opinion: bool = True  # whether a general solver may try after the method has failed
    poles: tuple[float, ...] | None = None  # None leaves them to the search
    slopes: Slopes = Slopes.AUTO
    ports: PortChoice = PortChoice.AUTO
    solver: str | None = None
    backend: str = "auto"
    admm: AdmmOptions | None = None
    ray: str | None = None
    seconds: float | None = None  # for pieces

    @classmethod
    def checked(
        cls,
        *,
        method: str = "auto",
        filters: Filters = "auto",
        slopes: str = "auto",
        ports: str = "auto",
        solver: str | None = None,
        backend: str = "auto",
        admm: AdmmOptions | None = None,
        ray: str | None = None,
        seconds: float | None = None,
    ) -> "SearchOptions":
        check_backend(backend)
        for name, value, known in (
            ("method", method, METHODS),
            ("choice of slopes", slopes, [s.value for s in Slopes]),
            ("kind of port", ports, [choice.value for choice in PortChoice]),
        ):
            if value not in known:
                raise InputError(f"unknown {name} {quoted(value)}; {suggest(str(value), known)}")
        if method == "auto" and (ray or admm or solver):
            method = "admm" if ray or admm else "central"
        if admm and not method.startswith("admm"):
            raise InputError(f"the ADMM options are for the methods admm and admm-plain, not for {method}")
        if ray and method == "central":
            raise InputError("Ray is for the methods admm, admm-plain and newton, not for central")
        if solver and method == "newton":
            raise InputError("the method newton uses no CVXPY solver; choose central or admm to name one")
        if seconds is not None and not seconds > 0:
            raise InputError(f"the time for a search must be positive, not {seconds:g}")
        return cls(
            method="newton" if method == "auto" else method,
            second_opinion=method == "auto",
            poles=_parse_filters(filters),
            slopes=Slopes(slopes),
            ports=PortChoice(ports),
            solver=solver,
            backend=backend,
            admm=admm,
            ray=ray,
            seconds=seconds,
        )


def _parse_filters(filters: Filters) -> tuple[float, ...] | None:
    if isinstance(filters, str) and filters.lower() in ("auto", "none"):
        return None if filters.lower() == "auto" else ()
    try:
        poles = [float(pole) for pole in (filters.split(",") if isinstance(filters, str) else filters or ())]
    except (ValueError, TypeError):
        raise InputError(f"filters must be auto, none, or poles such as 1,8; not {quoted(filters)}") from None
    if len(set(poles)) < len(poles):
        raise InputError("the filters' poles must differ from each other")
    return checked_poles(poles, "filters")
