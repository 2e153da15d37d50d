"""A certificate as the keys of its file. `formats/certificate_file.py` reads them."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from kras.certificate.claims_entries import claims_entries
from kras.certificate.matrix_set import MatrixSet, Piece
from kras.grid.tables import network_entries
from kras.system.case_entries import case_entries
from kras.system.frames import Frame
from kras.system.requirement import Requirement
from kras.system.study import Study
from kras.system.tolerances import Tolerance

# A file has the lowest format that holds it, so that an older reader can open all that it can check.
PLAIN, WITH_SLOPES, WITH_FRAMES_AND_PIECES, WITH_TERMINAL_PORTS = 1, 2, 3, 4
FOR_EACH_POINT = "for each point"

# The format that first had each key, by where the key stands. Any other key needs the newest.
_FIRST_FORMAT = {
    "top": dict.fromkeys(("epsilon", "filters", "evidence", "subsystems", "covers", "study"), PLAIN)
    | dict.fromkeys(("at", "frames", "pieces"), WITH_FRAMES_AND_PIECES),
    "subsystem": dict.fromkeys(("name", "bus", "port", "P", "X"), PLAIN)
    | {"slope": WITH_SLOPES, "turn": WITH_FRAMES_AND_PIECES},
    "covers": dict.fromkeys(("loads", "box", "equilibria", "conditions"), PLAIN)
    | dict.fromkeys(("load", "dispatch", "buses", "outage", "outages"), WITH_FRAMES_AND_PIECES),
    "conditions": dict.fromkeys(("buses", "labels", "factors"), PLAIN)
    | dict.fromkeys(("generators", "generation"), WITH_FRAMES_AND_PIECES),
    "piece": dict.fromkeys(("span", "covers", "epsilon", "filters", "ends"), WITH_FRAMES_AND_PIECES),
    "study": dict.fromkeys(
        ("name", "network", "balance", "frequency", "q_limits", "at_limit", "notes", "loads", "device"), PLAIN
    ),
}


def file_entries(
    study: Study,
    own: Piece,
    pieces: Sequence[Piece],
    *,
    frames: Sequence[Frame],
    requirement: Requirement,
    tolerances: Sequence[Tolerance],
    evidence: list[dict[str, str]],
) -> dict[str, Any]:
    """`own` is the certificate's top level. A newer key is written only where it says something."""
    (matrices,) = own.ends
    base = study.base or study
    newer = {
        "at": study.base and case_entries(study.case),
        "frames": [
            {"gain": frame.gain, "weights": {str(bus): weight for bus, weight in frame.weights.items()}}
            for frame in frames
        ],
        "pieces": [_piece_entries(study, piece) for piece in pieces],
    }
    entries = {
        **_header(matrices),
        **(dataclasses.asdict(requirement) if requirement else {}),
        **({"tolerances": {one.name: one.share for one in tolerances}} if tolerances else {}),
        "evidence": evidence,
        "subsystems": _subsystem_entries(study, matrices),
        "covers": claims_entries(own.claims),
        **{key: value for key, value in newer.items() if value},
        "study": {"name": base.name, **base.entries, **({"notes": list(base.notes)} if base.notes else {})},
    }
    version = _lowest_format(entries)
    entries["study"]["network"] = network_entries(base.network, with_limits=version >= WITH_TERMINAL_PORTS)
    return {"format": version, **entries}


def _lowest_format(entries: dict[str, Any]) -> int:
    pieces = entries.get("pieces", [])
    covers = [entries["covers"], entries.get("at", {}), *(piece["covers"] for piece in pieces)]
    bodies = [entries, *(end for piece in pieces for end in piece["ends"])]
    tables = {
        "top": [entries],
        "subsystem": [subsystem for body in bodies for subsystem in body["subsystems"]],
        "covers": covers,
        "conditions": [table.get("conditions") or {} for table in covers],
        "piece": pieces,
        "study": [entries["study"]],
    }
    return max(
        _FIRST_FORMAT[place].get(key, WITH_TERMINAL_PORTS)
        for place, found in tables.items()
        for table in found
        for key in table
    )


def _header(matrices: MatrixSet) -> dict[str, Any]:
    entries: dict[str, Any] = {"epsilon": matrices.epsilon, "filters": matrices.filters}
    if matrices.terminal:
        entries["coordinates"] = "terminal"
    if matrices.storage_for_each_point:
        entries["storage"] = FOR_EACH_POINT
    return entries


def _subsystem_entries(study: Study, matrices: MatrixSet) -> list[dict[str, Any]]:
    subsystems = []
    for name, (P, X) in matrices.matrices.items():
        subsystem = study.subsystem(name)
        entries: dict[str, Any] = {"name": name, "bus": subsystem.bus, "port": subsystem.device.port}
        if name in matrices.turns:
            entries["turn"] = matrices.turns[name]
        entries |= storage_entries(P) | {"X": X}
        if name in matrices.slopes:
            entries["slope"] = dataclasses.asdict(matrices.slopes[name])
        if others := matrices.other_storages.get(name):
            entries["other_models"] = [
                {"states": other.states, **storage_entries(other.P)} for other in others
            ]
        subsystems.append(entries)
    return subsystems


def storage_entries(P: np.ndarray) -> dict[str, np.ndarray]:
    """A subsystem with no states and no filters has none."""
    if not P.size:
        return {}
    return {"P": P.real, "P_imag": P.imag} if np.any(P.imag) else {"P": P.real}


def _piece_entries(study: Study, piece: Piece) -> dict[str, Any]:
    return {
        "span": piece.span,
        "covers": claims_entries(piece.claims),
        **_header(piece.at(piece.span[0])),
        "ends": [{"subsystems": _subsystem_entries(study, end)} for end in piece.ends],
    }


def as_json(entries: dict[str, Any]) -> str:
    """With a key to a line, and each array of numbers on one line."""
    return _layout(entries, "") + "\n"


def _layout(value: Any, indent: str) -> str:
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[" + ", ".join(_layout(item, indent) for item in value) + "]"
    return json.dumps(value, allow_nan=False, default=lambda array: np.asarray(array).tolist())
