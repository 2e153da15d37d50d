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
from kras.search.outcome import SearchOutcome
from kras.search.pieces import halve_until_it_fits, run_jobs
from kras.search.policy import CertificateForm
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
    outcome, refused = _cover(searcher, sorted(severity, key=severity.__getitem__))
    certificate = outcome.certificate
    every = [certificate.claims, *(piece.claims for piece in certificate.pieces)] if certificate else []
    covering = [claims for claims in every if claims.outages]
    for name in severity:
        if any(name in claims.outages for claims in covering):
            outages[name] = dataclasses.replace(
                outages[name], verdict=OutageVerdict.CERTIFIED.value, reason=""
            )
        else:
            cause = refused.get(name) or f"the power flow has no certificate: {outcome.reason}"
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


def _cover(searcher: Searcher, names: list[BranchName]) -> tuple[SearchOutcome, dict[BranchName, str]]:
    """One certificate for all if there is one, and else pieces; and why each outage that is left has none.

    `names` has the mildest outage first.
    """
    budget = Budget(searcher.options.seconds or DEFAULT_SECONDS)
    nominal = find_certificate(searcher, Claims())
    if not (nominal.certified and names):
        return nominal, {}
    form = searcher.policy.for_piece(nominal.form.poles, blend=False)
    if not form.poles and (whole := searcher.extend(nominal, Claims(outages=tuple(names)))):
        return whole, {}
    # Many mild outages fit one piece, and the severe ones need one each.
    workers = usable_cores()
    mild = len(names) * 3 // 4 if len(names) > 8 * workers else 0
    shares = [names[:mild], names[mild:]] if mild else np.array_split(np.arange(len(names)), workers)
    groups = [share if isinstance(share, list) else [names[k] for k in share] for share in shares]
    jobs = [functools.partial(_in_pieces, names=group, form=form, budget=budget) for group in groups if group]
    with progress.task("Certifying the outages"):
        found = [pair for pairs in run_jobs(searcher, jobs, budget) for pair in pairs]
    pieces = functools.reduce(SearchOutcome.then, (outcome for _, outcome in found))
    refused = {name: outcome.reason for group, outcome in found if not outcome.certified for name in group}
    return nominal.with_pieces(pieces), refused


def _in_pieces(
    searcher: Searcher, *, names: list[BranchName], form: CertificateForm, budget: Budget
) -> list[tuple[list[BranchName], SearchOutcome]]:
    def claims_of(group: list[BranchName]) -> Claims:
        return Claims(outages=tuple(group))

    def halves(group: list[BranchName]) -> list[list[BranchName]]:
        return [group[: (len(group) + 1) // 2], group[(len(group) + 1) // 2 :]]

    return list(halve_until_it_fits(searcher, names, claims_of, halves, form, budget))
