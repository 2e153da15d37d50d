"""The command that gives a verdict for each operating condition."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import kras
from kras.cli.options import (
    Dispatch,
    Encoding,
    Json,
    Models,
    Mw,
    protect,
)
from kras.cli.terminal import finish, note_lines, table


def screen(
    certificate: Annotated[
        Path,
        Argument(metavar="CERT|DIR", help="A certificate file, or a folder of contracts and statements."),
    ],
    conditions: Annotated[
        Path, Argument(metavar="CONDITIONS", help="A CSV file with a row for each condition.")
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="CSV", help="Write the verdicts here.")
    ] = None,
    mw: Mw = False,
    dispatch: Dispatch = None,
    eigenvalues: Annotated[
        bool, Option("--eigenvalues", help="Give their verdict on each row that is not certified.")
    ] = False,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Give a verdict for each operating condition, with no new SDP."""
    from kras.text_encoding import reading_as

    protect(output, certificate, conditions)
    loaded = certificate if certificate.is_dir() else kras.load_certificate(certificate)
    with reading_as(encoding):
        found = kras.screen(loaded, conditions, mw=mw, dispatch=dispatch, eigenvalues=eigenvalues)
    header, every = found.table()
    rows = [
        (label, "certified" if certified else "not certified", name or "", _percent(reserve), reason, *more)
        for label, certified, name, _, reason, reserve, *more in every
    ]
    if output:
        found.save(output)
    lines = (
        [f"Verdicts: {output}"]
        if output
        else table(("condition", "verdict", "limiting", "reserve", "", *header[6:]), rows)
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


def _percent(reserve: float | None) -> str:
    return "" if reserve is None else "outside" if reserve < 0 else f"{100 * reserve:.0f} %"


COMMANDS = (screen,)
