"""The ordinary certificate that holds at one load."""

from dataclasses import replace

import numpy as np

from kras.certificate.claims import Claims, LoadScales
from kras.certificate.model import Certificate, Piece, with_evidence
from kras.errors import InputError
from kras.formats.arguments import CertificateSource, as_certificate
from kras.system.cases import study_in
from kras.system.equations import Points
from kras.system.loading import check_scale
from kras.system.study import Case
from kras.verify.local import change_in_P
from kras.verify.recheck import Judge, recheck


class NotCovered(InputError):
    pass


def extract(certificate: CertificateSource, load: float) -> Certificate:
    """Returns the ordinary, rechecked certificate that holds at the load scale `load`.

    It has no pieces, and its regions lie around the operating points at that load. Where `certificate` does
    not cover the load, an InputError says why.
    """
    certificate = as_certificate(certificate)
    check_scale(load)
    study = certificate.study
    if study.base:
        if load == study.case.load:
            return certificate
        raise NotCovered(f"this certificate was extracted {study.case}, and covers no other loading")
    rule = certificate.claims.rule
    operating = next(LoadScales(np.array([float(load)]), rule).points(study))
    judge = Judge(certificate)
    if judge.fault:
        raise NotCovered(f"the certificate is not valid: {judge.fault}")
    ((finding, subject),) = judge.best(operating)
    if not finding.covered:
        raise NotCovered(f"the certificate does not cover load scale {load:g}: {finding.cause}")
    matrices = subject.at(load) if isinstance(subject, Piece) else held_at(subject, operating.points)
    own = replace(
        matrices, study=study_in(study, Case(float(load), rule)), claims=Claims(), evidence=(), pieces=()
    )
    verdict = recheck(own)
    if not verdict.certified:
        raise NotCovered(f"the certificate does not cover load scale {load:g}: {verdict.reason}")
    return with_evidence(own, *verdict.evidence)


def held_at(certificate: Certificate, point: Points) -> Certificate:
    """With every P constant, as its slope makes it at `point`."""
    local = certificate.study.equations.local
    matrices = {
        region.name: (region.P + change_in_P(region, *local(region.subsystem, point))[0], region.X)
        for region in certificate.regions
    }
    return replace(certificate, matrices=matrices, slopes={})
