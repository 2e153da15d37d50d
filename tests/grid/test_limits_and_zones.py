"""Limits of power and voltage, and zones, from each format to a certificate's tables."""

import json

import numpy as np
import pytest
from pypower.case9 import case9

from kras.grid.network import NO_LIMIT
from kras.grid.operating_point import at_operating_point
from kras.grid.readers import read_network
from kras.grid.tables import network_entries, network_from_table
from kras.tables import Table

RAW = """0, 100.0, 33, 0, 1, 60.0


1,'A',230,3,1,4,1,1.0,0.0,1.05,0.95,1.2,0.8
2,'B',230,2,1,5,1,1.0,0.0
3,'C',230,1,1,5,1,1.0,0.0,0,0
0
3,'1',1,1,1,100,20
0
0
1,'1',40,0,9999,-9999,1.02,0,100,0,0.25,0,0,1,1,100,9999,-9999
2,'1',50,0,60,-30,1.02,0,200,0,0.25,0,0,1,1,100,180,20
3,'1',10,5,60,-30
0
1,3,'1',0.01,0.1
2,3,'1',0.01,0.1
Q
"""


@pytest.fixture
def solved(tmp_path):
    (tmp_path / "case.raw").write_text(RAW)
    return at_operating_point(read_network(tmp_path / "case.raw"))


def test_a_raw_files_limits_reach_the_operating_point(solved):
    generators, buses = solved.generators, solved.buses
    assert generators.p_max.tolist() == [NO_LIMIT, 1.8, NO_LIMIT]
    assert generators.p_min.tolist() == [-NO_LIMIT, 0.2, -NO_LIMIT]
    assert generators.q_max.tolist() == [NO_LIMIT, 0.6, 0.05]  # the last is on a load bus
    assert generators.q_min.tolist() == [-NO_LIMIT, -0.3, 0.05]
    assert buses.zone.tolist() == [4, 5, 5]
    assert (buses.vm_min.tolist(), buses.vm_max.tolist()) == ([0.95, 0.9, 0.9], [1.05, 1.1, 1.1])


def test_a_matpower_cases_limits_are_read_and_may_be_missing():
    case = case9()
    case["gen"] = case["gen"].astype(float)
    case["gen"][0, [3, 8, 9]] = np.inf, 9999, -np.inf
    case["bus"][0, 10:13] = 7, 1.06, 0.94
    network = read_network(case)
    assert network.generators.p_max.tolist() == [NO_LIMIT, 3.0, 2.7]
    assert network.generators.p_min.tolist() == [-NO_LIMIT, 0.1, 0.1]
    assert network.generators.q_max[0] == NO_LIMIT
    assert (network.buses.zone[0], network.buses.vm_max[0], network.buses.vm_min[0]) == (7, 1.06, 0.94)
    short = read_network(case | {"gen": case["gen"][:, :8], "bus": case["bus"][:, :9]})
    assert set(short.generators.p_max) == {NO_LIMIT} and set(short.buses.vm_min) == {0.9}


def test_limits_are_written_only_on_request_and_zones_always(solved):
    plain, full = (json.loads(json.dumps(network_entries(solved, with_limits=on))) for on in (False, True))
    assert set(plain["buses"]) == {
        "number",
        "type",
        "vm",
        "va",
        "shunt",
        "load",
        "load_current",
        "load_impedance",
    }
    assert set(plain["generators"]) == {"bus", "power", "vm", "rating", "mva", "impedance", "label"}
    assert network_from_table(Table(plain, "plain")).buses.zone.tolist() == [4, 5, 5]
    again = network_from_table(Table(full, "full"))
    for table, keys in (("generators", "p_max p_min q_max q_min"), ("buses", "zone vm_min vm_max")):
        for key in keys.split():
            assert np.array_equal(vars(getattr(again, table))[key], vars(getattr(solved, table))[key])
