"""Verdicts as lines and as JSON. The lines give the verdict, what limits it, the notes, and the evidence."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kras.cli.terminal import finish, note_lines

if TYPE_CHECKING:
    from kras.certificate.model import Certificate, Evidence
    from kras.report.refusals import Request
    from kras.report.wording import Summary
    from kras.search.outcome import Result
    from kras.system.study import Study
    from kras.verify.recheck import Verdict

Output = tuple[dict[str, Any], list[str]]


def described(
    certified: bool,
    reason: str,
    evidence: "Sequence[Evidence]",
    notes: Sequence[str],
    summary: "Summary | None" = None,
) -> Output:
    """Any verdict, with its notes and its evidence. In the lines, a `summary` stands for the reason."""
    from kras.report.wording import in_words

    lines = [f"{'Certified' if certified else 'Not certified'}: {summary.headline if summary else reason}"]
    if summary:
        lines += [f"{label}: {text}" for label, text in (*summary.rows, *summary.scope)]
    lines += note_lines(notes)
    if evidence:
        lines.append("Evidence:")
        lines += [f"  {in_words(item.claim)}: {item.level} ({item.detail})" for item in evidence]
    details = [dataclasses.asdict(item) for item in evidence]
    return {"certified": certified, "reason": reason, "evidence": details, "notes": notes}, lines


def rechecked(certificate: "Certificate", verdict: "Verdict", load: float | None) -> Output:
    """What `check` found, of all the claims or at one `load` scale."""
    from kras.report.wording import claims_summary

    if certificate.claims.proved_loads:  # it counts only if this check proved it again
        from kras.proof.records import as_rechecked

        certificate = as_rechecked(certificate, verdict)
    summary = claims_summary(certificate, load) if verdict.certified else None
    return described(verdict.certified, verdict.reason, verdict.evidence, verdict.notes, summary)


def verdict_of(
    result: "Result", study: "Study", summary: "Summary | None" = None, *, with_evidence: bool = True
) -> Output:
    """A search's verdict, and how it was found. The JSON always has the evidence."""
    from kras.report.wording import means_of, plural

    certificate = result.certificate
    evidence = certificate.evidence if certificate else ()
    values, lines = described(result.certified, result.reason, evidence, study.notes, summary)
    if not with_evidence:
        lines = described(result.certified, result.reason, (), study.notes, summary)[1]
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
        means = means_of(certificate)
        how = ", ".join([result.method, plural(result.iterations, "iteration"), *means])
        lines.append(f"Method: {how}" + (" (the manual's method.md explains these)" if means else ""))
        values |= dataclasses.asdict(certificate.requirement)
        values["ports"] = "terminal" if certificate.terminal else "common"
        values["tolerances"] = {tolerance.name: tolerance.share for tolerance in certificate.tolerances}
        if transfer := certificate.claims.rule.transfer:
            spans = [certificate.claims.loads or (1.0, 1.0), *(piece.span for piece in certificate.pieces)]
            values["transfer_mw"] = [transfer.mw(extreme(map(extreme, spans))) for extreme in (min, max)]
    return values, lines


def _summary(result: "Result", request: "Request") -> "Summary":
    from kras.report.refusals import refusal_summary
    from kras.report.wording import afterword_rows, claims_summary

    if result.certificate is None:
        return refusal_summary(request, result)
    summary = claims_summary(result.certificate)
    return dataclasses.replace(summary, rows=[*summary.rows, *afterword_rows(result.reason)])


def conclude(
    result: "Result", study: "Study", output: Path | None, as_json: bool, request: "Request | None" = None
) -> None:
    """Saves the certificate if there is one, prints the verdict, and ends the command.

    With no `request`, the study is no grid, and the verdict has no MW.
    """
    values, lines = verdict_of(result, study, _summary(result, request) if request else None)
    if result.certificate and output:
        result.certificate.save(output)
        lines.append(f"Certificate: {output}")
    finish(as_json, values, lines, success=result.certified)
