"""The command that gives a verdict for each operating condition."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import kras
from kras.cli.options import (
    CertificateFile,
    Dispatch,
    Encoding,
    Json,
    Models,
    Mw,
    protect,
)
from kras.cli.terminal import finish, note_lines, table


def screen(
    certificate: CertificateFile,
    conditions: Annotated[Path, Argument(metavar="CONDITIONS", help="A CSV file of load factors by bus.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="CSV", help="Write the verdicts here.")
    ] = None,
    mw: Mw = False,
    dispatch: Dispatch = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Give a verdict for each operating condition, with no new SDP."""
    from kras.text_encoding import reading_as

    protect(output, certificate, conditions)
    loaded = kras.load_certificate(certificate)
    with reading_as(encoding):
        found = kras.screen(loaded, conditions, mw=mw, dispatch=dispatch)
    rows = [
        (
            label,
            "certified" if certified else "not certified",
            name or "",
            "" if reserve is None else f"{100 * reserve:.0f} %",
            reason,
        )
        for label, certified, name, _, reason, reserve in found.table()[1]
    ]
    if output:
        found.save(output)
    lines = (
        [f"Verdicts: {output}"]
        if output
        else table(("condition", "verdict", "limiting", "reserve", ""), rows)
    )
    finish(
        as_json,
        vars(found),
        [
            *lines,
            f"{sum(found.certified)} of {len(rows)} conditions are certified.",
            *note_lines(found.notes),
        ],
    )


COMMANDS = (screen,)
