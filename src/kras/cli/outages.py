"""The command that gives a verdict for each outage."""

from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Option

import kras
from kras.cli.options import (
    CertificateOutput,
    Encoding,
    Filters,
    Json,
    Models,
    Ray,
    Seconds,
    StudyName,
    protect,
)
from kras.cli.terminal import finish, note_lines, table


def outages(
    study: StudyName,
    output: CertificateOutput = None,
    csv: Annotated[
        Path | None,
        Option("--csv", metavar="FILE", help="Write the table here; by default beside the certificate."),
    ] = None,
    filters: Filters = "auto",
    seconds: Seconds = None,
    ray: Ray = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Give a verdict for the outage of each branch."""
    if output and not csv and (output.is_file() or not output.exists()):
        csv = output.with_name(f"{output.stem}-outages.csv")
    for file in (output, csv):
        protect(file, study, *(models or ()))
    loaded = kras.load_study(study, encoding=encoding)
    found = kras.outages(loaded, filters=filters, seconds=seconds, ray=ray)
    header, rows = found.table()
    counts = ", ".join(
        f"{verdict}: {count}" for verdict, count in Counter(row[3] for row in rows).most_common()
    )
    lines = [
        *table(header, rows),
        f"{len(rows)} outages; {counts}.",
        f"Sets of matrices: {found.certificates}, found in {found.search_seconds:.3g} s. "
        f"The steady states and their eigenvalues took {found.eigenvalue_seconds:.3g} s.",
        *note_lines(loaded.notes),
    ]
    if output and found.certificate:
        found.certificate.save(output)
        lines.append(f"Certificate: {output}")
    if csv:
        found.save(csv)
        lines.append(f"Table: {csv}")
    values = {key: getattr(found, key) for key in ("certificates", "eigenvalue_seconds", "search_seconds")}
    finish(
        as_json,
        {"outages": [dict(zip(header, row, strict=True)) for row in rows], **values, "notes": loaded.notes},
        lines,
    )


COMMANDS = (outages,)
