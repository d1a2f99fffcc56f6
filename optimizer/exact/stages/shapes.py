"""This module keeps the *shape* of each label, which is what `whole_sectors.py` needs to know of its sectors.

A part's *path* is the fewest kW that any tie has to carry to feed its top sector, in the sectors between the two. Its
*hurdle* is the least that the tie has to carry besides, to feed any of some load beside that path.
Paths are weighed against the strongest tie, so that of a weaker one is longer by its *handicap*.
"""

import numpy as np

from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import Subproblem, Vertex
from switchopt.models.kernels import Record, inline_kernel, inner_kernel

NO_PATH = 1e300  # as a `path_kw`
_ALL = 1e300  # as a restorable load


class Shape(Record):
    """The load levels fall into three *bands* of equally many: high, middle and low."""

    sector_kw: float  # in the top sector; minus infinity in a lateral with a new device, which may then all be shed
    path_kw: float  # without the top sector
    hurdle_kw: float
    behind_hurdle: float  # the load
    high_restorable: float  # the most that comes back below the top sector, at the highest levels
    middle_restorable: float
    low_restorable: float
    offers: int  # the set of the external offers that end in the top sector


@inline_kernel
def start_shape(shape: Shape) -> None:
    """Make this the shape of nothing."""
    shape.sector_kw, shape.path_kw, shape.hurdle_kw, shape.behind_hurdle, shape.offers = 0.0, NO_PATH, 0.0, 0.0, 0
    shape.high_restorable = shape.middle_restorable = shape.low_restorable = 0.0


@inline_kernel
def make_weightless(shape: Shape) -> None:
    """Make this a shape that is no heavier than any other, and restores no less."""
    start_shape(shape)
    shape.path_kw, shape.offers = 0.0, -1
    shape.high_restorable = shape.middle_restorable = shape.low_restorable = _ALL


@inline_kernel
def band_of(own: Subproblem, level: int) -> int:
    """Return the band of a level, from 0 for the high one."""
    return 3 * level // own.levels


@inline_kernel
def restorable_in(shape: Shape, band: int) -> float:
    """Return the most that comes back below the top sector in this band."""
    return shape.high_restorable if band == 0 else shape.middle_restorable if band == 1 else shape.low_restorable


@inline_kernel
def raise_bands(shape: Shape, band: int, load: float) -> None:
    """Let this load come back in this band and in the lower ones."""
    shape.high_restorable = max(shape.high_restorable, load * (band == 0))
    shape.middle_restorable = max(shape.middle_restorable, load * (band <= 1))
    shape.low_restorable = max(shape.low_restorable, load)


@inline_kernel
def _drop_hurdle(shape: Shape) -> None:
    shape.hurdle_kw = shape.behind_hurdle = 0.0


@inline_kernel
def start_path(shape: Shape) -> None:
    """Let a tie end in the top sector. Power need then no longer pass the loads beside the old path."""
    if shape.path_kw < NO_PATH:
        _drop_hurdle(shape)
    shape.path_kw = 0.0


@inline_kernel
def add_bus_to_shape(shape: Shape, vertex: Vertex) -> None:
    """Add a bus to the top sector."""
    shape.sector_kw, shape.offers = shape.sector_kw + vertex.kw, shape.offers | vertex.offers
    if not vertex.is_entered:
        shape.path_kw = NO_PATH
    elif vertex.has_entry:
        start_path(shape)


@inline_kernel
def leave_branch(shape: Shape, vertex: Vertex, meets_spine: bool) -> None:
    """Take the shape over the line above this vertex, to where other branches join it."""
    shape.path_kw += vertex.handicap_kw
    if meets_spine:  # A device in this lateral can shed nothing beyond it.
        shape.sector_kw = max(shape.sector_kw, 0.0)


@inline_kernel
def _try_hurdle(shape: Shape, own: Subproblem, kw: float, behind: float) -> None:
    """Take this hurdle instead, if the range of kW that no restoration can have is wider with it."""
    if kw + own.kw_per_load * behind > shape.hurdle_kw + own.kw_per_load * shape.behind_hurdle:
        shape.hurdle_kw, shape.behind_hurdle = kw, behind


@inline_kernel
def _drop_low_hurdle(shape: Shape, own: Subproblem, load: float, blocking_kw: float) -> None:
    """Forget a hurdle if the rest of the part's load nearly makes up for it, so that fewer labels differ."""
    needed_kw = max(shape.sector_kw, 0.0) + (shape.path_kw if shape.path_kw < NO_PATH else 0.0)
    other_kw = own.kw_per_load * (load - shape.behind_hurdle) - needed_kw
    shape.hurdle_kw = min(shape.hurdle_kw, blocking_kw)
    if shape.hurdle_kw - max(other_kw, 0.0) < SETTINGS.least_hurdle * blocking_kw:
        _drop_hurdle(shape)


