"""What a certificate is to cover, as operating points, and why that may be hopeless."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from kras.certificate.model import Claims
from kras.system.equations import Points, equations_of
from kras.system.loading import Loading
from kras.system.multistart import as_points
from kras.system.spectrum import describe, loose_islands, no_equilibrium, spectrum_at
from kras.system.study import Study, Subsystem

_LARGEST_SPECTRUM = 4000  # states; beyond this the eigenvalues would cost more than the search
_LEAST_SCALES = 65  # so that a solver cannot fit a narrow range at its few checked scales alone
_FIX_ANGLE = "Add a source, a cd or qd inverter, a vsg with KI > 0, or integral frequency control on a unit."


class Hopeless(Exception):
    """No certificate can exist. The message is the reason."""


@dataclass(frozen=True)
class Wanted:
    study: Study
    claims: Claims
    points: Points  # the nominal one first
    places: list[str]
    listed: list[Subsystem]

    def with_points(self, more: Points) -> "Wanted":
        """Points that widen the regions, but that the certificate does not claim."""
        return dataclasses.replace(self, points=Points.joined([self.points, more]))

    def require_stable(self, rows: int) -> None:
        """Looks at about `rows` points: the first, the last and the most extreme."""
        equations = equations_of(self.study)
        if equations.states > _LARGEST_SPECTRUM:
            return
        rows = int(np.clip(rows * (200 / equations.states) ** 2, 3, rows))
        by_load = np.argsort(self.points.parameters[: len(self.places), equations.load_slots].sum(axis=1))
        for row in dict.fromkeys([0, *by_load[np.linspace(len(by_load) - 1, 0, rows).astype(int)]]):
            spectrum = spectrum_at(self.study, self.points[[row]])
            if not spectrum.stable:
                fault = "is unstable" if spectrum.max_real else "has an undamped mode"
                raise Hopeless(
                    f"the grid {fault} {self.places[row]}: "
                    f"it has the eigenvalue {describe(spectrum.values[0])}"
                )


def wanted_points(study: Study, claims: Claims) -> Wanted:
    nominal = equations_of(study).nominal
    if loose := loose_islands(study, nominal):
        where = f" in the island of bus {loose[0]}" if study.network.islands.any() else ""
        others = (
            spectrum_at(study, nominal).other_values
            if nominal.values.size < 4 * _LARGEST_SPECTRUM
            else np.empty(0)
        )
        also = (
            f" The grid is also unstable: it has the eigenvalue {describe(others[0])}."
            if len(others) and others[0].real > 0
            else ""
        )
        raise Hopeless(f"nothing fixes the angle{where}, so an eigenvalue is zero. {_FIX_ANGLE}{also}")
    parts, places, varying = [(nominal, np.ones(1, bool))], ["at the power flow"], set()
    if claims.loads:
        scales = claims.load_scales()
        parts.append(Loading(study).at_scales(scales))
        places += [f"at load scale {scale:.6g}" for scale in scales]
        varying = {load.bus for load in study.loads}
    if conditions := claims.conditions:
        parts.append(Loading(study).at_factors(conditions.for_loads(study)))
        places += [f"in {conditions.label(row)}" for row in range(len(conditions))]
        varying |= set(conditions.buses)
    if claims.equilibria:
        parts.append((as_points(study, np.array(claims.equilibria)), np.ones(len(claims.equilibria), bool)))
        places += ["at another equilibrium"] * len(claims.equilibria)
    points, found = Points.joined([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
    listed = [s for s in study.subsystems if not s.foldable or (s.is_load and s.bus in varying)]
    wanted = Wanted(
        study, claims, points[found], [place for place, ok in zip(places, found, strict=True) if ok], listed
    )
    wanted.require_stable(8)
    if not found.all():
        distance = np.abs(points.parameters[:, equations_of(study).load_slots] - 1).max(axis=1, initial=0)
        raise Hopeless(no_equilibrium(study, places[np.argmin(np.where(found, np.inf, distance))]))
    if claims.loads and 1 < len(claims.load_scales()) < _LEAST_SCALES:
        between, found = Loading(study).at_scales(np.linspace(*claims.loads, _LEAST_SCALES))
        return wanted.with_points(between[found])
    return wanted
