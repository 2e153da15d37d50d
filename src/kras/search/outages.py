"""A verdict for the outage of each branch, with as few certificates as the search can manage."""

import dataclasses
import functools
import itertools
import time
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kras import progress
from kras.analysis.outage_survey import Interval, Survey, survey_outage
from kras.analysis.outage_survey import OutageVerdict as OutageVerdict
from kras.certificate.claims import Claims
from kras.certificate.model import Certificate
from kras.files import PathLike, write_csv
from kras.grid.network import BranchName
from kras.search.budget import Budget
from kras.search.certify import find_certificate
from kras.search.outcome import SearchOutcome
from kras.search.pieces import halve_until_it_fits, run_jobs
from kras.search.policy import CertificateForm
from kras.search.searcher import Searcher
from kras.system.load_rule import LoadRule
from kras.system.loading import Loading
from kras.system.requirement import STABLE, Requirement
from kras.tabular import Tabular
from kras_kernels.cores import usable_cores

DEFAULT_SECONDS = 600.0
_NARROWEST = 0.02  # of load scale; a stretch is halved down to about this
_SHORT_OF_THE_END = 0.005  # no slack is left where a mode just meets the requirement


@dataclass(frozen=True)
class Outage:
    """The verdict on one branch's outage, which is "certified" only if all that was asked is.

    `stable` is what the eigenvalues say, where there is a steady state at which no limiter acts. `loads` is
    the range of load scales that is certified, if one was asked for. `reason` also tells of voltages out of
    their band, and of a frequency far from nominal.
    """

    start: int
    end: int
    circuit: str
    verdict: str
    reason: str = ""
    stable: bool | None = None
    loads: Interval | None = None


@dataclass(frozen=True)
class Outages(Tabular):
    """One entry of `outages` for each branch, for the `requirement` at the `loads` that were asked.

    `certificate` covers what is certified, if the power flow has one.
    """

    outages: list[Outage]
    certificate: Certificate | None = field(repr=False)
    certificates: int  # the sets of matrices that they needed
    eigenvalue_seconds: float  # for the steady states and their eigenvalues
    search_seconds: float
    loads: Interval | None = None
    rule: LoadRule = LoadRule()
    requirement: Requirement = STABLE

    @property
    def scope(self) -> str:
        """What each verdict is about, such as "stability at the power flow's load"."""
        where = (
            self.rule.span_words(*self.loads) + self.rule.qualifier if self.loads else "the power flow's load"
        )
        return f"{self.requirement} at {where}"

    def table(self) -> tuple[list[str], list[tuple]]:
        header = ["from", "to", "circuit", "verdict", "reason"]
        rows: list[tuple] = [
            (one.start, one.end, one.circuit, one.verdict, one.reason) for one in self.outages
        ]
        if self.loads is None:
            return header, rows
        rows = [(*row, *(one.loads or (None, None))) for row, one in zip(rows, self.outages, strict=True)]
        return [*header, "lowest load", "highest load"], rows

    def save(self, path: PathLike) -> None:
        """Writes the table as CSV."""
        write_csv(path, *self.table())


class _Stretch(NamedTuple):
    """One outage over a stretch of load scales."""

    name: BranchName
    low: float
    high: float


_Tried = tuple[list[_Stretch], SearchOutcome]


def study_outages(searcher: Searcher, loads: Interval | None = None, rule: LoadRule | None = None) -> Outages:
    """At the power flow's load, or else at each scale of `loads` under `rule`."""
    study = searcher.study
    requirement = searcher.blank.requirement
    began = time.perf_counter()
    loading = Loading(study, rule if loads else None)
    asked = loads or (1.0, 1.0)
    surveys = {}
    with progress.task("Following each outage", len(study.network.branch_names)) as advance:
        for name in study.network.branch_names:
            surveys[name] = survey_outage(loading, name, asked, requirement)
            advance(1)
    looked = time.perf_counter()
    mildest_first = sorted(surveys.items(), key=lambda item: item[1].severity)
    wanted = {name: _worth_trying(survey.loads, asked) for name, survey in mildest_first if survey.loads}
    outcome, tried = _cover(searcher, wanted, loading.rule if loads else None)
    own = defaultdict(list)
    for stretches, result in tried:
        for stretch in stretches:
            own[stretch.name].append((stretch, result))
    outages = [_outage(name, survey, own[name], loading.rule) for name, survey in surveys.items()]
    if loads is None:
        outages = [dataclasses.replace(one, loads=None) for one in outages]
    count = sum(result.certified for _, result in tried)
    seconds = looked - began, time.perf_counter() - looked
    return Outages(outages, outcome.certificate, count, *seconds, loads, loading.rule, requirement)


