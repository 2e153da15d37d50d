"""How near each subsystem is to the edge of its region, in a measure that compares across devices.

A reserve is the margin after the inequality's matrix at a reference point has been made the identity. It is 1
at that point and 0 at the edge, whatever the units and the sizes of P and X.
"""

import numpy as np

from kras.certificate.matrix_set import Piece
from kras.certificate.model import Certificate, top_level, with_matrices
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


def reserves_at(
    certificate: Certificate, points: Points, loads: np.ndarray, piece: Piece | None = None
) -> np.ndarray:
    """A row for each point, and a column for each listed subsystem. A piece's reference is its middle."""
    piece = piece or top_level(certificate)
    first, last = (with_matrices(certificate, end) for end in (piece.ends[0], piece.ends[-1]))
    equations = certificate.study.equations
    middle = max(0.0, float(np.mean(piece.span)))
    reference = equations.nominal
    if middle != 1:
        reference = Loading(certificate.study, piece.claims.rule).at_scale(middle) or reference
    every = Points.joined([reference, points])
    shares = piece.shares(np.append(middle, loads))
    columns = [
        reserves(region, *equations.local(region.subsystem, every), (last.region(region.name), shares))
        for region in first.regions
    ]
    return np.column_stack(columns)
