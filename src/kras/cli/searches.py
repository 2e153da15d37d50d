"""The commands that search for certificates."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import kras
from kras.cli.modes import IntegratorLeak
from kras.cli.options import (
    CertificateOutput,
    Dyr,
    Encoding,
    Json,
    LocalSignals,
    Models,
    QLimits,
    SkipUnknown,
    StudyName,
    Swing,
    protect,
)
from kras.cli.ranges import range_values
from kras.cli.search_flags import SearchFlags, with_search_flags
from kras.cli.terminal import finish
from kras.cli.verdicts import conclude, verdict_of
from kras.errors import InputError

if TYPE_CHECKING:
    from kras.api.job import Run


@with_search_flags
def run(
    study: Annotated[
        str, Argument(metavar="STUDY", help="A study file, a network file, or ieee9, ieee39 or ieee118.")
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")],
    *,
    dyr: Dyr = None,
    outages: Annotated[
        bool, Option("--outages", help="Also give a verdict for each branch's outage.")
    ] = False,
    flags: SearchFlags,
    swing: Swing = None,
    skip_unknown: SkipUnknown = False,
    local_signals: LocalSignals = False,
    integrator_leak: IntegratorLeak = None,
    q_limits: QLimits = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """The whole job: certificate, load range, sweeps, plots and report.

    With nothing to cover, it goes towards both ends of the stable load range. Generation follows the load by
    default where nothing fixes the angle and the study has no balance device.
    """
    options = flags.options(output / "search.state")
    protect(output / "certificate.json")
    reading = {
        "swing": swing,
        "skip_unknown": skip_unknown,
        "local_signals": local_signals,
        "integrator_leak": integrator_leak,
        "q_limits": q_limits,
        "encoding": encoding,
    }
    done = kras.run(
        study,
        output,
        dyr=dyr,
        reading={key: value for key, value in reading.items() if value},
        dispatch=flags.dispatch,
        outages=outages,
        backend=flags.backend,
        **options,
    )
    assert done.study is not None
    values, lines = verdict_of(done.result, done.study, done.summary, with_evidence=False)
    lines.append(f"Report{', with the evidence' if done.result.certified else ''}: {done.report}")
    finish(as_json, values | _run_values(done), lines, success=done.result.certified)


def _run_values(done: "Run") -> dict[str, Any]:
    values: dict[str, Any] = {
        "files": [str(file) for file in done.files],
        "report": str(done.report),
        "least_damping": min((one.damping for one in done.damping), default=None),
        "damping_along": [
            {"scale": one.scale, "damping": one.damping, "hz": abs(one.mode.imag) / math.tau}
            | ({"mw": done.load_range.mw(one.scale)} if done.load_range else {})
            for one in done.damping
        ],
    }
    if done.load_range:
        of_range = range_values(done.load_range)
        keys = ("system", "stable", "mw", "stable_ends", "remarks", "transfer_mw")
        values |= {key: of_range[key] for key in keys if key in of_range}
        if done.load_range.transfer:
            values["tie_mw"] = done.load_range.tie_mw
        values["proved_box"] = done.proof.box if done.proof and done.proof.proved else None
        proved = values["proved_loads"] = done.load_proof and done.load_proof.loads
        values["proved_mw"] = proved and [done.load_range.mw(end) for end in proved]
    if done.outages:
        values["outages"] = [
            {"from": one.start, "to": one.end, "circuit": one.circuit}
            | {"verdict": one.verdict, "reason": one.reason, "loads": one.loads}
            for one in done.outages.outages
        ]
        values["outage_scope"] = done.outages.scope
    return values


@with_search_flags
def certify(
    study: StudyName,
    output: CertificateOutput = None,
    *,
    flags: SearchFlags,
    plot: Annotated[Path | None, Option(metavar="FIG", help="Plot ADMM's residuals and least slack.")] = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Find a certificate for the power flow, and for all that is asked besides."""
    from kras.report.refusals import Request

    is_file = output and (output.is_file() or not output.exists())
    options = flags.options(output.with_name(output.name + ".state") if output and is_file else None)
    protect(output, study, flags.conditions, *(models or ()))
    if plot:
        from kras.report.figures import check_figure_path, save_figure

        if not flags.method.startswith("admm"):
            raise InputError("--plot shows the iterations of --method admm or admm-plain")
        check_figure_path(plot)
    loaded = kras.load_study(study, encoding=encoding)
    result = kras.certify(loaded, dispatch=bool(flags.dispatch), backend=flags.backend, **options)
    if plot and result.history:
        save_figure(kras.plot_iterations(result), plot)
    conclude(result, loaded, output, as_json, Request.of(loaded, bool(flags.dispatch), options))


COMMANDS = run, certify
