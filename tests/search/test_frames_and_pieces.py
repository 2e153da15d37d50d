import dataclasses
import json

import numpy as np
import pytest

import kras
from kras.analysis.ranges import followed_range
from kras.certificate.model import to_entries
from kras.formats.certificate_file import from_entries
from kras.system.frames import Frame
from support import ANDES_CASES, DATA, DEVICES, KUNDUR, assert_storage_falls_while_covered, entries


def machines(**changes):
    """The nine buses with three machines, and nothing to fix the angle."""
    devices = [{"name": f"G{bus}", "bus": bus, **DEVICES["sg"], **changes} for bus in (1, 2, 3)]
    return {"network": entries("ieee9")["network"], "device": devices}


@pytest.fixture(scope="module")
def free():
    return kras.certify(machines(), loads=(0.95, 1.05), box=0.002).certificate


@pytest.fixture(scope="module")
def kundur(tmp_path_factory):
    output = tmp_path_factory.mktemp("kundur") / "study.toml"
    return kras.init_study(KUNDUR / "kundur.raw", output, dyr=KUNDUR / "kundur_full.dyr", swing="torque")


@pytest.fixture(scope="module")
def pieces(kundur):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("kras.search.policy.MOST_FOR_TERMINAL_PORTS", 0)  # as on a large grid
        result = kras.certify(kundur, loads=(0.6, 1.2), dispatch=True, dispatch_limits="off")
    assert result.certified, result.reason
    return result.certificate


def altered(certificate, alter):
    file = json.loads(json.dumps(to_entries(certificate), default=lambda array: array.tolist()))
    alter(file)
    return kras.check(from_entries(file, "file"))


@pytest.mark.parametrize("method", ["newton", "central", "admm"])
def test_every_solver_certifies_with_no_infinite_bus(method):
    result = kras.certify(machines(), method=method)
    assert result.certified, result.reason
    assert result.certificate.turns["G1"].tolist() == [1, 0, 0]
    assert result.certificate.frames[0].weights == pytest.approx(dict.fromkeys((1, 2, 3), 1 / 3))


def test_the_frequency_falls_until_the_damping_makes_up_the_load():
    study = kras.load_study(machines())
    (deviation,) = kras.eigenvalues(study, 1.05).frequency_deviation
    run = kras.simulate(study, 80, [kras.LoadStep(0, 1.05)], steps=100)
    more = sum(power[-1] - power[0] for power in run.powers.values()).real
    assert run.settled and run.frequencies["G2"][-1] == pytest.approx(deviation, rel=1e-3)
    assert deviation == pytest.approx(-more / (3 * DEVICES["sg"]["D"]) / (2 * np.pi), rel=1e-3)


def test_the_storage_falls_in_the_following_frame(free):
    run = kras.simulate(
        free.study, 6, [kras.Kick(0.1, "G2", "omega", 0.01), kras.LoadStep(3, 1.01)], certificate=free
    )
    assert_storage_falls_while_covered(run, 0.9)


def test_sweeps_and_proofs_know_the_frame(free):
    assert all(kras.sweep(region, 10**5, 0.002).share == 1 for region in free.regions[:3])
    assert kras.prove(free, 0.002).proved


def test_a_frame_is_refused_where_something_does_not_turn(free, monkeypatch):
    def with_a_source(file):
        file["study"]["device"].append({"name": "Grid", "bus": 4, "model": "source"})

    assert not altered(free, with_a_source).certified
    with monkeypatch.context() as patch:
        patch.setattr("kras.verify.matrices.coupling_holds", lambda certificate: True)
        assert "'Grid' does not turn" in altered(free, with_a_source).reason
    assert not altered(free, lambda file: file["subsystems"][0].update(turn=[0.99, 0, 0])).certified
    assert not altered(free, lambda file: file.update(frames=[])).certified
    assert not kras.check(dataclasses.replace(free, frames=(Frame(-20, free.frames[0].weights),))).certified


