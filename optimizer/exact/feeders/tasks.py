"""This module holds what the split by feeder asks of a worker, in a thread or on a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from switchopt.exact.feeders.layout import FeederLayout, LayerVertex
from switchopt.exact.feeders.pricing import Pricer, Pricing
from switchopt.exact.feeders.settings import SETTINGS
from switchopt.heuristics.search import Search
from switchopt.models.kernels import RecordGrid

_pricers: WeakKeyDictionary[Search, Pricer] = WeakKeyDictionary()


@dataclass(frozen=True)
class Request:
    layout: FeederLayout
    prices: np.ndarray  # of its active candidates
    known: float  # the least priced value among its columns
    effort: int  # the most work for it


def _pricer_of(search: Search) -> Pricer:
    if search not in _pricers:
        _pricers[search] = Pricer(search._simulator, search._state.stop)
    return _pricers[search]


def _pricing(search: Search, request: Request) -> Callable[..., Pricing]:
    pricer, max_labels = _pricer_of(search), SETTINGS.full_labels if request.effort else SETTINGS.quick_labels
    pricer.prices[request.layout.active] = request.prices
    return partial(pricer.price, request.layout, known=request.known, work=request.effort, max_labels=max_labels)


def least_priced(search: Search, request: Request) -> Pricing:
    """Search for the feeder's configuration with the least priced value.

    A depth-first search that runs out of work proves little, but one with a lower ceiling may finish. That makes the
    proof ten times as fast on feeders of 70 buses with a dozen switches each.
    """
    price = _pricing(search, request)
    pricing = whole = price()
    for share in SETTINGS.ceilings if request.effort else ():
        if not pricing.finished and not search.out_of_time:
            pricing = price(ceiling=whole.floor + share * (whole.best - whole.floor))
    return whole if pricing is whole else whole.with_floor_of(pricing)


def within_slack(search: Search, request: Request, slack: float, max_weight: float) -> Pricing:
    """List the feeder's configurations whose priced value is within the slack of the least."""
    return _pricing(search, request)(slack=slack, max_weight=max_weight)


def find_caps(search: Search, request: Request) -> tuple[RecordGrid[LayerVertex], int]:
    """Lower the feeder's simulated caps. Return its vertices with those caps, and the work that it took."""
    work = _pricer_of(search).find_caps(request.layout, request.effort)
    return request.layout.in_layer, work
