"""The arrays that the kernels work on.

Buses are renumbered feeder by feeder in depth-first order, so that a subtree is a range, and each
stands for the line that feeds it as well. Sources are apart. Power is in kW, kvar and kVA, voltage
in per unit, and impedance and current are per unit on a base of 1 kVA. A name that ends in 2 is a square.
"""

from switchopt.models.kernels import Bundle, Bytes, Floats, Ints, Key, Keys, Record, Records


class GridBus(Record):
    key: Key  # a set of buses is recognised by the sum of their keys
    kw: float
    kvar: float
    kva: float
    customers: float
    r: float
    x: float
    max_current2: float
    min_v2: float
    parent: int  # -1 for the head of a feeder
    end: int  # one past its subtree
    line: int  # position in the file


class Branch(Record):
    """A line in one direction: an impedance, and then an ideal transformer that tries to hold a voltage."""

    r: float
    x: float
    max_current2: float
    least_ratio2: float
    most_ratio2: float
    set_v2: float


class Source(Record):
    v2: float
    max_kva: float
    kw: float  # as supplied in the normal state
    kvar: float


class Feeder(Record):
    """Its buses, stages, entries and groups are ranges of the grid's arrays."""

    kw: float  # as drawn from the source in the normal state
    kvar: float
    start: int
    end: int
    source: int
    stage_start: int
    stage_end: int
    entry_start: int
    entry_end: int
    group_start: int
    group_end: int


class Stage(Record):
    """A stage of restoration in one feeder."""

    start_h: float
    end_h: float
    offset: int  # bus i has the stage row `offset + i`
    new_switches_ready: int


class StageRow(Record):
    line_h: float  # hours a year that faults on the bus's line spend in this stage
    bus_h: float  # the same for the bus itself
    standing: int  # place bits of the existing devices that are ready


class Entry(Record):
    """A tie as a way into a feeder, at `bus` from `tail`."""

    key: Key
    standing_h: float  # from when an existing switch can close it
    r: float
    x: float
    max_current2: float
    max_kw: float  # more than this is sure to break a limit
    usage_per_kva: float  # see `Draw.usage`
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

    max_kw: float
    base_usage: float
    source: int


class GridCandidate(Record):
    key: Key
    weight: float  # what it takes of the budget
    charge: float  # what it adds to the objective
    site: int  # a bus's line, or a tie after all the buses
    place: int
    feeder: int
    other: int  # the second feeder of a tie, or -1


class Settings(Record):
    scale: float  # from unserved load and hours to the objective
    inductive: int
    by_customers: int
    greedy: int
    max_steps: int  # of one restoration
    hurried_steps: int  # the same, once the time is up
    feeder_value_address: int


class Sector(Record):
    key: Key
    kw: float
    kva: float
    customers: float
    subtree_kw: float
    subtree_customers: float
    inside_h: float  # hours a year of the faults that blacken it alone
    spanning_h: float  # of those on the line above it that blacken its parent too
    isolated_h: float  # of those on the line above it that blacken neither
    top: int  # its first bus
    parent: int
    end: int  # one past the sectors below it
    has_entry: int  # whether a usable tie ends in it or below
    state: int  # during a restoration: gray, fed or black
    seen: int  # the `Tally.stamp` of the last visit


class Arc(Record):
    """A way to feed a sector, at `bus` from `tail`."""

    sector: int
    bus: int
    tail: int
    entry: int  # -1 over a switched line
    line: int
    first: int  # the entry through which its power has come into the dark area
    last: int  # and the last one that it has passed


class Draw(Record):
    """What a group supplies so far."""

    key: Key
    kw: float
    usage: float  # up to 1, it is sure to break no limit
    admissible: int
    seen: int


class Step(Record):
    """A decision to use an arc, with all that is needed to take it back."""

    key: Key
    kw: float
    customers: float
    entry_kw: float
    group_kw: float
    usage: float
    arc: int
    arc_count: int
    group: int
    admissible: int


class Node(Record):
    """A bus in a load flow, with the line into it."""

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


class CachedValue(Record):
    key: Key
    value: float


class Tally(Record):
    usable_count: int
    best_count: int
    stamp: int
    cut_short: int  # restorations that met the work limit
    sweeps: int
    feeders: int  # evaluated


class Grid(Bundle):
    """What never changes, and is shared by all workers."""

    buses: Records[GridBus]
    branches: Records[Branch]  # two for each line of the file: in its normal direction, and against it
    sources: Records[Source]
    feeders: Records[Feeder]
    stages: Records[Stage]
    stage_rows: Records[StageRow]
    entries: Records[Entry]
    groups: Records[Group]
    candidates: Records[GridCandidate]


class Sim(Bundle):
    """A grid, the new switches that stand on it, and one worker's scratch space and caches."""

    grid: Grid
    settings: Records[Settings]
    placed: Bytes  # place bits of the new switches, by site
    sector_of: Ints
    sectors: Records[Sector]
    usable: Ints  # the entries that have a switch in this stage
    arcs: Records[Arc]
    steps: Records[Step]
    best_arcs: Records[Arc]
    draws: Records[Draw]
    entry_kw: Floats
    pending: Ints
    nodes: Records[Node]
    node_of: Ints
    cached_verdicts: Keys
    cached_values: Records[CachedValue]
    tally: Records[Tally]
    stop: Bytes  # a flag that another thread raises when the time is up
