"""A study with other values for some of its devices' parameters."""

import copy
import dataclasses
import functools
import numbers
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kras.errors import InputError
from kras.grid.network import Network
from kras.system.cases import steady_state
from kras.system.equations import Points
from kras.system.placement import rebuilt
from kras.system.steady import SteadyStates
from kras.system.study import Case, Study
from kras.system.subsystem import Subsystem


class Parameter(NamedTuple):
    """One number of one device. For a unit, `name` has its part too, as in "exciter.KA"."""

    device: str
    name: str

    def __str__(self) -> str:
        return f"{self.device}:{self.name}"


def parameter_values(study: Study) -> dict[Parameter, float]:
    """Every parameter of the study's devices, as its file gives it or else by default."""
    values = {}
    for entries, subsystem in zip(study.entries["device"], study.subsystems, strict=False):
        named = subsystem.device.named_parameters()
        for name in [name for name in named if "." in name] or named:
            table, key = place_of(entries, name)
            if isinstance(value := table.get(key, named[name]), numbers.Real):
                values[Parameter(subsystem.name, name)] = float(value)
    return values


def place_of(entries: Any, name: str) -> tuple[Any, str]:
    """The table of a device's `entries` that holds the parameter, and its key there."""
    part, _, key = name.partition(".")
    return (entries[part], key) if key and part in entries else (entries, name)


def retuned_device(
    study: Study, device: str, values: Mapping[str, float]
) -> tuple[Subsystem, dict[str, Any]]:
    """The device with these values, at rest at the power flow, and its new entries."""
    subsystem = study.by_name[device]
    entries = copy.deepcopy(study.entries["device"][study.subsystems.index(subsystem)])
    for name, value in values.items():
        table, key = place_of(entries, name)
        table[key] = value
    return rebuilt(study, subsystem, entries), entries


def retuned(study: Study, values: Mapping[Parameter, float]) -> Study:
    """The power flow stays, and only the devices that change are put at rest anew."""
    by_device: dict[str, dict[str, float]] = defaultdict(dict)
    for parameter, value in values.items():
        by_device[parameter.device][parameter.name] = value
    return _with_devices(study, [retuned_device(study, name, own) for name, own in by_device.items()])


def _with_devices(study: Study, devices: list[tuple[Subsystem, dict[str, Any]]]) -> Study:
    subsystems, tables = list(study.subsystems), list(study.entries["device"])
    for subsystem, entries in devices:
        number = study.subsystems.index(study.by_name[subsystem.name])
        subsystems[number], tables[number] = subsystem, entries
    balance = study.balance and subsystems[study.subsystems.index(study.balance)]
    entries = study.entries | {"device": tables}
    return dataclasses.replace(study, subsystems=tuple(subsystems), balance=balance, entries=entries)


class Nudged:
    """Moves the steady state `point` of one case after a small change in one device, with little work."""

    def __init__(self, study: Study, case: Case, network: Network, point: Points) -> None:
        self.study, self.case, self.point = study, case, point
        self._equations = study.equations.on(network)
        self._residual = self._equations.residual(point)

    def by(self, device: Subsystem, entries: dict[str, Any]) -> tuple[Study, Points]:
        """For what `retuned_device` gives: the new steady state, and a study whose equations it fits.

        The point holds the new numbers, so the study is the same unless the device's states change.
        """
        study = self.study
        point: Points | None
        if device.structure is study.by_name[device.name].structure:
            point = self._moved(device)
        else:  # a block appears, such as a lead that was equal to its lag
            study = _with_devices(study, [(device, entries)])
            point = steady_state(study, self.case)[1]
        if point is None:
            raise InputError(f"no steady state was found {self.case}")
        return study, point

    @functools.cached_property
    def _steady(self) -> SteadyStates:
        return SteadyStates(self._equations, None if self.case.outage else self.study.balance)

    @functools.cached_property
    def _before_outage(self) -> "Nudged":
        case = dataclasses.replace(self.case, outage=None)
        network, point = steady_state(self.study, case)
        assert point is not None
        return Nudged(self.study, case, network, point)

    def _moved(self, new: Subsystem) -> Points | None:
        old = self.study.by_name[new.name]
        point = self.point.repeated(1)
        slots, entries = self._equations.slots[old], self._equations.entries[old]
        if self.case.outage:  # every set-point stays as it was before
            before = self._before_outage._moved(new)
            return before and self._settled(before.parameters)
        if self.case.load == 1:
            point.parameters[0, slots], point.values[0, entries] = new.parameters, new.point
            return point
        if not self.case.rule.dispatch and old is not self.study.balance:
            point.parameters[0, slots] = new.parameters
            return self._settled(point.parameters)
        # It rests anew at the same terminal, so nothing else moves.
        (parameters,), (z,) = self._equations.local(old, point)
        u, y = complex(*z[-2:]), complex(*old.structure.evaluate(parameters, z)[-2:])
        voltage, drawn = (u, y) if old.device.port == "voltage" else (y, u)
        device, states, found = new.device.at_other_rests(np.array([voltage]), np.array([-drawn]))
        point.parameters[:, slots] = new.structure.parameter_rows(device, 1)
        point.values[:, entries[:-2]] = states
        return point if found[0] else None

    def _settled(self, parameters: np.ndarray) -> Points | None:
        point = Points(self.point.values, parameters)
        if np.array_equal(self._equations.residual(point), self._residual):
            return point
        point, found = self._steady.near(self.point, parameters)
        return point if found[0] and not self._steady.with_balance(point, found)[0] else None
