"""Sensitivities against differences, tuning, and the sparse search against all eigenvalues. In CPU time.

Usage: python bench/modes.py pes-2area-pss.dyr [activsg2000.raw activsg2000.dyr]
"""

import functools
import sys
import tempfile
from pathlib import Path

import numpy as np

import kras
from common import ANDES_CASES, kundur, study_of, target, timed
from kras.api.modes import modes
from kras.api.tuning import tune
from kras.system import spectrum
from kras.system.linear_model import linear_models
from kras.system.retuning import Parameter, retuned


def swing_equations():
    for swing in ("power", "torque"):
        print(f"Kundur, swing = {swing}: {kras.eigenvalues(kundur(None, swing)).least_damping:.2%}")


def sensitivities():
    study = kundur(infinite_bus=None)
    table, first = timed(lambda: modes(study, most=1, sensitivity=True))

    def by_differences(one):
        key = Parameter(one.device, one.parameter)
        ends = (retuned(study, {key: one.value * np.exp(step)}) for step in (1e-3, -1e-3))
        return np.subtract(*(kras.eigenvalues(end).least_damping for end in ends)) / 2e-3

    plain, seconds = timed(lambda: [by_differences(one) for one in table.sensitivities])
    errors = [abs(one.damping / other - 1) for one, other in zip(table.sensitivities, plain, strict=True)]
    print(
        f"Kundur: {len(errors)} sensitivities in {first:.1f} s with compiling; by differences {seconds:.1f} s"
    )
    target("largest relative error of a sensitivity", max(errors), most=0.01)


def tuning(stabilised):
    """Kundur's system by its exciters, and then with the IEEEST records of another file."""
    records = "".join(f"{record}/\n" for record in stabilised.read_text().split("/") if "IEEEST" in record)
    files = ANDES_CASES / "kundur"
    for more, names, damping, case in (
        ("", "exciter.KA,exciter.KF", 0.037, {}),
        (records, "stabiliser.KS,stabiliser.T1,stabiliser.T3", 0.05, dict(loads=(0.8, 1.1))),
        (records, "stabiliser.KS,stabiliser.T1,stabiliser.T3", 0.05, dict(loads=(0.8, 1.1), dispatch=True)),
    ):
        with tempfile.TemporaryDirectory() as scratch:
            dyr = Path(scratch) / "kundur.dyr"
            dyr.write_text((files / "kundur_full.dyr").read_text() + more)
            study = kras.init_study(files / "kundur.raw", dyr.with_suffix(".toml"), dyr=dyr, swing="torque")
        found, seconds = timed(functools.partial(tune, study, parameters=names, damping=damping, **case))
        print(f"{names} {case}: {found.before.damping:.2%} to {found.after.damping:.2%} in {seconds:.0f} s")
        target(f"certified at {damping:.1%}", found.certified, least=1)


def sparse_search(raw, dyr):
    study = study_of(raw, dyr)
    model = linear_models(study, study.equations.nominal)[0]
    spectrum.LARGEST_DENSE = 0
    some, sparse_seconds = timed(lambda: spectrum.spectrum_of(study, model))
    every, dense_seconds = timed(lambda: spectrum.spectrum_of(study, model, dense=True))
    values = every.values_that_matter
    inside = values[(np.abs(values[:, None] - some.searched.centres) < some.searched.radii).any(axis=1)]
    missed = np.abs(inside[:, None] - some.values).min(axis=1) > 1e-5 * (1 + np.abs(inside))
    print(f"{raw.name}: {len(every.values)} states, {every.harmless_zeros} harmless zeros. {some.searched}")
    print(f"  sparse {sparse_seconds:.1f} s, dense {dense_seconds:.0f} s")
    print(f"  the largest real part of the other modes is {values[0].real:.4g}")
    print(f"  least damping {some.least_damping:.6f} against {every.least_damping:.6f}")
    target(f"modes missed, of {len(inside)} where it searched", missed.sum(), most=0)
    target("dense time over sparse time", dense_seconds / sparse_seconds, least=5)


if __name__ == "__main__":
    swing_equations()
    sensitivities()
    tuning(Path(sys.argv[1]))
    if sys.argv[2:]:
        sparse_search(*map(Path, sys.argv[2:]))