@inner_kernel
def join_shapes(shape: Shape, one: Shape, other: Shape, own: Subproblem, load: float, blocking_kw: float) -> None:
    """Make the shape of two branches together, which have this load."""
    shape.sector_kw, shape.path_kw = one.sector_kw + other.sector_kw, min(one.path_kw, other.path_kw)
    shape.high_restorable, shape.offers = one.high_restorable + other.high_restorable, one.offers | other.offers
    shape.middle_restorable = one.middle_restorable + other.middle_restorable
    shape.low_restorable = one.low_restorable + other.low_restorable
    _drop_hurdle(shape)
    if max(one.path_kw, other.path_kw) == NO_PATH:
        _try_hurdle(shape, own, one.hurdle_kw, one.behind_hurdle)
        _try_hurdle(shape, own, other.hurdle_kw, other.behind_hurdle)
        _try_hurdle(shape, own, min(one.hurdle_kw, other.hurdle_kw), one.behind_hurdle + other.behind_hurdle)
        _drop_low_hurdle(shape, own, load, blocking_kw)


@inner_kernel
def close_shape(shape: Shape, vertex: Vertex, most_restorable: float) -> None:
    """End the top sector at this vertex. What cannot matter above is made the same for all, so that more are alike."""
    shape.sector_kw = min(max(shape.sector_kw, 0.0), vertex.blocking_kw)
    shape.high_restorable = min(shape.high_restorable, most_restorable)
    _drop_long_path(shape, vertex)
    is_lateral = shape.path_kw == NO_PATH and not (vertex.is_entered and shape.low_restorable)
    if not shape.offers and (not is_lateral or shape.sector_kw < SETTINGS.least_hurdle * vertex.blocking_kw):
        shape.sector_kw, shape.path_kw = 0.0, min(shape.sector_kw + shape.path_kw, NO_PATH)
    if shape.sector_kw + shape.path_kw + shape.hurdle_kw <= vertex.free_kw:
        shape.high_restorable = shape.middle_restorable = shape.low_restorable = _ALL


@inline_kernel
def _drop_long_path(shape: Shape, vertex: Vertex) -> None:
    """Forget a path that is too long for any tie, and with it the loads beside it."""
    if vertex.blocking_kw <= shape.sector_kw + shape.path_kw < NO_PATH:
        shape.path_kw = NO_PATH
        _drop_hurdle(shape)


@inner_kernel
def lift_shape(shape: Shape, own: Subproblem, vertex: Vertex, has_supply: bool) -> None:
    """Turn the shape of a closed subtree, whose own ties may supply some of it, into what the sector above it sees."""
    _drop_long_path(shape, vertex)
    if shape.path_kw < NO_PATH:
        shape.path_kw += shape.sector_kw
    elif has_supply:
        _drop_hurdle(shape)
    else:  # Only the sector above can feed it, and its own top sector comes first.
        shape.hurdle_kw += shape.sector_kw
        _try_hurdle(shape, own, shape.sector_kw, vertex.below)
    sheds_lateral = vertex.spine < 0 and not vertex.standing  # Labels would be far too many if its place counted.
    shape.sector_kw, shape.offers = -np.inf if sheds_lateral else 0.0, 0
    _drop_low_hurdle(shape, own, vertex.below, vertex.blocking_kw)


@inline_kernel
def is_heavier(one: Shape, other: Shape, blocking_kw: float) -> bool:
    """Return whether the first could be blocked or held back where the other is not. More kW than these are alike."""
    if min(one.sector_kw, blocking_kw) > other.sector_kw or other.offers & ~one.offers:
        return True
    if min(one.sector_kw + one.path_kw, blocking_kw) > other.sector_kw + other.path_kw:
        return True
    is_higher = one.hurdle_kw > other.hurdle_kw or one.behind_hurdle > other.behind_hurdle
    return one.behind_hurdle > 0 and (is_higher or other.path_kw < one.path_kw == NO_PATH)


@inline_kernel
def shortfall_of(one: Shape, other: Shape) -> float:
    """Return the most by which the first restores less than the other in any band."""
    high, middle = other.high_restorable - one.high_restorable, other.middle_restorable - one.middle_restorable
    return max(high, middle, other.low_restorable - one.low_restorable, 0.0)
