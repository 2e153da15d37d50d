"""Uniform samples of a box, counted by the sweep engine."""

import numbers
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from kras import limits, progress
from kras.certificate.claims import box_claim
from kras.certificate.model import SAMPLED, Certificate, Evidence, nonlinear_regions
from kras.certificate.region import Region
from kras.errors import InputError, quoted
from kras.files import PathLike, check_writable, replacing, write_csv, write_text
from kras.formats.arguments import as_region
from kras.inequality.engine import backend_for, check_backend, kernel_of, kernel_parameters
from kras.regions.axes import Axes
from kras.regions.extent import own_box
from kras.tabular import Tabular
from kras_kernels import kernel
from kras_kernels.graph.unroll import UnsupportedPrimitive
from kras_kernels.sampling import Sampler
from kras_kernels.tally import Tally

Box = float | tuple[ArrayLike, ArrayLike]
# The search draws with seeds from here on, so a user's sweep never meets samples that shaped the certificate.
SEARCH_SEEDS = 2**64
_ROWS_AT_ONCE = 1 << 18
_AT_REST_AT_ONCE = 1 << 13


@dataclass(frozen=True)
class Sweep(Tabular):
    """With the given `confidence`, at most the share `outside_at_most` of the box lies outside the region."""

    device: str
    samples: int
    inside: int
    worst_margin: float
    worst_point: np.ndarray
    outside_at_most: float
    confidence: float
    backend: str
    seconds: float
    coordinates: tuple[str, ...] = ()
    corners: tuple[np.ndarray, ...] = field(default=(), repr=False)  # the lowest and the highest

    @property
    def share(self) -> float:
        """Of the samples that lie inside."""
        return self.inside / self.samples

    def table(self) -> tuple[list[str], list[tuple]]:
        header = ["device", "samples", "inside", "outside at most", "worst margin", "backend"]
        return header, [
            (self.device, self.samples, self.inside, self.outside_at_most, self.worst_margin, self.backend)
        ]


def sweep(
    region: Region,
    samples: int,
    box: Box | None = None,
    *,
    axes: Sequence[str] | None = None,
    seed: int = 0,
    backend: str = "auto",
    confidence: float = 0.99,
    save: PathLike | None = None,
    ray: str | None = None,
    save_cuda: PathLike | None = None,
) -> Sweep:
    """Draws a number of uniform `samples` from a box, and returns how many lie in `region`.

    `box` is a radius around the operating point, or the lowest and the highest corner. By default it follows
    the region's own extent. With `axes`, the box lies over those, as in `section`. `seed` sets the samples,
    and `confidence` is that of the bound. `save` names a .csv or .npy file for the samples and their margins.
    `backend` is "auto", "native", "cuda", "xla" or "reference", and `ray` is "local" or an address.
    `save_cuda` names a file for the text of the CUDA kernel.
    """
    region = as_region(region)
    check_backend(backend)
    if not (
        isinstance(samples, numbers.Real)
        and 1 <= float(samples) <= limits.SAMPLES
        and float(samples).is_integer()
    ):
        raise InputError(
            f"the number of samples must be a whole number from 1 to {limits.SAMPLES:.0e}, not {samples}"
        )
    if not 0 <= seed < SEARCH_SEEDS:
        raise InputError(f"the seed must lie between 0 and 2^64, not {seed}")
    if not 0 < confidence < 1:
        raise InputError(f"the confidence must lie between 0 and 1, not {confidence}")
    if save is not None:
        _check_saving(save, samples)
    space = Axes(region, region.coordinates if axes is None else axes)
    names = tuple(axis.name for axis in space.axes)
    low, high = corners(space, box)
    samples = int(samples)
    sampler = Sampler.over(low, high, seed)
    if save_cuda is not None:
        try:
            whole = Sampler.over(*space.points(np.array([low, high])).values, seed)
            write_text(save_cuda, kernel_of(region).cuda_text(kernel_parameters(region), whole))
        except UnsupportedPrimitive as error:
            raise InputError(f"{quoted(region.name)} has no CUDA kernel: {error}") from None
    began = time.perf_counter()
    with progress.task(f"Sweeping {region.name}", samples) as advance:
        if space.at_rest:
            tally = _count_at_rest(space, sampler, samples, advance)
            used = "at rest"
        else:
            sampler = Sampler.over(*space.points(np.array([low, high])).values, seed)
            if ray:
                from kras.regions.shared_sweeps import count_on_ray

                tally, used = count_on_ray(ray, region, backend, sampler, samples, advance)
            else:
                chosen = backend_for(region, backend)
                tally = kernel.sweep(chosen, kernel_parameters(region), sampler, range(samples), 1, advance)
                used = chosen.name
            space = Axes(region, names := region.coordinates)
    seconds = time.perf_counter() - began
    if save is not None:
        _save(save, names, lambda points: space.margins(points, backend), sampler, samples)
    bound = outside_bound(samples - tally.inside, samples, confidence)
    worst = float(tally.margins[0]), sampler.points(tally.indices)[0]
    return Sweep(
        region.name, samples, tally.inside, *worst, bound, confidence, used, seconds, names, (low, high)
    )


