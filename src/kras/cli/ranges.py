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
    value = loaded.claims.rule.value
    rows = [(name, *(map(value, ends) if ends else ("none", ""))) for name, ends in ranges.subsystems.items()]
    lines = [
        *range_lines(ranges, loaded),
        *table(("subsystem", "from", "to"), rows),
        *note_lines(loaded.study.notes),
    ]
    finish(as_json, range_values(ranges) | {"notes": loaded.study.notes}, lines)


def range_values(ranges: "LoadRange") -> dict[str, Any]:
    """The range as JSON values. A transfer adds `transfer_mw`."""
    values = dataclasses.asdict(ranges)
    values["mw"] = [ranges.mw(end) for end in ranges.system] if ranges.system else None
    if ranges.transfer:
        values["transfer_mw"] = ranges.transfer_mw
    return values


def range_lines(ranges: "LoadRange", certificate: "Certificate") -> list[str]:
    """The certified range, then the stable one with the reason for each of its ends."""
    rule = certificate.claims.rule

    def span(ends: tuple[float, float]) -> str:
        return " to ".join(map(rule.value, ends))

    covered = span(ranges.system) if ranges.system else "none"
    if ranges.system and ranges.scaled_mw and not rule.transfer:
        megawatts = dict.fromkeys(f"{ranges.mw(end):,.0f}" for end in ranges.system)
        covered += f", which is {' to '.join(megawatts)} MW"
        if not rule.dispatch:
            covered += " at the power flow's voltages"
    title = f"Transfer {rule.transfer}" if rule.transfer else "Load range"
    lines = [f"{title}: {covered}" + (f" ({ranges.note})" if ranges.note else "")]
    if ranges.transfer and ranges.tie_mw:
        low, own, high = ranges.tie_mw
        lines.append(
            f"  the ties carry {low:,.0f} to {high:,.0f} MW out of area {ranges.transfer.sending}, "
            f"and {own:,.0f} MW at the power flow"
        )
    lines += [f"  {remark}" for remark in ranges.remarks]
    if ranges.pieces and ranges.single:
        lines.append(f"Without its pieces: {span(ranges.single)}")
    if ranges.stable:
        title = f"Range with {certificate.requirement}" if certificate.requirement else "Stable range"
        lines.append(f"{title}, by eigenvalues: {span(ranges.stable)}")
        for side, end, why in zip(("below", "above"), ranges.stable, ranges.stable_ends, strict=True):
            if end:
                lines.append(f"  {side} {rule.value(end)}, {why}")
    return lines


COMMANDS = (load_range,)
