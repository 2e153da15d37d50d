import dataclasses
import json
from fractions import Fraction

import numpy as np
import pytest

import kras
import oracle
from kras.formats.certificate_file import from_entries
from kras.search.solvers.newton.interior_point import InteriorPoint
from kras.system.loading import Loading
from kras.verify.coupling import coupling_holds
from kras.verify.recheck import box_points
from kras.verify.rounding import Ball, positive_definite
from support import CASES, DATA, DEVICES, EXPECTED, entries, random_conditions


def as_file(certificate, folder):
    certificate.save(folder / "certificate.json")
    return json.loads((folder / "certificate.json").read_text())


def folded_loads(certificate):
    study, flow = certificate.study, certificate.study.flow
    loads = [load for load in study.loads if load.name not in certificate.matrices]
    at = study.network.position
    return {load.bus: complex(load.device.P0, -load.device.Q0) / flow.vm[at[load.bus]] ** 2 for load in loads}


def assert_valid_by_the_oracle(certificate, folder):
    file, study = as_file(certificate, folder), certificate.study
    tables = {device["name"]: device for device in file["study"]["device"]}
    sources = [device["bus"] for device in tables.values() if device["model"] == "source"]
    assert oracle.coupling_eigenvalues(file, folded_loads(certificate), sources).max() < 0
    for item in file["subsystems"]:
        if item["name"] in tables:
            subsystem, P = study.subsystem(item["name"]), np.array(item["P"])
            setpoints = {key: getattr(subsystem.device, key, 0) for key in ("Q0", "V0")}
            J = oracle.jacobian(tables[item["name"]] | setpoints, subsystem.point)
            assert (
                np.linalg.eigvalsh(
                    oracle.minus_L(J, P, np.array(item["X"]), file["epsilon"], file["filters"])
                )[0]
                > 0
            )
            assert np.linalg.eigvalsh(P)[0] > 0 and file["epsilon"] > 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ieee9", {"method": "central", "solver": "scs"}),
        ("ieee9", {"method": "admm-plain"}),
        ("ieee39", {"method": "central"}),
        ("ieee39", {"method": "admm", "loads": (0.95, 1.05)}),
        ("ieee39", {"admm": kras.AdmmOptions(p_check=False)}),
        ("ieee118", {}),
        ("ieee118", {"method": "admm"}),
        (DATA / "machines39.toml", {}),
    ],
)
def test_a_certificate_holds_by_independent_formulas(name, options, tmp_path):
    result = kras.certify(kras.load_study(name), **options)
    assert result.certified, result.reason
    assert_valid_by_the_oracle(result.certificate, tmp_path)
    assert name != "ieee118" or result.iterations <= 50


def test_subsystems_that_share_a_bus_with_each_other_or_with_a_source(tmp_path):
    keys = entries("ieee9")
    keys["device"] += [
        {"name": "PLL", "bus": 5, "share": 0.3, **DEVICES["pll"]},
        {"name": "Grid", "bus": 1, "model": "source"},
    ]
    keys["device"] += [{"name": "beside CD", "bus": 3, **DEVICES["sg"]}]
    result = kras.certify(kras.load_study(keys), loads=(0.9, 1.1))
    assert_valid_by_the_oracle(result.certificate, tmp_path)


@pytest.mark.parametrize(
    "case", ["14", "30", "33bw", "57", "89pegase", "141", "_ACTIVSg200", "300", "_ACTIVSg500"]
)
def test_init_then_certify_needs_no_editing(case, tmp_path):
    kras.init_study(CASES / f"case{case}.m", tmp_path / "study.toml")
    study = kras.load_study(tmp_path / "study.toml")
    assert kras.certify(study).certified and kras.eigenvalues(study).stable
    assert "typical" in study.notes[0]


def test_the_large_sparse_form_of_the_central_search(tmp_path):
    study = kras.init_study(CASES / "case57.m", tmp_path / "study.toml", mix="inverters")
    certificate = kras.certify(study, method="central", loads=(0.9, 1.1), filters="none").certificate
    assert_valid_by_the_oracle(certificate, tmp_path)


def test_machines_need_port_filters_with_admm_too():
    study = kras.load_study(DATA / "machines39.toml")
    without, admm = kras.certify(study, filters="none"), kras.certify(study, method="admm", filters="6")
    assert not without.certified and "limit the search" in without.reason
    assert admm.certified and len(admm.history) == admm.iterations


