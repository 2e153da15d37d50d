"""A study's keys as TOML, with comments that say what each is."""

from collections.abc import Mapping, Sequence
from typing import Any

import tomlkit

from kras.devices.units.parts import all_parts

_COMMENTS = {
    "network": "relative to this file",
    "frequency": "Hz",
    "q_limits": "whether the power flow keeps generators within their reactive limits",
    "at_limit": "a limiter that the power flow reaches: hold, ignore or refuse",
    "swing": "the units' swing equation: power, as in PSS/E, or torque, as in ANDES",
    "integrator_leak": "1/s; integrators that share an error leak at this rate, and lose their zero modes",
    "load_part": "its shares of the bus's active and reactive load",
    "zip": "shares of constant impedance, current and power",
    "keep_parts": "loads that the network gives as currents or admittances keep that law",
    "generator": "its id on this bus",
    "mva": "the base of the values below",
    "sg.H": "inertia constant, s",
    "sg.D": "damping, p.u. s/rad; high, to stand for dampers and a governor",
    "sg.Td0": "open-circuit time constant of the field, s",
    "sg.xd": "reactances, p.u.; low, to stand for a voltage regulator",
    "cd.tau1": "lags of the angle and of the voltage, s",
    "cd.d1": "droops, on the network's base: rad/p.u. and p.u.",
    "unit.KI": "integral frequency control, p.u. torque per rad",
}


def as_toml(entries: Mapping[str, Any], derived_notes: Sequence[str]) -> str:
    """The text of a study's file. `derived_notes` become comments."""
    meanings = {
        f"{name}.{field.name}": field.metadata["meaning"]
        for name, (_, model) in all_parts().items()
        for field in model.declared()
    }
    document = tomlkit.document()
    document.add(tomlkit.comment("A study for kras. Next: kras run <this file> -o out"))
    document.add(tomlkit.comment("The notes go into the certificate and the report."))
    if derived_notes:
        document.add(tomlkit.comment("So do these, which kras finds anew each time it opens the study:"))
    for note in derived_notes:
        document.add(tomlkit.comment("- " + "".join(c if c.isprintable() else " " for c in note)))
    document.add(tomlkit.nl())
    _fill(document, entries, _COMMENTS | meanings)
    return tomlkit.dumps(document)


def _fill(table: Any, entries: Mapping[str, Any], comments: Mapping[str, str]) -> Any:
    """Plain values come first, as TOML demands."""
    for key, value in sorted(
        entries.items(), key=lambda entry: isinstance(entry[1], dict) or entry[0] == "device"
    ):
        item: Any
        if key == "device":
            item = tomlkit.aot()
            for device in value:
                item.append(_fill(tomlkit.table(), device, comments))
        elif isinstance(value, dict):
            item = _fill(tomlkit.table(), value, comments)
        else:
            item = tomlkit.item(value)
            if key == "notes":
                item.multiline(True)
            if comment := comments.get(f"{entries.get('model')}.{key}", comments.get(key)):
                item.comment(comment)
                item.trivia.comment_ws = "  "
        table.append(key, item)
    return table
