"""What can be wrong with a certificate's matrices before any operating point is looked at."""

import numpy as np

from kras.certificate.matrix_set import MatrixSet, Piece
from kras.certificate.model import Certificate, folded, with_matrices
from kras.errors import InputError, quoted, some
from kras.inequality.slope import Slope
from kras.system.cases import steady_state
from kras.system.linear_model import leak_of
from kras.system.local_models import can_be_folded, refuse_moving_parameters
from kras.system.tolerances import Uncertainty
from kras.verify.coupling import coupling_holds
from kras.verify.devices import is_positive
from kras.verify.rounding import Ball, gamma, positive_definite, upward
from kras.verify.symmetry import frame_fault

LEAK_AND_TOLERANCES = (
    "integrator_leak changes the model, and eigenvalues make up for that only at the study's own parameters. "
    "So it cannot go with tolerances"
)


def matrix_fault(certificate: Certificate) -> str | None:
    """Of its top level. With terminal ports this proves the coupling inequality at the power flow alone."""
    if fault := _local_fault(certificate):
        return fault
    return None if coupling_holds(certificate) else "the coupling inequality does not hold on this network"


def piece_fault(certificate: Certificate, piece: Piece) -> str | None:
    """Positive definite matrices are a convex set, so the ends are enough for the storage matrices."""
    if piece.one_network:
        return "a piece must have its coupling inequality proved at each operating point"
    for end in piece.ends:
        if end.slopes or _shape(end) != _shape(piece.ends[0]):
            return "the ends of a piece must have the same subsystems, ports and frames, and no slopes"
        if fault := _local_fault(with_matrices(certificate, end)):
            return fault
    return None


def _shape(end: MatrixSet) -> tuple:
    """All that the two ends of a blend must share."""
    turns = {name: turn.tolist() for name, turn in end.turns.items()}
    models = {name: [other.states for other in others] for name, others in end.other_storages.items()}
    return list(end.matrices), end.filters, end.terminal, turns, models


def _local_fault(certificate: Certificate) -> str | None:
    missing = [
        quoted(one.name) for one in folded(certificate) if not can_be_folded(one, certificate.terminal)
    ]
    if missing:
        return f"the certificate has no matrices for {some(missing)}"
    if not any(subsystem.structure.states for subsystem in certificate.study.subsystems):
        return "no device has states, so there is nothing to be stable"
    if not certificate.epsilon > 0:
        return f"epsilon is {certificate.epsilon:g}, and must be positive"
    if not (0 <= certificate.requirement.damping < 1 and certificate.requirement.decay >= 0):
        return "the damping ratio must lie between 0 and 1, and the decay rate must not be negative"
    if certificate.tolerances and (fault := _tolerance_fault(certificate)):
        return fault
    for name, (P, X) in certificate.matrices.items():
        if np.iscomplexobj(X) or not np.array_equal(X, X.T):
            return f"the supply matrix of {quoted(name)} is not symmetric, or not real"
        every = [P, *(other.P for other in certificate.other_storages.get(name, ()))]
        if not all(is_positive(storage) for storage in every if storage.size):
            return f"the storage matrix of {quoted(name)} is not positive definite, or not symmetric"
        if (slope := certificate.slopes.get(name)) and not _stays_positive(P, slope):
            return (
                f"the storage matrix of {quoted(name)} does not stay symmetric and positive definite "
                "along its slope"
            )
    return frame_fault(certificate)


def _tolerance_fault(certificate: Certificate) -> str | None:
    study, tolerances = certificate.study, certificate.tolerances
    if leak_of(study):
        return LEAK_AND_TOLERANCES
    try:
        for subsystem in study.subsystems:
            Uncertainty(study, subsystem, tolerances)  # refuses those that no variant would try
        # An extracted study puts each variant at rest anew, and the grid that it came from may not.
        if study.base and (point := steady_state(study.base, study.case)[1]) is not None:
            refuse_moving_parameters(study.base, tolerances, point)
    except InputError as error:
        return str(error)
    return None


def _stays_positive(P: np.ndarray, slope: Slope) -> bool:
    with np.errstate(all="ignore"):
        changes = np.multiply.outer(slope.reach, slope.P)
        ends = Ball(P + changes, upward(gamma(2) * (np.abs(P) + np.abs(changes))))
    return np.isrealobj(P) and np.array_equal(slope.P, slope.P.T) and bool(positive_definite(ends).all())
