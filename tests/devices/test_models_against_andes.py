"""Each model on Kundur's network, with all its modes held against those of ANDES."""

import subprocess
import sys

import numpy as np
import pytest

import kras
from devices.records import jacobian
from kras.devices.units.parts import all_parts
from kras.system.subsystem import Subsystem
from support import ANDES_CASES, KUNDUR

# A process of its own, because ANDES forks and JAX has threads. Its Jacobians are taken as a pencil, since
# its own elimination of a singular algebraic block gives false modes.
ANDES_MODES = """
import sys, andes, numpy as np
from kvxopt import matrix
for raw, dyr, output in zip(*[iter(sys.argv[1:])] * 3):
    system = andes.load(raw, addfile=dyr, no_output=True, default_config=True, setup=False)
    stored = dict(zip(system.Bus.idx.v, system.Bus.v0.v))
    system.PV.v0.v[:] = [stored[bus] for bus in system.PV.bus.v]
    system.ESDC1A.config.allow_adjust = system.ESDC2A.config.allow_adjust = 0  # it fails for several units
    system.setup()
    system.PFlow.run()
    system.TDS.init()
    system.j_update(system.exist.pflow_tds)
    dae = system.dae
    dae.Tf[system.REECA1.pfilt_y.a] = 0  # a lag that the diagram does not have
    J = np.block([[np.array(matrix(part)) for part in row] for row in ((dae.fx, dae.fy), (dae.gx, dae.gy))])
    E = np.diag(np.append(dae.Tf, np.zeros(dae.m)))
    states = np.flatnonzero(dae.Tf)
    inverses = np.linalg.eigvals(np.linalg.solve(J - 2 * E, E[:, states])[states])
    np.save(output, 2 + 1 / inverses[abs(inverses) > 1e-5])
"""
MACHINE = "8 0.03 0.4 0.05 6.5 1 1.8 1.7 0.3 0.55 0.25 0.2 0.04 0.22"
DC = "20 0.055 0.7 0.3 9 -9 1 0.36 0.125 1.8 0 1.5 0.03 3 0.14"
RECORDS = {
    "SEXS": "0.1 10 100 0.1 -9 9",
    "IEEET1": "0.05 20 0.055 9 -9 1 0.36 0.125 1.8 0 1.5 0.03 3 0.14",
    "IEEEX1": f"0.02 {DC}",
    "EXDC2": f"0.02 {DC}",
    # ANDES leaves TR out of these four.
    "ESDC1A": f"0 {DC}",
    "ESDC2A": f"0 {DC}",
    "EXAC1": "0 0.7 0.3 200 0.03 99 -99 0.8 0.03 1.1 0.2 0.4 1 3 0.03 4 0.1",
    "EXAC2": "0 0.7 0.3 200 0.03 99 -99 3 99 -99 0.8 4 0.5 0.03 1.1 0.2 0.4 1 99 3 0.03 4 0.1",
    "ESAC1A": "0.02 0.7 0.3 200 0.03 99 -99 0.8 0 1.1 0.2 0.4 1 3 0.03 4 0.1 99 -99",  # and KF out of this
    "EXST1": "0.02 9 -9 1 8 150 0.03 9 -9 0.05 0.01 1.1",
    "ESST1A": "1 1 0.02 9 -9 1 8 0.2 0.3 150 0.03 9 -9 9 -9 0.05 0.01 1.1 0 9",
    # Its Jacobian holds the compound source constant, so these two agree less closely.
    "ESST3A": "0.02 9 -9 8 1 5 20 0.01 99 -99 1 3.7 0 9 0.1 0 9 3 0.4 99 0",
    "ESST4B": "0.02 20 15 9 -9 0.03 5 20 9 -9 1 5 0 9 0.1 0 0",
    "TGOV1": "0.05 0.5 1.2 0 2 7 0.3",
    "GAST": "0.05 0.4 0.1 3 2 2 1.2 0 0.3",
    "IEEEG1": "0 0 20 0.2 0.05 0.15 1 -1 1.2 0 0.3 0.3 0 7 0.3 0 0.5 0.2 0 0.9 0.2 0",
    "IEESGO": "0.2 0.05 0.15 0.3 7 0.5 20 0.7 0.4 1.2 0",
    "IEEEST": "1 0 0.03 0.001 0.02 0.0005 0.04 0.0007 0.05 0.02 3 5.4 9 10 20 0.2 -0.2 0 0",
    "ST2CUT": "1 0 0 0 10 0 0.03 0 3 4 0.15 0.05 0.17 0.06 0.2 0.1 0.1 -0.1 0 0",
}
# ANDES reads the fields of two exciters in another order than PSS/E, and takes IEESGO's K1 on the network's
# base.
AS_ANDES_READS = {
    "ESAC1A": "0.02 0.7 0.3 99 -99 200 0.03 99 -99 0.8 3 0.03 4 0.1 0.2 0.4 1 0 1.1",
    "ESST1A": "1 1 0.02 9 -9 8 1 0.3 0.2 9 -9 150 0.03 9 0 9 -9 0.01 1.1 0.05",
    "IEESGO": "0.2 0.05 0.15 0.3 7 0.5 180 0.7 0.4 99 0",
}
# A plant in the place of unit 4, with REECA1's flags PFFLAG, VFLAG and QFLAG. ANDES leaves Trv out of the
# currents, and with both VFLAG and QFLAG set, the voltage out of its loop. PSS/E's traces cover those.
PLANTS = {"constant Q": "0 0 0", "constant power factor": "1 0 0", "voltage control": "0 0 1"}
PLANT = """4 'REGCA1' 1 0 0.02 10 0.9 0.4 1.22 1.2 0.8 0.4 -1.3 0.02 0 99 -99 0.7 /
4 'REECA1' 1 0 {flags} 0 0 0.5 1.5 0 -0.1 0.1 2 1.1 -1.1 0 0 0 0 0.05 9 -9 9 -9 0.3 0.6 {gains}
0 0.04 99 -99 9 0 9 0.06 0 9 1 9 2 9 3 9 0 9 1 9 2 9 3 9 /
"""
PAIRS = {
    "kundur": ("kundur/kundur.raw", "kundur/kundur_full.dyr"),
    "wecc_gencls": ("wecc/wecc.raw", "wecc/wecc_gencls.dyr"),
    "npcc": ("npcc/npcc.raw", "npcc/npcc_full.dyr"),
}


