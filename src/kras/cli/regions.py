"""The commands that explore a certificate's regions."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import kras
from kras.cli.options import (
    AtLoad,
    Backend,
    CertificateFile,
    DeviceName,
    Dispatch,
    Encoding,
    Figure,
    Json,
    Models,
    Mw,
    Ray,
    Seed,
    certificate_at,
    numbers,
    protect,
)
from kras.cli.terminal import finish, note_lines, point_text, table
from kras.cli.verdicts import range_lines, range_values
from kras.errors import InputError

if TYPE_CHECKING:
    from kras.regions.sweeps import Sweep

Samples = Annotated[str, Option(metavar="N", help="How many samples, such as 1e9.")]
Axes = Annotated[
    str | None, Option(metavar="A,B", help="Coordinates, parameters, or the terminal's P, Q, V or angle.")
]
Limits = Annotated[str | None, Option(metavar="LO:HI,LO:HI", help="The range on each axis.")]


def _limits(text: str | None) -> list[list[float]] | None:
    return None if text is None else [numbers(part, "LO:HI", "--limits") for part in text.split(",")]


def sample_count(text: str) -> int:
    (count,) = numbers(text, "a number", "--samples")
    if not count.is_integer():
        raise InputError(f"--samples takes a whole number, not {text}")
    return int(count)


def sweep(
    certificate: CertificateFile,
    device: DeviceName,
    box: Annotated[
        float | None,
        Option(
            metavar="R", help="The box's radius, as a share of max(1, |z|); by default the region's extent."
        ),
    ] = None,
    axes: Axes = None,
    limits: Limits = None,
    load: AtLoad = None,
    samples: Samples = "1e6",
    seed: Seed = 0,
    backend: Backend = "auto",
    confidence: Annotated[float, Option(metavar="C", help="Of the bound on the share outside.")] = 0.99,
    save: Annotated[
        Path | None,
        Option("--save", "--output", "-o", metavar="FILE", help="Save samples and margins as .csv or .npy."),
    ] = None,
    save_cuda: Annotated[
        Path | None, Option(metavar="FILE.cu", help="Also write the CUDA kernel's text.")
    ] = None,
    ray: Ray = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Count the uniform samples of a box that lie in a subsystem's region."""
    count = sample_count(samples)
    for file in (save, save_cuda):
        protect(file, certificate)
    if limits and box is not None:
        raise InputError("give --box or --limits, and not both")
    region = certificate_at(certificate, load).region(device)
    ends = _limits(limits)
    found = kras.sweep(
        region,
        count,
        tuple(zip(*ends, strict=True)) if ends else box,  # type: ignore[arg-type]
        axes=None if axes is None else axes.split(","),
        seed=seed,
        backend=backend,
        confidence=confidence,
        save=save,
        save_cuda=save_cuda,
        ray=ray,
    )
    show_sweep(found, as_json, with_box=box is None)


def show_sweep(found: "Sweep", as_json: bool, *, with_box: bool = False) -> None:
    lines = [
        f"{found.inside:,} of {found.samples:,} samples lie in the region of {found.device} "
        f"({100 * found.share:.9g} %).",
        f"With {100 * found.confidence:g} % confidence, "
        f"a share of at most {found.outside_at_most:.4g} of the box lies outside.",
        f"The worst margin is {found.worst_margin:.6g}, "
        f"at {point_text(found.coordinates, found.worst_point)}.",
        f"Backend: {found.backend}, {found.seconds:.3g} s with its compilation.",
    ]
    if with_box and len(found.coordinates) == len(found.corners[0]):
        sides = (
            f"{name} {low:.5g} to {high:.5g}"
            for name, low, high in zip(found.coordinates, *found.corners, strict=True)
        )
        lines.append(f"The box: {', '.join(sides)}.")
    lines += ["Each sample is a verdict on this device alone, at rest."] * (found.backend == "at rest")
    finish(as_json, dataclasses.asdict(found) | {"share": found.share}, lines)


