"""What a certificate is to cover, as operating points, and why none may exist for them."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from kras.certificate.claims import Claims, LoadScales, OperatingPoints, OwnEquilibrium
from kras.system.cases import no_equilibrium
from kras.system.loading import Loading, scaled_loads
from kras.system.spectrum import describe_mode, spectrum_at
from kras.system.stable_range import Obstacle, explained, stable_end
from kras.system.study import Study
from kras.system.subsystem import Subsystem

_LEAST_SCALES = 65  # so that a solver cannot fit a narrow range at its few checked scales alone


class NoCertificate(Exception):
    """None can exist, or none can be looked for. The message is the reason."""


@dataclass(frozen=True)
class Coverage:
    """For a whole certificate the study's own equilibrium comes first. A piece has no such point."""

    study: Study
    claims: Claims
    operating: OperatingPoints
    listed: list[Subsystem]
    is_piece: bool = False

    @property
    def span(self) -> tuple[float, float]:
        return float(self.operating.loads.min()), float(self.operating.loads.max())

    @property
    def single_point(self) -> bool:
        return len(self.operating) == 1 and not self.claims.box

    def with_points(self, more: OperatingPoints) -> "Coverage":
        """Points that widen the regions, but that the certificate does not claim."""
        return dataclasses.replace(self, operating=OperatingPoints.joined([self.operating, more[more.found]]))

    def require_stable(self, rows: int) -> None:
        """Looks at the eigenvalues of about `rows` points: the first, and others spread over the loads."""
        study = self.study
        operating = self.operating
        rows = int(np.clip(rows * (200 / study.equations.states) ** 2, 2, rows))
        by_load = np.argsort(operating.loads, kind="stable")
        for row in dict.fromkeys([0, *by_load[np.linspace(len(by_load) - 1, 0, rows).astype(int)]]):
            point = operating.points[[row]]
            network = operating.networks[row]
            spectrum = spectrum_at(study, point, network)
            if not spectrum.stable:
                mode = spectrum.other_values[0]
                fault = "is unstable" if mode.real else "has an undamped mode"
                reason = (
                    f"the grid {fault} {operating.places[row]}: "
                    f"it has {describe_mode(study, point, mode, network)}"
                )
                raise NoCertificate(
                    reason + (_zero_mode_advice(study) if mode == 0 else "") + self.where_it_ends(row)
                )

    def where_it_ends(self, row: int) -> str:
        """For a point of the load range that fails: how far the range does reach on that side."""
        scale = self.operating.loads[row]
        if not self.claims.loads or scale == 1 or not self.claims.loads[0] <= scale <= self.claims.loads[1]:
            return ""
        end = stable_end(Loading(self.study, self.claims.rule), scale)
        return "" if end.obstacle is Obstacle.NONE else f". The stable range ends at load scale {end}"


def _zero_mode_advice(study: Study) -> str:
    drift = ", or no governor or damping holds the frequency" if study.symmetry.free_islands else ""
    return f". A zero eigenvalue means that several integrators hold the same quantity{drift}"


def coverage_of(study: Study, claims: Claims, *, is_piece: bool = False, look: bool = True) -> Coverage:
    """A piece folds every load that it can, and a whole certificate keeps those that change."""
    if study.symmetry.obstacles:
        raise NoCertificate(study.symmetry.obstacles[0])
    wanted = claims.of_points() if is_piece else [OwnEquilibrium(), *claims.of_points()]
    every = OperatingPoints.joined([part for claim in wanted for part in claim.points(study)])
    varying = set() if is_piece else _varying_loads(study, claims)
    listed = [subsystem for subsystem in study.subsystems if not subsystem.foldable or subsystem in varying]
    whole = Coverage(study, claims, every, listed, is_piece)
    coverage = dataclasses.replace(whole, operating=every[every.found])
    if look and len(coverage.operating):
        coverage.require_stable(8)
    limited = np.array([bool(subsystems) for subsystems in study.equations.past_limits(every.points)])
    if np.any(failing := ~every.found | limited):
        row = int(np.argmin(np.where(failing, np.abs(every.loads - 1), np.inf)))
        reason = no_equilibrium(study, every.places[row])
        if every.found[row]:
            reason = (
                f"{every.places[row]}, {explained(study, Obstacle.LIMITER, every.points[[row]])}, "
                "which is at or past a limit"
            )
        raise NoCertificate(reason + whole.where_it_ends(row))
    if claims.loads and not is_piece and 1 < len(claims.load_scales()) < _LEAST_SCALES:
        return coverage.with_points(
            next(LoadScales(np.linspace(*claims.loads, _LEAST_SCALES), claims.rule).points(study))
        )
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