@pytest.fixture(scope="module")
def systems(tmp_path_factory):
    folder = tmp_path_factory.mktemp("andes")
    files = {name: [ANDES_CASES / part for part in pair] for name, pair in PAIRS.items()}
    for name, record in RECORDS.items():
        models = {"GENROU": MACHINE} | (
            {"SEXS": RECORDS["SEXS"]} if all_parts()[name][0] == "stabiliser" else {}
        )
        lines = [
            f"{bus} '{model}' 1 {values} /\n"
            for bus in range(1, 5)
            for model, values in (models | {name: record}).items()
        ]
        (folder / f"{name}.dyr").write_text("".join(lines))
        files[name] = KUNDUR / "kundur.raw", folder / f"{name}.dyr"
        (folder / f"{name}-andes.dyr").write_text(
            "".join(lines).replace(record, AS_ANDES_READS.get(name, record))
        )
    for name, flags in PLANTS.items():
        machines = "".join(f"{bus} 'GENROU' 1 {MACHINE} /\n" for bus in range(1, 4))
        (folder / f"{name}.dyr").write_text(machines + PLANT.format(flags=flags, gains="1.5 12"))
        # ANDES takes Kvp and Kvi on the network's base, which is a ninth of the plant's.
        (folder / f"{name}-andes.dyr").write_text(machines + PLANT.format(flags=flags, gains="13.5 108"))
        files[name] = KUNDUR / "kundur.raw", folder / f"{name}.dyr"
    plant = machines + PLANT.format(flags="0 0 0", gains="1.5 12")
    (folder / "WTDTA1.dyr").write_text(plant + "4 'WTDTA1' 1 5 0.1 0.85 1.8 1.5 /")
    # ANDES takes Freq1 in rad/s, and with PFLAG = 1 it keeps the power constant.
    (folder / "WTDTA1-andes.dyr").write_text(
        plant.replace("0 0 0 0 0 0.5", "0 0 0 1 0 0.5") + f"4 'WTDTA1' 1 5 0.1 0.85 {3.6 * np.pi} 1.5 /"
    )
    files["WTDTA1"] = KUNDUR / "kundur.raw", folder / "WTDTA1.dyr"
    theirs = files | {
        name: (KUNDUR / "kundur.raw", folder / f"{name}-andes.dyr") for name in [*RECORDS, *PLANTS, "WTDTA1"]
    }
    arguments = [path for name, pair in theirs.items() for path in (*pair, folder / f"{name}.npy")]
    subprocess.run(
        [sys.executable, "-c", ANDES_MODES, *arguments], check=True, capture_output=True, cwd=folder
    )
    return {name: (*pair, np.load(folder / f"{name}.npy")) for name, pair in files.items()}


@pytest.mark.parametrize("name", [*RECORDS, *PLANTS, *PAIRS])
def test_every_mode_is_one_of_andes(systems, name, tmp_path):
    raw, dyr, theirs = systems[name]
    ours = kras.eigenvalues(
        kras.init_study(raw, tmp_path / "study.toml", dyr=dyr, swing="torque")
    ).other_values
    errors = np.abs(theirs - ours[:, None]).min(axis=1) / (np.abs(ours) + 0.1)
    assert errors.max() < (0.02 if name in ("ESST3A", "ESST4B") else 1e-4)


def test_the_drive_train_has_the_modes_of_andes(systems, tmp_path):
    """At a constant power nothing sees the drive train, so only the model for simulation has its states."""
    raw, dyr, theirs = systems["WTDTA1"]
    plant = kras.init_study(raw, tmp_path / "study.toml", dyr=dyr).subsystem("G4")
    device, state = plant.device.for_simulation()
    whole = Subsystem("G4", 4, device, np.append(state, plant.point[-2:]))
    shaft = [k for k, one in enumerate(device.states) if one.name.endswith(("_speed", "_torque"))]
    ours = np.linalg.eigvals(jacobian(whole)[np.ix_(shaft, shaft)])
    assert len(ours) == 3 and np.abs(theirs - ours[:, None]).min(axis=1).max() < 1e-4


def test_the_manual_claims_no_other_comparison():
    claimed = {name for name, (_, model) in all_parts().items() if "ANDES" in model.compared_with}
    assert claimed == {*RECORDS, "GENROU", "GENCLS", "REECA1", "WTDTA1"}
