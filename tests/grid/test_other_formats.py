"""Files from other tools and in other code pages, against the tool itself or the stored solution."""

import numpy as np
import pandapower
import pandapower.networks
import pytest

import kras
from kras.grid.readers import read_network
from kras.text_encoding import decode
from support import CASES, DATA, PUBLIC


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["case14", "create_cigre_network_mv", "example_simple"])
def test_a_pandapower_network_has_pandapowers_voltages(name, tmp_path):
    net = getattr(pandapower.networks, name)()
    if name == "case14":
        net.load[["const_z_p_percent", "const_i_q_percent"]] = 30.0, 50.0
        net.load.loc[net.load.bus.isin(net.gen.bus), ["const_z_p_percent", "const_i_q_percent"]] = 0.0
    pandapower.to_json(net, tmp_path / "grid.json")
    pandapower.runpp(net, calculate_voltage_angles=True, numba=False, max_iteration=50)
    for source in (net, tmp_path / "grid.json"):
        flow = kras.power_flow(source)
        rows = [flow.bus.tolist().index(bus) for bus in net.bus.index]
        assert flow.vm[rows] == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6)
        assert flow.va[rows] == pytest.approx(net.res_bus.va_degree.to_numpy(), abs=1e-4)


@pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public grids are not here")
@pytest.mark.parametrize(
    "name", ["activsg200", "activsg500", "activsg2000", "hawaii40", "saudi", "wecc240", "IEEE118Bus"]
)
def test_a_solved_case_is_studied_at_its_solution(name):
    path = next(PUBLIC.rglob(f"{name}.[rR][aA][wW]"))
    assert np.abs(kras.power_flow(path).vm - read_network(path).buses.vm).max() < 1e-4


def test_a_dc_line_is_two_fixed_injections(tmp_path):
    text = (CASES / "case9.m").read_text()
    (tmp_path / "dc.m").write_text(text + "\nmpc.dcline = [5 7 1 10 8.9 0 0 1 1 1 100 0 0 0 0 1 0.01];\n")
    (tmp_path / "loads.m").write_text(text + "\nmpc.bus(5, 3) = 100; mpc.bus(7, 3) = 91.1;\n")
    flow = kras.power_flow(tmp_path / "dc.m")
    assert flow.voltage == pytest.approx(
        kras.power_flow(tmp_path / "loads.m").voltage
    ) and "DC line" in " ".join(flow.notes)


@pytest.mark.parametrize("ending", [".dyd", ".epc", ".xlsx"])
def test_another_tools_file_is_told_what_it_is(ending, tmp_path, command):
    (tmp_path / f"grid{ending}").write_text("anything")
    arguments = (DATA / "faults/condenser/case.raw", "--dyr") * (ending == ".dyd")
    done = command("init", *arguments, f"grid{ending}", "-o", "study.toml")
    assert done.status == 2 and any(tool in done.err for tool in ("PSLF", "Excel", "spreadsheet", "workbook"))


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("'Северная ТЭЦ', 'Подстанция Юг'", "cp1251"),
        ("'北京电厂', '上海变电站'", "gbk"),
        ("'東京発電所', 'さくら変電所'", "cp932"),
        ("'Müller', 'São João'", "cp1252"),
    ],
)
def test_names_in_a_code_page_are_read_as_written(names, encoding):
    text = f"1, {names}, 230.0, 3\n"
    assert decode(text.encode(encoding), "file")[0] == text
