"""What a certificate is to cover, as operating points, and why none may exist for them."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kras.certificate.claims import Claim, Claims, LoadScales, OperatingPoints, OwnEquilibrium
from kras.certificate.matrix_set import MatrixSet, Piece
from kras.certificate.model import Certificate, top_level, with_evidence, with_matrices
from kras.grid.network import Network
from kras.search.outcome import NoCertificate, SearchOutcome, SearchStatus
from kras.system.equations import Points
from kras.system.loading import Loading, scaled_loads
from kras.system.local_models import can_be_folded, refuse_moving_parameters
from kras.system.requirement import Requirement
from kras.system.spectrum import spectrum_at, why_it_fails
from kras.system.stable_range import Obstacle, explained, stable_end
from kras.system.study import Study
from kras.system.subsystem import Subsystem
from kras.system.tolerances import common_corners
from kras.verify.recheck import recheck, recheck_piece

_LEAST_SCALES = 65  # so that a solver cannot fit a narrow range at its few checked scales alone


@dataclass(frozen=True)
class Coverage:
    """The operating points that a whole certificate is to cover. The study's own equilibrium comes first.

    `blank` is that certificate with no matrices yet.
    """

    blank: Certificate
    claims: Claims
    operating: OperatingPoints
    wide: ClassVar[bool] = True  # whether the regions are to reach beyond these points

    @property
    def study(self) -> Study:
        return self.blank.study

    @property
    def span(self) -> tuple[float, float]:
        return float(self.operating.loads.min()), float(self.operating.loads.max())

    @property
    def single_point(self) -> bool:
        return len(self.operating) == 1 and not self.claims.box and not self.blank.tolerances

    def folds_changing_loads(self, terminal: bool) -> bool:
        """Whether the network is taken anew at each operating point."""
        return terminal

    def listed(self, terminal: bool) -> list[Subsystem]:
        """The subsystems that need matrices. With one network for all points, so do the loads that change."""
        varying = set() if self.folds_changing_loads(terminal) else _varying_loads(self.study, self.claims)
        return [one for one in self.study.subsystems if not can_be_folded(one, terminal) or one in varying]

    def with_points(self, more: OperatingPoints) -> "Coverage":
        """Points that widen the regions, but that the certificate does not claim."""
        return dataclasses.replace(self, operating=OperatingPoints.joined([self.operating, more[more.found]]))

    def as_piece(self, ends: tuple[MatrixSet, ...]) -> Piece:
        """These matrices with these claims, to be judged."""
        return top_level(self._certificate(ends[0]))

    def _certificate(self, matrices: MatrixSet) -> Certificate:
        return dataclasses.replace(with_matrices(self.blank, matrices), claims=self.claims)

    def rechecked(self, ends: tuple[MatrixSet, ...]) -> SearchOutcome:
        """What the recheck says of these matrices."""
        certificate = self._certificate(ends[0])
        verdict = recheck(certificate)
        if not verdict.certified:
            return SearchOutcome(SearchStatus.FAILED_RECHECK, verdict.reason)
        return SearchOutcome(reason=verdict.reason, certificate=with_evidence(certificate, *verdict.evidence))

    def require_stable(self, rows: int) -> None:
        """Looks at the eigenvalues of about `rows` points: the first, and others spread over the loads.

        Where there is room for them, it also looks at the corners of the tolerances, in all devices alike.
        """
        study = self.study
        operating = self.operating
        rows = int(np.clip(rows * (200 / study.equations.states) ** 2, 2, rows))
        by_load = np.argsort(operating.loads, kind="stable")
        for row in dict.fromkeys([0, *by_load[np.linspace(len(by_load) - 1, 0, rows).astype(int)]]):
            at = operating.points[[row]], operating.networks[row]
            if found := _failing_mode(study, *at, self.blank.requirement, operating.places[row]):
                raise NoCertificate(found[0], self.with_its_end(row, found[1]))
        for label, corner in itertools.islice(common_corners(study, self.blank.tolerances), rows // 2):
            place = f"{study.case}, in the corner {label}"
            if found := _failing_mode(corner, corner.equations.nominal, None, self.blank.requirement, place):
                raise NoCertificate(*found)

    def with_its_end(self, row: int, reason: str) -> str:
        """Adds to why a point fails how far the load range does reach on that side, or what else to do."""
        if self.operating.places[row].startswith("in condition"):
            return f"{reason}. --skip-failing-rows leaves such rows out, and names them"
        scale = self.operating.loads[row]
        if not self.claims.loads or scale == 1 or not self.claims.loads[0] <= scale <= self.claims.loads[1]:
            return reason
        end = stable_end(Loading(self.study, self.claims.rule), scale, self.blank.requirement)
        if end.obstacle is Obstacle.NONE:
            return reason
        name = "range with that damping" if self.blank.requirement else "stable range"
        cause = "" if end.detail in reason else f", where {end.detail}"
        return f"{reason}. The {name} ends at {self.claims.rule.scale_words(end.scale)}{cause}"


class PieceCoverage(Coverage):
    """A piece has no equilibrium of the study's own, and folds in every load that it can."""

    wide = False

    def folds_changing_loads(self, terminal: bool) -> bool:
        return True

    def as_piece(self, ends: tuple[MatrixSet, ...]) -> Piece:
        return Piece(ends, self.span, self.claims)

    def rechecked(self, ends: tuple[MatrixSet, ...]) -> SearchOutcome:
        piece = self.as_piece(ends)
        verdict = recheck_piece(self.blank, piece)
        if not verdict.certified:
            return SearchOutcome(SearchStatus.FAILED_RECHECK, verdict.reason)
        return SearchOutcome(reason=verdict.reason, pieces=(piece,), evidence=verdict.evidence)


