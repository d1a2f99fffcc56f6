"""This module holds the columns that a node of the search knows, with the multipliers of their rows.

A *column* is one way to meet a scenario: where its outage starts, and what is restored. A *row* says that a scenario
uses a resource no more than the plan provides it.
"""

from typing import Any

import numpy as np

from switchopt.models.kernels import Bundle, Ints, Key, Record, Records


class Column(Record):
    cost: float
    fraction: float  # of its scenario, in the master problem
    top: int  # the first bus that loses its supply; -1 if the fault is cleared
    uses: int  # how many rows it has in `Pool.uses`
    suits_earlier: Key  # Bit i says that it would also do for the scenario i + 1 before its own,
    suits_later: Key  # or after its own.


class Row(Record):
    multiplier: float
    resource: int


class Section(Record):
    """A section is the part of a pool that belongs to one scenario."""

    floor: float  # No column has a lower priced cost, at the multipliers of the last pricing.
    cheapest: float  # the least priced cost in the pool
    cheapest_in_master: float  # the same, at the multipliers of the master problem alone
    effort: float  # Its searches get this many times the usual steps.
    columns: int
    rows: int
    uses: int


class Starts(Record):
    """This says where a section starts in the arrays of its pool."""

    columns: int
    rows: int
    uses: int


class Pool(Bundle):
    """A pool holds one section after another. A *use* is the position of a row among those of its section."""

    sections: Records[Section]
    columns: Records[Column]
    rows: Records[Row]
    uses: Ints


def empty_pool(scenarios: int) -> Pool:
    """Return a pool with no columns."""
    sections = Section.zeros(scenarios)
    sections["effort"] = 1.0
    return Pool(sections, Column.zeros(0), Row.zeros(0), np.zeros(0, np.int64))


def reserved(scenarios: int, columns: int, uses: int) -> Pool:
    """Return a pool with room for so many columns and uses."""
    arrays: list[Any] = [np.empty(columns, Column.dtype), np.empty(uses, Row.dtype), np.empty(uses, np.int64)]
    return Pool(Section.zeros(scenarios), *arrays)


def joined(pools: list[Pool]) -> Pool:
    """Return one pool with the sections of all these."""
    arrays: list[Any] = [np.concatenate([getattr(pool, name) for pool in pools]) for name in Pool.__annotations__]
    return Pool(*arrays)


def starts_of(pool: Pool) -> Records[Starts]:
    """Return the start of each section, and then the end of the last."""
    starts = Starts.zeros(len(pool.sections) + 1)
    for name in Starts.__annotations__:
        starts[name][1:] = pool.sections[name].cumsum()
    return starts


def size_bytes(pool: Pool) -> int:
    """Return the memory that a pool takes."""
    return sum(getattr(pool, name).nbytes for name in Pool.__annotations__)
