"""The commands that explore a certificate's regions."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import kras
from kras.cli.options import (
    AtLoad,
    Backend,
    CertificateFile,
    DeviceName,
    Json,
    Models,
    Ray,
    Seed,
    certificate_at,
    numbers,
    protect,
)
from kras.cli.terminal import finish, point_text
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


COMMANDS = sweep, plot
