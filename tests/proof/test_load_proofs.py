"""Proofs over ranges of loads: what they prove, and that they prove nothing false."""

import dataclasses
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import kras
from kras.certificate.matrix_set import Piece
from kras.certificate.model import own_matrices, top_level
from kras.proof.affine import Affine
from kras.proof.capability import prove_at_rest
from kras.proof.dispatch import Dispatched
from kras.proof.grid_cells import PieceProver
from kras.proof.records import prove_claimed_loads, with_proved
from kras.proof.steady import FixedSetpoints
from kras.system.loading import Loading, LoadRule
from kras.system.transfers import read_transfer
from kras_kernels.enclosure import coordinates
from support import DATA, DEVICES, alone, entries
from three_buses import Banded, Grid, Hydro

FAULTS = DATA / "faults"


@pytest.fixture(scope="module")
def loads9(ieee9):
    return kras.certify(ieee9, loads=(0.9, 1.1), ports="common").certificate


@pytest.fixture
def enclosures_alone(monkeypatch):
    """The recheck no longer looks at a doubtful cell, and a cell is given up early."""
    monkeypatch.setattr("kras.proof.loads._JUDGED_AT_ONCE", 0)
    monkeypatch.setattr("kras.proof.loads._NARROWEST", 1e-4)


def scales_of(low, high):
    return Affine.of(coordinates(low[:, None], high[:, None], quadratic=True), len(low), 2)


def edge_of(certificate, inside, outside):
    for _ in range(11):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if kras.check(certificate, middle).certified else (inside, middle)
    return inside


def test_the_enclosures_hold_the_steady_states_that_the_solvers_find(kundur, ieee39):
    transfer = LoadRule(True, None, True, read_transfer(kundur, "1:2")[0])
    for study, rule, centres in (
        (ieee39, LoadRule(), [0.6, 1.4]),  # with a balance device
        (ieee39, LoadRule(True, None, True), [0.75, 1.09]),  # with units at their limits of P and of Q
        (kundur, LoadRule(False, (7,)), [0.9, 1.1]),  # off the nominal frequency
        (kundur, LoadRule(True), [0.7, 1.3]),
        (kundur, transfer, [0.9, 1.15]),
    ):
        loading, centres = Loading(study, rule), np.array(centres)
        steady = Dispatched(loading) if rule.dispatch else FixedSetpoints(loading)
        points = loading.at_scales(centres)[0]
        with np.errstate(all="ignore"):
            root, given = steady.solve(scales_of(centres - 1e-3, centres + 1e-3), points)
            state = kras.proof.steady.GridState(given, root.value, points)
            rests = {one: steady.rest(one, state) for one in [*study.subsystems[:3], *study.loads[:1]]}
        assert root.exists.all()
        for xi in (-1, 0.4, 1):
            truth = loading.at_scales(centres + 1e-3 * xi)[0]
            for one, rest in rests.items():
                found = rest.inputs
                miss = np.hstack(study.equations.local(one, truth)) - found.centre
                miss -= xi * found.slopes[0] + xi**2 * found.slopes[1]
                if one.regimes:  # a state's copy among the parameters is never read
                    miss[:, one.rest_places[list(one.device.layout.states)]] = 0
                assert rest.findings.holds.all() and found.radius.max() < 1e-4
                assert np.all(np.abs(miss) <= found.radius + 1e-10)


def test_the_claimed_range_is_proved_and_none_past_its_edge(loads39, request):
    assert kras.prove(loads39, loads=(0.5, 1.5)).proved
    edge = edge_of(loads39, 1.5, 1.6)
    proof = kras.prove(loads39, loads=(edge - 0.02, edge + 0.002))
    assert proof.outcome == "outside" and "is outside its region" in proof.reason
    assert edge - 4e-4 < proof.loads[1] < edge + 1e-4 and abs(proof.stops[0] - edge) < 4e-4
    request.getfixturevalue("enclosures_alone")
    alone = kras.prove(loads39, loads=(edge - 0.02, edge + 0.002))
    assert alone.outcome == "undecided" and alone.loads[1] < edge + 1e-4


def test_kundur_is_proved_across_the_limit_of_its_slack_unit(kundur):
    certificate = kras.certify(kundur, loads=(0.7, 1.2), dispatch=True).certificate
    assert certificate.terminal and certificate.frames
    proof = kras.prove(certificate, loads=(0.7, 1.2))
    assert proof.proved and proof.loads == (0.7, 1.2) and "checked at points" in proof.reason


