"""This module improves a column under the simulator, by sliding its devices along the feeder or to another tie.

Simulating a feeder takes tens of times as long as finding its value in the subproblems, so that value screens the
slides. Loads are lumpy, so a slide may go far, and may be simulated although it looks a little worse.
"""

from functools import partial

import numpy as np

from switchopt.exact.columns import Column
from switchopt.exact.stages.master import Key
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.exact.stages.settings import SETTINGS
from switchopt.heuristics.search import Search
from switchopt.instances.question.problem import Plan
from switchopt.models.simulator.engine import Simulator


def slid(search: Search, start: tuple[Key, int], accuracy: Accuracy, seed: tuple[int, int]) -> list[Column]:
    """Simulate a column and then so many slides, as the task of a worker. Return it and each one that is better."""
    (feeder, switches), trials = start
    relaxed_value = partial(Relaxation.of(search).value_of, feeder, stop=search._state.stop, accuracy=accuracy)
    columns = [Column(feeder, switches, search._simulated(feeder, switches))]
    if search.out_of_time:
        return []
    rng, relaxed = np.random.default_rng([*seed, feeder]), relaxed_value(switches) if trials else 0.0
    for _ in range(trials * SETTINGS.slides_per_trial * bool(switches)):
        if not trials or search.out_of_time:
            break
        if (moved := _with_one_slid(search._simulator, columns[-1].switches, rng)) is None:
            continue
        hope = max(columns[-1].value - relaxed, 0.0) * SETTINGS.least_hope ** rng.random()
        if (own_relaxed := relaxed_value(moved)) < relaxed + hope:
            value, trials = search._simulated(feeder, moved), trials - 1
            if value < columns[-1].value and not search.out_of_time:
                columns, relaxed = [*columns, Column(feeder, moved, value)], own_relaxed
    return columns


def _with_one_slid(simulator: Simulator, switches: Plan, rng: np.random.Generator) -> Plan | None:
    """Move a random device to a like one that costs no more, or return None if there is none where the slide ends."""
    candidates, moved = simulator.grid.candidates, switches[rng.integers(len(switches))]
    own = candidates[moved]
    is_on_tie = own["site"] >= len(simulator.grid.buses)
    site = _other_tie(simulator, moved, rng) if is_on_tie else _end_of_slide(simulator, int(own["site"]), rng)
    for other in simulator.at_site[site].tolist():
        is_alike = all(candidates[name][other] == own[name] for name in ("speed", "guard"))
        is_as_cheap = all(candidates[name][other] <= own[name] for name in ("weight", "charge"))
        if other >= 0 and other not in switches and is_alike and is_as_cheap:
            plan = tuple(sorted({*switches, other} - {moved}))
            return plan if simulator.problem.allows(plan) else None
    return None


def _other_tie(simulator: Simulator, switch: int, rng: np.random.Generator) -> int:
    """Draw a tie that serves the same feeders as the one with this switch."""
    candidates = simulator.grid.candidates
    is_alike = candidates[["feeder", "other"]] == candidates[["feeder", "other"]][switch]
    return int(rng.choice(candidates["site"][is_alike & (candidates["site"] >= len(simulator.grid.buses))]))


def _end_of_slide(simulator: Simulator, bus: int, rng: np.random.Generator) -> int:
    """Go up or down a random number of lines. The way down heads for a random bus, and so mostly keeps to a trunk."""
    parents, ends = simulator.grid.buses["parent"], simulator.grid.buses["end"]
    lines = int(SETTINGS.longest_slide ** rng.random())
    if rng.random() < 0.5:
        for _ in range(lines):
            bus = int(parents[bus]) if parents[bus] >= 0 else bus
        return bus
    goal = int(rng.integers(bus, ends[bus]))
    way = bus + np.flatnonzero(ends[bus : goal + 1] > goal)
    return int(way[min(lines, len(way) - 1)])
