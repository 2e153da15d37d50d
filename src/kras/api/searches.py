"""The public functions that search. They check what the user passed, and hand it on."""

from collections.abc import Sequence
from typing import Any

from kras.certificate.claims import Claims
from kras.errors import InputError
from kras.files import PathLike
from kras.formats.conditions_file import ConditionsSource, as_conditions
from kras.formats.study_file import StudySource, load_study
from kras.regions.sweeps import check_radius
from kras.search.certify import find_certificate, searching
from kras.search.options import Filters, SearchOptions
from kras.search.outages import Outages, study_outages
from kras.search.rounds import Result
from kras.search.solvers.admm.options import AdmmOptions
from kras.system.loading import check_scale, load_rule


def certify(
    study: StudySource,
    *,
    loads: tuple[float, float] | None = None,
    box: float | None = None,
    equilibria: bool = False,
    conditions: ConditionsSource | None = None,
    dispatch: bool = False,
    buses: Sequence[int] | None = None,
    areas: Sequence[int] | None = None,
    mw: bool = False,
    method: str = "auto",
    filters: Filters = "auto",
    slopes: str = "auto",
    solver: str | None = None,
    backend: str = "auto",
    admm: AdmmOptions | None = None,
    ray: str | None = None,
    state: PathLike | None = None,
    widen: bool = False,
    seconds: float | None = None,
) -> Result:
    """Looks for a certificate of the power flow of `study` and of all that is asked besides, and returns the
    result.

    What to cover: `loads` is a range of load scales, `box` a radius around the operating point, `equilibria`
    every stable one that is found, and `conditions` a CSV file, a DataFrame or `Conditions`. With `widen` and
    none of these, it goes towards both ends of the stable load range.

    What a load means: with `dispatch`, generation follows it. A load scale changes only the loads at `buses`
    and in `areas`, if they are given. With `mw`, the conditions hold powers and not factors.

    How to search: `method`, `filters`, `slopes`, `solver`, `backend`, `admm` and `ray` are as on the command
    line. With a `state` file, a search that was stopped goes on from there. `seconds` limits the time for
    pieces.
    """
    options = SearchOptions.checked(
        method=method,
        filters=filters,
        slopes=slopes,
        solver=solver,
        backend=backend,
        admm=admm,
        ray=ray,
        seconds=seconds,
    )
    study = load_study(study)
    claims = Claims(
        loads=None if loads is None else _load_interval(loads),
        box=None if box is None else check_radius(box),
        conditions=None if conditions is None else as_conditions(conditions, study, mw=mw),
        rule=load_rule(study, dispatch, buses, areas),
    )
    with searching(study, options, state) as searcher:
        return find_certificate(searcher, claims, equilibria=equilibria, widen=widen)


def outages(
    study: StudySource, *, filters: Filters = "auto", ray: str | None = None, seconds: float | None = None
) -> Outages:
    """Returns a verdict for the outage of each branch of `study`, with every set-point kept.

    `filters` is as for `certify`. `ray` spreads the search, and `seconds` limits its time.
    """
    options = SearchOptions.checked(
        method="newton" if ray else "auto", filters=filters, ray=ray, seconds=seconds
    )
    with searching(load_study(study), options, None) as searcher:
        return study_outages(searcher)


def _load_interval(loads: Any) -> tuple[float, float]:
    try:
        low, high = map(float, () if isinstance(loads, str) else loads)
    except (TypeError, ValueError):
        raise InputError(f"loads must be two load scales, such as (0.8, 1.2), and not {loads!r}") from None
    check_scale(low)
    check_scale(high)
    if low > high:
        raise InputError(f"the load range {low:g} to {high:g} must have its lower end first")
    return low, high
