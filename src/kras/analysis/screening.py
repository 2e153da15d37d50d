"""One certificate, many operating conditions, and no new SDP."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kras import progress
from kras.certificate.claims import ConditionRows, OperatingPoints, OtherEquilibria
from kras.certificate.matrix_set import Piece
from kras.certificate.model import Certificate, top_level
from kras.errors import InputError, some
from kras.files import PathLike, write_csv
from kras.formats.arguments import CertificateSource, as_certificate
from kras.formats.conditions_file import ConditionsSource, as_conditions
from kras.regions.nearness import reserves_at
from kras.system.absence import Cause
from kras.system.equations import Points
from kras.system.multistart import Equilibrium
from kras.system.remarks import Remarks
from kras.system.stable_range import Obstacle, explained, obstacle_at
from kras.system.study import Study
from kras.tabular import Tabular
from kras.verify.points import Finding, judge
from kras.verify.recheck import Judge

_MOST_ABSENCES_EXPLAINED = 10  # each takes as long as hundreds of rows


@dataclass(frozen=True)
class Screening(Tabular):
    """One entry for each row.

    `limiting` is the subsystem nearest to its edge, and its entry of `reserves` falls from 1 to 0 on the way
    there. It is 0 for a row that is certified beyond the stored matrices' regions. `margins` has the least
    margin of any subsystem. On request, `eigenvalues` has their verdict on each row that is not certified.
    `notes` are the study's, and what else holds of these rows.
    """

    labels: list[str]
    certified: list[bool]
    limiting: list[str | None]
    margins: list[float | None]
    reasons: list[str]
    reserves: list[float | None] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    eigenvalues: list[str] = field(default_factory=list)

    def rows(self) -> list[tuple]:
        """For each condition: its label, verdict, limiting subsystem, margin and reason."""
        labels = self.labels or range(1, len(self.certified) + 1)
        return list(zip(labels, self.certified, self.limiting, self.margins, self.reasons, strict=True))

    def table(self) -> tuple[list[str], list[tuple]]:
        """The same with the reserve, and with the eigenvalues' verdict if that was asked for."""
        header = ["condition", "certified", "limiting", "margin", "reason", "reserve"]
        more = [self.reserves, self.eigenvalues] if self.eigenvalues else [self.reserves]
        rows = [(*row, *extra) for row, *extra in zip(self.rows(), *more, strict=True)]
        return [*header, "eigenvalues"] if self.eigenvalues else header, rows

    def save(self, path: PathLike) -> None:
        """Writes the rows as CSV, with no reserves."""
        header, rows = self.table()
        write_csv(path, header[:5] + header[6:], [row[:5] + row[6:] for row in rows])


def screen(
    certificate: CertificateSource,
    conditions: ConditionsSource,
    *,
    mw: bool = False,
    dispatch: bool | None = None,
    eigenvalues: bool = False,
) -> Screening:
    """Returns a verdict for each of the `conditions`: a CSV file, a DataFrame or `Conditions`.

    A row is certified if `certificate` covers it. With `mw` their values are powers and not factors.
    Generation follows the load if `dispatch` says so, and by default if it did when the certificate was
    found. With `eigenvalues`, each row that is not certified also gets their verdict.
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
        nothing: list = [None] * count
        return Screening(
            labels, [False] * count, nothing, nothing, [every.fault] * count, nothing, study.notes
        )

    rule = replace(certificate.claims.rule, transfer=None)
    rule = rule if dispatch is None else replace(rule, dispatch=dispatch)
    remarks = Remarks(study, rule if rule.dispatch or conditions.generators else None)
    result = Screening(labels, [], [], [], [], [])
    absent = 0
    with progress.task("Screening", count) as advance:
        for operating in ConditionRows(conditions, rule).points(study):
            findings, pieces = zip(*every.best(operating), strict=True)
            remarks.add(operating.points[operating.found])
            for row, nearest in enumerate(_nearest_to_edge(certificate, pieces, findings, operating)):
                _add(result, findings[row], *nearest)
                if not operating.found[row] and (absent := absent + 1) <= _MOST_ABSENCES_EXPLAINED:
                    absence = operating.absence(row)
                    result.reasons[-1] = "no equilibrium" if absence.cause is Cause.FOLD else str(absence)
                if eigenvalues:
                    looked = operating.found[row] and not findings[row].covered
                    result.eigenvalues.append(
                        _by_eigenvalues(certificate, operating.points[[row]]) if looked else ""
                    )
            advance(len(operating))
    return replace(
        result,
        notes=(
            *study.notes,
            *_meaning(certificate),
            *(f"In these rows, {text}." for text in remarks.texts()),
        ),
    )


def _add(result: Screening, finding: Finding, name: str, reserve: float) -> None:
    known = finding.margin is not None and np.isfinite(reserve) and (reserve <= 0 or finding.covered)
    result.certified.append(finding.covered)
    result.limiting.append(name if known else finding.subsystem)
    result.reserves.append((max(reserve, 0.0) if finding.covered else reserve) if known else None)
    result.margins.append(finding.margin)
    # A margin belongs to the subsystem that has it, which need not be the one that is named.
    renamed = known and name != finding.subsystem
    result.reasons.append((replace(finding, subsystem=name, margin=None) if renamed else finding).cause)


def _by_eigenvalues(certificate: Certificate, point: Points) -> str:
    study, requirement = certificate.study, certificate.requirement
    obstacle = obstacle_at(study, point, None, requirement)
    if obstacle is Obstacle.NONE:
        return f"stable, with {requirement}" if requirement else "stable"
    words = explained(study, obstacle, point, None, requirement)
    return f"unstable: {words}" if obstacle is Obstacle.MODE else words


def _meaning(certificate: Certificate) -> list[str]:
    """What "certified" says beyond stability."""
    notes = []
    if certificate.requirement:
        notes.append(f"A certified row has {certificate.requirement} in every mode.")
    if certificate.tolerances:
        notes.append(
            f"A certified row holds with {some(certificate.tolerances, 8)}: "
            "every corner was checked, and the inside sampled."
        )
    return notes


def _nearest_to_edge(
    certificate: Certificate, pieces: Sequence[Piece], findings: Sequence[Finding], operating: OperatingPoints
) -> list[tuple[str, float]]:
    """For each row, the subsystem with the least reserve under the stored matrices, and that reserve."""
    nearest = [("", -np.inf)] * len(pieces)
    for piece in set(pieces):
        rows = [row for row, own in enumerate(pieces) if own is piece]
        names = list(piece.ends[0].matrices)
        reserves = reserves_at(certificate, operating.points[rows], operating.loads[rows], piece)
        for row, values in zip(rows, reserves, strict=True):
            # Where storage matrices of their own save some subsystems, only the recheck knows which failed.
            named = findings[row].subsystem or ""
            failed = piece.ends[0].storage_for_each_point and not findings[row].covered and named in names
            least = names.index(named) if failed else int(values.argmin())
            nearest[row] = names[least], float(values[least])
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
    """Raises an InputError unless the certificate was made for this very study."""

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
