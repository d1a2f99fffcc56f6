"""One worker's scratch space and caches.

In a restoration, a gray sector is on the *spine* if a usable tie ends in it or below it. Any other is a
*lateral*, which only its parent can feed. The *whole* of a spine sector is itself with its laterals.
The *rank* of a set of buses is its customers, plus the fraction of one that breaks the remaining ties.
"""

import numpy as np

from switchopt.models.kernels import (
    Bundle,
    ByteGrid,
    Bytes,
    FloatGrid,
    Floats,
    Ints,
    Key,
    Keys,
    Record,
    RecordGrid,
    Records,
    inner_kernel,
)
from switchopt.models.simulator.arrays import Grid, Node

GRAY, FED, BLACK = 0, 1, 2
WORTH, CUSTOMERS, INTERRUPTIONS = 0, 1, 2  # what a restoration can be asked to serve the most of
SAME_WORTH = 1e-7  # loads closer than this are equal, and their rank decides
OFF_WORDS = 5
TANGENTS = 4  # kept at a time


class Settings(Record):
    scale: float  # from unserved load and hours to the objective
    momentary_h: float
    tolerance: float  # without prices, a restoration may miss the best by this share of its feeder's worth
    estimates: int  # whether the restorations of dense stages are estimated
    by_customers: int
    counts_interruptions: int
    measure: int
    breaks_ties: int  # whether ranks hold that fraction; hours of outage do not depend on it
    priced: int  # whether a restoration pays `Sim.prices` for the devices that it uses
    max_steps: int  # of one restoration
    hurried_steps: int  # the same, once the time is up
    restore_address: int
    feeder_value_address: int
    interruptions_address: int


class Sector(Record):
    key: Key
    whole_key: Key
    subtree_key: Key
    lateral_key: Key  # stands for how its laterals are cut into sectors
    shape_key: Key  # and for how its whole subtree is
    route: Key  # once it is fed: the `Arc.route`
    kw: float
    kvar: float
    kva: float
    worth: float
    rank: float
    whole_kw: float
    whole_kva: float
    whole_worth: float
    whole_rank: float
    subtree_kw: float
    subtree_kva: float
    subtree_worth: float
    subtree_rank: float
    credit_kvar: float  # by which it draws less than `Feeder.kvar_per_kw` would have it
    subtree_credit_kvar: float
    densest: float  # the most worth per kW of any sector in its subtree
    weightless_worth: float  # of those there that have no load
    inside_h: float  # hours a year of the faults that blacken it alone
    spanning_h: float  # of those on the line above it that blacken its parent too
    isolated_h: float  # of those on the line above it that blacken neither
    top: int  # its first bus
    parent: int
    end: int  # one past the sectors below it
    on_spine: int
    state: int  # during a restoration: GRAY, FED or BLACK
    seen: int  # the `Tally.stamp` of the last visit


class Prospect(Record):
    """The best that a spine sector's subtree can bring without limits, in each of three cases."""

    unfed: float
    fed_from_above: float
    fed_from_within: float


class Arc(Record):
    """A way to feed a sector, at `bus` from `tail`."""

    route: Key  # stands for the entries that its power passes
    distance: float  # from the source, while a forest is grown
    sector: int
    bus: int
    tail: int
    entry: int  # -1 over a switched line
    line: int
    first: int  # the entry through which its power has come into the dark area
    last: int  # and the last one that it has passed
    group: int
    next: int  # the arc under it on the stack, or -1


class Step(Record):
    """The search after one more sector is fed. Groups are settled one by one, and `group` is the open one."""

    key: Key  # stands for the spine sectors that the open group feeds, and how
    whole_key: Key
    lateral_key: Key
    kw: float  # these eight are of the open group
    whole_kw: float
    usage: float
    whole_usage: float
    worth: float
    whole_worth: float
    rank: float
    whole_rank: float
    entry_kw: float  # through the entry that is being followed
    settled: float  # the worth that the settled groups serve, less the prices of shedding
    settled_most: float  # more than that if a search for laterals was cut short
    settled_rank: float
    paid: float  # for ties and for cuts in the spine
    shareable: float  # the part of that for cuts from which a later group may gain too
    worth_left: float  # of the whole of each gray spine sector
    rank_left: float
    credit_kvar: float  # of the sectors that are not fed
    arc: int
    head: int  # the top of the stack of undecided arcs
    arc_count: int
    group: int


class GroupBound(Record):
    own: float  # the most worth that it can serve
    later: float  # the most that the groups after it can bring together
    entry_kw: float  # of its live ties together; negative if it has none
    live_ties: int
    learnt: int  # tangents so far


class Lateral(Record):
    worth: float
    rank: float
    price: float  # of shedding it
    worth_after: float  # of itself and all later ones
    rank_after: float
    sector: int
    arc: int  # in a forest: the one that feeds it
    parent: int  # and the position of the sector at that arc's tail, or -1
    end: int  # one past those below it
    fed: int
    best: int


class Choice(Record):
    """A decision on one lateral, with what was gathered before it."""

    worth: float
    rank: float
    paid: float
    position: int
    tried: int
    feeds: int


