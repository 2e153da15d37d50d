"""The only place that says "certified". It trusts no solver and no fast kernel."""

import itertools
from collections.abc import Sequence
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
    with_requirement,
)
from kras.certificate.matrix_set import Piece
from kras.certificate.model import (
    CHECKED,
    PROVED,
    Certificate,
    Evidence,
    evidence_table,
    nonlinear_regions,
    pieces_near,
    top_level,
)
from kras.certificate.region import Region
from kras.errors import InputError, quoted, some
from kras.system.loading import check_scale
from kras.system.remarks import Remarks
from kras.system.tolerances import INNER_SAMPLES
from kras.system.true_models import region_fault
from kras.tabular import Tabular
from kras.verify.derivatives import derivative_faults
from kras.verify.local import plain_margins
from kras.verify.matrices import matrix_fault, piece_fault
from kras.verify.points import Finding, Status, judge
from kras.verify.symmetry import framed_islands, turn_fault

_CORNERS, _SAMPLES = 1024, 512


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
    evidence = (_matrices_evidence(certificate), *claims)
    repeated = {(item.claim, item.level) for item in evidence}
    others = tuple(item for item in certificate.evidence if (item.claim, item.level) not in repeated)
    return Verdict(True, passed(certificate, claims), evidence, others, notes)


def _matrices_evidence(certificate: Certificate) -> Evidence:
    claim = "the coupling inequality, and P ≻ 0"
    if certificate.terminal:
        claim = "the coupling inequality at each steady state that was checked, and P ≻ 0"
    return Evidence(claim, PROVED, "by Cholesky factorisations with error bounds")


class Judge:
    """Judges any operating points by a certificate's own matrices, and then by its valid pieces."""

    def __init__(self, certificate: Certificate) -> None:
        self.fault = matrix_fault(certificate)
        faults = [piece_fault(certificate, piece) for piece in certificate.pieces]
        self.piece_fault = next(filter(None, faults), None)
        valid = tuple(piece for piece, fault in zip(certificate.pieces, faults, strict=True) if not fault)
        self._certificate = replace(certificate, pieces=valid)
        self._top = top_level(certificate)

    def covers_its_own_point(self) -> bool:
        """Whether the top level covers the study's own equilibrium."""
        own = next(OwnEquilibrium().points(self._certificate.study))
        return judge(self._certificate, self._top, own)[0].covered

    def best(self, operating: OperatingPoints) -> list[tuple[Finding, Piece]]:
        """For each point the first finding that covers it, or else the last, and what gave it."""
        certificate = self._certificate
        results = [(finding, self._top) for finding in judge(certificate, self._top, operating)]
        near = [pieces_near(certificate, load) for load in operating.loads]
        for piece in certificate.pieces:
            if rows := [
                row for row, (finding, _) in enumerate(results) if not finding.covered and piece in near[row]
            ]:
                for row, finding in zip(rows, judge(certificate, piece, operating[rows]), strict=True):
                    results[row] = finding, piece
        return results


def passed(certificate: Certificate, claims: Sequence[Evidence]) -> str:
    """The reason of a verdict for which these claims were rechecked."""
    reason = "the recheck passed for " + some((item.claim for item in claims), 5, "; ")
    return reason + (
        f"; each steady state with {some(certificate.tolerances, 8)}" if certificate.tolerances else ""
    )


def recheck_piece(certificate: Certificate, piece: Piece) -> Verdict:
    """One piece alone, with the certificate's study, frames, requirement and tolerances."""
    try:
        evidence = _piece(certificate, piece)
    except _Fails as failure:
        return Verdict(False, str(failure))
    return Verdict(True, passed(certificate, evidence), tuple(evidence))


def _own_claims(certificate: Certificate) -> list[Evidence]:
    top, claims = top_level(certificate), certificate.claims
    evidence = [_require(certificate, top, claim) for claim in (OwnEquilibrium(), *claims.of_points())]
    return evidence + ([] if claims.box is None else [_box(certificate, claims.box)])


def _pieces(certificate: Certificate) -> list[Evidence]:
    evidence = []
    for number, piece in enumerate(certificate.pieces, start=1):
        try:
            evidence += _piece(certificate, piece)
        except _Fails as failure:
            raise _Fails(f"piece {number} fails: {failure}") from None
    return evidence


