"""Public pairs of raw and dyr files, as they are: the verdict, the load range with dispatch, and the time.

Usage: python bench/real_grids.py [FOLDER WITH MORE PAIRS] [NAME ...]
"""

import sys
import time
from pathlib import Path

import kras
from common import ANDES_CASES, study_of


def pairs(folder):
    yield from (
        (ANDES_CASES / raw, ANDES_CASES / dyr)
        for raw, dyr in (
            ("kundur/kundur.raw", "kundur/kundur_full.dyr"),
            ("ieee14/ieee14.raw", "ieee14/ieee14.dyr"),
            ("wecc/wecc.raw", "wecc/wecc_gencls.dyr"),
            ("wecc/wecc.raw", "wecc/wecc_full.dyr"),
            ("npcc/npcc.raw", "npcc/npcc_full.dyr"),
            ("nordic44/N44_BC.raw", "nordic44/N44_BC.dyr"),
        )
    )
    yield from ((dyr.with_suffix(".raw"), dyr) for dyr in sorted(folder.glob("*.dyr") if folder else ()))


def row(raw, dyr):
    study = study_of(raw, dyr)
    began = time.perf_counter()
    result = kras.certify(study, dispatch=True, widen=True)
    seconds = time.perf_counter() - began
    units = sum(bool(subsystem.structure.states) for subsystem in study.subsystems)
    cells = [
        dyr.stem,
        units,
        study.equations.states,
        "stable" if kras.eigenvalues(study).stable else "not stable",
    ]
    if not result.certified:
        return [*cells, result.reason, "", "", "", f"{seconds:.0f}"]
    ranges = kras.load_range(result)
    intervals = ["{:g} to {:g}".format(*ends) if ends else "" for ends in (ranges.system, ranges.stable)]
    return [*cells, "certified", len(result.certificate.filters), *intervals, f"{seconds:.0f}"]


if __name__ == "__main__":
    folder = next((Path(word) for word in sys.argv[1:] if Path(word).is_dir()), None)
    names = [word for word in sys.argv[1:] if not Path(word).is_dir()]
    print("| Case | Units | States | Eigenvalues | Verdict | Filters | Certified | Stable | Seconds |")
    for raw, dyr in pairs(folder):
        if dyr.stem in names or not names:
            print("|", " | ".join(map(str, row(raw, dyr))), "|", flush=True)
