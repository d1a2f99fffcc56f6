"""The shortcuts of a dark area with loops, against networkx, true load flows and the simulator's search."""

import math
import random
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from factories import random_network, some_seeds

from switchopt import Bus, Device, Line, Network, Study
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator import settings
from switchopt.models.simulator.divisible import program
from switchopt.models.simulator.divisible.cutting_planes import Care
from switchopt.models.simulator.divisible.routes import lay_out, restored_nodes
from switchopt.models.simulator.divisible.shortcuts import lay_out_shortcuts
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.flow.sweep import sweep
from switchopt.models.simulator.grid.records import IDLE, WORTH
from switchopt.models.simulator.plan.ceiling import ceiling_of
from switchopt.models.simulator.plan.restorations import Restorations

NO_STOP = np.zeros(1, np.uint8)


def with_loops(seed):
    """One feeder with ties from sources of their own and loops of its own. Every third seed has no capacitor."""
    rng = random.Random(seed)
    network = random_network(seed, size=14, ties=2, reserves=True, capacitors=seed % 3, ratios=seed % 4 == 0)
    fed, loops = [bus for bus in network.buses if not bus.source], []
    for number in range(rng.randint(1, 4)):
        first = rng.randrange(1, len(fed) - 1)
        one, other = fed[first], rng.choice(fed[first + 1 : first + 5])
        if one.kv == other.kv:
            ohms = rng.uniform(0, 3), rng.uniform(0, 3)
            loops.append(Line(f"U{number}", one.id, other.id, 0, 0, *ohms, rng.choice([None, 30]), normally_open=True))
    lines = [*network.lines, *loops]
    devices = [Device(line.id, "remote") for line in lines if line.normally_open or rng.random() < 0.7]
    network = replace(network, lines=lines, devices=devices)
    return Simulator(Problem(network, Study(v_min_pu=rng.choice([0.95, 0.97, 0.985]))))


def all_gray(grid, entries):
    is_loop = grid.entries["is_internal"] > 0
    return Situation(0, 0, 0, np.ones(len(grid.buses), bool), entries, np.flatnonzero(is_loop))


def graph_of(grid):
    graph = nx.MultiGraph()
    graph.add_nodes_from(np.flatnonzero(grid.buses["role"] != IDLE).tolist())
    graph.add_edges_from((bus, int(grid.buses["parent"][bus]), int(grid.buses["line"][bus])) for bus in [*graph][1:])
    graph.add_edges_from(grid.entries[["bus", "tail", "line"]][grid.entries["is_internal"] > 0].tolist())
    return graph


def layouts_of(seed):
    """Yield the shortcuts from each tie by itself."""
    simulator = with_loops(seed)
    for entry in np.flatnonzero(simulator.grid.entries["is_internal"] == 0):
        (routes,) = lay_out_shortcuts(simulator.grid, all_gray(simulator.grid, np.array([entry])), 99).values()
        yield simulator, simulator.grid.entries[entry], routes.flow


@pytest.mark.parametrize("seed", some_seeds(60))
def test_each_load_hangs_once_behind_the_buses_that_all_its_routes_pass(seed):
    for simulator, entry, flow in layouts_of(seed):
        buses, nodes = simulator.grid.buses, flow.nodes[restored_nodes(flow)]
        dominators = nx.immediate_dominators(nx.DiGraph(graph_of(simulator.grid)), int(entry["bus"]))
        loaded = np.flatnonzero((buses["kw"] != 0) | (buses["kvar"] != 0)).tolist()
        assert sorted(bus for bus in nodes["bus"].tolist() if bus in loaded) == loaded
        for bus, parent in nodes[["bus", "parent"]][1:].tolist():
            above = dominators[bus]
            while above not in nodes["bus"]:  # A bus that a line only passes may have no node.
                above = dominators[above]
            assert flow.nodes["bus"][parent] == above


@pytest.mark.parametrize("seed", some_seeds(120))
def test_no_radial_way_to_feed_the_area_has_a_higher_voltage_anywhere(seed):
    rng = np.random.default_rng(seed)
    for simulator, entry, flow in layouts_of(seed):
        grid, order, graph, nodes = simulator.grid, simulator.order, graph_of(simulator.grid), flow.nodes
        assert sweep(nodes, int(flow.tree["count"]))
        best_v2 = dict(nodes[["bus", "v2"]][restored_nodes(flow)].tolist())
        source = next(bus for bus in simulator.problem.network.topology.line_ends[entry["line"]] if bus not in order)
        for _ in range(10):
            nx.set_edge_attributes(graph, {edge: rng.random() for edge in graph.edges}, "weight")
            tree, first = nx.minimum_spanning_tree(graph), int(entry["bus"])
            steps = [*nx.bfs_edges(tree, first)]
            feeds = [(order[bus], order[tail], next(iter(tree[tail][bus]))) for tail, bus in steps]
            true = simulator.levels[0].electrics.load_flow(source, [(order[first], source, entry["line"]), *feeds])
            true_v2 = dict(zip([first, *(bus for _, bus in steps)], true["v2"][1:], strict=True))
            # The rise that a capacitor amounts to holds for states that keep the voltage limits.
            if seed % 3 == 0 or all(v2 >= grid.min_v2[0, bus] for bus, v2 in true_v2.items()):
                assert all(v2 >= true_v2[bus] - 1e-9 for bus, v2 in best_v2.items())


