import copy
import json
import math
import sys

import numpy as np
import pandapower
import pandas
import pytest
from pandapower.control.util import characteristic
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

from peerwatt.errors import InputError
from peerwatt.simulation.grid.network import PowerGrid
from tests.support.shared import ROOT

NETWORKS = ROOT / "tests" / "data" / "networks"
BY_NAME = {"ann": None, "bob": None}


def edited(source, folder, edit, encoding="utf-8"):
    document = json.loads(source.read_text())
    edit(document["_object"])
    (folder / "edited.json").write_text(json.dumps(document), encoding)
    return folder / "edited.json"


@pytest.mark.parametrize("buses", [BY_NAME, {"ann": "thin  end", "bob": 3}])
def test_the_meters_replace_the_members_loads_and_others_stay(two_feeders, buses):
    grid = PowerGrid(two_feeders, buses)
    net = pandapower.from_json(str(two_feeders))
    net.load.loc[0, "p_mw"] = 0.025
    pandapower.create_sgen(net, 3, 0.1)
    pandapower.runpp(net, numba=False)
    line_percent = net.res_line.loading_percent.max()
    expected = (
        net.res_trafo.loading_percent[0],
        line_percent,
        net.res_bus.vm_pu.min(),
        net.res_bus.vm_pu.max(),
    )
    assert grid.flow(np.array([25e3, -100e3])) == pytest.approx((*expected, line_percent / 100), rel=1e-5)
    assert grid.other_units == 1


def test_a_load_with_no_power_flow_is_a_violation_and_spoils_no_later_slot(two_feeders):
    grid = PowerGrid(two_feeders, BY_NAME)
    before = grid.flow(np.array([1e3, 1e3]))
    assert grid.flow(np.array([1e8, 0])).strain == math.inf
    assert grid.flow(np.array([1e3, 1e3])) == pytest.approx(before, rel=1e-5)


@pytest.mark.parametrize(
    ("buses", "message"),
    [
        ({"cat": None}, "no load or bus is named 'cat': give that member a `bus`"),
        ({"cat": 9}, "the bus '9' of 'cat' is not in the network"),
        ({"ann": None, "cat": "island"}, "the bus of 'cat' is not connected"),
    ],
)
def test_a_member_without_a_live_bus_is_named(two_feeders, buses, message):
    with pytest.raises(InputError, match=message):
        PowerGrid(two_feeders, buses)


def test_a_module_that_the_file_names_is_not_imported(two_feeders, tmp_path, monkeypatch):
    (tmp_path / "named_in_grid.py").write_text("def run(): pass")
    monkeypatch.syspath_prepend(tmp_path)
    named = {"_module": "named_in_grid", "_class": "function", "_object": "run"}
    path = edited(two_feeders, tmp_path, lambda net: net.update(name=named, controller=named), "utf-16")
    assert PowerGrid(path, BY_NAME).other_units == 1
    assert "named_in_grid" not in sys.modules


def test_a_path_that_the_file_names_is_not_opened(two_feeders, tmp_path):
    def move_table(net):
        (tmp_path / "bus.json").write_text(net["bus"]["_object"])
        net["bus"]["_object"] = str(tmp_path / "bus.json")

    with pytest.raises(InputError, match="the table bus cannot be read"):
        PowerGrid(edited(two_feeders, tmp_path, move_table), BY_NAME)


def test_a_network_with_no_supply_is_refused(two_feeders, tmp_path):
    with pytest.raises(InputError, match="finds no power flow"):
        PowerGrid(edited(two_feeders, tmp_path, lambda net: net.pop("ext_grid")), BY_NAME)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("net.p", b"\x80\x04N.", "a pickle can run code"),
        ("net.xlsx", b"PK\x03\x04\xff", "is not a pandapower network in JSON"),
        ("net.json", b'{"bus": []}', "is not a pandapower network in JSON"),
        ("net.json", b"[" * 100_000, "is not a pandapower network in JSON"),
    ],
    ids=range(4),
)
def test_another_kind_of_file_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        PowerGrid(tmp_path / name, BY_NAME)


