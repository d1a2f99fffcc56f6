"""What the split by feeder asks of a worker, in a thread or on a cluster."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from switchopt.exact.feeders.pricing import FeederLayout, Pricer, Pricing
from switchopt.exact.feeders.relaxation import StageVertex
from switchopt.heuristics.search import Search
from switchopt.models.kernels import RecordGrid

_QUICK_LABELS, _FULL_LABELS = 48, 160

_pricers: WeakKeyDictionary[Search, Pricer] = WeakKeyDictionary()


@dataclass(frozen=True)
class Request:
    layout: FeederLayout
    prices: np.ndarray  # of its active candidates
    known: float  # the least priced value among its columns
    effort: int  # the most work for it


def _pricer_of(search: Search) -> Pricer:
    if search not in _pricers:
        _pricers[search] = Pricer(search._simulator)
    return _pricers[search]


def _pricing(search: Search, request: Request) -> Callable[..., Pricing]:
    pricer, max_labels = _pricer_of(search), _FULL_LABELS if request.effort else _QUICK_LABELS
    pricer.prices[request.layout.active] = request.prices
    stop = search._state.sim.stop
    return partial(pricer.price, request.layout, stop, known=request.known, work=request.effort, max_labels=max_labels)


def least_priced(search: Search, request: Request) -> Pricing:
    """Search for the feeder's configuration with the least priced value."""
    price = _pricing(search, request)
    pricing = whole = price()
    # Depth-first search that runs out of work proves little. One with a lower ceiling may finish.
    for share in (0.5, 0.2) if request.effort else ():
        if not pricing.finished and not search.out_of_time:
            pricing = price(ceiling=whole.floor + share * (whole.best - whole.floor))
    return replace(whole if pricing is whole else whole.with_floor_of(pricing), constant=request.layout.constant)


def within_slack(search: Search, request: Request, slack: float, max_weight: float) -> Pricing:
    """List the feeder's configurations whose priced value is within the slack of the least."""
    return replace(_pricing(search, request)(slack=slack, max_weight=max_weight), constant=request.layout.constant)


def find_caps(search: Search, request: Request) -> tuple[RecordGrid[StageVertex], int]:
    """Lower the feeder's caps by simulation. Returns its vertices with those caps, and the work that it took."""
    work = _pricer_of(search).find_caps(request.layout, search._state.sim.stop, request.effort)
    return request.layout.staged, work
