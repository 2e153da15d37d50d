"""Runs each of the less common models in the sweep kernel, against the reference backend.

Compiling them takes a minute or two, which is why no test does.
"""

import sys

import numpy as np

import kras
from common import ROOT, target

sys.path.insert(0, str(ROOT / "tests"))
from devices.records import EXAMPLES
from support import alone

if __name__ == "__main__":
    for name, (device, power) in EXAMPLES.items():
        region = kras.certify(alone(device, power=power)).certificate.region("device")
        low, high = region.subsystem.box(1e-5)
        points = np.random.default_rng(0).uniform(low, high, (50, len(low)))
        native, reference = (region.margin(points, backend=backend) for backend in ("native", "reference"))
        target(
            f"{name}: the kernel's error",
            np.abs(native - reference).max() / np.abs(reference).max(),
            most=1e-6,
        )
