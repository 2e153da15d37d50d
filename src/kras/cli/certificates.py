"""The commands that recheck a certificate, or make one with no search of a grid."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import kras
from kras.cli import regions
from kras.cli.options import Backend, CertificateFile, CertificateOutput, Filters, Json, Models, protect
from kras.cli.terminal import finish
from kras.cli.verdicts import conclude, described, rechecked


def check(
    certificate: CertificateFile,
    load: Annotated[
        float | None, Option(metavar="S", help="Check this load scale, and not the claims.")
    ] = None,
    seconds: Annotated[
        float, Option(min=0, metavar="S", help="The time for repeating a proof of loads; 0 leaves it out.")
    ] = 30.0,
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Recheck a certificate from its file alone, with no SDP solver."""
    loaded = kras.load_certificate(certificate)
    verdict = kras.check(loaded, load, seconds=seconds)
    values, lines = rechecked(loaded, verdict, load)
    values["not_repeated"] = [dataclasses.asdict(item) for item in verdict.not_repeated]
    if load is None:
        lines += [
            f"The file also says, and this check did not repeat it: {item.claim}: {item.level}"
            for item in verdict.not_repeated
        ]
    finish(as_json, values, lines, success=verdict.certified)


def extract(
    certificate: CertificateFile,
    load: Annotated[float, Option(metavar="S", help="The load scale.")],
    output: Annotated[Path, Option("--output", "-o", metavar="CERT", help="Write the certificate here.")],
    models: Models = None,
    as_json: Json = False,
) -> None:
    """Write the ordinary certificate that holds at one load."""
    from kras.analysis.extraction import NotCovered

    protect(output, certificate)
    loaded = kras.load_certificate(certificate)
    try:
        own = kras.extract(loaded, load)
    except NotCovered as error:
        finish(as_json, *described(False, str(error), (), loaded.study.notes), success=False)
        return
    own.save(output)
    values, lines = described(
        True, f"the recheck passed at load scale {load:g}", own.evidence, own.study.notes
    )
    finish(as_json, values, [*lines, f"Certificate: {output}"])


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
    """One device and no grid: find its storage and supply matrices for a box, or sweep given ones."""
    from kras.formats.device_file import read_device_file

    protect(output, device)
    study, given = read_device_file(device)
    if given is None:
        conclude(kras.certify(study, box=box, filters=filters, backend=backend), study, output, as_json)
        return
    found = kras.sweep(given.regions[0], regions.sample_count(samples), box, backend=backend)
    if output:
        given.save(output)
    regions.show_sweep(found, as_json)


COMMANDS = check, extract, local
