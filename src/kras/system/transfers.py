"""Transfers between two areas: which units move, and what flows on the ties."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kras.errors import InputError, quoted, some
from kras.system.equations import Points
from kras.system.load_rule import Transfer
from kras.system.rests import injected_power
from kras.system.study import Study
from kras.system.subsystem import Subsystem
from kras.system.unit_limits import generating

TransferSource = str | Sequence[float]  # "1:2", "1:2:300", (1, 2) or (1, 2, 300)


def areas_of(study: Study, subsystems: Sequence[Subsystem]) -> np.ndarray:
    """The area of each one's bus."""
    network = study.network
    return network.buses.area[[network.row[subsystem.bus] for subsystem in subsystems]]


def read_transfer(study: Study, asked: TransferSource) -> tuple[Transfer, tuple[float, float] | None]:
    """The transfer, and the scales from the power flow to its MW, if those are given.

    The scales 0 to 2 span more than either area generates, so they hold every transfer that can be made.
    """
    try:
        parts: Any = asked.split(":") if isinstance(asked, str) else asked
        sending, receiving, *amount = map(float, parts)
        if len(amount) > 1 or sending % 1 or receiving % 1 or not all(map(math.isfinite, amount)):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"a transfer is FROM:TO or FROM:TO:MW, with two areas, such as 1:2:300, and not {quoted(asked)}"
        ) from None
    sides = _sides(study, int(sending), int(receiving))
    largest = study.network.base_mva * max(np.abs(side).sum() for side in sides)
    digit = 10.0 ** (math.floor(math.log10(largest)) - 1)
    transfer = Transfer(int(sending), int(receiving), float(f"{(largest // digit + 1) * digit:.3g}"))
    if not amount:
        return transfer, None
    # A larger amount is refused by the units' limits, with that reason; it must only have a scale.
    transfer = Transfer(transfer.sending, transfer.receiving, max(transfer.mw_per_scale, abs(amount[0])))
    scale = transfer.scale(amount[0])
    return transfer, (min(1.0, scale), max(1.0, scale))


def transfer_factors(study: Study, transfer: Transfer, scales: np.ndarray) -> np.ndarray:
    """A row for each scale, with a factor for each generating device. An area's units share by power."""
    sending, receiving = _sides(study, transfer.sending, transfer.receiving)
    slopes = np.sign(sending) / np.abs(sending).sum() - np.sign(receiving) / np.abs(receiving).sum()
    return 1 + np.outer((scales - 1) * transfer.mw_per_scale / study.network.base_mva, slopes)


def _sides(study: Study, sending: int, receiving: int) -> list[np.ndarray]:
    """For each of the two areas, the active power of each generating device, or zero outside it."""
    if sending == receiving:
        raise InputError(f"a transfer needs two different areas, and not area {sending} twice")
    network = study.network
    known = np.unique(network.buses.area).tolist()
    devices = generating(study)
    areas = areas_of(study, devices)
    powers = np.array([np.real(device.generation or 0) for device in devices])
    sides = []
    for area in (sending, receiving):
        if area not in known:
            raise InputError(f"{study.name} has no area {area}; its areas are {some(known)}")
        sides.append(powers * (areas == area))
        if np.abs(sides[-1]).sum() < 1e-9:
            raise InputError(f"{study.name} has no generation to move in area {area}")
    if len({network.island_of(devices[k].bus) for k in np.flatnonzero(sides[0] + sides[1])}) > 1:
        raise InputError(
            f"{study.name}: the units of areas {sending} and {receiving} are not all on one island"
        )
    return sides


def tie_flow(study: Study, transfer: Transfer, points: Points) -> np.ndarray:
    """At each point, the MW that leave the sending area over all of its ties, measured on its own side."""
    network = study.network
    branches = network.branches
    inside = network.buses.area == transfer.sending
    voltages = (points.values[:, study.equations.voltages] @ [1, 1j])[:, network.node]
    start, end = network.rows(branches.start), network.rows(branches.end)
    series = np.divide(1, branches.impedance, np.zeros(len(start), complex), where=branches.impedance != 0)
    near = voltages[:, start] / (branches.ratio * np.exp(1j * np.radians(branches.shift)))
    far = voltages[:, end]
    current = (near - far) * series
    leaving = [
        (near * current.conj()).real + np.abs(voltages[:, start]) ** 2 * branches.start_shunt.real,
        -(far * current.conj()).real + np.abs(far) ** 2 * branches.end_shunt.real,
    ]
    flow = leaving[0] @ (inside[start] & ~inside[end]) + leaving[1] @ (inside[end] & ~inside[start])
    # A tie with no impedance carries whatever the area's side of its node has left over.
    for node in np.unique(network.node[start[(series == 0) & (inside[start] != inside[end])]]).tolist():
        side = inside & (network.node == node)
        flow -= leaving[0] @ side[start] + leaving[1] @ side[end]
        flow -= np.abs(voltages) ** 2 @ (network.buses.shunt.real * side)
        for subsystem in study.subsystems:
            if side[network.row[subsystem.bus]]:
                flow += injected_power(study, subsystem, points).real
    return network.base_mva * flow
