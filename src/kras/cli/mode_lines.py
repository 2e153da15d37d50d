"""What `eig` prints."""

import cmath
import math
from typing import Any

import numpy as np

from kras.analysis.sensitivity import Sensitivity
from kras.api.modes import ModeTable, shares_text
from kras.cli.terminal import note_lines, table
from kras.errors import some
from kras.system.loading import default_dispatch
from kras.system.modes import Mode
from kras.system.requirement import Requirement
from kras.system.spectrum import Spectrum, describe, leak_advice

SHOWN_MODES = 12
_SHOWN_PARTS = 8
_SHOWN_SENSITIVITIES = 15


def stability(max_real: float) -> str:
    """The word for a largest real part."""
    return "stable" if max_real < 0 else "unstable" if max_real else "not decaying"


def mode_values(found: ModeTable, with_sensitivities: bool) -> dict[str, Any]:
    """For JSON."""
    spectrum = found.spectrum
    values = {
        "states": found.states,
        "complete": spectrum.complete,
        "searched": spectrum.searched and str(spectrum.searched),
        "load": found.case.load,
        "dispatch": found.case.rule.dispatch,
        "dispatch_limits": found.case.rule.limits,
        "frequency_deviation": spectrum.frequency_deviation,
        "notes": spectrum.notes,
        "remarks": found.remarks,
        "max_real": spectrum.max_real,
        "angle_modes": spectrum.angle_modes,
        "max_real_without_angle_modes": _largest(spectrum.without_zeros(spectrum.angle_modes)),
        "least_damping": spectrum.least_damping,
        "eigenvalues": [[value.real, value.imag] for value in spectrum.values.tolist()],
        "zero_modes": [
            {"cause": zero.cause.value, "count": zero.count, "harmless": zero.harmless}
            | {"devices": zero.devices, "states": zero.state_labels}
            for zero in spectrum.zero_modes
        ],
        "modes": [mode.as_entries() for mode in found.modes],
    }
    if with_sensitivities:
        values["sensitivities"] = [
            {"device": one.device, "parameter": one.parameter, "value": one.value, "damping": one.damping}
            | {"real": one.eigenvalue.real, "imag": one.eigenvalue.imag}
            for one in found.sensitivities
        ]
    return values


def mode_lines(found: ModeTable, most: int, requirement: Requirement, with_sensitivities: bool) -> list[str]:
    """The table, one mode in detail, and the verdict of the eigenvalues."""
    header = ("", "real (1/s)", "imaginary (rad/s)", "frequency (Hz)", "damping", "kind", "mostly in")
    rows = [
        (
            number,
            f"{mode.value.real:.6g}",
            f"{mode.value.imag:.6g}",
            f"{mode.hz:.4g}",
            f"{100 * mode.damping:z.2f} %",
        )
        + (mode.kind + (f", {mode.count} times" if mode.count > 1 else ""), shares_text(mode.devices, 3))
        for number, mode in enumerate(found.modes[:most], start=1)
    ]
    lines = [*_steady_state_lines(found), *table(header, rows), ""]
    if found.chosen:
        lines += [*_detail_lines(found.modes.index(found.chosen) + 1, found.chosen), ""]
        if with_sensitivities:
            lines += [*_sensitivity_lines(found, found.chosen), ""]
    return [
        *lines,
        *_verdict_lines(found.spectrum, found.states, requirement),
        *note_lines(found.spectrum.notes),
    ]


def _largest(values: np.ndarray) -> float:
    return float(np.max(values.real, initial=-np.inf))