@pytest.mark.long
def test_a_load_range_holds_at_fresh_scales_and_its_ends_are_sharp(ieee39, loads39):
    ranges, equations = kras.load_range(loads39), ieee39.equations
    low, high = ranges.system
    scales = np.append(
        np.random.default_rng(0).uniform(0.5, 1.5, 1000), [low, high, low - 0.001, high + 0.001]
    )
    points, found = Loading(ieee39).at_scales(scales)
    margins = []
    for region in loads39.regions:
        theta, z = equations.local(region.subsystem, points)
        if region.subsystem.is_load:
            J = region.subsystem.structure.linearise(region.subsystem.theta, z[:1]).jacobians[0]
            W = np.concatenate(
                [np.broadcast_to(np.eye(2), (len(z), 2, 2)), scales[:, None, None] * J], axis=1
            )
            margins.append(np.linalg.eigvalsh(W.mT @ region.X @ W)[:, 0])
        else:
            margins.append(region.margin(z))
    assert found.all() and low <= 0.5 and high >= 1.5
    assert (np.min(margins, axis=0) > 0).tolist() == [True] * 1002 + [False] * 2
    assert ranges.system == (
        max(a for a, _ in ranges.subsystems.values()),
        min(b for _, b in ranges.subsystems.values()),
    )


@pytest.mark.parametrize("name", ["ieee9", "ieee39"])
def test_fresh_samples_and_corners_of_a_certified_box_lie_inside(name):
    for region in kras.certify(kras.load_study(name), box=0.025).certificate.regions:
        assert kras.sweep(region, 10**6, 0.025, seed=123).inside == 10**6
        assert region.contains(box_points(region, 0.025, 0)).all()


def test_one_certificate_covers_all_three_stable_equilibria(ieee9, equilibria9):
    certificate = kras.certify(ieee9, equilibria=True).certificate
    assert kras.covers(certificate, equilibria9) == [True] * 3 + [False] * 3
    for expected in EXPECTED["ieee9"]["equilibria"][:3]:
        assert all(certificate.region(name).contains(expected[name]) for name in ("SG", "VSG", "CD"))


def test_conditions_like_the_given_ones_are_covered(ieee39):
    certificate = kras.certify(ieee39, conditions=random_conditions(ieee39, 300, 1)).certificate
    assert np.mean(kras.screen(certificate, random_conditions(ieee39, 1000, 2)).certified) >= 0.95


def test_screening_agrees_with_the_range_and_goes_on_past_a_row_with_no_equilibrium(ieee39, loads39):
    scales, buses = [1.2, 9, 0.3, 1.8, 0.6], [load.bus for load in ieee39.loads]
    found = kras.screen(loads39, kras.Conditions(buses, np.outer(scales, np.ones(len(buses)))))
    assert found.certified == [True, False, False, False, True]
    assert (found.limiting[1], found.margins[1], found.reasons[1]) == (None, None, "no equilibrium")
    assert found.margins[3] < 0 < found.margins[0] and found.limiting[3] in found.reasons[3]


def test_folded_loads_cover_no_other_load(box9):
    assert kras.check(box9, load=1).certified
    assert "--loads" in kras.check(box9, load=1.000001).reason
    assert kras.load_range(box9).system == (1, 1)
    assert kras.screen(box9, kras.Conditions([5], [[1], [1.000001]])).certified == [True, False]


@pytest.mark.parametrize("method", ["auto", "central", "newton", "admm", "admm-plain"])
def test_every_method_stops_on_an_unstable_grid_with_its_eigenvalue(ieee39, method):
    result = kras.certify(ieee39, loads=(1, 1.8), method=method)
    assert not result.certified and result.certificate is None
    assert "unstable at load scale 1.8" in result.reason and "+0.004477" in result.reason


def test_a_load_with_no_equilibrium_is_named():
    keys = entries("ieee9") | {"loads": {"zip": [0, 0, 1]}}
    result = kras.certify(
        kras.load_study(keys), conditions=kras.Conditions([5], [[1.1], [30]], ["noon", "peak"])
    )
    assert "no equilibrium in condition 2 ('peak')" in result.reason


def test_certified_and_unstable_never_occur_together(monkeypatch):
    # Without its look at the eigenvalues, only the inequalities keep the search sound.
    monkeypatch.setattr("kras.search.coverage.Coverage.require_stable", lambda self, rows: None)
    generator, outcomes = np.random.default_rng(2025), []
    for slopes in ["auto", "always"] * 30:
        keys, scale = entries("ieee9"), generator.uniform(0.5, 1.6)
        models = [*generator.choice(["sg", "vsg", "qd", "pll"], 2), "cd", "pll"]
        keys["device"] = [
            {"name": f"D{bus}", "bus": bus, "model": model}
            | {
                key: value * 10 ** generator.uniform(-0.7, 0.7)
                for key, value in DEVICES[model].items()
                if key != "model"
            }
            for bus, model in zip((1, 2, 3, 7), models, strict=True)
        ]
        for device in keys["device"]:
            if "D" in device and generator.random() < 0.3:
                device["D"] *= -0.2
        study = kras.load_study(keys)
        if Loading(study).at_scale(scale) is not None:
            certified = kras.certify(
                study,
                loads=(scale, scale),
                method="newton",
                slopes=slopes,
                filters=generator.choice(["none", "4"]),
            ).certified
            outcomes.append(
                (certified, kras.eigenvalues(study).stable and kras.eigenvalues(study, scale).stable)
            )
    assert (True, False) not in outcomes
    assert outcomes.count((True, True)) >= 10 and outcomes.count((False, False)) >= 10


