"""The command that proves."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Option

import kras
from kras.cli.options import AtLoad, CertificateFile, Json, Models, certificate_at, numbers, protect
from kras.cli.terminal import finish, note_lines, point_text
from kras.errors import InputError


def prove(
    certificate: CertificateFile,
    box: Annotated[
        float | None, Option(metavar="R", help="The radius; by default the largest that it can prove.")
    ] = None,
    loads: Annotated[
        str | None, Option(metavar="LO:HI", help="Prove every load scale of this range, and no box.")
    ] = None,
    mw: Annotated[bool, Option("--mw", help="That range is in MW of the certificate's transfer.")] = False,
    load: AtLoad = None,
    seconds: Annotated[float, Option(metavar="S", help="After this time the answer is 'undecided'.")] = 120.0,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="CERT", help="Write the certificate here, with the proof noted."),
    ] = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Prove a whole box or a whole range of loads, rounding included."""
    if loads is not None and load is not None:
        raise InputError(
            "--load takes the regions at one load scale, so it goes with a box and not with --loads"
        )
    protect(output, *([] if load is None else [certificate]))
    loaded = certificate_at(certificate, load)
    proof = kras.prove(loaded, box, loads=_scales(loaded, loads, mw), seconds=seconds)
    lines = [f"{'Proved' if proof.proved else 'Not proved'}: {proof.reason}"]
    if proof.device and proof.point is not None:
        lines.append(f"The point is {point_text(loaded.region(proof.device).coordinates, proof.point)}.")
    saved = _save(loaded, proof, output, lines) if output and proof.evidence else True
    values = {"proved": proof.proved, **dataclasses.asdict(proof), "notes": loaded.study.notes}
    values["proved_loads"] = values.pop("loads")
    finish(as_json, values, [*lines, *note_lines(loaded.study.notes)], success=proof.proved and saved)


def _scales(certificate: "kras.Certificate", loads: str | None, mw: bool) -> tuple[float, float] | None:
    transfer = certificate.claims.rule.transfer
    if mw and (loads is None or transfer is None):
        raise InputError("--mw needs --loads LO:HI, and a certificate of a transfer")
    if loads is None:
        return None
    low, high = numbers(loads, "LO:HI", "--loads")
    return (transfer.scale(low), transfer.scale(high)) if mw and transfer else (low, high)


def _save(certificate: "kras.Certificate", proof: "kras.Proof", output: Path, lines: list[str]) -> bool:
    """Only with its other claims rechecked."""
    from kras.proof.records import as_rechecked, with_proved

    verdict = kras.check(certificate)
    if not verdict.certified:
        lines.append(f"Nothing was saved, as the certificate's own claims fail: {verdict.reason}")
        return False
    rechecked = as_rechecked(certificate, verdict)
    recorded = with_proved(rechecked, proof)
    recorded.save(output)
    lines += [
        f"Left out of {output}, as it was not repeated: {item.claim}: {item.level}"
        for item in verdict.not_repeated
    ]
    earlier, now = rechecked.claims.proved_loads, recorded.claims.proved_loads
    if earlier and now and not now[0] <= earlier[0] <= earlier[1] <= now[1]:
        words = certificate.claims.rule.span_words(*earlier)
        lines.append(f"Left out of {output}, which records one range: the earlier proof of {words}")
    return True


COMMANDS = (prove,)
