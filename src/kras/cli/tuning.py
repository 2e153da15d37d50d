"""The command that tunes parameters for a damping ratio."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from kras.cli.options import (
    Damping,
    Decay,
    DispatchLimits,
    Encoding,
    Json,
    Loads,
    Models,
    Seconds,
    StudyName,
    numbers,
    protect,
)
from kras.cli.terminal import finish, table
from kras.cli.verdicts import described
from kras.errors import InputError, quoted

if TYPE_CHECKING:
    from kras.analysis.tuning import Weakest


def tune(
    study: StudyName,
    parameters: Annotated[
        str, Option(metavar="A,B", help="What may change: exciter.KA in each unit, or G2:exciter.KA in one.")
    ],
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="STUDY2", help="Write the new study here.")
    ] = None,
    damping: Damping = None,
    decay: Decay = None,
    factor: Annotated[float, Option(metavar="F", help="Keep each parameter within this factor.")] = 4.0,
    bounds: Annotated[
        list[str] | None,
        Option(metavar="NAME=LO:HI", help="Keep this parameter between these values instead."),
    ] = None,
    headroom: Annotated[
        str | None,
        Option(
            metavar="SHARE",
            help="Aim this far above the target; by default 2%, or 10% with loads or outages.",
        ),
    ] = None,
    loads: Loads = None,
    dispatch: Annotated[
        bool, Option("--dispatch/--no-dispatch", help="Let generation follow the load.")
    ] = False,
    dispatch_limits: DispatchLimits = "on",
    outages: Annotated[
        bool, Option("--outages", help="Meet it after the outage of each branch too.")
    ] = False,
    certificate: Annotated[
        Path | None, Option(metavar="CERT", help="Write the new study's certificate here.")
    ] = None,
    seconds: Seconds = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Change some parameters as little as possible to meet a damping ratio, and certify the result."""
    from kras.api import tuning

    protect(output, study, *(models or ()))
    protect(certificate, study, *(models or ()))
    if output and certificate and output.resolve() == certificate.resolve():
        raise InputError(f"{output}: the study and its certificate need a file each")
    span = numbers(loads, "LO:HI", "--loads") if loads else None
    found = tuning.tune(
        study,
        output,
        parameters=parameters,
        damping=damping,
        decay=decay,
        factor=factor,
        headroom=headroom,
        bounds=dict(map(_bound, bounds or ())),
        loads=(span[0], span[1]) if span else None,
        dispatch=dispatch,
        dispatch_limits=dispatch_limits,
        outages=outages,
        seconds=seconds,
        encoding=encoding,
    )
    rows = [
        (device, name, f"{old:.6g}", f"{new:.6g}", f"{ratio:.3g}" + (", at its bound" if at_bound else ""))
        for device, name, old, new, ratio, at_bound in found.table()[1]
    ]
    lines = table(("device", "parameter", "old", "new", "factor"), rows) if rows else ["Nothing was changed."]
    lines += [_weakest_line("Before", found.before), _weakest_line("After", found.after)]
    proof = found.result.certificate if found.result and found.certified else None
    values, verdict = described(
        found.certified, found.reason, proof.evidence if proof else (), found.study.notes
    )
    lines += verdict
    if output:
        lines.append(f"Study: {output}")
    if certificate and proof:
        proof.save(certificate)
        lines.append(f"Certificate: {certificate}" + (", with no outage" if outages else ""))
    values |= {
        "changes": [change._asdict() for change in found.changes],
        "before": _weakest_values(found.before),
        "after": _weakest_values(found.after),
        "study": output and str(output),
    }
    finish(as_json, values, lines, success=found.certified)


def _bound(text: str) -> tuple[str, tuple[float, float]]:
    name, _, ends = text.rpartition("=")
    if not name:
        raise InputError(f"--bounds takes NAME=LO:HI, not {quoted(text)}")
    low, high = numbers(ends, "LO:HI", f"--bounds {name}=")
    return name, (low, high)


def _weakest_line(when: str, weakest: "Weakest") -> str:
    from kras.system.spectrum import describe

    if weakest.mode is None or weakest.damping is None:
        return f"{when}: no steady state was found {weakest.case}."
    mode = f"{describe(weakest.mode)} {weakest.case}"
    return f"{when}: the weakest mode is {mode}, with a damping ratio of {100 * weakest.damping:.3g} %."


def _weakest_values(weakest: "Weakest") -> dict[str, Any]:
    mode = None if weakest.mode is None else [weakest.mode.real, weakest.mode.imag]
    outage = weakest.case.outage and str(weakest.case.outage)
    return {"damping": weakest.damping, "eigenvalue": mode, "load": weakest.case.load, "outage": outage}


COMMANDS = (tune,)
