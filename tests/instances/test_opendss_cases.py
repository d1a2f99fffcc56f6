"""Scripts as other exporters write them, against values worked by hand and against the engine's own solution."""

import os
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from switchopt import InputError, evaluate, load_network, solve
from switchopt.instances.formats.opendss import sandbox

HEAD = """new circuit.c basekv=12.47 bus1=s r1=0 x1=0.001 r0=0 x0=0.001
new linecode.oh r1=0.3 x1=0.4 r0=0.6 x0=1.2 units=km normamps=300
"""
LOADS = "new load.a bus1=a kv=12.47 kw=100 pf=1\nnew load.b bus1=b kv=12.47 kw=200 pf=1\n"
FEEDER = f"{HEAD}new line.a s a linecode=oh length=2 units=km\nnew line.b a b linecode=oh length=3 units=km\n{LOADS}"


@pytest.fixture
def read(reader_of):
    return reader_of("master.dss")


def said(network):
    return " ".join(network.warnings)


@pytest.mark.parametrize(
    ("name", "eens_kwh"),
    {
        "linecode_faultrate.dss": 90,
        "feeders_behind_regulator.dss": 260,
        "useactual.dss": 487.5,
        "units_before_impedance.dss": 487.5,
        "positive_sequence.dss": 487.5,
        "cable_geometry.dss": 1800,
        "transformer_fuse.dss": 687.5,
        "long_switch.dss": 487.5,
        "lv_only.dss": 4.875,
        "load_growth.dss": 487.5 * 1.1**5,
        "wire_without_rating.dss": 487.5,
        "variable_in_formula.dss": 487.5,
        "relay_on_generator.dss": 487.5,
        "duplicate_new.dss": 487.5,
        "master.txt": 487.5,
        "newer_property.dss": 390,
    }.items(),
)
def test_a_case_has_its_eens(case_file, name, eens_kwh):
    network = load_network(case_file(f"opendss/{name}"))
    assert evaluate(network).eens_kwh == pytest.approx(eens_kwh, rel=1e-5)
    assert "misread" not in said(network)


@pytest.mark.parametrize(
    ("name", "figure", "value"),
    [
        ("grounding_reactor", lambda network: sum(bus.q_kvar for bus in network.buses), 0),
        ("capacitor_in_microfarads", lambda network: network.buses[-1].q_kvar, -117.2),
        ("reactor_by_z1", lambda network: complex(network.lines[-1].r_ohm, network.lines[-1].x_ohm), 0.1 + 1j),
        ("closed_after_control", lambda network: network.load_kw, 800),
        ("variable_in_name", lambda network: network.load_kw, 977),
        ("standby_source", lambda network: len(network.topology.ties), 1),
    ],
)
def test_a_case_has_its_figure(case_file, name, figure, value):
    assert figure(load_network(case_file(f"opendss/{name}.dss"))) == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "cause"), [("shape_carries_kw", "useactual"), ("fuse_disabled", "disabled"), ("dotted_bus", "a dot")]
)
def test_a_case_that_cannot_be_read_beyond_doubt_names_the_cause(case_file, name, cause):
    assert cause in said(load_network(case_file(f"opendss/{name}.dss")))


@pytest.mark.parametrize(("name", "switch", "eens_kwh"), [("closed_tie", "t", 487.5), ("closed_bypass", "bypass", 390)])
def test_a_closed_loop_is_refused_until_it_is_opened(case_file, cli, name, switch, eens_kwh):
    path = case_file(f"opendss/{name}.dss")
    assert "--open-loops" in cli("evaluate", path).err
    assert cli(f"evaluate --json --open {switch}", path).json["eens_kwh"] == pytest.approx(eens_kwh)
    opened = cli("evaluate --json --open-loops", path)
    assert (opened.json["eens_kwh"], f"line.{switch}" in opened.err) == (pytest.approx(eens_kwh), True)


