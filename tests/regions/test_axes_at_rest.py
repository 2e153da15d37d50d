"""P, Q, |V| and parameters as axes: each point is the device that a study with those values would have."""

import dataclasses
import shutil
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import host_cupy
import kras
from kras.certificate.region import Region
from kras.devices.base import AtLimit, Base
from kras.devices.units.unit import GeneratingUnit
from kras.inequality import engine
from kras.regions.axes import Axes
from kras.regions.drawn_rests import hurwitz_conditions
from kras.system.subsystem import at_rest
from kras.tables import Table
from kras.verify.local import plain_margins
from kras_kernels.graph.arrays import evaluate
from kras_kernels.graph.nodes import Graph
from kras_kernels.graph.roots import Equations
from support import DATA, DEVICES, GENROU, alone

FAULTS = DATA / "faults"
UNIT = DEVICES["unit"]


def any_region(subsystem, terminal=False):
    """With random matrices, whose margin feels every entry of the Jacobian."""
    generator, n = np.random.default_rng(0), subsystem.structure.states
    P, X = generator.normal(size=(n, n)), generator.normal(size=(4, 4))
    return Region(subsystem, P + P.T, X + X.T, 1e-3, (), terminal=terminal)


def changed(device, **parts):
    return device | {key: device[key] | values for key, values in parts.items()}


def placed_anew(device, axes, values):
    """The subsystem of a study with those values."""
    terminal = {"P": 0.7, "Q": 0.2, "V": 1.02}
    for name, value in zip(axes, values, strict=True):
        part, _, key = name.rpartition(".")
        if name.startswith("terminal"):
            terminal[name[-1]] = value
        else:
            device = changed(device, **{part: {key: value}}) if part else device | {key: value}
    power, voltage = complex(terminal["P"], terminal["Q"]), terminal["V"] * np.exp(0.3j)
    return alone(device, power=power, voltage=voltage).subsystems[0]


def margin_anew(region, device, axes, values):
    subsystem = placed_anew(device, axes, values)
    anew = dataclasses.replace(region, subsystem=subsystem)
    return plain_margins(anew, subsystem.parameters, subsystem.point[None]).values[0]


PQV = {"terminal P": (0.1, 1.1), "terminal Q": (-0.3, 0.6), "terminal V": (0.95, 1.08)}


@pytest.mark.parametrize(
    ("device", "box", "terminal", "backend"),
    [
        (DEVICES["sg current"], PQV | {"xq": (0.3, 0.6)}, True, "native"),
        (DEVICES["cd"], {"terminal P": (0.1, 1), "d1": (0.01, 0.1)}, False, "xla"),
        (DEVICES["vsg"], PQV | {"KQ": (0.1, 0.3)}, False, "cuda"),
        (UNIT, PQV | {"machine.xd": (1.5, 2.1), "machine.S12": (0.1, 0.6)}, True, "native"),
        (UNIT, {"exciter.KA": (5, 90), "machine.H": (2, 9), "exciter.SE2": (0.1, 0.5)}, False, "native"),
        # With no lead the block has the same state, and so a right model.
        (changed(UNIT, exciter={"TC": 0}), {"exciter.TC": (0.1, 0.9)}, False, "reference"),
        (changed(UNIT, machine={"S10": 0, "S12": 0}), {"machine.S12": (0.1, 0.5)}, False, "reference"),
    ],
)
def test_a_sweep_at_rest_is_the_device_placed_anew(device, box, terminal, backend, monkeypatch):
    if backend == "cuda":
        if not shutil.which("g++"):
            pytest.skip("there is no g++")
        monkeypatch.setitem(sys.modules, "cupy", host_cupy)
    region, axes, corners = (
        any_region(alone(device).subsystems[0], terminal),
        list(box),
        np.transpose([*box.values()]),
    )
    found = kras.sweep(region, 300, corners, axes=axes, backend=backend)
    assert found.backend == backend and "this device alone" in " ".join(found.notes)
    assert found.worst_margin == pytest.approx(margin_anew(region, device, axes, found.worst_point), rel=1e-8)
    values = np.random.default_rng(1).uniform(*corners, (3, len(axes)))
    expected = [margin_anew(region, device, axes, row) for row in values]
    assert Axes(region, axes).margins(values) == pytest.approx(expected, rel=1e-8)
    engine._placed_kernel.cache_clear()


@pytest.fixture(scope="module")
def chart():
    return kras.certify(alone(UNIT), ports="terminal").certificate


def test_the_kernel_counts_as_lapack_does(chart):
    ours = kras.sweep(chart.regions[0], 3000, axes="P,Q")
    plain = kras.sweep(chart.regions[0], 3000, ours.corners, axes="P,Q", backend="reference")
    assert ours.backend == "native" and 1000 < ours.inside == plain.inside < 3000
    assert np.array_equal(ours.worst_point, plain.worst_point)


