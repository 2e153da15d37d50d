"""A verdict for the outage of each branch, with as few certificates as the search can manage."""

import dataclasses
import functools
import time
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from kras import progress
from kras.certificate.claims import BranchOutages, Claims, OperatingPoints
from kras.certificate.model import Certificate
from kras.files import PathLike, write_csv
from kras.grid.network import BranchName
from kras.search.budget import Budget
from kras.search.certify import find_certificate
from kras.search.pieces import Pieces, richer, run_jobs, try_piece
from kras.search.rounds import CertificateForm, Result
from kras.search.searcher import Searcher
from kras.system.cases import splits
from kras.system.stable_range import Obstacle, explained, obstacle_at
from kras.system.study import Study
from kras.tabular import Tabular
from kras_kernels.cores import usable_cores

DEFAULT_SECONDS = 600.0


class OutageVerdict(Enum):
    CERTIFIED = "certified"
    NOT_CERTIFIED = "not certified"
    UNSTABLE = "unstable"
    NO_EQUILIBRIUM = "no equilibrium"
    SPLITS = "splits the grid"


@dataclass(frozen=True)
class Outage:
    """`stable` is what the eigenvalues say, where there is a steady state at which no limiter acts."""

    start: int
    end: int
    circuit: str
    verdict: str
    reason: str = ""
    stable: bool | None = None


@dataclass(frozen=True)
class Outages(Tabular):
    """One entry of `outages` for each branch.

    `certificate` covers the certified ones, if the power flow has one.
    """

    outages: list[Outage]
    certificate: Certificate | None = field(repr=False)
    certificates: int  # the sets of matrices that they needed
    eigenvalue_seconds: float  # for the steady states and their eigenvalues
    search_seconds: float

    def table(self) -> tuple[list[str], list[tuple]]:
        rows = [(one.start, one.end, one.circuit, one.verdict, one.reason) for one in self.outages]
        return ["from", "to", "circuit", "verdict", "reason"], rows

    def save(self, path: PathLike) -> None:
        """Writes the table as CSV."""
        write_csv(path, *self.table())


def study_outages(searcher: Searcher) -> Outages:
    study = searcher.study
    began = time.perf_counter()
    names = study.network.branch_names
    outages: dict[BranchName, Outage] = {}
    severity = {}
    with progress.task("Following each outage", len(names)) as advance:
        for name in names:
            operating = next(BranchOutages((name,)).points(study))
            outages[name] = _first_look(study, name, operating)
            if outages[name].stable:
                severity[name] = float(
                    np.linalg.norm(operating.points.values - study.equations.nominal.values)
                )
            advance(1)
    looked = time.perf_counter()
    result, pieces = _cover(searcher, sorted(severity, key=severity.__getitem__))
    certificate = pieces.added_to(result).certificate if result.certified else None
    covering = [
        claims
        for claims in ([certificate.claims] if certificate else []) + [p.claims for p in pieces.found]
        if claims.outages
    ]
    for name in severity:
        if any(name in claims.outages for claims in covering):
            outages[name] = dataclasses.replace(
                outages[name], verdict=OutageVerdict.CERTIFIED.value, reason=""
            )
        else:
            cause = pieces.refused.get(name) or (
                "the time ran out; --seconds gives more"
                if result.certified
                else f"the power flow has no certificate: {result.reason}"
            )
            outages[name] = dataclasses.replace(
                outages[name], reason=f"its eigenvalues are stable, but {cause}"
            )
    return Outages(
        list(outages.values()), certificate, len(covering), looked - began, time.perf_counter() - looked
    )


def _first_look(study: Study, name: BranchName, operating: OperatingPoints) -> Outage:
    network = operating.networks[0]
    if splits(study.network, network):
        return Outage(*name, OutageVerdict.SPLITS.value)
    if network.size != study.network.size:
        return Outage(
            *name,
            OutageVerdict.NOT_CERTIFIED.value,
            "it has no impedance; give it a small one to study its outage",
        )
    point = operating.points if operating.found[0] else None
    obstacle = obstacle_at(study, point, network)
    verdict, stable = {
        Obstacle.NONE: (OutageVerdict.NOT_CERTIFIED, True),
        Obstacle.MODE: (OutageVerdict.UNSTABLE, False),
        Obstacle.LIMITER: (OutageVerdict.NOT_CERTIFIED, None),
        Obstacle.NO_EQUILIBRIUM: (OutageVerdict.NO_EQUILIBRIUM, None),
    }[obstacle]
    reason = (
        "it is lost while the branch fades out"
        if point is None
        else explained(study, obstacle, point, network)
    )
    return Outage(*name, verdict.value, reason, stable)


def _cover(searcher: Searcher, names: list[BranchName]) -> tuple[Result, Pieces]:
    """`names` has the mildest outage first. One certificate for all if there is one, and else pieces."""
    budget = Budget(searcher.options.seconds or DEFAULT_SECONDS)
    nominal = find_certificate(searcher, Claims())
    if nominal.certificate is None or not names:
        return nominal, Pieces()
    form = CertificateForm(nominal.certificate.filters)
    if not form.poles and (whole := searcher.extend(nominal, Claims(outages=tuple(names)))):
        return whole, Pieces()
    # Many mild outages fit one piece, and the severe ones need one each.
    workers = usable_cores()
    mild = len(names) * 3 // 4 if len(names) > 8 * workers else 0
    shares = [names[:mild], names[mild:]] if mild else np.array_split(np.arange(len(names)), workers)
    groups = [share if isinstance(share, list) else [names[k] for k in share] for share in shares]
    jobs = [
        functools.partial(_split_until_it_fits, names=group, form=form, budget=budget)
        for group in groups
        if group
    ]
    with progress.task("Certifying the outages"):
        return nominal, run_jobs(searcher, jobs, budget)


def _split_until_it_fits(
    searcher: Searcher, *, names: list[BranchName], form: CertificateForm, budget: Budget
) -> Pieces:
    pieces = Pieces()
    waiting = [(names, form)]
    while waiting and budget.left > 0:
        group, own_form = waiting.pop()
        if pieces.take(try_piece(searcher, Claims(outages=tuple(group)), own_form, budget)):
            continue
        if len(group) > 1:
            waiting += [(group[(len(group) + 1) // 2 :], form), (group[: (len(group) + 1) // 2], form)]
        elif more := richer(searcher, own_form):
            waiting.append((group, more))
        else:
            pieces.refused[group[0]] = pieces.failure
    return pieces
