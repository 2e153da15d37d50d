"""The whole job: a certificate, its load range, sweeps, a proof, plots and the report."""

import itertools
import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Unpack

from kras import progress
from kras.analysis.damping import DampingAt
from kras.analysis.ranges import LoadRange, followed_range
from kras.api import searches
from kras.api.outages import outages as outage_verdicts
from kras.api.results_folder import CERTIFICATE, REPORT, publish, refusal_name, write_report
from kras.certificate.model import Certificate, nonlinear_regions
from kras.certificate.region import Region
from kras.errors import InputError, notify
from kras.files import PathLike, check_writable, write_csv
from kras.formats.study_file import StudySource, load_study
from kras.formats.template import init_study
from kras.grid.readers import is_network_file
from kras.proof.outcome import Proof
from kras.proof.proving import prove
from kras.proof.records import prove_claimed_loads, with_proved
from kras.regions.sweeps import Sweep, sweep
from kras.report.charts import plot_load_range
from kras.report.contents import ReportContents, by_room
from kras.report.device_views import Chart, device_charts, plot_chart
from kras.report.figures import save_figure
from kras.report.page import render_page
from kras.report.refusals import Request
from kras.report.summary import summary_of
from kras.report.wording import Summary
from kras.search.budget import Budget
from kras.search.outages import Outages
from kras.search.outcome import Result
from kras.system.loading import default_dispatch
from kras.system.study import Study
from kras.tabular import Tabular

_SAMPLES = 1_000_000
_PROOF_SECONDS = 6.0
_LOAD_PROOF_SECONDS = 20.0
_SWEEP_SECONDS = 20.0  # no further kernel is compiled after this
_MOST_PLOTS = 16
_MOST_KINDS_FOR_A_PROOF = 8
_FOR_OUTAGES = ("loads", "damping", "decay", "dispatch_limits", "buses", "areas", "ports", "seconds")


@dataclass(frozen=True)
class Run(Tabular):
    """What `run` found and wrote.

    `proof` is of a box. `load_proof` is of the range of loads, and its `loads` are the part that is proved.
    `damping` has the least damped mode at the power flow and at some loads of the range, by eigenvalues.
    `summary` is the answer in words. Where nothing was certified, there is no range, sweep, proof or outage.
    """

    result: Result
    load_range: LoadRange | None = None
    sweeps: tuple[Sweep, ...] = field(default=(), repr=False)
    proof: Proof | None = None
    files: tuple[Path, ...] = field(default=(), repr=False)
    report: Path | None = None
    outages: Outages | None = field(default=None, repr=False)
    study: Study | None = field(default=None, repr=False)
    damping: tuple[DampingAt, ...] = field(default=(), repr=False)
    summary: Summary | None = field(default=None, repr=False)
    load_proof: Proof | None = field(default=None, repr=False)

    def table(self) -> tuple[list[str], list[tuple]]:
        """Each claim with its evidence, or else the reason."""
        return self.result.table()


def run(
    study: StudySource,
    folder: PathLike,
    *,
    backend: str = "auto",
    dispatch: bool | None = None,
    outages: bool = False,
    dyr: PathLike | None = None,
    reading: dict[str, Any] | None = None,
    **options: Unpack[searches.CertifyOptions],
) -> Run:
    """Does the whole job for `study`, writes the results into `folder`, and returns them.

    `study` may also be a network file, with the dynamic data `dyr`; `reading` then has more options of
    `init_study`. `backend` and `options` are those of `certify`. With nothing to cover among them, it goes
    towards both ends of the stable load range. `dispatch` is on by default where nothing fixes the angle and
    no device is the `balance`. `outages` adds a verdict for each branch, at the `loads` if they are given.

    The results take the place of those of an earlier run, unless nothing was certified. A file that kras did
    not write, or that was changed since, is never removed.
    """
    folder = Path(folder)
    check_writable(folder / CERTIFICATE)
    study = _study_for(study, folder, dyr, reading or {})
    if dispatch is None:
        dispatch = default_dispatch(study)
    result = searches.certify(study, backend=backend, dispatch=dispatch, widen=True, **options)
    request = Request.of(study, dispatch, options)
    if (certificate := result.certificate) is None:
        return _written(ReportContents(request, result), folder)
    request = replace(request, rule=certificate.claims.rule)
    ranges = followed_range(certificate, just_rechecked=True)
    tightest = list(map(certificate.region, by_room(ranges, {})))
    radius = options.get("box") or None
    sweeps = _sweeps([region for region in tightest if not region.subsystem.device.linear], radius, backend)
    proof = _best_proof(certificate)
    load_proof = prove_claimed_loads(certificate, _LOAD_PROOF_SECONDS)
    result = replace(result, certificate=with_proved(with_proved(certificate, proof), load_proof))
    branches = None
    if outages:
        shared: dict[str, Any] = {key: value for key, value in options.items() if key in _FOR_OUTAGES}
        branches = outage_verdicts(study, dispatch=dispatch, **shared)
    contents = ReportContents(request, result, ranges, sweeps, radius, branches, load_proof)
    return replace(_written(contents, folder), proof=proof)


