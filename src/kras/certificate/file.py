"""The certificate file. It holds the whole study, and opening it runs no code."""

import dataclasses
import json
from typing import Any

import numpy as np

from kras import limits
from kras.certificate.model import Certificate, Claims, Evidence
from kras.certificate.slope import Slope, variables
from kras.errors import InputError, quoted
from kras.files import PathLike, read_text, write_text
from kras.grid.network import Network, is_whole
from kras.system.conditions import Conditions
from kras.system.study import STUDY_KEYS, Study, Subsystem, build_study
from kras.tables import Table, check_nesting

# A file has the lowest format that holds it, so that a reader which knows no slopes can open the others.
_PLAIN, _WITH_SLOPES = 1, 2


def save_certificate(certificate: Certificate, path: PathLike) -> None:
    write_text(path, _layout(to_entries(certificate), "") + "\n")


def to_entries(certificate: Certificate) -> dict[str, Any]:
    study, claims, subsystems = certificate.study, certificate.claims, []
    for name, (P, X) in certificate.matrices.items():
        subsystem = study.subsystem(name)
        matrices: dict[str, Any] = {"P": P, "X": X} if P.size else {"X": X}
        if name in certificate.slopes:
            matrices["slope"] = dataclasses.asdict(certificate.slopes[name])
        subsystems.append({"name": name, "bus": subsystem.bus, "port": subsystem.device.port, **matrices})
    rows = claims.conditions
    return {
        "format": _WITH_SLOPES if certificate.slopes else _PLAIN,
        "epsilon": certificate.epsilon,
        "filters": certificate.filters,
        "evidence": [dataclasses.asdict(item) for item in certificate.evidence],
        "subsystems": subsystems,
        "covers": {
            "loads": claims.loads,
            "box": claims.box,
            "equilibria": claims.equilibria,
            "conditions": rows
            and {"buses": rows.buses, "labels": list(rows.labels), "factors": rows.factors},
        },
        "study": {"name": study.name, **study.entries, "network": study.network.to_entries()},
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
    """Reads the file without judging it. `kras.check` does that."""
    text = read_text(path)
    try:
        entries = json.loads(text)
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{place}: a certificate is JSON, and this is not ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: it is nested more than {limits.NESTING} deep, or a number is too long"
        ) from None
    check_nesting(entries, str(path))
    return from_entries(entries, str(path))


def from_entries(entries: Any, name: str) -> Certificate:
    table = Table(entries, name)
    if "format" not in table:
        table.fail("", "it is not a kras certificate: it has no 'format'")
    if (version := table.integer("format")) not in (_PLAIN, _WITH_SLOPES):
        table.fail("", f"it has format {version}, and this version of kras reads formats 1 and 2")
    filters = checked_poles(table.array("filters", None, default=[]), f"{name}: 'filters'")
    study = _study(table.table("study"))
    matrices: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    slopes = {}
    for k, item in enumerate(table.list("subsystems")):
        listed = Table(item, f"{name}, subsystem {k + 1}")
        subsystem = study.by_name[listed.text("name", choices=study.by_name)]
        listed = Table(item, f"{name}, subsystem {quoted(subsystem.name)}")
        if subsystem.name in matrices:
            listed.fail("", "it is listed twice")
        if (listed.integer("bus"), listed.text("port")) != (subsystem.bus, subsystem.device.port):
            listed.fail("", f"the study has it at bus {subsystem.bus}, with a {subsystem.device.port} port")
        matrices[subsystem.name] = read_matrices(listed, subsystem.kind.states, len(filters))
        if version == _WITH_SLOPES and "slope" in listed:
            slopes[subsystem.name] = _slope(listed, subsystem, len(matrices[subsystem.name][0]))
    evidence = [Table(item, f"{name}, evidence") for item in table.list("evidence", [])]
    notes = tuple(Evidence(*map(item.text, ("claim", "level", "detail"))) for item in evidence)
    claims = _claims(table.table("covers", {}))
    return Certificate(study, table.number("epsilon"), filters, matrices, claims, notes, slopes)


def read_matrices(table: Table, states: int, poles: int) -> tuple[np.ndarray, np.ndarray]:
    """Only the symmetric part of a matrix enters a quadratic form."""
    n, q = states + 4 * poles, 4 + 4 * poles
    P, X = table.array("P", n, n) if n else np.empty((0, 0)), table.array("X", q, q)
    return (P + P.T) / 2, (X + X.T) / 2


def _slope(listed: Table, subsystem: Subsystem, states: int) -> Slope:
    if not states:
        listed.fail("slope", "it has no P, so it can have no 'slope'")
    table = listed.table("slope")
    table.allow_only([field.name for field in dataclasses.fields(Slope)])
    (low, high), P = table.array("reach", 2).tolist(), table.array("P", states, states)
    if not low <= 0 <= high:
        table.fail("reach", "'reach' must be two shifts, the first at most 0 and the second at least 0")
    return Slope(table.text("along", choices=variables(subsystem)), (low, high), (P + P.T) / 2)


def checked_poles(poles: Any, place: str) -> tuple[float, ...]:
    if len(poles) > limits.FILTER_POLES or not all(1e-6 <= pole <= 1e6 for pole in poles):
        raise InputError(f"{place} must be at most {limits.FILTER_POLES} poles between 1e-6 and 1e6 rad/s")
    return tuple(map(float, poles))


def _study(table: Table) -> Study:
    table.allow_only(("name", "network", *STUDY_KEYS))
    network = Network.from_table(table.table("network"))
    return build_study(
        table.text("name"), table, network, lambda k, key: f"{table.place('')}, device {k + 1}"
    )


def _claims(table: Table) -> Claims:
    table.allow_only([field.name for field in dataclasses.fields(Claims)])
    loads = conditions = None
    if "loads" in table:
        low, high = loads = tuple(table.array("loads", 2).tolist())
        if not 0 <= low <= high <= limits.LOAD_SCALE:
            table.fail("loads", f"'loads' must be two rising scales between 0 and {limits.LOAD_SCALE:g}")
    if "conditions" in table:
        rows = table.table("conditions")
        buses, labels = rows.array("buses", None), [str(label) for label in rows.list("labels", [])]
        if not is_whole(buses).all():
            rows.fail("buses", "'buses' must hold whole numbers")
        conditions = Conditions(
            buses.tolist(), rows.array("factors", None, len(buses)), labels, name=rows.place("")
        )
    equilibria = tuple(table.array("equilibria", None, None, default=[]))
    return Claims(loads, table.number("box", None, "not negative"), equilibria, conditions)
