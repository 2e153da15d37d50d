"""Shows that states which no model keeps do not grow by themselves, throughout a cell."""

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from kras.devices.units.pruning import GROWING
from kras.proof.affine import Affine, joined
from kras.proof.definiteness import quadratic_form_positive
from kras.verify.devices import is_positive

_NO_PATH = 1e-100
_CONSTANT = 1e-12  # of a block's size


def never_grows(A: Affine) -> np.ndarray:
    """The cells in which no eigenvalue of this state matrix has a real part above `GROWING`."""
    found = np.isfinite(A.magnitude).all(axis=(1, 2))
    count, labels = connected_components(np.any(A.magnitude[found] > _NO_PATH, axis=0), connection="strong")
    for label in range(count):
        states = np.flatnonzero(labels == label)
        for cell in np.flatnonzero(found).tolist():
            found[cell] = _loop_never_grows(A[[cell]][:, states[:, None], states])
    return found


def _loop_never_grows(A: Affine) -> bool:
    """A loop that is the same in the whole cell has the eigenvalues of its centre, which may be zero."""
    centre, reach = A.centre[0], A.reach[0]
    if len(centre) == 1:
        return bool(centre + reach <= GROWING)
    fastest = np.linalg.eigvals(centre).real.max()
    if reach.max() <= _CONSTANT * np.abs(centre).max() or fastest > -GROWING:
        return bool(fastest <= GROWING and reach.max() <= _CONSTANT * np.abs(centre).max())
    unit = np.eye(len(centre))
    P = linalg.solve_continuous_lyapunov(centre.T, -unit)
    P = (P + P.T) / 2
    weights = Affine.exact(np.block([[0 * P, -P], [-P, 0 * P]]))
    G = joined([Affine.exact(unit), A], -2)
    return bool(is_positive(P) and quadratic_form_positive(G[:, None], weights[:, None]).holds[0])
