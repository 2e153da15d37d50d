"""Proves that a whole box lies in the regions, by branch and bound."""

import math
import time

import numpy as np
from threadpoolctl import threadpool_limits

from kras import progress
from kras.certificate.claims import box_claim, with_requirement
from kras.certificate.model import PROVED, Certificate, Evidence, nonlinear_regions
from kras.certificate.region import Region
from kras.errors import InputError, quoted
from kras.proof.cells import CellTest
from kras.proof.outcome import Proof, limits_of
from kras.system.study import Case
from kras.system.true_models import region_fault
from kras.verify.local import plain_margins
from kras.verify.recheck import box_points, derivative_fault
from kras.verify.symmetry import turn_fault
from kras_kernels.graph.unroll import UnsupportedPrimitive

_ENTRIES_AT_ONCE = 1 << 21
_LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 1e-7
_NARROWEST = 1e-13  # of a coordinate's size


def prove_box(certificate: Certificate, box: float | None, seconds: float) -> Proof:
    """With no `box`, the largest that it can prove. The certificate's matrices have passed `matrix_fault`."""
    for region in certificate.regions:
        if untrue := region_fault(region.subsystem):
            return Proof("invalid", f"{quoted(region.name)} {untrue}", box)
    provers = [_Prover(region) for region in certificate.regions]
    deadline = time.monotonic() + seconds
    radius = _sampled_radius(certificate) if box is None else box
    with threadpool_limits(1, "blas"), progress.task("Proving", len(provers)) as advance:
        for done, prover in enumerate(provers):
            while True:
                # A search for the largest box keeps time for the other subsystems, and for smaller boxes.
                left = deadline - time.monotonic()
                share = left if box is not None else left / max(3, (len(provers) - done) / 3)
                failure = prover.run(radius, time.monotonic() + share)
                if failure is None:
                    break
                if box is not None or radius < _SMALLEST_RADIUS:
                    return failure
                radius = _rounded_down(radius * (0.95 if failure.outcome == "outside" and left > 0 else 0.7))
            advance(1)
    # A region's margin is of the Jacobian that JAX gives, which a model with its own derivative rule may
    # falsify.
    for region in certificate.regions:
        points = box_points(region, radius, 64)
        if fault := (
            None if region.subsystem.device.linear else derivative_fault(region, points)
        ) or turn_fault(region, points):
            return Proof("invalid", f"in {box_claim(radius)}, {fault}", box)
    return _proved(certificate, radius, sum(prover.cells for prover in provers))


def _proved(certificate: Certificate, radius: float, cells: int) -> Proof:
    requirement, case = certificate.requirement, certificate.study.case
    box = box_claim(radius)
    limits = []
    if certificate.terminal:
        reason = (
            f"every device satisfies its {f'inequality for {requirement}' if requirement else 'inequality'}"
        )
        reason += f" throughout {box}"
        limits.append("with terminal ports this speaks of each device alone, and of no equilibrium")
    else:
        where = "at the study's own loads" if case == Case() else case
        verdict = f"has {requirement} in every mode" if requirement else "is stable"
        reason = f"every equilibrium in {box} {verdict}, {where}"
    limits += limits_of(certificate)
    detail = "; ".join([f"by enclosures over {cells:,} cells", *limits])
    evidence = Evidence(with_requirement(box, requirement), PROVED, detail)
    return Proof("proved", "; ".join([reason, *limits]), radius, cells, evidence=(evidence,))


def _sampled_radius(certificate: Certificate) -> float:
    """A little less than the largest radius at which no corner or sample lies outside."""
    high = _LARGEST_RADIUS
    for region in nonlinear_regions(certificate):

        def fits(radius: float, region: Region = region) -> bool:
            return bool(
                plain_margins(region, region.subsystem.parameters, box_points(region, radius, 32)).clear.all()
            )

        if not fits(high):
            low = _SMALLEST_RADIUS
            while high > 1.005 * low:
                middle = math.sqrt(low * high)
                low, high = (middle, high) if fits(middle) else (low, middle)
            high = low
    return high if high == _LARGEST_RADIUS else _rounded_down(0.98 * high)


