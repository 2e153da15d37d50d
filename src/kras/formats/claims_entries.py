"""What a certificate covers, and the case of an extracted one, as they stand in its file."""

from typing import Any

import numpy as np

from kras import limits
from kras.certificate.claims import Claims
from kras.grid.network import BranchName
from kras.system.conditions import Conditions
from kras.system.study import Case, LoadRule
from kras.tables import Table, is_whole


def claims_entries(claims: Claims) -> dict[str, Any]:
    """The keys after the first four are written only where they say something, and need format 3."""
    entries: dict[str, Any] = {
        "loads": claims.loads,
        "box": claims.box,
        "equilibria": claims.equilibria,
        "conditions": None,
    }
    if rows := claims.conditions:
        entries["conditions"] = {"buses": rows.buses, "labels": list(rows.labels), "factors": rows.factors}
        if rows.generators:
            entries["conditions"] |= {"generators": rows.generators, "generation": rows.generation}
    newer = {"dispatch": claims.rule.dispatch, "buses": claims.rule.buses, "outages": claims.outages}
    return entries | {key: value for key, value in newer.items() if value}


def read_claims(table: Table) -> Claims:
    table.allow_only(("loads", "box", "equilibria", "conditions", "dispatch", "buses", "outages"))
    loads = None
    if "loads" in table:
        low, high = loads = tuple(table.array("loads", 2).tolist())
        if not 0 <= low <= high <= limits.LOAD_SCALE:
            table.fail("loads", f"'loads' must be two rising scales between 0 and {limits.LOAD_SCALE:g}")
    return Claims(
        loads,
        table.number("box", None, "not negative"),
        tuple(table.array("equilibria", None, None, default=[])),
        _conditions(table.table("conditions")) if "conditions" in table else None,
        tuple(_branch(table, "outages", item) for item in table.list("outages", [])),
        _rule(table),
    )


def case_entries(case: Case) -> dict[str, Any]:
    more = {"buses": case.rule.buses, "outage": case.outage}
    return {"load": case.load, "dispatch": case.rule.dispatch} | {
        key: value for key, value in more.items() if value
    }


def read_case(table: Table) -> Case:
    table.allow_only(("load", "dispatch", "buses", "outage"))
    outage = _branch(table, "outage", table.get("outage")) if "outage" in table else None
    if outage and table.number("load") != 1:
        table.fail("load", "an outage is at load scale 1")
    return Case(table.number("load", sign="not negative"), _rule(table), outage)


def _rule(table: Table) -> LoadRule:
    return LoadRule(table.flag("dispatch"), tuple(_buses(table, "buses")) or None)


def _buses(table: Table, key: str) -> list[int]:
    buses = table.array(key, None, default=[])
    if not is_whole(buses).all():
        table.fail(key, f"'{key}' must hold whole numbers")
    return buses.astype(int).tolist()


def _branch(table: Table, key: str, item: Any) -> BranchName:
    if not isinstance(item, list | tuple) or [type(part) for part in item] != [int, int, str]:
        table.fail(key, f"a branch in '{key}' must be [from, to, \"circuit\"]")
    return BranchName(*item)


def _conditions(table: Table) -> Conditions:
    buses, generators = _buses(table, "buses"), _buses(table, "generators")
    generation = table.array("generation", None, len(generators)) if generators else None
    factors = (
        table.array("factors", None, len(buses))
        if buses or generation is None
        else np.empty((len(generation), 0))
    )
    labels = [str(label) for label in table.list("labels", [])]
    return Conditions(
        buses, factors, labels, name=table.place(""), generators=generators, generation=generation
    )
