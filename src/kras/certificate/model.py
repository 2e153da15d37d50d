"""A certificate: the matrices, the study that they belong to, and what they were found for."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from kras.certificate.region import Region
from kras.certificate.slope import Slope
from kras.errors import InputError, quoted
from kras.files import PathLike
from kras.system.conditions import Conditions
from kras.system.study import Study, Subsystem

CHECKED, SAMPLED, PROVED = "checked at points", "sampled with a bound", "proved"
KEEP_LOADS = "certify with --loads or --conditions to keep the loads"


@dataclass(frozen=True, eq=False)
class Claims:
    """What a certificate covers beside the power flow's equilibrium."""

    loads: tuple[float, float] | None = None
    box: float | None = None
    equilibria: tuple[np.ndarray, ...] = ()  # each a vector of the whole system
    conditions: Conditions | None = None

    def load_scales(self) -> np.ndarray:
        if self.loads is None:
            return np.empty(0)
        low, high = self.loads
        return np.linspace(low, high, min(2001, 1 + int(np.ceil((high - low) / 0.005))))


@dataclass(frozen=True)
class Evidence:
    """How far a claim was established: checked at points, sampled with a bound, or proved."""

    claim: str
    level: str
    detail: str


@dataclass(frozen=True, eq=False)
class Certificate:
    """Holding one proves nothing by itself: `kras.check` says whether it is valid."""

    study: Study
    epsilon: float
    filters: tuple[float, ...]
    matrices: dict[str, tuple[np.ndarray, np.ndarray]] = field(repr=False)  # P and X of each listed subsystem
    claims: Claims = field(default=Claims(), repr=False)
    evidence: tuple[Evidence, ...] = field(default=(), repr=False)
    slopes: dict[str, Slope] = field(default_factory=dict, repr=False)  # of each P that is not constant

    @property
    def regions(self) -> list[Region]:
        return [self.region(name) for name in self.matrices]

    def region(self, name: str) -> Region:
        subsystem = self.study.subsystem(name)
        if name not in self.matrices:
            hint = f"; {KEEP_LOADS}" if subsystem.is_load else ""
            raise InputError(f"{quoted(name)} is folded into the network, so it has no region{hint}")
        return Region(subsystem, *self.matrices[name], self.epsilon, self.filters, self.slopes.get(name))

    def save(self, path: PathLike) -> None:
        from kras.certificate.file import save_certificate

        save_certificate(self, path)


def folded(certificate: Certificate) -> list[Subsystem]:
    return [
        subsystem for subsystem in certificate.study.subsystems if subsystem.name not in certificate.matrices
    ]


def nonlinear_regions(certificate: Certificate) -> list[Region]:
    return [region for region in certificate.regions if not region.subsystem.device.linear]


def with_evidence(certificate: Certificate, *more: Evidence) -> Certificate:
    return dataclasses.replace(certificate, evidence=(*certificate.evidence, *more))


def box_claim(radius: float) -> str:
    return f"the box of radius {radius:g}"
