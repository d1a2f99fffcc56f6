"""The dynamic program for priced restorations, against the simulator's own search."""

from dataclasses import replace

import numpy as np
import pytest
from factories import random_network, random_study

from switchopt import Study, load_network
from switchopt.exact.faults.pieces.partition import share_among_ties, start_afresh
from switchopt.exact.faults.pieces.state import pieces_for
from switchopt.instances.network import Bus, Line, Network
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.restoration.search import restore_optimally
from switchopt.models.simulator.sectors import place_only, split_into_sectors

ENDS = ("from_bus", "to_bus")


def workspaces(network, study):
    """Pieces and a restorer of their own, each with a switch everywhere, and the number of sectors."""
    simulator = Simulator(Problem(network, study, 1))
    restorers = [simulator.restorer(cache_mb=1), simulator.restorer(cache_mb=1)]
    for restorer in restorers:
        restorer.request["is_priced"] = 1
        place_only(restorer.area.partition.devices, range(len(simulator.grid.candidates)))
        count = split_into_sectors(restorer.area.partition, 0, simulator.grid.feeders["stage_end"][0] - 1)
    pieces = pieces_for(restorers[0], simulator.sizes)
    start_afresh(pieces)
    return pieces, restorers[1], count


def ask(pieces, restorer, black, prices, steps=10**7):
    for area in (pieces.restorer.area, restorer.area):
        area.prices[:], area.outage["black"] = prices, black
    pieces.effort["serial"], pieces.effort["steps_left"] = black + 1, steps


def listed_worth(restorer):
    """Less the ties that it closes, and the lines between one piece and anything else."""
    area, arcs = restorer.area, restorer.best_arcs[: restorer.found["arc_count"]]
    sectors = area.partition.sectors[: area.partition.sectors["end"][0]]
    fed = np.isin(np.arange(len(sectors)), arcs["sector"])
    carries = np.isin(sectors["top"], arcs["bus"][arcs["entry"] < 0])
    opened = (fed | fed[sectors["parent"]] & (sectors["parent"] >= 0)) & ~carries
    closed = area.grid.entries["site"][arcs["entry"][arcs["entry"] >= 0]]
    return sectors["worth"][fed].sum() - area.prices[sectors["top"][opened]].sum() - area.prices[closed].sum()


@pytest.mark.parametrize("steps", [10**7, 0])
def test_it_finds_what_the_search_finds_or_brackets_it(seeds, steps):
    binding = 0
    for seed in seeds:
        traits = {"capacitors": seed % 2 == 0, "ratios": seed % 5 < 2}
        network = random_network(seed, size=18, ties=1 + seed % 3, reserves=True, **traits)
        pieces, restorer, count = workspaces(network, random_study(seed))
        assert pieces.effort["tie_count"] == 1 + seed % 3
        rng, found, sites = np.random.default_rng(seed), pieces.restorer.found, len(restorer.area.prices)
        for black in range(0, count, 2):
            ask(
                pieces, restorer, black, rng.exponential(rng.choice([5, 100]), sites) * (rng.random(sites) < 0.8), steps
            )
            best, worth = restore_optimally(restorer, 0), share_among_ties(pieces, 0)
            assert listed_worth(pieces.restorer) == pytest.approx(worth, abs=1e-6), seed
            assert worth - 1e-6 <= best <= found["most"] + 1e-6, seed
            assert steps == 0 or found["most"] == pytest.approx(worth, abs=1e-5), seed
        binding += pieces.tables.ties["learnt"].any()
    assert binding > len(seeds) / 2


def test_ties_within_the_feeder_are_left_to_the_search(data_file):
    assert workspaces(load_network(data_file("field/case33bw")), Study())[0].effort["tie_count"] == 0


def test_ties_that_share_a_supply_are_checked_together(seeds):
    compared = 0
    for seed in seeds:
        network = random_network(seed, size=12, ties=3, reserves=True)
        lines = [replace(line, **{end: "R0" for end in ENDS if getattr(line, end) == "R1"}) for line in network.lines]
        buses = [replace(bus, capacity_kva=600) if bus.id == "R0" else bus for bus in network.buses]
        pieces, restorer, count = workspaces(replace(network, lines=lines, buses=buses), random_study(seed))
        for black in range(count if pieces.effort["tie_count"] else 0):
            ask(pieces, restorer, black, np.random.default_rng(black).exponential(10, len(restorer.area.prices)))
            assert share_among_ties(pieces, 0) == pytest.approx(restore_optimally(restorer, 0), abs=1e-5), seed
            compared += 1
    assert compared > 100


def test_the_tables_are_tight_when_the_tie_ends_at_a_bus_without_load():
    """There, rounding could let the first cuts take off any weight."""
    buses = [Bus("S", 11, True), Bus("R", 11, True, capacity_kva=1000), Bus("hub", 11), Bus("top", 11, p_kw=1)]
    lines = [Line("head", "S", "top", 0.1, 1), Line("trunk", "top", "hub", 0.1, 1)]
    lines += [Line("tie", "R", "hub", normally_open=True)]
    for n in range(40):
        buses += [Bus(f"B{n}", 11, p_kw=90 + 1.37 * n)]
        lines += [Line(f"L{n}", "hub", f"B{n}", 0.1, 1)]
    pieces, restorer, _ = workspaces(Network(buses, lines), Study())
    ask(pieces, restorer, 0, 0.0, steps=0)
    share_among_ties(pieces, 0)
    assert 900 < pieces.restorer.found["worth"] <= pieces.restorer.found["most"] < 1100
