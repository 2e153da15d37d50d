"""The public function that gives a verdict for each outage."""

from collections.abc import Sequence

from kras.formats.study_file import StudySource, load_study
from kras.search.certify import searching
from kras.search.options import Filters, SearchOptions
from kras.search.outages import Outages, study_outages
from kras.system.loading import load_interval, load_rule
from kras.system.requirement import Requirement


def outages(
    study: StudySource,
    *,
    loads: tuple[float, float] | None = None,
    damping: float | str | None = None,
    decay: float | None = None,
    dispatch: bool | None = None,
    dispatch_limits: bool | str = "on",
    buses: Sequence[int] | None = None,
    areas: Sequence[int] | None = None,
    ports: str = "auto",
    filters: Filters = "auto",
    ray: str | None = None,
    seconds: float | None = None,
) -> Outages:
    """Returns a verdict for the outage of each branch of `study`, with every set-point kept.

    With `loads`, the outage follows at each load scale of that range, and each gets the part of it that is
    certified. `dispatch` then has the default of `run`. `ray` spreads the search, and `seconds` limits its
    time. `damping`, `decay`, `dispatch_limits`, `buses`, `areas`, `ports` and `filters` are as for `certify`.
    """
    options = SearchOptions.checked(
        method="newton" if ray else "auto", ports=ports, filters=filters, ray=ray, seconds=seconds
    )
    requirement = Requirement.checked(damping, decay)
    asked = None if loads is None else load_interval(loads)
    study = load_study(study)
    rule = load_rule(study, dispatch, buses, areas, dispatch_limits)
    with searching(study, options, None, requirement) as searcher:
        return study_outages(searcher, asked, rule)
