"""The certificate file. It holds the whole study, and opening it runs no code."""

import dataclasses
import json
import os
from typing import Any

import numpy as np

from kras import limits
from kras.certificate.claims import Claims
from kras.certificate.claims_entries import claims_entries, read_claims
from kras.certificate.model import Certificate, Evidence, Piece
from kras.errors import InputError, quoted
from kras.files import PathLike, read_json, write_text
from kras.grid.tables import network_entries, network_from_table
from kras.inequality.port import Port
from kras.inequality.slope import Slope, variables
from kras.system.case_entries import case_entries, read_case
from kras.system.cases import study_in
from kras.system.frames import Frame
from kras.system.placement import STUDY_KEYS, build_study
from kras.system.study import Study
from kras.system.subsystem import Subsystem
from kras.tables import Table

# A file has the lowest format that holds it, so that a reader which knows less can open all that it can
# check.
_PLAIN, _WITH_SLOPES, _WITH_FRAMES_AND_PIECES = 1, 2, 3


def save_certificate(certificate: Certificate, path: PathLike) -> None:
    write_text(path, _layout(to_entries(certificate), "") + "\n")


def to_entries(certificate: Certificate) -> dict[str, Any]:
    study = certificate.study.base or certificate.study
    covers = claims_entries(certificate.claims)
    newer: dict[str, Any] = {}
    if certificate.study.base:
        newer["at"] = case_entries(certificate.study.case)
    if certificate.frames:
        newer["frames"] = [
            {"gain": f.gain, "weights": {str(bus): w for bus, w in f.weights.items()}}
            for f in certificate.frames
        ]
    if certificate.pieces:
        newer["pieces"] = [_piece_entries(piece) for piece in certificate.pieces]
    is_newer = (
        newer
        or covers.keys() != claims_entries(Claims()).keys()
        or "generators" in (covers["conditions"] or {})
    )
    notes = {"notes": list(study.notes)} if study.notes else {}
    return {
        "format": _WITH_FRAMES_AND_PIECES if is_newer else _WITH_SLOPES if certificate.slopes else _PLAIN,
        "epsilon": certificate.epsilon,
        "filters": certificate.filters,
        "evidence": [dataclasses.asdict(item) for item in certificate.evidence],
        "subsystems": _subsystem_entries(certificate),
        "covers": covers,
        **newer,
        "study": {"name": study.name, **study.entries, **notes, "network": network_entries(study.network)},
    }


def _subsystem_entries(certificate: Certificate) -> list[dict[str, Any]]:
    subsystems = []
    for name, (P, X) in certificate.matrices.items():
        subsystem = certificate.study.subsystem(name)
        entries: dict[str, Any] = {"name": name, "bus": subsystem.bus, "port": subsystem.device.port}
        entries |= {"turn": certificate.turns[name]} if name in certificate.turns else {}
        entries |= {"P": P, "X": X} if P.size else {"X": X}
        if name in certificate.slopes:
            entries["slope"] = dataclasses.asdict(certificate.slopes[name])
        subsystems.append(entries)
    return subsystems


def _piece_entries(piece: Piece) -> dict[str, Any]:
    return {
        "span": piece.span,
        "covers": claims_entries(piece.claims),
        "epsilon": min(end.epsilon for end in piece.ends),
        "filters": piece.ends[0].filters,
        "ends": [{"subsystems": _subsystem_entries(end)} for end in piece.ends],
    }


def _layout(value: Any, indent: str) -> str:
    """JSON with a key to a line, and each array of numbers on one line."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[" + ", ".join(_layout(item, indent) for item in value) + "]"
    return json.dumps(value, allow_nan=False, default=lambda array: np.asarray(array).tolist())


def load_certificate(path: PathLike) -> Certificate:
    """Reads the file at `path`, and returns its certificate without judging it. `kras.check` does that."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the name of a certificate's file, not a {type(path).__name__}")
    return from_entries(read_json(path, "a certificate"), str(path))


def from_entries(entries: Any, name: str) -> Certificate:
    table = Table(entries, name)
    if "format" not in table:
        table.fail("", "it is not a kras certificate: it has no 'format'")
    if not _PLAIN <= (version := table.integer("format")) <= _WITH_FRAMES_AND_PIECES:
        table.fail("", f"it has format {version}, and this version of kras reads formats 1 to 3")
    for key in ("frames", "pieces", "at"):
        if key in table and version < _WITH_FRAMES_AND_PIECES:
            table.fail("", f"'{key}' needs format 3, and the file has format {version}")
    study = _study(table.table("study"))
    claims = read_claims(table.table("covers", {}))
    if "at" in table:
        if "pieces" in table or claims.of_points():
            table.fail("at", "an extracted certificate covers its own case alone, and a box")
        try:
            study = study_in(study, read_case(table.table("at")))
        except InputError as error:
            table.fail("at", str(error))
    frames = tuple(_frame(Table(item, f"{name}, frames"), study) for item in table.list("frames", []))
    items = [Table(item, f"{name}, evidence") for item in table.list("evidence", [])]
    pieces = [Table(item, f"{name}, piece {k + 1}") for k, item in enumerate(table.list("pieces", []))]
    return dataclasses.replace(
        _matrices(study, frames, table, table, slopes_allowed=version >= _WITH_SLOPES),
        claims=claims,
        evidence=tuple(Evidence(*map(item.text, ("claim", "level", "detail"))) for item in items),
        pieces=tuple(_piece(piece, study, frames) for piece in pieces),
    )