@pytest.mark.parametrize("width", [5e-4, 1e-6])
def test_a_steep_stretch_of_a_curve_is_refused_however_narrow(width, tmp_path, enclosures_alone):
    def study(slope):
        shutil.copy(FAULTS / "between-points" / "smib.m", tmp_path)
        end, power = 0.9255 + 0.879 * width, 0.9255 + 0.879 * width * slope
        text = (FAULTS / "between-points" / "study.toml").read_text()
        curve = f"GV2 = {end}, PGV2 = {power}, GV3 = 1.2, PGV3 = {1.2 + power - end}"
        (tmp_path / "study.toml").write_text(
            text.replace("GV2 = 0.9260, PGV2 = 0.9280, GV3 = 1.2, PGV3 = 1.202", curve)
        )
        return kras.load_study(tmp_path / "study.toml")

    gentle = kras.certify(study(1.01), loads=(0.95, 1.08), dispatch=True).certificate
    steep = dataclasses.replace(gentle, study=study(5))
    assert kras.check(steep, 1.05).certified and kras.check(steep, 1.06).certified
    proof = kras.prove(steep, loads=(1.04, 1.06))
    assert not proof.proved and 1.05 < proof.loads[1] < 1.053


def test_corners_are_proved_on_both_sides():
    grid = Grid(Banded(30.0, 0.0, 0.705, 1.1), 0.7)
    certificate = kras.certify(grid.study(), loads=(1, 1.02), dispatch=True).certificate
    assert kras.prove(certificate, loads=(1, 1.02)).proved


@pytest.mark.parametrize("dispatch", [True, False])
def test_a_held_gate_is_proved_only_while_it_is_held(dispatch, enclosures_alone):
    grid = Grid(Hydro(0.77, 0.04), 0.7)
    certificate = kras.certify(grid.study(), loads=(1, 1.005), dispatch=dispatch).certificate
    assert not grid.judge(0.98, dispatch)[0]
    proof = kras.prove(certificate, loads=(0.98, 1.005) if dispatch else (1.001, 1.005))
    assert proof.loads[1] == 1.005 and grid.judge(proof.loads[0], dispatch)[0]
    assert not kras.prove(certificate, loads=(0.98, 0.981)).loads


def with_own_load(ieee9, name, change=None, limits=None):
    """The 9-bus grid with a small load of its own at bus 4, whose conductance follows its voltage."""

    def h(x, u, p):
        return (0.02 + (change(jnp.sqrt(u @ u)) if change else 0.0)) * u + jnp.array([p.a, p.b])

    kras.register_model(
        name,
        lambda x, u, p: [],
        h,
        states=[],
        setpoints=["a", "b"],
        limits=limits and (lambda x, u, p: [limits(jnp.sqrt(u @ u))]),
    )
    keys = entries("ieee9")
    keys["device"] = [*keys["device"], {"name": "own", "bus": 4, "model": name}]
    return kras.load_study(keys)


@pytest.mark.parametrize("folded", [False, True])
def test_what_hides_between_two_checked_scales_ends_the_proof(ieee9, folded, enclosures_alone):
    plain = with_own_load(ieee9, "plain load")
    ports = "terminal" if folded else "common"
    certificate = kras.certify(plain, loads=(0.95, 1.05), ports=ports).certificate
    assert ("own" not in certificate.matrices) == folded and kras.prove(certificate, loads=(1, 1.05)).proved
    there = np.hypot(*plain.equations.local(plain.subsystem("own"), Loading(plain).at_scale(1.0312))[1][0])
    for name, fault in {
        "notch": dict(change=lambda V: -1e-7 * jnp.tanh((V - there) / 1e-9)),
        "jump": dict(change=lambda V: jnp.where(there > V, 1e-5, 0.0)),
        "limit": dict(limits=lambda V: (V - there) ** 2 - 1e-18),
    }.items():
        faulty = dataclasses.replace(certificate, study=with_own_load(ieee9, name, **fault))
        assert kras.check(faulty).certified
        proof = kras.prove(faulty, loads=(1.02, 1.04))
        assert not proof.proved and 1.03 < proof.loads[1] < 1.0313, name


def test_the_coupling_inequality_is_proved_up_to_where_it_fails(ieee9, request):
    certificate = kras.certify(ieee9, loads=(0.99, 1.01), ports="terminal").certificate
    piece, loading = top_level(certificate), Loading(ieee9)
    scales = np.linspace(0.3, 1.6, 66)
    points, found = loading.at_scales(scales)
    scales, points = scales[found], points[found]
    sides = kras.verify.coupling.NetworkSides(certificate, points)
    right = np.array([sides.holds(piece.ends[0], ieee9.network, row) for row in range(len(scales))])
    with ThreadPoolExecutor(1) as threads:
        prover = PieceProver(certificate, piece, FixedSetpoints(loading), threads, np.inf)
        examined = prover.examine(scales - 1e-5, scales + 1e-5, points, [None] * len(scales))
    proved = [known is None or known.proved[-1] for known in examined.known]
    assert 0 < right.sum() < len(right) and np.array_equal(proved, right)


