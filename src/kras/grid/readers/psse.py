"""Builds a network from the records of a PSS/E file.

Taps and switched shunts stay as the file stores them.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from kras.errors import counted
from kras.grid.network import (
    ISOLATED_BUS,
    LOAD_BUS,
    Branches,
    Buses,
    Columns,
    GeneratorId,
    Generators,
    LoadRecord,
    Network,
    Origin,
    energised,
    power_limit,
    voltage_band,
)
from kras.grid.readers.psse_injections import with_injections
from kras.grid.readers.psse_records import Record
from kras.grid.readers.psse_sections import RawFile
from kras.grid.readers.psse_slips import twin_notes
from kras.grid.readers.psse_transformers import Transformer, correction

Row = dict[str, Any]
_DEFAULT_FREQUENCY = 60.0
# What a file may hold that kras does not model: the noun that is counted, and the note.
_REMARKS = {
    "taps": ("transformer", "Taps and phase shifts are held as stored, with no automatic control: {}."),
    "shunts": ("switched shunt", "Held as stored, with no automatic control: {}."),
    "embedded": ("load", "The distributed generation of {} is taken off the load, and has no dynamics."),
    "unscalable": ("load", "The file marks {} as not scalable. A load scale changes them all the same."),
    "base load": ("generator", "The base-load flag of {} is not modelled: their governors act."),
    "on load bus": ("generator", "Taken as running at their stored power, though on a load bus: {}."),
    "droop": (
        "record",
        "Voltage droop control, in {}, is not modelled: those generators hold their set-point.",
    ),
    "substation": (
        "record",
        "The substations' nodes and breakers, from {} on, are not read: each bus is whole.",
    ),
}


def build_network(raw: RawFile) -> Network:
    """The network of a raw or rawx file, with notes on what it holds that kras does not model."""
    case = _Case(raw)
    readers: dict[str, Callable[..., None]] = {
        "bus": case.add_bus,
        "load": case.add_load,
        "fixed shunt": case.add_fixed_shunt,
        "generator": case.add_generator,
        "branch": case.add_line,
        "switching device": case.add_switch,
        "transformer adjustment": case.add_adjustment,
        "transformer": case.add_transformer,
        "switched shunt": case.add_switched_shunt,
    }
    problems = raw.problems
    for section, read in readers.items():
        for record in raw.sections[section]:
            with problems.gathering():
                read(*record)
    problems.refuse()
    for section, remark in (("voltage droop control", "droop"), ("substation", "substation")):
        case.remarks[remark] = [first.place.rpartition(", ")[2] for first, *_ in raw.sections[section]]
    notes = [
        _REMARKS[key][1].format(counted(items, _REMARKS[key][0], 3))
        for key, items in case.remarks.items()
        if items
    ]
    frequency = raw.header.number("BASFRQ", 0.0)
    if frequency <= 0:
        frequency = _DEFAULT_FREQUENCY
        notes.append(
            f"The file states no frequency, so it is {frequency:g} Hz unless the study gives another."
        )
    buses = _columns(Buses, list(case.buses.values()))
    generators = _columns(Generators, case.generators)
    sides = {"p_max": 1, "p_min": -1, "q_max": 1, "q_min": -1}
    limits = {key: power_limit(getattr(generators, key), case.mva, side) for key, side in sides.items()}
    network = Network(
        raw.name,
        case.mva,
        frequency,
        dataclasses.replace(buses, **voltage_band(buses.vm_min, buses.vm_max)),
        dataclasses.replace(generators, **limits),
        _columns(Branches, case.branches),
        Origin.PSSE,
        (*raw.notes, *twin_notes(raw.sections), *notes),
        limits_reactive_power=True,
        idle_generators=frozenset(case.idle_generators),
        load_records=tuple(case.loads),
    )
    return with_injections(energised(network), raw)


def _columns(kind: type[Columns], rows: list[Row]) -> Columns:
    """A column that no row has takes its default."""
    fields = dataclasses.fields(kind)
    given = [field for field in fields if "default" not in field.metadata or (rows and field.name in rows[0])]
    return kind(**{field.name: np.array([row[field.name] for row in rows]) for field in given})


class _Case:
    def __init__(self, raw: RawFile) -> None:
        self.mva = raw.header.positive("SBASE", 100.0)
        self.buses: dict[int, Row] = {}
        self.generators: list[Row] = []
        self.idle_generators: list[GeneratorId] = []
        self.loads: list[LoadRecord] = []
        self.branches: list[Row] = []
        self.remarks: dict[str, list[str]] = defaultdict(list)
        self._corrections = raw.corrections
        self._listed_lines: set[tuple[frozenset[int], str]] = set()  # those that are off too
        self._last_star = 0

    def bus(self, record: Record, field: str = "IBUS") -> Row:
        number = abs(record.whole(field))  # a minus marks the metered end
        if number not in self.buses:
            record.fail(f"bus {number} does not exist")
        return self.buses[number]

    def add_bus(self, record: Record) -> None:
        number = record.whole("IBUS")
        if number in self.buses:
            record.fail(f"bus {number} is listed twice; is a section's closing 0 missing?")
        bus = self._new_bus(
            number, 1.0, 0.0, 1
        )  # first, so that a bad field does not fault all that is on it
        bus.update(vm=record.number("VM", 1.0), va=record.number("VA", 0.0), area=record.whole("AREA", 1))
        bus["type"] = abs(
            record.whole("IDE", LOAD_BUS, range(-2, 5))
        )  # -2 marks a plant at its reactive limit
        bus["zone"], bus["owner"] = _group(record, "ZONE", 1), _group(record, "OWNER", 1)
        bus["vm_min"], bus["vm_max"] = record.number_or("NVLO", 0.0), record.number_or("NVHI", 0.0)
        bus["kv"] = record.number("BASKV", 0.0)
        bus["load"] = record.pair("PL", "QL") / self.mva
        bus["shunt"] = record.pair("GL", "BL") / self.mva
        if bus["load"]:
            self.loads.append(LoadRecord(number, "1", bus["area"], bus["zone"], 1, bus["load"], 0j, 0j))

    def _new_bus(self, number: int, vm: float, va: float, area: int) -> Row:
        powers = dict.fromkeys(("shunt", "load", "load_current", "load_impedance"), 0j)
        self.buses[number] = {"number": number, "type": LOAD_BUS, "vm": vm, "va": va, "area": area, **powers}
        self.buses[number] |= {"kv": 0.0, "zone": 1, "owner": 1, "vm_min": 0.0, "vm_max": 0.0}
        return self.buses[number]

    def _remark(self, key: str, bus: Row) -> None:
        if bus["type"] != ISOLATED_BUS:
            self.remarks[key].append(f"bus {bus['number']}")

    def add_load(self, record: Record) -> None:
        bus = self.bus(record)
        record.number("PL")  # a fixed shunt that slipped in here has no such field
        if not record.in_service:
            return
        embedded = record.pair("DGENP", "DGENQ") if record.number("DGENM", 0) else 0
        load = LoadRecord(
            bus["number"],
            record.text("LOADID", "1"),
            area=_group(record, "AREA", bus["area"]),
            zone=_group(record, "ZONE", bus["zone"]),
            owner=_group(record, "OWNER", bus["owner"]),
            power=(record.pair("PL", "QL") - embedded) / self.mva,
            current=record.pair("IP", "IQ") / self.mva,
            impedance=record.pair("YP", "YQ").conjugate() / self.mva,  # YQ < 0 is inductive
        )
        self.loads.append(load)
        bus["load"] += load.power
        bus["load_current"] += load.current
        bus["load_impedance"] += load.impedance
        if embedded:
            self._remark("embedded", bus)
        if not record.number("SCALE", 1):
            self._remark("unscalable", bus)

    def add_fixed_shunt(self, record: Record) -> None:
        self.bus(record)["shunt"] += record.in_service * record.pair("GL", "BL") / self.mva

    def add_switched_shunt(self, record: Record) -> None:
        if record.in_service:
            self.bus(record)["shunt"] += 1j * record.number("BINIT", 0.0) / self.mva
            if record.whole("MODSW", 1):
                self._remark("shunts", self.bus(record))

    def add_generator(self, record: Record) -> None:
        bus = self.bus(record)
        power = record.pair("PG", "QG")
        setpoint = record.number("VS", 1.0)
        if not record.in_service:
            self.idle_generators.append((bus["number"], record.text("MACHID", "1")))
            return
        lowest, highest = _reactive_limits(record, power.real)
        step_up = record.pair("RT", "XT")
        self.generators.append(
            {
                "bus": bus["number"],
                "power": power / self.mva,
                "vm": setpoint,
                "rating": record.number("PT", 0.0) / self.mva,
                "mva": record.positive("MBASE") if record.number("MBASE", 0.0) else self.mva,
                "impedance": complex(record.number("ZR", 0.0), record.number("ZX", 1.0)),
                "label": record.text("MACHID", "1"),
                "q_max": highest,  # the four limits are in MW and Mvar until all records are read
                "q_min": lowest,
                "p_max": record.number("PT", 9999.0),
                "p_min": record.number_or("PB", -9999.0),
                "regulated": record.whole("IREG", 0),
                "reactive_share": record.number("RMPCT", 100.0),
                "step_up": step_up,
                "step_up_ratio": record.positive("GTAP", 1.0) if step_up else 1.0,
            }
        )
        if record.whole("BASLOD", 0):
            self._remark("base load", bus)
        if bus["type"] == LOAD_BUS:
            self._remark("on load bus", bus)

    def add_line(self, record: Record) -> None:
        start = self.bus(record)
        end = self.bus(record, "JBUS")
        impedance = complex(record.number("RPU", 0.0), record.number("XPU"))
        self._listed_lines.add((frozenset((start["number"], end["number"])), record.text("CKT", "1")))
        if record.in_service:
            self._join(start, end, record, impedance).update(
                charging=record.number("BPU", 0.0),
                ratio=record.number("RATIO", 0.0) or 1.0,
                shift=record.number("ANGLE", 0.0),
                start_shunt=record.pair("GI", "BI"),
                end_shunt=record.pair("GJ", "BJ"),
            )

    def add_switch(self, record: Record) -> None:
        if record.whole("STAT", 1, range(3)):  # 2 is stuck closed
            self._join(self.bus(record), self.bus(record, "JBUS"), record, 1j * record.number("XPU", 1e-4))

    def add_adjustment(self, record: Record) -> None:
        """The oldest form has a transformer's control and its correction table in a record of their own."""
        key = self.bus(record)["number"], self.bus(record, "JBUS")["number"], record.text("CKT", "1")
        if (frozenset(key[:2]), key[2]) not in self._listed_lines:
            record.fail("no branch has these buses and this circuit; is there a closing 0 too many?")
        for branch in self.branches:
            if (branch["start"], branch["end"], branch["circuit"]) == key:
                self.remarks["taps"].append(f"{key[0]}-{key[1]}")
                if record.whole("TAB", 0):
                    branch["impedance"] *= correction(
                        record, self._corrections, branch["ratio"], branch["shift"]
                    )

    def add_transformer(self, first: Record, impedances: Record, *windings: Record) -> None:
        ends = [self.bus(first, field) for field in ("IBUS", "JBUS", "KBUS")[: len(windings)]]
        status = first.whole("STAT", 1, range(5 if len(windings) == 3 else 2))
        live = [k for k, end in enumerate(ends) if end["type"] != ISOLATED_BUS and status != (4, 2, 3)[k]]
        if not status or len(live) < 2:
            return
        if any(winding.whole("COD", 0) > 0 for winding in windings):
            self.remarks["taps"].append("-".join(str(end["number"]) for end in ends))
        unit = Transformer(
            [first, impedances, *windings], [end["kv"] for end in ends], self.mva, self._corrections
        )
        if len(windings) == 2:
            near, far = unit.ratio(0), unit.ratio(1)
            branch = self._join(ends[0], ends[1], first, unit.series_impedance() * far**2)
            branch.update(ratio=near / far, shift=unit.shift(0), start_shunt=unit.magnetising())
            return
        self._last_star = (self._last_star or 10 ** len(str(max(self.buses)))) + 1
        stored = impedances.number("VMSTAR", 1.0), impedances.number("ANSTAR", 0.0)
        star = self._new_bus(self._last_star, *stored, ends[0]["area"])
        star.update({key: ends[0][key] for key in ("zone", "vm_min", "vm_max")})
        for k in live:
            leg = self._join(ends[k], star, first, unit.star_leg(k))
            leg.update(ratio=unit.ratio(k), shift=unit.shift(k), start_shunt=0j if k else unit.magnetising())

    def _join(self, start: Row, end: Row, record: Record, impedance: complex) -> Row:
        ends = {"start": start["number"], "end": end["number"], "circuit": record.text("CKT", "1")}
        plain = {"charging": 0.0, "ratio": 1.0, "shift": 0.0, "start_shunt": 0j, "end_shunt": 0j}
        self.branches.append({**ends, "impedance": complex(impedance), **plain})
        return self.branches[-1]


def _group(record: Record, field: str, default: int) -> int:
    """An area, a zone or an owner. They only group the equipment, so a bad one must not refuse the file."""
    number = record.number_or(field, default)
    return int(number) if 0 < number < 2**31 else default


def _reactive_limits(record: Record, active: float) -> tuple[float, float]:
    """In Mvar. With WMOD 2 they follow from a power factor, and with 3 that factor is fixed."""
    mode = record.whole("WMOD", 0, range(5))
    if mode not in (2, 3):
        return record.number("QB", -9999.0), record.number("QT", 9999.0)
    factor = record.number("WPF", 1.0)
    if not 1e-6 < abs(factor) <= 1:
        record.fail(f"WPF must be a power factor between -1 and 1, not {factor:g}")
    reactive = active * math.tan(math.acos(abs(factor))) * math.copysign(1, factor)
    return (reactive, reactive) if mode == 3 else (-abs(reactive), abs(reactive))
