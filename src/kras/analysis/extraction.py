"""The ordinary certificate that holds at one load."""

from dataclasses import replace

import numpy as np

from kras.certificate.claims import Claims, LoadScales
from kras.certificate.model import Certificate, with_matrices
from kras.errors import InputError
from kras.formats.arguments import CertificateSource, as_certificate
from kras.system.cases import study_in
from kras.system.equations import Points
from kras.system.loading import check_scale
from kras.system.study import Case
from kras.verify.devices import with_own_storage
from kras.verify.local import change_in_P
from kras.verify.recheck import Judge, recheck


class NotCovered(InputError):
    """The certificate says nothing of the load that was asked for."""


def extract(certificate: CertificateSource, load: float) -> Certificate:
    """Returns the ordinary, rechecked certificate that holds at the load scale `load`.

    It has no pieces, and its regions lie around the operating points at that load. Where `certificate` does
    not cover the load, an InputError says why.
    """
    certificate = as_certificate(certificate)
    check_scale(load)
    study = certificate.study
    if study.base:
        if load != study.case.load:
            raise NotCovered(f"this certificate was extracted {study.case}, and covers no other loading")
        return _rechecked(certificate, load)
    rule = certificate.claims.rule
    operating = next(LoadScales(np.array([float(load)]), rule).points(study))
    judge = Judge(certificate)
    if judge.fault:
        raise NotCovered(f"the certificate is not valid: {judge.fault}")
    ((finding, piece),) = judge.best(operating)
    if not finding.covered:
        raise NotCovered(f"the certificate does not cover load scale {load:g}: {finding.cause}")
    matrices = held_at(with_matrices(certificate, piece.at(load)), operating.points)
    own = replace(
        matrices, study=study_in(study, Case(float(load), rule)), claims=Claims(), evidence=(), pieces=()
    )
    return _rechecked(own, load)


def _rechecked(own: Certificate, load: float) -> Certificate:
    """With the evidence of this recheck, and none that only a file asserted."""
    verdict = recheck(own)
    if not verdict.certified:
        raise NotCovered(f"the certificate does not cover load scale {load:g}: {verdict.reason}")
    return replace(own, evidence=verdict.evidence)


def held_at(certificate: Certificate, point: Points) -> Certificate:
    """With every storage matrix constant: as its slope makes it at `point`, or as that point needs it."""
    matrices = {}
    for region in certificate.regions:
        own = certificate.study.equations.local(region.subsystem, point)
        P = region.P + change_in_P(region, *own)[0]
        if certificate.storage_for_each_point:
            P = with_own_storage(region, *own).own_storages.get(0, P)
        matrices[region.name] = P, region.X
    return replace(certificate, matrices=matrices, slopes={})
