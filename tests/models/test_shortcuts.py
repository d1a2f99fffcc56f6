"""The shortcuts of a dark area with loops, against networkx, true load flows and the simulator's search."""

import itertools
import math
import random
from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
import pytest
from factories import random_network, some_seeds

from switchopt import Bus, Device, Line, Network, Study
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator import settings
from switchopt.models.simulator.divisible.branching import Care
from switchopt.models.simulator.divisible.gates import Gates
from switchopt.models.simulator.divisible.program import Request, bound_divisible
from switchopt.models.simulator.divisible.routes import restored_nodes
from switchopt.models.simulator.divisible.shortcuts import lay_out_shortcuts
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.divisible.steps import graph_of
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.flow.sweep import sweep
from switchopt.models.simulator.grid.records import PASSING, WORTH
from switchopt.models.simulator.plan.ceiling import ceiling_of
from switchopt.models.simulator.plan.restorations import Restorations

NO_STOP = np.zeros(1, np.uint8)


def with_loops(seed):
    """One feeder with ties from sources of their own and loops of its own. Every third seed has no capacitor."""
    rng = random.Random(seed)
    network = random_network(seed, size=14, ties=2, reserves=True, capacitors=seed % 3, ratios=seed % 4 == 0)
    fed, loops = [bus for bus in network.buses if not bus.source], []
    for number in range(rng.randint(2, 6)):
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


def layouts_of(seed):
    """Yield the layout from each tie by itself, with all branches and with some closed, and the steps that are open."""
    simulator, rng = with_loops(seed), np.random.default_rng(seed)
    grid = simulator.grid
    grid.entry_headroom_kw[:] = np.inf  # Otherwise routes end where their own loads are too heavy.
    for entry in np.flatnonzero(grid.entries["is_internal"] == 0):
        situation = all_gray(grid, np.array([entry]))
        graph = graph_of(grid, situation)
        for share in (0.0, 0.1, 0.2):
            is_closed = (rng.random(grid.branches.shape[1]) < share).astype(np.uint8)
            is_closed[grid.entries["branch"][entry]] = 0
            steps = nx.MultiDiGraph([step for step in graph.steps.tolist() if not is_closed[step[2]]])
            steps.add_node(first := int(grid.entries["bus"][entry]))
            by_group, is_taken = lay_out_shortcuts(grid, situation, 99, graph, is_closed[None])
            steps = steps.subgraph({first, *nx.descendants(steps, first)})
            yield simulator, grid.entries[entry], next(iter(by_group.values())).flow, steps, is_taken


@pytest.mark.parametrize("seed", some_seeds(60))
def test_each_load_hangs_once_or_twice_behind_the_buses_that_all_its_routes_pass(seed):
    for simulator, entry, flow, steps, _ in layouts_of(seed):
        buses, laid = simulator.grid.buses, flow.nodes["bus"][restored_nodes(flow)].tolist()
        dominators = nx.immediate_dominators(steps, int(entry["bus"])) | {int(entry["bus"]): None}
        for bus in np.flatnonzero((buses["kw"] != 0) | (buses["kvar"] != 0)).tolist():
            assert laid.count(bus) in ((1, 2) if bus in steps else (0,))
        for node in restored_nodes(flow):
            above, dominator = buses_above(flow, node), dominators[int(flow.nodes["bus"][node])]
            assert dominator is None or dominator in above or buses["role"][dominator] == PASSING


def buses_above(flow, node):
    parent = flow.nodes["parent"][node]
    return [int(flow.nodes["bus"][parent]), *buses_above(flow, parent)] if parent >= flow.tree["live_count"] else []


@pytest.mark.parametrize("seed", some_seeds(60))
def test_a_branch_counts_as_taken_just_if_some_route_takes_it(seed):
    for _, entry, _, steps, is_taken in layouts_of(seed):
        routes = nx.all_simple_edge_paths(steps, int(entry["bus"]), set(steps))
        assert set(np.flatnonzero(is_taken)) == {entry["branch"], *(route[-1][2] for route in routes if route)}


def random_feeds(steps, first, rng):
    """Grow a tree of steps at random. It may end before it has all buses."""
    feeds, fed = [], {first}
    while (ways := [step for step in steps.edges if step[0] in fed and step[1] not in fed]) and rng.random() < 0.97:
        feeds.append(rng.choice(ways))
        fed.add(feeds[-1][1])
    return feeds


def nodes_for(flow, first, feeds):
    """Return for each fed bus the nodes whose routes keep to its true one."""
    routes, nodes = {first: [first]}, {}
    for tail, bus, _ in feeds:
        routes[bus] = [*routes[tail], bus]
    for node in restored_nodes(flow).tolist():
        bus, above = int(flow.nodes["bus"][node]), buses_above(flow, node)
        if bus in routes and [own for own in routes[bus] if own in above] == above[::-1]:
            nodes.setdefault(bus, []).append(node)
    return nodes


