"""Makes a device of each generator, from the parts that a dyr file has for it."""

from collections import defaultdict
from typing import Any

import numpy as np

from kras.devices.units.parts import PLANT_PARTS, SVC_PARTS, UNIT_PARTS, all_parts
from kras.devices.units.plant import idle_parts
from kras.errors import InputError, counted
from kras.files import PathLike, Problems
from kras.formats.dyr import Parts
from kras.grid.network import Network

Entries = dict[str, Any]
_NO_POWER = 1e-3  # of the rating; less is the power flow's rounding


def generator_devices(
    grid: Network, units: list[Parts], infinite_bus: int | None, source: PathLike
) -> tuple[list[Entries], list[str]]:
    """The devices, and notes on them. `source` is the network's file."""
    generators = grid.generators
    devices = []
    remarks: dict[str, list[str]] = defaultdict(list)
    problems = Problems(source)
    for row, bus in enumerate(generators.bus.tolist()):
        if bus == infinite_bus:
            continue
        device: Entries = {"name": f"G{bus}", "bus": bus}
        if np.count_nonzero(generators.bus == bus) > 1:
            label = grid.generator_labels[row]
            device |= {"name": f"G{bus}-{label}", "generator": label}
        with problems.gathering():
            entries, own_remarks = _device(grid, row, units[row], source)
            if entries["model"] == "source":
                device["name"] = device["name"].replace("G", "Grid", 1)
            devices.append(device | entries)
            for remark in own_remarks:
                remarks[remark].append(device["name"])
    problems.refuse()
    return devices, [f"{remark}: {counted(names, 'generator')}." for remark, names in remarks.items()]


def _device(grid: Network, row: int, parts: Parts, source: PathLike) -> tuple[Entries, list[str]]:
    """The device for one generator, and what is assumed in it."""
    generators = grid.generators
    mva = float(generators.mva[row])
    step_up = complex(generators.step_up[row])
    ratio = float(generators.step_up_ratio[row])
    model, kept = _acting_parts(parts)
    remarks = [
        f"The {parts[key]['model']} has nothing to act on, and is left out"
        for key in parts
        if key not in kept
    ]
    if model == "zip":
        return {"model": model}, [
            "Made negative loads, which a load scale changes too, as the dyr file has no machine for them",
            *remarks,
        ]
    if model == "source":
        impedance = (complex(generators.impedance[row]) + step_up) * ratio**2
        remark = "GENCLS with H = 0 is an infinite bus behind the generator's impedance"
        return {"model": model, "mva": mva, "r": impedance.real, "x": impedance.imag}, [remark, *remarks]
    if not generators.rated[row] and abs(generators.power[row]) * grid.base_mva > 2 * mva:
        raise InputError(
            f"{source}: the generator at bus {generators.bus[row]} has no rating (MBASE or sn_mva), and the "
            f"network's base of {mva:g} MVA is far below its output; give it one"
        )
    stated = generators.impedance[row].imag
    if stated and abs(kept.get("machine", {}).get("xd2", stated) - stated) > 0.01 * abs(stated):
        remarks.append(
            "The subtransient reactance is that of the dyr file, and the network's ZX differs from it"
        )
    if model == "svc" and abs(generators.power[row].real) * grid.base_mva > _NO_POWER * mva:
        remarks.append("A conductance gives the active power that the power flow has for a compensator")
    if step_up:
        kept["step_up"] = {"r": step_up.real, "x": step_up.imag, "ratio": ratio}
    return {"model": model, "mva": mva, **kept}, remarks


def _acting_parts(parts: Parts) -> tuple[str, Parts]:
    """The model of the device, and the parts that it takes."""
    idle: set[str] = set()
    if "machine" in parts:
        if parts["machine"].get("H") == 0:
            return "source", {"machine": parts["machine"]}
        model, kinds = "unit", UNIT_PARTS
        if parts["machine"]["model"] == "GENCLS" or "exciter" not in parts:
            idle = {"exciter", "stabiliser", "compensator"}
    elif "converter" in parts:
        model, kinds = "plant", PLANT_PARTS
        idle = set(idle_parts(all_parts()[parts["converter"]["model"]][1], set(parts)))
    elif "regulator" in parts:
        model, kinds = "svc", SVC_PARTS
    else:
        return "zip", {}
    return model, {key: parts[key] for key in kinds if key in parts and key not in idle}
