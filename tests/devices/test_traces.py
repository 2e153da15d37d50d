"""Simulations against PSS/E's own output, from the benchmarks of PowerSimulationsDynamics.jl."""

import numpy as np
import pytest

import kras
from support import PUBLIC

TRACES = PUBLIC / "traces"
pytestmark = pytest.mark.skipif(not TRACES.is_dir(), reason="the public traces are not here")


def at_bus(run, bus):
    return next(name for name in run.points if run.study.subsystem(name).bus == bus)


def rotor(run):
    return np.degrees(run.points[at_bus(run, 102)][:, 0])


def voltage(bus):
    return lambda run: run.voltages[bus]


def speed(bus):
    return lambda run: run.frequencies[at_bus(run, bus)] / 60


# The folder, the ends of the names of its dyr and csv files, and what each column holds.
CASES = [
    *(
        (name, f"{name}.dyr", f"{name}.csv", {1: rotor})
        for name in ("GENROU", "GENROE", "GENSAL", "GENSAE", "TGOV1")
    ),
    ("GENROU", "HIGH_SAT.dyr", "HIGH_SAT.csv", {1: rotor}),
    ("GENROU", "NO_SAT.dyr", "NO_SAT.csv", {1: rotor}),
    ("GAST", ".dyr", ".csv", {1: rotor}),
    ("AC1A", ".dyr", ".csv", {1: rotor, 2: voltage(102)}),
    ("SEXS", "SEXS.dyr", "RESULTS.csv", {1: voltage(102)}),
    ("SEXS", "noTE.dyr", "NoTE.csv", {1: voltage(102)}),
    ("HYGOV", ".dyr", ".csv", {1: voltage(102), 2: rotor, 3: speed(102)}),
    ("IEEEST", ".dyr", ".csv", {2: voltage(102)}),
    *((name, ".dyr", ".csv", {2: voltage(2), 3: voltage(3), 5: speed(2)}) for name in ("EXST1", "EXAC1")),
    ("RENA", "DEFAULT_FLAG.dyr", "DEFAULT_FLAGS.csv", {3: voltage(103)}),
    ("RENA", "A_FREQ_FLAG.dyr", "A_FREQ_FLAG.csv", {3: voltage(103)}),
    ("RENA", "with_REF_FLAG.dyr", "REF_FLAG.csv", {2: voltage(103)}),
    ("RENA", "G_Q_FLAG.dyr", "G_Q_FLAG.csv", {2: voltage(103)}),
]

# As shares of each swing. The last two miss 0.3 %: their swing is fast for PSS/E's step, and limiters act.
TOLERANCES = {"RENA": 0.025, "EXST1": 0.006, "EXAC1": 0.0065}


@pytest.mark.parametrize(
    ("folder", "dyr", "csv", "columns"), CASES, ids=lambda part: part if isinstance(part, str) else ""
)
def test_a_trace_is_met(folder, dyr, csv, columns, tmp_path):
    raw, dyr, csv = (next((TRACES / folder).glob(f"*{end}")) for end in (".raw", dyr, csv))
    study = kras.init_study(raw, tmp_path / "study.toml", dyr=dyr, local_signals=True)
    trace = np.genfromtxt(csv, delimiter=",", skip_header=1)
    branch = (1, 4, "1") if 4 in study.flow.bus else (101, 103 if folder == "RENA" else 102)
    run = kras.simulate(study, trace[-1, 0], [kras.Trip(1.0, *branch)], steps=200)
    rows = np.abs(run.time - 1) > 0.011  # the jump itself is sampled differently
    errors = [
        np.abs(np.interp(run.time, trace[:, 0], trace[:, column]) - curve(run))[rows].max()
        / np.ptp(trace[:, column])
        for column, curve in columns.items()
    ]
    assert not run.stopped and max(errors) < TOLERANCES.get(folder, 0.003), errors


def test_the_plants_reactive_power_is_met_within_six_percent(tmp_path):
    """The power jumps with the voltage, but PSS/E's output closes only half the gap in each step of 5 ms.

    Its third step is still 5.2 % off, and the later ones are within 3 %.
    """
    folder = TRACES / "RENA"
    files = {"dyr": folder / "ThreeBus_REN_A_DEFAULT_FLAG.dyr", "local_signals": True}
    study = kras.init_study(folder / "ThreeBusRenewable.raw", tmp_path / "study.toml", **files)
    run = kras.simulate(study, 2, [kras.Trip(1.0, 101, 103)], steps=400)
    time, _, reactive, _ = np.loadtxt(folder / "TEST_RENA_DEFAULT_FLAGS.csv", delimiter=",")[:400].T
    errors = np.abs(np.interp(time, run.time, run.powers["G103"].imag) - reactive)
    assert errors[np.abs(time - 1) > 0.011].max() < 0.06 * np.ptp(reactive)
    assert errors[np.abs(time - 1) > 0.016].max() < 0.03 * np.ptp(reactive)
