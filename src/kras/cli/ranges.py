"""The command that finds the load range, and that range as lines and as JSON."""

import dataclasses
from typing import TYPE_CHECKING, Any

import kras
from kras.cli.options import (
    CertificateFile,
    Figure,
    Json,
    Models,
)
from kras.cli.terminal import finish, note_lines, table

if TYPE_CHECKING:
    from kras.analysis.ranges import LoadRange
    from kras.certificate.model import Certificate


def load_range(
    certificate: CertificateFile, output: Figure = None, models: Models = None, as_json: Json = False
) -> None:
    """Find the load scales at which each subsystem stays in its region."""
    loaded = kras.load_certificate(certificate)
    ranges = kras.load_range(loaded)
    if output:
        from kras.report.figures import save_figure

        save_figure(kras.plot_load_range(ranges), output)
    rows = [(name, *(ends or ("none", ""))) for name, ends in ranges.subsystems.items()]
    lines = [
        *table(("subsystem", "from", "to"), rows),
        *range_lines(ranges, loaded),
        *note_lines(loaded.study.notes),
    ]
    finish(as_json, range_values(ranges) | {"notes": loaded.study.notes}, lines)


def range_values(ranges: "LoadRange") -> dict[str, Any]:
    return dataclasses.asdict(ranges) | {
        "mw": [ranges.mw(end) for end in ranges.system] if ranges.system else None
    }


def range_lines(ranges: "LoadRange", certificate: "Certificate") -> list[str]:
    covered = "none"
    if ranges.system:
        covered = "{:g} to {:g}".format(*ranges.system)
        megawatts = dict.fromkeys(f"{ranges.mw(end):,.0f}" for end in ranges.system)
        if ranges.scaled_mw:
            covered += f", which is {' to '.join(megawatts)} MW"
            covered += "" if certificate.claims.rule.dispatch else " at the power flow's voltages"
    lines = [f"Load range: {covered}" + (f" ({ranges.note})" if ranges.note else "")]
    if ranges.pieces and ranges.single:
        lines.append("Without its pieces: {:g} to {:g}".format(*ranges.single))
    if ranges.stable:
        lines.append("Stable by eigenvalues: {:g} to {:g}".format(*ranges.stable))
        lines += [
            f"  beyond {end:g}, {why}"
            for end, why in zip(ranges.stable, ranges.stable_ends, strict=True)
            if end
        ]
    return lines


COMMANDS = (load_range,)
