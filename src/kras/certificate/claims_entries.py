"""What a certificate covers, as it stands in its file."""

from typing import Any

from kras import limits
from kras.certificate.claims import Claims
from kras.system.case_entries import (
    RULE_KEYS,
    conditions_entries,
    read_branch,
    read_conditions,
    read_rule,
    rule_entries,
)
from kras.tables import Table


def claims_entries(claims: Claims) -> dict[str, Any]:
    """The keys after the first four are written only where they say something, and need format 3."""
    entries: dict[str, Any] = {
        "loads": claims.loads,
        "box": claims.box,
        "equilibria": claims.equilibria,
        "conditions": conditions_entries(claims.conditions) if claims.conditions else None,
    }
    return entries | rule_entries(claims.rule) | ({"outages": claims.outages} if claims.outages else {})


def read_claims(table: Table) -> Claims:
    table.allow_only(("loads", "box", "equilibria", "conditions", "outages", *RULE_KEYS))
    loads = None
    if "loads" in table:
        low, high = loads = tuple(table.array("loads", 2).tolist())
        if not 0 <= low <= high <= limits.LOAD_SCALE:
            table.fail("loads", f"'loads' must be two rising scales between 0 and {limits.LOAD_SCALE:g}")
    return Claims(
        loads,
        table.number("box", None, "not negative"),
        tuple(table.array("equilibria", None, None, default=[])),
        read_conditions(table.table("conditions")) if "conditions" in table else None,
        tuple(read_branch(table, "outages", item) for item in table.list("outages", [])),
        read_rule(table),
    )
