"""The arrays that the kernels work on.

Buses are renumbered feeder by feeder in depth-first order, so that a subtree is a range, and each
stands for the line that feeds it as well. Sources are apart. Power is in kW, kvar and kVA, voltage
in per unit, and impedance and current are per unit on a base of 1 kVA.
"""

from typing import Any, NamedTuple

import numpy as np

# Rows of a record array have attributes inside kernels, which mypy cannot know.
Records = Any


def record(*, ints: str = "", floats: str = "", keys: str = "") -> np.dtype:
    names = ((keys, np.uint64), (floats, np.float64), (ints, np.int64))
    return np.dtype([(name, kind) for group, kind in names for name in group.split()], align=True)


BUS = record(
    ints="parent end line",  # -1 for the head of a feeder; one past the subtree; position in the file
    floats="kw kvar kva customers r x max_current2 min_v2",
    keys="key",  # random: a set of buses is recognised by the sum of their keys
)
SOURCE = record(floats="v2 max_kva kw kvar")  # kw and kvar as supplied in the normal state
FEEDER = record(
    ints="start end source stage_start stage_end entry_start entry_end group_start group_end", floats="kw kvar"
)
# A stage of restoration in one feeder. Bus i has row `offset + i` of the stage rows.
STAGE = record(ints="offset new_switches_ready", floats="start_h end_h")
STAGE_ROW = record(ints="standing", floats="line_h bus_h")  # place bits; fault hours a year in the stage
# A tie as a way into a feeder, at `bus` from `tail` (-1 for a source).
ENTRY = record(
    ints="bus tail tail_feeder site line group internal",
    floats="standing_h r x max_current2 max_kw usage_per_kva",
    keys="key",
)
# Entries that draw on the same neighbouring feeder, or on one source of limited capacity. Groups do
# not affect each other. The first of a feeder's groups is the one that it belongs to itself.
GROUP = record(ints="source", floats="max_kw base_usage")
# A site is a bus's line, or a tie after all the buses. `other` is the second feeder of a tie, or -1.
CANDIDATE = record(ints="site place feeder other", floats="weight charge", keys="key")
SETTINGS = record(ints="inductive by_customers greedy max_steps hurried_steps feeder_value_address", floats="scale")

SECTOR = record(
    ints="top parent end has_entry state seen",
    floats="kw kva customers subtree_kw subtree_customers inside_h spanning_h isolated_h",
    keys="key",
)
# A way to feed a sector, at `bus` from `tail`, over a tie (`entry`) or a switched line (-1).
# `first` and `last` are the entries through which its power has come.
ARC = record(ints="sector bus tail entry line first last")
DRAW = record(ints="admissible seen", floats="kw usage", keys="key")  # what a group supplies so far
# A decision to use an arc, with all that is needed to take it back.
STEP = record(ints="arc arc_count group admissible", floats="kw customers entry_kw group_kw usage", keys="key")
NODE = record(ints="parent", floats="kw kvar r x max_current2 min_v2 flow_kw flow_kvar current2 v2")
CACHED_VALUE = record(floats="value", keys="key")
TALLY = record(ints="usable_count best_count stamp cut_short sweeps feeders")


class Grid(NamedTuple):
    """What never changes, and is shared by all workers."""

    buses: Records
    sources: Records
    feeders: Records
    stages: Records
    stage_rows: Records
    entries: Records
    groups: Records
    candidates: Records


class Sim(NamedTuple):
    """A grid, the new switches that stand on it, and one worker's scratch space and caches."""

    grid: Grid
    settings: Records
    placed: np.ndarray  # place bits of the new switches, by site
    sector_of: np.ndarray
    sectors: Records
    usable: np.ndarray  # the entries that have a switch in this stage
    arcs: Records
    steps: Records
    best_arcs: Records
    draws: Records
    entry_kw: np.ndarray
    pending: np.ndarray
    nodes: Records
    node_of: np.ndarray
    cached_verdicts: np.ndarray
    cached_values: Records
    tally: Records
    stop: np.ndarray  # a flag that another thread raises when the time is up
