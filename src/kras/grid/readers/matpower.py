"""MATPOWER cases: `.m` scripts, `.mat` files and PYPOWER dictionaries."""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kras import limits
from kras.errors import InputError, counted, quoted
from kras.files import PathLike, Problems, read_bytes
from kras.grid.network import (
    NO_LIMIT,
    NO_ZONE,
    Branches,
    Buses,
    Generators,
    Network,
    energised,
    numbered,
    power_limit,
    select,
    voltage_band,
)
from kras.grid.readers.matlab_statements import COLUMNS, Script
from kras.grid.readers.matlab_tokens import Tokens
from kras.tables import is_number, is_whole

# Tables of equipment that kras has no model for. Leaving them out would change the grid.
_EQUIPMENT = {
    **dict.fromkeys(("busdc", "dcbus", "bus_dc", "vsc"), "a DC grid"),
    **dict.fromkeys(("svc", "tcsc", "ssc"), "FACTS devices"),
    **{"storage": "storage units", "switch": "switches", "bus3p": "three-phase buses"},
}
_UNEVEN_BRANCHES = ("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym")  # from pandapower
# Those that are read, and costs, limits, groupings and results.
_KNOWN_TABLES = re.compile(
    r"bus|gen|branch|dcline|branch_g|ne_branch|.*cost|areas|.*_(name|geo|coords?)|[ANHfluxz]|Cw|fparm|z[0lu]"
    r"|(reserves|if|softlims|order|var|lin|nle|nli|mu|raw|om)\..*"
)
_SPACED_ROW = re.compile(r"(?m)(?:^|(?<=[\[;]))[ \t]*+\d++[ \t]++-?\d[^\n;\]]*")
_THOUSANDS = re.compile(r"(?<![\w.,])[1-9]\d{0,2},\d{3}(?!\d)")
_WHOLE = ("BUS_I", "BUS_TYPE", "BUS_AREA", "GEN_BUS", "F_BUS", "T_BUS")
RowPlace = Callable[[str, int], str]


def from_script(text: str, name: str) -> Network:
    """The network that a `.m` file's statements build. They are interpreted, and never executed."""
    script = Script(text, name)
    _refuse_thousands(script.tokens)
    script.run()
    prefix = f"{script.results[0]}." if len(script.results) == 1 else ""
    case = {
        key.removeprefix(prefix): value for key, value in script.variables.items() if key.startswith(prefix)
    }

    def line_of(table: str, row: int) -> str:
        starts = script.row_starts.get(prefix + table, [])
        return f", line {script.tokens.line(starts[row])}" if len(starts) == len(case[table]) else ""

    return from_case(case, name, line_of)


def _refuse_thousands(tokens: Tokens) -> None:
    """In a row of cells between spaces, 15,000 was hardly meant as the two cells that MATLAB makes of it."""
    problems = Problems(tokens.name)
    for row in _SPACED_ROW.finditer(tokens.text) if _THOUSANDS.search(tokens.text) else ():
        if found := _THOUSANDS.search(row[0]):
            problems.add(
                f"{tokens.name}, line {tokens.line(row.start())}: {quoted(found[0])} is two cells. If it is "
                "one number, remove the comma; if not, put a space after it."
            )
    problems.refuse()


