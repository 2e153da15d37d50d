"""The commands on a study's equilibria and modes."""

import math
from typing import Annotated

from typer import Option

import kras
from kras.cli.options import (
    Encoding,
    Figure,
    GivenCertificate,
    Json,
    Models,
    Seed,
    StudyName,
)
from kras.cli.terminal import finish, note_lines, point_text, table

_SHOWN_MODES, _SHOWN_DEVICES = 12, 6
IntegratorLeak = Annotated[
    float | None,
    Option(
        metavar="RATE", help="Get past zero modes: integrators that share an error leak at this rate, in 1/s."
    ),
]


def equilibria(
    study: StudyName,
    certificate: GivenCertificate = None,
    starts: Annotated[
        int | None, Option(min=1, metavar="N", help="Random starts; by default up to 3,000.")
    ] = None,
    seed: Seed = 0,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Search for equilibria, and give each one's largest eigenvalue."""
    from kras.analysis.screening import require_same_study

    loaded = kras.load_study(study, encoding=encoding)
    given = kras.load_certificate(certificate) if certificate else None
    if given:
        require_same_study(given, loaded)
    found = kras.find_equilibria(loaded, starts, seed)
    covered = kras.covers(given, found) if given else [None] * len(found)
    dynamic = [subsystem for subsystem in loaded.subsystems if subsystem.structure.states]
    values = []
    lines = []
    for number, (item, inside) in enumerate(zip(found, covered, strict=True), start=1):
        values.append(
            {"max_real": item.max_real, "stable": item.stable, "covered": inside, "points": item.points}
        )
        coverage = "" if inside is None else f", {'covered' if inside else 'not covered'} by the certificate"
        lines.append(
            f"{number}. {_stability(item.max_real)}, largest real part {item.max_real:.6g}{coverage}"
        )
        for subsystem in dynamic if len(dynamic) <= _SHOWN_DEVICES else ():
            names = [coordinate.name for coordinate in subsystem.structure.coordinates]
            lines.append(
                f"   {subsystem.name}: {point_text(names, item.points[subsystem.name].round(9) + 0.0)}"
            )
    finish(
        as_json,
        {"equilibria": values, "notes": loaded.notes},
        [*lines, "A search from random starts may miss equilibria.", *note_lines(loaded.notes)],
    )


def _stability(max_real: float) -> str:
    return "stable" if max_real < 0 else "unstable" if max_real else "not decaying"


def eig(
    study: StudyName,
    load: Annotated[float, Option(metavar="S", help="The load scale.")] = 1.0,
    dispatch: Annotated[bool, Option("--dispatch", help="Let generation follow the load.")] = False,
    output: Figure = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """The eigenvalues at one equilibrium, for comparison."""
    loaded = kras.load_study(study, encoding=encoding)
    spectrum = kras.eigenvalues(loaded, load, dispatch=dispatch)
    if output:
        from kras.report.figures import save_figure

        save_figure(kras.plot_eigenvalues(spectrum), output)
    slowest = max(spectrum.other_values.real, default=-math.inf)
    header, modes = spectrum.table()
    rows = [
        (f"{real:.6g}", f"{imaginary:.6g}", f"{hertz:.4g}", f"{ratio:z.3f}")
        for real, imaginary, hertz, ratio in modes[:_SHOWN_MODES]
    ]
    lines = table(header, rows)
    lines += [
        f"The frequency is off by {hertz:+.4g} Hz."
        for hertz in spectrum.frequency_deviation
        if abs(hertz) > 1e-7
    ]
    lines += (
        []
        if spectrum.complete
        else ["The grid is large. These are from a sparse search, which may miss a mode."]
    )
    if spectrum.angle_modes:
        lines.append(
            "Nothing fixes the angle, so one more eigenvalue is zero: all angles can turn together. "
            "Apart from it:"
        )
    lines.append(f"{loaded.equations.states} states, largest real part {slowest:.6g}: {_stability(slowest)}.")
    values = {
        "states": loaded.equations.states,
        "complete": spectrum.complete,
        "frequency_deviation": spectrum.frequency_deviation,
        "notes": spectrum.notes,
        "max_real": spectrum.max_real,
        "angle_modes": spectrum.angle_modes,
        "max_real_without_angle_modes": slowest,
        "eigenvalues": [[value.real, value.imag] for value in spectrum.values.tolist()],
    }
    finish(as_json, values, [*lines, *note_lines(spectrum.notes)])


COMMANDS = eig, equilibria
