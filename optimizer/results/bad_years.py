"""The worst served and the spread from year to year, when faults arrive as independent Poisson processes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from switchopt.instances.errors import InputError, some
from switchopt.instances.network import Network
from switchopt.instances.question.demand import Demand
from switchopt.instances.question.study import check_number
from switchopt.models.simulator.plan.totals import Totals

INDICES = ("saifi", "saidi_h", "eens_kwh")
MOST_INTERRUPTIONS = 10
_MOST_YEARS, _EVENTS_AT_ONCE = 1_000_000, 1_000_000
_DRAWING_S_PER_FAULT = 3e-7

Yearly = dict[str, dict[str, float]]


def cemi(interruptions: np.ndarray, customers: np.ndarray) -> dict[int, float] | None:
    """By n, the expected share of the customers with n or more sustained interruptions, from the mean at each bus."""
    if not customers.sum():
        return None
    counts = np.arange(MOST_INTERRUPTIONS)
    chances = np.exp(-interruptions) * np.cumprod(
        np.vstack([np.ones(len(customers)), interruptions / counts[1:, None]]), axis=0
    )
    shares = np.maximum(1 - chances.cumsum(axis=0), 0) @ customers / customers.sum()
    return dict(enumerate(shares.tolist(), 1))


class Events(NamedTuple):
    """Each kind of fault with its yearly rate, and what one of them adds to each of the `INDICES`."""

    rates: np.ndarray
    effects: np.ndarray


def events_of(totals: Totals, demand: Demand) -> Events:
    """Return the faults that cause an outage, at every level. Neighbours with the same effect are one event."""
    by_level, customers = [np.zeros((1, 4))], demand.customers.sum() or 1
    for number, level in enumerate(demand.levels):
        effects = totals.at_level(number).effects
        indices = (
            effects["interrupted"] / customers,
            effects["customer_h"] / customers,
            level.load_scale * effects["kwh"],
        )
        rows = np.stack([level.share * level.failure_scale * totals.rates, *indices], axis=-1)
        by_level.append(rows[rows[..., 1:].any(axis=-1)])
    faults = np.vstack(by_level)
    firsts = np.flatnonzero(np.diff(faults[:, 1:], axis=0, prepend=np.inf).any(axis=1))
    return Events(np.add.reduceat(faults[:, 0], firsts), faults[firsts, 1:])


def outside_indices(demand: Demand) -> np.ndarray:
    """The `INDICES` of the outside outages, which are known only by their means."""
    by_customer = demand.outside[::-1] @ demand.customers / (demand.customers.sum() or 1)
    return np.append(by_customer, demand.mean_load_scale * demand.outside[0] @ demand.average_kw)


def check_years(years: int | None, limits: Mapping[str, float]) -> None:
    if years is not None:
        check_number("years", years, 1, _MOST_YEARS, whole=True)
    if limits and years is None:
        raise InputError("the chance of passing a limit needs --years")
    for name, limit in limits.items():
        if name not in INDICES:
            raise InputError(f"a limit is for one of {some(INDICES)}, not {name!r}")
        check_number(f"the limit on {name}", limit)


def drawing_s(network: Network, years: int) -> float:
    """Roughly how long it takes to draw these years, which a time limit has to leave."""
    rate = sum(line.failure_rate + line.temporary_rate for line in network.lines)
    return _DRAWING_S_PER_FAULT * years * (1 + rate + sum(bus.failure_rate for bus in network.buses))


def draw_years(events: Events, years: int, seed: int, stop: np.ndarray) -> np.ndarray:
    """The `INDICES` of each year. Once `stop` is raised, those that are drawn by then have to do."""
    rng, total, drawn = np.random.default_rng(seed), events.rates.sum(), list[np.ndarray]()
    if not total:
        return np.zeros((years, len(INDICES)))
    size = max(int(_EVENTS_AT_ONCE / max(total, 1)), 1)
    for first in range(0, years, size):
        if drawn and stop[0]:
            break
        counts = rng.poisson(total, min(size, years - first))
        effects = events.effects[rng.choice(len(events.rates), counts.sum(), p=events.rates / total)]
        year_of = np.repeat(np.arange(len(counts)), counts)
        drawn.append(np.column_stack([np.bincount(year_of, own, len(counts)) for own in effects.T]))
    return np.vstack(drawn)


def spread_of(drawn: np.ndarray, limits: Mapping[str, float]) -> Yearly:
    """The percentiles and the mean of each index over these years, and the chance that it is over its limit."""
    found = {}
    for name, values in zip(INDICES, drawn.T, strict=True):
        found[name] = {f"p{share}": float(np.percentile(values, share)) for share in (5, 50, 95)} | {
            "mean": float(values.mean())
        }
        if name in limits:
            found[name] |= {
                "limit": float(limits[name]),
                "chance_over_limit": float((values > limits[name] * (1 + 1e-9)).mean()),
            }
    return found
