"""The only place that says "certified". It trusts no solver and no fast kernel."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kras import progress
from kras.certificate.model import (
    CHECKED,
    KEEP_LOADS,
    PROVED,
    Certificate,
    Evidence,
    box_claim,
    folded,
    nonlinear_regions,
)
from kras.certificate.recheck_coupling import coupling_holds
from kras.certificate.recheck_local import margins_at, plain_margins
from kras.certificate.region import Region
from kras.certificate.slope import Slope
from kras.certificate.verified import Ball, gamma, positive_definite, upward
from kras.errors import quoted, some
from kras.system.equations import Points, equations_of
from kras.system.loading import Loading, check_scale
from kras.system.multistart import as_points
from kras.system.spectrum import no_equilibrium

ROWS_AT_ONCE = 512
_CORNERS, _SAMPLES = 1024, 512
_RESIDUAL = 1e-10  # of the size of an equation's terms


@dataclass(frozen=True)
class Verdict:
    certified: bool
    reason: str
    evidence: tuple[Evidence, ...] = ()


class _Fails(Exception):
    pass


def check(certificate: Certificate, load: float | None = None) -> Verdict:
    """Rechecks the matrices, and every point that the certificate claims, or else just the one at `load`."""
    if load is not None:
        check_scale(load)
    try:
        with progress.task("Rechecking"):
            if fault := matrix_fault(certificate):
                raise _Fails(fault)
            claims = list(_claims(certificate) if load is None else [_scales(certificate, np.array([load]))])
    except _Fails as failure:
        return Verdict(False, str(failure))
    matrices = Evidence(
        "the coupling inequality, and P ≻ 0", PROVED, "by Cholesky factorisations with error bounds"
    )
    return Verdict(
        True, "the recheck passed for " + "; ".join(item.claim for item in claims), (matrices, *claims)
    )


def matrix_fault(certificate: Certificate) -> str | None:
    """What is wrong with the part of the certificate that involves no operating point."""
    missing = [quoted(subsystem.name) for subsystem in folded(certificate) if not subsystem.foldable]
    if missing or not certificate.matrices:
        return f"the certificate has no matrices for {some(missing) or 'any subsystem'}"
    if not certificate.epsilon > 0:
        return f"epsilon is {certificate.epsilon:g}, and must be positive"
    for name, (P, X) in certificate.matrices.items():
        if not (np.array_equal(P, P.T) and np.array_equal(X, X.T)):
            return f"P or X of {quoted(name)} is not symmetric"
        if P.size and not positive_definite(Ball.exact(P)):
            return f"P of {quoted(name)} is not positive definite"
        if (slope := certificate.slopes.get(name)) and not _stays_positive(P, slope):
            return f"P of {quoted(name)} does not stay symmetric and positive definite along its slope"
    return None if coupling_holds(certificate) else "the coupling inequality does not hold on this network"


def _stays_positive(P: np.ndarray, slope: Slope) -> bool:
    """Positive definite matrices are a convex set, so the two ends are enough."""
    with np.errstate(all="ignore"):
        changes = np.multiply.outer(slope.reach, slope.P)
        ends = Ball(P + changes, upward(gamma(2) * (np.abs(P) + np.abs(changes))))
    return np.array_equal(slope.P, slope.P.T) and bool(positive_definite(ends).all())


@dataclass(frozen=True)
class Coverage:
    """For each of some operating points: whether it is covered, and the subsystem with the least margin."""

    covered: np.ndarray
    limiting: list[str | None]
    margins: np.ndarray  # NaN where no subsystem limits
    causes: list[str]


def coverage(certificate: Certificate, points: Points, found: np.ndarray) -> Coverage:
    """It presumes that `matrix_fault` found nothing."""
    equations, names = equations_of(certificate.study), list(certificate.matrices)
    values, clear = margins_at(certificate, points)
    worst = np.argmin(np.where(clear & ~clear.all(axis=1, keepdims=True), np.inf, values), axis=1)
    margins = values[np.arange(len(points)), worst]
    with np.errstate(all="ignore"):
        sizes = abs(equations.jacobian(equations.nominal)) @ np.maximum(1, np.abs(points.values)).T
        at_rest = found & np.all(np.abs(equations.residual(points)) < _RESIDUAL * sizes.T, axis=1)
    slots = np.concatenate(
        [np.empty(0, int), *(equations.slots[subsystem] for subsystem in folded(certificate))]
    )
    unchanged = np.all(points.parameters[:, slots] == equations.nominal.parameters[:, slots], axis=1)
    limiting: list[str | None] = [
        names[k] if known else None for k, known in zip(worst, at_rest & unchanged, strict=True)
    ]
    causes = []
    for row, name in enumerate(limiting):
        if name is None:
            causes.append(
                f"the loads are folded into the network; {KEEP_LOADS}" if at_rest[row] else "no equilibrium"
            )
        elif margins[row] == -np.inf:
            causes.append(f"{quoted(name)} is past a limit, or its model is not finite")
        else:
            where = "outside" if margins[row] < 0 else "within rounding of the edge of"
            causes.append(
                ""
                if clear[row].all()
                else f"{quoted(name)} is {where} its region (margin {margins[row]:.3g})"
            )
    known = at_rest & unchanged
    return Coverage(known & clear.all(axis=1), limiting, np.where(known, margins, np.nan), causes)


def _claims(certificate: Certificate) -> Iterator[Evidence]:
    study, claims = certificate.study, certificate.claims
    nominal, ones = equations_of(study).nominal, np.ones(1, bool)
    least = _require(certificate, 1, lambda rows: (nominal, ones), lambda row: "at the power flow")
    yield Evidence("the power flow's equilibrium", CHECKED, least)
    if claims.loads:
        yield _scales(certificate, claims.load_scales())
    if claims.equilibria:
        if len(claims.equilibria[0]) != nominal.values.size:
            raise _Fails("the equilibria in the certificate do not fit its study")
        points = as_points(study, np.array(claims.equilibria))
        physical = equations_of(study).physical(points.values)
        least = _require(
            certificate,
            len(points),
            lambda rows: (points[rows], physical[rows]),
            lambda row: f"at equilibrium {row + 2}",
        )
        yield Evidence(
            f"{len(points)} more {'equilibria' if len(points) > 1 else 'equilibrium'}", CHECKED, least
        )
    if conditions := claims.conditions:
        factors, loading = conditions.for_loads(study), Loading(study)
        least = _require(
            certificate,
            len(factors),
            lambda rows: loading.at_factors(factors[rows]),
            lambda row: f"in {conditions.label(row)}",
        )
        yield Evidence(f"{len(factors)} operating conditions", CHECKED, least)
    if claims.box is not None:
        yield _box(certificate, claims.box)


def _scales(certificate: Certificate, scales: np.ndarray) -> Evidence:
    loading = Loading(certificate.study)
    least = _require(
        certificate,
        len(scales),
        lambda rows: loading.at_scales(scales[rows]),
        lambda row: f"at load scale {scales[row]:.6g}",
    )
    if len(scales) == 1:
        return Evidence(f"load scale {scales[0]:g}", CHECKED, least)
    return Evidence(f"load scales {scales[0]:g} to {scales[-1]:g}", CHECKED, f"{len(scales)} scales; {least}")


def _require(
    certificate: Certificate,
    count: int,
    solve: Callable[[slice], tuple[Points, np.ndarray]],
    where: Callable[[int], str],
) -> str:
    least = (np.inf, "")
    for start in range(0, count, ROWS_AT_ONCE):
        found = coverage(certificate, *solve(slice(start, start + ROWS_AT_ONCE)))
        for row in np.flatnonzero(~found.covered)[:1]:
            place, cause = where(start + row), found.causes[row]
            raise _Fails(
                no_equilibrium(certificate.study, place) if cause == "no equilibrium" else f"{place}, {cause}"
            )
        least = min(least, *zip(found.margins.tolist(), map(quoted, found.limiting), strict=True))
    return f"the smallest margin is {least[0]:.3g}, of {least[1]}"


def box_points(region: Region, radius: float, samples: int) -> np.ndarray:
    """The corners, or a seeded choice among very many, and seeded samples between them."""
    (low, high), size, generator = region.subsystem.box(radius), len(region.point), np.random.default_rng(0)
    every = 2**size <= _CORNERS
    corners = (
        list(itertools.product((0, 1), repeat=size)) if every else generator.integers(0, 2, (_CORNERS, size))
    )
    return np.vstack([np.where(corners, high, low), generator.uniform(low, high, (samples, size))])


def _box(certificate: Certificate, radius: float) -> Evidence:
    for region in nonlinear_regions(certificate):
        values, clear = plain_margins(region, region.subsystem.theta, box_points(region, radius, _SAMPLES))
        if not clear.all():
            raise _Fails(
                f"{box_claim(radius)} leaves the region of {quoted(region.name)} (margin {values.min():.3g})"
            )
    return Evidence(
        box_claim(radius), CHECKED, f"up to {_CORNERS} corners and {_SAMPLES} more points of each subsystem"
    )
