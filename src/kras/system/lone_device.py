"""The owner's side: one device with no grid, which can be put at rest at any voltage and power."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kras.grid.network import SLACK_BUS, Branches, Buses, Generators, Network
from kras.system.equations import Points
from kras.system.frames import turn_at
from kras.system.placement import build_study
from kras.system.rests import at_rest_there
from kras.system.stand_ins import PLACE_KEYS
from kras.system.study import Study
from kras.system.subsystem import Subsystem
from kras.tables import Table

RULE_KEYS = ("frequency", "swing", "at_limit")


def lone_study(
    entries: Mapping[str, Any],
    rules: Mapping[str, Any],
    base_mva: float,
    voltage: complex,
    power: complex,
    place: Callable[[str], str],
) -> Study:
    """Of the device with the keys `entries`, on one bus whose shunt takes the power that it injects.

    `rules` has a study's `RULE_KEYS`, and `place(key)` says where a key of the device stands.
    """
    one, size = np.ones(1, int), np.array([abs(voltage)])
    shunt = np.array([np.conj(power)]) / size**2
    buses = Buses(one, SLACK_BUS * one, size, np.angle([voltage], deg=True), shunt, 0j * one)
    generators = Generators(one, np.array([power], complex), size, 0.0 * one, base_mva * one)
    none = np.empty(0)
    branches = Branches(none.astype(int), none.astype(int), none.astype(complex), none, none, none)
    network = Network(place(""), base_mva, None, buses, generators, branches)
    device = {key: value for key, value in entries.items() if key not in (*PLACE_KEYS, "adds")}
    keys = {key: rules[key] for key in RULE_KEYS if rules.get(key) is not None}
    keys["device"] = [{**device, "name": entries["name"], "bus": 1}]
    return build_study(entries["name"], Table(keys, place), network, lambda k, key: place(key))


def rests_at(study: Study, voltages: np.ndarray, powers: np.ndarray) -> tuple[Points, np.ndarray]:
    """The lone device at rest at each voltage and injected power, and where such a rest was found."""
    (device,) = study.subsystems
    with np.errstate(all="ignore"):
        points, restless = at_rest_there(
            study, voltages[:, None], np.empty((len(voltages), 0)), {device: powers - device.power}
        )
    points[restless[:, 0]] = study.equations.nominal
    return points, ~restless[:, 0]


def turns_with_its_port(subsystem: Subsystem) -> bool:
    """Whether turning its port, and its own angles with it, changes nothing. If not, it fixes the angle."""
    return turn_at(subsystem, subsystem.point) is not None
