"""The sweep engine against that of the release cf51c77: speed as ratios in one run, and the same answers.

Usage: python bench/against_release.py [FOLDER]

FOLDER holds a copy of that release. By default it is taken from git.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from common import ANDES_CASES, ROOT, target

RELEASE, ROUNDS = "cf51c77", 3
# It runs each line that it is sent, and prints the line's value and its seconds of processor time.
WORKER = """
import json, sys, time
import numpy as np, kras
from kras.regions.axes import Axes
def swept(region, *arguments, **options):
    found = kras.sweep(region, *arguments, **options)
    return [found.inside, found.worst_point.tolist(), np.array(found.corners).tolist()]
for line in sys.stdin:
    began = time.process_time()
    value = eval(line)
    print(json.dumps([value, time.process_time() - began]), flush=True)
"""


class Worker:
    """A Python process with the kras of one folder."""

    def __init__(self, folder):
        paths = os.pathsep.join(str(Path(folder) / part) for part in ("src", "kernels"))
        self._process = subprocess.Popen(
            [sys.executable, "-c", WORKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONPATH": paths},
        )

    def __call__(self, expression):
        print(expression, file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())


def costs(jobs):
    """Seconds for a sample in each round. A job is a worker, its expression and the number of samples."""
    rounds = [
        [worker(expression)[1] / count for worker, expression, count in jobs.values()] for _ in range(ROUNDS)
    ]
    return dict(zip(jobs, np.transpose(rounds), strict=True))


def check_same(old, new, sweep):
    """The count and the worst sample. An operating point may differ in its last bit."""
    (theirs, their_worst, _), (ours, our_worst, _) = old(sweep)[0], new(sweep)[0]
    assert ours == theirs and np.allclose(our_worst, their_worst, rtol=1e-12, atol=1e-14), sweep
    return ours


def coordinates(old, new, name, box, count):
    """How many times as fast the sweep is."""
    sweep = f"swept({name}, {count}, {box})"
    share = check_same(old, new, sweep) / count
    found = costs({"old": (old, sweep, count), "new": (new, sweep, count)})
    ratio = np.median(found["old"] / found["new"])
    print(f"{name:6}{100 * share:9.1f} %{1e9 * np.median(found['new']):9.1f} ns{ratio:9.2f}x", flush=True)
    return ratio


def at_rest(old, new, axes, few):
    """What a sample costs, in samples of coordinates. Each box is one that lies about half inside."""
    box, own = (old(f"swept(unit, 1, axes={names!r})")[0][2] for names in (axes, None))
    values = f"np.random.default_rng(0).uniform(*{box}, ({few}, 2))"
    theirs = np.array(old(f"Axes(unit, {axes!r}).margins({values}).tolist()")[0])
    ours = np.array(new(f"Axes(unit, {axes!r}).margins({values}, 'native').tolist()")[0])
    assert np.allclose(ours, theirs, rtol=1e-6, atol=1e-7), "the margins differ"
    sweep = f"swept(unit, {{}}, {box}, axes={axes!r})"
    check_same(old, new, sweep.format(few))
    found = costs(
        {
            "old": (old, sweep.format(few), few),
            "new": (new, sweep.format(4 * 10**6), 4 * 10**6),
            "coordinates": (new, f"swept(unit, 10**7, {own})", 10**7),
        }
    )
    print(
        f"{axes} of a Kundur unit: {np.median(found['old'] / found['new']):.0f} times as fast as in {RELEASE}"
    )
    target(
        f"a sample of {axes}, in samples of coordinates",
        np.median(found["new"] / found["coordinates"]),
        most=20,
    )


def main(folder):
    release = sys.argv[1] if sys.argv[1:] else folder
    if not sys.argv[1:]:
        archive = subprocess.run(
            ["git", "-C", ROOT, "archive", RELEASE], check=True, capture_output=True
        ).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    old, new = Worker(release), Worker(ROOT)
    raw, dyr = (str(ANDES_CASES / "kundur" / name) for name in ("kundur.raw", "kundur_full.dyr"))
    kundur = f"kras.init_study({raw!r}, {str(folder / 'kundur.toml')!r}, dyr={dyr!r}, infinite_bus=1)"
    grids = {"ieee39": "kras.load_study('ieee39'), box=0.01", "kundur": f"{kundur}, filters='1,6'"}
    regions = {
        "sg": ("ieee39", "SG3"),
        "pll": ("ieee39", "PLL1"),
        "cd": ("ieee39", "CD1"),
        "unit": ("kundur", "G2"),
    }
    for grid, arguments in grids.items():
        old(f"kras.certify({arguments}).certificate.save({str(folder / grid)!r})")
    for name, (grid, device) in regions.items():
        for worker in (old, new):
            worker(
                f"globals().update({name}=kras.load_certificate({str(folder / grid)!r}).region({device!r}))"
            )

    print(f"model    inside   a sample   over {RELEASE}")
    sg = coordinates(old, new, "sg", 0.02, 10**8)
    for name, count in {"sg": 5 * 10**7, "pll": 5 * 10**7, "cd": 10**8, "unit": 2 * 10**7}.items():
        coordinates(old, new, name, old(f"swept({name}, 1)")[0][2], count)
    target("the sweep of sg", sg, least=1.7)
    at_rest(old, new, "P,Q", 4000)
    at_rest(old, new, "KA,H", 400)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
