"""The command that gives a verdict for each outage."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import kras
from kras.cli.options import (
    CertificateOutput,
    Damping,
    Decay,
    Dispatch,
    DispatchLimits,
    Encoding,
    Filters,
    Json,
    Loads,
    Models,
    Ray,
    Seconds,
    StudyName,
    numbers,
    protect,
    whole_numbers,
)
from kras.cli.terminal import finish, note_lines, table

if TYPE_CHECKING:
    from kras.search.outages import Outages


def outages(
    study: StudyName,
    output: CertificateOutput = None,
    csv: Annotated[
        Path | None,
        Option("--csv", metavar="FILE", help="Write the table here; by default beside the certificate."),
    ] = None,
    loads: Loads = None,
    damping: Damping = None,
    decay: Decay = None,
    dispatch: Dispatch = None,
    dispatch_limits: DispatchLimits = "on",
    buses: Annotated[str | None, Option(metavar="N,N", help="Scale only the loads at these buses.")] = None,
    areas: Annotated[str | None, Option(metavar="N,N", help="Scale only the loads in these areas.")] = None,
    ports: Annotated[
        str, Option(metavar="auto|common|terminal", help="The coordinates of the ports.")
    ] = "auto",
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
    low, high = (1.0, 1.0) if loads is None else numbers(loads, "LO:HI", "--loads")
    found = kras.outages(
        loaded,
        loads=None if loads is None else (low, high),
        damping=damping,
        decay=decay,
        dispatch=dispatch,
        dispatch_limits=dispatch_limits,
        buses=whole_numbers(buses, "--buses"),
        areas=whole_numbers(areas, "--areas"),
        ports=ports,
        filters=filters,
        seconds=seconds,
        ray=ray,
    )
    header, rows = found.table()
    counts = ", ".join(
        f"{verdict}: {count}" for verdict, count in Counter(row[3] for row in rows).most_common()
    )
    lines = [
        *_table_lines(found),
        f"{len(rows)} {'outage' if len(rows) == 1 else 'outages'}; {counts}.",
        f"Each verdict is on {found.scope}.",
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
    entries = [dict(zip(header[:5], row, strict=False)) for row in rows]
    if found.loads:
        entries = [entry | {"loads": one.loads} for entry, one in zip(entries, found.outages, strict=True)]
    finish(as_json, {"outages": entries, **values, "scope": found.scope, "notes": loaded.notes}, lines)


def _table_lines(found: "Outages") -> list[str]:
    """The long reason comes last."""
    header, rows = found.table()
    if not found.loads:
        return table(header, rows)
    spans = ["{:g} to {:g}".format(*one.loads) if one.loads else "none" for one in found.outages]
    return table(
        (*header[:4], "certified loads", header[4]),
        [(*row[:4], span, row[4]) for row, span in zip(rows, spans, strict=True)],
    )


COMMANDS = (outages,)