def test_a_capability_chart_is_in_mw_and_says_what_it_means(chart, command):
    region = chart.regions[0]
    figure = kras.plot_region(region, limits=((0.2, 1.2), (-0.3, 0.5)))
    drawn = figure.axes[0]
    assert "(MW)" in drawn.get_xlabel() and "(Mvar)" in drawn.get_ylabel()
    assert [*drawn.get_xlim(), *drawn.get_ylim()] == pytest.approx([20, 120, -30, 50])
    assert drawn.get_lines()[0].get_xydata()[0] == pytest.approx([70, 20])
    note = " ".join(figure.legends[0].get_title().get_text().split())
    assert "device alone" in note and "each power flow" in note and "certificate's storage matrix" in note
    chart.save("c.json")
    options = ("sweep", "c.json", "--device", region.name, "--samples", 50, "--axes", "P,Q", "--limits")
    done = command(*options, "69:71MW,0.19:0.21", "--backend", "reference")
    assert "P 0.69 to 0.71 (69 to 71 MW), Q 0.19 to 0.21 (19 to 21 Mvar)" in " ".join(done.out.split())
    assert "proved at each power flow" in " ".join(done.out.split())
    assert "needs the terminal's P for MW" in " ".join(command(*options, "69:71MW,19:21MW").err.split())


def test_a_storage_matrix_for_each_point_widens_a_region_but_holds_no_unstable_point():
    region, box = kras.certify(alone(DEVICES["sg"])).certificate.regions[0], [[0.02, -0.3], [0.6, 0.5]]
    stored, own = (kras.sweep(region, 200, box, axes="M,D", own_storage=flag) for flag in (False, True))
    assert stored.inside < own.inside < 200 and (stored.own_storage, own.own_storage) == (False, True)
    assert "of its own" in own.notes[0] and "certificate's" in stored.notes[0]
    values = np.random.default_rng(0).uniform(*box, (40, 2))
    inside = Axes(region, "M,D", own_storage=True).margins(values) >= 0
    growth = [kras.eigenvalues(alone(DEVICES["sg"] | {"M": M, "D": D})).values.real.max() for M, D in values]
    assert inside.any() and max(growth) > 0 and np.all(np.array(growth)[inside] < 0)
    with pytest.raises(kras.InputError, match="no kernel"):
        kras.sweep(region, 10**9, own_storage=True)


def test_a_removed_block_is_refused(command):
    """With TC = 3 and TB = 1 this grid is unstable, and the study has TC = TB."""
    assert kras.eigenvalues(kras.load_study(FAULTS / "removed-block/same.toml")).values.real.max() > 0.15
    assert command("certify", FAULTS / "removed-block/study.toml", "-o", "c.json").status == 0
    options = "--device G --axes exciter.TC,exciter.TB --limits 0.5:5,0.5:1.5"
    for name in (["sweep"], ["plot", "-o", "plot.png"]):
        done = command(*name, "c.json", *options.split())
        assert done.status == 2 and "its model gains the state" in " ".join(done.err.split())


@pytest.mark.parametrize(
    ("device", "axis", "words"),
    [
        (changed(UNIT, exciter={"TB": 0, "TC": 0}), "exciter.TB", "gains the state"),
        (changed(UNIT, exciter={"KF": 0}), "KF", "gains the state Vf"),
        (changed(UNIT, exciter={"TR": 0}), "TR", "gains the state Vm"),
        (changed(UNIT, machine={"Tq0": 0, "xq1": 1.7}), "xq1", "xq1 must equal xq"),
        (DEVICES["zip"], "z", "add up to"),
        (DEVICES["impedance"], "p", "add up to"),
    ],
)
def test_an_axis_that_changes_the_models_states_is_refused(device, axis, words):
    with pytest.raises(kras.InputError, match=words):
        kras.sweep(any_region(alone(device).subsystems[0]), 10, axes=[axis])


@pytest.mark.parametrize(
    ("device", "axis", "taken", "not_taken"),
    [
        (UNIT, "exciter.TC", [0.5, 2], [0, 1, -0.1]),  # no lead, no block, and refused
        (UNIT, "xd2", [0.21, 0.3], [0.31]),  # above xd1
        (UNIT, "H", [1], [0, -1]),
        (DEVICES["sg"], "M", [1], [-1]),
        (UNIT, "terminal V", [1], [-1]),
        (UNIT, "VMAX", [0.6], [0.5, 0.58445]),  # the valve is at 0.58439
    ],
)
def test_a_value_with_another_model_or_with_none_is_never_inside(device, axis, taken, not_taken):
    space = Axes(any_region(alone(device).subsystems[0]), [axis])
    margins = space.margins(np.array([*taken, *not_taken], float)[:, None])
    assert np.isfinite(margins).tolist() == [True] * len(taken) + [False] * len(not_taken)


