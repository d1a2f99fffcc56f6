import dss
import numpy as np
import opendssdirect
import pytest

from switchopt import InputError, from_opendss, load_network
from switchopt.instances.formats.opendss import sandbox
from switchopt.models.plain import PlainSimulator

CIRCUIT = """clear
new circuit.small basekv=12.47 bus1=s pu=1.02 r1=0 x1=0.0001 r0=0 x0=0.0001
new line.a s A len=2 r1=0.3 x1=0.4 r0=0.3 x0=0.4 units=km normamps=300 faultrate=0.1 pctperm=50 repair=4
n Line.b bus1=A.1 bus2=B.1 phases=1 length=1 r1=0.5 x1=0 r0=0.5 x0=0 units=mi ! a comment
~ norma=90
new line.sw A C switch=y
new line.tie C s length=1 units=km
open line.tie 2
new transformer.t phases=1 buses=[B.1 low.1] kvs=[7.2 0.24] kvas=[50 50]
new load.house bus1=low.1 phases=1 kv=0.24 kw=20 kvar=5 numcust=3
new load.mill bus1=C kv=12.47 kw=(250 2 *) pf=1
new capacitor.c bus1=C kv=12.47 kvar=300
new fuse.f line.b 1
new recloser.r monitoredobj=line.a monitoredterm=1
set voltagebases=[12.47 0.416]
calcv
"""
FEEDERS = {
    "IEEE13Nodeckt.dss": 3466,
    "ieee34Mod1.dss": 1769,
    "IEEE123Switches.dss": 3490,
    "ieee8500/Master.dss": 10773.17,
    "Master_ckt5.dss": 7132.86,
}


@pytest.fixture
def read(reader_of):
    return reader_of("master.dss")


def test_a_small_circuit_by_hand(read):
    network = read(CIRCUIT)
    buses, lines = {bus.id: bus for bus in network.buses}, {line.id: line for line in network.lines}
    assert {name: complex(bus.p_kw, bus.q_kvar) for name, bus in buses.items()} == pytest.approx(
        {"s": 0, "a": 0, "b": 20 + 5j, "c": 500 - 300j}
    )
    assert (buses["b"].customers, lines["tie"].normally_open) == (3, True)
    assert (lines["a"].r_ohm, lines["a"].failure_rate, lines["a"].repair_h) == pytest.approx((0.6, 0.1, 4))
    assert (lines["b"].r_ohm, lines["b"].ampacity_a, lines["b"].failure_rate) == pytest.approx(
        (1.5, 30, 0.065 * 1.609344)
    )
    assert {(device.line, device.kind, device.at) for device in network.devices} == {
        ("a", "recloser", "s"),
        ("b", "fuse", "a"),
        ("sw", "manual", None),
        ("tie", "manual", "s"),
    }
    assert read(CIRCUIT, failure_data="opendss").lines[1].failure_rate == pytest.approx(0.02)


def test_a_loaded_circuit_reads_like_its_script(read, tmp_path):
    network = read(CIRCUIT)
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Text.Command(f'redirect "{tmp_path / "master.dss"}"')
    opendssdirect.Text.Command("solve controlmode=off")
    assert from_opendss(opendssdirect).fingerprint == from_opendss(dss.DSS).fingerprint == from_opendss().fingerprint
    assert (from_opendss().lines, from_opendss().devices) == (network.lines, network.devices)


def test_a_line_without_a_unit_is_named(read):
    text = CIRCUIT.replace(" units=mi", "")
    assert "no unit of length is given" in read(text).warnings[0]
    assert read(text, length_unit="kft").lines[1].length_km == pytest.approx(0.3048)


def test_redirects_as_windows_writes_them(read, tmp_path):
    (tmp_path / "Parts").mkdir()
    (tmp_path / "Parts" / "Circuit.DSS").write_text(CIRCUIT + "buscoords XY.csv")
    (tmp_path / "Parts" / "xy.CSV").write_text("S, 1, 2\nA 3 4\n")
    network = read(
        "var @part=parts\\circuit.dss\n/* Redirect nothing\n*/\nRedir @part\nLoad.mill.kw=100\nShow voltages\nPlot"
    )
    assert (network.load_kw, network.buses[1].x, network.buses[1].y) == (120, 3, 4)


