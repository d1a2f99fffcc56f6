"""The responses that a node of the search knows, with the prices of its linear program."""

from typing import Any

import numpy as np

from switchopt.models.kernels import Bundle, Ints, Key, Record, Records


class Response(Record):
    """A column: one way to meet a scenario."""

    cost: float
    share: float  # of its scenario, in the linear program
    top: int  # the first bus that loses its supply; -1 if the fault is cleared
    uses: int  # how many rows it has in `Pool.uses`
    suits_earlier: Key  # bit i: it would also do for the scenario i + 1 before its own
    suits_later: Key


class Row(Record):
    """A scenario uses a resource no more than the plan provides it."""

    price: float
    resource: int


class Extent(Record):
    """Of one scenario."""

    floor: float  # no response costs less at the prices of the last search
    known: float  # the least of those in the pool
    settled: float  # the same at the prices of the linear program alone
    worst: float  # about the most that it can cost
    effort: float  # its searches get this many times the usual steps
    stake: float  # its part in the prices that no row has claimed
    responses: int
    rows: int
    uses: int


class Pool(Bundle):
    """Scenario after scenario. A use is the position of a row among those of its scenario."""

    extents: Records[Extent]
    responses: Records[Response]
    rows: Records[Row]
    uses: Ints


def empty_pool(scenarios: int) -> Pool:
    extents = Extent.zeros(scenarios)
    extents["effort"] = 1.0
    return Pool(extents, Response.zeros(0), Row.zeros(0), np.zeros(0, np.int64))


def reserved(scenarios: int, responses: int, uses: int) -> Pool:
    arrays: list[Any] = [np.empty(responses, Response.dtype), np.empty(uses, Row.dtype), np.empty(uses, np.int64)]
    return Pool(Extent.zeros(scenarios), *arrays)


def joined(pools: list[Pool]) -> Pool:
    arrays: list[Any] = [np.concatenate([getattr(pool, name) for pool in pools]) for name in Pool.__annotations__]
    return Pool(*arrays)


def size_bytes(pool: Pool) -> int:
    return sum(getattr(pool, name).nbytes for name in Pool.__annotations__)