def held_unit(**parts):
    table = Table(changed(UNIT, **parts), "unit").without("model")
    device = GeneratingUnit.from_table(table, Base(100, 60, AtLimit.HOLD))
    return at_rest("G", 1, device, 1.02, 0.7 + 0.2j)


def test_a_held_limiter_counts_only_where_it_is_firmly_held():
    subsystem = held_unit(governor={"VMAX": 0.5})
    assert "valve" not in [state.name for state in subsystem.device.states]
    valve = lambda P: P / 1.2 + GENROU["ra"] * (P**2 + 0.2**2) / (1.2 * 1.02) ** 2  # noqa: E731
    powers = np.linspace(0.5984, 0.5996, 41)
    ours = np.isfinite(Axes(any_region(subsystem), "P").margins(powers[:, None]))
    assert np.array_equal(ours, valve(powers) > 0.5 + 1e-4) and 0 < ours.sum() < len(powers)
    found = kras.sweep(any_region(subsystem), 100, [[0.3], [0.5]], axes="P")
    assert found.worst_margin == -np.inf


def test_a_unit_exactly_at_a_limit_has_no_one_model_along_a_gain():
    with pytest.raises(kras.InputError, match="at or past a limit"):
        kras.sweep(any_region(held_unit(governor={"VMAX": 0.58440})), 10, axes="KA")


def test_a_state_that_is_left_out_may_not_grow():
    """Behind a held regulator the exciter's own state is idle, until it excites itself."""
    subsystem = held_unit(exciter={"VRMAX": -3.0, "VRMIN": -9, "SE1": 0, "SE2": 0, "KE": 1})
    assert "Efd" not in [state.name for state in subsystem.device.states]
    margins = Axes(any_region(subsystem), "KE").margins(np.array([[0.5], [-0.5]]))
    assert np.isfinite(margins).tolist() == [True, False]


def test_rouths_test_agrees_with_the_eigenvalues():
    generator = np.random.default_rng(0)
    for size in (1, 2, 3, 4, 5):
        matrices = generator.normal(size=(60, size, size)) - np.eye(size)
        ours = [all(hurwitz_conditions(matrix)) for matrix in matrices]
        assert ours == (np.linalg.eigvals(matrices).real.max(axis=1) < 0).tolist() and 0 < sum(ours) < 60


def test_newton_in_a_graph_crosses_corners_and_knows_when_there_is_no_root():
    graph = Graph()
    x, y, a = (graph.input(name, varying=True) for name in "xya")
    steep = (x < -1).select(x * 0.1 - 0.9, (x > 1).select(x * 0.1 + 0.9, x))  # plain steps cycle on it
    equations = Equations([y * y - x - 3.0, steep - a], [x, y], {x: 5.0, y: 8**0.5, a: 1.4})
    pilot = {a: np.array([0.0, 0.5, 1.5, -1.1, -1.5])}
    (ours, root), found = equations.solved([graph.lift(5.0), graph.lift(2.0)], pilot, 0)
    ours, root, found = evaluate([ours, root, found], pilot, np)
    assert ours == pytest.approx([0, 0.5, 6, -2, -6]) and found.tolist() == [True] * 4 + [False]
    assert root[:4] == pytest.approx(np.sqrt(ours[:4] + 3))


def test_a_users_device_is_put_at_rest_in_the_kernel_or_by_its_own_rule():
    def f(x, u, p):
        return [(p.P0 - x[0] - p.d * jnp.tanh(u[1])) / 0.1, (p.Q0 - x[1] - x[1] ** 3) / 0.2]

    def h(x, u, p):
        return -jnp.array([x[0] * u[0] + x[1] * u[1], x[0] * u[1] - x[1] * u[0]]) / (u @ u)

    def spare(x, u, p):
        return [f(x, u, p)[0] + p.gain * x[0] ** 2, f(x, u, p)[1]]

    def rule(V, I, p):
        S = complex(V * I.conjugate())
        P0 = S.real + p.d * np.tanh(V.imag) - 0.1 * S.imag * S.real**2
        return [S.real, S.imag], {"P0": P0, "Q0": S.imag + S.imag**3, "gain": S.imag}

    shared = dict(states=["p", "q"], parameters={"d": 0.3})
    kras.register_model("found as a root", f, h, setpoints=["P0", "Q0"], **shared)
    kras.register_model("with a rule", spare, h, setpoints=["P0", "Q0", "gain"], at_rest=rule, **shared)
    for model, backend in (("found as a root", "native"), ("with a rule", "reference")):
        region, axes = any_region(alone({"model": model}).subsystems[0]), ["terminal Q", "d"]
        found = kras.sweep(region, 30, [[-0.5, 0.1], [0.9, 0.5]], axes=axes)
        expected = margin_anew(region, {"model": model}, axes, found.worst_point)
        assert (found.backend, found.worst_margin) == (backend, pytest.approx(expected))
