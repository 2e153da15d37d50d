"""A case, a rule for the load and operating conditions, as they stand in a file."""

from typing import Any

import numpy as np

from kras.grid.network import BranchName
from kras.system.conditions import Conditions
from kras.system.load_rule import LoadRule, Transfer
from kras.system.study import Case
from kras.tables import Table, is_whole

RULE_KEYS = ("dispatch", "buses", "dispatch_limits", "transfer")


def case_entries(case: Case) -> dict[str, Any]:
    """The keys of a case. Those after the first two are written only where they say something."""
    entries = {"load": case.load, "dispatch": case.rule.dispatch} | rule_entries(case.rule)
    return entries | ({"outage": case.outage} if case.outage else {})


def read_case(table: Table) -> Case:
    """Reads what `case_entries` wrote."""
    table.allow_only(("load", "outage", *RULE_KEYS))
    outage = read_branch(table, "outage", table.get("outage")) if "outage" in table else None
    return Case(table.number("load", sign="not negative"), read_rule(table), outage)


def read_rule(table: Table) -> LoadRule:
    """Reads what `rule_entries` wrote. With no key for them, the generators have no limits."""
    transfer = None
    if "transfer" in table:
        own = table.table("transfer")
        own.allow_only(("from", "to", "mw_per_scale"))
        transfer = Transfer(
            own.integer("from"), own.integer("to"), own.number("mw_per_scale", sign="positive")
        )
        if not table.flag("dispatch") or "buses" in table:
            table.fail("transfer", "a transfer needs 'dispatch', and takes no 'buses'")
    buses = tuple(_buses(table, "buses")) or None
    return LoadRule(table.flag("dispatch"), buses, table.flag("dispatch_limits"), transfer)


def _buses(table: Table, key: str) -> list[int]:
    buses = table.array(key, None, default=[])
    if not is_whole(buses).all():
        table.fail(key, f"'{key}' must hold whole numbers")
    return buses.astype(int).tolist()


def read_branch(table: Table, key: str, item: Any) -> BranchName:
    """`item` stands under `key` of the table."""
    if not isinstance(item, list | tuple) or [type(part) for part in item] != [int, int, str]:
        table.fail(key, f"a branch in '{key}' must be [from, to, \"circuit\"]")
    return BranchName(*item)


def read_conditions(table: Table) -> Conditions:
    """Reads what `conditions_entries` wrote."""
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
    """The keys of operating conditions."""
    entries = {"buses": rows.buses, "labels": list(rows.labels), "factors": rows.factors}
    return entries | (
        {"generators": rows.generators, "generation": rows.generation} if rows.generators else {}
    )


def rule_entries(rule: LoadRule) -> dict[str, Any]:
    """Only the keys that say something."""
    entries: dict[str, Any] = {"dispatch": rule.dispatch, "buses": rule.buses, "dispatch_limits": rule.limits}
    if own := rule.transfer:
        entries["transfer"] = {"from": own.sending, "to": own.receiving, "mw_per_scale": own.mw_per_scale}
    return {key: value for key, value in entries.items() if value}
