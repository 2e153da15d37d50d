"""The commands that search for certificates."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import kras
from kras.cli.options import (
    Backend,
    CertificateOutput,
    Dispatch,
    Dyr,
    Encoding,
    Filters,
    Json,
    Loads,
    LocalSignals,
    Models,
    Mw,
    QLimits,
    Ray,
    Seconds,
    SkipUnknown,
    StudyName,
    numbers,
    protect,
    whole_numbers,
)
from kras.cli.ranges import range_lines, range_values
from kras.cli.terminal import finish
from kras.cli.verdicts import conclude, verdict_of
from kras.errors import InputError, quoted, suggest

Box = Annotated[
    float | None, Option(metavar="R", help="Cover a box of this radius around the operating point.")
]
Equilibria = Annotated[
    bool, Option("--equilibria", help="Cover every stable equilibrium found, or as many as fit.")
]
Conditions = Annotated[Path | None, Option(metavar="CSV", help="Cover these operating conditions.")]
Method = Annotated[str, Option(metavar="NAME", help="auto, central, newton, admm or admm-plain.")]
Slopes = Annotated[
    str,
    Option(
        metavar="WHEN",
        help="Where one constant certificate fails: auto (pieces), always (slopes in P) or none.",
    ),
]
Solver = Annotated[
    str | None, Option(metavar="NAME", help="The CVXPY solver of central and ADMM; by default Clarabel.")
]
NoPCheck = Annotated[bool, Option("--no-p-check", help="Run ADMM without the p-check.")]
Admm = Annotated[
    list[str] | None,
    Option(
        metavar="KEY=VALUE",
        help="An ADMM parameter: max_iterations, rho, epsilon, tolerance, mu, tau or t_max.",
    ),
]
State = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Where a long search saves its state, to go on from; by default beside the output.",
    ),
]
Buses = Annotated[str | None, Option(metavar="A,B,...", help="Scale only the loads at these buses.")]
Areas = Annotated[str | None, Option(metavar="A,B,...", help="Scale only the loads in these areas.")]
_PASSED_ON = (
    "box",
    "equilibria",
    "conditions",
    "mw",
    "method",
    "filters",
    "slopes",
    "solver",
    "backend",
    "ray",
    "seconds",
)


def run(
    context: Context,
    study: Annotated[
        str, Argument(metavar="STUDY", help="A study file, a network file, or ieee9, ieee39 or ieee118.")
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")],
    dyr: Dyr = None,
    loads: Loads = None,
    box: Box = None,
    equilibria: Equilibria = False,
    conditions: Conditions = None,
    outages: Annotated[
        bool, Option("--outages", help="Also give a verdict for each branch's outage.")
    ] = False,
    dispatch: Dispatch = None,
    buses: Buses = None,
    areas: Areas = None,
    mw: Mw = False,
    seconds: Seconds = None,
    method: Method = "auto",
    filters: Filters = "auto",
    slopes: Slopes = "auto",
    solver: Solver = None,
    backend: Backend = "auto",
    no_p_check: NoPCheck = False,
    admm: Admm = None,
    ray: Ray = None,
    state: State = None,
    skip_unknown: SkipUnknown = False,
    local_signals: LocalSignals = False,
    q_limits: QLimits = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """The whole job: certificate, load range, sweeps, plots and report.

    With nothing to cover, it goes towards both ends of the stable load range. Generation follows the load by
    default where nothing fixes the angle and the study has no balance device.
    """
    options = _search_options(context.params)
    protect(output / "certificate.json")
    reading = {
        key: context.params[key]
        for key in ("skip_unknown", "local_signals", "q_limits", "encoding")
        if context.params[key]
    }
    done = kras.run(
        study,
        output,
        dyr=dyr,
        reading=reading,
        dispatch=dispatch,
        outages=outages,
        state=state or output / "search.state",
        **options,
    )
    assert done.study is not None
    values, lines = verdict_of(done.result, done.study)
    values |= {"files": [str(file) for file in done.files], "report": str(done.report)}
    if done.load_range and done.result.certificate:
        values |= {
            key: value
            for key, value in range_values(done.load_range).items()
            if key in ("system", "stable", "mw")
        }
        values["proved_box"] = done.proof.box if done.proof and done.proof.proved else None
        lines += range_lines(done.load_range, done.result.certificate)
    finish(as_json, values, [*lines, f"Report: {done.report}"], success=done.result.certified)


def certify(
    context: Context,
    study: StudyName,
    output: CertificateOutput = None,
    loads: Loads = None,
    box: Box = None,
    equilibria: Equilibria = False,
    conditions: Conditions = None,
    dispatch: Dispatch = None,
    buses: Buses = None,
    areas: Areas = None,
    mw: Mw = False,
    seconds: Seconds = None,
    method: Method = "auto",
    filters: Filters = "auto",
    slopes: Slopes = "auto",
    solver: Solver = None,
    backend: Backend = "auto",
    no_p_check: NoPCheck = False,
    admm: Admm = None,
    plot: Annotated[Path | None, Option(metavar="FIG", help="Plot ADMM's residuals and least slack.")] = None,
    ray: Ray = None,
    state: State = None,
    encoding: Encoding = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Find a certificate for the power flow, and for all that is asked besides."""
    options = _search_options(context.params)
    protect(output, study, conditions, *(models or ()))
    if plot:
        from kras.report.figures import check_figure_path, save_figure

        if not method.startswith("admm"):
            raise InputError("--plot shows the iterations of --method admm or admm-plain")
        check_figure_path(plot)
    loaded = kras.load_study(study, encoding=encoding)
    if state is None and output and (output.is_file() or not output.exists()):
        state = output.with_name(output.name + ".state")
    result = kras.certify(loaded, dispatch=bool(dispatch), state=state, **options)
    if plot and result.history:
        save_figure(kras.plot_iterations(result), plot)
    conclude(result, loaded, output, as_json)


def _search_options(given: dict[str, Any]) -> dict[str, Any]:
    """From the arguments that `run` and `certify` share."""
    settings: dict[str, Any] = {"p_check": False} if given["no_p_check"] else {}
    known = [field.name for field in dataclasses.fields(kras.AdmmOptions)[1:]]
    for setting in given["admm"] or ():
        key, _, value = setting.partition("=")
        if key not in known:
            raise InputError(f"unknown ADMM parameter {quoted(key)}; {suggest(key, known)}")
        (settings[key],) = numbers(value, "a number", f"--admm {key}=")
    return {
        "loads": None if given["loads"] is None else tuple(numbers(given["loads"], "LO:HI", "--loads")),
        "buses": whole_numbers(given["buses"], "--buses"),
        "areas": whole_numbers(given["areas"], "--areas"),
        "admm": kras.AdmmOptions(**settings) if settings else None,
        **{key: given[key] for key in _PASSED_ON},
    }


COMMANDS = run, certify
