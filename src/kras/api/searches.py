"""The public functions that search. They check what the user passed, and hand it on."""

from collections.abc import Sequence
from typing import TypedDict

from kras.certificate.claims import Claims
from kras.errors import InputError
from kras.files import PathLike
from kras.formats.conditions_file import ConditionsSource, as_conditions
from kras.formats.study_file import StudySource, load_study
from kras.regions.sweeps import check_radius
from kras.search.certify import find_certificate, searching
from kras.search.options import Filters, SearchOptions
from kras.search.outcome import Result
from kras.search.solvers.admm.options import AdmmOptions
from kras.system.linear_model import leak_of
from kras.system.loading import load_interval, load_rule
from kras.system.requirement import Requirement
from kras.system.tolerances import ToleranceSource, as_tolerances
from kras.system.transfers import TransferSource, read_transfer
from kras.verify.matrices import LEAK_AND_TOLERANCES


class CertifyOptions(TypedDict, total=False):
    """The arguments of `certify` that `run` and the commands hand on."""

    loads: tuple[float, float] | None
    box: float | None
    equilibria: bool
    conditions: ConditionsSource | None
    skip_failing_rows: bool
    transfer: TransferSource | None
    tolerances: ToleranceSource
    damping: float | str | None
    decay: float | None
    dispatch_limits: bool | str
    buses: Sequence[int] | None
    areas: Sequence[int] | None
    mw: bool
    method: str
    ports: str
    filters: Filters
    slopes: str
    solver: str | None
    admm: AdmmOptions | None
    ray: str | None
    state: PathLike | None
    seconds: float | None


def certify(
    study: StudySource,
    *,
    loads: tuple[float, float] | None = None,
    box: float | None = None,
    equilibria: bool = False,
    conditions: ConditionsSource | None = None,
    skip_failing_rows: bool = False,
    transfer: TransferSource | None = None,
    tolerances: ToleranceSource = None,
    damping: float | str | None = None,
    decay: float | None = None,
    dispatch: bool = False,
    dispatch_limits: bool | str = "on",
    buses: Sequence[int] | None = None,
    areas: Sequence[int] | None = None,
    mw: bool = False,
    method: str = "auto",
    ports: str = "auto",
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
    """Looks for a certificate of the power flow of `study` and of all that is asked. Returns the result.

    What to cover: `loads` is a range of load scales, `box` a radius around the operating point, `equilibria`
    every stable one that is found, and `conditions` a CSV file, a DataFrame or `Conditions`. `transfer` moves
    generation between areas: (1, 2, 300) is up to 300 MW more from area 1 to area 2. With `widen` and none of
    these, it goes towards both ends of the stable load range. `tolerances`, such as {"exciter.KA": 0.2},
    cover every combination of those errors in every device. `skip_failing_rows` leaves out, and names, the
    conditions with no steady state, with a limiter that acts, or with failing eigenvalues.

    What to show: stability, or with `damping` a damping ratio, or with `decay` a rate in 1/s, in every mode.

    What a load means: with `dispatch`, generation follows it, within its limits unless `dispatch_limits` is
    "off". A load scale changes only the loads at `buses` and in `areas`, if they are given. With `mw`, the
    conditions hold powers and not factors.

    How to search: `method`, `ports`, `filters`, `slopes`, `solver`, `backend`, `admm` and `ray` are as on the
    command line. With a `state` file, a search that was stopped goes on from there. `seconds` limits the time
    for what goes beyond the plainest certificate.
    """
    options = SearchOptions.checked(
        method=method,
        filters=filters,
        slopes=slopes,
        ports=ports,
        solver=solver,
        backend=backend,
        admm=admm,
        ray=ray,
        seconds=seconds,
    )
    requirement = Requirement.checked(damping, decay)
    study = load_study(study)
    rows = None if conditions is None else as_conditions(conditions, study, mw=mw)
    moved, span = (None, None) if transfer is None else read_transfer(study, transfer)
    if moved and loads is not None:
        raise InputError(
            "a transfer leaves the loads as they are; ask for a transfer or for a range of loads"
        )
    claims = Claims(
        loads=span if loads is None else load_interval(loads),
        box=None if box is None else check_radius(box),
        conditions=rows,
        rule=load_rule(study, dispatch, buses, areas, dispatch_limits, transfer=moved, conditions=rows),
    )
    uncertain = as_tolerances(tolerances, study)
    if uncertain and leak_of(study):
        raise InputError(f"{study.name}: {LEAK_AND_TOLERANCES}")
    with searching(study, options, state, requirement, uncertain) as searcher:
        return find_certificate(
            searcher, claims, equilibria=equilibria, widen=widen or bool(moved), skip_rows=skip_failing_rows
        ).as_result()