def _worth_trying(stable: Interval, asked: Interval) -> Interval:
    short = min(_SHORT_OF_THE_END, (stable[1] - stable[0]) / 4)
    return (
        stable[0] if stable[0] == asked[0] else round(stable[0] + short, 4),
        stable[1] if stable[1] == asked[1] else round(stable[1] - short, 4),
    )


def _outage(
    name: BranchName, survey: Survey, tried: list[tuple[_Stretch, SearchOutcome]], rule: LoadRule
) -> Outage:
    """Of several certified runs of stretches, it gives the one nearest to the power flow."""
    runs = []
    for certified, group in itertools.groupby(
        sorted(tried, key=lambda one: one[0]), lambda one: one[1].certified
    ):
        stretches, results = zip(*group, strict=True)
        runs.append((certified, (stretches[0].low, stretches[-1].high), results[0].reason))
    runs.sort(key=lambda run: max(run[1][0] - 1, 1 - run[1][1]))
    loads = next((span for certified, span, _ in runs if certified), None)
    reasons = [survey.reason]
    for _, (low, high), cause in [run for run in runs if not run[0]][:2]:
        where = f"at {rule.span_words(low, high)}, " if low < high else ""
        reasons.append(f"{where}its eigenvalues are stable, but {cause}")
    verdict = OutageVerdict.CERTIFIED if loads and not any(reasons) else survey.verdict
    return Outage(
        *name, verdict.value, "; ".join(filter(None, [*reasons, *survey.warnings])), survey.stable, loads
    )


def _cover(
    searcher: Searcher, wanted: dict[BranchName, Interval], rule: LoadRule | None
) -> tuple[SearchOutcome, list[_Tried]]:
    """One certificate for all if there is one, and else pieces; and the outcome for each stretch.

    `wanted` has the mildest outage first. With no `rule`, they are all at the power flow's load.
    """
    budget = Budget(searcher.options.seconds or DEFAULT_SECONDS)
    nominal = find_certificate(searcher, Claims(rule=rule or LoadRule()))
    if not wanted:
        return nominal, []
    if not nominal.certified:
        refusal = dataclasses.replace(nominal, reason=f"the power flow has no certificate: {nominal.reason}")
        return nominal, [([_Stretch(name, *span) for name, span in wanted.items()], refusal)]
    form = searcher.policy.for_piece(nominal.form.poles, blend=bool(rule))
    if not (rule or form.poles) and (whole := searcher.extend(nominal, Claims(outages=tuple(wanted)))):
        return whole, [(_stretches(list(wanted), (1.0, 1.0)), whole)]
    alike = defaultdict(list)
    for name, span in wanted.items():
        alike[span].append(name)
    jobs = [
        functools.partial(_in_pieces, stretches=_stretches(share, span), rule=rule, form=form, budget=budget)
        for span, names in alike.items()
        for share in _shares(names)
    ]
    with progress.task("Certifying the outages"):
        tried = [pair for pairs in run_jobs(searcher, jobs, budget) for pair in pairs]
    return nominal.with_pieces(functools.reduce(SearchOutcome.then, (result for _, result in tried))), tried


def _shares(names: list[BranchName]) -> list[list[BranchName]]:
    """Work for each core. Many mild outages fit one piece, and the severe ones need one each."""
    workers = usable_cores()
    if len(names) > 8 * workers:
        return [names[: len(names) * 3 // 4], names[len(names) * 3 // 4 :]]
    return [
        [names[k] for k in share] for share in np.array_split(np.arange(len(names)), workers) if len(share)
    ]


def _stretches(names: list[BranchName], span: Interval) -> list[_Stretch]:
    count = max(1, round((span[1] - span[0]) / _NARROWEST))
    edges = [span[0], *np.linspace(*span, count + 1)[1:-1].round(3).tolist(), span[1]]
    return [_Stretch(name, *ends) for name in names for ends in itertools.pairwise(edges)]


def _in_pieces(
    searcher: Searcher,
    *,
    stretches: list[_Stretch],
    rule: LoadRule | None,
    form: CertificateForm,
    budget: Budget,
) -> list[_Tried]:
    """A group is halved by its outages, and one outage by its loads."""

    def names_in(group: list[_Stretch]) -> tuple[BranchName, ...]:
        return tuple(dict.fromkeys(stretch.name for stretch in group))

    def claims_of(group: list[_Stretch]) -> Claims:
        if rule is None:
            return Claims(outages=names_in(group))
        return Claims(outages=names_in(group), rule=rule, outage_loads=(group[0].low, group[-1].high))

    def halves(group: list[_Stretch]) -> list[list[_Stretch]]:
        count = len(names_in(group))
        cut = len(group) // count * ((count + 1) // 2) if count > 1 else len(group) // 2
        return [group[:cut], group[cut:]]

    return list(halve_until_it_fits(searcher, stretches, claims_of, halves, form, budget))
