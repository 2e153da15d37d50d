"""Converts a PSS/E transformer from its unit codes CW, CZ and CM to per unit on the network's base.

Each winding is an ideal transformer from its bus, and the impedance lies between those.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from kras.grid.readers.psse_records import Record
from kras.grid.readers.psse_sections import CorrectionTable

_SHORTEST_LEG = 1e-7j  # a star leg may come out as exactly zero
_PAIRS = ("1_2", "2_3", "3_1")
_PHASE_SHIFTING = (3, 5)  # values of COD


class Transformer:
    """The lines of one transformer's record, with the base voltages of its buses in `kv`."""

    def __init__(
        self, lines: Sequence[Record], kv: list[float], mva: float, tables: Mapping[int, CorrectionTable]
    ) -> None:
        self._first, self._impedances, *self._windings = lines
        self._kv = kv
        self._mva = mva
        self._tables = tables
        self._winding_code = self._first.whole("CW", 1, range(1, 4))
        self._impedance_code = self._first.whole("CZ", 1, range(1, 4))
        self._magnetising_code = self._first.whole("CM", 1, range(1, 3))

    def ratio(self, k: int) -> float:
        """Of winding k, in per unit of its bus's base voltage."""
        if self._winding_code == 2:
            return self._windings[k].positive("WINDV", self._base_kv(k)) / self._base_kv(k)
        return self._windings[k].positive("WINDV", 1.0) * (self._nominal(k) if self._winding_code == 3 else 1)

    def shift(self, k: int) -> float:
        """Of winding k, in degrees."""
        return self._windings[k].number("ANG", 0.0)

    def series_impedance(self) -> complex:
        """Of a transformer with two windings."""
        return self._impedance(0) * self._correction(0)

    def star_leg(self, k: int) -> complex:
        """ZCOD says whether the tables correct the legs, or the impedances between the windings."""
        on_legs = not self._first.whole("ZCOD", 0, range(2))
        own, opposite, before = (
            self._impedance(j % 3) * (1 if on_legs else self._correction(j % 3)) for j in range(k, k + 3)
        )
        leg = (own + before - opposite) / 2 * (self._correction(k) if on_legs else 1)
        return leg if abs(leg) > abs(_SHORTEST_LEG) else _SHORTEST_LEG

    def magnetising(self) -> complex:
        """The admittance to ground at the first winding's bus."""
        given = self._first.pair("MAG1", "MAG2")
        if self._magnetising_code == 1 or not given:
            return given
        rating = self._impedances.positive("SBASE1_2", self._mva)
        conductance = given.real / (1e6 * rating)  # from the no-load loss in watts
        cause = "the no-load loss exceeds what the exciting current allows"
        susceptance = -_other_side(self._first, given.imag or conductance, conductance, cause)
        return complex(conductance, susceptance) * rating / self._mva / self._nominal(0) ** 2

    def _impedance(self, k: int) -> complex:
        """Between winding k and the next."""
        record = self._impedances
        resistance = record.number(f"R{_PAIRS[k]}", 0.0)
        reactance = record.number(f"X{_PAIRS[k]}")
        if self._impedance_code == 1:
            return complex(resistance, reactance)
        rating = record.positive(f"SBASE{_PAIRS[k]}", self._mva)
        if self._impedance_code == 3:  # the load loss in watts, and the impedance's magnitude
            resistance /= 1e6 * rating
            cause = "the load loss exceeds what the impedance allows"
            reactance = _other_side(record, reactance, resistance, cause)
        return complex(resistance, reactance) * self._mva / rating

    def _correction(self, k: int) -> complex:
        winding = self._windings[k]
        if not winding.whole("TAB", 0):
            return 1
        return correction(winding, self._tables, self.ratio(k) / self._nominal(k), self.shift(k))

    def _nominal(self, k: int) -> float:
        """The winding's rated voltage over its bus's base voltage."""
        winding = self._windings[k]
        return winding.positive("NOMV") / self._base_kv(k) if winding.number("NOMV", 0.0) else 1.0

    def _base_kv(self, k: int) -> float:
        if self._kv[k] < 1e-6:
            self._windings[k].fail("this winding is given in kV, but its bus has no base voltage")
        return self._kv[k]


def correction(winding: Record, tables: Mapping[int, CorrectionTable], ratio: float, shift: float) -> complex:
    """The factor on the impedance. A table that reaches beyond 0.5 to 1.5 goes by the phase shift."""
    number = winding.whole("TAB", 0)
    if not tables.get(number):
        winding.fail(f"this winding uses impedance correction table {number}, which the file does not have")
    places, factors = zip(*sorted(tables[number], key=lambda point: point[0]), strict=True)
    by_shift = abs(winding.whole("COD", 0)) in _PHASE_SHIFTING or places[0] < 0.5 or places[-1] > 1.5
    return complex(np.interp(shift if by_shift else ratio, places, factors))


def _other_side(record: Record, hypotenuse: float, side: float, cause: str) -> float:
    if abs(side) > abs(hypotenuse):
        record.fail(cause)
    return math.sqrt(hypotenuse**2 - side**2)
