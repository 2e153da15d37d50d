"""The commands that explore a certificate's regions."""

import dataclasses
import re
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
from kras.cli.terminal import finish
from kras.errors import InputError, quoted

if TYPE_CHECKING:
    from kras.certificate.region import Region
    from kras.regions.sweeps import Sweep

Samples = Annotated[str, Option(metavar="N", help="How many samples, such as 1e9.")]
Axes = Annotated[
    str | None, Option(metavar="A,B", help="Coordinates, parameters, or the terminal's P, Q, V or angle.")
]
Limits = Annotated[
    str | None,
    Option(metavar="LO:HI,LO:HI", help="The range on each axis. For P or Q in MW or Mvar, write 500:800MW."),
]
OwnStorage = Annotated[
    bool,
    Option("--own-storage", help="The wider region, with a storage matrix for each point. It is far slower."),
]


def _limits(text: str | None, axes: str | None, region: "Region") -> list[list[float]] | None:
    if text is None:
        return None
    from kras.regions.axes import POWER_UNITS, axis_named

    ranges = []
    names = [] if axes is None else axes.split(",")
    for k, part in enumerate(text.split(",")):
        ends, unit = re.fullmatch(r"(.*?)\s*(mw|mvar|)\s*", part, re.IGNORECASE | re.DOTALL).groups()  # type: ignore[union-attr]
        axis = axis_named(region, names[k].strip()) if unit and k < len(names) else None
        if unit and not (axis and axis.is_power and POWER_UNITS[axis.name].lower() == unit.lower()):
            raise InputError(
                f"--limits: {quoted(part)} needs the terminal's P for MW, or its Q for Mvar, in --axes"
            )
        base = (region.base_mva or 1.0) if unit else 1.0
        ranges.append([end / base for end in numbers(ends, "LO:HI", "--limits")])
    return ranges


def sample_count(text: str) -> int:
    """From a text such as 1e9."""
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
    own_storage: OwnStorage = False,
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
        Path | None, Option(metavar="FILE.cu", help="Also write the CUDA kernels' text.")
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
    ends = _limits(limits, axes, region)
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
        own_storage=own_storage,
    )
    show_sweep(found, as_json, with_box=box is None, base_mva=region.base_mva)


def show_sweep(
    found: "Sweep", as_json: bool, *, with_box: bool = False, base_mva: float | None = None
) -> None:
    """With a `base_mva`, its lines give the terminal's P and Q in MW and Mvar too."""

    def in_units(name: str, *values: float) -> str:
        text = " to ".join(f"{value:.6g}" for value in values)
        if base_mva and (unit := found.power_units.get(name)):
            text += f" ({' to '.join(f'{base_mva * value:.5g}' for value in values)} {unit})"
        return text

    worst = (
        f"{name} = {in_units(name, x)}" for name, x in zip(found.coordinates, found.worst_point, strict=True)
    )
    lines = [
        f"{found.inside:,} of {found.samples:,} samples lie in the region of {found.device} "
        f"({100 * found.share:.9g} %).",
        f"With {100 * found.confidence:g} % confidence, "
        f"a share of at most {found.outside_at_most:.4g} of the box lies outside.",
        f"The worst margin is {found.worst_margin:.6g}, at {', '.join(worst)}.",
        f"Backend: {found.backend}, {found.seconds:.3g} s with its compilation.",
    ]
    if with_box and len(found.coordinates) == len(found.corners[0]):
        sides = (
            f"{name} {in_units(name, low, high)}"
            for name, low, high in zip(found.coordinates, *found.corners, strict=True)
        )
        lines.append(f"The box: {', '.join(sides)}.")
    lines += found.notes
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
    own_storage: OwnStorage = False,
    load: AtLoad = None,
    backend: Backend = "auto",
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Plot a cross-section of a region, by default over its inputs, or P and Q with terminal ports."""
    from kras.certificate.region import coordinate_index
    from kras.regions.sections import plane_of
    from kras.report.figures import check_figure_path, save_figure

    check_figure_path(output)
    region = certificate_at(certificate, load).region(device)
    point = region.point
    for name, _, value in (part.partition("=") for part in (at.split(",") if at else ())):
        (point[coordinate_index(region.coordinates, name, device)],) = numbers(
            value, "a number", f"--at {name}="
        )
    names = None if axes is None else axes.split(",")
    cut = point if at else None
    window = _limits(limits, axes, region)
    figure = kras.plot_region(region, names, at=cut, limits=window, backend=backend, own_storage=own_storage)
    save_figure(figure, output)
    notes = plane_of(region, names, cut, own_storage=own_storage).notes
    finish(
        as_json,
        {"figure": str(output), "own_storage": own_storage, "notes": notes},
        [f"Figure: {output}", *notes],
    )


COMMANDS = sweep, plot
