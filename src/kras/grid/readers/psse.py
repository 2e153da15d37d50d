"""PSS/E raw files, revisions 31 to 35. Taps and switched shunts stay as the file stores them."""

import numpy as np

from kras.errors import notify, some
from kras.grid.network import ISOLATED_BUS, LOAD_BUS, Branches, Buses, Generators, Network, energised
from kras.grid.readers.psse_records import Record
from kras.grid.readers.psse_sections import Sections, read_sections
from kras.grid.readers.psse_transformers import Transformer

# Equipment with no model here, and the field that is 0 when it is switched off.
_REFUSED = {
    "two-terminal DC line": 1,
    "VSC DC line": 1,
    "multi-terminal DC line": None,
    "FACTS device": 3,
    "GNE device": None,
    "induction machine": 2,
}
# Sections that change nothing. A longer record there means that the sections have slipped.
_MOST_FIELDS = {"area": 6, "zone": 3, "inter-area transfer": 5, "owner": 3}


def from_raw(text: str, name: str) -> Network:
    header, revision, sections = read_sections(text, name)
    case = _Case(header.positive(1, "SBASE", 100.0), revision)
    readers = {
        "bus": case.add_bus,
        "load": case.add_load,
        "fixed shunt": case.add_fixed_shunt,
        "generator": case.add_generator,
        "branch": case.add_line,
        "switching device": case.add_switch,
        "transformer": case.add_transformer,
        "switched shunt": case.add_switched_shunt,
    }
    for section, read in readers.items():
        for record in sections[section]:
            read(*record)  # type: ignore[operator]
    _refuse_other_equipment(sections)
    if case.remote:
        notify(
            f"{name}: the generators at bus {some(case.remote)} regulate other buses; "
            "they hold their own stored voltage"
        )
    if case.stepped_up:
        notify(
            f"{name}: the generators at bus {some(case.stepped_up)} have step-up data (RT, XT), "
            "which is not used"
        )
    frequency = header.number(5, "BASFRQ", 0.0)
    return energised(case.network(name, frequency if frequency > 0 else None))


def _refuse_other_equipment(sections: Sections) -> None:
    for section, most in _MOST_FIELDS.items():
        for first, *_ in sections[section]:
            if any(first.fields[most:]):
                first.fail(
                    f"this is too long for a record of {section} data; is a section's closing 0 missing?"
                )
    for section, status in _REFUSED.items():
        for first, *_ in sections[section]:
            if status is None or first.number(status, "status", 1.0):
                first.fail(f"kras has no model of a {section}. Switch it off, or put loads in its place.")