class Tangent(Record):
    """A linear limit on the loads that a group feeds, which every admissible restoration keeps."""

    key: Key
    budget: float
    least_per_kw: float  # the weight of any load that the group may yet take on
    most_per_kvar: float
    spare: float  # for the laterals that are being chosen
    multiplier: float  # and their worth per weight


class Slope(Record):
    """The weights of a tangent for load at one point."""

    per_kw: float
    per_kvar: float


class SectorWeight(Record):
    """Under a tangent. A sector that is fed otherwise than in its load flow takes the slope of the bus before it."""

    route: Key  # in that load flow, plus the tangent's key
    weight: float
    per_kw: float  # as it is fed now; negative if by that same route
    per_kvar: float


class Weighing(Record):
    """A lateral under a tangent. All but `weight` speak of the best way to decide it and all later ones."""

    weight: float
    gain: float  # at the tangent's multiplier
    gain_weight: float
    least_weight: float


class Sensitivity(Record):
    """While a tangent is derived: the coefficients of a node's flows, voltages and current."""

    kw: float
    kvar: float
    line_v2: float
    v2: float
    current2: float
    own_kw: float
    own_kvar: float
    if_fed: float  # a weight that may be added where the bus is fed, since its own limit then holds
    floor_v2: float
    ceiling_v2: float


class Visit(Record):
    key: Key
    paid: float
    rank: float


class Outcome(Record):
    """Of a search for a restoration or for its laterals."""

    key: Key
    worth: float  # less prices; minus infinity if nothing was found
    rank: float
    most: float  # no choice is better than this
    steps: int
    call: int  # the last restoration that has been charged those steps


class Trial(Record):
    """The question to `restore`, and its answer."""

    need: float  # with prices, only more than this is of interest
    tolerance: float  # and only if it is better by this
    worth: float
    rank: float
    most: float
    tolerated: float  # the highest bound of what the search has passed over for the tolerance alone
    feeder: int
    level: int
    black: int  # the lowest black sector, or -1; all above it are black too
    listing: int  # whether `best_arcs` is wanted
    best_count: int
    gave_up: int


class CachedValue(Record):
    key: Key
    value: float


class Tally(Record):
    ties_key: Key  # stands for the usable entries
    overstated: float  # the most by which restorations that were cut short have raised values
    usable_count: int
    spine_count: int
    lateral_count: int
    live_count: int  # the nodes before the restored ones
    stamp: int
    calls: int
    steps: int  # of this restoration
    work: int  # of all so far
    cut_short: int  # restorations that met the work limit
    sweeps: int
    feeders: int  # evaluated


class Shedding(Bundle):
    """For the choice of laterals. Each group has `TANGENTS` rows of tangents."""

    laterals: Records[Lateral]
    choices: Records[Choice]
    tangents: Records[Tangent]
    bus_slopes: RecordGrid[Slope]  # by tangent and bus of the feeder
    entry_slopes: RecordGrid[Slope]
    sector_weights: RecordGrid[SectorWeight]
    spine_used: FloatGrid  # by step and tangent
    weighings: RecordGrid[Weighing]  # by tangent and lateral
    used: FloatGrid  # by choice and tangent
    sensitivities: Records[Sensitivity]
    visits: Records[Visit]
    visit_used: FloatGrid
    outcome: Records[Outcome]


class Counting(Bundle):
    """For interruptions, by the sectors of the last stage."""

    unit_of: Ints  # by bus of the feeder: the unit of the faults on its line
    tops: Ints
    weights: Floats
    times: Floats  # by unit and sector; see `count_interruptions`
    is_off: Bytes  # by sector of the present stage
    cached_off: Keys  # in slots of `OFF_WORDS`: the key of a restoration, and a bit for each sector that it leaves off


class Sim(Bundle):
    """A grid, the new devices that stand on it, and the space to evaluate them."""

    grid: Grid
    settings: Records[Settings]
    trial: Records[Trial]
    tally: Records[Tally]
    placed: ByteGrid  # by speed and site: place bits of the new devices that are at least that quick
    guards: Bytes  # by site: what the new device that trips does
    cleared: Bytes  # by bus: whether the temporary faults of its line are
    prices: Floats  # by site
    sector_of: Ints
    sectors: Records[Sector]
    prospects: Records[Prospect]
    spine: Ints
    usable: Ints  # the entries that have a switch in this stage
    arcs: Records[Arc]
    steps: Records[Step]
    best_arcs: Records[Arc]
    forest_arcs: Records[Arc]
    detours: FloatGrid  # by site: of the best forest, and of the one in hand
    group_bounds: Records[GroupBound]
    pending: Ints
    nodes: Records[Node]
    node_of: Ints
    shedding: Shedding
    counting: Counting
    cached_verdicts: Keys
    cached_outcomes: Records[Outcome]
    cached_values: Records[CachedValue]
    stop: Bytes  # a flag that another thread raises when the time is up


@inner_kernel
def mix(key: Key) -> Key:
    """The finaliser of SplitMix64 (Steele, Lea and Flood)."""
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))


@inner_kernel
def beats(worth: float, rank: float, best_worth: float, best_rank: float) -> bool:
    return worth > best_worth + SAME_WORTH or (worth >= best_worth - SAME_WORTH and rank > best_rank)
