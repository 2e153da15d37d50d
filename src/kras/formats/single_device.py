"""A study of one device with no grid: it faces an infinite bus through a line."""

import cmath
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kras.formats.matrix_files import with_matrices_read
from kras.grid.readers import read_network
from kras.system.placement import build_study
from kras.system.study import Study
from kras.tables import Table

_LINE = {"r": 0.01, "x": 0.1}


def device_study(
    device: Mapping[str, Any],
    *,
    voltage: complex = 1.0,
    power: complex = 0.0,
    line: complex = complex(*_LINE.values()),
    frequency: float | None = None,
    swing: str = "torque",
) -> Study:
    """Returns the study of one device that faces an infinite bus.

    `device` has the keys of a study's device, but no bus. It injects `power` at `voltage`. Units need the
    `frequency` in Hz, and `swing` is their swing equation: "torque" or "power".

    All is in per unit on 100 MVA. Certifying this study finds a P and an X for the device that still
    leave room for a grid with the impedance `line`.
    """
    voltage = complex(voltage)
    power = complex(power)
    line = complex(line)
    point = {"V": abs(voltage), "angle": cmath.phase(voltage), "P": power.real, "Q": power.imag}
    entries = {
        "device": device,
        "point": point,
        "line": {"r": line.real, "x": line.imag},
        "frequency": frequency,
        "swing": swing,
    }
    return study_from_table(Table(entries, "the device"))


def study_from_table(table: Table) -> Study:
    """The study for a table with `device`, and perhaps `point`, `line`, `frequency` and `swing`."""
    device = table.table("device")
    point = table.table("point", {})
    line = table.table("line", _LINE)
    point.allow_only(("V", "angle", "P", "Q"))
    line.allow_only(_LINE)
    name = device.text("name", "device")
    voltage = cmath.rect(point.number("V", 1.0, "positive"), point.number("angle", 0.0))
    power = complex(point.number("P", 0.0), point.number("Q", 0.0))
    impedance = complex(line.number("r", 0.0), line.number("x"))
    far = voltage - impedance * (power / voltage).conjugate()
    buses = [
        [k + 1, kind, 0, 0, 0, 0, 1, abs(v), math.degrees(cmath.phase(v))]
        for k, (kind, v) in enumerate([(1, voltage), (3, far)])
    ]
    generators = [
        [1, 100 * power.real, 100 * power.imag, 0, 0, abs(voltage), 100, 1],
        [2, 0, 0, 0, 0, abs(far), 100, 1],
    ]
    branch = [1, 2, impedance.real, impedance.imag, 0, 0, 0, 0, 0, 0, 1]
    network = read_network({"baseMVA": 100, "bus": np.array(buses), "gen": generators, "branch": branch})
    entries = {
        "frequency": table.get("frequency", None),
        "swing": table.get("swing", "torque"),
        "notes": [
            f"One device, facing an infinite bus through {impedance.real:g} + {impedance.imag:g}j p.u."
        ],
        "device": [
            {**device.entries, "name": name, "bus": 1},
            {"name": f"grid of {name}", "bus": 2, "model": "source"},
        ],
    }
    entries["device"] = with_matrices_read(entries["device"], Path(), lambda k, key: device.place(key))
    return build_study(name, Table(entries, table.place), network, lambda k, key: device.place(key))
