"""Tunes parameters for a damping ratio, and certifies the result."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kras.analysis.tuning import Tuner, Weakest, weakest_modes
from kras.analysis.tuning_ranges import tuning_ranges
from kras.api import searches
from kras.api.outages import outages as outage_verdicts
from kras.errors import InputError, counted
from kras.files import PathLike, check_writable
from kras.formats.study_edits import write_changed
from kras.formats.study_file import StudySource, load_study
from kras.grid.network import BranchName
from kras.search.outages import Outage, Outages, OutageVerdict
from kras.search.outcome import Result, SearchStatus
from kras.system.loading import load_interval, load_rule
from kras.system.placement import build_study
from kras.system.requirement import Requirement, as_share
from kras.system.retuning import Parameter, parameter_values, retuned
from kras.system.spectrum import describe
from kras.system.study import Case, LoadRule, Study
from kras.tables import Table
from kras.tabular import Tabular
from kras.text_encoding import reading_as

# A certificate reaches only part of the true damping, so the eigenvalues must have this much more.
# One for many steady states reaches less, and is found several times faster with some room.
_HEADROOM_AT_ONE_POINT, _HEADROOM_AT_MANY = 0.02, 0.1
_WIDER_HEADROOMS = (1, 2.5, 6)
_LEAST_DAMPING = 0.02  # that the headroom is a share of
_SCALE_STEP = 0.025
_MOST_SCALES = 25
_SCALES_OF_AN_OUTAGE = 3


class Change(NamedTuple):
    """One parameter that tuning changed. It is `at_bound` where it may change no further."""

    device: str
    parameter: str
    old: float
    new: float
    at_bound: bool


@dataclass(frozen=True)
class Tuning(Tabular):
    """What `tune` found: the `changes`, and the `study` that has them.

    `before` and `after` are the weakest modes by eigenvalues. `result` and `outages` are those of the search
    for certificates, which is not run where the eigenvalues miss the requirement.
    """

    certified: bool
    reason: str
    changes: tuple[Change, ...]
    before: Weakest
    after: Weakest
    study: Study = field(repr=False)
    result: Result | None = field(default=None, repr=False)
    outages: Outages | None = field(default=None, repr=False)

    def table(self) -> tuple[list[str], list[tuple]]:
        """A row for each change."""
        rows = [(*change[:4], change.new / change.old, change.at_bound) for change in self.changes]
        return ["device", "parameter", "old", "new", "factor", "at a bound"], rows


def tune(
    study: StudySource,
    output: PathLike | None = None,
    *,
    parameters: str | Sequence[str],
    damping: float | str | None = None,
    decay: float | None = None,
    factor: float = 4.0,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    headroom: float | str | None = None,
    loads: tuple[float, float] | None = None,
    dispatch: bool = False,
    dispatch_limits: bool | str = "on",
    outages: bool = False,
    seconds: float | None = None,
    encoding: str | None = None,
) -> Tuning:
    """Changes the `parameters` of `study` as little as it can to meet `damping` and `decay`, and certifies.

    "exciter.KA" is that parameter of each device that has it, each on its own, and "G2:exciter.KA" is that of
    one. Each stays within `factor` of its value, or within its `bounds`. The requirement holds at the power
    flow, over `loads`, and with `outages` after each one that does not split the grid. `dispatch`,
    `dispatch_limits` and `seconds` are as for `certify`. The best study that was found goes to `output`,
    certified or not. `encoding` is as for `load_study`.

    It aims above the target by the share `headroom`, and higher if that is not certified. The default is
    2 %, or 10 % with loads or outages.
    """
    if damping is None and decay is None:
        raise InputError("tune needs a target: --damping RATIO, or --decay RATE")
    requirement = Requirement.checked(damping, decay)
    usual = _HEADROOM_AT_MANY if loads is not None or outages else _HEADROOM_AT_ONE_POINT
    headroom = usual if headroom is None else as_share(headroom, "the headroom")
    loads = None if loads is None else load_interval(loads)
    if output is not None:
        _check_output(study, output)
    given = load_study(study, encoding=encoding)
    given.require_dynamics("tune")
    ranges = tuning_ranges(given, parameters, factor, bounds or {})
    cases = _cases(given, load_rule(given, dispatch, dispatch_limits=dispatch_limits), loads, outages)
    # A case with no steady state is left to the search for a certificate, which says why.
    before = [weakest for weakest in weakest_modes(given, cases, requirement) if weakest.mode is not None]
    if not before:
        raise InputError(f"{given.name}: it has only zero modes, so there is nothing to tune")
    options: dict[str, Any] = dict(
        loads=loads, dispatch=dispatch, dispatch_limits=dispatch_limits, seconds=seconds
    )
    options |= dict(damping=requirement.damping, decay=requirement.decay)
    old = parameter_values(given)
    attempts = []
    for values in _candidates(given, ranges, before, requirement, headroom):
        tuned = _built(given, values, given.name if output is None else Path(output).stem)
        after = weakest_modes(tuned, [weakest.case for weakest in before], requirement)[0]
        changes = tuple(Change(*key, old[key], new, new in ranges[key]) for key, new in values.items())
        tuning = Tuning(False, _out_of_reach(requirement, after), changes, before[0], after, tuned)
        if after.margin > 0:
            tuning = _certified(tuning, options, outages)
        attempts.append((values, tuning))
        if not _more_damping_may_help(tuning):
            break
    values, tuning = attempts[-1] if attempts[-1][1].certified else attempts[0]
    if output is not None and isinstance(study, str | os.PathLike):
        with reading_as(encoding):
            write_changed(study, output, values)
    return tuning


def _check_output(study: StudySource, output: PathLike) -> None:
    if not isinstance(study, str | os.PathLike):
        raise InputError("tune writes a changed copy of a study's file, so with an output it needs that file")
    check_writable(output)
    if Path(output).resolve() == Path(study).resolve():
        raise InputError(f"{output}: it is the study to tune, and will not be overwritten")
    if Path(output).suffix.lower() != ".toml" and Path(output).is_file():
        raise InputError(f"{output}: it is not a study file, and will not be overwritten")


def _cases(study: Study, rule: LoadRule, loads: tuple[float, float] | None, outages: bool) -> list[Case]:
    low, high = loads or (1.0, 1.0)
    count = min(_MOST_SCALES, 1 + int(np.ceil((high - low) / _SCALE_STEP - 1e-9)))
    cases = [Case(scale, rule) for scale in [1.0, *np.linspace(low, high, count).round(12).tolist()]]
    for name in study.network.branch_names if outages else ():
        cases += [Case(scale, rule, name) for scale in np.linspace(low, high, _SCALES_OF_AN_OUTAGE).tolist()]
    return list(dict.fromkeys(cases))


def _candidates(
    study: Study,
    ranges: Mapping[Parameter, tuple[float, float]],
    before: list[Weakest],
    requirement: Requirement,
    least_headroom: float,
) -> Iterator[dict[Parameter, float]]:
    """Ever larger changes, each with more damping than the last, until the bounds allow no more."""
    tried: list[dict[Parameter, float]] = []
    values = parameter_values(study)
    if before[0].margin > 0 and all(low <= values[key] <= high for key, (low, high) in ranges.items()):
        tried.append({})
        yield {}
    tuner = Tuner(study, ranges, [weakest.case for weakest in before])
    for headroom in (least_headroom * times for times in _WIDER_HEADROOMS):
        damping = min(requirement.damping + headroom * max(requirement.damping, _LEAST_DAMPING), 0.999)
        changed, weakest = tuner.least_change(Requirement(damping, requirement.decay * (1 + headroom)))
        if changed not in tried:
            tried.append(changed)
            yield changed
        if weakest.margin < -headroom * _LEAST_DAMPING / 2:
            return


def _built(study: Study, values: Mapping[Parameter, float], name: str) -> Study:
    """By the route of a file, so that the notes are those of the new values."""
    table = Table(retuned(study, values).entries, name)
    return build_study(name, table, study.network, lambda number, key: name)


def _out_of_reach(requirement: Requirement, best: Weakest) -> str:
    start = f"no values within the bounds were found that give {requirement}. With the best that were"
    if best.mode is None:
        return f"{start}, no steady state was found {best.case}"
    mode = f"the eigenvalue {describe(best.mode)}, whose damping ratio is {100 * (best.damping or 0):.4g} %"
    return f"{start}, the grid has {mode}, {best.case}"


def _certified(tuning: Tuning, options: dict[str, Any], with_outages: bool) -> Tuning:
    result = searches.certify(tuning.study, **options)
    tuning = replace(tuning, certified=result.certified, reason=result.reason, result=result)
    if not (result.certified and with_outages):
        return tuning
    outages = outage_verdicts(tuning.study, **options)
    by_verdict = defaultdict(list)
    for outage in outages.outages:
        by_verdict[outage.verdict].append(outage)
    covered = by_verdict.pop(OutageVerdict.CERTIFIED.value, [])
    splitting = by_verdict.pop(OutageVerdict.SPLITS.value, [])
    if failed := [outage for group in by_verdict.values() for outage in group]:
        reason = f"there is no certificate for {_branches(failed)}. For the first: {failed[0].reason}"
        return replace(tuning, certified=False, reason=reason, outages=outages)
    reason = f"{result.reason}; and for {len(covered)} of {len(outages.outages)} outages"
    if splitting:
        reason += f". Not covered, as the grid would split: {_branches(splitting)}"
    return replace(tuning, reason=reason, outages=outages)


def _more_damping_may_help(tuning: Tuning) -> bool:
    if tuning.certified or not tuning.result:
        return False
    if tuning.outages:
        return all(outage.verdict != OutageVerdict.NO_EQUILIBRIUM.value for outage in tuning.outages.outages)
    final = SearchStatus.NO_STEADY_STATE, SearchStatus.NO_MODEL, SearchStatus.TOO_LARGE
    return tuning.result.status not in [status.value for status in final]


def _branches(outages: list[Outage]) -> str:
    return counted([BranchName(outage.start, outage.end, outage.circuit) for outage in outages], "outage")
