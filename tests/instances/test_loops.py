"""`--open` and `--open-loops` on tables, and the load flow with which a reading is checked."""

import random
from dataclasses import replace

import numpy as np
import pytest
from factories import random_network

from switchopt import Bus, Device, InputError, Line, Network, save_network
from switchopt.instances.formats.circuit.comparison import normal_voltages
from switchopt.instances.network.loops import with_open_lines
from switchopt.models.plain import PlainSimulator

BUSES = [Bus("S", 10, True), Bus("A", 10, p_kw=100), Bus("B", 10, p_kw=100), Bus("C", 10, p_kw=300)]
RING = [Line(one + other, one, other, 0.1, 1, r_ohm=1, length_km=1) for one, other in ("SA", "AB", "BC", "CS")]


def opened(lines, devices=(), buses=BUSES):
    return [line.id for line in with_open_lines("ring", buses, lines, devices, (), True) if line.normally_open]


def test_a_ring_opens_at_the_switch_with_the_least_current_or_else_at_such_a_line():
    assert opened(RING) == ["BC"]  # The lines carry 200, 100, 0 and 300 kW.
    assert opened(RING, [Device("CS", "manual"), Device("SA", "remote"), Device("AB", "fuse", "A")]) == ["SA"]


def test_a_bypass_opens_whatever_its_current():
    lines = [Line("SA", "S", "A"), Line("rec", "A", "B", r_ohm=1), Line("by", "A", "B"), Line("BC", "B", "C")]
    assert opened(lines, [Device("rec", "recloser", "A"), Device("rec", "manual", "B"), Device("by", "manual")]) == [
        "by"
    ]


@pytest.mark.parametrize("seed", range(20))
def test_the_choices_are_those_of_a_nodal_flow_solved_anew(seed):
    network, rng = random_network(seed, size=12, ties=4, limits=False), random.Random(seed)
    lines = [
        replace(line, normally_open=False, r_ohm=rng.uniform(1, 2), x_ohm=0, length_km=1) for line in network.lines
    ]
    loads = [bus for bus in network.buses if not bus.source]
    signs = np.array([[(line.to_bus == bus.id) - (line.from_bus == bus.id) for line in lines] for bus in loads], float)
    left, expected = list(range(len(lines))), set()
    while len(left) > len(loads):
        weighed = signs[:, left] / [lines[at].r_ohm for at in left]
        kva = np.array([complex(bus.p_kw + 1, bus.q_kvar) for bus in loads])
        flows = dict(zip(left, abs(weighed.T @ np.linalg.solve(weighed @ signs[:, left].T, kva)), strict=True))
        on_loop = [at for at in left if np.linalg.matrix_rank(signs[:, [o for o in left if o != at]]) == len(loads)]
        left.remove(least := min(on_loop, key=flows.get))
        expected.add(lines[least].id)
    assert set(opened(lines, buses=[replace(bus, p_kw=bus.p_kw + 1) for bus in network.buses])) == expected


def test_the_options_on_a_folder(cli, tmp_path):
    save_network(Network(BUSES, [*RING[:3], replace(RING[3], normally_open=True)], [Device("BC", "manual")]), "ring")
    table = tmp_path / "ring" / "lines.csv"
    table.write_text(table.read_text().replace(",,1,1,", ",,0,1,"))
    assert "with switches on BC, the closed lines SA, AB, BC, CS form a loop" in cli("evaluate ring").err
    assert cli("evaluate ring --json --open CS").json["eens_kwh"] == pytest.approx(0.2 * 500 + 0.1 * 500)
    assert "least current on their loops: BC" in cli("evaluate ring --open-loops").err
    assert "'XY', and there is no such line" in cli("evaluate ring --open XY").err


def test_a_loop_is_refused_with_the_options_named():
    with pytest.raises(InputError, match=r"--open, or give --open-loops"):
        Network(BUSES, RING)


@pytest.mark.parametrize("seed", range(20))
def test_the_flow_that_checks_a_reading_is_the_simulators(seed):
    network = random_network(seed, size=12, capacitors=seed % 2, ratios=True)
    plain = PlainSimulator(network)
    assert normal_voltages(network) == pytest.approx(plain.load_flow(plain.closed).voltage_pu, abs=1e-6)
