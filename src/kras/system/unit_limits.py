"""The active and reactive limits of each generating device, and the sharing of power within them."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kras.devices.source import Source, SourceBehindImpedance
from kras.errors import counted
from kras.grid.network import NO_LIMIT
from kras.system.study import Study
from kras.system.subsystem import Subsystem

_ROUNDING = 0.005  # p.u.; what a file's digits and its tool's tolerance explain
_SLIGHTLY = 0.1  # of a unit's apparent power


def generating(study: Study) -> list[Subsystem]:
    """The devices that dispatch moves. A generator that was made a negative load counts among the loads."""
    return [one for one in study.subsystems if one.generation is not None and not one.is_load]


@dataclass(frozen=True)
class UnitLimits:
    """An entry for each generating device, in per unit, which holds its power at the power flow.

    `notes` say which of the file's limits are missing, or contradict the power flow.
    """

    p_min: np.ndarray
    p_max: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    notes: tuple[str, ...] = ()

    @classmethod
    def none(cls, count: int) -> "UnitLimits":
        """For that many devices with no limits."""
        endless = np.full(count, np.inf)
        return cls(-endless, endless, -endless, endless)


def unit_limits(study: Study) -> UnitLimits:
    """The file's limits, as far as its own power flow bears them out. An infinite bus has none."""
    devices = generating(study)
    shares = _generator_shares(study, devices)
    generators = study.network.generators
    power = np.array([device.generation for device in devices], complex)
    infinite = np.array([isinstance(one.device, Source | SourceBehindImpedance) for one in devices], bool)
    near = np.maximum(_ROUNDING, _SLIGHTLY * np.abs(power))
    notes = []

    def note(chosen: np.ndarray, text: str) -> None:
        if chosen.any():
            notes.append(text.format(counted([devices[k].name for k in np.flatnonzero(chosen)], "unit", 3)))

    def checked(own: np.ndarray, low: np.ndarray, high: np.ndarray, kind: str) -> list[np.ndarray]:
        low, high = (
            shares @ np.where(np.abs(end) < NO_LIMIT, end, np.copysign(np.inf, end)) for end in (low, high)
        )
        low[infinite], high[infinite] = -np.inf, np.inf
        note(np.isinf(high) & ~infinite, f"the file gives no upper limit of {kind} power for {{}}")
        past = np.maximum(own - high, low - own)
        placeholders = (low >= high) & (past > _ROUNDING)
        ignored = placeholders | (past > near)
        note(ignored, f"a limit of {kind} power that contradicts the power flow is ignored for {{}}")
        note(
            (past > _ROUNDING) & ~ignored,
            f"the power flow is a little past a limit of {kind} power, and counts as that limit, for {{}}",
        )
        return [
            np.where(placeholders | (low - own > near), -np.inf, np.minimum(low, own)),
            np.where(placeholders | (own - high > near), np.inf, np.maximum(high, own)),
        ]

    p_min, p_max = checked(power.real, generators.p_min, generators.p_max, "active")
    q_min, q_max = checked(power.imag, generators.q_min, generators.q_max, "reactive")
    p_min[np.isinf(p_min) & (power.real >= 0) & ~infinite] = 0  # a generator does not become a motor
    note(infinite, "an infinite bus has no limits: {}")
    return UnitLimits(p_min, p_max, q_min, q_max, tuple(notes))


def _generator_shares(study: Study, devices: list[Subsystem]) -> sparse.csr_array:
    """For each device, its share of each of the network's generators."""
    network = study.network
    labels = {
        entry["name"]: str(entry["generator"]) for entry in study.entries["device"] if "generator" in entry
    }
    unnamed: dict[int, dict[str, int]] = defaultdict(dict)
    for row, (bus, label) in enumerate(
        zip(network.generators.bus.tolist(), network.generator_labels, strict=True)
    ):
        unnamed[bus][label] = row
    named = {}
    takers = defaultdict(dict)  # type: ignore[var-annotated]
    for one in study.subsystems:
        if one.name in labels:
            named[one] = unnamed[one.bus].pop(labels[one.name])
        elif one.generation is not None:
            takers[one.bus][one] = abs(one.generation) + 1e-12
    shares = sparse.lil_array((len(devices), len(network.generators.bus)))
    for k, device in enumerate(devices):
        if device in named:
            shares[k, named[device]] = 1
        else:
            sizes = takers[device.bus]
            shares[k, list(unnamed[device.bus].values())] = sizes[device] / sum(sizes.values())
    return shares.tocsr()


class Pools:
    """Devices in groups, each of which supplies an amount together. Arrays have a row for each condition."""

    def __init__(self, group: np.ndarray, count: int) -> None:
        self.group = group
        self._members = sparse.csr_array(
            (np.ones(len(group)), (group, np.arange(len(group)))), (count, len(group))
        )

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum over each group."""
        return (self._members @ values.T).T

    def shared(
        self, start: np.ndarray, amounts: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Adds each group's amount to `start` by `weights`, and holds a device once it is at a limit.

        Also returns what is left of each amount, which is zero unless the whole group is held.
        """
        powers = start.copy()
        left = amounts.copy()
        rows = np.arange(len(start))
        for _ in range(len(self.group) + 1):
            wanted = left[rows][:, self.group]
            own = powers[rows]
            movable = weights * np.where(wanted > 0, own < high, (wanted < 0) & (own > low))
            totals = self.totals(movable)
            moved = own + wanted * movable / np.where(totals > 0, totals, 1)[:, self.group]
            powers[rows] = held = np.where(movable > 0, np.clip(moved, low, high), own)
            spilled = self.totals(moved - held)
            left[rows] = np.where(totals > 0, spilled, left[rows])
            rows = rows[np.any(np.abs(spilled) > 0, axis=1)]
            if not len(rows):
                break
        return powers, left
