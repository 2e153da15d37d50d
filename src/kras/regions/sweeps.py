"""Uniform samples of a box, counted by the sweep engine."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from kras import limits, progress
from kras.certificate.model import SAMPLED, Certificate, Evidence, box_claim, nonlinear_regions
from kras.certificate.region import Region, engine, parameters
from kras.errors import InputError, quoted
from kras.files import PathLike, check_writable, replacing, write_csv
from kras_kernels import kernel
from kras_kernels.sampling import Sampler

Box = float | tuple[ArrayLike, ArrayLike]
# The search draws with seeds from here on, so a user's sweep never meets samples that shaped the certificate.
SEARCH_SEEDS = 2**64
_ROWS_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Sweep:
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

    @property
    def share(self) -> float:
        return self.inside / self.samples


def sweep(
    region: Region,
    samples: int,
    box: Box,
    *,
    seed: int = 0,
    backend: str = "auto",
    confidence: float = 0.99,
    save: PathLike | None = None,
    ray: str | None = None,
) -> Sweep:
    """`box` is a radius around the operating point, or the lowest and the highest corner.

    `save` names a .csv or .npy file for the samples and their margins. `ray` is "local" or an address.
    """
    if not (1 <= samples <= limits.SAMPLES and samples == int(samples)):
        raise InputError(
            f"the number of samples must be a whole number from 1 to {limits.SAMPLES:.0e}, not {samples}"
        )
    if not 0 <= seed < SEARCH_SEEDS:
        raise InputError(f"the seed must lie between 0 and 2^64, not {seed}")
    if not 0 < confidence < 1:
        raise InputError(f"the confidence must lie between 0 and 1, not {confidence}")
    if save is not None:
        _check_saving(save, samples)
    samples, sampler = int(samples), Sampler.over(*corners(region, box), seed)
    began = time.perf_counter()
    with progress.task(f"Sweeping {region.name}", samples) as advance:
        if ray:
            from kras.regions.shared_sweeps import count_on_ray

            tally, used = count_on_ray(ray, region, backend, sampler, samples, advance)
        else:
            chosen = engine(region, backend)
            tally = kernel.sweep(chosen, parameters(region), sampler, range(samples), 1, advance)
            used = chosen.name
    seconds = time.perf_counter() - began
    if save is not None:
        _save(save, region, backend, sampler, samples)
    bound = outside_bound(samples - tally.inside, samples, confidence)
    worst = float(tally.margins[0]), sampler.points(tally.indices)[0]
    return Sweep(region.name, samples, tally.inside, *worst, bound, confidence, used, seconds)


def check_radius(radius: float) -> float:
    if not 0 <= radius <= 1e6:
        raise InputError(f"a box's radius must lie between 0 and 1e6, not {radius:g}")
    return float(radius)


def corners(region: Region, box: Box) -> tuple[np.ndarray, np.ndarray]:
    ends = np.asarray(box, float)
    if ends.ndim == 0:
        return region.subsystem.box(check_radius(float(ends)))
    if ends.shape != (2, len(region.point)) or not (
        np.all(ends[0] <= ends[1]) and np.all(np.abs(ends) < 1e30)
    ):
        raise InputError(
            f"a box of {quoted(region.name)} is a lowest and a highest ({', '.join(region.coordinates)})"
        )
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


def _save(path: PathLike, region: Region, backend: str, sampler: Sampler, samples: int) -> None:
    def blocks() -> Iterator[np.ndarray]:
        with progress.task(f"Saving {path}", samples) as advance:
            for start in range(0, samples, _ROWS_AT_ONCE):
                points = sampler.points(np.arange(start, min(samples, start + _ROWS_AT_ONCE)))
                yield np.column_stack([points, region.margin(points, backend)])
                advance(len(points))

    if Path(path).suffix.lower() == ".csv":
        write_csv(
            path, [*region.coordinates, "margin"], (row for block in blocks() for row in block.tolist())
        )
        return
    header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": (samples, len(region.point) + 1)}
    with replacing(path) as draft, draft.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for block in blocks():
            file.write(block.tobytes())
