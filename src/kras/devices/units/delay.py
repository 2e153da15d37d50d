"""How closely a delay must be approximated, and the Padé approximation that does it."""

import dataclasses
import functools
import math

import numpy as np

from kras.devices.base import Coordinate
from kras.devices.units.tape import Layout

PHASE_ERROR = 1e-5  # rad, up to the highest frequency that matters
HIGHEST_ORDER = 20
_SMALL_LOOP_GAIN = 0.25
_ELECTROMECHANICAL = 15.0  # rad/s; modes below it always matter
_HEADROOM = 1.5  # for other steady states, and for the grid's part in the loop
_FREQUENCIES = np.geomspace(1, 1e5, 400)  # rad/s


@functools.cache
def pade_sections(order: int) -> tuple[tuple[float, float], ...]:
    """Natural frequency and damping ratio of each all-pass section, for a delay of 1 s and an even order."""
    terms = [math.comb(order, k) / math.perm(2 * order, k) for k in range(order + 1)]
    poles = [pole for pole in np.roots(terms[::-1]).tolist() if pole.imag > 0]
    return tuple(sorted((abs(pole), -pole.real / abs(pole)) for pole in poles))


def phase_error(order: int, angle: float) -> float:
    """A bound on the Padé approximation's error, wherever the delay's own phase is at most `angle`."""
    return angle ** (2 * order + 1) / (math.perm(2 * order, order) * math.perm(2 * order + 1, order + 1))


def highest_frequency(matrix: np.ndarray, state: int, seconds: float) -> float:
    """Above it the device has no lightly damped mode, and the gain around the delay is small.

    `matrix` is the device's state matrix at a fixed terminal voltage, in which `state` is the delay's.
    """
    values = np.linalg.eigvals(matrix)
    ringing = np.abs(values[values.real > -0.5 * np.abs(values)].imag).max(initial=_ELECTROMECHANICAL)
    frequencies = _FREQUENCIES[ringing < _FREQUENCIES]
    unit = np.eye(len(matrix))
    answers = np.linalg.solve(1j * frequencies[:, None, None] * unit - matrix, unit[:, [state]])[:, state, 0]
    # With the loop gain L, the delay's input is 2 L / (1 + L) times its state.
    returned = 1 + (1j * frequencies - 1 / answers) * seconds / 2
    large = np.abs(returned) > _SMALL_LOOP_GAIN * np.abs(2 - returned)
    return _HEADROOM * float(frequencies[large].max(initial=ringing))


def needed_order(seconds: float, frequency: float) -> int:
    """The lowest that is good up to that frequency, or 0 if none is."""
    orders = (1, *range(2, HIGHEST_ORDER + 1, 2))
    return next((order for order in orders if phase_error(order, seconds * frequency) <= PHASE_ERROR), 0)


def with_refined_delays(layout: Layout, keep_first_order: bool = False) -> tuple[Layout, list[int]]:
    """With the states that each delay needs. Also, for each state, the variable whose value it has at rest.

    That is -1 for a state that rests at zero.
    """
    variables = list(layout.variables)
    states = list(layout.states)
    sources = list(states)
    refined = []
    for place, needed in layout.delay_orders:
        order = needed or HIGHEST_ORDER
        if order == 1 or place not in states:
            continue
        added = tuple(range(len(variables), len(variables) + order))
        name = variables[place].coordinate.name
        variables += [
            variables[place]._replace(coordinate=Coordinate(f"{name}_{k + 1}")) for k in range(order)
        ]
        entry = states.index(place)
        replaced = slice(entry + keep_first_order, entry + 1)
        states[replaced] = added
        sources[replaced] = [place, -1] * (order // 2)
        refined.append((place, added))
    changes = {"variables": tuple(variables), "states": tuple(states), "refined": tuple(refined)}
    return dataclasses.replace(layout, **changes), sources  # type: ignore[arg-type]
