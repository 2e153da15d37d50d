"""Gives the loads of a network the models that a dyr file has for them."""

from collections import defaultdict
from typing import Any, NamedTuple

from kras.errors import InputError, counted
from kras.formats.dyr_names import LOAD_SCOPES
from kras.grid.network import LoadRecord, Network

Entries = dict[str, Any]
_NOT_IN_A_STUDY = ("MBASE", "PMULT", "TI", "TB", "TNOM")


class LoadRule(NamedTuple):
    """A record that covers the loads with its id: those of one bus, owner, zone or area, or all."""

    scope: str
    number: int
    label: str  # "*" for any
    model: str
    values: Entries
    place: str

    @property
    def target(self) -> tuple[str, int, str]:
        return self.scope, self.number, self.label


class LoadModels(NamedTuple):
    """What a study needs for them."""

    law: Entries | None  # the IEEL law of every load that no device takes, if the file has one
    devices: list[Entries]
    notes: list[str]
    any_left: bool  # whether some load has no model


def load_models(network: Network, rules: list[LoadRule]) -> LoadModels:
    """As in PSS/E, the record with the narrowest scope prevails."""
    by_target = {rule.target: rule for rule in rules}
    general = by_target.get(("AL", 0, "*"))
    if general and general.model != "ieel":
        general = None
    on_bus = defaultdict(list)
    for load in _load_records(network):
        rule = next((by_target[target] for target in _targets(load) if target in by_target), None)
        on_bus[load.bus].append((load, rule))
    used = {rule.target for loads in on_bus.values() for _, rule in loads if rule}
    remarks = defaultdict(list)
    devices = []
    any_left = False
    for bus, loads in on_bus.items():
        voltage = network.buses.vm[network.row[bus]]
        powers = [complex(one.power + (one.current + one.impedance * voltage) * voltage) for one, _ in loads]
        left = []
        for (load, rule), power in zip(loads, powers, strict=True):
            name = f"load {bus}" if len(loads) == 1 else f"load {bus}-{load.label}"
            if rule and rule.model != "ieel" and power.real <= 0:
                remarks["Not made motors, as they draw no active power"].append(name)
                rule = None
            if rule is None or rule is general:
                left.append(load)
            elif power:
                part = _part(rule, power, sum(powers))
                devices.append({"name": name, "bus": bus, "load_part": part, **_model(rule, power, network)})
        any_left |= bool(left) and not general
        if (
            0 < len(left) < len(loads)
            and not general
            and any(one.current or one.impedance for one, _ in loads)
        ):
            remarks["Beside a load with a model, these have their whole bus's mix of laws"].append(
                f"load {bus}"
            )
    notes = [f"{rule}: {counted(names, 'load')}." for rule, names in remarks.items()]
    if idle := [rule.place.rpartition(", ")[2] for rule in rules if rule.target not in used]:
        notes.append(f"Left out of the dynamic data, as they cover no load: {counted(idle, 'record', 3)}.")
    return LoadModels(general.values if general else None, devices, notes, any_left)


def _load_records(network: Network) -> list[LoadRecord]:
    """Only PSS/E's files list single loads. In another, a bus has one, with the id 1."""
    if network.load_records:
        return list(network.load_records)
    buses = network.buses
    columns = buses.number, buses.area, buses.zone, buses.load, buses.load_current, buses.load_impedance
    return [
        LoadRecord(bus, "1", area, zone, 1, *parts)
        for bus, area, zone, *parts in zip(*(column.tolist() for column in columns), strict=True)
        if any(parts)
    ]


def _targets(load: LoadRecord) -> list[tuple[str, int, str]]:
    numbers = load.bus, load.owner, load.zone, load.area, 0
    return [
        (scope, number, label)
        for scope, number in zip(LOAD_SCOPES, numbers, strict=True)
        for label in (load.label.upper(), "*")
    ]


def _part(rule: LoadRule, power: complex, whole: complex) -> list[float]:
    pairs = (power.real, whole.real), (power.imag, whole.imag)
    if any(part and abs(total) < 1e-6 * abs(part) for part, total in pairs):
        raise InputError(f"{rule.place}: one of its loads cancels the others on its bus, so it has no share")
    return [part / total if total else 0.0 for part, total in pairs]


def _model(rule: LoadRule, power: complex, network: Network) -> Entries:
    if rule.model == "ieel":
        return {"model": "ieel", **rule.values}
    mva = rule.values["MBASE"] or rule.values["PMULT"] * power.real * network.base_mva
    if mva <= 0:
        raise InputError(f"{rule.place}: a motor needs a positive MBASE or PMULT")
    values = {key: value for key, value in rule.values.items() if key not in _NOT_IN_A_STUDY}
    return {"model": "motor", "mva": mva, "motor": {"model": rule.model, **values}}
