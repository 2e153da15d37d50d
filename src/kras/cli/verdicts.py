"""Verdicts and ranges as lines and as JSON."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kras.cli.terminal import finish, note_lines

if TYPE_CHECKING:
    from kras.certificate.model import Evidence
    from kras.search.rounds import Result
    from kras.system.study import Study

Output = tuple[dict[str, Any], list[str]]


def described(certified: bool, reason: str, evidence: "Sequence[Evidence]", notes: Sequence[str]) -> Output:
    lines = [f"{'Certified' if certified else 'Not certified'}: {reason}"]
    lines += [f"  {item.claim}: {item.level} ({item.detail})" for item in evidence]
    details = [dataclasses.asdict(item) for item in evidence]
    return {"certified": certified, "reason": reason, "evidence": details, "notes": notes}, [
        *lines,
        *note_lines(notes),
    ]


def verdict_of(result: "Result", study: "Study") -> Output:
    certificate = result.certificate
    values, lines = described(
        result.certified, result.reason, certificate.evidence if certificate else (), study.notes
    )
    poles = certificate.filters if certificate else ()
    slopes = bool(certificate and certificate.slopes)
    pieces = len(certificate.pieces) if certificate else 0
    if certificate:
        parts = [result.method, f"{result.iterations} iterations"]
        parts += [f"port filters at {' and '.join(f'{pole:g}' for pole in poles)} rad/s"] * bool(poles)
        parts += ["slopes in P"] * slopes + ["a following frame"] * bool(certificate.frames)
        parts += [f"{pieces} piece{'s' * (pieces > 1)}"] * bool(pieces)
        lines.append(f"Method: {', '.join(parts)}")
    return values | {
        "method": result.method,
        "iterations": result.iterations,
        "filters": poles,
        "slopes": slopes,
        "pieces": pieces,
    }, lines


def conclude(result: "Result", study: "Study", output: Path | None, as_json: bool) -> None:
    values, lines = verdict_of(result, study)
    if result.certificate and output:
        result.certificate.save(output)
        lines.append(f"Certificate: {output}")
    finish(as_json, values, lines, success=result.certified)
