"""The commands that explore a certificate's regions."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import kras
from kras.cli.options import (
    Backend,
    CertificateFile,
    DeviceName,
    Figure,
    Json,
    Models,
    Ray,
    Seed,
    numbers,
    protect,
)
from kras.cli.terminal import finish, point_text, table
from kras.errors import InputError

if TYPE_CHECKING:
    from kras.regions.ranges import LoadRange
    from kras.regions.sweeps import Sweep

Samples = Annotated[str, Option(metavar="N", help="How many samples, such as 1e9.")]


def sample_count(text: str) -> int:
    (count,) = numbers(text, "a number", "--samples")
    if not count.is_integer():
        raise InputError(f"--samples takes a whole number, not {text}")
    return int(count)


def sweep(
    certificate: CertificateFile,
    device: DeviceName,
    box: Annotated[float, Option(metavar="R", help="The box's radius, as a share of max(1, |z|).")],
    samples: Samples = "1e6",
    seed: Seed = 0,
    backend: Backend = "auto",
    confidence: Annotated[float, Option(metavar="C", help="Of the bound on the share outside.")] = 0.99,
    save: Annotated[
        Path | None,
        Option("--save", "--output", "-o", metavar="FILE", help="Save samples and margins as .csv or .npy."),
    ] = None,
    ray: Ray = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Count the uniform samples of a box that lie in a subsystem's region."""
    count, region = sample_count(samples), kras.load_certificate(certificate).region(device)
    found = kras.sweep(
        region, count, box, seed=seed, backend=backend, confidence=confidence, save=save, ray=ray
    )
    show_sweep(found, region, as_json)


def show_sweep(found: "Sweep", region: "kras.Region", as_json: bool) -> None:
    lines = [
        f"{found.inside:,} of {found.samples:,} samples lie in the region of {found.device} "
        f"({100 * found.share:.9g} %).",
        f"With {100 * found.confidence:g} % confidence, "
        f"a share of at most {found.outside_at_most:.4g} of the box lies outside.",
        f"The worst margin is {found.worst_margin:.6g}, "
        f"at {point_text(region.coordinates, found.worst_point)}.",
        f"Backend: {found.backend}, {found.seconds:.3g} s with its compilation.",
    ]
    finish(
        as_json, dataclasses.asdict(found) | {"share": found.share, "coordinates": region.coordinates}, lines
    )


def load_range(
    certificate: CertificateFile, output: Figure = None, models: Models = None, as_json: Json = False
) -> None:
    """Find the load scales at which each subsystem stays in its region."""
    ranges = kras.load_range(kras.load_certificate(certificate))
    if output:
        from kras.report.figures import save_figure

        save_figure(kras.plot_load_range(ranges), output)
    rows = [(name, *(ends or ("none", ""))) for name, ends in ranges.subsystems.items()]
    finish(
        as_json,
        dataclasses.asdict(ranges),
        [*table(("subsystem", "from", "to"), rows), *system_range(ranges)],
    )


def system_range(ranges: "LoadRange") -> list[str]:
    ends = "{:g} to {:g}".format(*ranges.system) if ranges.system else "none"
    return [f"Load range: {ends}" + (f" ({ranges.note})" if ranges.note else "")]


def plot(
    certificate: CertificateFile,
    device: DeviceName,
    output: Annotated[Path, Option("--output", "-o", metavar="FIG", help="A .png, .pdf or .svg file.")],
    axes: Annotated[str | None, Option(metavar="A,B", help="Two coordinates; by default the inputs.")] = None,
    backend: Backend = "auto",
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Plot a cross-section of a region through the operating point."""
    from kras.report.figures import check_figure_path, save_figure

    check_figure_path(output)
    region = kras.load_certificate(certificate).region(device)
    save_figure(kras.plot_region(region, None if axes is None else axes.split(","), backend=backend), output)
    finish(as_json, {"figure": str(output)}, [f"Figure: {output}"])


def screen(
    certificate: CertificateFile,
    conditions: Annotated[Path, Argument(metavar="CONDITIONS", help="A CSV file of load factors by bus.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="CSV", help="Write the verdicts here.")
    ] = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Give a verdict for each operating condition, with no new SDP."""
    protect(output, certificate, conditions)
    found = kras.screen(kras.load_certificate(certificate), conditions)
    rows = [
        (
            label,
            "certified" if certified else "not certified",
            name or "",
            "" if margin is None else f"{margin:.3g}",
            reason,
        )
        for label, certified, name, margin, reason in found.rows()
    ]
    if output:
        found.save(output)
    lines = (
        [f"Verdicts: {output}"] if output else table(("condition", "verdict", "limiting", "margin", ""), rows)
    )
    finish(as_json, vars(found), [*lines, f"{sum(found.certified)} of {len(rows)} conditions are certified."])


def prove(
    certificate: CertificateFile,
    box: Annotated[
        float | None, Option(metavar="R", help="The radius; by default the largest that it can prove.")
    ] = None,
    seconds: Annotated[float, Option(metavar="S", help="After this time the answer is 'undecided'.")] = 120.0,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="CERT", help="Write the certificate here, with the proof noted."),
    ] = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Prove that a whole box lies in the regions, rounding included."""
    from kras.certificate.model import with_evidence
    from kras.regions.proof import as_evidence

    protect(output)
    loaded = kras.load_certificate(certificate)
    proof = kras.prove(loaded, box, seconds=seconds)
    lines = [f"{'Proved' if proof.proved else 'Not proved'}: {proof.reason}"]
    if proof.device and proof.point is not None:
        lines.append(f"The point is {point_text(loaded.region(proof.device).coordinates, proof.point)}.")
    if proof.proved and output:
        with_evidence(loaded, *as_evidence(proof)).save(output)
    finish(as_json, {"proved": proof.proved, **vars(proof)}, lines, success=proof.proved)
