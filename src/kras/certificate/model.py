"""A certificate: the matrices, the study that they belong to, and what they were found for."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kras.certificate.claims import Claims
from kras.certificate.matrix_set import MatrixSet, OtherStorage, Piece
from kras.certificate.region import Region
from kras.certificate.writing import as_json, file_entries
from kras.errors import InputError, quoted
from kras.files import PathLike, write_text
from kras.inequality.slope import Slope
from kras.system.frames import Frame
from kras.system.requirement import STABLE, Requirement
from kras.system.study import Study
from kras.system.subsystem import Subsystem
from kras.system.tolerances import Tolerance

CHECKED, SAMPLED, PROVED = "checked at points", "sampled with a bound", "proved"
KEEP_LOADS = "certify with --loads or --conditions to cover other loads"


@dataclass(frozen=True)
class Evidence:
    """How far a claim was established: checked at points, sampled with a bound, or proved."""

    claim: str
    level: str
    detail: str


@dataclass(frozen=True, eq=False)
class Certificate:
    """Matrices under which every equilibrium inside the subsystems' regions is stable.

    Holding one proves nothing by itself: `kras.check` says whether it is valid. `matrices` has P and X of
    each subsystem that is not folded into the network, and `claims` what these alone cover. `pieces` are
    further matrices, for loads and outages that these do not cover. `frames` and `turns` belong to islands
    in which nothing fixes the angle. Every mode meets the `requirement`, for all parameters within the
    `tolerances`.

    With `terminal` ports, being inside the regions is no verdict by itself: the network's part is proved at
    each power flow, by `check`, `screen`, `covers` and `load_range`.
    """

    study: Study
    epsilon: float
    filters: tuple[float, ...]
    matrices: dict[str, tuple[np.ndarray, np.ndarray]] = field(repr=False)
    claims: Claims = field(default=Claims(), repr=False)
    evidence: tuple[Evidence, ...] = field(default=(), repr=False)
    slopes: dict[str, Slope] = field(default_factory=dict, repr=False)  # of each P that is not constant
    frames: tuple[Frame, ...] = field(default=(), repr=False)
    turns: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    pieces: tuple[Piece, ...] = field(default=(), repr=False)
    _: dataclasses.KW_ONLY
    terminal: bool = field(default=False, repr=False)
    storage_for_each_point: bool = field(default=False, repr=False)
    other_storages: dict[str, tuple[OtherStorage, ...]] = field(default_factory=dict, repr=False)
    requirement: Requirement = field(default=STABLE, repr=False)
    tolerances: tuple[Tolerance, ...] = field(default=(), repr=False)

    @property
    def regions(self) -> list[Region]:
        """Of every subsystem that is not folded into the network."""
        return [self.region(name) for name in self.matrices]

    def region(self, name: str) -> Region:
        """The region of the subsystem with that name."""
        subsystem = self.study.subsystem(name)
        if name not in self.matrices:
            hint = f"; {KEEP_LOADS}" if subsystem.is_load and not self.terminal else ""
            raise InputError(f"{quoted(name)} is folded into the network, so it has no region{hint}")
        return Region(
            subsystem,
            *self.matrices[name],
            self.epsilon,
            self.filters,
            self.slopes.get(name),
            self.turns.get(name),
            self.terminal,
            self.requirement,
            self.study.network.base_mva,
        )

    def save(self, path: PathLike) -> None:
        """Writes it as JSON, with its whole study."""
        write_text(path, as_json(to_entries(self)))


def to_entries(certificate: Certificate) -> dict[str, Any]:
    """The keys of its file."""
    return file_entries(
        certificate.study,
        top_level(certificate),
        certificate.pieces,
        frames=certificate.frames,
        requirement=certificate.requirement,
        tolerances=certificate.tolerances,
        evidence=[dataclasses.asdict(item) for item in certificate.evidence],
    )


def own_matrices(certificate: Certificate) -> MatrixSet:
    """Those of its top level."""
    return MatrixSet(**{one.name: getattr(certificate, one.name) for one in dataclasses.fields(MatrixSet)})


def with_matrices(certificate: Certificate, matrices: MatrixSet) -> Certificate:
    """The same study, frames, requirement and tolerances, with other matrices and no pieces."""
    return dataclasses.replace(certificate, **vars(matrices), pieces=())


def top_level(certificate: Certificate) -> Piece:
    """Its own matrices and claims, in the form in which a piece has them."""
    return Piece((own_matrices(certificate),), (1.0, 1.0), certificate.claims, not certificate.terminal)


def evidence_table(evidence: Sequence[Evidence], reason: str) -> tuple[list[str], list[tuple]]:
    """The columns and rows of a verdict. With no evidence, the one row gives the reason."""
    rows = [dataclasses.astuple(item) for item in evidence]
    return ["claim", "evidence", "detail"], rows or [("not certified", "", reason)]


def folded(certificate: Certificate) -> list[Subsystem]:
    """The subsystems that are part of the network, and so have no matrices."""
    return [one for one in certificate.study.subsystems if one.name not in certificate.matrices]


def nonlinear_regions(certificate: Certificate) -> list[Region]:
    """Those in which the margin depends on the point. A terminal port itself does."""
    return [region for region in certificate.regions if region.terminal or not region.subsystem.device.linear]


def with_evidence(certificate: Certificate, *more: Evidence) -> Certificate:
    """With `more` after the evidence that it has."""
    return dataclasses.replace(certificate, evidence=(*certificate.evidence, *more))


def pieces_near(certificate: Certificate, load: float) -> list[Piece]:
    """Those for loads or conditions whose span holds this load, or else the nearest one."""
    pieces = [piece for piece in certificate.pieces if not piece.claims.outages]
    distances = [max(piece.span[0] - load, load - piece.span[1], 0) for piece in pieces]
    return [piece for piece, distance in zip(pieces, distances, strict=True) if distance == min(distances)]
