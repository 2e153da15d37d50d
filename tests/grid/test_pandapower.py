"""What a pandapower network says is used or refused. pandapower's own power flow is the reference."""

import copy

import numpy as np
import pandapower as pp
import pytest

import kras
from kras.grid.network import NO_LIMIT
from kras.grid.operating_point import at_operating_point
from kras.grid.readers import read_network
from support import DATA

pytestmark = pytest.mark.filterwarnings("ignore")
FAULTS = DATA / "faults"


@pytest.fixture(scope="module")
def whole_net():
    """Holds something for each option to act on."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 5, 110, zone=[3, 3, 4, 4, None], min_vm_pu=0.95, max_vm_pu=1.06)
    medium, low = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_ext_grid(net, 0, 1.02, max_p_mw=150, min_q_mvar=-80)
    pp.create_gen(net, 0, 15, 1.02, sn_mva=30)
    pp.create_gen(net, 1, 10, 1.0, sn_mva=50, in_service=False)
    pp.create_gen(net, 1, 40, 1.03, sn_mva=50, max_q_mvar=5, min_q_mvar=-5, max_p_mw=35, slack_weight=2)
    pp.create_sgen(net, 4, 5, 8, max_q_mvar=1, min_q_mvar=-1, max_p_mw=4)
    for start, end, on in ((0, 2, False), (0, 1, True), (1, 2, True), (2, 3, True), (0, 4, True)):
        pp.create_line(
            net, start, end, 30, "149-AL1/24-ST1A 110.0", in_service=on, temperature_degree_celsius=80
        )
    net.line["alpha"] = 0.004
    pp.create_switch(net, 2, 3, "b")
    pp.create_switch(net, 3, 4, "b", z_ohm=5)
    pp.create_switch(net, 4, 4, "l", closed=False)
    pp.create_transformer3w(net, 3, medium, low, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w[["i0_percent", "shift_mv_degree"]] = 5.0, 30.0
    pp.create_load(net, medium, 20, 5, const_z_p_percent=60, const_i_q_percent=30)
    pp.create_load(net, 3, 40, 20)
    pp.create_xward(net, low, 2, 1, 1, 1, 0.1, 2, 1.0)
    pp.create_asymmetric_load(net, low, 1, 2, 0.5)
    return net


@pytest.fixture
def net(whole_net):
    return copy.deepcopy(whole_net)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"consider_line_temperature": True},
        {"trafo_model": "pi"},
        {"trafo3w_losses": "star"},
        {"switch_rx_ratio": 0.3},
        {"neglect_open_switch_branches": True},
        {"calculate_voltage_angles": False},
        {"voltage_depend_loads": False},
        {"enforce_p_lims": True},
        {"enforce_q_lims": True},
        {"distributed_slack": True},
        {"distributed_slack": True, "enforce_p_lims": True},
    ],
    ids=str,
)
def test_saved_options_give_pandapowers_voltages_and_powers(net, options):
    plain = kras.power_flow(net)
    pp.set_user_pf_options(net, **options)
    flow = kras.power_flow(net)
    pp.runpp(net, numba=False, max_iteration=50)
    rows = [flow.bus.tolist().index(bus) for bus in net.bus.index]
    assert flow.vm[rows] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
    assert flow.va[rows] == pytest.approx(net.res_bus.va_degree.to_numpy(), abs=1e-5)
    units = np.vstack([net.res_ext_grid[["p_mw", "q_mvar"]], net.res_gen.loc[[0, 2], ["p_mw", "q_mvar"]]])
    assert 100 * flow.unit_generation[:3] == pytest.approx(units @ [1, 1j], abs=1e-3)
    assert (np.abs(flow.voltage[rows] - plain.voltage[rows]).max() > 1e-6) == bool(options)


def test_all_that_has_no_model_is_refused_at_once(net):
    pp.create_dcline(net, 0, 4, 5, 1, 0, 1, 1)
    pp.create_svc(net, 4, 1, -10, 1, 140)
    pp.set_user_pf_options(net, tdpf=True)
    with pytest.raises(kras.InputError, match=r"(?s)3 problems.*'dcline'.*'svc'.*tdpf"):
        kras.power_flow(net)


def test_an_asymmetric_impedance_is_refused(net):
    pp.create_impedance(net, 0, 4, 0.01, 0.1, 100, xtf_pu=0.2)
    with pytest.raises(kras.InputError, match="asymmetric"):
        kras.power_flow(net)


def test_what_differs_from_pandapower_or_is_not_read_gets_a_note(net):
    assert "mean" not in " ".join(kras.power_flow(net).notes)
    pp.create_load(net, 3, 1, 0, const_z_p_percent=100)
    pp.set_user_pf_options(net, weather="fine")
    net.line.loc[1, "parallel"] = 2
    net["fuel_cell"] = net.load
    notes = " ".join(kras.power_flow(net).notes)
    for word in ("takes the mean", "'weather'", "an outage takes them all", "fuel_cell", "asymmetric load"):
        assert word in notes


def test_limits_zones_and_ids_are_those_of_the_tables(net):
    net.gen.loc[0, "in_service"] = False
    pp.create_gen(net, 3, 1, 1.0, sn_mva=7)
    pp.create_gen(net, 2, 2, 1.0, sn_mva=8)
    network = at_operating_point(read_network(net))
    generators = network.generators
    assert network.generator_ids[:4] == [(0, "1"), (1, "2"), (3, "1"), (2, "1")]
    assert network.idle_generators == {(0, "2"), (1, "1")}
    assert generators.mva[:4].tolist() == [100, 50, 7, 8]
    assert (generators.p_max[:2].tolist(), generators.q_min[0], generators.q_max[0]) == (
        [1.5, 0.35],
        -0.8,
        NO_LIMIT,
    )
    rows = network.rows(np.arange(5))
    assert network.buses.zone[rows].tolist() == [3, 3, 4, 4, 0] and set(network.buses.vm_max[rows]) == {1.06}


def study_of(fault, network, folder):
    dyr = FAULTS / fault / "case.dyr"
    kras.init_study(FAULTS / fault / network, folder / "study.toml", dyr=dyr, swing="torque")
    return kras.load_study(folder / "study.toml")


def test_a_machine_at_an_external_grid_is_on_the_networks_base(tmp_path):
    study = study_of("pandapower-rating", "case.json", tmp_path)
    assert np.max(kras.eigenvalues(study).values.imag) == pytest.approx(8.79, abs=0.005)
    assert "no rating" in " ".join(study.notes) and "reactive limit" not in " ".join(study.notes)


def test_a_unit_that_is_off_keeps_its_number(tmp_path):
    values = kras.eigenvalues(study_of("pandapower-unit-off", "case.json", tmp_path)).values
    assert values[np.argmax(values.imag)] == pytest.approx(-1.180 + 9.716j, abs=1e-3)


def test_options_are_read_from_a_file():
    assert kras.power_flow(FAULTS / "pandapower-options/case.json").vm.min() == pytest.approx(
        0.92100, abs=5e-6
    )