def test_no_program_starts_no_library_loads_and_no_file_appears(read, tmp_path, monkeypatch):
    program, library = tmp_path / "program.sh", tmp_path / "library.so"
    program.write_text(f"#!/bin/sh\ntouch {tmp_path}/started\n")
    program.chmod(0o755)
    library.write_text("The loader's log would name this file.")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    monkeypatch.setenv("LD_DEBUG", "files")
    logs, run = [], sandbox.subprocess.run
    monkeypatch.setattr(sandbox.subprocess, "run", lambda *args, **more: logs.append(run(*args, **more)) or logs[-1])
    script = f"""DOScmd {program}
dos {program}
Set Editor={program}
set edit={program} log=yes recorder=yes tracecontrol=yes demandinterval=yes
solve
Show voltages
sho currents
Export voltages {tmp_path}/exported.csv
Save circuit dir={tmp_path}/saved
Fileedit master.dss
dump debug
new generator.g bus1=C kw=1 model=6 UserModel={library} ShaftModel={library} debugtrace=yes
new storage.s bus1=C DynaDLL={library}
new capcontrol.k line.a 1 c current 60 60 0 -1 15 no 126 115 15 300 1 1 C no {library}
capcontrol.k.userm={library}
batchedit capcontrol..* u={library}
new transformer.reg phases=3 buses=[C D] kvs=[12.47 12.47]
new regcontrol.reg transformer=reg winding=2 ptratio=60 debugt=yes
new loadshape.l npts=1 mult=[1] action=dblsave
new energymeter.m line.a action=zonedump
new monitor.m line.a action=save
solve
"""
    before = {*tmp_path.rglob("*"), tmp_path / "master.dss"}
    network = read(CIRCUIT + script)
    assert network.load_kw == 520
    assert set(tmp_path.rglob("*")) == before
    assert b"library.so" not in logs[0].stderr
    said = " ".join(network.warnings)
    assert "not run" in said and "not loaded" in said and "generator.g" in said


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("redirect master.dss", "line 1: files are redirected more than 20 deep"),
        ("redirect missing.dss", "line 1: there is no file 'missing.dss'"),
        (CIRCUIT + "frobnicate", "line 17: OpenDSS has no command 'frobnicate'"),
        (CIRCUIT + "new line.z C D colour=red", "line 17: 'colour' names no property"),
        (CIRCUIT + "new line.z C D linecode=unknown", "line 17: .*unknown"),
        (CIRCUIT + "new line.z C D rmatrix=(file=figures.csv)", "line 17: rmatrix is to be read from a file"),
        (CIRCUIT + "remove line.b", "line 17: the command remove changes the circuit"),
        (CIRCUIT + "close line.tie 2", "form a loop"),
        ("! nothing", "there is no circuit"),
    ],
    ids=range(9),
)
def test_a_wrong_script_is_refused_by_its_line(read, text, cause):
    with pytest.raises(InputError, match=rf"master\.dss.*{cause}"):
        read(text)


def test_the_time_limit(read, monkeypatch):
    monkeypatch.setattr(sandbox, "MAX_SECONDS", 0)  # A quick machine could beat any other limit.
    with pytest.raises(InputError, match="longer over it than the limit"):
        read(CIRCUIT)


@pytest.mark.parametrize("name", FEEDERS)
def test_a_published_feeder_has_its_load_and_the_engines_voltages(data_file, name):
    network, engine = load_network(data_file(name)), dss.DSS.NewContext()
    assert network.load_kw == pytest.approx(FEEDERS[name], abs=0.005)
    engine.AllowChangeDir = False
    engine.Text.Command = f'redirect "{data_file(name)}"'
    engine.Text.Command = "solve maxiterations=100 maxcontroliter=100"
    plain, theirs = PlainSimulator(network), {}
    for bus in network.buses:
        engine.ActiveCircuit.SetActiveBus(bus.id)
        if len(v_pu := engine.ActiveCircuit.ActiveBus.puVmagAngle[::2]) == 3:
            theirs[bus.id] = np.mean(v_pu)
    ours = plain.load_flow(plain.closed).voltage_pu
    assert len(theirs) >= 8
    assert {bus: ours[bus] for bus in theirs} == pytest.approx(theirs, abs=0.02)


def test_the_saifi_of_relcalc(data_file, cli):
    found = cli("evaluate --json --failure-data opendss", data_file("Run_RecloserSiting.DSS")).json
    assert found["saifi"] == pytest.approx(2.001473, rel=1e-3)
    assert sum(point["customers"] for point in found["load_points"]) == 1177
