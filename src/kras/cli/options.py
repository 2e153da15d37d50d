"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import kras
from kras.errors import InputError, quoted


def _load_models(paths: list[Path] | None) -> list[Path] | None:
    for path in paths or ():
        kras.load_models(path)
    return paths


StudyName = Annotated[str, Argument(metavar="STUDY", help="A study file, or ieee9, ieee39 or ieee118.")]
CertificateFile = Annotated[Path, Argument(metavar="CERT", help="A certificate file.")]
NetworkFile = Annotated[
    Path,
    Argument(
        metavar="NETWORK",
        help="A MATPOWER .m or .mat file, a PSS/E .raw or .rawx file, or pandapower's .json.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Models = Annotated[
    list[Path] | None,
    Option(metavar="FILE.py", callback=_load_models, help="Run this file, which registers your own devices."),
]
DeviceName = Annotated[str, Option(metavar="NAME", help="A subsystem of the certificate.")]
Backend = Annotated[
    str, Option(metavar="NAME", help="The sweep engine: auto, native, cuda, xla or reference.")
]
Ray = Annotated[str | None, Option(metavar="local|ADDRESS", help="Share the work on Ray.")]
Seed = Annotated[int, Option(min=0, metavar="K", help="The seed of the random numbers.")]
Figure = Annotated[
    Path | None, Option("--output", "-o", metavar="FIG", help="Plot it to a .png, .pdf or .svg file.")
]
GivenCertificate = Annotated[
    Path | None, Option("--certificate", metavar="CERT", help="Say what this certificate covers.")
]
Filters = Annotated[
    str, Option(metavar="POLES", help="Port filters: auto, none, or poles in rad/s such as 1,8.")
]
CertificateOutput = Annotated[
    Path | None, Option("--output", "-o", metavar="CERT", help="Write the certificate here.")
]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The code page of files that are not Unicode, such as cp1251.")
]
QLimits = Annotated[
    str | None,
    Option(
        metavar="on|off", help="Enforce reactive limits. The default is on for PSS/E and off for MATPOWER."
    ),
]
Dyr = Annotated[Path | None, Option(metavar="FILE", help="Take the units from this PSS/E dynamic data.")]
SkipUnknown = Annotated[bool, Option("--skip-unknown", help="Leave out dyr models that kras lacks.")]
LocalSignals = Annotated[
    bool, Option("--local-signals", help="Measure at a unit's terminal what its data measure elsewhere.")
]
Dispatch = Annotated[bool | None, Option("--dispatch/--no-dispatch", help="Let generation follow the load.")]
Seconds = Annotated[float | None, Option(metavar="S", help="The time that the search for pieces may take.")]
Loads = Annotated[str | None, Option(metavar="LO:HI", help="Cover this range of load scales.")]
DispatchLimits = Annotated[
    str, Option(metavar="on|off", help="Under dispatch, keep each generator within its limits of P and Q.")
]
Damping = Annotated[
    str | None, Option(metavar="RATIO", help="Ask for this damping ratio in every mode, such as 0.03 or 3%.")
]
Decay = Annotated[float | None, Option(metavar="RATE", help="Ask that every mode decays this fast, in 1/s.")]
Swing = Annotated[
    str | None,
    Option(metavar="power|torque", help="The swing equation of a dyr file's units: PSS/E's, or ANDES's."),
]
Mw = Annotated[bool, Option("--mw", help="The conditions hold MW, and not factors.")]
AtLoad = Annotated[float | None, Option(metavar="S", help="Take the regions that hold at this load scale.")]


def certificate_at(path: Path, load: float | None) -> "kras.Certificate":
    """The one in the file, or with `load` the ordinary one that holds at that load scale."""
    certificate = kras.load_certificate(path)
    return certificate if load is None else kras.extract(certificate, load)


def whole_numbers(text: str | None, option: str) -> list[int] | None:
    """From a list such as "3,4,7", given to `option`."""
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} takes whole numbers between commas, not {quoted(text)}") from None


def numbers(text: str, form: str, option: str) -> list[float]:
    """Reads as many numbers between colons as `form` has."""
    try:
        values = [float(part) for part in text.split(":")]
    except ValueError:
        values = []
    if len(values) != len(form.split(":")):
        raise InputError(f"{option} takes {form}, not {quoted(text)}")
    return values


def protect(output: Path | None, *inputs: object) -> None:
    """Fails early where the output cannot be written, or would take the place of an input."""
    from kras.files import check_writable

    if output is not None:
        check_writable(output)
        if output.exists() and any(
            given and Path(str(given)).resolve() == output.resolve() for given in inputs
        ):
            raise InputError(f"{output}: it is an input of this command, and will not be overwritten")