def _piece(certificate: Certificate, piece: Piece) -> list[Evidence]:
    if fault := piece_fault(certificate, piece):
        raise _Fails(fault)
    return [_require(certificate, piece, claim, by_a_piece=True) for claim in piece.claims.of_points()]


def _at_load(certificate: Certificate, load: float) -> Evidence:
    """Under the certificate's own matrices, or else under a piece."""
    check_scale(load)
    study = certificate.study
    if study.base:
        if study.case.outage or load != study.case.load:
            raise _Fails(f"this certificate was extracted {study.case}, and covers no other loading")
        return _require(certificate, top_level(certificate), OwnEquilibrium())
    claim = LoadScales(np.array([float(load)]), certificate.claims.rule)
    ((_, piece),) = Judge(certificate).best(next(claim.points(study)))
    return _require(certificate, piece, claim, by_a_piece=piece in certificate.pieces)


def _require(certificate: Certificate, piece: Piece, claim: Claim, *, by_a_piece: bool = False) -> Evidence:
    study = certificate.study
    least = np.inf, ""
    count = 0
    rule = claim.rule if isinstance(claim, LoadScales | ConditionRows) else None
    dispatched = rule and (
        rule.dispatch or (isinstance(claim, ConditionRows) and claim.conditions.generators)
    )
    remarks = Remarks(study, rule if dispatched else None)
    try:
        for operating in claim.points(study):
            for row, finding in enumerate(judge(certificate, piece, operating)):
                if finding.status is Status.NO_EQUILIBRIUM:
                    raise _Fails(operating.why_missing(study, row))
                if not finding.covered:
                    raise _Fails(f"{operating.places[row]}, {finding.cause}")
                least = min(least, (finding.margin or 0.0, quoted(finding.subsystem)))
            count += len(operating)
            remarks.add(operating.points)
    except InputError as error:  # the claim names a bus or a branch that its study lacks
        raise _Fails(str(error)) from None

    details = []
    if isinstance(claim, LoadScales) and count > 1:
        details.append(f"{count} scales")
    if by_a_piece:
        details.append("by a piece, with the coupling inequality proved at each point")
    elif not piece.one_network and count > 1:
        details.append("the coupling inequality proved at each")
    if certificate.tolerances:
        details.append(
            f"every corner of each device's tolerances, and {INNER_SAMPLES} samples of their inside"
        )
    details += [*remarks.texts(), f"the smallest margin is {least[0]:.3g}, of {least[1]}"]
    return Evidence(
        with_requirement(claim.describe(study), certificate.requirement), CHECKED, "; ".join(details)
    )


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
    """A kink or a false derivative of the region's model at any of these points."""
    subsystem = region.subsystem
    parameters = np.broadcast_to(subsystem.parameters, (len(points), len(subsystem.parameters)))
    faults = derivative_faults(
        subsystem.structure, parameters, points, subsystem.structure.linearise(parameters, points)
    )
    return next((f"{quoted(region.name)} {fault}" for fault in faults.values()), None)


def _as_it_must_turn(certificate: Certificate, region: Region) -> Region:
    """Under a frame, a subsystem with no turn must still turn with its port, with its states at rest."""
    framed = certificate.study.network.island_of(region.subsystem.bus) in framed_islands(certificate)
    return replace(region, turn=np.zeros(len(region.point) - 2)) if framed and region.turn is None else region


def _box(certificate: Certificate, radius: float) -> Evidence:
    for region in nonlinear_regions(certificate):
        if untrue := region_fault(region.subsystem):
            raise _Fails(f"{quoted(region.name)} {untrue}, so it can have no box")
        points = box_points(region, radius, _SAMPLES)
        values, clear = plain_margins(region, region.subsystem.parameters, points)
        if not clear.all():
            raise _Fails(
                f"{box_claim(radius)} leaves the region of {quoted(region.name)} (margin {values.min():.3g})"
            )
        if fault := derivative_fault(region, points) or turn_fault(
            _as_it_must_turn(certificate, region), points
        ):
            raise _Fails(f"in {box_claim(radius)}, {fault}")
    detail = f"up to {_CORNERS} corners and {_SAMPLES} more points of each subsystem"
    if certificate.terminal:
        detail += "; with terminal ports this speaks of each device alone, and of no equilibrium"
    if certificate.tolerances:
        detail += "; with the study's own parameters"
    return Evidence(with_requirement(box_claim(radius), certificate.requirement), CHECKED, detail)
