"""The whole `kras certify` command on hundreds of real units: ACTIVSg2000 as it is, and with a leak.

As published, units on one bus integrate the same voltage, which gives zero eigenvalues.

Usage: python bench/many_units.py activsg2000.raw activsg2000.dyr
"""

import json
import sys
import tempfile
from pathlib import Path

import kras
from common import measured, target

if __name__ == "__main__":
    raw, published = map(Path, sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        study = Path(scratch) / "study.toml"
        for leak in (None, 0.01):
            study.unlink(missing_ok=True)
            kras.init_study(raw, study, dyr=published, integrator_leak=leak)
            seconds, memory, output = measured("-m", "kras", "certify", study, "--json")
            print(
                f"leak {leak}: {seconds:.0f} s, {memory:.0f} MB: {json.loads(output)['reason']}", flush=True
            )
            target("minutes for a verdict", seconds / 60, most=30)