class _Case:
    def __init__(self, mva: float, revision: int) -> None:
        self.mva, self.revision = mva, revision
        self.buses: dict[int, dict] = {}
        self.generators: list[tuple] = []
        self.branches: list[tuple] = []
        self.remote: list[int] = []
        self.stepped_up: list[int] = []
        self._last_star = 0

    def bus(self, record: Record, index: int) -> dict:
        number = abs(record.whole(index, "bus number"))  # a minus marks the metered end
        if number not in self.buses:
            record.fail(f"bus {number} does not exist")
        return self.buses[number]

    def add_bus(self, record: Record) -> None:
        number = record.whole(0, "I")
        if number in self.buses:
            record.fail(f"bus {number} is listed twice; is a section's closing 0 missing?")
        kind = record.whole(3, "IDE", LOAD_BUS, range(1, 5))
        self._new_bus(
            number,
            kind,
            record.number(2, "BASKV", 0.0),
            record.number(7, "VM", 1.0),
            record.number(8, "VA", 0.0),
        )

    def _new_bus(self, number: int, kind: int, kv: float, vm: float, va: float) -> dict:
        powers = dict.fromkeys(("shunt", "load", "load_current", "load_impedance"), 0j)
        self.buses[number] = {"number": number, "type": kind, "kv": kv, "vm": vm, "va": va, **powers}
        return self.buses[number]

    def add_load(self, record: Record) -> None:
        bus = self.bus(record, 0)
        record.number(5, "PL")  # a fixed shunt that slipped in here has no such field
        if record.in_service(2):
            embedded = (
                record.pair(14, "DGENP", "DGENQ")
                if self.revision >= 34 and record.number(16, "DGENF", 0)
                else 0
            )
            bus["load"] += (record.pair(5, "PL", "QL") - embedded) / self.mva
            bus["load_current"] += record.pair(7, "IP", "IQ") / self.mva
            bus["load_impedance"] += record.pair(9, "YP", "YQ").conjugate() / self.mva  # YQ < 0 is inductive

    def add_fixed_shunt(self, record: Record) -> None:
        if any(record.fields[7:]):
            record.fail("this is too long for a fixed shunt; is a section's closing 0 missing?")
        self.bus(record, 0)["shunt"] += record.in_service(2) * record.pair(3, "GL", "BL") / self.mva

    def add_switched_shunt(self, record: Record) -> None:
        status, initial = {31: (None, 7), 35: (4, 11)}.get(self.revision, (3, 9))
        if status is None or record.in_service(status):
            self.bus(record, 0)["shunt"] += 1j * record.number(initial, "BINIT", 0.0) / self.mva

    def add_generator(self, record: Record) -> None:
        bus, at = self.bus(record, 0), 9 if self.revision >= 35 else 8  # of MBASE
        power, setpoint = record.pair(2, "PG", "QG") / self.mva, record.number(6, "VS", 1.0)
        if not record.in_service(at + 6):
            return
        if record.whole(7, "IREG", 0) not in (0, bus["number"]):
            self.remote.append(bus["number"])
            setpoint = bus["vm"]
        if record.pair(at + 3, "RT", "XT"):
            self.stepped_up.append(bus["number"])
        impedance = complex(record.number(at + 1, "ZR", 0.0), record.number(at + 2, "ZX", 1.0))
        rating = record.number(at + 8, "PT", 0.0) / self.mva
        base = record.number(at, "MBASE", 0.0) or self.mva
        self.generators.append((bus["number"], power, setpoint, rating, base, impedance, record.text(1, "1")))

    def add_line(self, record: Record) -> None:
        ends, at = (self.bus(record, 0), self.bus(record, 1)), 19 if self.revision >= 34 else 9  # of GI
        impedance = complex(record.number(3, "R", 0.0), record.number(4, "X"))
        if record.in_service(at + 4) and all(end["type"] != ISOLATED_BUS for end in ends):
            ends[0]["shunt"] += record.pair(at, "GI", "BI")
            ends[1]["shunt"] += record.pair(at + 2, "GJ", "BJ")
            self._join(*ends, impedance, charging=record.number(5, "B", 0.0))

    def add_switch(self, record: Record) -> None:
        if record.whole(16, "STAT", 1, range(3)):  # 2 is stuck closed
            self._join(self.bus(record, 0), self.bus(record, 1), 1j * record.number(3, "X", 1e-4))

    def add_transformer(self, first: Record, impedances: Record, *windings: Record) -> None:
        ends = [self.bus(first, k) for k in range(len(windings))]
        status = first.whole(11, "STAT", 1, range(5 if len(windings) == 3 else 2))
        live = [k for k, end in enumerate(ends) if end["type"] != ISOLATED_BUS and status != (4, 2, 3)[k]]
        if not status or len(live) < 2:
            return
        unit = Transformer(first, impedances, windings, [end["kv"] for end in ends], self.mva, self.revision)
        if 0 in live:
            ends[0]["shunt"] += unit.magnetising()
        if len(windings) == 2:
            near, far = unit.ratio(0), unit.ratio(1)
            self._join(ends[0], ends[1], unit.impedance(0) * far**2, ratio=near / far, shift=unit.shift(0))
            return
        self._last_star = (self._last_star or 10 ** len(str(max(self.buses)))) + 1
        stored = impedances.number(9, "VMSTAR", 1.0), impedances.number(10, "ANSTAR", 0.0)
        star = self._new_bus(self._last_star, LOAD_BUS, 0.0, *stored)
        for k in live:
            self._join(ends[k], star, unit.star_leg(k), ratio=unit.ratio(k), shift=unit.shift(k))

    def _join(
        self,
        start: dict,
        end: dict,
        impedance: complex,
        charging: float = 0,
        ratio: float = 1,
        shift: float = 0,
    ) -> None:
        self.branches.append((start["number"], end["number"], impedance, charging, ratio, shift))

    def network(self, name: str, frequency: float | None) -> Network:
        rows = [[value for key, value in bus.items() if key != "kv"] for bus in self.buses.values()]
        buses = Buses(*_columns(rows, int, int, float, float, complex, complex, complex, complex))
        generators = Generators(*_columns(self.generators, int, complex, float, float, float, complex, str))
        branches = Branches(*_columns(self.branches, int, int, complex, float, float, float))
        return Network(name, self.mva, frequency, buses, generators, branches)


def _columns(rows: list, *types: type) -> list[np.ndarray]:
    return [np.array([row[k] for row in rows], kind) for k, kind in enumerate(types)]
