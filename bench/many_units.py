"""The whole `kras certify` command on hundreds of real units: ACTIVSg2000 as it is, and made stable.

As published, units on one bus integrate the same voltage, which gives zero eigenvalues. In the stable form,
the first such unit on each bus keeps its exciter, and the others get a proportional one.

Usage: python bench/many_units.py activsg2000.raw activsg2000.dyr
"""

import json
import sys
import tempfile
from pathlib import Path

import kras
from common import measured, target

INTEGRATING = ("ESST4B", "EXPIC1")


def with_one_integrator_a_bus(dyr):
    taken = set()
    for record in dyr.split("/")[:-1]:
        bus, model, unit, *_ = record.replace("'", " ").split()
        if model in INTEGRATING and bus in taken:
            yield f"\n{bus} 'SEXS' {unit} 0.1 10 100 0.05 -10 10 /"
        else:
            yield f"{record}/"
        if model in INTEGRATING:
            taken.add(bus)


if __name__ == "__main__":
    raw, published = map(Path, sys.argv[1:])
    with tempfile.TemporaryDirectory() as scratch:
        stable, study = Path(scratch) / "stable.dyr", Path(scratch) / "study.toml"
        stable.write_text("".join(with_one_integrator_a_bus(published.read_text())))
        for dyr in (published, stable):
            study.unlink(missing_ok=True)
            kras.init_study(raw, study, dyr=dyr)
            seconds, memory, output = measured("-m", "kras", "certify", study, "--json")
            print(f"{dyr.name}: {seconds:.0f} s, {memory:.0f} MB: {json.loads(output)['reason']}", flush=True)
            target("minutes for a verdict", seconds / 60, most=30)
