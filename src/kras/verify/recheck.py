"""The only place that says "certified". It trusts no solver and no fast kernel."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from kras import progress
from kras.certificate.claims import (
    Claim,
    ConditionRows,
    LoadScales,
    OperatingPoints,
    OwnEquilibrium,
    box_claim,
)
from kras.certificate.model import (
    CHECKED,
    PROVED,
    Certificate,
    Evidence,
    Piece,
    evidence_table,
    folded,
    nonlinear_regions,
    pieces_near,
)
from kras.certificate.region import Region
from kras.errors import InputError, quoted, some
from kras.inequality.slope import Slope
from kras.system.cases import no_equilibrium
from kras.system.loading import check_scale
from kras.tabular import Tabular
from kras.verify.coupling import coupling_holds
from kras.verify.derivatives import derivative_faults
from kras.verify.local import plain_margins
from kras.verify.points import Finding, Status, judge
from kras.verify.rounding import Ball, gamma, positive_definite, upward
from kras.verify.symmetry import frame_fault, turn_fault

_CORNERS, _SAMPLES = 1024, 512
_MATRICES = Evidence(
    "the coupling inequality, and P ≻ 0", PROVED, "by Cholesky factorisations with error bounds"
)


@dataclass(frozen=True)
class Verdict(Tabular):
    """`evidence` is what this recheck established. `not_repeated` is what the file says beyond that."""

    certified: bool
    reason: str
    evidence: tuple[Evidence, ...] = ()
    not_repeated: tuple[Evidence, ...] = ()
    notes: tuple[str, ...] = ()

    def table(self) -> tuple[list[str], list[tuple]]:
        return evidence_table(self.evidence, self.reason)


class _Fails(Exception):
    pass


def recheck(certificate: Certificate, load: float | None = None) -> Verdict:
    """The matrices, and every point that the certificate and its pieces claim, or else just the one at
    `load`.
    """
    notes = certificate.study.notes
    try:
        with progress.task("Rechecking"):
            if fault := matrix_fault(certificate):
                raise _Fails(fault)
            claims = (
                _own_claims(certificate) + _pieces(certificate)
                if load is None
                else [_at_load(certificate, load)]
            )
    except _Fails as failure:
        return Verdict(False, str(failure), notes=notes)
    evidence = (_MATRICES, *claims)
    repeated = {(item.claim, item.level) for item in evidence}
    others = tuple(item for item in certificate.evidence if (item.claim, item.level) not in repeated)
    return Verdict(True, passed(claims), evidence, others, notes)


class Judge:
    """Judges any operating points by a certificate's own matrices, and then by its valid pieces."""

    def __init__(self, certificate: Certificate) -> None:
        self.fault = matrix_fault(certificate)
        faults = [piece_fault(piece) for piece in certificate.pieces]
        self.piece_fault = next(filter(None, faults), None)
        valid = tuple(piece for piece, fault in zip(certificate.pieces, faults, strict=True) if not fault)
        self._certificate = certificate
        self._with_valid_pieces = replace(certificate, pieces=valid)

    def covers_its_own_point(self) -> bool:
        return judge(self._certificate, next(OwnEquilibrium().points(self._certificate.study)))[0].covered

    def best(self, operating: OperatingPoints) -> list[tuple[Finding, Certificate | Piece]]:
        """For each point the first finding that covers it, or else the last, and what gave it."""
        results: list[tuple[Finding, Certificate | Piece]] = [
            (finding, self._certificate) for finding in judge(self._certificate, operating)
        ]
        near = [pieces_near(self._with_valid_pieces, load) for load in operating.loads]
        for piece in self._with_valid_pieces.pieces:
            if rows := [
                row for row, (finding, _) in enumerate(results) if not finding.covered and piece in near[row]
            ]:
                for row, finding in zip(rows, judge(piece, operating[rows]), strict=True):
                    results[row] = finding, piece
        return results


def passed(claims: list[Evidence]) -> str:
    return "the recheck passed for " + some((item.claim for item in claims), 5, "; ")


def recheck_piece(piece: Piece) -> Verdict:
    try:
        evidence = _piece(piece)
    except _Fails as failure:
        return Verdict(False, str(failure))
    return Verdict(True, passed(evidence), tuple(evidence))


def matrix_fault(certificate: Certificate) -> str | None:
    """What is wrong with the part of the certificate that involves no operating point."""
    if fault := _local_fault(certificate):
        return fault
    return None if coupling_holds(certificate) else "the coupling inequality does not hold on this network"


def piece_fault(piece: Piece) -> str | None:
    """Positive definite matrices are a convex set, so the ends are enough for P."""
    first = piece.ends[0]
    for end in piece.ends:
        alike = (list(end.matrices), end.filters, end.frames, list(end.turns)) == (
            list(first.matrices), first.filters, first.frames, list(first.turns)
        )  # fmt: skip
        if (
            end.slopes
            or not alike
            or not all(np.array_equal(end.turns[name], first.turns[name]) for name in end.turns)
        ):
            return "the ends of a piece must have the same subsystems, filters and frames, and no slopes"
        if fault := _local_fault(end):
            return fault
    return None