def test_a_loop_of_single_phases_opens_too(read):
    text = FEEDER + "".join(
        f"new line.{name} {one}.{phase} {other}.{phase} phases=1 length=1 units=km\n"
        for name, one, other, phase in (("p", "a", "p", 1), ("pq", "p", "q", 1), ("q", "b", "q", 2))
    )
    network = read(text + "new load.p bus1=p.1 phases=1 kv=7.2 kw=50\n", open_loops=True)
    assert (network.load_kw, len(network.topology.ties)) == (350, 1)


STATION = HEAD.replace("basekv=12.47 bus1=s", "basekv=69 bus1=hv") + LOADS
STATION += "new transformer.sub buses=[hv low] kvs=[69 12.47] kvas=[10000 10000] xhl=6\n"
REGULATOR = "new transformer.reg buses=[low {}] kvs=[12.47 12.47] kvas=[1e4 1e4] xhl=0.01\n"
REGULATOR += "new regcontrol.reg transformer=reg winding=2 vreg=123 ptratio=60\n"


@pytest.mark.parametrize(
    ("gear", "heads", "feeders"),
    [
        ("new reactor.r low bar x=0.2 r=0", ("bar", "bar"), 2),
        ("new line.main low bar switch=y", ("bar", "bar"), 2),
        (REGULATOR.format("m") + "new line.1 m one switch=y\nnew line.2 m two switch=y", ("one", "two"), 2),
        ("new line.1 low one switch=y\nnew line.bus low m switch=y\nnew line.2 m two switch=y", ("one", "two"), 2),
        ("new line.main low bar switch=y\nnew relay.main line.main", ("bar", "bar"), 1),
        (REGULATOR.format("m") + "new line.out m bar switch=y", ("bar", "bar"), 1),
    ],
    ids=["reactor", "main switch", "regulator and switchgear", "two sections", "one relay", "one way out"],
)
def test_the_feeders_behind_the_gear_of_a_station(read, gear, heads, feeders):
    lines = (
        f"new line.a {heads[0]} a linecode=oh length=2 units=km\nnew line.b {heads[1]} b linecode=oh length=3 units=km"
    )
    network = read(f"{STATION}{gear}\n{lines}")
    assert (len(network.topology.feeders), evaluate(network).eens_kwh) == (
        feeders,
        pytest.approx([487.5, 260][feeders - 1]),
    )
    assert [bus.capacity_kva for bus in network.buses if bus.source] == [10_000]
    assert "misread" not in said(network)


def test_a_further_section_of_the_busbar_is_the_same_source(read):
    gear = "".join(f"new line.{far} {near} {far} switch=y\n" for near, far in ("wa", "wm", "mb", "mc"))
    lines = "".join(
        f"new line.l{end} {end} {end}{end} length=1 units=km\nnew load.l{end} bus1={end}{end} kw=9\n" for end in "abc"
    )
    network = read(STATION.replace(LOADS, "").replace("low", "w") + gear + lines)
    assert (len(network.topology.feeders), sum(bus.source for bus in network.buses)) == (3, 1)


def test_a_tie_of_one_phase_serves_its_lateral_and_no_more(read):
    laterals = "".join(f"new line.{end}1 {end}.1 {end}1.1 phases=1 length=1 units=km\n" for end in "ab")
    laterals += "new load.b1 bus1=b1.1 phases=1 kv=7.2 kw=30 pf=1\nnew fuse.f line.b\n"
    network = read(FEEDER + laterals + "new line.tie a1.1 b1.1 phases=1 switch=y enabled=no\n")
    assert evaluate(network).eens_kwh - evaluate(network, ["b1"]).eens_kwh == pytest.approx(0.195 * 4 * 30)
    idle = read(FEEDER + "new line.tie s.1 b.1 phases=1 switch=y enabled=no\n")
    assert (idle.topology.ties, "fewer phases than it has: line.tie" in said(idle)) == ([], True)


