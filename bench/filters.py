"""What port filters certify among random grids of machines, and what they add to ieee39's regions.

Usage: python bench/filters.py [GRIDS]
"""

import sys
import time
import tomllib
from collections import Counter
from unittest import mock

import numpy as np

import kras
from common import ROOT, target
from kras.search.coverage import Coverage
from kras.search.filters import pole_choices

DATA = ROOT / "tests" / "data"


def random_grid(generator, free):
    """New England with random loading and damping.

    It has an infinite bus and a random share of droop inverters, or if it is `free`, ten machines and nothing
    else.
    """
    network, loading = kras.load_study(DATA / "machines39.toml").network, generator.uniform(0.6, 1.25)
    buses, units, lines = network.buses, network.generators, network.branches
    load, power = 100 * loading * buses.load, 100 * loading * units.power.real
    shunt, zero = 100 * buses.shunt, np.zeros(len(lines.start))
    case = {
        "baseMVA": 100,
        "bus": np.column_stack(
            [
                buses.number,
                buses.type,
                load.real,
                load.imag,
                shunt.real,
                shunt.imag,
                buses.type,
                buses.vm,
                buses.va,
            ]
        ),
        "gen": np.column_stack(
            [units.bus, power, 0 * power, 0 * power, 0 * power, units.vm, units.mva, units.mva]
        ),
        "branch": np.column_stack(
            [
                lines.start,
                lines.end,
                lines.impedance.real,
                lines.impedance.imag,
                lines.charging,
                zero,
                zero,
                zero,
                lines.ratio,
                lines.shift,
                zero + 1,
            ]
        ),
    }
    devices = tomllib.loads((DATA / "machines39.toml").read_text())["device"]
    inverters = 0 if free else generator.uniform(0, 0.5)
    if free:
        devices[0] = devices[1] | {"name": devices[0]["name"], "bus": devices[0]["bus"]}
    damping = generator.uniform(-0.5, 1.5)
    for k, device in list(enumerate(devices))[not free :]:
        device["D"] = device["M"] * (damping + generator.uniform(-0.3, 0.3))
        if generator.random() < inverters:
            devices[k] = {
                "name": device["name"],
                "bus": device["bus"],
                "model": "cd",
                "tau1": 0.3,
                "tau2": 8,
                "d1": 0.01,
                "d2": 0.01,
            }
    return kras.load_study({"network": case, "device": devices})


def random_grids(wanted, free):
    generator, counts = np.random.default_rng(0), Counter()
    while min(counts["stable"], counts["unstable"]) < wanted:
        study = random_grid(generator, free)
        kind = "stable" if kras.eigenvalues(study).stable else "unstable"
        if counts[kind] < wanted:
            counts[kind] += 1
            # With no look at the eigenvalues, the inequalities alone must refuse the unstable grids.
            with mock.patch.object(Coverage, "require_stable"):
                choices = [(), *pole_choices(study)][: 3 if kind == "stable" else 2]
                first = next(
                    (
                        len(poles)
                        for poles in choices
                        if kras.certify(study, method="newton", filters=poles).certified
                    ),
                    None,
                )
            counts[kind, first] += 1
    totals = np.cumsum([counts["stable", poles] for poles in range(3)])
    print(
        f"Of {wanted} stable grids {'with no angle reference' if free else 'with an infinite bus'}, "
        f"{totals[0]} certify with no filter, "
        f"{totals[1]} with one and {totals[2]} with two."
    )
    target("% of stable grids certified by default", 100 * totals[2] / wanted, least=97 if free else 95)
    target("unstable grids certified, with no filter or one", wanted - counts["unstable", None], most=0)


def widest(study, filters, low, high, wanted):
    for _ in range(5):
        middle = (low + high) / 2
        fits = kras.certify(
            study, filters=filters, method="newton", slopes="none", **wanted(middle)
        ).certified
        low, high = (middle, high) if fits else (low, middle)
    return low


def widths():
    study = kras.load_study("ieee39")
    for filters in ("none", "5"):
        began = time.perf_counter()
        change = widest(study, filters, 0.5, 0.76, lambda change: {"loads": (1 - change, 1 + change)})
        radius = widest(study, filters, 0.02, 0.06, lambda radius: {"box": radius})
        seconds = time.perf_counter() - began
        print(
            f"ieee39, filters {filters}: loads 1 ± {change:.3f}, box {radius:.4f}, in {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    for free in (True, False):
        random_grids(int(sys.argv[1]) if sys.argv[1:] else 200, free)
    widths()
