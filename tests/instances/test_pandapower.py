import copy
import json
import random
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import simbench
from hypothesis import given, settings
from hypothesis import strategies as st

from switchopt import (
    Assumptions,
    InputError,
    add_to_pandapower,
    evaluate,
    from_pandapower,
    load_network,
    load_plan,
    solve,
)
from switchopt.instances.question.problem import Problem
from switchopt.models.plain import PlainSimulator

pytestmark = pytest.mark.filterwarnings("ignore")

PUBLISHED = {
    "oberrhein": (pn.mv_oberrhein, 37.116),
    "cigre": (pn.create_cigre_network_mv, 44.742),
    "case33bw": (pn.case33bw, 3.715),
    "simbench": (lambda: simbench.get_simbench_net("1-MV-rural--0-sw"), 17.256),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_net_loads_solves_and_has_pandapowers_voltages(name, tmp_path):
    build, load_mw = PUBLISHED[name]
    net = build()
    network = from_pandapower(net)
    assert network.load_kw == pytest.approx(1000 * load_mw, abs=0.5)

    net.pop("profiles", None)
    pp.to_json(net, str(tmp_path / "net.json"))
    assert load_network(tmp_path / "net.json").fingerprint == network.fingerprint

    result = solve(network, 3, method="exact")
    assert result.status == "optimal"
    assert result.eens_kwh < result.before.eens_kwh

    # Like for like: no generators, no line charging, and the same busbar voltage.
    net.sgen["in_service"] = net.ext_grid["in_service"] = False
    net.line["c_nf_per_km"] = 0.0
    net.trafo = net.trafo[net.trafo.vn_lv_kv < 1]
    net.switch = net.switch[(net.switch.et != "t") | net.switch.element.isin(net.trafo.index)]
    for bus in (bus for bus in network.buses if bus.source):
        pp.create_ext_grid(net, int(bus.id), bus.v_set_pu)
    pp.runpp(net, numba=False, calculate_voltage_angles=False)
    plain = PlainSimulator(network)
    theirs = {bus.id: net.res_bus.vm_pu[int(bus.id)] for bus in network.buses}
    assert plain.load_flow(plain.closed).voltage_pu == pytest.approx(theirs, abs=1e-6)


@pytest.fixture(scope="module")
def original():
    """110 kV bus 0; busbars 1 and 2, coupled; feeders 1-3-4 and 2-5; a tie 4-5; 0.4 kV bus 6 under 4."""
    net = pp.create_empty_network()
    for index, kv in enumerate((110, 20, 20, 20, 20, 20, 0.4)):
        pp.create_bus(net, kv, geodata=(index, 2 * index))
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", parallel=2)
    pp.create_transformer(net, 0, 2, "40 MVA 110/20 kV", df=0.5)
    pp.create_transformer(net, 4, 6, "0.4 MVA 20/0.4 kV")
    for start, end, kind, parallel in ((1, 3, "cs", 2), (3, 4, "ol", 1), (2, 5, "ol", 1), (4, 5, "cs", 1)):
        pp.create_line_from_parameters(net, start, end, 2, 0.3, 0.1, 0, 0.25, type=kind, parallel=parallel, df=0.8)
    pp.create_switch(net, 1, 2, "b")
    pp.create_switch(net, 1, 0, "l", type="CB")
    pp.create_switch(net, 3, 1, "l", type="LBS")
    pp.create_switch(net, 5, 3, "l", closed=False)
    pp.create_load(net, 3, 1.0, 0.2, scaling=0.5)
    pp.create_load(net, 6, 0.3)
    pp.create_load(net, 5, 0.7)
    pp.create_load(net, 5, 9.0, in_service=False)
    pp.create_sgen(net, 3, 0.1)
    return net


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def test_each_rule(net, caplog):
    network = from_pandapower(net, Assumptions(cable_failure_rate=0.01, overhead_repair_h=3, manual_switching_h=2))
    buses, lines = {bus.id: bus for bus in network.buses}, {line.id: line for line in network.lines}
    assert {name: bus.p_kw for name, bus in buses.items()} == {"1": 0, "3": 500, "4": 300, "5": 700}
    assert (buses["1"].source, buses["1"].capacity_kva, buses["1"].v_set_pu) == (True, 70_000, 1.02)
    assert (buses["3"].q_kvar, buses["3"].x, buses["3"].y) == (100, 3, 6)
    assert (lines["0"].r_ohm, lines["0"].ampacity_a, lines["0"].failure_rate) == pytest.approx((0.3, 400, 0.04))
    assert (lines["1"].failure_rate, lines["1"].repair_h, lines["2"].from_bus) == (0.13, 3, "1")
    assert [line.id for line in network.lines if line.normally_open] == ["3"]
    devices = [(device.line, device.kind, device.at, device.switching_h) for device in network.devices]
    assert devices == [("0", "breaker", "1", None), ("1", "manual", "3", 2), ("3", "manual", "5", 2)]
    for said in ("bus 2 into 1", "dropped the generators: 1 sgen", "gathered the load", "assumed 0.065 failures"):
        assert said in caplog.text


def test_an_open_coupler_and_a_line_out_of_service_are_ties(net):
    net.switch.loc[0, "closed"] = False
    net.switch = net.switch.drop(3)
    net.line.loc[3, "in_service"] = False
    network = from_pandapower(net)
    assert [line.id for line in network.lines if line.normally_open] == ["3", "switch0"]
    assert [bus.capacity_kva for bus in network.buses if bus.source] == [50_000, 20_000]


def close_the_ring(net):
    net.switch["closed"] = True


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (close_the_ring, "lines 0, 1, 2, 3 form a loop"),
        (lambda net: pp.create_impedance(net, 3, 5, 0.1, 0.1, 1), "lines 0, 2, impedance0 form a loop"),
        (lambda net: pp.create_transformer(net, 5, 6, "0.4 MVA 20/0.4 kV"), "trafo 2 and trafo 3 feed one"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "no ext_grid"),
        (lambda net: pp.create_load(net, 3, float("nan")), "load 4: p_mw must be a finite"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(net, spoil, cause):
    spoil(net)
    with pytest.raises(InputError, match=cause):
        from_pandapower(net)


def test_a_plan_goes_back_as_switches(net):
    planned = add_to_pandapower(net, from_pandapower(net), ["1", "2", "3"])
    marked = planned.switch.dropna(subset="switchopt")[["element", "bus", "closed", "switchopt"]]
    assert marked.values.tolist() == [[1, 3, True, "upgrade"], [3, 5, False, "upgrade"], [2, 2, True, "new"]]
    assert len(net.switch) == 4
    for each in (net, planned):
        pp.runpp(each, numba=False)
    assert list(planned.res_bus.vm_pu) == pytest.approx(list(net.res_bus.vm_pu))


def test_a_file_cannot_have_a_module_imported(net, tmp_path, monkeypatch):
    (tmp_path / "named_by_the_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(net))
    document["_object"]["extra"] = {"_module": "named_by_the_file", "_class": "Thing", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert load_network(tmp_path / "net.json").load_kw == 1500
    assert "named_by_the_file" not in sys.modules


def test_the_command_line_takes_the_assumptions(net, cli):
    pp.to_json(net, "net.json")
    outcome = cli("convert net.json edited --cable-repair-h 12 --json")
    assert (outcome.json["load_kw"], load_network("edited").lines[0].repair_h) == (1500, 12)
    assert "dropped the generators" in outcome.err


CASES = {
    "busbus-breaker": 1625, "recloser-label": 1625, "regulator": 3900, "standby-trafo": 260, "tie-in-two-pieces": 260,
    "tap-boost": 1040, "regulator-load-above": 5850, "trafo3w-substation": 650, "trafo-on-source-busbar": 1950,
    "customer-6kv-trafo": 1300, "sub33-aux-load": 650, "parallel-rows": 1625, "asymmetric-load": 195,
    "ward-upstream": 650, "isolated-load": 650, "swapped-station-trafo": 195, "text-index": 650, "zero-rating": 650,
    "to-excel": 650, "pandapower-1x": 650,
}  # fmt: skip
SAID_FIRST = {
    "isolated-load": "load 1 at bus 2",
    "zero-rating": "max_i_ka",
    "ward-upstream": "ward 0",
    "sub33-aux-load": "10 kW",
}


@pytest.mark.parametrize("name", CASES)
def test_a_small_case_gives_its_value_by_hand(case_file, name):
    path = case_file(f"pandapower/{name}.{'xlsx' if name == 'to-excel' else 'json'}")
    network = load_network(path)
    assert evaluate(network).eens_kwh == pytest.approx(CASES[name])
    assert SAID_FIRST.get(name, "placeholders") in network.warnings[0]
    if name not in ("to-excel", "pandapower-1x"):
        net, places = pp.from_json(str(path)), [place.id for place in Problem(network).places]
        assert add_to_pandapower(net, network, places).switch.switchopt.count() >= len(places)


def test_the_study_starts_where_the_user_says(case_file, cli):
    path = case_file("pandapower/sub33-aux-load.json")
    assert cli("evaluate --json --sources 0", path).json["eens_kwh"] == pytest.approx(3900)
    assert cli("evaluate --json --sources 2", path).json["eens_kwh"] == pytest.approx(650)
    assert "the source '9': no bus" in cli("evaluate --sources 9", path).err


def redrawn(net, rng):
    """The same grid, with switches between buses, lines in two pieces, and ends the other way round."""
    net = copy.deepcopy(net)
    for index in list(net.line.index):
        line, switches = net.line.loc[index].copy(), net.switch[(net.switch.et == "l") & (net.switch.element == index)]
        if switches.closed.all() and rng.random() < 0.3:
            middle, second = pp.create_bus(net, net.bus.vn_kv[line.from_bus]), net.line.index.max() + 1
            net.line.loc[second] = line
            net.line.loc[[index, second], "length_km"] = [share * line.length_km for share in (0.25, 0.75)]
            net.line.loc[index, "to_bus"] = net.line.loc[second, "from_bus"] = middle
            net.switch.loc[switches.index[switches.bus == line.to_bus], "element"] = second
    for index, switch in net.switch[net.switch.et == "l"].iterrows():
        if rng.random() < 0.6:
            helper = pp.create_bus(net, net.bus.vn_kv[switch.bus])
            net.line.loc[
                switch.element, "from_bus" if net.line.from_bus[switch.element] == switch.bus else "to_bus"
            ] = helper
            net.switch.loc[index, ["et", "bus", "element"]] = "b", *rng.sample([switch.bus, helper], 2)
    swapped = [index for index in net.line.index if rng.random() < 0.5]
    net.line.loc[swapped, ["from_bus", "to_bus"]] = net.line.loc[swapped, ["to_bus", "from_bus"]].values
    return net


@pytest.fixture(scope="module")
def published():
    nets = [PUBLISHED[name][0]() for name in ("oberrhein", "cigre")]
    return [(net, evaluate(from_pandapower(net)).summary()) for net in nets]


@given(seed=st.integers(0, 10**6))
@settings(max_examples=12)
def test_a_redrawn_net_has_the_same_indices(published, seed):
    net, indices = published[seed % 2]
    assert evaluate(from_pandapower(redrawn(net, random.Random(seed)))).summary() == pytest.approx(indices, rel=1e-9)


def test_a_feeder_with_all_kinds_of_elements_has_pandapowers_voltages():
    net = pp.create_empty_network()
    pp.create_buses(net, 8, [20, 20, 20, 20, 6, 6, 20, 20])
    pp.create_ext_grid(net, 0, 1.02)
    for start, end, km in ((0, 1, 2), (0, 1, 3), (4, 5, 1)):
        pp.create_line_from_parameters(net, start, end, km, 0.3, 0.2, 0, 0.3)
    pp.create_switch(net, 1, 2, "b", z_ohm=0.5)
    pp.create_impedance(net, 2, 3, 0.001, 0.002, 1)
    taps = {"tap_neutral": 0, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 3, 4, 4, 20, 6.3, 1, 6, 0, 0, tap_side="hv", tap_pos=2, **taps)
    pp.create_transformer_from_parameters(net, 6, 2, 8, 20, 20, 0.2, 2, 0, 0, tap_side="lv", tap_pos=-3, **taps)
    pp.create_switch(net, 6, 7, "b", type="CB")
    pp.create_motor(net, 5, 0.4, 0.85, efficiency_percent=90, loading_percent=80)
    pp.create_ward(net, 3, 0.3, 0.1, 0, 0)
    pp.create_asymmetric_load(net, 6, 0.1, 0.2, 0.3, 0.05)
    pp.create_sgen(net, 7, -0.2)
    pp.runpp(net, numba=False)
    plain = PlainSimulator(network := from_pandapower(net))
    theirs = {bus.id: net.res_bus.vm_pu[int(bus.id)] for bus in network.buses}
    assert len(theirs) == 8
    assert plain.load_flow(plain.closed).voltage_pu == pytest.approx(theirs, abs=1e-6)
    assert [(device.line, device.kind) for device in network.devices] == [("switch0", "manual"), ("switch1", "breaker")]


def test_own_columns_shunts_names_and_controllers(net, tmp_path):
    net.line["failure_rate"], net.line["failure_rate_per_km"] = [0.5, None, None, None], [None, 0.1, None, None]
    net.line["repair_h"], net.load["customers"] = [7, 8, None, None], [40, 2, None, 1]
    net.line.loc[1, "name"] = "Mill Lane"
    pp.create_shunt_as_capacitor(net, 3, 0.3, 0)
    pp.control.ContinuousTapControl(net, 0, 1.035)
    pp.control.DiscreteTapControl(net, 1, 1.025, 1.045)
    pp.to_json(net, str(tmp_path / "net.json"))
    for network in (from_pandapower(net), load_network(tmp_path / "net.json")):
        assert [(line.failure_rate, line.repair_h) for line in network.lines[:3]] == [(0.5, 7), (0.2, 8), (0.13, 5)]
        assert (network.customers, network.lines[1].name) == (43, "Mill Lane")
        assert (network.buses[0].v_set_pu, network.buses[1].q_kvar) == pytest.approx((1.035, -200))


def test_a_plan_of_the_first_release_opens_and_says_what_changed(cli, caplog):
    path, plan = (
        Path(__file__).parents[1] / "stored" / name for name in ("pandapower-1.json", "pandapower-1-plan.json")
    )
    saved, network = load_plan(plan), load_network(path)
    assert saved.fingerprint != network.fingerprint
    assert (saved.switches, load_plan(plan, network).switches) == (("1", "switch1"), ("1", "2"))
    assert "its value has changed" in caplog.text
    assert cli("evaluate --plan", plan, path).status == 0
    Path("other.json").write_bytes(path.read_bytes())
    assert "fingerprints differ" in cli("evaluate --plan", plan, "other.json").err
    assert cli("solve -k 1 -o new.json", path).status == 0
    assert "fingerprints differ" in cli("evaluate --overhead-repair-h 1 --plan new.json", path).err


def tapped_net(**tap):
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, kv) for kv in (20, 20, 10, 10)]
    pp.create_ext_grid(net, buses[0])
    for first in (0, 2):
        pp.create_line_from_parameters(net, first, first + 1, 1, 0.2, 0.2, 0, 1)
    settings = {"tap_side": "hv", "tap_pos": 2, "tap_neutral": 0, "tap_step_percent": 2, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 1, 2, 5, 20, 10, 0.5, 6, 0, 0, tap_min=-5, tap_max=5, **settings)
    for bus in (1, 3):
        pp.create_load(net, bus, 1, 0.5)
    for column, value in tap.items():
        net.trafo[column] = value
    net.trafo_characteristic_table = pd.DataFrame(
        {
            "id_characteristic": 0,
            "step": [1, 2],
            "voltage_ratio": [1.01, 1.07],
            "angle_deg": 0.0,
            "vk_percent": [6.0, 9.0],
            "vkr_percent": 0.7,
        }
    )
    return net


@pytest.mark.parametrize(
    "tap",
    [
        {},
        {"tap_changer_type": "Tabular"},
        {"tap_neutral": float("nan")},
        {"tap_changer_type": "Tabular", "tap_dependency_table": True, "id_characteristic_table": 0},
        {"tap_side": "lv", "tap_dependency_table": True, "id_characteristic_table": 0},
    ],
)
def test_taps_count_as_in_the_stored_load_flow(tap, tmp_path):
    net = tapped_net(**tap)
    pp.runpp(net, numba=False)
    pp.to_json(net, str(tmp_path / "net.json"))
    for network in (from_pandapower(net), load_network(tmp_path / "net.json")):
        found = network._origin.comparison
        assert (found.buses_compared, found.their_load_kw) == (4, pytest.approx(2000))
        assert found.voltage_pu == pytest.approx(found.their_voltage_pu, abs=1e-6)


def test_results_that_no_longer_fit_are_a_warning():
    net = tapped_net()
    pp.runpp(net, numba=False)
    net.load.loc[1, "p_mw"] = 2
    assert "differs most at bus 3" in from_pandapower(net).warnings[0]


def test_a_set_point_of_numpy_survives_json(tmp_path):
    net = pn.mv_oberrhein()
    pp.control.ContinuousTapControl(net, net.trafo.index[0], np.float64(1.037))
    pp.to_json(net, str(tmp_path / "net.json"))
    assert 1.037 in [bus.v_set_pu for bus in load_network(tmp_path / "net.json").buses]