def test_the_default_rating_is_named(read):
    assert "400 A" not in said(read(FEEDER))
    assert "only the default of OpenDSS: line.a, line.b" in said(read(FEEDER.replace(" normamps=300", "")))


def test_a_difference_from_the_engine_names_the_worst_place(read, cli, tmp_path):
    read(FEEDER)
    converted = cli("convert master.dss mine")
    assert "300.0 kW here and 300.0 kW" in converted.out and "voltages of 3 buses" in converted.out
    assert cli("convert master.dss mine --overwrite --json").json["comparison"]["their_load_kw"] == pytest.approx(300)
    assert "differs most at bus b" in said(read(FEEDER + "load.b.kv=25 model=2\n"))
    assert "pu, at bus b" in said(read(FEEDER + "linecode.oh.c1=1e5\nline.b.linecode=oh\n"))


def test_an_absurd_result_is_doubted_beside_the_verdict(read):
    assert solve(read(FEEDER), 1).notes == ()
    assert "nearly all faults have no duration" in str(
        solve(read(FEEDER + "batchedit line..* faultrate=1 pctperm=0"), 1)
    )
    assert "nearly nothing can fail" in evaluate(read(FEEDER + "batchedit line..* faultrate=1e-9")).notes[0]
    in_feet = read(FEEDER + "batchedit line..* length=9000 units=ft", failure_data="opendss")
    assert "far above what utilities report" in evaluate(in_feet).notes[0]


SPELLINGS = [
    [
        "new line.b a b linecode=oh length=3 units=km",
        "new line.b bus2=b bus1=a len=3000 units=m r1=0.0003 x1=0.0004 r0=0.0006 x0=0.0012",
        "new line.b a b units=m\n~ r1=0.0003 x1=0.0004\nmore length=3000",
        "new line.b a b linecode=oh units=km\nnew load.z bus1=a kw=0\nset object=line.b\n~ length=3",
        "new line.b a b linecode=oh length=1 units=km\nbatchedit line.b length=2\n~ length=3",
        "var @far=b @km=1.5\nnew line.@far a @far.1.2.3 linecode=oh length=(@km 2 *) units=km",
        "new line.b b a linecode=oh length=1 units=km\nnew line.b length=3",
    ],
    [
        "new load.b bus1=b kv=12.47 kw=200 kvar=150",
        "new load.b bus1=b kv=12.47 kva=250 pf=0.8 conn=delta",
        "new loadshape.s npts=2 pmult=[200 90] qmult=[150 9] useactual=y\nnew load.b bus1=b kv=12.47 kw=1 yearly=s",
        "new loadshape.s npts=2 mult=(file=s.csv)\nnew load.b bus1=b kv=12.47 kw=200 pf=0.8 daily=s",
        "\n".join(f"new load.b{n} bus1=b.{n} phases=1 kv=7.2 kw=(200 3 /) kvar=50" for n in (1, 2, 3)),
        "new load.b bus1=b kv=12.47 pf=0.8 xfkva=500 allocationfactor=0.5",
    ],
    [
        "new capacitor.c a kv=12.47 kvar=90",
        "new capacitor.c a kv=12.47 conn=delta numsteps=2 kvar=[90 50] states=[1 0]",
        "\n".join(f"new capacitor.c{n} a.{n} phases=1 kv=7.19956 kvar=30" for n in (1, 2, 3)),
        "new capacitor.c a kv=12.47 cuf=1.53525",
        "new capacitor.c a kv=24.94 kvar=360",
    ],
]


