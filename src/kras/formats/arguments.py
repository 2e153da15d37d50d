"""Takes what a user would pass for a certificate or a region."""

import os
from typing import Any

from kras.certificate.model import Certificate
from kras.certificate.region import Region
from kras.errors import InputError
from kras.files import PathLike
from kras.formats.certificate_file import load_certificate

CertificateSource = Certificate | PathLike | Any  # the last is a result that has one


def as_certificate(source: CertificateSource) -> Certificate:
    """From a certificate, its file, or a result that has one."""
    if isinstance(source, str | os.PathLike):
        return load_certificate(source)
    result = getattr(source, "result", source)
    certificate = getattr(result, "certificate", result)
    if isinstance(certificate, Certificate):
        return certificate
    if certificate is None and hasattr(result, "reason"):
        raise InputError(f"this result has no certificate: {result.reason}")
    raise InputError(
        f"expected a certificate, its file or a result that has one, not a {type(source).__name__}"
    )


def as_region(source: Any) -> Region:
    """Refuses anything but a region, with advice."""
    if not isinstance(source, Region):
        raise InputError(
            f"expected a region, as certificate.region(name) gives, not a {type(source).__name__}"
        )
    return source
