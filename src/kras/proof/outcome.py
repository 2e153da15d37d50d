"""The answer of a proof, and what a certificate records of it."""

from dataclasses import dataclass

import numpy as np

from kras.certificate.model import Certificate, Evidence
from kras.system.linear_model import leak_of


@dataclass(frozen=True)
class Proof:
    """`outcome` is "proved", "outside", "undecided" or "invalid".

    A `box` that is "outside" has a `device` and its `point`. Of a range of loads, `loads` is the part that is
    proved, also where that is not all, and `stops` has the scales beyond it at which the proof stopped.
    """

    outcome: str
    reason: str
    box: float | None = None
    cells: int = 0
    device: str | None = None
    point: np.ndarray | None = None
    evidence: tuple[Evidence, ...] = ()  # for a certificate to record
    loads: tuple[float, float] | None = None
    stops: tuple[float, ...] = ()

    @property
    def proved(self) -> bool:
        """Whether all that was asked for is proved."""
        return self.outcome == "proved"


def limits_of(certificate: Certificate) -> list[str]:
    """What any proof for this certificate leaves out."""
    limits = []
    if certificate.tolerances:
        limits.append("this is with the study's own parameters, and not with their tolerances")
    if leak_of(certificate.study):
        limits.append("this is of the model with the integrators' leak, and says nothing of the one without")
    if certificate.frames:
        limits.append("that the devices turn with the grid is checked at points")
    return limits
