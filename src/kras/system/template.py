"""Writes a commented study for a network, with typical devices or with those of a dyr file."""

import json
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from kras.errors import InputError, quoted, some, suggest
from kras.files import PathLike, check_writable, write_text
from kras.grid.flow import solve_flow
from kras.grid.network import SLACK_BUS, Network
from kras.grid.readers import read_network
from kras.system import typical
from kras.system.dyr import generator_labels, read_dyr
from kras.system.study import Study, build_study
from kras.tables import Table

Entries = dict[str, Any]
_INTEGRAL_GAIN = 0.05  # p.u. torque per rad: weak beside the synchronising torque
_DEFAULT_FREQUENCY = 60.0
_COMMENTS = {
    "network": "relative to this file",
    "frequency": "Hz",
    "balance": "holds its voltage when the loads change",
    "zip": "shares of constant impedance, current and power",
    "sg.mva": "the base of the values below",
    "sg.H": "inertia constant, s",
    "sg.D": "damping, p.u. s/rad; high, to stand for dampers and a governor",
    "sg.Td0": "open-circuit time constant of the field, s",
    "sg.xd": "reactances, p.u.; low, to stand for a voltage regulator",
    "cd.tau1": "lags of the angle and of the voltage, s",
    "cd.d1": "droops, on the network's base: rad/p.u. and p.u.",
    "unit.mva": "the base of the values below",
    "unit.KI": "integral frequency control, p.u. torque per rad",
}


def init_study(
    network: PathLike,
    output: PathLike,
    *,
    mix: str = "mixed",
    dyr: PathLike | None = None,
    infinite_bus: int | None = None,
    integral_control: int | None = None,
    skip_unknown: bool = False,
    frequency: float | None = None,
) -> Study:
    """Writes the study to `output`, and returns it. `integral_control` is a unit's bus."""
    if mix not in typical.MIXES:
        raise InputError(f"unknown mix {quoted(mix)}; {suggest(mix, typical.MIXES)}")
    check_writable(output)
    if any(source and Path(source).resolve() == Path(output).resolve() for source in (network, dyr)):
        raise InputError(f"{output}: the study would take the place of one of its own input files")
    grid = read_network(network)
    if frequency is None and not grid.frequency and dyr:
        raise InputError(f"{network}: it states no frequency, which the machines need; give --frequency")
    if infinite_bus is not None and infinite_bus not in grid.position:
        raise InputError(f"{network}: bus {infinite_bus} does not exist, or is out of service")
    if dyr:
        devices, notes = _from_dyr(dyr, grid, skip_unknown, infinite_bus)
    else:
        devices, notes = typical.typical_devices(grid, solve_flow(grid), mix), [typical.NOTE]
    if infinite_bus is not None:
        source = {"name": f"Grid{infinite_bus}", "bus": infinite_bus, "model": "source"}
        devices = [source, *(device for device in devices if device["bus"] != infinite_bus)]
        notes.append(
            f"Bus {infinite_bus} was made an infinite bus, to fix the angle. That changes the model."
        )
    if integral_control is not None:
        unit = next((d for d in devices if d["bus"] == integral_control and d["model"] == "unit"), None)
        if unit is None:
            raise InputError(
                f"integral frequency control needs a unit from a dyr file at bus {integral_control}"
            )
        unit["KI"] = _INTEGRAL_GAIN
        notes.append(
            f"{unit['name']} was given integral frequency control, to fix the angle. That changes the model."
        )
    entries: Entries = {
        "frequency": (grid.frequency or _DEFAULT_FREQUENCY) if frequency is None else frequency
    }
    if dyr and not any(device["model"] == "source" for device in devices) and integral_control is None:
        entries |= _slack_unit(grid, devices)
    entries |= {"notes": notes, "loads": {"zip": [1.0, 0.0, 0.0]}, "device": devices}
    place = str(dyr or network)
    study = build_study(
        Path(output).stem, Table(entries, place), grid, lambda k, key: f"{place} ({devices[k]['name']})"
    )
    write_text(output, _as_toml({"network": _path_from(output, network), **entries}))
    return study


def _from_dyr(
    path: PathLike, grid: Network, skip_unknown: bool, infinite_bus: int | None
) -> tuple[list[Entries], list[str]]:
    data = read_dyr(path, grid, skip_unknown=skip_unknown)
    generators = grid.generators
    labels = generator_labels(grid)
    on_bus, devices, bare, rigid = defaultdict(list), [], [], []
    for row, bus in enumerate(generators.bus.tolist()):
        on_bus[bus].append(row)
    for bus, rows in on_bus.items():
        if any(data.units[row].get("machine", {}).get("H") == 0 for row in rows):
            devices.append({"name": f"Grid{bus}", "bus": bus, "model": "source"})
            rigid.append(bus)
            continue
        power = generators.power[rows].real
        weights = power if np.all(power > 0) else generators.mva[rows]
        for row, share in zip(rows, (weights / weights.sum()).tolist(), strict=True):
            device: Entries = {"name": f"G{bus}", "bus": bus, "model": "unit"}
            if len(rows) > 1:
                device |= {"name": f"G{bus}-{labels[row]}", "share": float(f"{share:.8g}")}
            if "machine" in data.units[row]:
                devices.append(device | {"mva": float(generators.mva[row]), **data.units[row]})
            elif bus != infinite_bus:
                devices.append(device | {"model": "zip"})
                bare.append(device["name"])
    if bare and not skip_unknown:
        raise InputError(
            f"{path}: it has no machine for {some(bare)}. "
            "--skip-unknown makes such generators negative loads."
        )
    if bare:
        data.notes.append(
            f"These generators have no machine model, and were made negative loads: {some(bare, 50)}."
        )
    if rigid:
        data.notes.append(
            f"The GENCLS machine with H = 0 at bus {some(rigid)} became an infinite bus at its terminals."
        )
    return devices, data.notes


def _slack_unit(grid: Network, devices: list[Entries]) -> Entries:
    slack = set(grid.buses.number[grid.buses.type == SLACK_BUS].tolist())
    return next(({"balance": d["name"]} for d in devices if d["bus"] in slack and d["model"] == "unit"), {})


def _path_from(study: PathLike, network: PathLike) -> str:
    try:
        return Path(os.path.relpath(Path(network).resolve(), Path(study).parent.resolve())).as_posix()
    except ValueError:  # another drive
        return Path(network).resolve().as_posix()


def _as_toml(entries: Entries) -> str:
    lines = [
        "# A study for kras. Next: kras run <this file> -o out",
        "# The notes go into the certificate and the report.",
        "",
    ]

    def add(table: Entries, prefix: str = "") -> None:
        for key, value in table.items():
            if key == "notes":
                lines.extend(["notes = [", *(f"  {_literal(note)}," for note in value), "]"])
            elif not isinstance(value, dict) and key != "device":
                comment = _COMMENTS.get(prefix + key)
                lines.append(f"{key} = {_literal(value)}" + (f"  # {comment}" if comment else ""))

    add(entries)
    lines += ["", "[loads]"]
    add(entries["loads"])
    for device in entries["device"]:
        lines += ["", "[[device]]"]
        add(device, f"{device['model']}.")
        for key, part in device.items():
            if isinstance(part, dict):
                lines.append(f"[device.{key}]")
                add(part, f"{key}.")
    return "\n".join(lines) + "\n"


def _literal(value: Any) -> str:
    """For text, numbers and lists, JSON is also TOML."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
