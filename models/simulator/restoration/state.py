"""This module holds what one worker needs to find restorations: the request, the answer, and the room to work in."""

import numpy as np

from switchopt.models.kernels import Bundle, Bytes, Ints, Key, Record, Records, call_at, inner_kernel
from switchopt.models.simulator.flow.trees import Flow, flow_for
from switchopt.models.simulator.grid.records import Sizes
from switchopt.models.simulator.restoration.arcs import Arc, Partial, partial_for
from switchopt.models.simulator.restoration.area import Area, area_for, feeder_of
from switchopt.models.simulator.restoration.outline.records import Outline, outline_for
from switchopt.models.simulator.restoration.reach import Reach, reach_for
from switchopt.models.simulator.restoration.shedding import Shedding, shedding_for
from switchopt.models.simulator.restoration.tangent_rows import TangentRows, tangent_rows_for
from switchopt.models.simulator.sectors import Partition


class Request(Record):
    """A request says how a restoration is to be found. Its outage is in the `Area`."""

    need: float  # Only more than this is of interest. Without prices, any such restoration ends the search.
    tolerance: float  # The answer may miss the best by this worth,
    tolerance_share: float  # plus this share of the feeder's.
    is_priced: int  # whether it pays `Area.prices` for the devices that it uses
    lists_arcs: int  # whether `Restorer.best_arcs` is wanted
    given_count: int  # of `Restorer.given_arcs`
    max_steps: int
    hurried_steps: int  # the same, once the time is up
    most_late_work: float  # After this much work beyond the time limit, nothing more is restored.
    annealing_factor: float  # A search that is cut short in a large feeder is followed by this many times its work.
    restore_address: int  # of `restore_optimally` or `restore_greedily`
    annealing_address: int  # of `anneal`, if any feeder is large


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
    late_work: int  # the steps since the time was up, with those of the values that asked for restorations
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


class Restorer(Bundle):
    area: Area
    partial: Partial
    flow: Flow
    rows: TangentRows
    shedding: Shedding
    reach: Reach
    outline: Outline
    request: Request
    found: Found
    meter: Meter
    best_arcs: Records[Arc]
    given_arcs: Records[Arc]  # of a restoration from an earlier try, which annealing goes on from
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
    outline = outline_for(area, sizes, is_used=bool(partition.grid.feeders["is_large"].any()))
    return Restorer(
        area, partial, flow, rows, shedding_for(partial, flow, rows, sizes, stop), reach_for(sizes), outline,
        Request.single(), Found.single(), Meter.single(), Arc.zeros(most), Arc.zeros(most), np.zeros(most, np.int64),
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
