"""Contracts on Kundur's two areas, and negotiation between separate programs, one of which is killed.

Usage: python bench/contracts.py [contracts] [negotiate]
"""

import copy
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tomlkit

import kras
from common import ANDES_CASES, kundur, target, timed


def hours(study, count, seed):
    """The whole load times U(0.8, 1), and then each load and each unit's share of it times U(0.9, 1.1)."""
    generator = np.random.default_rng(seed)
    loads = generator.uniform(0.8, 1, (count, 1)) * generator.uniform(0.9, 1.1, (count, len(study.loads)))
    sizes = np.array([load.power.real for load in study.loads])
    units = generator.uniform(0.9, 1.1, (count, 4))
    units *= (loads @ sizes / sizes.sum() / units.mean(axis=1))[:, None]
    buses = [load.bus for load in study.loads]
    return kras.Conditions(buses, loads, generators=[2, 3, 4], generation=units[:, 1:])


def reported(what, work):
    result, seconds = timed(work)
    print(f"{what}: {seconds:.3g} s of CPU time", flush=True)
    return result


def owned(study, devices):
    return {key: study.entries[key] for key in ("frequency", "swing") if key in study.entries} | {
        "device": devices
    }


def contracts(folder):
    study = kundur(infinite_bus=None)
    asked = {"conditions": hours(study, 100, 0), "tolerances": dict.fromkeys(("H", "KA", "R"), 0.1)}
    result = reported("The certificate", lambda: kras.certify(study, dispatch=True, **asked))
    found = reported("The contracts", lambda: kras.contract(result, folder))
    fresh = hours(study, 1000, 1)
    target("fresh hours certified with no statements", sum(kras.screen(folder, fresh).certified), most=0)
    devices = study.entries["device"]
    for name, contract in found.contracts.items():
        output = folder / f"{name}.statement.json"
        print(name, kras.comply(contract, owned(study, devices), output).reason)
    screened = reported("Screening 1,000 hours", lambda: kras.screen(folder, fresh))
    target("share of the fresh hours certified", np.mean(screened.certified), least=0.9)
    for exciter in ({"KA": 21.5}, {"KA": 400, "KF": 0}):
        retuned = copy.deepcopy(devices)
        retuned[1]["exciter"] |= exciter
        check = kras.comply(found.contracts["G2"], owned(study, retuned), seconds=0)
        print(f"G2 with {exciter}: {'complies' if check.complies else 'does not comply'}: {check.reason}")
    print(
        "G2 may have",
        kras.comply(found.contracts["G2"], owned(study, devices), ranges=["KA", "H"], seconds=0).ranges,
    )


def negotiate(folder, study, network, *, kill):
    """Three owners and a coordinator. With `kill`, the first owner dies in the third iteration."""

    def start(*arguments):
        command = [sys.executable, "-m", "kras", "negotiate", folder / "shared", "--json", *arguments]
        return subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)

    def iterations():
        state = folder / "shared" / "messages" / "coordinator.json"
        return len(json.loads(state.read_text())["admm"].get("history", ())) if state.exists() else 0

    folder.mkdir()
    files = [folder / f"owner{k}.toml" for k in range(3)]
    for k, file in enumerate(files):
        file.write_text(tomlkit.dumps(owned(study, study.entries["device"][k::3])))
    owners = [start("--devices", file) for file in files]
    coordinator = start("--network", network, "--owners", 3)
    if kill:
        while iterations() < 2 and coordinator.poll() is None:
            time.sleep(0.02)
        owners[0].kill()
        owners[0].communicate()
        print(f"An owner was killed after {iterations()} iterations")
        owners[0] = start("--devices", files[0])
    found, *words = (json.loads(program.communicate()[0]) for program in (coordinator, *owners))
    print(f"{study.name}: {found['reason']}; {sum(word['complies'] for word in words)} owners comply")
    return found["iterations"] if found["certified"] else float("inf")


def main(parts):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if "contracts" in parts:
            contracts(folder / "contracts")
        if "negotiate" in parts:
            network = Path(kras.__file__).parent / "studies" / "ieee118.m"
            for kill in (False, True):
                count = negotiate(folder / f"ieee118 {kill}", kras.load_study("ieee118"), network, kill=kill)
                target(f"iterations on ieee118{', with a kill' if kill else ''}", count, most=50)
            network = ANDES_CASES / "kundur" / "kundur.raw"
            print("Iterations on Kundur:", negotiate(folder / "kundur", kundur(None), network, kill=False))


if __name__ == "__main__":
    main(sys.argv[1:] or ["contracts", "negotiate"])
