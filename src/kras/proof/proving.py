"""Proves a box or a range of loads: for a user, for `run`, and again for `check`."""

from kras.certificate.model import Certificate
from kras.errors import InputError
from kras.formats.arguments import CertificateSource, as_certificate
from kras.proof.boxes import prove_box
from kras.proof.loads import prove_loads
from kras.proof.outcome import Proof
from kras.regions.sweeps import check_radius
from kras.system.loading import check_scale
from kras.verify.matrices import matrix_fault


def prove(
    certificate: CertificateSource,
    box: float | None = None,
    *,
    loads: tuple[float, float] | None = None,
    seconds: float = 120.0,
) -> Proof:
    """Tries to prove a claim of `certificate` everywhere, rounding included, and returns the outcome.

    The claim is that the box of radius `box` lies in every region, or else that the steady state is covered
    at every scale of the range `loads`. With neither, it finds the largest radius that it can prove. It stops
    after `seconds`.
    """
    certificate = as_certificate(certificate)
    if box is not None and loads is not None:
        raise InputError("a proof is of a box or of a range of loads, so give only one of them")
    box = None if box is None else check_radius(box)
    loads = None if loads is None else _checked_range(certificate, loads)
    if not seconds > 0:
        raise InputError(f"the time for a proof must be positive, not {seconds:g}")
    if fault := matrix_fault(certificate):
        return Proof("invalid", fault, box)
    return prove_box(certificate, box, seconds) if loads is None else prove_loads(certificate, loads, seconds)


def _checked_range(certificate: Certificate, loads: tuple[float, float]) -> tuple[float, float]:
    try:
        low, high = map(float, loads)
    except (TypeError, ValueError):
        raise InputError("a range of loads is two scales, such as (0.8, 1.2)") from None
    check_scale(low)
    check_scale(high)
    if low > high:
        raise InputError(f"a range of loads must rise, and {low:g} to {high:g} does not")
    if certificate.study.base:
        raise InputError(
            f"this certificate was extracted {certificate.study.case}, and covers no other loading: prove "
            "the one that it came from"
        )
    return low, high
