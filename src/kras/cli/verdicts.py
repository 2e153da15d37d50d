"""Verdicts and ranges as lines and as JSON."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kras.cli.terminal import finish, note_lines

if TYPE_CHECKING:
    from kras.certificate.model import Certificate, Evidence
    from kras.search.outcome import Result
    from kras.system.study import Study

Output = tuple[dict[str, Any], list[str]]


def described(certified: bool, reason: str, evidence: "Sequence[Evidence]", notes: Sequence[str]) -> Output:
    """Any verdict, with its evidence and its notes."""
    lines = [f"{'Certified' if certified else 'Not certified'}: {reason}"]
    lines += [f"  {item.claim}: {item.level} ({item.detail})" for item in evidence]
    details = [dataclasses.asdict(item) for item in evidence]
    return {"certified": certified, "reason": reason, "evidence": details, "notes": notes}, [
        *lines,
        *note_lines(notes),
    ]


def verdict_of(result: "Result", study: "Study") -> Output:
    """A search's verdict, and how it was found."""
    certificate = result.certificate
    values, lines = described(
        result.certified, result.reason, certificate.evidence if certificate else (), study.notes
    )
    values |= {
        "status": result.status,
        "limiting": result.limiting,
        "method": result.method,
        "iterations": result.iterations,
        "filters": certificate.filters if certificate else (),
        "slopes": bool(certificate and certificate.slopes),
        "pieces": len(certificate.pieces) if certificate else 0,
    }
    if certificate:
        lines.append(
            f"Method: {', '.join([result.method, f'{result.iterations} iterations', *_means(certificate)])}"
        )
        values |= dataclasses.asdict(certificate.requirement)
        values["ports"] = "terminal" if certificate.terminal else "common"
        values["tolerances"] = {tolerance.name: tolerance.share for tolerance in certificate.tolerances}
        if transfer := certificate.claims.rule.transfer:
            spans = [certificate.claims.loads or (1.0, 1.0), *(piece.span for piece in certificate.pieces)]
            values["transfer_mw"] = [transfer.mw(extreme(map(extreme, spans))) for extreme in (min, max)]
    return values, lines


def _means(certificate: "Certificate") -> list[str]:
    """What the certificate uses beyond the paper's constant matrices."""
    means = []
    if certificate.terminal:
        means.append("terminal ports")
    if certificate.filters:
        means.append(f"port filters at {' and '.join(f'{pole:g}' for pole in certificate.filters)} rad/s")
    if certificate.slopes:
        means.append("slopes in the storage matrices")
    if certificate.storage_for_each_point:
        means.append("a storage matrix for each point that needs one")
    if certificate.frames:
        means.append("a following frame")
    if count := len(certificate.pieces):
        means.append("1 piece" if count == 1 else f"{count} pieces")
    return means


def conclude(result: "Result", study: "Study", output: Path | None, as_json: bool) -> None:
    """Saves the certificate if there is one, prints the verdict, and ends the command."""
    values, lines = verdict_of(result, study)
    if result.certificate and output:
        result.certificate.save(output)
        lines.append(f"Certificate: {output}")
    finish(as_json, values, lines, success=result.certified)