def _count_at_rest(space: Axes, sampler: Sampler, samples: int, advance: progress.Advance) -> Tally:
    tally = Tally()
    for start in range(0, samples, _AT_REST_AT_ONCE):
        indices = np.arange(start, min(samples, start + _AT_REST_AT_ONCE))
        margins = space.margins(sampler.points(indices))
        tally = tally.merged(Tally(len(indices), int(np.sum(margins >= 0)), margins, indices), 1)
        advance(len(indices))
    return tally


def check_radius(radius: float) -> float:
    if not (isinstance(radius, numbers.Real) and 0 <= float(radius) <= 1e6):
        raise InputError(f"a box's radius must lie between 0 and 1e6, not {radius}")
    return float(radius)


def corners(space: Axes, box: Box | None) -> tuple[np.ndarray, np.ndarray]:
    if box is None:
        return own_box(space)
    try:
        ends = np.asarray(box, float)
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.ndim == 0:
        reach = check_radius(float(ends)) * space.scale
        return space.centre - reach, space.centre + reach
    if ends.shape != (2, len(space.axes)) or not (np.all(ends[0] <= ends[1]) and np.all(np.abs(ends) < 1e30)):
        names = ", ".join(axis.name for axis in space.axes)
        raise InputError(f"a box of {quoted(space.region.name)} is a lowest and a highest ({names})")
    return ends[0], ends[1]


def outside_bound(outside: int, samples: int, confidence: float) -> float:
    """The exact one-sided binomial bound (Clopper and Pearson, 1934)."""
    if outside in (0, samples):
        return 1.0 if outside else float(-np.expm1(np.log1p(-confidence) / samples))
    from scipy.special import betaincinv

    return float(betaincinv(outside + 1, samples - outside, confidence))


def sample_box(
    certificate: Certificate, radius: float, samples: int, backend: str
) -> tuple[list[Sweep], Evidence]:
    """Fresh samples for every nonlinear subsystem."""
    sweeps = [sweep(region, samples, radius, backend=backend) for region in nonlinear_regions(certificate)]
    outside = sum(found.samples - found.inside for found in sweeps)
    bound = max((found.outside_at_most for found in sweeps), default=0.0)
    detail = f"{outside or 'none'} of {samples:,} fresh samples a subsystem fell outside"
    limit = f"with 99 % confidence for each, at most a share of {bound:.2g} does"
    return sweeps, Evidence(box_claim(radius), SAMPLED, f"{detail}; {limit}")


def _check_saving(path: PathLike, samples: int) -> None:
    if Path(path).suffix.lower() not in (".csv", ".npy"):
        raise InputError(f"{path}: samples are saved as .csv or .npy")
    if samples > limits.SAVED_SAMPLES:
        raise InputError(
            f"{path}: at most {limits.SAVED_SAMPLES:.0e} samples are saved; "
            "the first ones are the same for any count"
        )
    check_writable(path)


def _save(
    path: PathLike,
    names: Sequence[str],
    margins: Callable[[np.ndarray], np.ndarray],
    sampler: Sampler,
    samples: int,
) -> None:
    def blocks() -> Iterator[np.ndarray]:
        with progress.task(f"Saving {path}", samples) as advance:
            for start in range(0, samples, _ROWS_AT_ONCE):
                points = sampler.points(np.arange(start, min(samples, start + _ROWS_AT_ONCE)))
                yield np.column_stack([points, margins(points)])
                advance(len(points))

    if Path(path).suffix.lower() == ".csv":
        write_csv(path, [*names, "margin"], (row for block in blocks() for row in block.tolist()))
        return
    header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": (samples, len(names) + 1)}
    with replacing(path) as draft, draft.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for block in blocks():
            file.write(block.tobytes())
