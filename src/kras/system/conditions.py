"""Operating conditions: in each row, a factor for the load at some buses, and for the generation at some."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kras import limits
from kras.errors import InputError, notify, quoted, some
from kras.system.dispatch import generating
from kras.system.study import Study


@dataclass(frozen=True, eq=False)
class Conditions:
    """Operating conditions, for `certify` and `screen`.

    `factors` has a row for each condition and a column for each of `buses`, and multiplies the load there.
    `labels` name the rows. `generation` likewise multiplies the active power at the buses in `generators`;
    with it, the power flow is solved again for each row.
    """

    buses: Sequence[int]
    factors: Any
    labels: Sequence[str] = ()
    name: str = field(default="the conditions", kw_only=True)
    generators: Sequence[int] = field(default=(), kw_only=True)
    generation: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        try:
            factors = np.array(self.factors, float)
            generation = (
                np.empty((len(factors), 0)) if self.generation is None else np.array(self.generation, float)
            )
            fields = {"buses": tuple(map(int, self.buses)), "generators": tuple(map(int, self.generators))}
        except (TypeError, ValueError):
            raise InputError(
                f"{self.name}: the buses must be a list of numbers, and the factors a table of them"
            ) from None
        for key, value in (fields | {"factors": factors, "generation": generation}).items():
            object.__setattr__(self, key, value)
        for buses, table in ((self.buses, factors), (self.generators, generation)):
            if table.shape != (len(factors), len(buses)) or not factors.size + generation.size:
                raise InputError(
                    f"{self.name}: the factors must be one or more rows, with a column for each bus"
                )
            if len(set(buses)) < len(buses):
                twice = next(bus for bus in buses if buses.count(bus) > 1)
                raise InputError(f"{self.name}: the header names bus {twice} twice; it must hold bus numbers")
            if not np.all(np.abs(table) <= limits.LOAD_SCALE):
                raise InputError(f"{self.name}: a factor is not a number between ±{limits.LOAD_SCALE:g}")
        if len(self.labels) not in (0, len(self)):
            raise InputError(f"{self.name}: there must be one label for each row")

    def __len__(self) -> int:
        return len(self.factors)

    def label(self, row: int) -> str:
        """How messages name that row."""
        return f"condition {row + 1}" + (f" ({quoted(self.labels[row])})" if len(self.labels) else "")

    def rows(self, chosen: np.ndarray) -> "Conditions":
        """Only the rows with these numbers."""
        labels = [self.labels[row] for row in chosen] if len(self.labels) else ()
        more = {"name": self.name, "generators": self.generators, "generation": self.generation[chosen]}
        return Conditions(self.buses, self.factors[chosen], labels, **more)  # type: ignore[arg-type]

    def for_loads(self, study: Study, rows: slice = slice(None)) -> np.ndarray:
        """The factors with a column for each of the study's loads."""
        if unknown := [bus for bus in self.buses if bus not in study.network.row]:
            raise InputError(
                f"{self.name}: the header names bus {some(unknown)}, which {study.name} does not have"
            )
        if idle := sorted(set(self.buses) - {load.bus for load in study.loads}):
            notify(
                f"{self.name}: the factors for bus {some(idle)} change nothing: no load is there, "
                "or a device has taken it"
            )
        return _spread(self.factors[rows], self.buses, [load.bus for load in study.loads], 1.0)

    def for_generation(self, study: Study, rows: slice = slice(None)) -> np.ndarray | None:
        """With a column for each generating device, which is NaN where the conditions say nothing of it."""
        buses = [device.bus for device in generating(study)]
        if unknown := [bus for bus in self.generators if bus not in buses]:
            raise InputError(
                f"{self.name}: the header names generation at bus {some(unknown)}, and there is none"
            )
        return _spread(self.generation[rows], self.generators, buses, np.nan) if self.generators else None

    def total_load(self, study: Study) -> np.ndarray:
        """For each row, the factor on the study's loads as a whole."""
        sizes = np.array([abs(load.power) for load in study.loads])
        return self.for_loads(study) @ sizes / sizes.sum() if len(sizes) else np.ones(len(self))


def _spread(table: np.ndarray, given: Sequence[int], wanted: list[int], default: float) -> np.ndarray:
    column = {bus: k for k, bus in enumerate(given)}
    return np.column_stack([table, np.full(len(table), default)])[:, [column.get(bus, -1) for bus in wanted]]