def _written(contents: ReportContents, folder: Path) -> Run:
    """Files appear only once all of them are ready."""
    summary = summary_of(contents)
    report = REPORT if contents.result.certified else refusal_name(folder)
    with tempfile.TemporaryDirectory() as scratch:
        drafts = Path(scratch)
        charts = _save_results(contents, drafts)
        write_report(drafts / report, render_page(contents, summary, charts))
        files = publish(drafts, folder)
    return Run(
        contents.result,
        contents.ranges,
        tuple(contents.sweeps),
        files=tuple(files),
        report=folder / report,
        outages=contents.outages,
        study=contents.request.study,
        damping=tuple(contents.damping),
        summary=summary,
        load_proof=contents.load_proof,
    )


def _save_results(contents: ReportContents, drafts: Path) -> dict[str, list[Chart]]:
    """All but the report. It returns the devices' charts, which the report shows too."""
    certificate, ranges = contents.result.certificate, contents.ranges
    if not (certificate and ranges):
        return {}
    certificate.save(drafts / CERTIFICATE)
    box = contents.radius or "own extent"
    rows = [(one.device, box, one.samples, one.inside, one.worst_margin) for one in contents.sweeps]
    write_csv(drafts / "sweeps.csv", ("subsystem", "box", "samples", "inside", "worst margin"), rows)
    if branches := contents.outages:
        branches.save(drafts / "outages.csv")
        if branches.certificate:
            branches.certificate.save(drafts / "outages-certificate.json")
    save_figure(plot_load_range(ranges, mw=True), drafts / "load-range.png", dpi=150)
    charts = device_charts(certificate, contents.narrowest_first(), ranges.single or (1.0, 1.0))
    _plot_charts(certificate.study, charts, drafts)
    return charts


def _study_for(source: StudySource, folder: Path, dyr: PathLike | None, reading: dict[str, Any]) -> Study:
    """A study that is already in the folder may have been edited, so it is never overwritten."""
    if not is_network_file(source):
        if dyr or reading.keys() - {"encoding"}:
            raise InputError(
                "dynamic data and the options of init go with a network file, and not with a study"
            )
        return load_study(source, **reading)
    paths = (folder / f"study{f'-{number}' * (number > 1)}.toml" for number in itertools.count(1))
    earlier = []
    while (path := next(paths)).exists():
        earlier.append(path)
    study = init_study(source, path, dyr=dyr, **reading)
    if any(other.is_file() and other.read_bytes() == path.read_bytes() for other in earlier):
        path.unlink()
    elif earlier:
        notify(f"{earlier[0]} differs and is left as it is; this run's study is {path}")
    return replace(study, name=Path(source).stem)


def _sweeps(regions: list[Region], radius: float | None, backend: str) -> list[Sweep]:
    budget = Budget(_SWEEP_SECONDS)
    compiled = set()
    found = []
    for region in regions:
        if budget.left > 0 or (region.subsystem.structure in compiled and budget.left > -_SWEEP_SECONDS):
            found.append(sweep(region, _SAMPLES, radius, backend=backend))
            compiled.add(region.subsystem.structure)
    return found


def _best_proof(certificate: Certificate) -> Proof | None:
    """The largest box that a few seconds can prove, or the one asked for where that falls just short."""
    kinds = {region.subsystem.structure for region in nonlinear_regions(certificate)}
    if not 0 < len(kinds) <= _MOST_KINDS_FOR_A_PROOF:
        return None
    says_little = certificate.terminal and not certificate.claims.box  # it speaks of each device alone
    try:
        best = prove(certificate, seconds=_PROOF_SECONDS / (2 if says_little else 1))
        if (claimed := certificate.claims.box) and not (best.proved and (best.box or 0) >= claimed):
            whole = prove(certificate, claimed, seconds=_PROOF_SECONDS / 2)
            return whole if whole.proved else best
    except InputError as error:
        notify(f"nothing was proved: {error}")
        return None
    return best


def _plot_charts(study: Study, charts: Mapping[str, list[Chart]], folder: Path) -> None:
    """Of many devices: the tightest of each model, then the tightest of the rest."""
    firsts = {study.subsystem(name).structure: name for name in reversed(list(charts))}.values()
    chosen = sorted(charts, key=lambda name: name not in firsts)[:_MOST_PLOTS]
    with progress.task("Plotting", len(chosen)) as advance:
        for name, file in zip(chosen, _file_names(chosen), strict=True):
            save_figure(plot_chart(name, charts[name][0]), folder / file, dpi=150)
            advance(1)


def _file_names(names: list[str]) -> Iterator[str]:
    """Safe in any folder, and different even where case is ignored."""
    used = set()
    for number, name in enumerate(names, start=1):
        stem = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
        stem = f"{stem}-{number}" if stem.lower() in used else stem
        used.add(stem.lower())
        yield f"region-{stem}.png"