def _failing_mode(
    study: Study, point: Points, network: Network | None, requirement: Requirement, place: str
) -> tuple[SearchStatus, str] | None:
    spectrum = spectrum_at(study, point, network)
    if spectrum.meets(requirement):
        return None
    status = SearchStatus.UNDERDAMPED if spectrum.stable else SearchStatus.UNSTABLE
    return status, why_it_fails(study, point, spectrum, place, network, requirement)


def coverage_of(blank: Certificate, claims: Claims, *, look: bool = True) -> Coverage:
    """For a whole certificate. With `look`, a first look at some eigenvalues may end the search."""
    study = blank.study
    coverage = _checked(
        Coverage(blank, claims, _points(study, [OwnEquilibrium(), *claims.of_points()])), look
    )
    if claims.loads and 1 < len(claims.load_scales()) < _LEAST_SCALES:
        closer = LoadScales(np.linspace(*claims.loads, _LEAST_SCALES), claims.rule)
        return coverage.with_points(next(closer.points(study)))
    return coverage


def piece_coverage(blank: Certificate, claims: Claims) -> Coverage:
    """For a piece."""
    return _checked(PieceCoverage(blank, claims, _points(blank.study, claims.of_points())), False)


def _points(study: Study, claims: Sequence[Claim]) -> OperatingPoints:
    if study.symmetry.obstacles:
        raise NoCertificate(SearchStatus.NO_MODEL, study.symmetry.obstacles[0])
    return OperatingPoints.joined([part for claim in claims for part in claim.points(study)])


def _checked(coverage: Coverage, look: bool) -> Coverage:
    """It raises NoCertificate where a steady state is missing, or has no model."""
    study, every = coverage.study, coverage.operating
    if look and every.found.any():
        dataclasses.replace(coverage, operating=every[every.found]).require_stable(8)
    limited = np.array([bool(subsystems) for subsystems in study.equations.past_limits(every.points)])
    if np.any(failing := ~every.found | limited):
        row = int(np.argmin(np.where(failing, np.abs(every.loads - 1), np.inf)))
        if not every.found[row]:
            reason = coverage.with_its_end(row, every.why_missing(study, row))
            raise NoCertificate(SearchStatus.NO_STEADY_STATE, reason)
        reason = f"{every.places[row]}, {explained(study, Obstacle.LIMITER, every.points[[row]])}"
        raise NoCertificate(SearchStatus.NO_MODEL, coverage.with_its_end(row, reason))
    refuse_moving_parameters(study, coverage.blank.tolerances, every.points)
    return coverage


def _varying_loads(study: Study, claims: Claims) -> set[Subsystem]:
    rows = claims.conditions
    if (claims.rule.dispatch and (claims.loads or rows)) or (rows and rows.generators):
        return set(study.loads)  # each draws its power at a new voltage
    scaled = scaled_loads(study, claims.rule) & bool(claims.loads)
    return {
        load
        for load, chosen in zip(study.loads, scaled, strict=True)
        if chosen or (rows and load.bus in rows.buses)
    }
