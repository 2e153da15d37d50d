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
from kras.inequality.engine import Compilable, check_backend, over_coordinates
from kras.regions.axes import Axes, true_axes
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
_PLAINLY_AT_ONCE = 1 << 11
_PILOT_POINTS = 1024
_MOST_WITH_OWN_STORAGE = 10**7  # hours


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
    own_storage: bool = False  # whether each sample could have a storage matrix of its own
    notes: tuple[str, ...] = field(default=(), repr=False)  # what a sample inside does and does not say
    power_units: dict[str, str] = field(default_factory=dict, repr=False)  # of axes, times the network's base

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
    own_storage: bool = False,
) -> Sweep:
    """Draws a number of uniform `samples` from a box, and returns how many lie in `region`.

    `box` is a radius around the operating point, or the lowest and the highest corner. By default it follows
    the region's own extent. With `axes`, the box lies over those, as in `section`. `seed` sets the samples,
    and `confidence` is that of the bound. `save` names a .csv or .npy file for the samples and their margins.
    `backend` is "auto", "native", "cuda", "xla" or "reference", and `ray` is "local" or an address.
    `save_cuda` names a file for the text of the CUDA kernels.

    With `own_storage`, a sample at which the certificate's storage matrix fails may have one of its own. That
    region is wider, but each such sample takes about a millisecond, in this process and with no kernel.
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
    if own_storage and (samples > _MOST_WITH_OWN_STORAGE or ray or save_cuda is not None):
        raise InputError(
            "a storage matrix for each sample is found with no kernel and no Ray, "
            f"for at most {_MOST_WITH_OWN_STORAGE:.0e} samples"
        )
    if save is not None:
        _check_saving(save, samples)
    space = true_axes(region, region.coordinates if axes is None else axes, own_storage=own_storage)
    low, high = corners(space, box)
    samples = int(samples)
    began = time.perf_counter()
    if space.at_rest:
        sampler = Sampler.over(low, high, seed)
        inequality = space.compilable(_pilot(low, high))
    else:
        sampler = Sampler.over(*space.points(np.array([low, high])).values, seed)
        space, inequality = (
            Axes(region, region.coordinates, own_storage=own_storage),
            over_coordinates(region),
        )
    if save_cuda is not None:
        _save_cuda(save_cuda, region, inequality, sampler)
    with progress.task(f"Sweeping {region.name}", samples) as advance:
        if own_storage or inequality is None or (space.at_rest and backend == "reference"):
            tally, used = _count_plainly(space, sampler, samples, advance), "reference"
        elif ray:
            from kras.regions.shared_sweeps import count_on_ray

            tally, used = count_on_ray(ray, inequality, backend, sampler, samples, advance)
        else:
            chosen = inequality.backend(backend)
            tally = kernel.sweep(chosen, inequality.numbers, sampler, range(samples), 1, advance)
            used = chosen.name
    seconds = time.perf_counter() - began
    names = tuple(axis.name for axis in space.axes)
    if save is not None:
        _save(save, names, lambda points: space.margins(points, backend), sampler, samples)
    bound = outside_bound(samples - tally.inside, samples, confidence)
    worst = float(tally.margins[0]), sampler.points(tally.indices)[0]
    return Sweep(
        region.name,
        samples,
        tally.inside,
        *worst,
        bound,
        confidence,
        used,
        seconds,
        names,
        (low, high),
        own_storage,
        space.notes,
        space.power_units,
    )


def _pilot(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Points of a box, half of them on its faces, edges and corners."""
    shares = np.random.default_rng(0).uniform(size=(_PILOT_POINTS, len(low)))
    shares[::2] = np.clip(2 * shares[::2] - 0.5, 0, 1)
    return low + shares * (high - low)


def _count_plainly(space: Axes, sampler: Sampler, samples: int, advance: progress.Advance) -> Tally:
    tally = Tally()
    for start in range(0, samples, _PLAINLY_AT_ONCE):
        indices = np.arange(start, min(samples, start + _PLAINLY_AT_ONCE))
        margins = space.margins(sampler.points(indices))
        tally = tally.merged(Tally(len(indices), int(np.sum(margins >= 0)), margins, indices), 1)
        advance(len(indices))
    return tally


def _save_cuda(path: PathLike, region: Region, inequality: Compilable | None, sampler: Sampler) -> None:
    try:
        if inequality is None:
            raise InputError(
                f"{quoted(region.name)} has no CUDA kernel on these axes: only its at_rest finds its rest"
            )
        write_text(path, inequality.kernel.cuda_text(inequality.numbers, sampler))
    except UnsupportedPrimitive as error:
        raise InputError(f"{quoted(region.name)} has no CUDA kernel: {error}") from None


def check_radius(radius: float) -> float:
    """As a float, if it is one that a box can have."""
    if not (isinstance(radius, numbers.Real) and 0 <= float(radius) <= 1e6):
        raise InputError(f"a box's radius must lie between 0 and 1e6, not {radius}")
    return float(radius)


def corners(space: Axes, box: Box | None) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest corner of a box as `sweep` takes it."""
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
