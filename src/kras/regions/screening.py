"""One certificate, many operating conditions, and no new SDP."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kras import progress
from kras.certificate.model import Certificate
from kras.certificate.recheck import ROWS_AT_ONCE, coverage, matrix_fault
from kras.errors import InputError
from kras.files import PathLike, write_csv
from kras.system.conditions import Conditions, as_conditions
from kras.system.loading import Loading
from kras.system.multistart import Equilibrium, as_points
from kras.system.study import Study


@dataclass(frozen=True)
class Screening:
    """One entry for each row. `limiting` is the subsystem with the least margin, where there is one."""

    labels: list[str]
    certified: list[bool]
    limiting: list[str | None]
    margins: list[float | None]
    reasons: list[str]

    def rows(self) -> list[tuple]:
        labels = self.labels or range(1, len(self.certified) + 1)
        return list(zip(labels, self.certified, self.limiting, self.margins, self.reasons, strict=True))

    def save(self, path: PathLike) -> None:
        write_csv(path, ("condition", "certified", "limiting", "margin", "reason"), self.rows())


def screen(certificate: Certificate, conditions: Conditions | PathLike) -> Screening:
    conditions = as_conditions(conditions)
    factors, count = conditions.for_loads(certificate.study), len(conditions)
    if fault := matrix_fault(certificate):
        return Screening(
            list(conditions.labels), [False] * count, [None] * count, [None] * count, [fault] * count
        )
    result, loading = Screening(list(conditions.labels), [], [], [], []), Loading(certificate.study)
    with progress.task("Screening", count) as advance:
        for start in range(0, count, ROWS_AT_ONCE):
            found = coverage(certificate, *loading.at_factors(factors[start : start + ROWS_AT_ONCE]))
            result.certified.extend(found.covered.tolist())
            result.limiting.extend(found.limiting)
            result.margins.extend(None if np.isnan(margin) else margin for margin in found.margins.tolist())
            result.reasons.extend(found.causes)
            advance(len(found.covered))
    return result


def covers(certificate: Certificate, equilibria: Sequence[Equilibrium]) -> list[bool]:
    """Which of the equilibria that `find_equilibria` gave for the certificate's study are certified."""
    if matrix_fault(certificate) or not equilibria:
        return [False] * len(equilibria)
    if any(list(found.points) != list(certificate.study.by_name) for found in equilibria):
        raise InputError(f"these are not equilibria of the certificate's study, {certificate.study.name}")
    points = as_points(certificate.study, np.array([found.values for found in equilibria]))
    return coverage(certificate, points, np.ones(len(points), bool)).covered.tolist()


def require_same_study(certificate: Certificate, study: Study) -> None:
    def numbers(of: Study) -> np.ndarray:
        parts = [array for subsystem in of.subsystems for array in (subsystem.theta, subsystem.point)]
        return np.concatenate([*parts, of.network.admittance.data])

    own, other = numbers(certificate.study), numbers(study)
    same_parts = [(s.name, s.kind) for s in certificate.study.subsystems] == [
        (s.name, s.kind) for s in study.subsystems
    ]
    if not (same_parts and own.shape == other.shape and np.allclose(own, other, 1e-12, 1e-12)):
        raise InputError(
            f"the certificate was made for another study than {study.name}, or for an older state of it"
        )
