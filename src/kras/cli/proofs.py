"""The command that proves."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Option

import kras
from kras.cli.options import (
    AtLoad,
    CertificateFile,
    Json,
    Models,
    certificate_at,
    protect,
)
from kras.cli.terminal import finish, note_lines, point_text


def prove(
    certificate: CertificateFile,
    box: Annotated[
        float | None, Option(metavar="R", help="The radius; by default the largest that it can prove.")
    ] = None,
    load: AtLoad = None,
    seconds: Annotated[float, Option(metavar="S", help="After this time the answer is 'undecided'.")] = 120.0,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="CERT", help="Write the certificate here, with the proof noted."),
    ] = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Prove that a whole box lies in the regions, rounding included."""
    from kras.proof.outcome import with_proof

    protect(output, *([] if load is None else [certificate]))
    loaded = certificate_at(certificate, load)
    proof = kras.prove(loaded, box, seconds=seconds)
    lines = [f"{'Proved' if proof.proved else 'Not proved'}: {proof.reason}"]
    if proof.device and proof.point is not None:
        lines.append(f"The point is {point_text(loaded.region(proof.device).coordinates, proof.point)}.")
    saved = True
    if proof.proved and output:
        verdict = kras.check(loaded)
        if saved := verdict.certified:
            with_proof(loaded, verdict, proof).save(output)
            lines += [
                f"Left out of {output}, as it was not repeated: {item.claim}: {item.level}"
                for item in verdict.not_repeated
            ]
        else:
            lines.append(f"Nothing was saved, as the certificate's own claims fail: {verdict.reason}")
    values = {"proved": proof.proved, **dataclasses.asdict(proof), "notes": loaded.study.notes}
    finish(as_json, values, [*lines, *note_lines(loaded.study.notes)], success=proof.proved and saved)


COMMANDS = (prove,)
