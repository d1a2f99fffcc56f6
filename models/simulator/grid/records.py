"""These records hold the network as the kernels see it.

Buses are renumbered feeder by feeder in depth-first order, so that a subtree is a range. Each stands for the line that
feeds it as well, and sources are apart. Power is in kW, kvar and kVA, and voltage is in per unit. Impedance and current
are per unit on a base of 1 kVA. A name that ends in 2 is a square.

Loads are the same at every load level. A level multiplies the impedances and divides the ratings instead, which gives
the same voltages.
"""

from typing import NamedTuple, Self

import numpy as np

from switchopt.models.kernels import Bundle, FloatGrid, Floats, Key, Record, RecordGrid, Records, inner_kernel

CLEARS, BLOCKS = 1, 2  # A *guard* is what a device that trips does to the temporary faults below it.
# A *measure* is a way to count load: by what restoration serves the most of, by customers, or by what an
# interruption adds to the objective.
WORTH, CUSTOMERS, INTERRUPTIONS = 0, 1, 2
RANDOM_STEP = 0x9E3779B97F4A7C15  # SplitMix64 adds this to its state, and `mix` makes a random number of that.
NEEDED, PASSING, IDLE = 0, 1, 2  # These are the roles of a bus in a load flow, which `flow/trees.py` explains.


class GridBus(Record):
    key: Key  # Caches recognise a set of buses by the sum of these random numbers.
    kw: float
    kvar: float
    customers: float
    preference: float  # It decides between restorations with equal worth and customers.
    parent: int  # -1 for the head of a feeder
    end: int  # one past its subtree
    line: int  # its line's position in the file
    role: int


class BusFaults(Record):
    """This holds the rates per year and the hours of a bus's line, of its temporary faults, and of the bus itself."""

    line_rate: float
    line_h: float
    temporary_rate: float
    temporary_h: float
    bus_rate: float
    bus_h: float
    upper_guard: int  # CLEARS, BLOCKS or 0, for the existing device at the upstream end of the line
    lower_guard: int  # the same, for those further down the line


class Branch(Record):
    """A branch is a line in one direction: an impedance, and then an ideal transformer that tries to hold a voltage."""

    r: float
    x: float
    max_current2: float
    least_ratio2: float
    most_ratio2: float
    set_v2: float


class Supply(Record):
    """This is what a source gives at one level. A feeder has one too, with only the first two fields."""

    kw: float  # in the normal state, losses included
    kvar: float
    v2: float
    max_kva: float


class Feeder(Record):
    """A feeder's buses, stages, entries and groups are ranges of the grid's arrays."""

    kvar_per_kw: float  # Any of its loads together draw at least this, less `credit_kvar`.
    credit_kvar: float
    worth: float
    is_large: int  # whether its load flows are so dear that a restoration should use as few as it can
    flow_steps: int  # the work of one load flow, with its tangent
    start: int
    end: int
    source: int
    stage_start: int
    stage_end: int
    entry_start: int
    entry_end: int
    group_start: int
    group_end: int
    has_temporary_faults: int


class Stage(Record):
    """A stage is the time between two moments at which devices of a feeder become ready."""

    start_h: float
    end_h: float
    offset: int  # Bus i has the stage row `offset + i`.
    speed: int  # the row of `Devices.placed` with the new devices that are ready; -1 if none is
    dense_sectors: int  # the existing sectors on its spine, if they are so many that searches estimate it; else 0


class StageRow(Record):
    """This is a bus in one stage."""

    line_h: float  # the hours a year that permanent faults on the bus's line spend in this stage
    temporary_h: float  # the same for its temporary faults, if nothing clears them
    bus_h: float  # the same for faults of the bus itself
    standing: int  # the place bits of the existing devices that are ready
    restorable: float  # in a dense stage, the most load that can come back in the bus's subtree


class Entry(Record):
    """An entry is a tie as a way into a feeder, at `bus` from `tail`. A feeder's entries are sorted by group."""

    key: Key
    standing_h: float  # from when an existing switch can close it
    bus: int
    tail: int  # -1 for a source
    tail_feeder: int
    site: int
    line: int
    branch: int
    group: int
    is_internal: int  # whether the tail is on the same feeder


class Group(Record):
    """A group holds the entries that draw on the same neighbouring feeder, or on one source of limited capacity.

    Groups do not affect each other. The first of a feeder's groups is the one that the feeder itself draws on.
    """

    source: int
    is_inductive: int  # whether no load or line that it can hold has a negative kvar or reactance
    has_inductive_lines: int  # whether at least no line has, which the optimistic flow and the tangents need
    has_ratios: int  # whether it can hold a regulator or a transformer off its nominal ratio


class GridCandidate(Record):
    key: Key
    weight: float  # what it takes of the budget
    charge: float  # what it adds to the objective
    site: int  # A *site* is a bus's line, or a tie after all the buses.
    place: int
    speed: int  # the first row of `Devices.placed` that holds it
    guard: int
    feeder: int
    other: int  # the second feeder of a tie, or -1


class Grid(Bundle):
    """The grid holds all that never changes, and all workers share it.

    The last seven arrays go by level first. After the real levels comes one without impedances or limits.
    """

    buses: Records[GridBus]
    loads: FloatGrid  # by measure and bus
    faults: Records[BusFaults]
    feeders: Records[Feeder]
    stages: Records[Stage]
    stage_rows: Records[StageRow]
    entries: Records[Entry]
    groups: Records[Group]
    candidates: Records[GridCandidate]
    level_weights: Floats
    branches: RecordGrid[Branch]  # two for each line of the file: in its normal direction, and against it
    min_v2: FloatGrid
    sources: RecordGrid[Supply]
    feeder_loads: RecordGrid[Supply]
    entry_headroom_kw: FloatGrid  # More load than this is sure to break a limit.
    group_headroom_kw: FloatGrid
    entry_safe_kw: FloatGrid  # Less load than this is sure to break none, if the group feeds nothing else.


class Sizes(NamedTuple):
    """A workspace needs room for this many things of each kind."""

    sectors: int  # and buses, of one feeder
    entries: int
    groups: int
    nodes: int  # of one load flow
    sites: int
    speeds: int

    @classmethod
    def of(cls, grid: Grid, ties: int, speeds: int) -> Self:
        """Measure a grid that has so many ties, and so many switching times among its candidates."""
        spans = grid.feeders[["start", "end", "entry_start", "entry_end", "group_start", "group_end"]].tolist()
        buses, entries, groups = (max((span[at + 1] - span[at] for span in spans), default=0) for at in (0, 2, 4))
        nodes = min(buses * (entries + 1), len(grid.buses))
        return cls(buses + 2, entries + 2, groups, nodes + 2, len(grid.buses) + ties, max(speeds, 1))


@inner_kernel
def mix(key: Key) -> Key:
    """Scramble a key with the finaliser of SplitMix64 (Steele, Lea and Flood)."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))
