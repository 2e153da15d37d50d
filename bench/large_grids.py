"""Time and memory of the whole `kras certify` command, from 118 to 9,241 buses, and against other solvers.

Usage: python bench/large_grids.py [NETWORK ...]
"""

import json
import sys
import tempfile
import tomllib
from pathlib import Path

import kras
from common import CASES, ROOT, measured, target

NETWORKS = ("case118", "case300", "case1354pegase", "case_ACTIVSg2000", "case2869pegase", "case9241pegase")
PRODUCT = (
    "import numpy, timeit; a, b = numpy.ones((2, 4000, 4000)); print(min(timeit.repeat(lambda: "
    "a @ b, number=1)))"
)
WITH_DENSE_SOLVER = (
    "from kras.search.solvers.newton import newton_systems; newton_systems.LARGEST_DENSE = 10**9; "
    "from kras.cli.main import main; main()"
)


def inverter_study(case, folder):
    """A droop inverter at every generator bus, and a grid-following one on every eighth other load."""
    path = Path(folder) / f"{case}.toml"
    study = kras.init_study(CASES / f"{case}.m", path, mix="inverters")
    taken = {device["bus"] for device in tomllib.loads(path.read_text())["device"]}
    with path.open("a") as file:
        for load in [load for load in study.loads if load.bus not in taken][::8]:
            droop = 0.5 * min(1, abs(complex(load.device.P0, load.device.Q0)))
            values = {"bus": load.bus, "KP": 34, "KI": 590, "tau1": 1, "tau2": 1, "d1": droop, "d2": droop}
            lines = [
                f'name = "PLL{load.bus}"',
                'model = "pll"',
                *(f"{key} = {value}" for key, value in values.items()),
            ]
            print("\n[[device]]", *lines, sep="\n", file=file)
    return path


def against_plain_cvxpy():
    cold = min(measured("-m", "kras", "certify", "ieee118", KRAS_CACHE="")[0] for _ in range(3))
    plain = min(float(measured(ROOT / "bench/plain_cvxpy.py", "ieee118")[2]) for _ in range(3))
    print(f"ieee118: the whole command with no cache {cold:.1f} s, the plain CVXPY solve alone {plain:.1f} s")
    target("ieee118, plain CVXPY over the command", plain / cold, least=3)


def main():
    product = float(measured("-c", PRODUCT)[2])  # a child would inherit this process's peak memory
    print(f"A product of two 4,000-row matrices takes {product:.2f} s.")
    print("network             buses  devices  steps  seconds     MB  products  verdict")
    with tempfile.TemporaryDirectory() as folder:
        for case in sys.argv[1:] or NETWORKS:
            path = inverter_study(case, folder)
            arguments = ("certify", path, "-o", Path(folder) / "certificate.json", "--json")
            seconds, memory, output = measured("-m", "kras", *arguments)
            study, result = kras.load_study(path), json.loads(output)
            sizes = f"{len(study.network.position):7}{len(study.entries['device']):9}{result['iterations']:7}"
            verdict = "certified" if result["certified"] else result["reason"]
            print(
                f"{case:18}{sizes}{seconds:9.1f}{memory:7.0f}{seconds / product:10.1f}  {verdict}", flush=True
            )
            if case == "case2869pegase":
                target(
                    "the dense solver over the iterative one",
                    measured("-c", WITH_DENSE_SOLVER, *arguments)[0] / seconds,
                    least=3,
                )
            if case == "case9241pegase":
                target("GB at 9,241 buses", memory / 1024, most=6)
                target(
                    "minutes at 9,241 buses, where the product takes 1.1 s",
                    seconds / 60 * 1.1 / product,
                    most=10,
                )
    if not sys.argv[1:]:
        against_plain_cvxpy()


if __name__ == "__main__":
    main()
