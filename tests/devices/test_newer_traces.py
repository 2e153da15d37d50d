"""Stabilisers, a compensator and inverters against PSS/E's own output."""

import numpy as np
import pytest

import kras
from devices.records import part
from support import PUBLIC, alone

TRACES = PUBLIC / "traces"
needs_traces = pytest.mark.skipif(not TRACES.is_dir(), reason="the public traces are not here")


def worst_error(run, curves, trace, event):
    """As a share of each curve's swing. The jump itself is sampled differently."""
    step = np.diff(trace[:, 0]).max()
    rows = (trace[:, 0] > event + 1.1 * step) & (trace[:, 0] <= run.time[-1])
    ours = np.column_stack([np.interp(trace[rows, 0], run.time, curve) for curve in curves])
    theirs = trace[:, 1 : 1 + len(curves)]
    errors = np.abs(ours - theirs[rows]).max(axis=0) / np.ptp(theirs, axis=0)
    assert not run.stopped
    return errors.max()


def study_of(tmp_path, raw, records):
    (tmp_path / "grid.raw").write_text(raw)
    (tmp_path / "grid.dyr").write_text(records)
    return kras.init_study(tmp_path / "grid.raw", tmp_path / "study.toml", dyr=tmp_path / "grid.dyr")


def reference_step(study, value, end):
    step = value - study.subsystem("G1").device.named_setpoints()["Vref"]
    return kras.simulate(study, end, [kras.SetpointStep(1, "G1", "Vref", step)], steps=int(200 * end))


@needs_traces
def test_stab1(tmp_path):
    """The raw file says 50 Hz, but the trace's swings are those of 60 Hz."""
    raw, records = ((TRACES / f"STAB1/OMIB_SSS.{end}").read_text() for end in ("raw", "dyr"))
    run = reference_step(study_of(tmp_path, raw.replace("50.00", "60.00"), records), 1.0472, 3)
    trace = np.loadtxt(TRACES / "STAB1/results_PSSe.csv", delimiter=",")
    assert worst_error(run, [run.voltages[1], run.frequencies["G1"] / 60], trace, 1) < 0.003


@needs_traces
def test_pss2b_with_both_its_inputs_at_their_limits(tmp_path):
    records = """1 'GENROU' 1 7 999 0.4 999 4 0 2.2 2.2 0.3 0.3 0.3 0.2 0 0 /
    1 'SEXS' 1 1 1 120 0.4 -10 10 /
    1 'PSS2B' 1 1 0 3 0 5 1 1.5 1.5 0 1.5 0 1.5 0.1875 1 0.5 0.1 2 0.59451 0.0447 0.59451 0.0447 1 1
      0.00035 -0.00055 0.915 0.895 0.1 -0.1 /
    2 'GENCLS' 1 0 0 /"""
    run = reference_step(study_of(tmp_path, (TRACES / "PSS2B/OMIB.raw").read_text(), records), 1.04691, 3)
    curves = run.powers["G1"].real, run.voltages[1], 1 + run.frequencies["G1"] / 60
    assert worst_error(run, curves, np.loadtxt(TRACES / "PSS2B/results_PSSe.csv", delimiter=","), 1) < 0.003


@needs_traces
def test_csvgn1(tmp_path):
    end = "0 / END OF GENERATOR"
    raw = (TRACES / "CSVGN1/3_BUS_System.raw").read_text()
    raw = raw.replace(end, f"3,'1',0,0,60,-440,1.015,0,500,0,999\n{end}")
    study = study_of(tmp_path, raw, "1 'GENCLS' 1 0 0 /\n3 'CSVGN1' 1 20 0 1 0.154833 1 0.005167 0 1 0 60 /")
    run = kras.simulate(study, 0.07, [kras.SetpointStep(0.005, "load 2", "P0", -0.55)], steps=140)
    trace = np.loadtxt(TRACES / "CSVGN1/results_PSSe.csv", delimiter=",")
    assert worst_error(run, [run.voltages[bus] for bus in (1, 2, 3)], trace, 0.005) < 0.003


