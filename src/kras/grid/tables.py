"""A solved network as the plain tables that a certificate holds."""

import dataclasses
from typing import Any

import numpy as np

from kras.grid.network import Branches, Buses, Columns, Generators, Network, energised
from kras.tables import Table, is_whole

_COMPLEX = (
    *("shunt", "load", "load_current", "load_impedance", "injection"),
    *("power", "impedance", "start_shunt", "end_shunt"),
)
_WHOLE = ("number", "type", "area", "zone", "bus", "start", "end")
_TEXT = ("label", "circuit")
_ALWAYS_WRITTEN = ("load_current", "load_impedance", "impedance", "label")
# These only lead to the operating point or into the study's devices, and a certificate holds both.
_NEVER_WRITTEN = ("regulated", "reactive_share", "step_up", "step_up_ratio", "rated", "balancing")
_LIMITS = ("p_max", "p_min", "q_max", "q_min", "vm_min", "vm_max")


def network_entries(network: Network, *, with_limits: bool = False) -> dict[str, Any]:
    """The network as JSON values. Only a certificate of format 4 may be `with_limits` of power and voltage.

    A bus's shunt includes those at the ends of its branches, so a reader may ignore their columns.
    """
    network = _with_end_shunts(network, 1)
    tables = {key: _entries(getattr(network, key)) for key in ("buses", "generators", "branches")}
    if not with_limits:
        tables = {
            name: {key: column for key, column in table.items() if key not in _LIMITS}
            for name, table in tables.items()
        }
    # Readers of formats 1 to 3 refuse an unknown column, and pass over an unknown key beside the tables.
    zones = {"zones": tables["buses"].pop("zone")} if "zone" in tables["buses"] else {}
    return {"base_mva": network.base_mva, "frequency": network.frequency, **tables, **zones}


def network_from_table(table: Table) -> Network:
    """Reads what `network_entries` wrote, with or without the limits."""
    base_mva = table.number("base_mva", sign="positive")
    frequency = table.number("frequency", None, "positive")
    listed = table.table("buses")
    buses = _columns(Buses, Table({**listed.entries, "zone": table.get("zones", None)}, listed.place))
    generators = _columns(Generators, table.table("generators"))
    branches = _columns(Branches, table.table("branches"))
    return _with_end_shunts(
        energised(Network(table.place(""), base_mva, frequency, buses, generators, branches)), -1
    )


def _with_end_shunts(network: Network, sign: int) -> Network:
    branches = network.branches
    shunt = network.buses.shunt.copy()
    for buses, values in ((branches.start, branches.start_shunt), (branches.end, branches.end_shunt)):
        np.add.at(shunt, network.rows(buses), sign * values)
    return dataclasses.replace(network, buses=dataclasses.replace(network.buses, shunt=shunt))


def _entries(columns: Columns) -> dict[str, list]:
    entries = {}
    for field in dataclasses.fields(columns):
        values = getattr(columns, field.name)
        needless = "default" in field.metadata and np.all(values == field.metadata["default"])
        if field.name in _ALWAYS_WRITTEN or not (needless or field.name in _NEVER_WRITTEN):
            pairs = np.column_stack([values.real, values.imag]) if field.name in _COMPLEX else values
            entries[field.name] = pairs.tolist()
    return entries


def _columns(kind: type[Columns], table: Table) -> Columns:
    fields = [field for field in dataclasses.fields(kind) if field.name not in _NEVER_WRITTEN]
    table.allow_only([field.name for field in fields])
    size = len(table.list(fields[0].name))
    columns = {}
    for key in (field.name for field in fields if field.name in table or "default" not in field.metadata):
        if key in _TEXT:
            columns[key] = np.array([str(label)[:20] for label in table.list(key)], str)
            if len(columns[key]) != size:
                table.fail(key, f"'{key}' must hold {size} labels")
        elif key in _COMPLEX:
            columns[key] = table.array(key, size, 2) @ np.array([1, 1j])
        else:
            columns[key] = table.array(key, size)
            if key in _WHOLE:
                if not np.all(is_whole(columns[key])):
                    table.fail(key, f"'{key}' must hold whole numbers")
                columns[key] = columns[key].astype(int)
    return kind(**columns)
