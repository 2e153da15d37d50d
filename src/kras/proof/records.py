"""Proofs as a certificate records them: those that `run` tries, and repeating the one that a file claims."""

from dataclasses import replace

from kras.certificate.model import PROVED, Certificate, Evidence
from kras.proof.load_answers import loads_evidence
from kras.proof.outcome import Proof
from kras.proof.proving import prove
from kras.verify.recheck import Verdict


def claimed_loads(certificate: Certificate) -> tuple[float, float] | None:
    """From the lowest load scale that it or a piece claims, to the highest."""
    every = [certificate.claims, *(piece.claims for piece in certificate.pieces)]
    ends = [end for claims in every for end in claims.loads or ()]
    return (min(ends), max(ends)) if ends else None


def prove_claimed_loads(certificate: Certificate, seconds: float) -> Proof | None:
    """As much of its range of loads as that time allows, outwards from scale 1. None if it has none."""
    loads = claimed_loads(certificate)
    if loads is None or loads[0] == loads[1] or certificate.study.base:
        return None
    return prove(certificate, loads=loads, seconds=seconds)


def with_proved(certificate: Certificate, proof: Proof | None) -> Certificate:
    """With what the proof has established, after its own evidence.

    A certificate records one range of loads. One that it has already must have been established too: it is
    joined to the new one if they meet, and else dropped.
    """
    if proof is None or proof.loads is None:
        return replace(certificate, evidence=(*certificate.evidence, *(proof.evidence if proof else ())))
    loads, evidence = proof.loads, proof.evidence
    earlier = certificate.claims.proved_loads
    if earlier and earlier[0] <= loads[1] and loads[0] <= earlier[1]:
        loads = min(earlier[0], loads[0]), max(earlier[1], loads[1])
        evidence = evidence if loads == proof.loads else (loads_evidence(certificate, loads),)
    others = [item for item in certificate.evidence if not _is_of_proved_loads(certificate, item)]
    claims = replace(certificate.claims, proved_loads=loads)
    return replace(certificate, claims=claims, evidence=(*others, *evidence))


def as_rechecked(certificate: Certificate, verdict: Verdict) -> Certificate:
    """With the evidence that was just established, and none that only its file asserted."""
    repeated = any(_is_of_proved_loads(certificate, item) for item in verdict.evidence)
    claims = certificate.claims if repeated else replace(certificate.claims, proved_loads=None)
    return replace(certificate, claims=claims, evidence=verdict.evidence)


def with_proof_repeated(certificate: Certificate, verdict: Verdict, seconds: float) -> Verdict:
    """The recheck's verdict, once the range that the file calls proved has been proved again.

    A scale in it that is refused makes the verdict false. A proof that runs out of time, or cannot decide,
    is among those `not_repeated`.
    """
    loads = certificate.claims.proved_loads
    if loads is None or not verdict.certified:
        return verdict
    others = tuple(item for item in verdict.not_repeated if not _is_of_proved_loads(certificate, item))
    claimed = loads_evidence(certificate, loads)
    if certificate.study.base or not seconds > 0:
        return replace(verdict, not_repeated=(*others, claimed))
    proof = prove(certificate, loads=loads, seconds=seconds)
    if proof.proved:
        return replace(verdict, evidence=(*verdict.evidence, *proof.evidence), not_repeated=others)
    if proof.outcome == "undecided":
        return replace(verdict, not_repeated=(*others, replace(claimed, detail=proof.reason)))
    reason = f"the file says that it has a proof for {claimed.claim}, but {proof.reason}"
    return Verdict(False, reason, notes=verdict.notes)


def _is_of_proved_loads(certificate: Certificate, item: Evidence) -> bool:
    loads = certificate.claims.proved_loads
    return bool(loads and item.level == PROVED and item.claim == loads_evidence(certificate, loads).claim)
