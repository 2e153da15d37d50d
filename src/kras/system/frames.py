"""Islands in which nothing fixes the angle, and the frame that follows each of them.

Turning such an island as a whole changes nothing. A subsystem's `turn` says how its states take part:
it is 1 at each angle, and 0 elsewhere.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kras.errors import quoted
from kras.grid.network import Network
from kras.system.subsystem import Subsystem

FRAME_GAIN = 20.0  # 1/s


@dataclass(frozen=True)
class Frame:
    """It turns at gain · Σ weight · Im(V / V⁰) over its buses, where V⁰ is the power flow's voltage."""

    gain: float
    weights: dict[int, float]

    def island(self, network: Network) -> int:
        """The one that it follows."""
        return network.island_of(next(iter(self.weights)))


@dataclass(frozen=True)
class Symmetry:
    """How a study's islands turn as a whole, and what keeps some from having a frame."""

    frames: tuple[Frame, ...]
    turns: dict[str, np.ndarray]  # of the subsystems under a frame whose states turn
    free_islands: int  # those with a frame, and those that an obstacle keeps from having one
    obstacles: tuple[str, ...]


def find_symmetry(network: Network, subsystems: Sequence[Subsystem]) -> Symmetry:
    """Gives a frame to each island whose devices all turn with it."""
    members = defaultdict(list)
    for subsystem in subsystems:
        turns_by_itself = subsystem.is_load and not subsystem.structure.states
        if len(subsystem.parameters) and not turns_by_itself:
            members[network.island_of(subsystem.bus)].append(subsystem)
    frames = []
    turns: dict[str, np.ndarray] = {}
    obstacles = []
    free_islands = 0
    for devices in members.values():
        found = []
        for device in devices:
            if (turn := turn_at(device, device.point)) is None:
                break
            found.append((device, turn))
        else:
            turning = [(device, turn) for device, turn in found if turn.any()]
            leading = [device for device, _ in turning if not device.is_load]
            free_islands += bool(leading)
            if uneven := [device for device, turn in found if not _turns_alike_nearby(device, turn)]:
                obstacles.append(
                    f"nothing fixes the angle, and the states of {quoted(uneven[0].name)} do not "
                    "turn with the "
                    "grid by a constant rule, as an angle does. "
                    "If they are phasors in the common frame, write "
                    "the device in a frame of its own, with an angle as a state"
                )
            elif leading:
                frames.append(Frame(FRAME_GAIN, _weights(leading)))
                turns |= {device.name: turn for device, turn in turning}
    return Symmetry(tuple(frames), turns, free_islands, tuple(obstacles))


def _weights(devices: list[Subsystem]) -> dict[int, float]:
    """By inertia, or by rating where there is none."""
    sizes = np.array([device.device.inertia for device in devices])
    if not sizes.any():
        sizes = np.array([device.device.rating or abs(device.power) + 1e-6 for device in devices])
    weights: dict[int, float] = defaultdict(float)
    for device, share in zip(devices, (sizes / sizes.sum()).tolist(), strict=True):
        if share:
            weights[device.bus] += share
    return dict(weights)


def _identity(subsystem: Subsystem, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The equations M·turn = b that say that the device turns with its port, each scaled to size 1."""
    outputs, jacobian, _ = subsystem.structure.linearise(subsystem.parameters, point)
    turned_input, turned_output = ([-pair[1], pair[0]] for pair in (point[-2:], outputs[-2:]))
    wanted = np.append(np.zeros(len(outputs) - 2), turned_output) - jacobian[:, -2:] @ turned_input
    sizes = np.abs(jacobian).sum(axis=1) + np.abs(wanted) + 1e-300
    return np.nan_to_num(jacobian[:, :-2] / sizes[:, None]), np.nan_to_num(wanted / sizes)


def _solves(matrix: np.ndarray, wanted: np.ndarray, turn: np.ndarray) -> bool:
    return bool(np.max(np.abs(matrix @ turn - wanted)) < 1e-11)


def turn_at(subsystem: Subsystem, point: np.ndarray) -> np.ndarray | None:
    """How its states move when its port turns by one radian. None where the device fixes the angle."""
    matrix, wanted = _identity(subsystem, point)
    named = np.array([float("angle" in state.role) for state in subsystem.device.states])
    if _solves(matrix, wanted, named):
        return named
    fitted: np.ndarray = np.linalg.lstsq(matrix, wanted)[0]
    return next((turn for turn in (np.round(fitted) + 0.0, fitted) if _solves(matrix, wanted, turn)), None)


def _turns_alike_nearby(subsystem: Subsystem, turn: np.ndarray) -> bool:
    nearby = subsystem.point + 1e-3 * np.random.default_rng(0).uniform(-1, 1, len(subsystem.point))
    return _solves(*_identity(subsystem, nearby), turn)
