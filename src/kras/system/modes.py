"""What takes part in a mode, its shape, and whether it is local or between areas."""

import cmath
import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from kras.errors import some
from kras.system.linear_model import LinearModel
from kras.system.spectrum import Spectrum, damping_ratio
from kras.system.zero_modes import ZeroModes

_SAME = 1e-7  # eigenvalues this near are one that is repeated
_LEAST_SHARE = 1e-6
_ROTOR_SHARE = 0.1  # of the speeds in an electromechanical mode; a pure swing gives them a half
_COMMON_SHARE = 0.25  # the exciters' slow modes move the common speed too, through the loads
_HIGHEST_BETWEEN_AREAS = 1.0  # Hz
_MOVING = 0.2  # of the largest swing


@dataclass(frozen=True)
class Mode:
    """An eigenvalue `value` in 1/s, which stands for its conjugate too.

    `participation` gives the share of each state, such as "G1.omega", and `devices` that of each device,
    largest first. `shape` is the phasor of each rotor's speed, with the largest at 1. `kind` is "local",
    "between areas", "common frequency", "control" or "not oscillating". Identical units can repeat a mode
    `count` times; its shares are then the mean, and its shape is one of many.
    """

    value: complex
    kind: str
    participation: dict[str, float] = field(repr=False)
    devices: dict[str, float] = field(repr=False)
    shape: dict[str, complex] = field(repr=False)
    count: int = 1

    @property
    def hz(self) -> float:
        """Its frequency."""
        return self.value.imag / (2 * math.pi)

    @property
    def damping(self) -> float:
        """Its damping ratio."""
        return float(damping_ratio(self.value))

    @property
    def sides(self) -> tuple[list[str], list[str]]:
        """The rotors that swing with the largest one, and those that swing against it."""
        return _sides(self.shape)

    @property
    def swing(self) -> str:
        """As in "G1, G2 against G3, G4". It is empty unless rotors swing."""
        if self.kind not in ("local", "between areas"):
            return ""
        along, against = self.sides
        return f"{some(along, 4)} against {some(against, 4) or 'the rest of the grid'}"

    def as_entries(self) -> dict[str, object]:
        """For JSON. A shape's entry is its size and its angle in degrees."""
        shape = {name: [abs(swing), math.degrees(cmath.phase(swing))] for name, swing in self.shape.items()}
        numbers = {"real": self.value.real, "imag": self.value.imag, "hz": self.hz, "damping": self.damping}
        shares = {"participation": self.participation, "devices": self.devices}
        return {**numbers, "kind": self.kind, "count": self.count, **shares, "shape": shape}


def least_damped_first(spectrum: Spectrum) -> list[tuple[complex, int]]:
    """One of each pair of the modes that matter, each with how often it is repeated."""
    values = spectrum.values_that_matter
    values = values[values.imag >= 0]
    values = values[np.lexsort((-values.real, damping_ratio(values)))]
    listed = np.zeros(len(values), bool)
    found = []
    for row, value in enumerate(values.tolist()):
        if not listed[row]:
            same = ~listed & (np.abs(values - value) <= _SAME * abs(value))
            listed |= same
            found.append((value, int(same.sum())))
    return found


def modes_of(model: LinearModel, spectrum: Spectrum, most: int | None = None) -> list[Mode]:
    """The least damped modes of the model's `spectrum`. Each costs one sparse factorisation."""
    return [
        _mode(model, value, count) if value else _zero(count, spectrum.zero_modes)
        for value, count in least_damped_first(spectrum)[:most]
    ]


def _zero(count: int, zeros: tuple[ZeroModes, ...]) -> Mode:
    """A double zero has no participation factors, so the states behind it get equal shares."""
    states = [state for zero in zeros if not zero.harmless for state in zero.states]
    return Mode(0j, "not oscillating", *_shares(states, np.full(len(states), 1 / len(states))), {}, count)


def _mode(model: LinearModel, value: complex, count: int) -> Mode:
    right, left = (vectors[: model.pencil.states] for vectors in model.pencil.eigenvectors(value, count))
    factors = np.abs(np.sum(left * right, axis=1))
    factors /= factors.sum() or 1
    speeds = np.flatnonzero(model.roles == "speed")
    swings = right[speeds, 0]
    shape = {}
    if np.abs(swings).max(initial=0) > 1e-9 * np.abs(right[:, 0]).max():
        order = np.argsort(-np.abs(swings), kind="stable")
        shape = {model.state_names[speeds[k]][0]: complex(swings[k] / swings[order[0]]) for k in order}
    if not value.imag:
        kind = "not oscillating"
    else:
        share = factors[speeds].sum()
        kind = _kind_of_swing(model, value, shape) if share > _ROTOR_SHARE else "control"
        if kind == "common frequency" and share < _COMMON_SHARE:
            kind = "control"
    return Mode(value, kind, *_shares(model.state_names, factors), shape, count)


def _shares(states: list[tuple[str, str]], factors: np.ndarray) -> tuple[dict[str, float], dict[str, float]]:
    """By state and by device."""
    by_state = {}
    by_device: dict[str, float] = defaultdict(float)
    for state in np.argsort(-factors, kind="stable")[: np.count_nonzero(factors >= _LEAST_SHARE)].tolist():
        device, name = states[state]
        by_state[f"{device}.{name}"] = float(factors[state])
        by_device[device] += float(factors[state])
    return by_state, dict(sorted(by_device.items(), key=lambda item: -item[1]))


def _sides(shape: dict[str, complex]) -> tuple[list[str], list[str]]:
    moving = {name: swing for name, swing in shape.items() if abs(swing) >= _MOVING}
    return [name for name in moving if moving[name].real >= 0], [
        name for name in moving if moving[name].real < 0
    ]


def _kind_of_swing(model: LinearModel, value: complex, shape: dict[str, complex]) -> str:
    """By the kinetic energy of the rotors on the island of the largest swing."""
    network = model.equations.network
    by_name = {subsystem.name: subsystem for subsystem in model.equations.entries}
    island = network.island_of(by_name[next(iter(shape))].bus)
    rotors = [by_name[name] for name in shape if network.island_of(by_name[name].bus) == island]
    swings = np.array([shape[rotor.name] for rotor in rotors])
    inertias = np.array([rotor.device.inertia for rotor in rotors]) + 1e-12
    common = inertias @ swings / inertias.sum()
    node = model.equations.voltages[network.position[rotors[0].bus], 0]
    if any(node in framed.pairs for framed in model.equations.islands):  # no infinite bus to swing against
        if inertias.sum() * abs(common) ** 2 > 0.5 * inertias @ np.abs(swings) ** 2:
            return "common frequency"
        swings = swings - common
    if value.imag > 2 * math.pi * _HIGHEST_BETWEEN_AREAS:
        return "local"
    buses = np.array([rotor.bus for rotor in rotors])
    areas = network.buses.area[network.rows(buses)]
    members = (areas == np.unique(areas)[:, None]) * inertias
    of_whole_areas = np.sum(np.abs(members @ swings) ** 2 / members.sum(axis=1))
    if len(members) > 1 and of_whole_areas > 0.5 * inertias @ np.abs(swings) ** 2:
        return "between areas"
    moving = np.abs(swings) >= _MOVING * np.abs(swings).max()  # for a file whose areas say nothing
    wide = len(set(buses[moving])) > 2 and inertias[moving].sum() > 0.6 * inertias.sum()
    return "between areas" if wide else "local"
