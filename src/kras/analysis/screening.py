"""One certificate, many operating conditions, and no new SDP."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kras import progress
from kras.certificate.claims import ConditionRows, OperatingPoints, OtherEquilibria
from kras.certificate.matrix_set import Piece
from kras.certificate.model import Certificate, top_level
from kras.errors import InputError
from kras.files import PathLike, write_csv
from kras.formats.arguments import CertificateSource, as_certificate
from kras.formats.conditions_file import ConditionsSource, as_conditions
from kras.regions.nearness import reserves_at
from kras.system.multistart import Equilibrium
from kras.system.study import Study
from kras.tabular import Tabular
from kras.verify.points import judge
from kras.verify.recheck import Judge


@dataclass(frozen=True)
class Screening(Tabular):
    """One entry for each row.

    `limiting` is the subsystem nearest to its edge, and its entry of `reserves` falls from 1 to 0 on the way
    there. `margins` has the least margin of any subsystem. `notes` are the study's.
    """

    labels: list[str]
    certified: list[bool]
    limiting: list[str | None]
    margins: list[float | None]
    reasons: list[str]
    reserves: list[float | None] = field(default_factory=list)
    notes: tuple[str, ...] = ()

    def rows(self) -> list[tuple]:
        """For each condition: its label, verdict, limiting subsystem, margin and reason."""
        labels = self.labels or range(1, len(self.certified) + 1)
        return list(zip(labels, self.certified, self.limiting, self.margins, self.reasons, strict=True))

    def table(self) -> tuple[list[str], list[tuple]]:
        header = ["condition", "certified", "limiting", "margin", "reason", "reserve"]
        return header, [(*row, reserve) for row, reserve in zip(self.rows(), self.reserves, strict=True)]

    def save(self, path: PathLike) -> None:
        """Writes the rows as CSV."""
        write_csv(path, self.table()[0][:-1], self.rows())


def screen(
    certificate: CertificateSource,
    conditions: ConditionsSource,
    *,
    mw: bool = False,
    dispatch: bool | None = None,
) -> Screening:
    """Returns a verdict for each of the `conditions`: a CSV file, a DataFrame or `Conditions`.

    A row is certified if `certificate` covers it. With `mw` their values are powers and not factors.
    Generation follows the load if `dispatch` says so, and by default if it did when the certificate was
    found.
    """
    certificate = as_certificate(certificate)
    study = certificate.study
    if study.base:
        raise InputError(
            f"this certificate was extracted {study.case}; screen with the one that it came from"
        )
    conditions = as_conditions(conditions, study, mw=mw)
    conditions.for_loads(study, slice(1))  # refuses a bus that the study lacks
    count = len(conditions)
    labels = list(conditions.labels)
    every = Judge(certificate)
    if every.fault:
        return Screening(
            labels,
            [False] * count,
            [None] * count,
            [None] * count,
            [every.fault] * count,
            [None] * count,
            study.notes,
        )
    rule = (
        certificate.claims.rule if dispatch is None else replace(certificate.claims.rule, dispatch=dispatch)
    )
    result = Screening(labels, [], [], [], [], [], study.notes)
    with progress.task("Screening", count) as advance:
        for operating in ConditionRows(conditions, rule).points(study):
            findings, subjects = zip(*every.best(operating), strict=True)
            for finding, (name, reserve) in zip(
                findings, _nearest_to_edge(certificate, subjects, operating), strict=True
            ):
                known = (
                    finding.margin is not None and np.isfinite(reserve) and (reserve > 0) == finding.covered
                )
                result.certified.append(finding.covered)
                result.limiting.append(name if known else finding.subsystem)
                result.reserves.append(reserve if known else None)
                result.margins.append(finding.margin)
                # A margin belongs to the subsystem that has it, which need not be the one that is named.
                named = replace(finding, subsystem=name, margin=None)
                result.reasons.append((named if known and name != finding.subsystem else finding).cause)
            advance(len(operating))
    return result


def _nearest_to_edge(
    certificate: Certificate, subjects: Sequence[Piece], operating: OperatingPoints
) -> list[tuple[str, float]]:
    nearest = [("", -np.inf)] * len(subjects)
    for subject in set(subjects):
        rows = [row for row, own in enumerate(subjects) if own is subject]
        names = list(subject.ends[0].matrices)
        for row, values in zip(
            rows,
            reserves_at(certificate, operating.points[rows], operating.loads[rows], subject),
            strict=True,
        ):
            nearest[row] = names[int(values.argmin())], float(values.min())
    return nearest


def covers(certificate: CertificateSource, equilibria: Sequence[Equilibrium]) -> list[bool]:
    """Returns which of the `equilibria`, as `find_equilibria` gave them, the `certificate` covers."""
    certificate = as_certificate(certificate)
    if Judge(certificate).fault or not equilibria:
        return [False] * len(equilibria)
    study = certificate.study
    if any(list(getattr(found, "points", ())) != list(study.by_name) for found in equilibria):
        raise InputError(f"these are not equilibria of the certificate's study, {study.name}")
    operating = next(OtherEquilibria(tuple(found.values for found in equilibria)).points(study))
    return [finding.covered for finding in judge(certificate, top_level(certificate), operating)]


def require_same_study(certificate: Certificate, study: Study) -> None:
    def numbers(of: Study) -> np.ndarray:
        parts = [array for subsystem in of.subsystems for array in (subsystem.parameters, subsystem.point)]
        return np.concatenate([*parts, of.network.admittance.data])

    if certificate.study.base and not study.base:
        raise InputError(
            f"this certificate was extracted {certificate.study.case}; give the one that it came from"
        )
    own = numbers(certificate.study)
    other = numbers(study)
    same_parts = [(s.name, s.structure) for s in certificate.study.subsystems] == [
        (s.name, s.structure) for s in study.subsystems
    ]
    if not (same_parts and own.shape == other.shape and np.allclose(own, other, 1e-12, 1e-12)):
        raise InputError(
            f"the certificate was made for another study than {study.name}, or for an older state of it"
        )
