"""The command that simulates, and its events."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import kras
from kras.cli.options import (
    DispatchLimits,
    Encoding,
    GivenCertificate,
    Json,
    Models,
    StudyName,
    numbers,
    protect,
)
from kras.cli.terminal import finish, note_lines
from kras.errors import InputError, quoted

if TYPE_CHECKING:
    from kras.system.events import Event


def simulate(
    study: StudyName,
    output: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="For simulation.csv and simulation.png.")
    ],
    until: Annotated[float, Option(metavar="T", help="The end, in seconds.")] = 20.0,
    load_step: Annotated[
        list[str] | None, Option(metavar="T:S", help="At time T, go to load scale S.")
    ] = None,
    kick: Annotated[list[str] | None, Option(metavar="T:DEVICE:STATE:AMOUNT", help="Add to a state.")] = None,
    jump: Annotated[
        list[str] | None,
        Option(metavar="T:K[:SHARE]", help="Move 0.9, or SHARE, of the way to equilibrium number K."),
    ] = None,
    trip: Annotated[list[str] | None, Option(metavar="T:FROM:TO[:CIRCUIT]", help="Open a branch.")] = None,
    setpoint_step: Annotated[
        list[str] | None,
        Option(metavar="T:DEVICE:NAME:AMOUNT", help="Add to a set-point, such as a unit's Vref."),
    ] = None,
    dispatch: Annotated[bool, Option("--dispatch", help="In a load step, let generation follow.")] = False,
    dispatch_limits: DispatchLimits = "on",
    certificate: GivenCertificate = None,
    steps: Annotated[int, Option(metavar="N", help="Output steps.")] = 1000,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """The nonlinear response to load steps, trips, set-point steps, kicks and jumps. Each may be repeated."""
    from kras.report.figures import save_figure

    files = output / "simulation.csv", output / "simulation.png"
    for file in files:
        protect(file)
    loaded = kras.load_study(study, encoding=encoding)
    given = kras.load_certificate(certificate) if certificate else None
    steps_of_load = [numbers(text, "T:S", "--load-step") for text in load_step or ()]
    events: list[Event] = [
        kras.LoadStep(time, scale, dispatch, dispatch_limits) for time, scale in steps_of_load
    ]
    events += [_kick(loaded, text) for text in kick or ()]
    events += [kras.SetpointStep(*_addition(text, "--setpoint-step", "NAME")) for text in setpoint_step or ()]
    events += [*map(_trip, trip or ()), *_jumps(loaded, jump or [])]
    result = kras.simulate(loaded, until, events, certificate=given, steps=steps)
    result.save(files[0])
    save_figure(kras.plot_simulation(result), files[1])
    left = [name for name, outside in result.outside.items() if outside.any()]
    lines = [f"Stopped early: {result.stopped}." if result.stopped else f"Simulated {until:g} s."]
    lines += [
        f"{name} slipped a whole turn against the grid by {time:.4g} s."
        for name, time in result.out_of_step.items()
    ]
    lines += [] if result.settled or result.stopped else ["It has not settled by then."]
    if result.storage_note:
        lines.append("The certificate has terminal ports, so no storage function is shown.")
    elif given:
        lines.append(f"Outside their regions at some time: {', '.join(left) or 'none'}.")
    values = {
        "until": result.time[-1],
        "stopped": result.stopped,
        "settled": result.settled,
        "out_of_step": result.out_of_step,
        "outside": left,
        "storage_note": result.storage_note,
        "notes": loaded.notes,
        "files": list(map(str, files)),
    }
    finish(as_json, values, [*lines, *note_lines(loaded.notes), f"Results: {files[0]}, {files[1]}"])


def _addition(text: str, option: str, what: str) -> tuple[float, str, str, float]:
    """A device's name may hold colons."""
    parts = text.split(":")
    if len(parts) < 4:
        raise InputError(f"{option} takes T:DEVICE:{what}:AMOUNT, not {quoted(text)}")
    time, amount = numbers(f"{parts[0]}:{parts[-1]}", "T:AMOUNT", f"{option}, at its two ends,")
    return time, ":".join(parts[1:-2]), parts[-2], amount


def _kick(study: "kras.Study", text: str) -> "kras.Kick":
    from kras.certificate.region import coordinate_index

    time, device, state, amount = _addition(text, "--kick", "STATE")
    names = [coordinate.name for coordinate in study.subsystem(device).structure.coordinates]
    return kras.Kick(time, device, names[coordinate_index(names, state, device)], amount)


def _trip(text: str) -> "kras.Trip":
    parts = text.split(":", 3)
    time, start, end = numbers(":".join(parts[:3]), "T:FROM:TO", "--trip")
    if not (start.is_integer() and end.is_integer()):
        raise InputError(f"--trip takes the numbers of two buses, not {quoted(text)}")
    return kras.Trip(time, int(start), int(end), *parts[3:])


def _jumps(study: "kras.Study", texts: list[str]) -> "list[kras.Jump]":
    parsed = [numbers(text, "T:K:SHARE" if text.count(":") > 1 else "T:K", "--jump") for text in texts]
    found = kras.find_equilibria(study) if parsed else []
    for _, number, *_ in parsed:
        if number not in range(1, len(found) + 1):
            raise InputError(
                f"--jump: kras equilibria lists the numbers 1 to {len(found)}, and not {number:g}"
            )
    return [kras.Jump(time, found[int(number) - 1], *share) for time, number, *share in parsed]


COMMANDS = (simulate,)
