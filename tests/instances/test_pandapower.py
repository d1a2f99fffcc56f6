import copy
import json
import sys

import pandapower as pp
import pandapower.networks as pn
import pytest
import simbench

from switchopt import Assumptions, InputError, add_to_pandapower, from_pandapower, load_network, solve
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


def cut_off_a_load(net):
    net.line.loc[2, "in_service"] = False


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (close_the_ring, "lines 0, 1, 2, 3 form a loop"),
        (cut_off_a_load, "load 2 at bus 5: no supply"),
        (lambda net: pp.create_impedance(net, 3, 5, 0.1, 0.1, 1), "impedance 0: cannot be modelled"),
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
