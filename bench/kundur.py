"""The widest load range that certifies on Kundur's system as ANDES ships it, beside the stable range."""

import importlib.util
import tempfile
from pathlib import Path

import kras
from common import target
from kras.search.widest import stable_until

FILES = Path(importlib.util.find_spec("andes").origin).parent / "cases" / "kundur"

with tempfile.TemporaryDirectory() as folder:
    study = kras.init_study(
        FILES / "kundur.raw", Path(folder) / "study.toml", dyr=FILES / "kundur_full.dyr", infinite_bus=1
    )
print(
    f"The eigenvalues are stable from load scale {stable_until(study, 0):.2f} to "
    f"{stable_until(study, 3):.2f}."
)
for filters in ("3.6", "0.52,4.6"):  # the poles that auto picks
    low, high = 0.0, 0.02
    for _ in range(4):
        middle = (low + high) / 2
        fits = kras.certify(study, loads=(1 - middle, 1 + middle), filters=filters, method="newton").certified
        low, high = (middle, high) if fits else (low, middle)
    print(f"With filters at {filters} rad/s, {1 - low:.4f} to {1 + low:.4f} certifies.", flush=True)
target(
    "certified change of load, in %",
    2 if kras.certify(study, loads=(0.98, 1.02)).certified else 100 * low,
    least=2,
)
