"""The commands on a network: its power flow, and a first study of it."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import kras
from kras.cli.modes import IntegratorLeak
from kras.cli.options import (
    Dyr,
    Encoding,
    Json,
    LocalSignals,
    Models,
    NetworkFile,
    QLimits,
    SkipUnknown,
    Swing,
)
from kras.cli.terminal import finish, note_lines, table


def flow(
    network: NetworkFile,
    q_limits: QLimits = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Solve the power flow."""
    solved = kras.power_flow(network, q_limits=q_limits, encoding=encoding)
    keys, rows = solved.table()
    header = ("bus", "|V|", "angle (deg)", "P gen", "Q gen", "P load", "Q load")
    lines = [] if as_json else table(header, ([bus, *(f"{x:8.4f}" for x in rest)] for bus, *rest in rows))
    lowest = f"The lowest voltage is {solved.vm.min():.4f}, at bus {solved.bus[solved.vm.argmin()]}."
    values = {"buses": [dict(zip(keys, row, strict=True)) for row in rows], "notes": solved.notes}
    finish(as_json, values, [*lines, f"Values are in per unit. {lowest}", *note_lines(solved.notes)])


def init(
    network: NetworkFile,
    output: Annotated[Path, Option("--output", "-o", metavar="STUDY", help="The study file to write.")],
    mix: Annotated[
        str, Option(metavar="mixed|inverters", help="Typical machines and inverters, or inverters only.")
    ] = "mixed",
    dyr: Dyr = None,
    skip_unknown: SkipUnknown = False,
    local_signals: LocalSignals = False,
    swing: Swing = None,
    integrator_leak: IntegratorLeak = None,
    q_limits: QLimits = None,
    infinite_bus: Annotated[
        int | None, Option(metavar="BUS", help="Put an infinite bus here. None is needed.")
    ] = None,
    integral_control: Annotated[
        int | None,
        Option(metavar="BUS", help="Give the unit here integral frequency control."),
    ] = None,
    frequency: Annotated[
        float | None, Option(metavar="HZ", help="By default the file's, or else 60.")
    ] = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Write a commented study for a network, to start from."""
    study = kras.init_study(
        network,
        output,
        mix=mix,
        dyr=dyr,
        skip_unknown=skip_unknown,
        local_signals=local_signals,
        q_limits=q_limits,
        infinite_bus=infinite_bus,
        integral_control=integral_control,
        frequency=frequency,
        encoding=encoding,
        swing=swing,
        integrator_leak=integrator_leak,
    )
    count = len(study.entries["device"])
    devices = "1 device" if count == 1 else f"{count} devices"
    lines = [f"Study: {output}, with {devices}", *note_lines(study.notes)]
    finish(as_json, {"study": str(output), "devices": count, "notes": study.notes}, lines)


def example(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to put them.")] = Path(),
    as_json: Json = False,
) -> None:
    """Write the files that the manual uses: grid.raw, grid.dyr and hours.csv."""
    files = [str(file) for file in kras.example_files(folder)]
    finish(as_json, {"files": files}, [f"Written: {', '.join(files)}"])


COMMANDS = flow, init, example
