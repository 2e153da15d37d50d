"""Tests that a following frame changes nothing: every subsystem of its island must turn with its port.

Where anything fixes the angle, the frame's speed is real feedback, and could hide an unstable mode.
"""

import numpy as np

from kras.certificate.model import Certificate
from kras.certificate.region import Region
from kras.devices.structure import Linearisation, ModelStructure
from kras.errors import quoted

_FINITE_TURNS = 0.7, -2.3  # rad
_TOLERANCE = 1e-11  # of the size of an equation's terms


def framed_islands(certificate: Certificate) -> list[int]:
    """The island that each frame follows."""
    return [frame.island(certificate.study.network) for frame in certificate.frames]


def frame_fault(certificate: Certificate) -> str | None:
    """What is wrong with the frames, before any operating point is looked at."""
    study = certificate.study
    network = study.network
    listed = {study.by_name[name].bus for name in certificate.matrices}
    for frame in certificate.frames:
        weights = np.array(list(frame.weights.values()))
        if not (frame.gain > 0 and np.all(weights >= 0) and abs(weights.sum() - 1) < 1e-9):
            return "a frame needs a positive gain, and weights that are not negative and add up to 1"
        if not listed >= set(frame.weights) or len({network.island_of(bus) for bus in frame.weights}) > 1:
            return "a frame must follow buses of one island, each with a subsystem that has matrices"
    islands = framed_islands(certificate)
    if len(set(islands)) < len(islands):
        return "two frames follow one island"
    for name in certificate.turns:
        if network.island_of(study.by_name[name].bus) not in islands:
            return f"{quoted(name)} has a turn, and its island has no frame"
    return None


def turns_with_its_port(
    structure: ModelStructure,
    turns: np.ndarray,
    parameters: np.ndarray,
    points: np.ndarray,
    found: Linearisation,
) -> np.ndarray:
    """For each row: A r + B J u = 0 and C r + D J u = J y, and the same for a few finite turns."""
    motion = np.column_stack([turns, -points[:, -1], points[:, -2]])
    wanted = np.column_stack([np.zeros(turns.shape), -found.outputs[:, -1], found.outputs[:, -2]])
    with np.errstate(all="ignore"):
        sizes = (np.abs(found.jacobians) @ np.maximum(1, np.abs(points))[..., None])[..., 0] + np.abs(
            found.outputs
        )
        sizes[:, -2:] = sizes[:, -2:].sum(axis=1, keepdims=True)
        holds = np.abs((found.jacobians @ motion[..., None])[..., 0] - wanted) <= _TOLERANCE * sizes
        for angle in _FINITE_TURNS:
            rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            outputs = structure.evaluate(
                parameters, np.hstack([points[:, :-2] + angle * turns, points[:, -2:] @ rotation])
            )
            expected = np.hstack([found.outputs[:, :-2], found.outputs[:, -2:] @ rotation])
            holds &= np.abs(outputs - expected) <= _TOLERANCE * sizes
    return holds.all(axis=1)


def turn_fault(region: Region, points: np.ndarray) -> str | None:
    """Whether the region's model fails to turn with its port at any of these points, in words."""
    if region.turn is None:
        return None
    structure = region.subsystem.structure
    parameters = np.broadcast_to(region.subsystem.parameters, (len(points), structure.parameters))
    turning = turns_with_its_port(
        structure,
        np.tile(region.turn, (len(points), 1)),
        parameters,
        points,
        structure.linearise(parameters, points),
    )
    return None if turning.all() else f"{quoted(region.name)} does not turn with the grid"
