"""The whole job: a certificate, its load range, sweeps, a proof, plots and the report."""

import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kras import progress
from kras.certificate.model import Certificate, nonlinear_regions, with_evidence
from kras.certificate.region import Region
from kras.errors import InputError, notify
from kras.files import PathLike, check_writable, replacing, write_csv, write_text
from kras.regions.proof import Proof, as_evidence, prove
from kras.regions.ranges import LoadRange, load_range
from kras.regions.sweeps import Sweep, sample_box
from kras.report.charts import plot_load_range
from kras.report.cross_section import plot_region
from kras.report.figures import save_figure
from kras.report.page import render_page
from kras.search.certify import certify
from kras.search.rounds import Result
from kras.system.study import Study

_SAMPLES, _SWEPT_RADIUS = 1_000_000, 0.05
_PROOF_SECONDS = 6.0
_MOST_PLOTS = 16


@dataclass(frozen=True)
class Run:
    """Where nothing was certified, all but `result` is empty and nothing was written."""

    result: Result
    load_range: LoadRange | None = None
    sweeps: tuple[Sweep, ...] = ()
    proof: Proof | None = None
    files: tuple[Path, ...] = ()


def run(study: Study, folder: PathLike, *, backend: str = "auto", **options: Any) -> Run:
    """Takes the options of `certify`. With nothing to cover among them, it widens the load range."""
    check_writable(Path(folder) / "certificate.json")
    result = certify(study, backend=backend, widen=True, **options)
    if (certificate := result.certificate) is None:
        return Run(result)
    ranges, radius = load_range(certificate), options.get("box") or _SWEPT_RADIUS
    sweeps = sample_box(certificate, radius, _SAMPLES, backend)[0]
    if proof := _best_proof(certificate):
        certificate = with_evidence(certificate, *as_evidence(proof))
    # Files appear only once all of them are ready.
    with tempfile.TemporaryDirectory() as scratch:
        drafts, plotted = Path(scratch), _to_plot(certificate, sweeps)
        certificate.save(drafts / "certificate.json")
        rows = [(found.device, radius, found.samples, found.inside, found.worst_margin) for found in sweeps]
        write_csv(drafts / "sweeps.csv", ("subsystem", "box", "samples", "inside", "worst margin"), rows)
        save_figure(plot_load_range(ranges), drafts / "load-range.png", dpi=150)
        pictures = {}
        with progress.task("Plotting", len(plotted)) as advance:
            for region, name in zip(plotted, _file_names(plotted), strict=True):
                save_figure(plot_region(region, backend=backend), drafts / name, dpi=150)
                pictures[region.name] = (drafts / name).read_bytes()
                advance(1)
        chart = (drafts / "load-range.png").read_bytes()
        write_text(
            drafts / "report.html", render_page(certificate, result, ranges, radius, sweeps, chart, pictures)
        )
        files = [Path(folder) / draft.name for draft in sorted(drafts.iterdir())]
        for file in files:
            check_writable(file)
        for file in files:
            with replacing(file) as target:
                target.write_bytes((drafts / file.name).read_bytes())
    return Run(replace(result, certificate=certificate), ranges, tuple(sweeps), proof, tuple(files))


def _best_proof(certificate: Certificate) -> Proof | None:
    """The largest box that a few seconds can prove, or the one asked for where that falls just short."""
    try:
        best = prove(certificate, seconds=_PROOF_SECONDS) if nonlinear_regions(certificate) else None
        if best and (claimed := certificate.claims.box) and not (best.proved and (best.box or 0) >= claimed):
            whole = prove(certificate, claimed, seconds=_PROOF_SECONDS / 2)
            return whole if whole.proved else best
    except InputError as error:
        notify(f"nothing was proved: {error}")
        return None
    return best


def _to_plot(certificate: Certificate, sweeps: list[Sweep]) -> list[Region]:
    """Of many devices: the tightest of each model, then the tightest of the rest."""
    share = {found.device: found.share for found in sweeps}
    dynamic = [region for region in certificate.regions if region.subsystem.kind.states]
    tightest = sorted(dynamic, key=lambda region: share.get(region.name, 1.0))
    firsts = {region.subsystem.kind: region for region in reversed(tightest)}.values()
    chosen = list(dict.fromkeys([*firsts, *tightest]))[:_MOST_PLOTS]
    return [region for region in dynamic if region in chosen]


def _file_names(regions: list[Region]) -> list[str]:
    """Safe in any folder, and different even where case is ignored."""
    names: dict[str, str] = {}
    for number, region in enumerate(regions, start=1):
        stem = re.sub(r"[^A-Za-z0-9]+", "_", region.name)[:40]
        stem = f"{stem}-{number}" if stem.lower() in names else stem
        names[stem.lower()] = f"region-{stem}.png"
    return list(names.values())
