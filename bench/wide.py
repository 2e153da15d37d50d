"""What one certificate covers on real grids: a load range, tolerances, random hours, and a damping ratio.

Usage: python bench/wide.py FOLDER [loads] [tolerances] [hours] [damping]
FOLDER holds the raw and dyr files of gridpack-ieee39 and activsg200. Times are CPU seconds.
"""

import sys
from pathlib import Path
from unittest import mock

import numpy as np

import kras
from common import ANDES_CASES, kundur, public_grid, study_of, target, timed
from kras.search import policy
from kras.system.unit_limits import generating

IEEE14 = ANDES_CASES / "ieee14/ieee14.raw", ANDES_CASES / "ieee14/ieee14.dyr"
FIVE = "machine.H", "machine.Td0", "exciter.KA", "exciter.TE", "governor.R"


def public(folder):
    return [public_grid(folder, name) for name in ("gridpack-ieee39", "activsg200")]


def search(study, **options):
    return timed(lambda: kras.certify(study, **options))


def loads(folder):
    for swing in ("power", "torque"):
        study = kundur(None, swing)
        search(study, loads=(1, 1.01), dispatch=True)  # compiles
        result, seconds = search(study, loads=(0.6, 1.2), dispatch=True)
        with mock.patch.object(policy, "MOST_FOR_TERMINAL_PORTS", 0):
            in_pieces = search(study, loads=(0.6, 1.2), dispatch=True)[1]
        print(f"Kundur, {swing}, 0.6 to 1.2: {len(result.certificate.pieces)} pieces, {seconds:.1f} s")
        target("its time over that of pieces", seconds / in_pieces, most=2)


def tolerances(folder):
    for swing in ("power", "torque"):
        shares = dict.fromkeys(FIVE, 0.2) | {"machine.xd1": 0.15}
        result, seconds = search(kundur(None, swing), tolerances=shares)
        target(f"Kundur, {swing}, 24 parameters: {result.status}, in seconds", seconds, most=60)
    result, seconds = search(kundur(None, "torque"), tolerances=shares | dict.fromkeys(FIVE, 0.4))
    print(f"At 40 %, after {seconds:.0f} s: {result.status}: {result.reason}", flush=True)


def random_hours(study, count, seed):
    """All times U(0.8, 1), and then each load and each generator but the slack times U(0.9, 1.1)."""
    generator, buses = np.random.default_rng(seed), study.network.buses
    at_loads = [load.bus for load in study.loads]
    at_units = sorted({unit.bus for unit in generating(study)} - set(buses.number[buses.type == 3].tolist()))
    whole = generator.uniform(0.8, 1, (count, 1))
    load, generation = (
        whole * generator.uniform(0.9, 1.1, (count, len(own))) for own in (at_loads, at_units)
    )
    return kras.Conditions(at_loads, load, generators=at_units, generation=generation)


def hours(folder):
    for study in (kundur(None), *public(folder)):
        options = {"dispatch_limits": "off", "skip_failing_rows": True}
        result, seconds = search(study, conditions=random_hours(study, 100, 1), **options)
        found = kras.screen(result, random_hours(study, 300, 2), eigenvalues=True)
        certified, pieces = sum(found.certified), len(result.certificate.pieces)
        stable = certified + found.eigenvalues.count("stable")
        words = f"{study.name}: {pieces} pieces, {seconds:.0f} s; % of {stable} fresh stable hours"
        target(words, 100 * certified / stable, least=93)


def damping(folder):
    for study in (kundur(None), study_of(*IEEE14), *public(folder)):
        modes = kras.eigenvalues(study).other_values
        search(study)  # compiles
        plain = search(study)[1]
        for key, truth in (("damping", min(-modes.real / np.abs(modes))), ("decay", -modes.real.max())):
            result, seconds = search(study, **{key: 0.9 * truth})
            words = f"{study.name}, 90 % of a {key} of {truth:.3g}: {result.status}; over {plain:.1f} s"
            target(words, seconds / plain, most=4)


if __name__ == "__main__":
    for part in (loads, tolerances, hours, damping):
        if part.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            part(Path(sys.argv[1]))