def test_no_unstable_grid_is_certified_without_the_look_at_its_eigenvalues(monkeypatch):
    monkeypatch.setattr("kras.search.coverage.Coverage.require_stable", lambda self, rows: None)
    for damping in (-0.03, -1e-4, 0.0):  # the last two fail only in the mode of the common frequency
        assert not kras.certify(machines(D=damping), method="newton").certified


def test_kundurs_system_needs_no_infinite_bus_over_its_load_range(pieces, tmp_path):
    assert pieces.pieces and pieces.frames
    pieces.save(tmp_path / "c.json")
    ranges = kras.load_range(tmp_path / "c.json")
    assert ranges.stable[0] <= ranges.system[0] <= 0.6 and 1.2 <= ranges.system[1] <= ranges.stable[1]
    assert ranges.mw(1) == pytest.approx(967 + 1767) and "limiter" in ranges.stable_ends[0]
    edge = [
        kras.eigenvalues(pieces.study, ranges.stable[1] + more, dispatch=True, dispatch_limits="off").stable
        for more in (0, 0.002)
    ]
    assert edge == [True, False]


def test_only_a_run_that_has_just_rechecked_the_pieces_takes_their_word(pieces):
    assert followed_range(pieces, just_rechecked=True) == (honest := kras.load_range(pieces))
    last = max(pieces.pieces, key=lambda piece: piece.span)
    boasting = dataclasses.replace(last, claims=dataclasses.replace(last.claims, loads=(1, 1.45)))
    others = [piece for piece in pieces.pieces if piece is not last]
    assert kras.load_range(dataclasses.replace(pieces, pieces=(*others, boasting))).system == honest.system
    assert honest.system[1] < 1.45


def test_an_extracted_certificate_is_an_ordinary_one_at_that_load(pieces, command, tmp_path):
    pieces.save("c.json")
    assert command("extract", "c.json", "--load", 0.777, "-o", "one.json").status == 0
    file = json.loads((tmp_path / "one.json").read_text())
    assert file["at"] == {"load": 0.777, "dispatch": True} and "pieces" not in file
    one = kras.load_certificate("one.json")
    assert kras.check(one).certified and not kras.check(one, 0.8).certified
    assert one.study.flow.load.real.sum() == pytest.approx(0.777 * 27.34)
    assert one.region("G2").contains(one.region("G2").point, "reference")
    assert command("extract", "c.json", "--load", 1.44, "-o", "none.json").status == 1


def test_screening_takes_the_piece_for_each_row(pieces):
    buses = [load.bus for load in pieces.study.loads]
    found = kras.screen(pieces, kras.Conditions(buses, np.outer([0.65, 1, 1.15, 1.6], [1, 1])))
    assert found.certified == [True, True, True, False] and all(0 < share < 3 for share in found.reserves[:3])


def test_matrices_of_two_pieces_cannot_be_mixed(pieces):
    def mix(file):
        first, last = file["pieces"][0]["ends"][0], file["pieces"][-1]["ends"][-1]
        first["subsystems"][0], last["subsystems"][0] = last["subsystems"][0], first["subsystems"][0]

    assert not altered(pieces, mix).certified
    assert not altered(pieces, lambda file: file["pieces"][-1]["covers"].update(loads=[1, 1.5])).certified


def test_a_request_past_the_stable_range_says_where_and_why_it_ends(kundur):
    unlimited = {"dispatch": True, "dispatch_limits": "off"}
    assert "stable range ends at load scale 1.456" in kras.certify(kundur, loads=(1, 1.5), **unlimited).reason
    assert "a limiter acts: 'G1'" in kras.certify(kundur, loads=(0.4, 1), **unlimited).reason
    past_the_limits = kras.certify(kundur, loads=(1, 1.4), dispatch=True).reason
    assert past_the_limits.count("at PMAX") == 1 and "stable range ends at" in past_the_limits