def _local_fault(certificate: Certificate) -> str | None:
    missing = [quoted(subsystem.name) for subsystem in folded(certificate) if not subsystem.foldable]
    if missing or not certificate.matrices:
        return f"the certificate has no matrices for {some(missing) or 'any subsystem'}"
    if not any(subsystem.structure.states for subsystem in certificate.study.subsystems):
        return "no device has states, so there is nothing to be stable"
    if not certificate.epsilon > 0:
        return f"epsilon is {certificate.epsilon:g}, and must be positive"
    for name, (P, X) in certificate.matrices.items():
        if not (np.array_equal(P, P.T) and np.array_equal(X, X.T)):
            return f"P or X of {quoted(name)} is not symmetric"
        if P.size and not positive_definite(Ball.exact(P)):
            return f"P of {quoted(name)} is not positive definite"
        if (slope := certificate.slopes.get(name)) and not _stays_positive(P, slope):
            return f"P of {quoted(name)} does not stay symmetric and positive definite along its slope"
    return frame_fault(certificate)


def _stays_positive(P: np.ndarray, slope: Slope) -> bool:
    with np.errstate(all="ignore"):
        changes = np.multiply.outer(slope.reach, slope.P)
        ends = Ball(P + changes, upward(gamma(2) * (np.abs(P) + np.abs(changes))))
    return np.array_equal(slope.P, slope.P.T) and bool(positive_definite(ends).all())


def _own_claims(certificate: Certificate) -> list[Evidence]:
    evidence = [_require(certificate, claim) for claim in (OwnEquilibrium(), *certificate.claims.of_points())]
    return evidence + ([] if certificate.claims.box is None else [_box(certificate, certificate.claims.box)])


def _pieces(certificate: Certificate) -> list[Evidence]:
    evidence = []
    for number, piece in enumerate(certificate.pieces, start=1):
        try:
            evidence += _piece(piece)
        except _Fails as failure:
            raise _Fails(f"piece {number} fails: {failure}") from None
    return evidence


def _piece(piece: Piece) -> list[Evidence]:
    if fault := piece_fault(piece):
        raise _Fails(fault)
    return [_require(piece, claim) for claim in piece.claims.of_points()]


def _at_load(certificate: Certificate, load: float) -> Evidence:
    """Under the certificate's own matrices, or else under a piece."""
    check_scale(load)
    study = certificate.study
    if study.base:
        if study.case.outage or load != study.case.load:
            raise _Fails(f"this certificate was extracted {study.case}, and covers no other loading")
        return _require(certificate, OwnEquilibrium())
    claim = LoadScales(np.array([float(load)]), certificate.claims.rule)
    return _require(Judge(certificate).best(next(claim.points(study)))[0][1], claim)


def _require(subject: Certificate | Piece, claim: Claim) -> Evidence:
    study = subject.ends[0].study if isinstance(subject, Piece) else subject.study
    least = np.inf, ""
    count = 0
    speeds = []
    try:
        for operating in claim.points(study):
            for place, finding in zip(operating.places, judge(subject, operating), strict=True):
                if finding.status is Status.NO_EQUILIBRIUM:
                    raise _Fails(no_equilibrium(study, place))
                if not finding.covered:
                    raise _Fails(f"{place}, {finding.cause}")
                least = min(least, (finding.margin or 0.0, quoted(finding.subsystem)))
            count += len(operating)
            speeds += operating.points.values[:, study.equations.grid_size :].ravel().tolist()
    except InputError as error:  # the claim names a bus or a branch that its study lacks
        raise _Fails(str(error)) from None
    details = [f"{count} scales"] * (isinstance(claim, LoadScales) and count > 1)
    details += ["by a piece, with the coupling inequality proved at each point"] * isinstance(subject, Piece)
    if isinstance(claim, LoadScales | ConditionRows) and claim.rule.dispatch:
        details += ["generators keep their voltages, with no reactive limits"]
    details += [f"the smallest margin is {least[0]:.3g}, of {least[1]}"]
    if max(map(abs, speeds), default=0) > 1e-6:
        low, high = (extreme(speeds) / (2 * np.pi) for extreme in (min, max))
        details += [f"the frequency is off by {low:+.3g}{f' to {high:+.3g}' * (high > low)} Hz"]
    return Evidence(claim.describe(study), CHECKED, "; ".join(details))


def box_points(region: Region, radius: float, samples: int) -> np.ndarray:
    """The corners, or a seeded choice among very many, and seeded samples between them."""
    low, high = region.subsystem.box(radius)
    generator = np.random.default_rng(0)
    every = 2 ** len(low) <= _CORNERS
    corners = (
        list(itertools.product((0, 1), repeat=len(low)))
        if every
        else generator.integers(0, 2, (_CORNERS, len(low)))
    )
    return np.vstack([np.where(corners, high, low), generator.uniform(low, high, (samples, len(low)))])


def derivative_fault(region: Region, points: np.ndarray) -> str | None:
    subsystem = region.subsystem
    parameters = np.broadcast_to(subsystem.parameters, (len(points), len(subsystem.parameters)))
    faults = derivative_faults(
        subsystem.structure, parameters, points, subsystem.structure.linearise(parameters, points)
    )
    return next((f"{quoted(region.name)} {fault}" for fault in faults.values()), None)


def _box(certificate: Certificate, radius: float) -> Evidence:
    for region in nonlinear_regions(certificate):
        points = box_points(region, radius, _SAMPLES)
        values, clear = plain_margins(region, region.subsystem.parameters, points)
        if not clear.all():
            raise _Fails(
                f"{box_claim(radius)} leaves the region of {quoted(region.name)} (margin {values.min():.3g})"
            )
        if fault := derivative_fault(region, points) or turn_fault(region, points):
            raise _Fails(f"in {box_claim(radius)}, {fault}")
    return Evidence(
        box_claim(radius), CHECKED, f"up to {_CORNERS} corners and {_SAMPLES} more points of each subsystem"
    )
