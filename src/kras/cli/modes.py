"""The commands on a study's equilibria and modes."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import kras
from kras.cli.options import (
    DispatchLimits,
    Dyr,
    Encoding,
    Figure,
    GivenCertificate,
    Json,
    LocalSignals,
    Models,
    QLimits,
    Seed,
    SkipUnknown,
    StudyName,
    Swing,
    protect,
)
from kras.cli.terminal import finish, note_lines, point_text

_SHOWN_DEVICES = 6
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
    from kras.cli.mode_lines import stability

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
        lines.append(f"{number}. {stability(item.max_real)}, largest real part {item.max_real:.6g}{coverage}")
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


def eig(
    study: Annotated[
        str, Argument(metavar="STUDY", help="A study file, a shipped study, or a network file with --dyr.")
    ],
    load: Annotated[float, Option(metavar="S", help="The load scale.")] = 1.0,
    dispatch: Annotated[
        bool, Option("--dispatch/--no-dispatch", help="Let generation follow the load.")
    ] = False,
    dispatch_limits: DispatchLimits = "on",
    sensitivity: Annotated[
        bool, Option("--sensitivity", help="Find how each parameter moves the mode.")
    ] = False,
    mode: Annotated[int, Option(min=1, metavar="N", help="The row of the table to show in detail.")] = 1,
    most: Annotated[
        int | None, Option(min=1, metavar="N", help="List this many modes; by default 12, and all in a file.")
    ] = None,
    damping: Annotated[
        str | None, Option(metavar="RATIO", help="Compare with this damping ratio; the plot's line is at 5%.")
    ] = None,
    csv: Annotated[Path | None, Option(metavar="FILE", help="Write the table here.")] = None,
    output: Figure = None,
    dyr: Dyr = None,
    swing: Swing = None,
    skip_unknown: SkipUnknown = False,
    local_signals: LocalSignals = False,
    q_limits: QLimits = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """The modes at one steady state, least damped first, with what takes part in each."""
    from kras.api.modes import modes
    from kras.cli.mode_lines import SHOWN_MODES, mode_lines, mode_values
    from kras.system.requirement import Requirement

    requirement = Requirement.checked(damping)
    if output and output.suffix.lower() == ".csv" and not csv:
        csv, output = output, None
    protect(csv, study, dyr)
    if output:
        from kras.report.figures import check_figure_path, save_figure

        check_figure_path(output)
    found = modes(
        study,
        load,
        dispatch=dispatch,
        dispatch_limits=dispatch_limits,
        most=most or (None if as_json or csv else SHOWN_MODES),
        sensitivity=sensitivity,
        mode=mode,
        dyr=dyr,
        reading=dict(
            swing=swing,
            skip_unknown=skip_unknown,
            local_signals=local_signals,
            q_limits=q_limits,
            encoding=encoding,
        ),
    )
    if csv:
        found.save(csv)
    if output:
        save_figure(kras.plot_eigenvalues(found.spectrum, damping or 0.05), output)
    lines = mode_lines(found, most or SHOWN_MODES, requirement, sensitivity)
    finish(as_json, mode_values(found, sensitivity), lines)


COMMANDS = eig, equilibria
