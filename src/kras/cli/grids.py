"""The commands on a study or a network alone."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import kras
from kras.cli.options import (
    Figure,
    GivenCertificate,
    Json,
    Models,
    NetworkFile,
    Seed,
    StudyName,
    numbers,
    protect,
)
from kras.cli.terminal import finish, point_text, table
from kras.errors import InputError, quoted

if TYPE_CHECKING:
    from kras.system.simulation import Event

_SHOWN_MODES, _SHOWN_DEVICES = 12, 6


def equilibria(
    study: StudyName,
    certificate: GivenCertificate = None,
    starts: Annotated[
        int | None, Option(min=1, metavar="N", help="Random starts; by default up to 3,000.")
    ] = None,
    seed: Seed = 0,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Search for equilibria, and give each one's largest eigenvalue."""
    from kras.regions.screening import require_same_study

    loaded, given = kras.load_study(study), kras.load_certificate(certificate) if certificate else None
    if given:
        require_same_study(given, loaded)
    found = kras.find_equilibria(loaded, starts, seed)
    covered = kras.covers(given, found) if given else [None] * len(found)
    dynamic, values, lines = [subsystem for subsystem in loaded.subsystems if subsystem.kind.states], [], []
    for number, (item, inside) in enumerate(zip(found, covered, strict=True), start=1):
        values.append(
            {"max_real": item.max_real, "stable": item.stable, "covered": inside, "points": item.points}
        )
        coverage = "" if inside is None else f", {'covered' if inside else 'not covered'} by the certificate"
        lines.append(
            f"{number}. {_stability(item.max_real)}, largest real part {item.max_real:.6g}{coverage}"
        )
        for subsystem in dynamic if len(dynamic) <= _SHOWN_DEVICES else ():
            names = [coordinate.name for coordinate in subsystem.kind.coordinates]
            lines.append(
                f"   {subsystem.name}: {point_text(names, item.points[subsystem.name].round(9) + 0.0)}"
            )
    finish(as_json, {"equilibria": values}, [*lines, "A search from random starts may miss equilibria."])


def _stability(max_real: float) -> str:
    return "stable" if max_real < 0 else "unstable" if max_real else "not decaying"