@pytest.mark.parametrize("seed", some_seeds(120))
def test_each_radial_way_to_feed_the_area_is_matched_by_nodes_with_no_lower_voltages(seed):
    rng = random.Random(seed)
    for simulator, entry, flow, steps, _ in layouts_of(seed):
        grid, order, first = simulator.grid, simulator.order, int(entry["bus"])
        source = next(bus for bus in simulator.problem.network.topology.line_ends[entry["line"]] if bus not in order)
        for _ in range(4):
            feeds = random_feeds(steps, first, rng)
            rows = [(order[first], source, entry["line"]), *((order[b], order[t], way // 2) for t, b, way in feeds)]
            true = simulator.levels[0].electrics.load_flow(source, rows)
            true_v2 = dict(zip([first, *(bus for _, bus, _ in feeds)], true["v2"][1:], strict=True))
            # The rise that a capacitor amounts to holds for states that keep the voltage limits.
            if seed % 3 == 0 or all(v2 >= grid.min_v2[0, bus] for bus, v2 in true_v2.items()):
                assert any(map(partial(is_no_lower, grid, flow, true_v2), choices_of(nodes_for(flow, first, feeds))))


def choices_of(nodes):
    return (dict(zip(nodes, chosen, strict=True)) for chosen in itertools.product(*nodes.values()))


def is_no_lower(grid, flow, true_v2, node_of):
    """Put the loads on these nodes, of which each must have one."""
    nodes, powers = flow.nodes[: flow.tree["count"]].copy(), grid.buses[["kw", "kvar"]]
    assert all(bus in node_of for bus in true_v2 if any(powers[bus].tolist()))
    nodes["kw"][restored_nodes(flow)] = nodes["kvar"][restored_nodes(flow)] = 0
    for bus, node in node_of.items():
        nodes["kw"][node], nodes["kvar"][node] = powers[bus]
    return sweep(nodes, len(nodes)) and all(nodes["v2"][node] >= true_v2[bus] - 1e-9 for bus, node in node_of.items())


def check_ceilings(seed, steps=5_000_000):
    """Return how many bounds come near a restoration that has to shed load."""
    restorations, near = Restorations(with_loops(seed), ()).solve(steps=math.inf), 0
    for case, found in restorations.found.items():
        ceiling = ceiling_of(
            restorations.simulator, restorations.partitions[case.stage], case, NO_STOP, Care(steps=steps)
        )
        assert found.is_exact and found.worth <= ceiling.most * (1 + 1e-9), seed
        near += 0 < ceiling.most < 1.05 * found.worth and (ceiling.fed < 0.5).any()
    return near


@pytest.mark.parametrize(("steps", "changes"), [(5_000_000, {}), (0, {}), (5_000_000, {"spare_route_nodes": 0})])
def test_no_restoration_exceeds_the_bound_at_the_root_or_in_the_branches_and_many_come_near(tune, steps, changes):
    tune(settings, **changes)
    assert sum(check_ceilings(seed, steps) for seed in some_seeds(60)) >= 5


def bound_behind_three_lines(*, kvar=0, v_min_pu=0.95, ratings_a=(None, None, None)):
    """R feeds B, and lines of 3, 2 and 4 ohms lead on to A. A lateral leads from there to ten loads of 200 kW."""
    buses = [Bus("S", 10, True), Bus("R", 10, True), Bus("A", 10), Bus("B", 10), Bus("C", 10, q_kvar=kvar)]
    buses += [Bus(f"C{n}", 10, p_kw=200) for n in range(10)]
    lines = [Line("a", "S", "A"), Line("c", "A", "C", r_ohm=10), Line("t", "R", "B", normally_open=True)]
    for name, r_ohm, ampacity_a in zip("buv", (3, 2, 4), ratings_a, strict=True):
        lines.append(Line(name, "A", "B", r_ohm=r_ohm, ampacity_a=ampacity_a, normally_open=name != "b"))
    lines += [Line(f"c{n}", "C", f"C{n}") for n in range(10)]
    # The normal state is fed from a high voltage, so that no limit is relaxed.
    network = Network([replace(buses[0], v_set_pu=1.2), *buses[1:]], lines, [Device(n, "remote") for n in "tuv"])
    simulator = Simulator(Problem(network, Study(v_min_pu=v_min_pu)))
    grid = simulator.grid
    situation = all_gray(grid, np.flatnonzero(grid.entries["is_internal"] == 0))
    return bound_divisible(grid, simulator.sizes, Request(situation, grid.loads[WORTH]), NO_STOP).most


@pytest.fixture
def without_branches(tune):
    tune(settings, least_shared=9.0, heavy_sectors=0)


@pytest.mark.usefixtures("without_branches")
def test_a_shortcut_keeps_the_voltage_at_the_end_of_a_lateral():
    """The shortest line and the lateral have 12 ohms, which keep 0.95 pu up to 0.95 * 0.05 * 100,000 / 12 kW."""
    assert bound_behind_three_lines() == pytest.approx(4750 / 12, rel=3e-3)


@pytest.mark.usefixtures("without_branches")
@pytest.mark.parametrize("ratings_a", [(5, 10, 5), (10, 5, 5)])
def test_a_shortcut_has_the_rating_of_the_strongest_line_into_its_bus(ratings_a):
    """10 A bring 173 kW, and lose 3.6 kW in the 12 ohms."""
    assert bound_behind_three_lines(ratings_a=ratings_a) == pytest.approx(169.6, rel=3e-3)


@pytest.mark.usefixtures("without_branches")
def test_a_shortcut_before_a_capacitor_counts_without_its_impedance():
    assert bound_behind_three_lines(kvar=-1) == pytest.approx(4750 / 10, rel=3e-3)
    assert bound_behind_three_lines(kvar=-1, v_min_pu=0.1) == pytest.approx(2000)


def test_branching_gives_a_shortcut_the_figures_of_one_true_way(tune):
    """The strong line is the longest, and its 10 A lose 4.2 kW in the 14 ohms."""
    tune(settings, heavy_sectors=0, full_doubt=1e-6)
    assert bound_behind_three_lines(kvar=-1) == pytest.approx(4750 / 12, rel=3e-3)
    assert bound_behind_three_lines(ratings_a=(5, 5, 10)) == pytest.approx(169.0, rel=1.5e-3)


def test_the_loads_along_a_loop_cause_each_other_a_voltage_drop():
    """R feeds A, from which two lines of 10 ohms lead to the ends of a row of loads. Each carries 475 kW."""
    buses = [Bus("S", 10, True, v_set_pu=1.2), Bus("R", 10, True), Bus("A", 10)]
    buses += [Bus(f"B{n}", 10, p_kw=50) for n in range(40)]
    lines = [Line("a", "S", "A"), Line("b", "A", "B0", r_ohm=10), Line("t", "R", "A", normally_open=True)]
    lines += [
        Line("u", "A", "B39", r_ohm=10, normally_open=True),
        *(Line(f"b{n}", f"B{n}", f"B{n + 1}") for n in range(39)),
    ]
    simulator = Simulator(Problem(Network(buses, lines, [Device(n, "remote") for n in "tu"]), Study(v_min_pu=0.95)))
    grid = simulator.grid
    request = Request(all_gray(grid, np.flatnonzero(grid.entries["is_internal"] == 0)), grid.loads[WORTH])
    assert bound_divisible(grid, simulator.sizes, request, NO_STOP).most == pytest.approx(2 * 475, rel=3e-3)


def bound_behind_a_ladder(rungs):
    """Q and R give 1000 kVA each, at the feet of a ladder. Its top leads to C, with thirty loads of 100 kW."""
    buses = [Bus("S", 10, True), *(Bus(name, 10, True, capacity_kva=1000) for name in "QR"), Bus("T", 10)]
    buses += [Bus("C", 10), *(Bus(f"C{n}", 10, p_kw=100) for n in range(30))]
    buses += [Bus(f"{side}{n}", 10) for side in "AB" for n in range(rungs)]
    lines = [Line("t", "S", "T"), Line("c", "T", "C"), *(Line(f"c{n}", "C", f"C{n}") for n in range(30))]
    lines += [Line(f"{side}{n}", f"{side}{n - 1}" if n else "T", f"{side}{n}") for side in "AB" for n in range(rungs)]
    lines += [Line(f"u{n}", f"A{n}", f"B{n}", normally_open=True) for n in range(rungs)]
    lines += [Line(tie, tie, f"{side}{rungs - 1}", normally_open=True) for tie, side in ("QA", "RB")]
    simulator = Simulator(Problem(Network(buses, lines, [Device(line.id, "remote") for line in lines])))
    grid = simulator.grid
    request = Request(all_gray(grid, np.flatnonzero(grid.entries["is_internal"] == 0)), grid.loads[WORTH])
    return bound_divisible(grid, simulator.sizes, request, NO_STOP)


@pytest.mark.parametrize("rungs", [2, 8])
def test_two_ties_that_could_meet_at_many_buses_are_parted_by_one_split(tune, rungs):
    tune(settings, heavy_sectors=0)
    found = bound_behind_a_ladder(rungs)
    assert (found.most, len(found.branches)) == (pytest.approx(1000, rel=3e-3), 2)


def test_no_restoration_exceeds_the_bound_where_programs_split_by_tie(monkeypatch):
    split_by_tie, sectors = Gates.split_by_tie, []

    def noted(gates, sector, *given):
        sectors.append(sector)
        return split_by_tie(gates, sector, *given)

    monkeypatch.setattr(Gates, "split_by_tie", noted)
    for seed in range(60, 100):
        check_ceilings(seed)
    assert len(sectors) >= 5
