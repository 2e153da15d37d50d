"""Every small-signal model that one subsystem may have at some steady states: its own, and its variants'."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from kras.devices.structure import ModelStructure
from kras.errors import InputError, quoted
from kras.system.equations import Points
from kras.system.study import Study
from kras.system.subsystem import Subsystem
from kras.system.tolerances import Tolerance, Uncertainty, Variant
from kras.system.true_models import Side, true_models

_NEWTON_STEPS = 6


@dataclass(frozen=True)
class LocalModel:
    """A true model, with an entry for each steady state and each variant of the device that has it.

    `rows` are the numbers of those steady states. `sides` and `fault` are as in a `TrueModel`.
    """

    rows: np.ndarray
    variants: tuple[Variant, ...]
    sides: tuple[Side, ...]
    fault: str = ""

    @property
    def structures(self) -> tuple[ModelStructure, ...]:
        return tuple(side.structure for side in self.sides)

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states on which its storage matrix acts."""
        return state_names(self.sides[0].structure)


def can_be_folded(subsystem: Subsystem, terminal: bool) -> bool:
    """With terminal ports the network is taken at each power flow, so it can take in any static load."""
    static = not (subsystem.structure.states or subsystem.regimes) and subsystem.device.port == "voltage"
    return subsystem.foldable or (terminal and static)


def state_names(structure: ModelStructure) -> tuple[str, ...]:
    """Of a model's states, in their order."""
    return tuple(coordinate.name for coordinate in structure.coordinates[:-2])


@overload
def turn_of(structure: ModelStructure, subsystem: Subsystem, turn: np.ndarray) -> np.ndarray: ...
@overload
def turn_of(structure: ModelStructure, subsystem: Subsystem, turn: None) -> None: ...
def turn_of(structure: ModelStructure, subsystem: Subsystem, turn: np.ndarray | None) -> np.ndarray | None:
    """A subsystem's `turn` under a frame, for the states of one of its models."""
    if turn is None or structure is subsystem.structure:
        return turn
    known = dict(zip(state_names(subsystem.structure), turn.tolist(), strict=True))
    return np.array(
        [known.get(state.name, float("angle" in state.role)) for state in structure.coordinates[:-2]]
    )


def local_models(
    subsystem: Subsystem,
    parameters: np.ndarray,
    points: np.ndarray,
    speeds: np.ndarray,
    variants: Sequence[Variant],
) -> list[LocalModel]:
    """For each of `variants`, at the steady states where the subsystem has these parameters and points.

    `speeds` are those of its frame there.
    """
    alike = defaultdict(list)
    for variant in variants:
        own = parameters, points
        if variant.subsystem is not subsystem:
            own = _in_place_of(subsystem, parameters, points, variant.subsystem)
        for model in true_models(variant.subsystem, *own, speeds):
            key = model.fault, *((side.structure, *side.kept.tolist()) for side in model.sides)
            alike[key].append((variant, model))
    return [
        LocalModel(
            np.concatenate([model.rows for _, model in found]),
            tuple(variant for variant, model in found for _ in model.rows),
            tuple(map(_joined, zip(*(model.sides for _, model in found), strict=True))),
            found[0][1].fault,
        )
        for found in alike.values()
    ]


def refuse_moving_parameters(study: Study, tolerances: Sequence[Tolerance], points: Points) -> None:
    """Where set-points stay, a parameter such as a droop moves the steady state of every device."""
    for subsystem in study.subsystems if tolerances else ():
        uncertainty = Uncertainty(study, subsystem, tolerances)
        parameters, z = study.equations.local(subsystem, points[:: 1 + len(points) // 16])
        for name, offsets in zip(uncertainty.names, np.eye(len(uncertainty.names)), strict=True):
            other = uncertainty.variant(study, subsystem, offsets.tolist()).subsystem
            outputs = other.structure.evaluate(*_in_place_of(subsystem, parameters, z, other))
            own = subsystem.structure.evaluate(parameters, z)
            rates = np.abs(outputs[:, :-2]).max(axis=1) - np.abs(own[:, :-2]).max(axis=1)
            if np.any(np.abs(rates) + np.abs(outputs[:, -2:] - own[:, -2:]).max(axis=1) > 1e-7):
                raise InputError(
                    f"with fixed set-points, {name} of {quoted(subsystem.name)} moves the steady state of "
                    "the other devices too, so it can have no tolerance there. With --dispatch it can"
                )


def _joined(sides: Sequence[Side]) -> Side:
    if len(sides) == 1:
        return sides[0]
    parameters, points = (
        np.vstack([side.parameters for side in sides]),
        np.vstack([side.points for side in sides]),
    )
    return Side(sides[0].structure, parameters, points, sides[0].kept)


def _in_place_of(
    subsystem: Subsystem, parameters: np.ndarray, points: np.ndarray, other: Subsystem
) -> tuple[np.ndarray, np.ndarray]:
    """The steady states of `other` with the subsystem's inputs. Whether the outputs agree is not tested.

    Where the subsystem was put at rest anew, so is `other`. Where it kept its set-points, so does `other`.
    """
    structure = other.structure
    own_parameters = np.tile(other.parameters, (len(points), 1))
    own_points = np.tile(other.point, (len(points), 1))
    moved = np.any(points != subsystem.point, axis=1)
    setpoints = list(subsystem.setpoint_places.values())
    reset = moved & np.any(parameters[:, setpoints] != subsystem.parameters[setpoints], axis=1)
    own_points[:, -2:] = points[:, -2:]
    if not moved.any():
        return own_parameters, own_points
    outputs = subsystem.structure.evaluate(parameters, points)
    if reset.any():
        u, y = points[reset, -2:] @ [1, 1j], outputs[reset, -2:] @ [1, 1j]
        voltages, drawn = (u, y) if subsystem.device.port == "voltage" else (y, u)
        devices, states, found = other.device.at_other_rests(voltages, -drawn)
        own_parameters[reset] = structure.parameter_rows(devices, len(voltages))
        own_points[reset, :-2] = np.where(found[:, None], states, np.nan)
    if len(kept := np.flatnonzero(moved & ~reset)):
        names = state_names(subsystem.structure)
        shared = np.array([[name == own for own in state_names(structure)] for name in names], float)
        own_points[kept, :-2] += (points[kept, :-2] - subsystem.point[:-2]) @ shared
        wanted = np.hstack([outputs[kept, :-2] @ shared, outputs[kept, -2:]])  # angles turn with a frame
        for _ in range(_NEWTON_STEPS):
            found_outputs, jacobians, _ = structure.linearise(own_parameters[kept], own_points[kept])
            inverses = np.linalg.pinv(np.nan_to_num(jacobians[..., :-2], posinf=0, neginf=0))
            own_points[kept, :-2] -= (inverses @ (found_outputs - wanted)[..., None])[..., 0]
    return own_parameters, own_points
