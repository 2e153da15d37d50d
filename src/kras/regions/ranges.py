"""How far every load can be scaled before a subsystem leaves its region."""

from dataclasses import dataclass

import numpy as np

from kras import limits, progress
from kras.certificate.model import KEEP_LOADS, Certificate, folded
from kras.certificate.recheck import matrix_fault
from kras.certificate.recheck_local import margins_at
from kras.system.loading import Loading

Interval = tuple[float, float]
_STEP, _FINE_STEPS, _BLOCK = 0.005, 10, 100


@dataclass(frozen=True)
class LoadRange:
    """Intervals of the load scale around 1, with ends that lie inside by less than 0.0005.

    An interval is None where not even scale 1 is covered.
    """

    system: Interval | None
    subsystems: dict[str, Interval | None]
    note: str = ""


def load_range(certificate: Certificate) -> LoadRange:
    names, loading = list(certificate.matrices), Loading(certificate.study)
    fault, note = matrix_fault(certificate), ""
    if not names:
        return LoadRange(None, {}, fault or "")
    ends = np.ones((2, len(names)))
    at_one = margins_at(certificate, loading.equations.nominal).clear[0]
    if any(subsystem.is_load for subsystem in folded(certificate)):
        note = f"loads are folded into the network, so only scale 1 is covered; {KEEP_LOADS}"
    else:
        highest = min(limits.LOAD_SCALE, max(3.0, 2 * (certificate.claims.loads or (1, 1))[1]))
        with progress.task("Following the load"):
            ends = np.array([_walk(certificate, loading, limit) for limit in (0.0, highest)])
        if ends[1].min() == highest:
            note = f"the search stopped at scale {highest:g}"
    ranges = {
        name: (low, high) if inside else None
        for name, low, high, inside in zip(names, *ends.tolist(), at_one, strict=True)
    }
    if fault or not at_one.all():
        return LoadRange(
            None, ranges, f"nothing is certified: {fault or 'the power flow lies outside a region'}"
        )
    return LoadRange((float(ends[0].max()), float(ends[1].min())), ranges, note)


def _walk(certificate: Certificate, loading: Loading, limit: float) -> np.ndarray:
    """For each subsystem, the last scale from 1 towards `limit` before it first leaves its region."""

    def inside(scales: np.ndarray) -> np.ndarray:
        points, found = loading.at_scales(np.round(scales, 6))
        return margins_at(certificate, points).clear & found[:, None]

    step, count = np.sign(limit - 1) * _STEP, int(abs(limit - 1) / _STEP + 1e-6)
    passed, going = np.zeros(len(certificate.matrices), int), np.ones(len(certificate.matrices), bool)
    for start in range(0, count, _BLOCK):
        unbroken = np.cumprod(inside(1 + step * np.arange(start + 1, min(count, start + _BLOCK) + 1)), axis=0)
        passed += going * unbroken.sum(axis=0)
        going &= unbroken[-1] > 0
        if not going.any():
            break
    ends = 1 + step * passed
    if not going.all():
        coarse, which = np.unique(ends[~going], return_inverse=True)
        fine = inside((coarse[:, None] + step / _FINE_STEPS * np.arange(1, _FINE_STEPS)).ravel())
        own = fine.reshape(len(coarse), _FINE_STEPS - 1, -1)[which, :, np.flatnonzero(~going)]
        ends[~going] += step / _FINE_STEPS * np.cumprod(own, axis=1).sum(axis=1)
    return np.round(ends, 6) + 0.0
