"""The commands for grids whose owners keep their models."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from kras.cli.options import CertificateFile, Encoding, Filters, Json, Models, protect
from kras.cli.terminal import finish, note_lines, table


def contract(
    certificate: CertificateFile,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="Write the contracts here.")],
    filters: Filters = "auto",
    seconds: Annotated[float | None, Option(metavar="S", help="The time that the search may take.")] = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Write a contract for each device of a certificate, and the network with no models."""
    from kras.api import contracts

    found = contracts.contract(certificate, output, filters=filters, seconds=seconds)
    lines = [f"No contracts: {found.reason}"]
    if found.found:
        lines = [*table(*found.table()), f"Contracts: {found.reason}.", f"Written to {output}"]
    values = {
        "found": found.found,
        "reason": found.reason,
        "contracts": {name: one.digest for name, one in found.contracts.items()},
        "notes": found.notes,
    }
    finish(as_json, values, [*lines, *note_lines(found.notes)], success=found.found)


def comply(
    contract: Annotated[Path, Argument(metavar="CONTRACT", help="A device's NAME.contract.json.")],
    devices: Annotated[Path, Argument(metavar="DEVICES", help="A TOML file of devices, with no network.")],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="NAME.statement.json", help="Write the statement here.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FIG", help="Plot the supply at the worst point.")] = None,
    ranges: Annotated[
        list[str] | None, Option("--range", metavar="NAME", help="Find the allowed values of this parameter.")
    ] = None,
    samples: Annotated[int, Option(min=0, metavar="N", help="The points to draw inside the box.")] = 128,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Check your own device against its contract, with no network."""
    from kras.api import contracts
    from kras.text_encoding import reading_as

    protect(output, contract, devices)
    if plot:
        from kras.report.compliance import plot_compliance
        from kras.report.figures import check_figure_path, save_figure

        check_figure_path(plot)
    with reading_as(encoding):
        found = contracts.comply(contract, devices, output, ranges=ranges or (), samples=samples)
    verdict = "complies" if found.complies else "does not comply"
    lines = [f"{found.contract.name} {verdict}: {found.reason}."]
    lines += [f"{name} may be {low:g} to {high:g} (sampled)." for name, (low, high) in found.ranges.items()]
    if ranges and not found.complies:
        lines.append("A range is sought only around a value that complies.")
    if output and found.complies:
        lines.append(f"Statement: {output}")
    if plot:
        save_figure(plot_compliance(found), plot)
        lines.append(f"Plot: {plot}")
    values = {
        "complies": found.complies,
        "reason": found.reason,
        "evidence": found.statement.evidence,
        "point": found.point_words or None,
        "hz": found.hz,
        "shortfall": found.shortfall,
        "ranges": found.ranges,
        "notes": found.notes,
    }
    finish(as_json, values, [*lines, *note_lines(found.notes)], success=found.complies)


COMMANDS = (contract, comply)
