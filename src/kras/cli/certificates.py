"""The commands that find and recheck certificates."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import kras
from kras.cli import regions
from kras.cli.options import Backend, CertificateFile, Json, Models, Ray, StudyName, numbers, protect
from kras.cli.terminal import finish
from kras.errors import InputError, quoted, suggest

if TYPE_CHECKING:
    from kras.certificate.model import Evidence
    from kras.search.rounds import Result

Loads = Annotated[str | None, Option(metavar="LO:HI", help="Cover this range of load scales.")]
Box = Annotated[
    float | None, Option(metavar="R", help="Cover a box of this radius around the operating point.")
]
Equilibria = Annotated[
    bool, Option("--equilibria", help="Cover every stable equilibrium found, or as many as fit.")
]
Conditions = Annotated[Path | None, Option(metavar="CSV", help="Cover these operating conditions.")]
Method = Annotated[str, Option(metavar="NAME", help="auto, central, newton, admm or admm-plain.")]
Filters = Annotated[
    str, Option(metavar="POLES", help="Port filters: auto, none, or poles in rad/s such as 1,8.")
]
Slopes = Annotated[
    str, Option(metavar="WHEN", help="Let P follow the operating point: auto, always or none.")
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
CertificateOutput = Annotated[
    Path | None, Option("--output", "-o", metavar="CERT", help="Write the certificate here.")
]
State = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="Where a long search saves its state, to go on from; by default beside the output.",
    ),
]


def run(
    study: StudyName,
    output: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for the results.")],
    loads: Loads = None,
    box: Box = None,
    equilibria: Equilibria = False,
    conditions: Conditions = None,
    method: Method = "auto",
    filters: Filters = "auto",
    slopes: Slopes = "auto",
    solver: Solver = None,
    backend: Backend = "auto",
    no_p_check: NoPCheck = False,
    admm: Admm = None,
    state: State = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """The whole job: certificate, load range, sweeps, plots and report.

    With nothing to cover, it widens the load range as far as a few solves can.
    """
    options = _options(
        loads, box, equilibria, conditions, method, filters, slopes, solver, backend, no_p_check, admm
    )
    protect(output / "certificate.json")
    loaded = kras.load_study(study)
    done = kras.run(loaded, output, state=state or output / "search.state", **options)
    values, lines = _verdict(done.result, loaded)
    if done.load_range:
        values |= {"system": done.load_range.system, "files": [str(file) for file in done.files]}
        values["proved_box"] = done.proof.box if done.proof and done.proof.proved else None
        lines += [*regions.system_range(done.load_range), f"Report: {output / 'report.html'}"]
    finish(as_json, values, lines, success=done.result.certified)


def certify(
    study: StudyName,
    output: CertificateOutput = None,
    loads: Loads = None,
    box: Box = None,
    equilibria: Equilibria = False,
    conditions: Conditions = None,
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
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Find a certificate for the power flow, and for all that is asked besides."""
    options = _options(
        loads, box, equilibria, conditions, method, filters, slopes, solver, backend, no_p_check, admm
    )
    protect(output, study, conditions, *(models or ()))
    if plot:
        from kras.report.figures import check_figure_path, save_figure

        if not method.startswith("admm"):
            raise InputError("--plot shows the iterations of --method admm or admm-plain")
        check_figure_path(plot)
    loaded = kras.load_study(study)
    if state is None and output and (output.is_file() or not output.exists()):
        state = output.with_name(output.name + ".state")
    result = kras.certify(loaded, ray=ray, state=state, **options)
    if plot and result.history:
        save_figure(kras.plot_iterations(result), plot)
    _conclude(result, loaded, output, as_json)


def check(
    certificate: CertificateFile,
    load: Annotated[
        float | None, Option(metavar="S", help="Check this load scale, and not the claims.")
    ] = None,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Recheck a certificate from its file alone, with no SDP solver."""
    loaded = kras.load_certificate(certificate)
    verdict = kras.check(loaded, load)
    finish(
        as_json,
        *_described(verdict.certified, verdict.reason, verdict.evidence, loaded.study),
        success=verdict.certified,
    )


def local(
    device: Annotated[
        Path, Argument(metavar="DEVICE", help="A TOML file with one device and its operating point.")
    ],
    box: Annotated[float, Option(metavar="R", help="The box's radius.")],
    output: CertificateOutput = None,
    samples: regions.Samples = "1e6",
    filters: Filters = "auto",
    backend: Backend = "auto",
    models: Models = None,
    as_json: Json = False,
) -> None:
    """One device and no grid: find P and X for a box, or sweep given ones."""
    from kras.search.local import read_device_file

    protect(output, device)
    study, given = read_device_file(device)
    if given is None:
        _conclude(kras.certify(study, box=box, filters=filters, backend=backend), study, output, as_json)
        return
    found = kras.sweep(given.regions[0], regions.sample_count(samples), box, backend=backend)
    if output:
        given.save(output)
    regions.show_sweep(found, given.regions[0], as_json)


def _options(
    loads: str | None,
    box: float | None,
    equilibria: bool,
    conditions: Path | None,
    method: str,
    filters: str,
    slopes: str,
    solver: str | None,
    backend: str,
    no_p_check: bool,
    admm: list[str] | None,
) -> dict[str, Any]:
    settings: dict[str, Any] = {"p_check": False} if no_p_check else {}
    known = [field.name for field in dataclasses.fields(kras.AdmmOptions)[1:]]
    for setting in admm or ():
        key, _, value = setting.partition("=")
        if key not in known:
            raise InputError(f"unknown ADMM parameter {quoted(key)}; {suggest(key, known)}")
        (settings[key],) = numbers(value, "a number", f"--admm {key}=")
    return {
        "loads": None if loads is None else tuple(numbers(loads, "LO:HI", "--loads")),
        "admm": kras.AdmmOptions(**settings) if settings else None,
        "box": box,
        "equilibria": equilibria,
        "conditions": conditions,
        "method": method,
        "filters": filters,
        "slopes": slopes,
        "solver": solver,
        "backend": backend,
    }


def _conclude(result: "Result", study: "kras.Study", output: Path | None, as_json: bool) -> None:
    values, lines = _verdict(result, study)
    if result.certificate and output:
        result.certificate.save(output)
        lines.append(f"Certificate: {output}")
    finish(as_json, values, lines, success=result.certified)


def _verdict(result: "Result", study: "kras.Study") -> tuple[dict[str, Any], list[str]]:
    certificate = result.certificate
    values, lines = _described(
        result.certified, result.reason, certificate.evidence if certificate else (), study
    )
    poles, slopes = (certificate.filters, bool(certificate.slopes)) if certificate else ((), False)
    if certificate:
        filters = f", port filters at {' and '.join(f'{pole:g}' for pole in poles)} rad/s" if poles else ""
        lines.append(
            f"Method: {result.method}, {result.iterations} iterations{filters}{', slopes in P' * slopes}"
        )
    values |= {"method": result.method, "iterations": result.iterations, "filters": poles, "slopes": slopes}
    return values, lines


def _described(
    certified: bool, reason: str, evidence: "tuple[Evidence, ...]", study: "kras.Study"
) -> tuple[dict[str, Any], list[str]]:
    lines = [f"{'Certified' if certified else 'Not certified'}: {reason}"]
    lines += [f"  {item.claim}: {item.level} ({item.detail})" for item in evidence]
    lines += [f"Note: {note}" for note in study.notes]
    details = [dataclasses.asdict(item) for item in evidence]
    return {"certified": certified, "reason": reason, "evidence": details, "notes": study.notes}, lines
