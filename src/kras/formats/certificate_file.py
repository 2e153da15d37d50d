"""Reads the certificate file. It holds the whole study, and opening it runs no code."""

import dataclasses
import os
from typing import Any

import numpy as np

from kras import limits
from kras.certificate.claims_entries import read_claims
from kras.certificate.matrix_set import MatrixSet, OtherStorage, Piece
from kras.certificate.model import Certificate, Evidence
from kras.certificate.writing import (
    FOR_EACH_POINT,
    PLAIN,
    WITH_FRAMES_AND_PIECES,
    WITH_SLOPES,
    WITH_TERMINAL_PORTS,
)
from kras.errors import InputError, quoted
from kras.files import PathLike, read_json
from kras.grid.tables import network_from_table
from kras.inequality.port import Port
from kras.inequality.slope import Slope, variables
from kras.system.case_entries import read_case
from kras.system.cases import study_in
from kras.system.frames import Frame
from kras.system.placement import STUDY_KEYS, build_study
from kras.system.requirement import Requirement
from kras.system.study import Study
from kras.system.subsystem import Subsystem
from kras.system.tolerances import as_tolerances
from kras.tables import Table

_KEYS_OF_FORMAT = {
    WITH_FRAMES_AND_PIECES: ("frames", "pieces", "at"),
    WITH_TERMINAL_PORTS: ("coordinates", "storage", "damping", "decay", "tolerances"),
}