def test_an_unstable_stretch_in_the_middle_of_a_range_is_not_certified(monkeypatch):
    import jax.numpy as jnp

    def f(x, u, p):
        """A mode that nothing else sees, and that grows only near one voltage."""
        return [(2 * jnp.exp(-(((jnp.hypot(*u) - p.at) / 4e-4) ** 2)) - 1) * x[0]]

    kras.register_model("fussy", f, lambda x, u, p: [0.0, 0.0], states=["x"], parameters=["at"])
    keys = entries("ieee9")
    at = kras.simulate(keys, 200, [kras.LoadStep(0, 1.1)], steps=2).voltages[4][-1]
    keys["device"].append({"name": "F", "bus": 4, "model": "fussy", "at": float(at)})
    assert [kras.eigenvalues(keys, load).stable for load in (1, 1.1, 1.2)] == [True, False, True]
    monkeypatch.setattr("kras.search.coverage.Coverage.require_stable", lambda self, rows: None)
    assert not kras.certify(keys, loads=(1, 1.2), method="newton", filters="none", seconds=5).certified


def test_npcc_is_refused_with_its_mode(tmp_path):
    files = ANDES_CASES / "npcc"
    result = kras.certify(
        kras.init_study(files / "npcc.raw", tmp_path / "s.toml", dyr=files / "npcc_full.dyr", swing="torque")
    )
    assert "unstable at the power flow: it has the eigenvalue +0.011" in result.reason


def test_only_the_chosen_loads_scale(ieee9):
    certificate = kras.certify(ieee9, loads=(0.9, 1.1), buses=[5]).certificate
    ranges = kras.load_range(certificate)
    assert [name for name in certificate.matrices if name.startswith("load")] == ["load 5"]
    assert ranges.scaled_mw == pytest.approx(100 * ieee9.flow.load[4].real) and ranges.mw(1) == pytest.approx(
        315
    )


def test_generators_columns_and_megawatts(tmp_path):
    study = kras.load_study(machines())
    load, made = 100 * study.flow.load[4].real, 100 * study.flow.generation[1].real
    (tmp_path / "day.csv").write_text(
        f"day,hour,5,gen 2\nMon,1,{0.9 * load},{made - 9}\nMon,2,{1.1 * load},{made + 9}\n"
    )
    with pytest.raises(kras.InputError, match="--mw"):
        kras.certify(study, conditions=tmp_path / "day.csv")
    certificate = kras.certify(study, conditions=tmp_path / "day.csv", mw=True).certificate
    frame = kras.screen(certificate, tmp_path / "day.csv", mw=True).to_frame()
    assert frame.condition.tolist() == ["Mon 1", "Mon 2"] and frame.certified.all()


def test_each_outage_gets_the_verdict_that_a_simulation_bears_out(command, tmp_path):
    done = command("outages", "ieee9", "-o", "c.json", "--json")
    verdicts = {(row["from"], row["to"]): row["verdict"] for row in done.json["outages"]}
    assert done.status == 0 and sorted(verdicts.values()) == ["certified"] * 6 + ["splits the grid"] * 3
    assert (tmp_path / "c-outages.csv").read_text(encoding="utf-8-sig").startswith("from,to,circuit,verdict")
    certificate = kras.load_certificate("c.json")
    assert kras.check(certificate).certified
    branch = next(ends for ends, verdict in verdicts.items() if verdict == "certified")
    run = kras.simulate("ieee9", 60, [kras.Trip(1, *branch)], certificate=certificate, steps=300)
    assert (
        run.settled
        and run.covered[-1]
        and abs(run.voltages[branch[1]][-1] - run.voltages[branch[1]][0]) > 1e-3
    )


def test_the_saved_certificate_of_format_three_needs_its_frame_and_its_pieces():
    certificate = kras.load_certificate(DATA / "format-3.json")
    low, high = certificate.pieces[0].claims.loads
    load = high if high > 1 else low
    assert kras.check(certificate, load).certified
    assert not kras.check(dataclasses.replace(certificate, pieces=()), load).certified
    assert not kras.check(dataclasses.replace(certificate, frames=())).certified