def test_no_restoration_exceeds_the_bound_of_the_shortcuts_and_many_come_near(monkeypatch):
    monkeypatch.setattr(program, "lay_out", lambda *given, goes_on: lay_out_shortcuts(*given))
    near = 0
    for seed in some_seeds(90):
        restorations = Restorations(with_loops(seed), ()).solve(steps=math.inf)
        for case, found in restorations.found.items():
            ceiling = ceiling_of(restorations.simulator, restorations.partitions[case.stage], case, NO_STOP)
            assert found.is_exact and found.worth <= ceiling.most * (1 + 1e-9), seed
            near += 0 < ceiling.most < 1.05 * found.worth and (ceiling.fed < 0.5).any()
    assert near >= 10


def bound_behind_two_lines(monkeypatch, care=Care(), *, kvar=0, v_min_pu=0.95, ratings_a=(None, None)):
    """R feeds B, and two lines of 2 and 3 ohms lead on to A. A lateral leads from there to ten loads of 200 kW."""
    monkeypatch.setattr(program, "lay_out", lambda *given, goes_on: {} if goes_on else lay_out(*given, goes_on=False))
    buses = [Bus("S", 10, True), Bus("R", 10, True), Bus("A", 10), Bus("B", 10), Bus("C", 10, q_kvar=kvar)]
    buses += [Bus(f"C{n}", 10, p_kw=200) for n in range(10)]
    lines = [Line("a", "S", "A"), Line("b", "A", "B", r_ohm=3, ampacity_a=ratings_a[0])]
    lines.append(Line("u", "A", "B", r_ohm=2, ampacity_a=ratings_a[1], normally_open=True))
    lines += [Line("c", "A", "C", r_ohm=10), Line("t", "R", "B", normally_open=True)]
    lines += [Line(f"c{n}", "C", f"C{n}") for n in range(10)]
    # The normal state is fed from a high voltage, so that no limit is relaxed.
    network = Network([replace(buses[0], v_set_pu=1.2), *buses[1:]], lines, [Device(n, "remote") for n in "tu"])
    simulator = Simulator(Problem(network, Study(v_min_pu=v_min_pu)))
    grid = simulator.grid
    situation = all_gray(grid, np.flatnonzero(grid.entries["is_internal"] == 0))
    return program.bound_divisible(grid, simulator.sizes, situation, grid.loads[WORTH], NO_STOP, care).most


def test_a_meshed_area_keeps_the_voltage_at_the_end_of_a_lateral(monkeypatch):
    """The shorter line and the lateral have 12 ohms, which keep 0.95 pu up to 0.95 * 0.05 * 100,000 / 12 kW."""
    assert bound_behind_two_lines(monkeypatch) == pytest.approx(4750 / 12, rel=3e-3)


@pytest.mark.parametrize("ratings_a", [(5, 10), (10, 5)])
def test_a_shortcut_has_the_rating_of_the_strongest_line_into_its_bus(monkeypatch, ratings_a):
    """10 A bring 173 kW, and lose 3.6 kW in the 12 ohms."""
    assert bound_behind_two_lines(monkeypatch, ratings_a=ratings_a) == pytest.approx(169.6, rel=3e-3)


def test_a_mesh_before_a_capacitor_counts_without_its_impedance(monkeypatch):
    assert bound_behind_two_lines(monkeypatch, kvar=-1) == pytest.approx(4750 / 10, rel=3e-3)
    assert bound_behind_two_lines(monkeypatch, kvar=-1, v_min_pu=0.1) == pytest.approx(2000)


def test_shortcuts_are_spared_where_a_restoration_is_known_to_come_near_the_bound(monkeypatch):
    assert bound_behind_two_lines(monkeypatch, Care(found=1990)) == pytest.approx(2000)


def test_shortcuts_that_gain_nothing_are_given_up_after_their_trial(monkeypatch, tune):
    monkeypatch.setattr(program, "lay_out", lambda *given, goes_on: {} if goes_on else lay_out(*given, goes_on=False))
    works = []
    for trial_rounds in (0, 80):
        tune(settings, trial_rounds=trial_rounds)
        simulators = map(with_loops, range(12))
        areas = ((own, all_gray(own.grid, np.flatnonzero(own.grid.entries["is_internal"] == 0))) for own in simulators)
        bounds = (
            program.bound_divisible(own.grid, own.sizes, area, own.grid.loads[WORTH], NO_STOP) for own, area in areas
        )
        works.append(sum(bound.work for bound in bounds))
    assert works[0] < works[1]
