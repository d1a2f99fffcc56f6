"""This module holds what one worker needs to find restorations: the request, the answer, and the room to work in."""

import numpy as np

from switchopt.models.kernels import Bundle, Bytes, Floats, Ints, Key, Record, Records, call_at, inner_kernel
from switchopt.models.simulator.flow.trees import Flow, flow_for
from switchopt.models.simulator.grid.records import Sizes
from switchopt.models.simulator.restoration.arcs import Arc, Partial, partial_for
from switchopt.models.simulator.restoration.area import Area, area_for, feeder_of
from switchopt.models.simulator.restoration.reach import Reach, reach_for
from switchopt.models.simulator.restoration.shedding import Shedding, shedding_for
from switchopt.models.simulator.restoration.tangent_rows import TangentRows, tangent_rows_for
from switchopt.models.simulator.sectors import Partition


class Request(Record):
    """A request says how a restoration is to be found. Its outage is in the `Area`."""

    need: float  # With prices, only more than this is of interest.
    tolerance: float  # The answer may miss the best by this worth,
    tolerance_share: float  # plus this share of the feeder's.
    is_priced: int  # whether it pays `Area.prices` for the devices that it uses
    lists_arcs: int  # whether `Restorer.best_arcs` is wanted
    max_steps: int
    hurried_steps: int  # the same, once the time is up
    restore_address: int  # of `restore_optimally` or `restore_greedily`
    forests_address: int  # of `improve_by_forests`, if any feeder is large


class Found(Record):
    """This is the best restoration found so far."""

    worth: float  # less prices
    rank: float
    most: float  # No restoration is worth more than this.
    arc_count: int
    is_cut_short: int


class Meter(Record):
    steps: int  # of the restoration in hand
    work: int  # the steps of all so far
    searches: int


class Outcome(Record):
    """This is a slot of the cache of restorations and of choices of laterals."""

    key: Key
    worth: float
    rank: float
    most: float
    steps: int
    is_cut_short: int
    charged: int  # the last search that has been charged those steps


class GroupBound(Record):
    own: float  # the most worth that the group can serve
    later: float  # the most that the groups after it can bring together
    live_ties: int


class Bias(Record):
    """This is how a forest treats one site."""

    detour: float  # It makes the site seem longer than it is.
    favour: float  # A heavy sector below the site seems to have this share more worth. A given one counts by its sign.


class Forests(Bundle):
    """This is the room for `forests.py`."""

    given_biases: Records[Bias]  # by site: of the first forest to try
    best_biases: Records[Bias]  # of the best since the last fresh start
    winning_biases: Records[Bias]  # of the best of all
    biases: Records[Bias]  # of the forest in hand
    distances: Floats  # by arc, from its source
    parents: Ints  # by arc: the position among the listed sectors of the one that feeds it, or -1
    grown: Ints  # the arcs of the forest on the spine, each after the one that feeds it
    arc_of: Ints  # by listed sector
    waiting: Ints
    fed_arcs: Records[Arc]


class Restorer(Bundle):
    area: Area
    partial: Partial
    flow: Flow
    rows: TangentRows
    shedding: Shedding
    reach: Reach
    forests: Forests
    request: Request
    found: Found
    meter: Meter
    best_arcs: Records[Arc]
    spine: Ints  # the gray sectors of the spine
    groups: Records[GroupBound]
    outcomes: Records[Outcome]
    stop: Bytes  # Another thread raises this flag when the time is up.


def restorer_for(partition: Partition, sizes: Sizes, outcomes: int, verdicts: int, stop: np.ndarray) -> Restorer:
    """Make room for the restorations of a partition, with caches of these sizes. The request is left blank."""
    area = area_for(partition, sizes)
    flow = flow_for(partition.grid, sizes.nodes, verdicts)
    rows = tangent_rows_for(sizes)
    partial, most = partial_for(area, sizes), sizes.sectors
    by_arc = np.zeros(len(partial.arcs)), np.zeros(len(partial.arcs), np.int64)
    biases = (Bias.zeros(sizes.sites) for _ in range(4))
    forests = Forests(*biases, *by_arc, *np.zeros((3, most), np.int64), Arc.zeros(most))  # type: ignore[arg-type, call-arg]
    return Restorer(
        area, partial, flow, rows, shedding_for(partial, flow, rows, sizes, stop), reach_for(sizes), forests,
        Request.single(), Found.single(), Meter.single(), Arc.zeros(most), np.zeros(most, np.int64),
        GroupBound.zeros(sizes.groups), Outcome.zeros(outcomes), stop,
    )  # fmt: skip


@inner_kernel
def tolerance_of(restorer: Restorer) -> float:
    """Return the worth by which the restoration in hand may miss the best."""
    return restorer.request.tolerance + restorer.request.tolerance_share * feeder_of(restorer.area).worth


@inner_kernel
def start_outage(restorer: Restorer, top: int) -> None:
    """Let the outage start at this sector, with nothing restored yet."""
    found, restorer.area.outage.top = restorer.found, top
    found.worth = found.rank = found.most = 0.0
    found.arc_count = found.is_cut_short = 0


@inner_kernel
def restore(restorer: Restorer, top: int, black: int) -> float:
    """Find the restoration of this outage by the method that the request names, and return its worth."""
    restorer.area.outage.black = black
    return call_at(restorer.request.restore_address, restorer, top)
