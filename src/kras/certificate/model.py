"""A certificate: the matrices, the study that they belong to, and what they were found for."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kras.certificate.claims import Claims
from kras.certificate.region import Region
from kras.errors import InputError, quoted
from kras.files import PathLike
from kras.inequality.slope import Slope
from kras.system.frames import Frame
from kras.system.study import Study
from kras.system.subsystem import Subsystem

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
    in which nothing fixes the angle.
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
    pieces: tuple["Piece", ...] = field(default=(), repr=False)

    @property
    def regions(self) -> list[Region]:
        return [self.region(name) for name in self.matrices]

    def region(self, name: str) -> Region:
        """The region of the subsystem with that name."""
        subsystem = self.study.subsystem(name)
        if name not in self.matrices:
            hint = f"; {KEEP_LOADS}" if subsystem.is_load else ""
            raise InputError(f"{quoted(name)} is folded into the network, so it has no region{hint}")
        return Region(
            subsystem,
            *self.matrices[name],
            self.epsilon,
            self.filters,
            self.slopes.get(name),
            self.turns.get(name),
        )

    def save(self, path: PathLike) -> None:
        """Writes it as JSON, with its whole study."""
        from kras.formats.certificate_file import save_certificate

        save_certificate(self, path)


@dataclass(frozen=True, eq=False)
class Piece:
    """One set of matrices, or two that are blended in proportion to the load, over `span`.

    Each blend is an ordinary certificate. What a piece folds into the network may change from one operating
    point to the next, so its coupling inequality is proved at each.
    """

    ends: tuple[Certificate, ...]
    span: tuple[float, float]
    claims: Claims

    def shares(self, loads: Any) -> Any:
        """How much of the last end is in the blend at each load."""
        low, high = self.span
        return np.clip((loads - low) / (high - low), 0, 1) if len(self.ends) > 1 else 0.0 * loads

    def at(self, load: float) -> Certificate:
        first = self.ends[0]
        last = self.ends[-1]
        share = self.shares(load)
        matrices = {
            name: (mixed(P, last.matrices[name][0], share), mixed(X, last.matrices[name][1], share))
            for name, (P, X) in first.matrices.items()
        }
        return dataclasses.replace(first, matrices=matrices, epsilon=min(first.epsilon, last.epsilon))


def evidence_table(evidence: Sequence[Evidence], reason: str) -> tuple[list[str], list[tuple]]:
    rows = [dataclasses.astuple(item) for item in evidence]
    return ["claim", "evidence", "detail"], rows or [("not certified", "", reason)]


def mixed(first: np.ndarray, last: np.ndarray, share: Any) -> np.ndarray:
    """With an array of shares, a stack of matrices."""
    share = np.asarray(share)[..., None, None]
    return (1 - share) * first + share * last


def folded(certificate: Certificate) -> list[Subsystem]:
    return [one for one in certificate.study.subsystems if one.name not in certificate.matrices]


def nonlinear_regions(certificate: Certificate) -> list[Region]:
    return [region for region in certificate.regions if not region.subsystem.device.linear]


def with_evidence(certificate: Certificate, *more: Evidence) -> Certificate:
    return dataclasses.replace(certificate, evidence=(*certificate.evidence, *more))


def pieces_near(certificate: Certificate, load: float) -> list[Piece]:
    """Those for loads or conditions whose span holds this load, or else the nearest one."""
    pieces = [piece for piece in certificate.pieces if not piece.claims.outages]
    distances = [max(piece.span[0] - load, load - piece.span[1], 0) for piece in pieces]
    return [piece for piece, distance in zip(pieces, distances, strict=True) if distance == min(distances)]