def test_the_recheck_overrules_a_solver(ieee9, monkeypatch):
    def cheating(self, problem, slot, budget):
        solution = honest(self, problem, slot, budget)
        spoilt = [own._replace(X=own.X + 5 * np.eye(4)) for own in solution.matrices]
        return dataclasses.replace(solution, matrices=spoilt)

    honest = InteriorPoint.solve
    monkeypatch.setattr(InteriorPoint, "solve", cheating)
    refused = kras.certify(ieee9, method="newton", filters="none")
    rescued = kras.certify(ieee9, filters="none")
    assert not refused.certified and "coupling inequality does not hold" in refused.reason
    assert rescued.certified and rescued.method == "central"


def scaled(values, factor):
    return (np.array(values) * factor).tolist()


@pytest.mark.parametrize(
    ("alter", "cause"),
    [
        (
            lambda file: file["subsystems"][0].update(P=scaled(file["subsystems"][0]["P"], -1)),
            "not positive definite",
        ),
        (
            lambda file: file["subsystems"][0].update(P=scaled(file["subsystems"][0]["P"], 3)),
            "outside its region",
        ),
        (lambda file: file["subsystems"][1].update(X=scaled(np.eye(4), 1e3)), "coupling"),
        (lambda file: file["subsystems"].pop(), "no matrices for 'CD'"),
        (lambda file: file.update(epsilon=0), "epsilon"),
        (lambda file: file.update(epsilon=1e3), "outside its region"),
        (
            lambda file: file["study"]["network"]["branches"]["impedance"].__setitem__(1, [-0.3, 0.092]),
            "coupling",
        ),
        (lambda file: file["study"]["device"][0].update(D=-0.1), "outside its region"),
        (lambda file: file["covers"].update(box=0.2), "leaves the region"),
        (lambda file: file["covers"].update(loads=[0.9, 1.1]), "folded"),
        (lambda file: file["covers"].update(equilibria=[[1.0] * 30]), "no equilibrium"),
    ],
)
def test_check_rejects_an_altered_certificate(box9, tmp_path, alter, cause):
    file = as_file(box9, tmp_path)
    assert kras.check(from_entries(file, "file")).certified
    alter(file)
    verdict = kras.check(from_entries(file, "file"))
    assert not verdict.certified and cause in verdict.reason


def test_the_proved_coupling_check_turns_where_the_oracle_does(box9, tmp_path):
    def shifted(shift):
        return dataclasses.replace(
            box9, matrices={name: (P, X + shift * np.eye(4)) for name, (P, X) in box9.matrices.items()}
        )

    low, high = 0.0, 100.0
    for _ in range(45):
        middle = (low + high) / 2
        holds = oracle.coupling_eigenvalues(as_file(shifted(middle), tmp_path), folded_loads(box9)).max() < 0
        low, high = (middle, high) if holds else (low, middle)
    assert coupling_holds(shifted(low * (1 - 1e-6))) and not coupling_holds(shifted(high * (1 + 1e-9)))


def test_verified_definiteness_never_errs_against_exact_arithmetic():
    def exactly_definite(matrix):
        rows = [[Fraction(value) for value in row] for row in matrix]
        while rows and rows[0][0] > 0:
            rows = [
                [b - row[0] * a / rows[0][0] for a, b in zip(rows[0][1:], row[1:], strict=True)]
                for row in rows[1:]
            ]
        return not rows

    generator = np.random.default_rng(0)
    factors = generator.normal(size=(400, 5, 4)) * 10 ** generator.uniform(-4, 4, (400, 5, 1))
    matrices = factors @ factors.mT
    matrices = (matrices + matrices.mT) * (1 + np.eye(5) * 10 ** generator.uniform(-18, -11, (400, 1, 1)))
    truth = np.array([exactly_definite(m) for m in matrices])
    verified = positive_definite(Ball.exact(matrices))
    assert not np.any(verified & ~truth) and verified.sum() > 50 and (~truth).sum() > 20
    assert not any(positive_definite(Ball.exact(matrix)) for matrix in matrices[~truth])


@pytest.mark.parametrize("path", sorted(DATA.glob("format-*.json")), ids=lambda path: path.name)
def test_a_certificate_of_every_released_format_opens_whole(path, tmp_path):
    certificate = kras.load_certificate(path)
    assert kras.check(certificate).certified
    assert as_file(certificate, tmp_path) == json.loads(path.read_text())


def test_a_study_of_the_first_format_opens_whole():
    study = kras.load_study(DATA / "format-1.toml")
    saved = kras.load_certificate(DATA / "format-1.json")
    assert study.entries == saved.study.entries
    for ours, theirs in zip(study.subsystems, saved.study.subsystems, strict=True):
        assert ours.point == pytest.approx(theirs.point)
