"""Makes a study for a network, with typical devices or with those of a dyr file."""

import os
from pathlib import Path
from typing import Any

from kras.devices.base import AtLimit, Swing
from kras.errors import InputError, quoted, suggest
from kras.files import PathLike, check_writable, write_text
from kras.formats import typical
from kras.formats.dyr import read_dyr
from kras.formats.dyr_loads import load_models
from kras.formats.dyr_units import generator_devices
from kras.formats.study_writer import as_toml
from kras.grid.flow import solve_flow
from kras.grid.network import Network, Origin
from kras.grid.operating_point import QLimits, at_operating_point, parse_q_limits
from kras.grid.readers import read_network
from kras.system.placement import build_study
from kras.system.study import Study
from kras.tables import Table
from kras.text_encoding import reading_as

Entries = dict[str, Any]
_INTEGRAL_GAIN = 0.05  # p.u. torque per rad: weak beside the synchronising torque
_DEFAULT_FREQUENCY = 60.0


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
    q_limits: QLimits = None,
    local_signals: bool = False,
    encoding: str | None = None,
    swing: str | None = None,
    integrator_leak: float | None = None,
) -> Study:
    """Writes a commented study of the `network` file to `output`, and returns it.

    The devices come from the PSS/E file `dyr`, or else are typical ones: `mix` is "mixed" or "inverters".
    `skip_unknown` leaves out dyr models that kras lacks, and `local_signals` measures at a unit's terminal
    what its data would measure elsewhere. `infinite_bus` puts a source at that bus, and `integral_control`
    gives the unit at that bus integral frequency control; neither is needed. `frequency` is in Hz. `q_limits`
    and `encoding` are as for `power_flow`. `swing` is the units' swing equation: "power", PSS/E's and the
    default, or "torque", that of ANDES. `integrator_leak`, in 1/s, gets past the zero modes of integrators
    that share an error. Whatever changes the model is written into the study's notes.
    """
    if mix not in typical.MIXES:
        raise InputError(f"unknown mix {quoted(mix)}; {suggest(mix, typical.MIXES)}")
    forms = [form.value for form in Swing]
    if swing is not None and swing not in forms:
        raise InputError(f"unknown swing equation {quoted(swing)}; {suggest(swing, forms)}")
    if not isinstance(network, str | os.PathLike):
        raise InputError(
            "a study file names its network's file, so save the network first, or use load_study"
        )
    check_writable(output)
    if any(source and Path(source).resolve() == Path(output).resolve() for source in (network, dyr)):
        raise InputError(f"{output}: the study would take the place of one of its own input files")
    with reading_as(encoding):
        grid = at_operating_point(read_network(network), q_limits)
        if infinite_bus is not None and infinite_bus not in grid.row:
            raise InputError(f"{network}: bus {infinite_bus} does not exist, or is out of service")
        if dyr:
            data = read_dyr(dyr, grid, skip_unknown=skip_unknown, local_signals=local_signals)
            devices, notes = generator_devices(grid, data.units, infinite_bus, network)
            notes = [*data.notes, *notes]
            rules = data.loads
        else:
            devices = typical.typical_devices(grid, solve_flow(grid), mix)
            notes = [typical.NOTE]
            rules = []
    if frequency is None and not grid.frequency:
        notes.append(f"The network's file states no frequency, so {_DEFAULT_FREQUENCY:g} Hz was taken.")
    modelled = load_models(grid, rules)
    loads, load_note = _loads(grid, bool(modelled.devices))
    if modelled.law:
        loads = {"ieel": modelled.law}
    if modelled.any_left and grid.buses.load.any():
        notes.append(load_note)
    notes += modelled.notes
    devices, angle_notes = _with_angle_fixed(devices, infinite_bus, integral_control)
    devices += modelled.devices
    entries: Entries = {
        "frequency": (grid.frequency or _DEFAULT_FREQUENCY) if frequency is None else frequency
    }
    if (limited := parse_q_limits(q_limits)) is not None:
        entries["q_limits"] = "on" if limited else "off"
    if dyr:
        entries["at_limit"] = AtLimit.HOLD.value
    if dyr or swing:
        entries["swing"] = swing or Swing.POWER.value
    if integrator_leak:
        entries["integrator_leak"] = integrator_leak
    entries |= {"notes": [*notes, *angle_notes], "loads": loads, "device": devices}
    place = str(dyr or network)
    study = build_study(
        Path(output).stem, Table(entries, place), grid, lambda k, key: f"{place} ({devices[k]['name']})"
    )
    if dyr:
        study.require_dynamics(f"study. Do the buses and ids in {dyr} belong to {network}?")
    derived = [note for note in study.notes if note not in entries["notes"]]
    write_text(output, as_toml({"network": path_from(output, network), **entries}, derived))
    return study


def _loads(grid: Network, some_have_models: bool) -> tuple[Entries, str]:
    if not (grid.buses.load_current.any() or grid.buses.load_impedance.any()):
        which = "the other loads" if some_have_models else "the loads"
        return (
            {"zip": [1.0, 0.0, 0.0]},
            (
                f"The network's file gives {which} no dynamics, so init made them constant impedances. "
                "The study's 'zip' sets that."
            ),
        )
    if grid.origin is Origin.PANDAPOWER:
        return {
            "zip": [0.0, 0.0, 1.0],
            "keep_parts": True,
        }, "The loads follow their models in the network's file."
    note = (
        "Loads of constant current or admittance keep their law. "
        "init made the others constant impedances, and the study's 'zip' sets that."
    )
    return {"zip": [1.0, 0.0, 0.0], "keep_parts": True}, note


def _with_angle_fixed(
    devices: list[Entries], infinite_bus: int | None, integral_control: int | None
) -> tuple[list[Entries], list[str]]:
    notes = []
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
    return devices, notes


def path_from(study: PathLike, network: PathLike) -> str:
    """The network's path as the study file writes it: relative to that file, where it can be."""
    try:
        return Path(os.path.relpath(Path(network).resolve(), Path(study).parent.resolve())).as_posix()
    except ValueError:  # another drive
        return Path(network).resolve().as_posix()