def _steady_state_lines(found: ModeTable) -> list[str]:
    rule = found.case.rule
    if found.case.load == 1:
        return []
    if rule.dispatch:
        how = f"with dispatch, {'within' if rule.limits else 'regardless of'} the generators' limits"
    else:
        how = "with every set-point fixed"
    if rule.dispatch != default_dispatch(found.study):
        other = "--no-dispatch" if rule.dispatch else "--dispatch"
        how += f". By default, run means another state by this scale: for that one, give {other}"
    deviations = (hertz for hertz in found.spectrum.frequency_deviation if abs(hertz) > 1e-7)
    remarks = [remark for remark in found.remarks if not remark.startswith("the frequency")]
    return [
        f"At load scale {found.case.load:g}, {how}.",
        *(f"The frequency is off by {hertz:+.4g} Hz." for hertz in deviations),
        *([f"There, {'; '.join(remarks)}."] if remarks else []),
    ]


def _detail_lines(number: int, mode: Mode) -> list[str]:
    lines = [
        f"Mode {number}, {describe(mode.value)}: {mode.kind}" + (f", {mode.swing}." if mode.swing else "."),
        f"  Participation by device: {shares_text(mode.devices, _SHOWN_PARTS)}",
        f"  Participation by state: {shares_text(mode.participation, _SHOWN_PARTS)}",
    ]
    if mode.shape and mode.value.imag:
        swings = (
            f"{name} {abs(swing):.2f} at {math.degrees(cmath.phase(swing)):z.0f} deg"
            for name, swing in mode.shape.items()
        )
        lines.append(f"  Shape of the speeds: {some(swings, _SHOWN_PARTS)}")
    return lines


def _sensitivity_lines(found: ModeTable, mode: Mode) -> list[str]:
    if not mode.value:
        return ["A zero eigenvalue has no sensitivities."]

    def row(one: Sensitivity) -> tuple[str, ...]:
        changes = one.damping, one.eigenvalue.real, one.eigenvalue.imag / (2 * math.pi)
        return one.device, one.parameter, f"{one.value:.6g}", *(f"{change:+z.3g}" for change in changes)

    header = ("device", "parameter", "value", "damping ratio", "real (1/s)", "frequency (Hz)")
    lines = [
        "Its change with the logarithm of each parameter. Raising one by 1 % gives a hundredth of this:",
        *table(header, map(row, found.sensitivities[:_SHOWN_SENSITIVITIES])),
    ]
    if (more := len(found.sensitivities) - _SHOWN_SENSITIVITIES) > 0:
        lines.append(f"--json gives {more} more.")
    if len(found.varied) < len(found.study.entries["device"]):
        lines.append(f"Only the {len(found.varied)} devices that take most part in the mode were varied.")
    return lines


def _verdict_lines(spectrum: Spectrum, states: int, requirement: Requirement) -> list[str]:
    lines = [f"The grid is large. {spectrum.searched}"] if spectrum.searched else []
    if spectrum.other_sides:
        lines.append("The steady state is exactly at a limit. These are the modes of its least damped side.")
    for zero in spectrum.zero_modes:
        lines.append(
            f"{zero.count} {'eigenvalue is' if zero.count == 1 else 'eigenvalues are'} zero: {zero}."
        )
    if spectrum.angle_modes:
        lines.append("Nothing fixes the angle, so one more eigenvalue is zero: all angles can turn together.")
    if set_aside := len(spectrum.values) - len(spectrum.values_that_matter):
        lines[-1] += " Apart from it:" if set_aside == 1 else " Apart from the zeros that do no harm:"
    slowest = _largest(spectrum.values_that_matter)
    lines.append(f"{states} states, largest real part {slowest:.6g}: {stability(slowest)}.")
    if requirement:
        weak = int(
            np.sum(
                requirement.shortfall(spectrum.values_that_matter[spectrum.values_that_matter.imag >= 0]) >= 0
            )
        )
        lines.append(f"{weak or 'No'} {'modes lack' if weak > 1 else 'mode lacks'} {requirement}.")
    if spectrum.harmless_zeros and not spectrum.harmless_set_aside:
        lines.append(f"The zeros themselves do not decay, so they allow no certificate. {leak_advice()}.")
    return lines