def load_range(
    certificate: CertificateFile, output: Figure = None, models: Models = None, as_json: Json = False
) -> None:
    """Find the load scales at which each subsystem stays in its region."""
    loaded = kras.load_certificate(certificate)
    ranges = kras.load_range(loaded)
    if output:
        from kras.report.figures import save_figure

        save_figure(kras.plot_load_range(ranges), output)
    rows = [(name, *(ends or ("none", ""))) for name, ends in ranges.subsystems.items()]
    lines = [
        *table(("subsystem", "from", "to"), rows),
        *range_lines(ranges, loaded),
        *note_lines(loaded.study.notes),
    ]
    finish(as_json, range_values(ranges) | {"notes": loaded.study.notes}, lines)


def plot(
    certificate: CertificateFile,
    device: DeviceName,
    output: Annotated[Path, Option("--output", "-o", metavar="FIG", help="A .png, .pdf or .svg file.")],
    axes: Axes = None,
    limits: Limits = None,
    at: Annotated[
        str | None,
        Option(metavar="NAME=VALUE,...", help="Cut through the point with these coordinates changed."),
    ] = None,
    load: AtLoad = None,
    backend: Backend = "auto",
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Plot a cross-section of a region, by default over its inputs."""
    from kras.certificate.region import coordinate_index
    from kras.report.figures import check_figure_path, save_figure

    check_figure_path(output)
    region = certificate_at(certificate, load).region(device)
    point = region.point
    for name, _, value in (part.partition("=") for part in (at.split(",") if at else ())):
        (point[coordinate_index(region.coordinates, name, device)],) = numbers(
            value, "a number", f"--at {name}="
        )
    names = None if axes is None else axes.split(",")
    save_figure(
        kras.plot_region(region, names, at=point if at else None, limits=_limits(limits), backend=backend),
        output,
    )
    finish(as_json, {"figure": str(output)}, [f"Figure: {output}"])


def screen(
    certificate: CertificateFile,
    conditions: Annotated[Path, Argument(metavar="CONDITIONS", help="A CSV file of load factors by bus.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="CSV", help="Write the verdicts here.")
    ] = None,
    mw: Mw = False,
    dispatch: Dispatch = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Give a verdict for each operating condition, with no new SDP."""
    from kras.text_encoding import reading_as

    protect(output, certificate, conditions)
    loaded = kras.load_certificate(certificate)
    with reading_as(encoding):
        found = kras.screen(loaded, conditions, mw=mw, dispatch=dispatch)
    rows = [
        (
            label,
            "certified" if certified else "not certified",
            name or "",
            "" if reserve is None else f"{100 * reserve:.0f} %",
            reason,
        )
        for label, certified, name, _, reason, reserve in found.table()[1]
    ]
    if output:
        found.save(output)
    lines = (
        [f"Verdicts: {output}"]
        if output
        else table(("condition", "verdict", "limiting", "reserve", ""), rows)
    )
    finish(
        as_json,
        vars(found),
        [
            *lines,
            f"{sum(found.certified)} of {len(rows)} conditions are certified.",
            *note_lines(found.notes),
        ],
    )


def prove(
    certificate: CertificateFile,
    box: Annotated[
        float | None, Option(metavar="R", help="The radius; by default the largest that it can prove.")
    ] = None,
    load: AtLoad = None,
    seconds: Annotated[float, Option(metavar="S", help="After this time the answer is 'undecided'.")] = 120.0,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="CERT", help="Write the certificate here, with the proof noted."),
    ] = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Prove that a whole box lies in the regions, rounding included."""
    from kras.regions.proof import with_proof

    protect(output, *([] if load is None else [certificate]))
    loaded = certificate_at(certificate, load)
    proof = kras.prove(loaded, box, seconds=seconds)
    lines = [f"{'Proved' if proof.proved else 'Not proved'}: {proof.reason}"]
    if proof.device and proof.point is not None:
        lines.append(f"The point is {point_text(loaded.region(proof.device).coordinates, proof.point)}.")
    saved = True
    if proof.proved and output:
        verdict = kras.check(loaded)
        if saved := verdict.certified:
            with_proof(loaded, verdict, proof).save(output)
            lines += [
                f"Left out of {output}, as it was not repeated: {item.claim}: {item.level}"
                for item in verdict.not_repeated
            ]
        else:
            lines.append(f"Nothing was saved, as the certificate's own claims fail: {verdict.reason}")
    values = {"proved": proof.proved, **vars(proof), "notes": loaded.study.notes}
    finish(as_json, values, [*lines, *note_lines(loaded.study.notes)], success=proof.proved and saved)
