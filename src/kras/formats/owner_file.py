"""An owner's file: devices as a study has them, and no network."""

import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kras import limits
from kras.devices.base import AtLimit, Swing
from kras.errors import InputError, notify, quoted, suggest
from kras.files import PathLike
from kras.formats.matrix_files import with_matrices_read
from kras.formats.study_file import Places, read_toml
from kras.system.lone_device import RULE_KEYS, lone_study
from kras.system.study import Study
from kras.tables import Table

OwnerSource = PathLike | Mapping[str, Any]
_OF_THE_GRID = ("loads", "q_limits", "balance")
LEAK = (
    "integrator_leak changes the models, and only the eigenvalues of the whole grid can make up for that. "
    "So it cannot go with contracts"
)


@dataclass(frozen=True)
class OwnerFile:
    """`devices` has the keys of each by its name. `rules` has the frequency, and the rules of a study."""

    devices: dict[str, dict[str, Any]]
    rules: dict[str, Any]
    base_mva: float
    notes: tuple[str, ...]
    places: Places

    def table(self, name: str) -> Table:
        """The keys of one device, which know their lines."""
        if name not in self.devices:
            raise InputError(
                f"{self.places.file} has no device {quoted(name)}; {suggest(name, self.devices)}"
            )
        number = list(self.devices).index(name)
        return Table(
            self.devices[name], lambda key: f"{self.places.device(number, key)} (device {quoted(name)})"
        )

    def study_of(
        self,
        name: str,
        frequency: float | None,
        voltage: complex,
        power: complex,
        entries: Mapping[str, Any] | None = None,
    ) -> Study:
        """One device alone, on a grid of that `frequency`. `entries` take the place of its own keys."""
        table = self.table(name)
        if frequency and self.rules.get("frequency") not in (None, frequency):
            raise InputError(
                f"{self.places.top('frequency')}: the devices are for {self.rules['frequency']:g} Hz, "
                f"and the contract of {quoted(name)} is for {frequency:g} Hz"
            )
        rules = self.rules | {"frequency": frequency}
        return lone_study(entries or table.entries, rules, self.base_mva, voltage, power, table.place)


def load_owner_file(source: OwnerSource) -> OwnerFile:
    """From a TOML file, or from a dictionary with its keys."""
    if isinstance(source, Mapping):
        entries, places, folder = copy.deepcopy(dict(source)), Places("the devices", ""), Path()
    elif isinstance(source, str | os.PathLike):
        (entries, places), folder = read_toml(source), Path(source).parent
    else:
        raise InputError(f"expected a file of devices, or its keys, not a {type(source).__name__}")
    table = Table(entries, places.top)
    if "network" in table:
        table.fail("network", "an owner's devices have no network. Remove it, and state its 'base_mva'")
    if table.number("integrator_leak", 0.0):
        table.fail("integrator_leak", LEAK)
    table.allow_only(("base_mva", *RULE_KEYS, "notes", "device", "integrator_leak", *_OF_THE_GRID))
    for key in _OF_THE_GRID:
        if key in table:
            notify(f"{places.top(key)}: '{key}' is the operator's business, and is not used")
    listed = with_matrices_read(table.list("device"), folder, places.device)
    if not 0 < len(listed) <= limits.DEVICES:
        table.fail("device", f"it has {len(listed)} devices; kras takes 1 to {limits.DEVICES}")
    devices: dict[str, dict[str, Any]] = {}
    for number, item in enumerate(listed):
        device = Table(item, places.device(number, "name"))
        if (name := device.text("name")) in devices:
            device.fail("name", f"another device is also named {quoted(name)}")
        device.text("model")
        devices[name] = dict(item)
    rules = {
        "frequency": table.number("frequency", None, "positive"),
        "swing": table.text("swing", None, [form.value for form in Swing]),
        "at_limit": table.text("at_limit", None, [rule.value for rule in AtLimit]),
    }
    notes = (*map(str, table.list("notes", [])), *places.notes)
    return OwnerFile(devices, rules, table.number("base_mva", 100.0, "positive"), notes, places)
