"""A case, a rule for the load and operating conditions, as they stand in a file."""

from typing import Any

import numpy as np

from kras.grid.network import BranchName
from kras.system.conditions import Conditions
from kras.system.study import Case, LoadRule
from kras.tables import Table, is_whole

RULE_KEYS = ("dispatch", "buses")


def case_entries(case: Case) -> dict[str, Any]:
    more = {"buses": case.rule.buses, "outage": case.outage}
    return {"load": case.load, "dispatch": case.rule.dispatch} | {
        key: value for key, value in more.items() if value
    }


def read_case(table: Table) -> Case:
    table.allow_only(("load", "dispatch", "buses", "outage"))
    outage = read_branch(table, "outage", table.get("outage")) if "outage" in table else None
    if outage and table.number("load") != 1:
        table.fail("load", "an outage is at load scale 1")
    return Case(table.number("load", sign="not negative"), read_rule(table), outage)


def read_rule(table: Table) -> LoadRule:
    return LoadRule(table.flag("dispatch"), tuple(_buses(table, "buses")) or None)


def _buses(table: Table, key: str) -> list[int]:
    buses = table.array(key, None, default=[])
    if not is_whole(buses).all():
        table.fail(key, f"'{key}' must hold whole numbers")
    return buses.astype(int).tolist()


def read_branch(table: Table, key: str, item: Any) -> BranchName:
    if not isinstance(item, list | tuple) or [type(part) for part in item] != [int, int, str]:
        table.fail(key, f"a branch in '{key}' must be [from, to, \"circuit\"]")
    return BranchName(*item)


def read_conditions(table: Table) -> Conditions:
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


def conditions_entries(rows: Conditions) -> dict[str, Any]:
    entries = {"buses": rows.buses, "labels": list(rows.labels), "factors": rows.factors}
    return entries | (
        {"generators": rows.generators, "generation": rows.generation} if rows.generators else {}
    )


def rule_entries(rule: LoadRule) -> dict[str, Any]:
    """Only the keys that say something."""
    return {key: value for key, value in {"dispatch": rule.dispatch, "buses": rule.buses}.items() if value}