def test_each_blend_of_a_piece_is_proved(loads9):
    """A supply matrix of 0 fails, so a blend towards it does at its end, and not at its centre."""
    good = own_matrices(loads9)
    name, (P, X) = next(iter(good.matrices.items()))
    narrow = dataclasses.replace(loads9, matrices=good.matrices | {name: (1e3 * P, X)})

    def with_piece(last):
        ends = good, dataclasses.replace(good, matrices=last)
        return dataclasses.replace(
            narrow, pieces=(Piece(ends, (1, 1.1), dataclasses.replace(loads9.claims, loads=(1, 1.1))),)
        )

    doubled = {key: (2 * P, 2 * X) for key, (P, X) in good.matrices.items()}
    assert kras.prove(with_piece(doubled), loads=(1, 1.1)).proved
    fading = with_piece(good.matrices | {name: (P, 0 * X)})
    proof = kras.prove(fading, loads=(1, 1.1))
    assert proof.outcome == "outside" and abs(proof.stops[0] - edge_of(fading, 1, 1.1)) < 4e-4


@pytest.mark.parametrize(("key", "asked", "false"), [("damping", 0.02, 0.9), ("decay", 0.05, 3.0)])
def test_a_requirement_is_proved_and_a_raised_one_is_not(ieee9, key, asked, false, enclosures_alone):
    certificate = kras.certify(ieee9, loads=(0.98, 1.02), **{key: asked}).certificate
    proof = kras.prove(certificate, loads=(0.98, 1.02))
    assert proof.proved and str(certificate.requirement) in proof.reason
    raised = dataclasses.replace(certificate.requirement, **{key: false})
    assert not kras.eigenvalues(ieee9).meets(raised)
    assert kras.prove(dataclasses.replace(certificate, requirement=raised), loads=(1, 1.001)).loads is None


def test_what_cannot_be_proved_is_said(ieee9, loads9):
    tolerant = kras.certify(ieee9, loads=(1, 1.01), tolerances={"tau1": 0.01}).certificate
    proof = kras.prove(tolerant, loads=(1, 1.01))
    assert all("not with their tolerances" in words for words in (proof.reason, proof.evidence[0].detail))
    assert "folded into the network" in kras.prove(kras.certify(ieee9).certificate, loads=(1, 1.01)).reason
    late = kras.prove(loads9, loads=(0.9, 1.1), seconds=1e-9)
    assert late.outcome == "undecided" and "the time ran out" in late.reason and not late.evidence
    leaking = dataclasses.replace(ieee9, entries=ieee9.entries | {"integrator_leak": 0.01})
    proof = kras.prove(dataclasses.replace(loads9, study=leaking), loads=(1, 1.01))
    assert proof.outcome == "undecided" and "integrator_leak" in proof.reason
    for wrong in ((1.1, 0.9), (-1, 1), (1, np.nan), (1,), "1:2"):
        with pytest.raises(kras.InputError):
            kras.prove(loads9, loads=wrong)
    with pytest.raises(kras.InputError, match="extracted"):
        kras.prove(kras.extract(loads9, 1.05), loads=(1, 1.1))


def test_a_file_records_its_proof_and_check_repeats_it(loads9, command, tmp_path):
    loads9.save("c.json")
    done = command("prove", "c.json", "--loads", "0.9:1", "-o", "c.json", "--json")
    assert done.status == 0 and done.json["proved"] and done.json["proved_loads"] == [0.9, 1]
    assert command("prove", "c.json", "--loads", "1:1.1", "-o", "c.json").status == 0
    saved = json.loads((tmp_path / "c.json").read_text())
    assert saved["covers"]["proved_loads"] == [0.9, 1.1] and saved["format"] == 4

    def proofs(items):
        return [item["claim"] for item in items if item["level"] == "proved" and "scales" in item["claim"]]

    again, skipped = (command("check", "c.json", "--json", *more).json for more in ((), ("--seconds", 0)))
    assert proofs(again["evidence"]) == proofs(skipped["not_repeated"]) == ["load scales 0.9 to 1.1"]
    assert not again["not_repeated"] and not proofs(skipped["evidence"])
    saved["covers"]["proved_loads"] = [0.9, 3]
    (tmp_path / "false.json").write_text(json.dumps(saved))
    refused = command("check", "false.json")
    assert refused.status == 1 and "says that it has a proof" in refused.out
    assert command("prove", "c.json", "--loads", "0:100", "--mw").status == 2
    assert with_proved(loads9, prove_claimed_loads(loads9, 60)).claims.proved_loads == (0.9, 1.1)


def test_a_device_is_proved_over_its_operating_points_and_no_further():
    certificate = kras.certify(alone(DEVICES["sg"]), ports="terminal", filters="none").certificate
    region, nominal = certificate.regions[0], np.array([0.7, 0.2, 1.02, np.degrees(0.3)])
    reach = np.array([0.02, 0.02, 0.005, 0])
    assert prove_at_rest(region, nominal - reach, nominal + reach).proved
    wide = prove_at_rest(region, nominal - 60 * reach, nominal + 60 * reach)
    P, Q, V, angle = wide.point
    moved = alone(DEVICES["sg"], voltage=V * np.exp(1j * np.radians(angle)), power=complex(P, Q)).subsystems[
        0
    ]
    there = dataclasses.replace(region, subsystem=moved)
    own = kras.verify.devices.with_own_storage(there, moved.parameters[None], moved.point[None])
    assert not wide.proved and not own.margins.clear[0]