@given(st.tuples(*map(st.sampled_from, SPELLINGS)).flatmap(st.permutations))
@settings(max_examples=20)
def test_every_spelling_of_a_circuit_reads_alike(tmp_path_factory, parts):
    path = tmp_path_factory.mktemp("spelt") / "master.dss"
    path.write_text("\n".join([HEAD, "new line.a s a linecode=oh length=2 units=km", *parts]))
    network = load_network(path)
    loads = {bus.id: complex(bus.p_kw, bus.q_kvar) for bus in network.buses}
    assert loads == pytest.approx({"s": 0, "a": -90j, "b": 200 + 150j}, rel=1e-4)
    assert (network.lines[1].r_ohm, network.lines[1].x_ohm, network.lines[1].length_km) == pytest.approx((0.9, 1.2, 3))
    comparison = network._origin.comparison
    assert (comparison.voltage_pu, comparison.load_kw) == pytest.approx(
        (comparison.their_voltage_pu, comparison.their_load_kw), rel=2e-4
    )


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("value", ["(file=PIPE)", "(dbl=PIPE)", "(s=PIPE)", '("file"=PIPE)', "[ f = PIPE ]", "@list"])
def test_no_value_reads_a_file(read, tmp_path, monkeypatch, value):
    """Reading this pipe would hang until the time limit."""
    monkeypatch.setattr(sandbox, "MAX_SECONDS", 20)
    os.mkfifo(pipe := tmp_path / "pipe")
    head, value = FEEDER + f"var @list=(sng={pipe})\n", value.replace("PIPE", str(pipe))
    for command in ("new capacitor.c b kvar={}", "set voltagebases={}", "batchedit line..* rmatrix={}"):
        with pytest.raises(InputError, match=r"line 8: .*read from a file"):
            read(head + command.format(value))
    shaped = read(f"{head}new loadshape.s npts=1 useactual=y mult={value} csvfile={pipe}\nload.b.daily=s")
    assert (shaped.load_kw, "its shape is in a file" in said(shaped)) == (300, True)


def test_a_fan_out_of_redirects_is_cut_short(read, tmp_path):
    for depth in range(12):
        (tmp_path / f"{depth}.dss").write_text(f"redirect {depth + 1}.dss\n" * 9 * (depth < 11))
    with pytest.raises(InputError, match="more than 1,000 times"):
        read(FEEDER + "redirect 0.dss")


def test_the_time_limit_holds_within_the_engines_process(read, monkeypatch):
    monkeypatch.setattr(sandbox, "MAX_SECONDS", 0)
    monkeypatch.setattr(
        sandbox.subprocess, "run", lambda *args, timeout, run=subprocess.run, **more: run(*args, **more)
    )
    with pytest.raises(InputError, match="longer over it than the limit"):
        read(FEEDER)


def test_no_module_beside_the_model_is_imported(tmp_path):
    (tmp_path / "master.dss").write_text(FEEDER)
    for name in ("sitecustomize", "usercustomize", "dss", "numpy", "click"):
        (tmp_path / f"{name}.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    done = subprocess.run(
        [sys.executable, "-m", "switchopt", "convert", "master.dss", "out"], cwd=tmp_path, capture_output=True
    )
    assert (done.returncode, (tmp_path / "ran").exists()) == (0, False)


def test_a_path_object_in_the_search_path_does_no_harm(read, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])
    assert read(FEEDER).load_kw == 300


@pytest.mark.parametrize(
    ("name", "load_kw", "ties", "eens_kwh"),
    [
        ("smartds/Master.dss", 41593.47, 9, 37_000),
        ("iowa240/network.iowa240.dss", 2185, 3, None),
        ("ieee9500/Master-unbal-initial-config.dss", 13669, 9, None),
    ],
)
def test_the_models_of_other_exporters(data_file, name, load_kw, ties, eens_kwh):
    network = load_network(data_file(f"opendss/{name}"))
    assert (network.load_kw, len(network.topology.feeders), len(network.topology.ties)) == (
        pytest.approx(load_kw, abs=0.5),
        3,
        ties,
    )
    assert "misread" not in said(network) and "stay where it is" not in said(network)
    if eens_kwh:
        assert evaluate(network, restoration="greedy").eens_kwh == pytest.approx(eens_kwh, rel=0.1)