def from_mat_file(path: PathLike) -> Network:
    """The one case in a `.mat` file, which may be a struct or separate variables."""
    from scipy.io import loadmat

    data = read_bytes(path)
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: MATLAB's v7.3 format is not read; save the case again with -v7")
    try:
        _check_unpacked_size(data, path)
        with warnings.catch_warnings(action="ignore"):
            contents = loadmat(io.BytesIO(data), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # a damaged file raises nearly any kind
        raise InputError(f"{path}: it is not a readable MATLAB file ({str(error)[:80]})") from None
    cases = [value for value in (contents, *contents.values()) if isinstance(value, dict) and "bus" in value]
    if len(cases) != 1:
        raise InputError(f"{path}: it must hold one MATPOWER case, and holds {len(cases)}")
    return from_case(cases[0], str(path))


def _check_unpacked_size(data: bytes, path: PathLike) -> None:
    position = 128
    room = limits.FILE_BYTES
    order = "<" if data[126:128] == b"IM" else ">"
    while data.startswith(b"MATLAB") and position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8 + size
        if kind == 15:  # a compressed element
            room -= len(zlib.decompressobj().decompress(data[position - size : position], room + 1))
        if room < 0:
            raise InputError(f"{path}: unpacked, it is larger than the limit of {limits.FILE_BYTES >> 20} MB")


def from_case(case: Mapping[str, Any], name: str, line_of: RowPlace = lambda table, row: "") -> Network:
    """The network of a case's tables. `line_of` says where a row stands in the file."""
    return energised(whole_case(case, name, line_of))


def whole_case(case: Mapping[str, Any], name: str, line_of: RowPlace = lambda table, row: "") -> Network:
    """With every bus, and every generator and branch that is switched on, in the order of the tables."""
    tables = _Tables(case, name, line_of)
    problems = tables.problems
    with problems.gathering():
        base = tables.read("baseMVA", 1)
        if base.size != 1 or not is_number(base.item()) or base.item() < 1 / limits.MAGNITUDE:
            raise InputError(f"{name}: baseMVA must be one positive number")
    bus = tables.columns("bus", "idx_bus", "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA")
    gen = tables.columns("gen", "idx_gen", "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS")
    branch = tables.columns("branch", "idx_brch", "F_BUS T_BUS BR_R BR_X BR_B TAP SHIFT BR_STATUS")
    _refuse_other_equipment(tables)
    problems.refuse()
    mva = base.item()
    injection, notes = _dc_lines(tables, bus["BUS_I"])
    if unread := [key for key, value in case.items() if _is_unread_table(key, value)]:
        notes.append(f"Not read, as MATPOWER's power flow does not use them: {counted(unread, 'table')}.")
    if "ne_branch" in case:
        notes.append("The candidate branches in 'ne_branch' are not part of the network.")
    zone = tables.optional("bus", "idx_bus", "ZONE")
    buses = Buses(
        number=bus["BUS_I"],
        type=bus["BUS_TYPE"],
        vm=bus["VM"],
        va=bus["VA"],
        shunt=(bus["GS"] + 1j * bus["BS"]) / mva,
        load=(bus["PD"] + 1j * bus["QD"]) / mva,
        injection=injection / mva,
        area=bus["BUS_AREA"],
        zone=np.where(is_whole(zone), zone, NO_ZONE).astype(int),
        **voltage_band(tables.optional("bus", "idx_bus", "VMIN"), tables.optional("bus", "idx_bus", "VMAX")),
    )
    largest = tables.optional("gen", "idx_gen", "PMAX")
    generators = Generators(
        bus=gen["GEN_BUS"],
        power=(gen["PG"] + 1j * gen["QG"]) / mva,
        vm=gen["VG"],
        rating=np.where(np.abs(largest) < limits.MAGNITUDE, largest, 0) / mva,
        mva=np.where(gen["MBASE"] > 0, gen["MBASE"], mva),
        rated=gen["MBASE"] > 0,
        # MATPOWER's export to PSS/E counts those that are off too, and a dyr file goes by that.
        label=np.array(numbered(gen["GEN_BUS"].tolist(), [""] * len(largest)), str),
        q_max=power_limit(gen["QMAX"], mva, 1, unset=np.inf),  # even 9999 sets a unit's share of its bus
        q_min=power_limit(gen["QMIN"], mva, -1, unset=np.inf),
        p_max=power_limit(largest, mva, 1),
        p_min=power_limit(tables.optional("gen", "idx_gen", "PMIN"), mva, -1),
    )
    ratio = np.where(branch["TAP"] == 0, 1, branch["TAP"])
    conductance = _branch_conductance(tables, len(ratio))
    ends = list(map(frozenset, zip(branch["F_BUS"].tolist(), branch["T_BUS"].tolist(), strict=True)))
    branches = Branches(
        start=branch["F_BUS"],
        end=branch["T_BUS"],
        impedance=branch["BR_R"] + 1j * branch["BR_X"],
        charging=branch["BR_B"],
        ratio=ratio,
        shift=branch["SHIFT"],
        circuit=np.array(numbered(ends, [""] * len(ends)), str),
        start_shunt=conductance / 2 / np.maximum(ratio**2, 1e-60),
        end_shunt=conductance / 2,
    )
    idle = select(generators, gen["GEN_STATUS"] <= 0)
    generators = select(generators, gen["GEN_STATUS"] > 0)
    branches = select(branches, branch["BR_STATUS"] != 0)
    idle_ids = frozenset(zip(idle.bus.tolist(), idle.label.tolist(), strict=True))
    return Network(name, mva, None, buses, generators, branches, notes=tuple(notes), idle_generators=idle_ids)


def _is_unread_table(key: Any, value: Any) -> bool:
    """Such as a table of loads from another tool, or one whose name is mistyped."""
    numbers = isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size > 1
    return numbers and key not in (*_EQUIPMENT, *_UNEVEN_BRANCHES) and not _KNOWN_TABLES.fullmatch(str(key))


class _Tables:
    def __init__(self, case: Mapping[str, Any], name: str, line_of: RowPlace) -> None:
        self.case = case
        self.name = name
        self.line_of = line_of
        self.problems = Problems(name)

    def read(self, key: str, width: int) -> np.ndarray:
        if key not in self.case:
            raise InputError(
                f"{self.name}: it has no '{key}'; a MATPOWER case needs baseMVA, bus, gen and branch"
            )
        try:
            table = np.atleast_2d(np.asarray(self.case[key]))
        except ValueError:
            table = np.array([[None]])
        if table.ndim != 2 or table.dtype.kind not in "biufc" or np.any(table.imag):
            raise InputError(f"{self.name}: '{key}' is not a table of real numbers")
        if table.size and table.shape[1] < width:
            raise InputError(
                f"{self.name}{self.line_of(key, 0)}: '{key}' has {table.shape[1]} columns, and needs {width}"
            )
        return table.real.astype(float) if table.size else np.empty((0, width))

    def optional(self, key: str, index: str, column: str) -> np.ndarray:
        """A column that the power flow does not need. It is NaN where the table stops short of it."""
        table = self.read(key, 1)
        number = COLUMNS[index][column]
        return table[:, number - 1] if number <= table.shape[1] else np.full(len(table), np.nan)

    def columns(self, key: str, index: str, names: str) -> dict[str, np.ndarray]:
        numbers = {column: COLUMNS[index][column] for column in names.split()}
        table = np.empty((0, max(numbers.values())))
        with self.problems.gathering():
            table = self.read(key, table.shape[1])
        found = {}
        for column, number in numbers.items():
            values = table[:, number - 1]
            if column == "MBASE":  # pandapower leaves it undefined
                values = np.nan_to_num(values, posinf=0, neginf=0)
            if column in ("QMAX", "QMIN"):
                values = np.nan_to_num(values, nan=np.inf if column == "QMAX" else -np.inf).clip(
                    -NO_LIMIT, NO_LIMIT
                )
            if column == "BUS_AREA":  # it only groups the buses, so a bad one must not refuse the file
                values = np.where(is_whole(values), values, 0)
            good = is_whole(values) if column in _WHOLE else np.abs(values) < limits.MAGNITUDE
            for row in np.flatnonzero(~good).tolist():
                wanted = "whole" if column in _WHOLE else "finite"
                place = f"{self.name}{self.line_of(key, row)}: row {row + 1} of '{key}'"
                value = "NaN" if np.isnan(values[row]) else f"{values[row]:g}"
                self.problems.add(f"{place}, column {number} ({column}): {value} is not a {wanted} number")
            found[column] = np.where(good, values, 0).astype(int) if column in _WHOLE else values
        return found


def _dc_lines(tables: _Tables, buses: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """What the DC lines inject at each bus, in MW and Mvar, and a note if there are any."""
    injection = np.zeros(len(buses), complex)
    lines = tables.read("dcline", 4) if "dcline" in tables.case else np.empty((0, 4))
    lines = np.pad(lines, ((0, 0), (0, max(0, 17 - lines.shape[1]))))
    names = []
    for row in np.flatnonzero(lines[:, 2] != 0):
        start, end, _, sent, _, start_q, end_q = lines[row, :7]
        fixed_loss, loss_factor = lines[row, 15:17]
        received = sent - fixed_loss - loss_factor * sent
        for bus, power in ((start, complex(-sent, start_q)), (end, complex(received, end_q))):
            if bus not in buses:
                place = f"{tables.name}{tables.line_of('dcline', int(row))}"
                raise InputError(f"{place}: a DC line ends at bus {bus:g}, which does not exist")
            injection[buses == bus] += power
        names.append(f"{start:.0f}-{end:.0f}")
    note = (
        f"Held as fixed injections, from their schedules: {counted(names, 'DC line')}. "
        "Their controls are not modelled."
    )
    return injection, [note] if names else []


def _refuse_other_equipment(tables: _Tables) -> None:
    for key, equipment in _EQUIPMENT.items():
        if key in tables.case and tables.read(key, 1).size:
            tables.problems.add(
                f"{tables.name}: its '{key}' table holds {equipment}, which kras has no model for"
            )
    for key in _UNEVEN_BRANCHES:
        if key in tables.case and tables.read(key, 1).any():
            tables.problems.add(
                f"{tables.name}: '{key}' makes branches asymmetric, which kras has no model for"
            )


def _branch_conductance(tables: _Tables, count: int) -> np.ndarray:
    """pandapower exports iron losses and leakage in a vector of their own."""
    conductance = tables.read("branch_g", 1).ravel() if "branch_g" in tables.case else np.zeros(count)
    if len(conductance) != count:
        raise InputError(f"{tables.name}: 'branch_g' must hold one value for each branch")
    return conductance + 0j
