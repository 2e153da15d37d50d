"""Converts a PSS/E transformer from its unit codes CW, CZ and CM to per unit on the network's base.

Each winding is an ideal transformer from its bus, and the impedance lies between those.
"""

import math
from collections.abc import Sequence

from kras.grid.readers.psse_records import Record

_SHORTEST_LEG = 1e-7j  # a star leg may come out as exactly zero


class Transformer:
    def __init__(
        self,
        first: Record,
        impedances: Record,
        windings: Sequence[Record],
        kv: list[float],
        mva: float,
        revision: int,
    ) -> None:
        self._first = first
        self._impedances = impedances
        self._windings = windings
        self._kv = kv
        self._mva = mva
        self._cw, self._cz = first.whole(4, "CW", 1, range(1, 4)), first.whole(5, "CZ", 1, range(1, 4))
        self._cm = first.whole(6, "CM", 1, range(1, 3))
        for winding in windings if len(windings) == 3 else windings[:1]:
            if winding.whole({34: 22, 35: 23}.get(revision, 13), "TAB", 0):
                winding.fail("this winding uses an impedance correction table, which kras does not apply")

    def ratio(self, k: int) -> float:
        """Of winding k, in per unit of its bus's base voltage."""
        if self._cw == 2:
            return self._windings[k].positive(0, "WINDV", self._base_kv(k)) / self._base_kv(k)
        return self._windings[k].positive(0, "WINDV", 1.0) * (self._nominal(k) if self._cw == 3 else 1)

    def shift(self, k: int) -> float:
        return self._windings[k].number(2, "ANG", 0.0)

    def impedance(self, k: int) -> complex:
        """Between winding k and the next."""
        record = self._impedances
        resistance, reactance = record.number(3 * k, "R", 0.0), record.number(3 * k + 1, "X")
        if self._cz == 1:
            return complex(resistance, reactance)
        rating = record.positive(3 * k + 2, "SBASE", self._mva)
        if self._cz == 3:  # the load loss in watts, and the impedance's magnitude
            resistance /= 1e6 * rating
            reactance = _other_side(
                record, reactance, resistance, "the load loss exceeds what the impedance allows"
            )
        return complex(resistance, reactance) * self._mva / rating

    def star_leg(self, k: int) -> complex:
        leg = (self.impedance(k) + self.impedance((k + 2) % 3) - self.impedance((k + 1) % 3)) / 2
        return leg if abs(leg) > abs(_SHORTEST_LEG) else _SHORTEST_LEG

    def magnetising(self) -> complex:
        given = self._first.pair(7, "MAG1", "MAG2")
        if self._cm == 1 or not given:
            return given
        rating = self._impedances.positive(2, "SBASE", self._mva)
        conductance = given.real / (1e6 * rating)  # from the no-load loss in watts
        cause = "the no-load loss exceeds what the exciting current allows"
        susceptance = -_other_side(self._first, given.imag or conductance, conductance, cause)
        return complex(conductance, susceptance) * rating / self._mva / self._nominal(0) ** 2

    def _nominal(self, k: int) -> float:
        """The winding's rated voltage over its bus's base voltage."""
        winding = self._windings[k]
        return winding.positive(1, "NOMV") / self._base_kv(k) if winding.number(1, "NOMV", 0.0) else 1.0

    def _base_kv(self, k: int) -> float:
        if self._kv[k] < 1e-6:
            self._windings[k].fail("this winding is given in kV, but its bus has no base voltage")
        return self._kv[k]


def _other_side(record: Record, hypotenuse: float, side: float, cause: str) -> float:
    if abs(side) > abs(hypotenuse):
        record.fail(cause)
    return math.sqrt(hypotenuse**2 - side**2)
