"""What to tell a user whose grid was not certified. The search's status chooses the next step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kras.errors import some
from kras.report.wording import Interval, Megawatts, Row, Summary, sentence
from kras.search.outcome import Result, SearchStatus
from kras.system.loading import load_interval, load_rule
from kras.system.requirement import STABLE, Requirement
from kras.system.study import LoadRule, Study
from kras.system.transfers import read_transfer

_EXTRAS = {"tolerances": "--tolerance", "conditions": "--conditions", "box": "--box"}
_RETUNE = "kras eig --sensitivity shows which parameters move it, and kras tune finds the least change."


@dataclass(frozen=True)
class Request:
    """What a user asked to have certified. `extras` are the flags that ask for more than a range."""

    study: Study
    rule: LoadRule = LoadRule()
    span: Interval | None = None
    requirement: Requirement = STABLE
    extras: tuple[str, ...] = ()

    @classmethod
    def of(cls, study: Study, dispatch: bool, options: Mapping[str, Any]) -> "Request":
        """From the arguments of `certify`."""
        get = options.get
        transfer, span = read_transfer(study, options["transfer"]) if get("transfer") else (None, None)
        limits = get("dispatch_limits", "on")
        return cls(
            study,
            load_rule(study, dispatch, get("buses"), get("areas"), limits, transfer=transfer),
            span if get("loads") is None else load_interval(get("loads")),
            Requirement.checked(get("damping"), get("decay")),
            tuple(flag for key, flag in _EXTRAS.items() if get(key) is not None),
        )

    @property
    def range_flag(self) -> str:
        """The flag that sets the range."""
        return "--transfer" if self.rule.transfer else "--loads"


def refusal_summary(request: Request, result: Result) -> Summary:
    """Only an unstable or an underdamped mode is held against the grid."""
    mw = Megawatts(request.study, request.rule)
    status = SearchStatus(result.status)
    where = mw.where([request.span or (1.0, 1.0)])
    headline = _what_happened(status, request.requirement)
    if _is_at_the_power_flow(result) or not (request.span or request.extras):
        headline += f" {mw.where([(1.0, 1.0)])}."
    else:
        extras = f", with {' and '.join(request.extras)}" if request.extras else ""
        headline += f". You asked for a verdict {where}{extras}."
    rows = [Row("Why", sentence(mw.added_to(result.reason)))]
    if result.limiting:
        rows.append(Row("Limited by", f"{some(result.limiting)} held the search back most."))
    rows.append(Row("Next step", _next_step(request, result, status)))
    return Summary(False, headline, rows, [mw.how_it_changes()] if request.span else [])


def _is_at_the_power_flow(result: Result) -> bool:
    """Whether the study's own steady state fails, so that asking for less range cannot help."""
    return "at the power flow: it has" in result.reason


def _what_happened(status: SearchStatus, requirement: Requirement) -> str:
    return {
        SearchStatus.UNSTABLE: "the grid has a mode that does not decay",
        SearchStatus.UNDERDAMPED: f"the grid lacks {requirement}",
        SearchStatus.NO_STEADY_STATE: "no steady state was found for the grid",
        SearchStatus.NO_MODEL: "a limiter or a model stands in the way of a verdict on the grid",
        SearchStatus.OUT_OF_TIME: "the time ran out in the search for a certificate of the grid",
        SearchStatus.TOO_LARGE: "the search is too large for a certificate of the grid",
    }.get(status, "no certificate was found for the grid")


def _next_step(request: Request, result: Result, status: SearchStatus) -> str:
    flags = [request.range_flag] if request.span else []
    flags += request.extras
    less = f"Ask for less with {' or '.join(flags)}. " if flags and not _is_at_the_power_flow(result) else ""
    if request.span and less:
        bare = "no MW in --transfer" if request.rule.transfer else "no --loads"
        less += f"With {bare}, kras run finds both ends. "
    if "--integrator-leak" in result.reason:
        return "Add the integrator leak that is named above, and run it again."
    if "has the eigenvalue 0" in result.reason:  # no tuning moves a zero
        return "Check whether the data of those devices lack a governor, a damping or another control."
    if status is SearchStatus.UNSTABLE:
        return f"{less}Check the data of the devices in that mode. {_RETUNE}"
    if status is SearchStatus.UNDERDAMPED:
        return f"{less}Retune the devices in that mode: {_RETUNE}"
    if status is SearchStatus.NO_STEADY_STATE:
        if request.rule.limits:
            return f"{less}If the file's limits of the units are not real, give --dispatch-limits off."
        return less + ("kras flow shows the power flow." if request.rule.dispatch else "Or try --dispatch.")
    if status is SearchStatus.NO_MODEL:
        return f"{less}Check the limits and the data of the device that is named above."
    if status is SearchStatus.OUT_OF_TIME:
        return f"Give more --seconds. {less}".strip()
    if status is SearchStatus.TOO_LARGE:
        return f"{less}kras eig gives the eigenvalues' verdict at one load."
    if request.requirement:
        less += "A certificate needs some room, so require a little less than the grid has. "
    return (
        f"{less}--filters 1,8 gives the search more room, and kras eig shows how near a mode is to failing."
    )
