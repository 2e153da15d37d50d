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
    newer = {key: getattr(claims, key) for key in ("outages", "outage_loads", "proved_loads")}
    return entries | rule_entries(claims.rule) | {key: value for key, value in newer.items() if value}


def read_claims(table: Table) -> Claims:
    """From the table `covers` of a certificate or a piece."""
    table.allow_only(
        ("loads", "box", "equilibria", "conditions", "outages", "outage_loads", "proved_loads", *RULE_KEYS)
    )
    return Claims(
        _scales(table, "loads"),
        table.number("box", None, "not negative"),
        tuple(table.array("equilibria", None, None, default=[])),
        read_conditions(table.table("conditions")) if "conditions" in table else None,
        tuple(read_branch(table, "outages", item) for item in table.list("outages", [])),
        read_rule(table),
        _scales(table, "outage_loads"),
        _scales(table, "proved_loads"),
    )


def _scales(table: Table, key: str) -> tuple[float, float] | None:
    if key not in table:
        return None
    low, high = table.array(key, 2).tolist()
    if not 0 <= low <= high <= limits.LOAD_SCALE:
        table.fail(key, f"'{key}' must be two rising scales between 0 and {limits.LOAD_SCALE:g}")
    return low, high
