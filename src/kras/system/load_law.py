"""The model of the loads that no device of a study takes."""

from collections.abc import Sequence
from typing import NamedTuple

from kras.devices.base import Base, Load
from kras.devices.ieel import IeeeLoad
from kras.devices.zip import ZipLoad, load_with, mixed_load
from kras.grid.network import Buses
from kras.tables import Table


def part_of(power: complex, shares: Sequence[float]) -> complex:
    """`shares` are those of the active and of the reactive power."""
    return complex(shares[0] * power.real, shares[1] * power.imag)


class LoadLaw(NamedTuple):
    """What a study's table `loads` says."""

    model: Load
    keep_parts: bool  # whether loads of constant current or admittance keep that law

    @classmethod
    def from_table(cls, table: Table, base: Base) -> "LoadLaw":
        table.allow_only(("zip", "keep_parts", "ieel"))
        if "ieel" not in table:
            shares = table.array("zip", 3, default=[1.0, 0.0, 0.0]).tolist()
            return cls(load_with(table, "zip", *shares), table.flag("keep_parts"))
        if "zip" in table or "keep_parts" in table:
            table.fail(
                "ieel", "'ieel' is the law of the whole load, so it goes with no 'zip' or 'keep_parts'"
            )
        return cls(IeeeLoad.from_table(table.table("ieel"), base), keep_parts=False)

    def load(self, buses: Buses, row: int, voltage: float, shares: Sequence[float], extra: complex) -> Load:
        """For these shares of one bus's load, with `extra` power of constant impedance."""
        if not (self.keep_parts and isinstance(self.model, ZipLoad)):
            return self.model
        parts = buses.load_impedance[row] * voltage**2, buses.load_current[row] * voltage, buses.load[row]
        impedance, current, power = (part_of(part, shares) for part in parts)
        return mixed_load(self.model, impedance + extra, current, power)