def eig(
    study: StudyName,
    load: Annotated[float, Option(metavar="S", help="The load scale.")] = 1.0,
    output: Figure = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """The eigenvalues at one equilibrium, for comparison."""
    spectrum = kras.eigenvalues(kras.load_study(study), load)
    if output:
        from kras.report.figures import save_figure

        save_figure(kras.plot_eigenvalues(spectrum), output)
    others = spectrum.other_values
    slowest = max(others.real, default=-math.inf)
    rows = [
        (
            f"{value.real:.6g}",
            f"{value.imag:.6g}",
            f"{value.imag / math.tau:.4g}",
            f"{-value.real / (abs(value) or 1):z.3f}",
        )
        for value in others[others.imag >= 0][:_SHOWN_MODES].tolist()
    ]
    lines = table(("real (1/s)", "imaginary (rad/s)", "frequency (Hz)", "damping ratio"), rows)
    if spectrum.angle_modes:
        lines.append(
            "Nothing fixes the angle, so one more eigenvalue is zero: all angles can turn together. "
            "Apart from it:"
        )
    lines.append(f"{len(spectrum.values)} states, largest real part {slowest:.6g}: {_stability(slowest)}.")
    values = {
        "states": len(spectrum.values),
        "max_real": spectrum.max_real,
        "angle_modes": spectrum.angle_modes,
        "max_real_without_angle_modes": slowest,
        "eigenvalues": [[value.real, value.imag] for value in spectrum.values.tolist()],
    }
    finish(as_json, values, lines)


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
    certificate: GivenCertificate = None,
    steps: Annotated[int, Option(metavar="N", help="Output steps.")] = 1000,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """The nonlinear response to load steps, kicks and jumps. Each may be repeated."""
    from kras.report.figures import save_figure

    files = output / "simulation.csv", output / "simulation.png"
    for file in files:
        protect(file)
    loaded, given = kras.load_study(study), kras.load_certificate(certificate) if certificate else None
    events: list[Event] = [kras.LoadStep(*numbers(text, "T:S", "--load-step")) for text in load_step or ()]
    events += [*(_kick(loaded, text) for text in kick or ()), *_jumps(loaded, jump or [])]
    result = kras.simulate(loaded, until, events, certificate=given, steps=steps)
    result.save(files[0])
    save_figure(kras.plot_simulation(result), files[1])
    left = [name for name, outside in result.outside.items() if outside.any()]
    lines = [f"Stopped early: {result.stopped}." if result.stopped else f"Simulated {until:g} s."]
    lines += [f"Outside their regions at some time: {', '.join(left) or 'none'}."] if given else []
    values = {
        "until": result.time[-1],
        "stopped": result.stopped,
        "outside": left,
        "files": list(map(str, files)),
    }
    finish(as_json, values, [*lines, f"Results: {files[0]}, {files[1]}"])


def _kick(study: "kras.Study", text: str) -> "kras.Kick":
    from kras.certificate.region import coordinate_index

    parts = text.split(":")
    if len(parts) < 4:
        raise InputError(f"--kick takes T:DEVICE:STATE:AMOUNT, not {quoted(text)}")
    time, amount = numbers(f"{parts[0]}:{parts[-1]}", "T:AMOUNT", "--kick, at its two ends,")
    subsystem = study.subsystem(":".join(parts[1:-2]))
    names = [coordinate.name for coordinate in subsystem.kind.coordinates]
    return kras.Kick(time, subsystem.name, names[coordinate_index(names, parts[-2], subsystem.name)], amount)


def _jumps(study: "kras.Study", texts: list[str]) -> "list[kras.Jump]":
    parsed = [numbers(text, "T:K:SHARE" if text.count(":") > 1 else "T:K", "--jump") for text in texts]
    found = kras.find_equilibria(study) if parsed else []
    for _, number, *_ in parsed:
        if number not in range(1, len(found) + 1):
            raise InputError(
                f"--jump: kras equilibria lists the numbers 1 to {len(found)}, and not {number:g}"
            )
    return [kras.Jump(time, found[int(number) - 1], *share) for time, number, *share in parsed]


def flow(network: NetworkFile, models: Models = None, as_json: Json = False) -> None:
    """Solve the power flow. Reactive limits are not enforced."""
    solved = kras.power_flow(network)
    rows = list(
        zip(
            *(
                column.tolist()
                for column in (solved.bus, solved.vm, solved.va, solved.generation, solved.load)
            ),
            strict=True,
        )
    )
    buses = [
        {"bus": bus, "vm": vm, "va": va, "pg": made.real, "qg": made.imag, "pd": drawn.real, "qd": drawn.imag}
        for bus, vm, va, made, drawn in rows
    ]
    header = ("bus", "|V|", "angle (deg)", "P gen", "Q gen", "P load", "Q load")
    lines = (
        []
        if as_json
        else table(header, ([bus, *(f"{x:8.4f}" for x in rest)] for bus, *rest in map(dict.values, buses)))
    )
    lowest = f"The lowest voltage is {solved.vm.min():.4f}, at bus {solved.bus[solved.vm.argmin()]}."
    finish(as_json, {"buses": buses}, [*lines, f"Values are in per unit. {lowest}"])


def init(
    network: NetworkFile,
    output: Annotated[Path, Option("--output", "-o", metavar="STUDY", help="The study file to write.")],
    mix: Annotated[
        str, Option(metavar="mixed|inverters", help="Typical machines and inverters, or inverters only.")
    ] = "mixed",
    dyr: Annotated[
        Path | None, Option(metavar="FILE", help="Take the units from this PSS/E dynamic data.")
    ] = None,
    skip_unknown: Annotated[
        bool, Option("--skip-unknown", help="Leave out dyr models that kras lacks.")
    ] = False,
    infinite_bus: Annotated[
        int | None, Option(metavar="BUS", help="Fix the angle with an infinite bus.")
    ] = None,
    integral_control: Annotated[
        int | None,
        Option(metavar="BUS", help="Fix the angle by integral frequency control on the unit here."),
    ] = None,
    frequency: Annotated[
        float | None, Option(metavar="HZ", help="By default the file's, or else 60.")
    ] = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Write a commented study for a network, to start from."""
    from kras.system.equations import equations_of
    from kras.system.spectrum import loose_islands

    angle = {"infinite_bus": infinite_bus, "integral_control": integral_control}
    study = kras.init_study(
        network, output, mix=mix, dyr=dyr, skip_unknown=skip_unknown, frequency=frequency, **angle
    )
    count = len(study.entries["device"])
    lines = [
        f"Study: {output}, with {count} device{'s' * (count > 1)}",
        *(f"Note: {note}" for note in study.notes),
    ]
    if dyr and loose_islands(study, equations_of(study).nominal):
        lines.append(
            "Nothing fixes the angle. kras eig works, "
            "but a certificate needs --infinite-bus or --integral-control."
        )
    finish(as_json, {"study": str(output), "devices": count, "notes": study.notes}, lines)
