"""ADMM's iterations, with and without the p-check, and those of the paper's algorithm as printed.

Usage: python bench/admm.py [--no-plain]
"""

import sys
import tempfile
import time
from pathlib import Path

import kras
from common import CASES, ROOT, kundur, target

FILTERS = {"machines39": "6", "kundur": "3.6"}


def count(study, method, p_check, most=1000):
    began = time.perf_counter()
    result = kras.certify(
        study,
        method=method,
        filters=FILTERS.get(study.name, "none"),
        admm=kras.AdmmOptions(p_check=p_check, max_iterations=most),
    )
    verdict = "certified" if result.certified else f"not certified: {result.reason[:90]}"
    print(
        f"{study.name:18}{method:12}{'on' if p_check else 'off':8}{result.iterations:6}"
        f"{time.perf_counter() - began:8.0f} s  {verdict}",
        flush=True,
    )
    return result


def main():
    print("study             method      p-check  count    time")
    with tempfile.TemporaryDirectory() as folder:
        studies = [
            kras.load_study(name)
            for name in ("ieee118", "ieee9", "ieee39", ROOT / "tests/data/machines39.toml")
        ]
        studies += [
            kras.init_study(CASES / f"{case}.m", Path(folder) / f"{case}.toml")
            for case in ("case30", "case57", "case_ACTIVSg200", "case300")
        ]
    results = [count(study, "admm", p_check) for study in [*studies, kundur()] for p_check in (True, False)]
    target("iterations on ieee118", results[0].iterations if results[0].certified else float("inf"), most=50)
    if "--no-plain" in sys.argv:
        return
    for study, most in ((studies[1], 1000), (studies[2], 1000), (studies[0], 300)):
        for p_check in (True, False):
            count(study, "admm-plain", p_check, most)


if __name__ == "__main__":
    main()
