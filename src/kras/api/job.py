"""The whole job: a certificate, its load range, sweeps, a proof, plots and the report."""

import itertools
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Unpack

from kras import progress
from kras.analysis.ranges import LoadRange, followed_range
from kras.api import searches
from kras.api.outages import outages as outage_verdicts
from kras.certificate.model import Certificate, nonlinear_regions, with_evidence
from kras.certificate.region import Region
from kras.devices.units.drawn import DrawnDevice
from kras.errors import InputError, notify
from kras.files import PathLike, check_writable, replacing, write_csv, write_text
from kras.formats.study_file import StudySource, load_study
from kras.formats.template import init_study
from kras.grid.readers import NETWORK_ENDINGS
from kras.proof.boxes import Proof, as_evidence, prove
from kras.regions.sweeps import Sweep, sweep
from kras.report.charts import plot_load_range
from kras.report.cross_section import plot_region
from kras.report.device_views import nearness
from kras.report.figures import save_figure
from kras.report.findings import Findings
from kras.report.page import render_page
from kras.search.budget import Budget
from kras.search.outages import Outages
from kras.search.outcome import Result
from kras.system.loading import default_dispatch, load_rule
from kras.system.study import Study
from kras.tabular import Tabular

_SAMPLES = 1_000_000
_PROOF_SECONDS = 6.0
_SWEEP_SECONDS = 20.0  # no further kernel is compiled after this
_PLOT_SECONDS = 20.0
_MOST_PLOTS = 16
_MOST_KINDS_FOR_A_PROOF = 8
_FOR_OUTAGES = ("loads", "damping", "decay", "dispatch_limits", "buses", "areas", "seconds")


@dataclass(frozen=True)
class Run(Tabular):
    """What `run` found and wrote.

    Where nothing was certified, there is only the `result` and its `report`.
    """

    result: Result
    load_range: LoadRange | None = None
    sweeps: tuple[Sweep, ...] = field(default=(), repr=False)
    proof: Proof | None = None
    files: tuple[Path, ...] = field(default=(), repr=False)
    report: Path | None = None
    outages: Outages | None = field(default=None, repr=False)
    study: Study | None = field(default=None, repr=False)

    def table(self) -> tuple[list[str], list[tuple]]:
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
    """
    folder = Path(folder)
    check_writable(folder / "certificate.json")
    study = _study_for(study, folder, dyr, reading or {})
    if dispatch is None:
        dispatch = default_dispatch(study)
    result = searches.certify(study, backend=backend, dispatch=dispatch, widen=True, **options)
    if (certificate := result.certificate) is None:
        limits = options.get("dispatch_limits", "on")
        rule = load_rule(study, dispatch, options.get("buses"), options.get("areas"), limits)
        report = folder / (
            "report-not-certified.html" if (folder / "certificate.json").exists() else "report.html"
        )
        write_text(report, render_page(Findings(study, rule, result, asked=options.get("loads"))))
        return Run(result, files=(report,), report=report, study=study)
    ranges = followed_range(certificate, just_rechecked=True)
    near = nearness(certificate, ranges)
    tightest = sorted(certificate.regions, key=lambda region: near.reserves[region.name])
    radius = options.get("box") or None
    sweeps = _sweeps([region for region in tightest if not region.subsystem.device.linear], radius, backend)
    if proof := _best_proof(certificate):
        certificate = with_evidence(certificate, *as_evidence(proof))
    result = replace(result, certificate=certificate)
    branches = None
    if outages:
        shared: dict[str, Any] = {key: value for key, value in options.items() if key in _FOR_OUTAGES}
        branches = outage_verdicts(study, dispatch=dispatch, **shared)
    # Files appear only once all of them are ready.
    with tempfile.TemporaryDirectory() as scratch:
        drafts = Path(scratch)
        certificate.save(drafts / "certificate.json")
        rows = [
            (one.device, radius or "own extent", one.samples, one.inside, one.worst_margin) for one in sweeps
        ]
        write_csv(drafts / "sweeps.csv", ("subsystem", "box", "samples", "inside", "worst margin"), rows)
        if branches:
            branches.save(drafts / "outages.csv")
            if branches.certificate:
                branches.certificate.save(drafts / "outages-certificate.json")
        save_figure(plot_load_range(ranges), drafts / "load-range.png", dpi=150)
        _plot_sections(tightest, drafts, backend)
        findings = Findings(study, certificate.claims.rule, result, ranges, near, sweeps, radius, branches)
        write_text(drafts / "report.html", render_page(findings))
        files = [folder / draft.name for draft in sorted(drafts.iterdir())]
        for file in files:
            check_writable(file)
        for file in files:
            with replacing(file) as target:
                target.write_bytes((drafts / file.name).read_bytes())
    return Run(result, ranges, tuple(sweeps), proof, tuple(files), folder / "report.html", branches, study)


def _study_for(source: StudySource, folder: Path, dyr: PathLike | None, reading: dict[str, Any]) -> Study:
    """A study that is already in the folder may have been edited, so it is never overwritten."""
    if not (isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in NETWORK_ENDINGS):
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
    if certificate.terminal or certificate.requirement:
        return None
    if (
        not 0
        < len({region.subsystem.structure for region in nonlinear_regions(certificate)})
        <= _MOST_KINDS_FOR_A_PROOF
    ):
        return None
    try:
        best = prove(certificate, seconds=_PROOF_SECONDS)
        if (claimed := certificate.claims.box) and not (best.proved and (best.box or 0) >= claimed):
            whole = prove(certificate, claimed, seconds=_PROOF_SECONDS / 2)
            return whole if whole.proved else best
    except InputError as error:
        notify(f"nothing was proved: {error}")
        return None
    return best


def _plot_sections(tightest: list[Region], folder: Path, backend: str) -> None:
    """Of many devices: the tightest of each model, then the tightest of the rest."""
    dynamic = [region for region in tightest if region.subsystem.structure.states]
    firsts = {region.subsystem.structure: region for region in reversed(dynamic)}.values()
    chosen = sorted(dynamic, key=lambda region: region not in firsts)[:_MOST_PLOTS]
    budget = Budget(_PLOT_SECONDS)
    with progress.task("Plotting", len(chosen)) as advance:
        for region, name in zip(chosen, _file_names(chosen), strict=True):
            is_unit = isinstance(region.subsystem.device, DrawnDevice)
            if budget.left > 0 or not is_unit:
                save_figure(
                    plot_region(region, ("P", "Q") if is_unit else None, backend=backend),
                    folder / name,
                    dpi=150,
                )
            advance(1)


def _file_names(regions: list[Region]) -> Iterator[str]:
    """Safe in any folder, and different even where case is ignored."""
    used = set()
    for number, region in enumerate(regions, start=1):
        stem = re.sub(r"[^A-Za-z0-9]+", "_", region.name)[:40]
        stem = f"{stem}-{number}" if stem.lower() in used else stem
        used.add(stem.lower())
        yield f"region-{stem}.png"
