"""Equipment that kras has no model of, as fixed injections: DC lines, FACTS devices and induction machines.

A file that holds a solution shows what each injects. Without one, only a DC line's schedule does.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from kras.errors import counted
from kras.grid.flow import local_controls
from kras.grid.flow_equations import FlowEquations
from kras.grid.network import Network
from kras.grid.operating_point import stored_solution
from kras.grid.readers.psse_records import Record
from kras.grid.readers.psse_sections import RawFile

# The field that is 0 when the equipment is off, and the fields that name its buses.
_EQUIPMENT = {
    "two-terminal DC line": ("MDC", ["IP"]),
    "VSC DC line": ("MDC", ["IBUS"]),
    "multi-terminal DC line": ("MDC", ["IB"]),
    "FACTS device": ("MODE", ["IBUS", "JBUS"]),
    "induction machine": ("STAT", ["IBUS"]),
}
Injections = Iterator[tuple[int, complex]]  # buses, with MW and Mvar


def with_injections(network: Network, raw: RawFile) -> Network:
    """The network with the power of such equipment at its buses, and a note that says so."""
    switched_on = [
        (section, lines)
        for section, (status, _) in _EQUIPMENT.items()
        for lines in raw.sections[section]
        if lines[0].number(status, 0.0 if status == "MDC" else 1.0)
    ]
    listed = {first.whole("IBUS") for first, *_ in raw.sections["bus"]} if switched_on else set()
    for section, lines in switched_on:
        for bus in set(_named_buses(section, lines) or [0]) - listed:
            raw.problems.add(f"{lines[0].place} ({lines[0].subject}): bus {bus} does not exist")
    raw.problems.refuse()
    running = [(section, lines) for section, lines in switched_on if _buses(section, lines, network)]
    if stopped := [
        lines[0].place.rpartition(", ")[2] for one, lines in switched_on if not _buses(one, lines, network)
    ]:
        network = network.noting(
            "Left out with one of their buses: the DC lines, FACTS devices or motors of "
            f"{counted(stopped, 'record', 3)}."
        )
    if not running:
        return network
    injection = np.zeros(len(network.buses.number), complex)
    for section, lines in running:
        if section in _SCHEDULES:
            for bus, power in _SCHEDULES[section](network, *lines):
                injection[network.row[bus]] += power / network.base_mva
    network = dataclasses.replace(network, buses=dataclasses.replace(network.buses, injection=injection))
    buses = np.unique([bus for section, lines in running for bus in _buses(section, lines, network)])
    source = "from their schedules, with no voltage control"
    if solution := stored_solution(network, buses):
        controls = local_controls(network)
        lacking = FlowEquations(network, controls).generated(solution) - controls.generation
        nodes, firsts = np.unique(network.positions(buses), return_index=True)
        injection[network.rows(buses[firsts])] += lacking[nodes]
        source = "as in the file's solution"
    else:
        for section, (first, *_) in running:
            if section not in _SCHEDULES:
                first.fail(
                    f"kras has no model of a {section}, and the file holds no solution that shows what it "
                    "injects. Solve the case first, switch this off, or put loads in its place."
                )
    kinds = [
        counted(
            [f"bus {_buses(kind, lines, network)[0]}" for other, lines in running if other == kind], kind, 2
        )
        for kind in dict.fromkeys(section for section, _ in running)
    ]
    return network.noting(
        f"Held as fixed injections, {source}: {'; '.join(kinds)}. Their controls are not modelled."
    )


def _buses(section: str, lines: list[Record], network: Network) -> list[int]:
    """Empty if one of them is out of service, which stops the equipment."""
    buses = _named_buses(section, lines)
    return buses if all(bus in network.row for bus in buses) else []


def _named_buses(section: str, lines: list[Record]) -> list[int]:
    named = [
        abs(line.whole(key, 0)) for line in lines for key in _EQUIPMENT[section][1] if key in line.layout
    ]
    return [bus for bus in named if bus or section.endswith("DC line")]


def _line_commutated(network: Network, line: Record, rectifier: Record, inverter: Record) -> Injections:
    """The schedule is a power in MW (at the inverter if negative) or a current in A, and a voltage in kV."""
    resistance = line.number("RDC", 0.0)
    compounding = line.number("RCOMP", 0.0)
    scheduled = line.positive("VSCHD")
    demand = line.number("SETVL")
    current = abs(demand) / 1000
    if line.whole("MDC", 0, range(3)) == 1:
        current = _current_for(line, abs(demand), scheduled, (resistance if demand > 0 else 0) - compounding)
    received = scheduled - compounding * current
    for converter, voltage, sign in (
        (rectifier, received + resistance * current, -1),
        (inverter, received, 1),
    ):
        bus = abs(converter.whole("IP"))
        bridges = converter.positive("NB", 1.0)
        valve_side = (
            converter.positive("EBAS") * converter.positive("TR", 1.0) / converter.positive("TAP", 1.0)
        )
        no_load = 3 * math.sqrt(2) / math.pi * bridges * valve_side * network.buses.vm[network.row[bus]]
        # Where the stored tap cannot give that voltage, the converter runs at its least angle.
        drop = 3 / math.pi * bridges * converter.number("XC", 0.0) * current
        least = (voltage + drop) / math.cos(math.radians(min(converter.number("ANMN", 0.0), 80)))
        power_factor = min(1.0, max(voltage / max(no_load, least, 1e-9), 0.1))
        power = voltage * current
        yield bus, complex(sign * power, -power * math.tan(math.acos(power_factor)))


def _voltage_source(network: Network, line: Record, *converters: Record) -> Injections:
    """One converter holds the DC voltage in kV, and the other feeds its MW into the AC grid."""
    types = [converter.whole("TYPE", 0, range(3)) for converter in converters]
    if 0 in types:
        return
    if sorted(types) != [1, 2]:
        line.fail("one converter must control the DC voltage (TYPE 1), and the other the power (TYPE 2)")
    holding, feeding = converters if types[0] == 1 else converters[::-1]
    voltage = holding.positive("DCSET")
    fed = feeding.number("DCSET")
    current = abs(fed) / voltage
    losses = line.number("RDC", 0.0) * current**2
    for converter in converters:
        kilowatts = converter.number("ALOSS", 0.0) + converter.number("BLOSS", 0.0) * 1000 * current
        losses += max(kilowatts, converter.number("MINLOSS", 0.0)) / 1000
    for converter, power in ((feeding, fed), (holding, -fed - losses)):
        factor = converter.number("ACSET", 1.0) if converter.whole("MODE", 1) == 2 else 1.0
        reactive = (
            math.copysign(power * math.tan(math.acos(min(abs(factor), 1))), factor * power) if factor else 0
        )
        yield abs(converter.whole("IBUS")), complex(power, reactive)


def _current_for(line: Record, power: float, voltage: float, resistance: float) -> float:
    """The root of (voltage + resistance · current) · current = power."""
    if (square := voltage**2 + 4 * resistance * power) < 0:
        line.fail("the DC line cannot carry its scheduled power at its scheduled voltage")
    return 2 * power / (voltage + math.sqrt(square))


_SCHEDULES: dict[str, Callable[..., Injections]] = {
    "two-terminal DC line": _line_commutated,
    "VSC DC line": _voltage_source,
}
