import dataclasses
import json

import numpy as np
import pytest

import kras
import oracle
from kras.formats.certificate_file import from_entries
from kras.inequality.slope import Slope
from kras.proof.cells import CellTest
from kras.system.loading import Loading
from kras.verify.local import plain_margins
from support import DATA, DEVICES, KUNDUR, assert_storage_falls_while_covered, random_region


def assert_valid_by_the_oracle(path, scales):
    """From the file's own numbers, as another program would read them."""
    file, study = json.loads(path.read_text()), kras.load_certificate(path).study
    sources = [device["bus"] for device in file["study"]["device"] if device["model"] == "source"]
    assert file["format"] == (4 if "proved_loads" in file["covers"] else 2)
    assert oracle.coupling_eigenvalues(file, {}, sources).max() < 0
    points, found = Loading(study).at_scales(scales)
    assert found.all()
    for item in file["subsystems"]:
        subsystem = study.subsystem(item["name"])
        theta, z = study.equations.local(subsystem, points)
        slope = item.get("slope", {"along": "scale", "reach": [0, 0], "P": 0})
        names = [coordinate.name for coordinate in subsystem.device.coordinates]
        moved = dict(zip(names, (z - subsystem.point).T, strict=True)) | {"scale": scales - 1}
        shifts = np.clip(moved[slope["along"]], *slope["reach"])
        for J, shift in zip(subsystem.structure.linearise(theta, z).jacobians, shifts, strict=True):
            P = np.array(item.get("P", np.empty((0, 0)))) + shift * np.array(slope["P"])
            minus_L = oracle.minus_L(J, P, np.array(item["X"]), file["epsilon"], file["filters"])
            assert np.all(np.linalg.eigvalsh(P) > 0) and np.linalg.eigvalsh(minus_L)[0] > 0


@pytest.mark.long
def test_kundurs_system_certifies_for_two_percent_of_load(command, tmp_path):
    files = KUNDUR / "kundur.raw", "--dyr", KUNDUR / "kundur_full.dyr"
    assert command("init", *files, "--swing", "torque", "--infinite-bus", 1, "-o", "study.toml").status == 0
    done = command("run", "study.toml", "--loads", "0.98:1.02", "--slopes", "always", "-o", "out", "--json")
    assert done.status == 0 and done.json["slopes"]
    assert done.json["system"][0] <= 0.98 and done.json["system"][1] >= 1.02
    assert "no single storage function" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert_valid_by_the_oracle(
        tmp_path / "out/certificate.json", np.random.default_rng(0).uniform(0.98, 1.02, 200)
    )

    certificate = kras.load_certificate("out/certificate.json")
    run = kras.simulate(certificate.study, 120, [kras.LoadStep(1, 1.015)], certificate=certificate, steps=240)
    assert_storage_falls_while_covered(run, share=0.1)
    assert run.covered[0] and run.covered[-1]

    constant = command("certify", "study.toml", "--loads", "0.98:1.02", "--filters", 3.6, "--slopes", "none")
    assert constant.status == 1 and "no storage and supply matrices fit" in constant.out.lower()


@pytest.mark.parametrize(("method", "filters"), [("newton", "4"), ("central", "4"), ("admm", "none")])
def test_every_method_finds_slopes(ieee9, method, filters, tmp_path):
    result = kras.certify(ieee9, loads=(0.9, 1.2), method=method, filters=filters, slopes="always")
    result.certificate.save(tmp_path / "certificate.json")
    assert_valid_by_the_oracle(tmp_path / "certificate.json", np.linspace(0.9, 1.2, 14))
    along = {name: slope.along for name, slope in result.certificate.slopes.items()}
    assert (along["SG"], along["VSG"], along.get("load 5")) == (
        "delta",
        "theta",
        None if filters == "none" else "scale",
    )


def test_a_grid_of_the_papers_models_gets_no_slope_unasked(ieee9, loads39, tmp_path):
    loads39.save(tmp_path / "certificate.json")
    assert json.loads((tmp_path / "certificate.json").read_text())["format"] == 1
    assert not kras.certify(ieee9, slopes="always").certificate.slopes  # one point gives nothing to follow
    with pytest.raises(kras.InputError, match="did you mean 'always'"):
        kras.certify(ieee9, slopes="allways")


@pytest.mark.parametrize("along", ["delta", "VQ"])
def test_margins_follow_the_formulas_within_the_reach_and_beyond(along):
    generator, plain = np.random.default_rng(0), random_region(DEVICES["sg"])
    rise = generator.normal(size=(3, 3))
    region = dataclasses.replace(plain, slope=Slope(along, (-0.1, 0.2), rise + rise.T))
    points = generator.uniform(*region.subsystem.box(0.4), (40, 5))
    shifts = np.clip((points - region.point)[:, region.coordinates.index(along)], -0.1, 0.2)
    matrices = [
        oracle.minus_L(
            oracle.jacobian(DEVICES["sg"], z), plain.P + shift * (rise + rise.T), plain.X, plain.epsilon
        )
        for z, shift in zip(points, shifts, strict=True)
    ]
    expected = pytest.approx(np.linalg.eigvalsh(matrices)[:, 0], rel=1e-9)
    assert plain_margins(region, region.subsystem.theta, points).values == expected
    for backend in ("native", "xla", "reference"):
        assert region.margin(points, backend) == expected


def test_a_proved_cell_holds_with_the_slope(box9):
    plain, generator = box9.region("SG"), np.random.default_rng(0)
    region = dataclasses.replace(plain, slope=Slope("delta", (-0.02, 0.01), 20 * plain.P))
    centres = generator.uniform(*region.subsystem.box(0.03), (1500, 5))
    radii = 0.004 * generator.random((1500, 5))
    inside = CellTest(region).examine(centres - radii, centres + radii).inside
    points = centres + np.clip(generator.normal(0, 3, (100, 1, 5)), -1, 1) * radii
    clean = region.contains(points).all(axis=0)
    assert not np.any(inside & ~clean) and inside.sum() > clean.sum() / 2
    assert np.sum(plain.contains(points).all(axis=0) & ~clean) > 50


def test_a_box_and_a_load_range_together_are_proved(ieee9):
    certificate = kras.certify(ieee9, loads=(0.95, 1.05), box=0.01, slopes="always").certificate
    assert certificate.slopes and kras.prove(certificate, 0.01).proved


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"reach": [-1e3, 1e3]}, "does not stay symmetric and positive definite"),
        ({"reach": [0, 0]}, "outside its region"),
        ({"along": "omega"}, "outside its region"),
    ],
)
def test_check_rejects_an_altered_slope(change, cause):
    file = json.loads((DATA / "format-2.json").read_text())
    for item in file["subsystems"]:
        if item["slope"]["along"] == "delta":
            item["slope"] |= change
    verdict = kras.check(from_entries(file, "file"))
    assert not verdict.certified and cause in verdict.reason


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"along": "scale"}, "along"), ({"reach": [0.1, 0.2]}, "reach"), ({"P": [[1]]}, "'P'"), ({"Q": 1}, "Q")],
)
def test_a_malformed_slope_is_refused_with_its_place(change, cause):
    file = json.loads((DATA / "format-2.json").read_text())
    file["subsystems"][0]["slope"] |= change
    with pytest.raises(kras.InputError, match=f"file, subsystem 'G2'.*{cause}"):
        from_entries(file, "file")
