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
    Path, Argument(metavar="NETWORK", help="A MATPOWER .m or .mat file, or a PSS/E .raw file.")
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Models = Annotated[
    list[Path] | None,
    Option(metavar="FILE.py", callback=_load_models, help="Run this file, which registers your own devices."),
]
DeviceName = Annotated[str, Option(metavar="NAME", help="A subsystem of the certificate.")]
Backend = Annotated[str, Option(metavar="NAME", help="The sweep engine: auto, native, xla or reference.")]
Ray = Annotated[str | None, Option(metavar="local|ADDRESS", help="Share the work on Ray.")]
Seed = Annotated[int, Option(min=0, metavar="K", help="The seed of the random numbers.")]
Figure = Annotated[
    Path | None, Option("--output", "-o", metavar="FIG", help="Plot it to a .png, .pdf or .svg file.")
]
GivenCertificate = Annotated[
    Path | None, Option("--certificate", metavar="CERT", help="Say what this certificate covers.")
]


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
