"""PSS2A on one machine, against values from a PSS/E trace in PowerSimulationsDynamics.jl's benchmarks."""

import numpy as np

import kras

# The time in s, and the unit's P, voltage and speed in p.u. Vref steps to 1.04691 at 1 s.
PSSE = np.array(
    [
        (1.0, 0.900000, 1.000000, 1.00000000),
        (1.2, 0.915504, 1.006464, 0.99984284),
        (1.3, 0.919038, 1.012378, 0.99961942),
        (1.5, 0.899480, 1.025617, 0.99934933),
        (1.6, 0.887515, 1.031972, 0.99944184),
        (1.8, 0.881175, 1.039886, 0.99989215),
        (2.0, 0.889542, 1.037290, 1.00026528),
        (2.1, 0.894132, 1.032778, 1.00036340),
    ]
)
RAW = """0, 100, 33, 0, 1, 60 /


1,'UNIT',24,2,1,1,1,1.0,25.085
2,'GRID',24,3,1,1,1,0.95512,0
0 /
0 /
0 /
1,'1',90,29.993,9999,-9999,1.0,0,100,0,0.3
2,'1',-90,10.493,9999,-9999,0.95512,0,100000,0,0.01
0 /
1,2,'1',0,0.45,0
0 /
Q
"""
DYR = """1 'GENROU' 1 7 999 0.4 999 4 0 2.2 2.2 0.3 0.3 0.3 0.2 0 0 /
1 'SEXS' 1 1 1 120 0.4 -10 10 /
1 'PSS2A' 1 1 0 3 0 5 1 1.5 1.5 0 1.5 0 1.5 0.1875 1 0.5 0.1 2 0.59451 0.0447 0.59451 0.0447 0.1 -0.1 /
2 'GENCLS' 1 0 0 /
"""


def test_pss2a_meets_the_trace_and_a_unit_without_it_does_not(tmp_path):
    (tmp_path / "grid.raw").write_text(RAW)

    def error(dyr):
        (tmp_path / "grid.dyr").write_text(dyr)
        study = kras.init_study(tmp_path / "grid.raw", tmp_path / "study.toml", dyr=tmp_path / "grid.dyr")
        step = 1.04691 - study.subsystem("G1").device.named_setpoints()["Vref"]
        run = kras.simulate(study, 2.1, [kras.SetpointStep(1, "G1", "Vref", step)], steps=420)
        curves = run.powers["G1"].real, run.voltages[1], 1 + run.frequencies["G1"] / 60
        ours = np.column_stack([np.interp(PSSE[:, 0], run.time, curve) for curve in curves])
        return (np.abs(ours - PSSE[:, 1:]).max(axis=0) / np.ptp(PSSE[:, 1:], axis=0)).max()

    assert error(DYR) < 0.003 and error(DYR.replace("0.1 2 0.59451", "0.1 0 0.59451")) > 0.05
