"""Finds the states and limiters of a diagram that take part in a small disturbance.

A zero gain, an engaged limiter or a dead band cuts a path. What lies behind the cut never moves, and what
lies before it is never seen. Left in, an integrator among them would show as a zero eigenvalue.
"""

from collections.abc import Callable, Sequence, Set

import numpy as np

from kras.devices.units.arithmetic import Pair, Signal
from kras.devices.units.switches import Kind
from kras.devices.units.tape import Layout, Role, Tape

NUDGE = 1e-30  # the imaginary step that carries a derivative
GROWING = 1e-9  # 1/s
_ALWAYS_KEPT = ("", "machine")  # the rotor and its windings
Probe = Callable[[Sequence[Signal], Pair], tuple[Tape, Pair]]


def needed_variables(
    layout: Layout, rest: np.ndarray, voltage: complex, probe: Probe, unbounding: Set[int]
) -> tuple[set[int], set[int]]:
    """The states to keep, and the limiters that act on them. A state that would grow is always kept.

    A limiter needs the states before it to bound the region, unless it is among `unbounding`.
    """
    count = len(rest)
    port = count  # the terminal counts as one more variable: its voltage acts, and its current is acted on
    # Beside the point at rest no signal is zero by chance, so a derivative is zero only where a path is cut.
    beside = rest + 1e-3 * np.random.default_rng(0).uniform(0.5, 1, count)
    acts_on = _derivatives(beside, voltage * (1.001 + 0.001j), probe, unbounding) != 0
    states = set(layout.places(Role.STATE))
    anchors = {port} | {k for k in states if layout.variables[k].part in _ALWAYS_KEPT}
    seen = _closure(acts_on, anchors)
    among_states = np.isin(np.arange(count + 1), [*states, port])
    moved = _closure(acts_on.T & among_states, anchors)
    kept = states & seen & moved
    if dropped := sorted(states - kept):
        alone = _derivatives(rest, voltage, probe, unbounding)[np.ix_(dropped, dropped)]
        if np.linalg.eigvals(np.nan_to_num(alone)).real.max() > GROWING:
            kept = states
    return kept, seen & set(layout.places(Role.LIMITER))


def _derivatives(values: np.ndarray, voltage: complex, probe: Probe, unbounding: Set[int]) -> np.ndarray:
    """Row i is about a state's rate, a limiter's distances or the current, and column j about a variable."""
    count = len(values)
    nudges = 1j * NUDGE * np.eye(count + 1)
    with np.errstate(all="ignore"):
        tape, current = probe(
            values[:, None] + nudges[:count], (voltage.real + nudges[-1], voltage.imag + 0.7 * nudges[-1])
        )
    matrix = np.zeros((count + 1, count + 1))
    for place, rate in tape.rates.items():
        matrix[place] = np.imag(rate) / NUDGE
    for place, distances in tape.distances.items():
        if place not in unbounding:
            matrix[place] = sum(np.abs(np.imag(distance)) for distance in distances) / NUDGE
    matrix[count] = (np.abs(np.imag(current[0])) + np.abs(np.imag(current[1]))) / NUDGE
    for place, switch in tape.switches.items():
        if switch.kind is Kind.BOUND:  # it counts as seen
            matrix[count, place] = 1
    return matrix


def _closure(links: np.ndarray, start: set[int]) -> set[int]:
    """All that rows of `links` lead to from `start`."""
    reached = np.isin(np.arange(len(links)), list(start))
    while not np.array_equal(wider := reached | links[reached].any(axis=0), reached):
        reached = wider
    return set(np.flatnonzero(reached).tolist())
