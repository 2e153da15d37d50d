"""Typical devices, sized to a network's generators. They are a place to start, not anyone's data."""

from typing import Any

import numpy as np

from kras.grid.flow import PowerFlow
from kras.grid.network import SLACK_BUS, Network

MIXES = ("mixed", "inverters")
NOTE = "The devices have typical values, sized to each generator. They are not this grid's own data."
_MACHINE_EVERY = 3


def typical_devices(network: Network, flow: PowerFlow, mix: str) -> list[dict[str, Any]]:
    """One for each bus with generation. The droop inverters fix the angle."""
    rows = np.flatnonzero(network.has_generator)
    output = np.abs(flow.generation[rows])
    rating = np.zeros(len(flow.bus))
    np.add.at(rating, network.rows(network.generators.bus), network.generators.rating)
    # A rating far above the output is usually a placeholder.
    sizes = np.maximum(np.clip(rating[rows], 1.25 * output, 3 * output), max(0.1 * np.median(output), 1e-3))
    producing = (flow.generation[rows].real > 0.5 * output) & (network.buses.type[rows] != SLACK_BUS)
    machines = set(rows[producing][::_MACHINE_EVERY]) if mix == "mixed" else set()
    # Of buses that are one node, only one can have an inverter that sets the voltage.
    machines |= set(rows) - set(rows[np.unique(network.node[rows], return_index=True)[1]])
    return [
        (_machine if row in machines else _inverter)(int(flow.bus[row]), size, network.base_mva)
        for row, size in zip(rows, sizes.tolist(), strict=True)
    ]


def _machine(bus: int, size: float, base_mva: float) -> dict[str, Any]:
    # This model has no dampers, governor or voltage regulator. The high D and the low xd stand for them.
    values = {
        "mva": _rounded(size * base_mva),
        "H": 4.0,
        "D": 0.1,
        "Td0": 6.0,
        "xd": 0.6,
        "xd1": 0.25,
        "xq": 0.55,
    }
    return {"name": f"SG{bus}", "bus": bus, "model": "sg", **values}


def _inverter(bus: int, size: float, base_mva: float) -> dict[str, Any]:
    droop = _rounded(0.05 / size)
    return {"name": f"CD{bus}", "bus": bus, "model": "cd", "tau1": 0.3, "tau2": 8.0, "d1": droop, "d2": droop}


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