def _matrices(
    study: Study, frames: tuple[Frame, ...], header: Table, body: Table, *, slopes_allowed: bool
) -> Certificate:
    """`header` has epsilon and the filters, and `body` the subsystems."""
    filters = checked_poles(header.array("filters", None, default=[]), f"{header.place('')}: 'filters'")
    certificate = Certificate(study, header.number("epsilon"), filters, {}, frames=frames)
    for k, item in enumerate(body.list("subsystems")):
        name = Table(item, f"{body.place('')}, subsystem {k + 1}").text("name", choices=study.by_name)
        subsystem = study.by_name[name]
        listed = Table(item, f"{body.place('')}, subsystem {quoted(name)}")
        if name in certificate.matrices:
            listed.fail("", "it is listed twice")
        if (listed.integer("bus"), listed.text("port")) != (subsystem.bus, subsystem.device.port):
            listed.fail("", f"the study has it at bus {subsystem.bus}, with a {subsystem.device.port} port")
        if "turn" in listed:
            certificate.turns[name] = listed.array("turn", subsystem.structure.states)
        certificate.matrices[name] = read_matrices(
            listed, subsystem.structure.states, Port(len(filters), "turn" in listed)
        )
        if slopes_allowed and "slope" in listed:
            certificate.slopes[name] = _slope(listed, subsystem, len(certificate.matrices[name][0]))
    return certificate


def _piece(table: Table, study: Study, frames: tuple[Frame, ...]) -> Piece:
    table.allow_only(("span", "covers", "epsilon", "filters", "ends"))
    ends = [Table(item, f"{table.place('')}, end {k + 1}") for k, item in enumerate(table.list("ends"))]
    low, high = table.array("span", 2).tolist()
    if len(ends) not in (1, 2) or not (low < high if len(ends) == 2 else low <= high):
        table.fail("", "a piece has one or two ends, and a span that rises")
    claims = read_claims(table.table("covers"))
    if claims.box is not None or claims.equilibria:
        table.fail("covers", "a piece covers only loads, conditions and outages")
    return Piece(
        tuple(_matrices(study, frames, table, end, slopes_allowed=True) for end in ends), (low, high), claims
    )


def _frame(table: Table, study: Study) -> Frame:
    table.allow_only(("gain", "weights"))
    weights = table.table("weights")
    buses = {str(bus): bus for bus in study.network.row}
    weights.allow_only(buses)
    if not weights.entries:
        table.fail("weights", "a frame must follow at least one bus")
    return Frame(table.number("gain"), {buses[key]: weights.number(key) for key in weights.entries})


def read_matrices(table: Table, states: int, port: Port) -> tuple[np.ndarray, np.ndarray]:
    """Only the symmetric part of a matrix enters a quadratic form."""
    size = states + port.filter_states
    P = table.array("P", size, size) if size else np.empty((0, 0))
    X = table.array("X", port.size, port.size)
    return (P + P.T) / 2, (X + X.T) / 2


def _slope(listed: Table, subsystem: Subsystem, states: int) -> Slope:
    if not states:
        listed.fail("slope", "it has no P, so it can have no 'slope'")
    table = listed.table("slope")
    table.allow_only([field.name for field in dataclasses.fields(Slope)])
    low, high = table.array("reach", 2).tolist()
    P = table.array("P", states, states)
    if not low <= 0 <= high:
        table.fail("reach", "'reach' must be two shifts, the first at most 0 and the second at least 0")
    return Slope(table.text("along", choices=variables(subsystem)), (low, high), (P + P.T) / 2)


def checked_poles(poles: Any, place: str) -> tuple[float, ...]:
    if len(poles) > limits.FILTER_POLES or not all(1e-6 <= pole <= 1e6 for pole in poles):
        raise InputError(f"{place} must be at most {limits.FILTER_POLES} poles between 1e-6 and 1e6 rad/s")
    return tuple(map(float, poles))


def _study(table: Table) -> Study:
    table.allow_only(("name", "network", *STUDY_KEYS))
    network = network_from_table(table.table("network"))
    return build_study(
        table.text("name"), table, network, lambda k, key: f"{table.place('')}, device {k + 1}"
    )
