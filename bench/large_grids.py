"""Time and memory of the whole `kras certify` command, from 9 to 2,869 buses, and against plain CVXPY."""

import json
import tempfile
import tomllib
from pathlib import Path

import numpy as np

import kras
from common import CASES, ROOT, measured, target

NETWORKS = (
    "case9",
    "case39",
    "case118",
    "case300",
    "case_ACTIVSg500",
    "case1354pegase",
    "case_ACTIVSg2000",
    "case2869pegase",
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


def main():
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        certificate = Path(folder) / "certificate.json"
        command = ("-m", "kras", "certify", "ieee118", "-o", certificate)
        cold = min(measured(*command, KRAS_CACHE="")[0] for _ in range(3))
        plain = min(float(measured(ROOT / "bench/plain_cvxpy.py", "ieee118")[2]) for _ in range(3))
        print(
            f"ieee118: the whole command with no cache {cold:.1f} s, "
            f"the plain CVXPY solve alone {plain:.1f} s"
        )
        target("ieee118, plain CVXPY over the command", plain / cold, least=3)
        print("network             buses  devices  steps  seconds     MB  x smallest  verdict")
        for case in NETWORKS:
            path = inverter_study(case, folder)
            seconds, memory, output = measured("-m", "kras", "certify", path, "-o", certificate, "--json")
            study, result = kras.load_study(path), json.loads(output)
            rows[case] = (len(study.entries["device"]), seconds, memory)
            sizes = f"{len(study.network.position):7}{rows[case][0]:9}{result['iterations']:7}"
            verdict = "certified" if result["certified"] else result["reason"]
            print(
                f"{case:18}{sizes}{seconds:9.1f}{memory:7.0f}{seconds / rows['case9'][1]:12.1f}  {verdict}",
                flush=True,
            )
    devices, seconds, memory = np.log(list(rows.values())[-3:]).T
    growth = [np.polyfit(devices, values, 1)[0] for values in (seconds, memory)]
    print(
        f"Over the last three, time grows as devices^{growth[0]:.1f} and memory as devices^{growth[1]:.1f}."
    )
    target("seconds at 2,000 buses", rows["case_ACTIVSg2000"][1], most=60)
    target("GB at 2,000 buses", rows["case_ACTIVSg2000"][2] / 1024, most=2)


if __name__ == "__main__":
    main()