def test_a_missing_extra_is_named(two_feeders, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(InputError, match=r'pip install "\.\[grid\]"'):
        PowerGrid(two_feeders, BY_NAME)


@pytest.mark.parametrize("name", ["asymmetric_load", "tap_characteristic"])
def test_a_sample_network_gives_its_loading(peerwatt, name):
    files = NETWORKS / "grid_meters.csv", "--grid", NETWORKS / f"grid_{name}.json"
    worst = json.loads(peerwatt("simulate", *files, "--forecast", "perfect", "--json").out)["grid"][
        "with_market"
    ]
    assert (worst["transformer_percent"], worst["line_percent"]) == (1.55, 9.20)


@pytest.fixture(scope="module")
def loaded(two_feeders):
    return pandapower.from_json(str(two_feeders))


@pytest.fixture
def net(loaded):
    return copy.deepcopy(loaded)


def grid_of(net, folder, buses=BY_NAME):
    pandapower.to_json(net, str(folder / "changed.json"))
    return PowerGrid(folder / "changed.json", buses)


def assert_flows_as_in_pandapower(grid, net):
    """Twice, since a second power flow may start from the first."""
    pandapower.create_load(net, 3, 0, index=9)
    for watts in ((25e3, 200e3), (-5e3, 1e3)):
        net.load.loc[[0, 9], "p_mw"] = np.array(watts) / 1e6
        pandapower.runpp(net, numba=False)
        loadings = net.res_trafo.loading_percent.max(), net.res_line.loading_percent.max()
        expected = *loadings, net.res_bus.vm_pu.min(), net.res_bus.vm_pu.max()
        assert grid.flow(np.array(watts))[:4] == pytest.approx(expected, rel=1e-5)


def test_every_kind_of_unit_gives_way_at_a_members_bus_and_stays_elsewhere(net, tmp_path):
    def add_units(net, bus, name=None):
        pandapower.create_asymmetric_load(net, bus, p_a_mw=0.012, name=name)
        pandapower.create_asymmetric_sgen(net, bus, p_b_mw=0.005)
        pandapower.create_motor(net, bus, 0.01, 0.9)
        pandapower.create_gen(net, bus, 0.03)
        pandapower.create_ward(net, bus, 0.01, 0, 0.002, 0)
        pandapower.create_xward(net, bus, 0.01, 0, 0.002, 0, 1, 1, 1)

    add_units(net, 1)
    crowded = copy.deepcopy(net)
    add_units(crowded, 3, "cat")
    grid = grid_of(crowded, tmp_path, {"ann": None, "cat": None})
    assert grid.other_units == 7
    assert_flows_as_in_pandapower(grid, net)


def test_a_slack_generator_at_a_members_bus_still_supplies_the_network(net, tmp_path):
    net.ext_grid["in_service"] = False
    pandapower.create_gen(net, 3, 0, slack=True)
    assert_flows_as_in_pandapower(grid_of(net, tmp_path), net)


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_loading": "power", "trafo_model": "pi", "algorithm": "bfsw"},
        {"consider_line_temperature": True},
        {"enforce_q_lims": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_networks_own_options_are_used(net, tmp_path, options):
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    if "enforce_q_lims" in options:
        pandapower.create_gen(net, 1, 0.01, min_q_mvar=-0.03, max_q_mvar=0.03)
    pandapower.set_user_pf_options(net, **options)
    grid = grid_of(net, tmp_path)
    net.user_pf_options.pop("algorithm", None)
    assert_flows_as_in_pandapower(grid, net)


def with_tap_curve(net, kind, **arguments):
    curve = getattr(characteristic, kind)(net, np.array([1, 3, 4]), (5, 6, 9), **arguments)
    net.trafo = net.trafo.drop(columns=["tap_dependency_table", "id_characteristic_table"])
    net.trafo = net.trafo.assign(
        tap_pos=2.0, tap_dependent_impedance=True, vk_percent_characteristic=curve.index
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("Characteristic", {}),
        ("SplineCharacteristic", {}),
        ("SplineCharacteristic", {"fill_value": (5, 9)}),
        ("SplineCharacteristic", {"interpolator_kind": "Pchip"}),
        ("LogSplineCharacteristic", {}),
    ],
)
def test_a_transformers_impedance_follows_its_tap(net, tmp_path, kind, arguments):
    with_tap_curve(net, kind, **arguments)
    assert_flows_as_in_pandapower(grid_of(net, tmp_path), net)


def test_an_unknown_characteristic_is_refused_only_if_it_is_used(net, tmp_path):
    with_tap_curve(net, "Characteristic")
    path = tmp_path / "net.json"

    def grid():
        path.write_text(pandapower.to_json(net).replace('\\"Characteristic\\"', '\\"Own\\"'))
        return PowerGrid(path, BY_NAME)

    with pytest.raises(InputError, match="the characteristic 'Own' cannot be read"):
        grid()
    net.trafo["tap_dependent_impedance"] = False
    assert grid().other_units == 1


def test_a_transformer_may_take_its_impedance_from_a_table(net, tmp_path):
    steps = {"step": [0, 1], "voltage_ratio": [1, 1.03], "vk_percent": [6.0, 9.0], "vkr_percent": [1.4, 2.0]}
    net["trafo_characteristic_table"] = pandas.DataFrame({"id_characteristic": 0, "angle_deg": 0.0} | steps)
    net.trafo.loc[0, ["tap_pos", "tap_dependency_table", "id_characteristic_table"]] = 1, True, 0
    assert_flows_as_in_pandapower(grid_of(net, tmp_path), net)


def test_a_generator_keeps_to_its_capability_curve(net, tmp_path):
    limits = {"p_mw": [0, 0.1], "q_min_mvar": [-0.01, -0.02], "q_max_mvar": [0.01, 0.02]}
    net["q_capability_curve_table"] = pandas.DataFrame({"id_q_capability_curve": 0} | limits)
    curve = {"id_q_capability_characteristic": 0, "curve_style": "straightLineYValues"}
    pandapower.create_gen(net, 1, 0.01, reactive_capability_curve=True, **curve)
    create_q_capability_characteristics_object(net)
    pandapower.set_user_pf_options(net, enforce_q_lims=True)
    assert_flows_as_in_pandapower(grid_of(net, tmp_path), net)