def _rounded_down(radius: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(radius)) - 2)
    return float(f"{math.floor(radius / unit) * unit:.3g}")


class _Prover:
    def __init__(self, region: Region) -> None:
        self.region = region
        self.cells = 0
        try:
            self._test = CellTest(region)
        except UnsupportedPrimitive as error:
            raise InputError(
                f"{quoted(region.name)} uses the JAX primitive '{error.name}', which has no sound enclosure"
            ) from None
        corners = 2 ** min(8, len(self._test.relevant))
        self._batch = int(np.clip(_ENTRIES_AT_ONCE // (corners * (len(region.P) + 2) ** 2), 16, 512))

    def run(self, radius: float, deadline: float) -> Proof | None:
        """None when the box is proved. Depth comes first, which bounds the memory and finds narrow faults."""
        low, high = self.region.subsystem.box(radius)
        if failure := self._outside(box_points(self.region, radius, 0), radius):
            return failure
        scale = np.maximum(1, np.abs(self.region.point))
        stack = np.array([[low - 1e-15 * (1 + radius) * scale, high + 1e-15 * (1 + radius) * scale]])
        self.cells = 0
        while len(stack):
            stack, cells = stack[: -self._batch], stack[-self._batch :]
            found = self._test.examine(cells[:, 0], cells[:, 1])
            self.cells += len(cells)
            if found.inside.all():
                continue
            cells = cells[~found.inside]
            left = np.flatnonzero(~found.inside)
            likeliest = left[np.argsort(np.isfinite(found.looseness[left]), kind="stable")[:128]]
            if failure := self._outside(np.clip(found.suspects[likeliest], low, high), radius):
                return failure
            widths = cells[:, 1] - cells[:, 0]
            axes = self._axes_to_cut(cells, widths / scale, found.looseness[left], found.defined[left])
            rows = np.arange(len(cells))
            late = time.monotonic() > deadline
            if late or np.any(widths[rows, axes] < _NARROWEST * scale[axes]):
                cause = "the time ran out" if late else "its margin comes too close to zero"
                reason = f"undecided for {quoted(self.region.name)} after {self.cells:,} cells: {cause}"
                return Proof("undecided", reason, radius, self.cells, self.region.name)
            halves = np.repeat(cells, 2, axis=0)
            halves[2 * rows, 1, axes] = halves[2 * rows + 1, 0, axes] = cells[rows, :, axes].mean(axis=1)
            stack = np.concatenate([stack, halves])
        return None

    def _axes_to_cut(
        self, cells: np.ndarray, widths: np.ndarray, looseness: np.ndarray, defined: np.ndarray
    ) -> np.ndarray:
        """The coordinate without whose width the remainder is least; where none stands out, the widest."""
        gains = np.zeros(widths.shape)
        middle = cells.mean(axis=1)
        for k in self._test.relevant:
            flat = cells.copy()
            flat[:, :, k] = middle[:, k, None]
            rest = self._test.examine(flat[:, 0], flat[:, 1], decide=False).looseness
            with np.errstate(all="ignore"):
                removed = np.nan_to_num(1 - rest / looseness, neginf=0).clip(0)
                gains[:, k] = removed + 0.01 * widths[:, k] / widths.max(axis=1)
        # A cell that fails only at a limit may need a cut that does nothing for the matrix.
        by_gain = (defined | np.isinf(looseness)) & gains.any(axis=1)
        return np.argmax(np.where(by_gain[:, None], gains, widths), axis=1)

    def _outside(self, points: np.ndarray, radius: float) -> Proof | None:
        region = self.region
        margins = plain_margins(region, region.subsystem.parameters, points).values
        if margins.min() >= 0:
            return None
        reason = (
            f"{box_claim(radius)} has a point outside the region of {quoted(region.name)} (margin "
            f"{margins.min():.3g})"
        )
        return Proof("outside", reason, radius, self.cells, region.name, points[np.argmin(margins)])
