"""Reads contracts and statements, and names their files. Both come from the other side, and are only data."""

import os
import re
from typing import Any

import numpy as np

from kras.certificate.contract import AXES, FORMAT, PROVED, SAMPLED, Contract, OperatingBox, Statement
from kras.devices.base import PORTS
from kras.errors import InputError, quoted
from kras.files import PathLike, read_json
from kras.formats.certificate_file import checked_poles
from kras.inequality.port import Port
from kras.system.requirement import Requirement
from kras.tables import Table

CONTRACT_ENDING, STATEMENT_ENDING = ".contract.json", ".statement.json"
ContractSource = Contract | PathLike
_UNSAFE = re.compile(r'[\x00-\x1f<>:"/\\|?*%]|^\.|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$)).', re.IGNORECASE)
_LONGEST_NAME = 230  # bytes, which leaves room for the ending
_CONTRACT_KEYS = (
    *("contract", "name", "bus", "port", "base_mva", "frequency", "coordinates", "following_frame"),
    *("damping", "decay", "nominal", "operating_points", "epsilon", "filters", "X"),
)
_STATEMENT_KEYS = (
    *("statement", "name", "digest", "complies", "evidence", "samples", "only_at", "within", "notes"),
)


def file_name(device: str, ending: str) -> str:
    """Of a device's contract or statement. What a file's name cannot hold is written as in a URL."""
    name = _UNSAFE.sub(lambda found: f"%{ord(found[0]):02X}", device)
    if len(name.encode(errors="replace")) > _LONGEST_NAME:
        raise InputError(f"the name {quoted(device)} is too long for a file's name")
    return name + ending


def versioned(entries: Any, place: str, kind: str) -> Table:
    """The keys of a file that says with the key `kind` what it is, and which format it has."""
    table = Table(entries, place)
    if kind not in table:
        table.fail("", f"it is not a kras {kind}: it has no '{kind}'")
    if (version := table.integer(kind)) != FORMAT:
        table.fail("", f"it is a {kind} of format {version}, and this version of kras reads format {FORMAT}")
    return table


def load_contract(source: ContractSource) -> Contract:
    """Reads the file `source`, and returns its contract."""
    if isinstance(source, Contract):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a contract or its file, not a {type(source).__name__}")
    return contract_from(versioned(read_json(source, "a contract"), str(source), "contract"))


def contract_from(table: Table, *, draft: bool = False) -> Contract:
    """From the keys of its file. A `draft` has no supply matrix yet."""
    table.allow_only(_CONTRACT_KEYS)
    table.text("coordinates", choices=("terminal",))
    filters = checked_poles(table.array("filters", None), f"{table.place('')}: 'filters'")
    framed = table.flag("following_frame")
    size = Port(len(filters), framed).size
    X = np.zeros((size, size)) if draft else table.array("X", size, size)
    return Contract(
        table.text("name"),
        table.integer("bus"),
        table.text("port", choices=PORTS),
        (X + X.T) / 2,
        filters,
        table.number("epsilon", sign="positive"),
        table.number("base_mva", sign="positive"),
        table.number("frequency", None, "positive"),
        framed,
        read_box(table, AXES[:3] if framed else AXES),
        read_requirement(table),
    )


def read_requirement(table: Table) -> Requirement:
    """From the keys `damping` and `decay`."""
    numbers = table.number("damping", 0.0), table.number("decay", 0.0)
    try:
        return Requirement.checked(*numbers)
    except InputError as error:
        table.fail("", str(error))


def read_box(table: Table, axes: tuple[str, ...]) -> OperatingBox:
    """From the keys `nominal` and `operating_points`. An angle that is not among `axes` is zero."""
    nominal, ranges = table.table("nominal"), table.table("operating_points")
    nominal.allow_only(axes)
    ranges.allow_only(axes)
    values = np.zeros((3, len(AXES)))
    for k, axis in enumerate(axes):
        values[:, k] = own, low, high = nominal.number(axis), *ranges.array(axis, 2)
        if not low <= own <= high:
            ranges.fail(axis, f"'{axis}' must rise, and hold its nominal value {own:g}")
    if values[1, 2] <= 0:
        ranges.fail("voltage", "'voltage' must be positive")
    return OperatingBox(*values)


def load_statement(path: PathLike) -> Statement:
    """Reads the file at `path`, and returns its statement."""
    table = versioned(read_json(path, "a statement"), str(path), "statement")
    table.allow_only(_STATEMENT_KEYS)
    points = within = None
    if "only_at" in table:
        listed = table.table("only_at")
        listed.allow_only(AXES[:3])
        count = len(listed.list(AXES[0]))
        points = np.column_stack([listed.array(axis, count) for axis in AXES[:3]])
        within = np.array([table.table("within").number(axis, sign="not negative") for axis in AXES[:3]])
    return Statement(
        table.text("name"),
        table.text("digest"),
        table.flag("complies"),
        table.text("evidence", choices=(PROVED, SAMPLED)),
        int(table.number("samples", 0, "not negative")),
        points,
        within,
        tuple(map(str, table.list("notes", []))),
    )
