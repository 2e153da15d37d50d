"""How near each subsystem is to the edge of its region, in a measure that compares across devices.

A reserve is the margin after the inequality's matrix at a reference point has been made the identity. It is 1
at that point and 0 at the edge, whatever the units and the sizes of P and X.
"""

import numpy as np

from kras.certificate.model import Certificate, Piece
from kras.certificate.region import Region
from kras.system.equations import Points
from kras.system.loading import Loading
from kras.verify.local import Blend, inequality_at


def reserves(
    region: Region, parameters: np.ndarray, points: np.ndarray, blend: Blend | None = None
) -> np.ndarray:
    """The first point is the reference, and has no entry in the result. All are -inf if it lies outside."""
    with np.errstate(all="ignore"):
        L, _, valid = inequality_at(region, parameters, points, blend)
        try:
            whitening = np.linalg.inv(np.linalg.cholesky(-L[0]))
        except np.linalg.LinAlgError:
            return np.full(len(points) - 1, -np.inf)
        whitened = -whitening @ L @ whitening.conj().T
        valid = valid & np.isfinite(whitened).all(axis=(1, 2))
        return np.where(
            valid, np.linalg.eigvalsh(np.where(valid[:, None, None], whitened, 0))[:, 0], -np.inf
        )[1:]


def reserves_at(subject: Certificate | Piece, points: Points, loads: np.ndarray) -> np.ndarray:
    """A row for each point, and a column for each listed subsystem. A piece's reference is its middle."""
    first = subject.ends[0] if isinstance(subject, Piece) else subject
    equations = first.study.equations
    reference = equations.nominal
    if isinstance(subject, Piece):
        loads = np.append(np.mean(subject.span), loads)
        reference = Loading(first.study, subject.claims.rule).at_scale(max(0.0, loads[0])) or reference
    every = Points.joined([reference, points])
    columns = []
    for region in first.regions:
        blend = (
            (subject.ends[-1].region(region.name), subject.shares(loads))
            if isinstance(subject, Piece)
            else None
        )
        columns.append(reserves(region, *equations.local(region.subsystem, every), blend))
    return np.column_stack(columns)