@needs_traces
def test_dera1(tmp_path):
    """PSS/E's network solution is not converged after the trip: its voltages imply 0.3 % more current at
    once, and 0.24 % more power in the end. That offset is 3 % of the voltage's small swing.
    """
    records = """101 'GENCLS' 1 0 0 /
    102 'DERA1' 1 1 1 0 1 1 1 0.02 0.02 -99 99 5 0 0.02 0.02 20 0 -0.0006 0.0006 99 -99 1.1 0 0.5 -0.5
      0.02 0.1 10 1.2 0.44 0.49 1.2 1.15 0.16 0.16 0.16 0.16 0.7 0 2 99 99 0.02 99 0.02 0.8 1 -1 /"""
    study = study_of(tmp_path, (TRACES / "DERA/ThreeBusMulti.raw").read_text(), records)
    run = kras.simulate(study, 2.5, [kras.Trip(2, 101, 102)], steps=500)
    terminal = run.points["G102"][:, -2:]
    curves = run.voltages[102], np.degrees(np.arctan2(terminal[:, 1], terminal[:, 0]))
    trace = np.loadtxt(TRACES / "DERA/dera_freqflag1.csv", delimiter=",")
    assert worst_error(run, curves, trace, 2) < 0.035
    aligned = [curve - curve[-1] + final for curve, final in zip(curves, trace[-1, 1:], strict=True)]
    assert worst_error(run, aligned, trace, 2) < 0.02


# PSS/E's P, Q and voltage in PNNL's validation cases of REGFM_A1, as OpenIPSL publishes them (BSD-3-Clause).
# The first column is the time since PSS/E's first sample after the step.
AT_REST = (-1, 0.6, -0.025489, 1.000002)
VOLTAGE_TO_0_95 = [
    (0.0042, 0.617162, 0.242297, 0.956999),
    (0.0126, 0.616615, 0.249050, 0.957173),
    (0.0504, 0.614155, 0.283228, 0.958056),
    (0.1008, 0.611750, 0.326314, 0.959167),
    (0.2016, 0.608618, 0.397267, 0.960992),
    (0.2898, 0.606693, 0.445809, 0.962237),
    (0.3024, 0.605319, 0.447594, 0.962282),
    (0.3276, 0.601670, 0.443517, 0.962174),
    (0.3990, 0.599964, 0.442116, 0.962137),
    (0.5964, 0.599941, 0.440533, 0.962096),
]
FREQUENCY_TO_60_2 = [
    (0.0126, 0.501512, -0.000886, 1.000527),
    (0.0252, 0.434760, 0.014478, 1.000847),
    (0.0504, 0.348790, 0.031665, 1.001189),
    (0.1008, 0.284148, 0.038576, 1.001293),
    (0.2016, 0.266198, 0.028053, 1.001011),
    (0.3990, 0.265795, 0.008332, 1.000519),
    (0.5922, 0.266137, -0.003369, 1.000227),
]


@pytest.fixture(scope="module")
def pnnl():
    record = "1 1 0.01 0.01 0.01 2 1.15 0 0.9 0 0.44 -0.44 0.01 0.05 0.01 0.1 3 20 0 5.86"
    device = {"model": "plant", **part("REGFMA1", record, XL=0.15, ra=0.03)}
    place = {"voltage": np.exp(0.01501436j), "power": 0.6 - 0.025474j, "line": 0.001248 + 0.02497j}
    return alone(device, **place)


def test_regfma1_into_its_reactive_limit(pnnl):
    run = kras.simulate(pnnl, 0.6, [kras.SetpointStep(0, "grid of device", "VD", -0.05)], steps=600)
    assert sampled_error(run, run.time, VOLTAGE_TO_0_95) < 0.02


def test_regfma1_after_a_step_of_the_frequency(pnnl):
    """In the grid's own frame, that is a step of Pref by the change over the droop."""
    run = kras.simulate(pnnl, 0.61, [kras.SetpointStep(0, "device", "Pref", -0.2 / 60 / 0.01)], steps=610)
    half_a_sample = 0.0021  # PSS/E's integration puts the step midway between two samples
    assert sampled_error(run, run.time - half_a_sample, FREQUENCY_TO_60_2) < 0.02


def sampled_error(run, time, rows):
    trace = np.array([AT_REST, *rows])
    curves = run.powers["device"].real, run.powers["device"].imag, run.voltages[1]
    ours = np.column_stack([np.interp(trace[1:, 0], time, curve) for curve in curves])
    errors = np.abs(ours - trace[1:, 1:]).max(axis=0) / np.ptp(trace[:, 1:], axis=0)
    return errors.max()