def load_certificate(path: PathLike) -> Certificate:
    """Reads the file at `path`, and returns its certificate without judging it. `kras.check` does that."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the name of a certificate's file, not a {type(path).__name__}")
    return from_entries(read_json(path, "a certificate"), str(path))


def from_entries(entries: Any, name: str) -> Certificate:
    """From the keys of a file, which messages call `name`."""
    table = Table(entries, name)
    if "format" not in table:
        table.fail("", "it is not a kras certificate: it has no 'format'")
    if not PLAIN <= (version := table.integer("format")) <= WITH_TERMINAL_PORTS:
        table.fail("", f"it has format {version}, and this version of kras reads formats 1 to 4")
    for needed, keys in _KEYS_OF_FORMAT.items():
        for key in keys:
            if key in table and version < needed:
                table.fail("", f"'{key}' needs format {needed}, and the file has format {version}")
    study = _study(table.table("study"))
    claims = read_claims(table.table("covers", {}))
    if "at" in table:
        if "pieces" in table or claims.of_points():
            table.fail("at", "an extracted certificate covers its own case alone, and a box")
        try:
            study = study_in(study, read_case(table.table("at")))
        except InputError as error:
            table.fail("at", str(error))
    frames = tuple(read_frame(Table(item, f"{name}, frames"), study) for item in table.list("frames", []))
    items = [Table(item, f"{name}, evidence") for item in table.list("evidence", [])]
    pieces = [Table(item, f"{name}, piece {k + 1}") for k, item in enumerate(table.list("pieces", []))]
    try:
        requirement = Requirement.checked(table.number("damping", 0.0), table.number("decay", 0.0))
        tolerances = as_tolerances(table.table("tolerances", {}).entries, study)
    except InputError as error:
        raise InputError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None
    return Certificate(
        study,
        **vars(_matrices(study, table, table, slopes_allowed=version >= WITH_SLOPES)),
        claims=claims,
        evidence=tuple(Evidence(*map(item.text, ("claim", "level", "detail"))) for item in items),
        frames=frames,
        pieces=tuple(_piece(piece, study) for piece in pieces),
        requirement=requirement,
        tolerances=tolerances,
    )


def _matrices(study: Study, header: Table, body: Table, *, slopes_allowed: bool) -> MatrixSet:
    """`header` has epsilon, the filters and the kind of port, and `body` the subsystems."""
    filters = checked_poles(header.array("filters", None, default=[]), f"{header.place('')}: 'filters'")
    matrices, slopes, turns, others = {}, {}, {}, {}
    for k, item in enumerate(body.list("subsystems")):
        name = Table(item, f"{body.place('')}, subsystem {k + 1}").text("name", choices=study.by_name)
        subsystem = study.by_name[name]
        listed = Table(item, f"{body.place('')}, subsystem {quoted(name)}")
        if name in matrices:
            listed.fail("", "it is listed twice")
        if (listed.integer("bus"), listed.text("port")) != (subsystem.bus, subsystem.device.port):
            listed.fail("", f"the study has it at bus {subsystem.bus}, with a {subsystem.device.port} port")
        if "turn" in listed:
            turns[name] = listed.array("turn", subsystem.structure.states)
        port = Port(len(filters), "turn" in listed)
        matrices[name] = read_matrices(listed, subsystem.structure.states, port)
        if slopes_allowed and "slope" in listed:
            slopes[name] = _slope(listed, subsystem, len(matrices[name][0]))
        if models := listed.list("other_models", []):
            place = f"{listed.place('')}, other_models"
            others[name] = tuple(_other_storage(Table(model, place), port) for model in models)
    return MatrixSet(
        header.number("epsilon"),
        filters,
        matrices,
        slopes,
        turns,
        terminal=header.text("coordinates", "common", ("common", "terminal")) == "terminal",
        storage_for_each_point=header.text("storage", None, (FOR_EACH_POINT,)) is not None,
        other_storages=others,
    )


def _other_storage(table: Table, port: Port) -> OtherStorage:
    table.allow_only(("states", "P", "P_imag"))
    states = tuple(map(str, table.list("states")))
    return OtherStorage(states, _storage(table, len(states) + port.filter_states))


def _piece(table: Table, study: Study) -> Piece:
    table.allow_only(("span", "covers", "epsilon", "filters", "coordinates", "storage", "ends"))
    ends = [Table(item, f"{table.place('')}, end {k + 1}") for k, item in enumerate(table.list("ends"))]
    low, high = table.array("span", 2).tolist()
    if len(ends) not in (1, 2) or not (low < high if len(ends) == 2 else low <= high):
        table.fail("", "a piece has one or two ends, and a span that rises")
    claims = read_claims(table.table("covers"))
    if claims.box is not None or claims.equilibria:
        table.fail("covers", "a piece covers only loads, conditions and outages")
    return Piece(
        tuple(_matrices(study, table, end, slopes_allowed=True) for end in ends), (low, high), claims
    )


def read_frame(table: Table, study: Study) -> Frame:
    """A following frame, whose buses must be the study's."""
    table.allow_only(("gain", "weights"))
    weights = table.table("weights")
    buses = {str(bus): bus for bus in study.network.row}
    weights.allow_only(buses)
    if not weights.entries:
        table.fail("weights", "a frame must follow at least one bus")
    return Frame(table.number("gain"), {buses[key]: weights.number(key) for key in weights.entries})


def read_matrices(table: Table, states: int, port: Port) -> tuple[np.ndarray, np.ndarray]:
    """Only the symmetric part of a matrix enters a quadratic form."""
    P = _storage(table, states + port.filter_states)
    X = table.array("X", port.size, port.size)
    return P, (X + X.T) / 2


def _storage(table: Table, size: int) -> np.ndarray:
    P = table.array("P", size, size) if size else np.empty((0, 0))
    if size and "P_imag" in table:
        P = P + 1j * table.array("P_imag", size, size)
    return (P + P.conj().T) / 2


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
    """The poles of port filters, if they are within the limits."""
    if len(poles) > limits.FILTER_POLES or not all(1e-6 <= pole <= 1e6 for pole in poles):
        raise InputError(f"{place} must be at most {limits.FILTER_POLES} poles between 1e-6 and 1e6 rad/s")
    return tuple(map(float, poles))


def _study(table: Table) -> Study:
    table.allow_only(("name", "network", *STUDY_KEYS))
    network = network_from_table(table.table("network"))
    return build_study(
        table.text("name"), table, network, lambda k, key: f"{table.place('')}, device {k + 1}"
    )
