"""The commands for grids whose owners keep their models."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import kras
from kras.cli.options import (
    CertificateFile,
    Damping,
    Decay,
    Encoding,
    Filters,
    Json,
    Models,
    QLimits,
    numbers,
    protect,
)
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
    found = kras.contract(certificate, output, filters=filters, seconds=seconds)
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
    seconds: Annotated[float, Option(metavar="S", help="The time for a proof of the whole box.")] = 10.0,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Check your own device against its contract, with no network."""
    from kras.text_encoding import reading_as

    protect(output, contract, devices)
    if plot:
        from kras.report.figures import check_figure_path, save_figure

        check_figure_path(plot)
    with reading_as(encoding):
        found = kras.comply(contract, devices, output, ranges=ranges or (), samples=samples, seconds=seconds)
    verdict = "complies" if found.complies else "does not comply"
    lines = [f"{found.contract.name} {verdict}: {found.reason}."]
    lines += [f"{name} may be {low:g} to {high:g} (sampled)." for name, (low, high) in found.ranges.items()]
    if ranges and not found.complies:
        lines.append("A range is sought only around a value that complies.")
    if output and found.complies:
        lines.append(f"Statement: {output}")
    if plot:
        save_figure(kras.plot_compliance(found), plot)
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


def negotiate(
    folder: Annotated[Path, Argument(metavar="DIR", help="The folder that all the programs share.")],
    network: Annotated[
        Path | None, Option(metavar="GRID", help="Be the coordinator of this network.")
    ] = None,
    owners: Annotated[
        int | None, Option(metavar="N", help="How many owners the coordinator waits for.")
    ] = None,
    devices: Annotated[
        Path | None, Option("--devices", metavar="DEVICES", help="Be the owner of the devices in this file.")
    ] = None,
    load_shares: Annotated[
        str | None,
        Option(metavar="Z:I:P", help="The loads' shares of constant impedance, current and power."),
    ] = None,
    q_limits: QLimits = None,
    damping: Damping = None,
    decay: Decay = None,
    filters: Filters = "auto",
    max_iterations: Annotated[
        int | None, Option(min=1, metavar="N", help="The most iterations for each choice of filters.")
    ] = None,
    solver: Annotated[str | None, Option(metavar="NAME", help="An owner's CVXPY solver.")] = None,
    timeout: Annotated[float, Option(metavar="S", help="Give up after this long a silence.")] = 3600.0,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Agree on contracts with other programs, through a folder and with no model in it."""
    from kras.search.negotiation.owner import OwnersResult
    from kras.text_encoding import reading_as

    with reading_as(encoding):
        found = kras.negotiate(
            folder,
            network=network,
            owners=owners,
            devices=devices,
            load_shares=None if load_shares is None else numbers(load_shares, "Z:I:P", "--load-shares"),
            q_limits=q_limits,
            damping=damping,
            decay=decay,
            filters=filters,
            admm=kras.AdmmOptions(max_iterations=max_iterations) if max_iterations else None,
            solver=solver,
            timeout=timeout,
        )
    values = dict(vars(found))
    if isinstance(found, OwnersResult):
        success = found.complies
        lines = [f"{'Every device complies' if success else 'Not every device complies'}: {found.reason}."]
    else:
        success = found.certified
        values["contracts"] = {name: one.digest for name, one in found.contracts.items()}
        lines = [f"{'Certified' if success else 'Not certified'}: {found.reason}."]
        lines.append(f"ADMM took {found.iterations} iteration{'' if found.iterations == 1 else 's'}.")
    finish(as_json, values, [*lines, *note_lines(found.notes)], success=success)


COMMANDS = (contract, comply, negotiate)
