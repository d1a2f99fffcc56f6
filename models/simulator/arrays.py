"""The network as the kernels see it.

Buses are renumbered feeder by feeder in depth-first order, so that a subtree is a range, and each
stands for the line that feeds it as well. Sources are apart. Power is in kW, kvar and kVA, voltage
in per unit, and impedance and current are per unit on a base of 1 kVA. A name that ends in 2 is a square.

Loads are the same at every load level. A level multiplies the impedances and divides the ratings
instead, which gives the same voltages.
"""

from switchopt.models.kernels import Bundle, FloatGrid, Floats, Key, Record, RecordGrid, Records

CLEARS, BLOCKS = 1, 2  # what a device that trips does to the temporary faults below it


class GridBus(Record):
    key: Key  # a set of buses is recognised by the sum of their keys
    kw: float
    kvar: float
    kva: float
    worth: float  # what restoration serves the most of
    customers: float
    preference: float  # decides between restorations that are equal in those two
    parent: int  # -1 for the head of a feeder
    end: int  # one past its subtree
    line: int  # position in the file


class BusFaults(Record):
    """Rates per year and hours: of the bus's line, of its temporary faults, and of the bus itself."""

    line_rate: float
    line_h: float
    temporary_rate: float
    temporary_h: float
    bus_rate: float
    bus_h: float
    per_interruption: float  # what an interruption of the bus adds to the objective
    upper_guard: int  # CLEARS, BLOCKS or 0: of the existing device at the upstream end of the line
    lower_guard: int  # and of those further down it


class Branch(Record):
    """A line in one direction: an impedance, and then an ideal transformer that tries to hold a voltage."""

    r: float
    x: float
    max_current2: float
    least_ratio2: float
    most_ratio2: float
    set_v2: float


class Supply(Record):
    """Of a source at one level, or of a feeder, which has only the first two."""

    kw: float  # in the normal state, losses included
    kvar: float
    v2: float
    max_kva: float


class Feeder(Record):
    """Its buses, stages, entries and groups are ranges of the grid's arrays."""

    kvar_per_kw: float  # any of its loads together draw at least this, less `credit_kvar`
    credit_kvar: float
    worth: float
    is_large: int  # whether its load flows are so dear that a restoration should use as few as it can
    flow_steps: int  # the work of one, with its tangent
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
    """A stage of restoration in one feeder."""

    start_h: float
    end_h: float
    offset: int  # bus i has the stage row `offset + i`
    speed: int  # the row of `Sim.placed` with the new devices that are ready; -1 if none is
    dense_sectors: int  # on the way to its ties, if existing switches make so many that a search estimates them; else 0


class StageRow(Record):
    line_h: float  # hours a year that permanent faults on the bus's line spend in this stage
    temporary_h: float  # the same for its temporary faults, if nothing clears them
    bus_h: float  # and for faults of the bus itself
    standing: int  # place bits of the existing devices that are ready
    restorable: float  # in a dense stage: the most load that can come back in the bus's subtree


class Entry(Record):
    """A tie as a way into a feeder, at `bus` from `tail`. A feeder's entries are sorted by group."""

    key: Key
    standing_h: float  # from when an existing switch can close it
    bus: int
    tail: int  # -1 for a source
    tail_feeder: int
    site: int
    line: int
    branch: int
    group: int
    internal: int  # whether the tail is on the same feeder


class Group(Record):
    """Entries that draw on the same neighbouring feeder, or on one source of limited capacity.

    Groups do not affect each other. The first of a feeder's groups is the one that it belongs to itself.
    """

    source: int
    inductive: int  # no load or line that it can hold has a negative kvar or reactance
    orderly: int  # no line has
    has_ratios: int


class Room(Record):
    """Of an entry or a group at one level."""

    max_kw: float  # more than this is sure to break a limit
    usage: float  # a group's own, or an entry's for each kVA; up to 1 in all is sure to break none


class GridCandidate(Record):
    key: Key
    weight: float  # what it takes of the budget
    charge: float  # what it adds to the objective
    site: int  # a bus's line, or a tie after all the buses
    place: int
    speed: int  # the first row of `Sim.placed` that holds it
    guard: int
    feeder: int
    other: int  # the second feeder of a tie, or -1


class Node(Record):
    """A bus in a load flow, with the branch into it."""

    kw: float
    kvar: float
    r: float
    x: float
    max_current2: float
    least_ratio2: float
    most_ratio2: float
    set_v2: float
    min_v2: float
    flow_kw: float  # as it arrives
    flow_kvar: float
    current2: float
    line_v2: float  # before the ideal transformer
    v2: float
    parent: int
    bus: int
    lateral: int  # the position of its sector among those that may be shed, or -1


class Grid(Bundle):
    """What never changes, and is shared by all workers.

    Two dimensions go by level first. After the real levels comes one without impedances or limits.
    """

    buses: Records[GridBus]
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
    entry_rooms: RecordGrid[Room]
    group_rooms: RecordGrid[Room]
