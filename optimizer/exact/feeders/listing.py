"""This module keeps the columns that an enumeration finds: the best for each weight and set of shared ties."""

import numpy as np

from switchopt.models.kernels import Bundle, ByteGrid, Bytes, Ints, Key, Record, Records, inner_kernel, slice_kernel
from switchopt.models.simulator.grid.records import mix


class Goal(Record):
    """This says what an enumeration looks for, and what it proves. Values here include the prices of the switches.

    Every configuration with a value under `covered` is among the columns, or is no better than one there that has the
    same shared ties and the same weight. `floor` is under every value. Neither speaks of configurations that weigh
    more than `max_weight`.
    """

    best: float
    ceiling: float  # It looks only under this,
    slack: float  # and within this of the best.
    tolerance: float
    max_weight: float
    floor: float
    covered: float
    max_work: int
    column_count: int
    is_finished: int


class Listed(Record):
    key: Key
    value: float
    priced: float


class Listing(Bundle):
    goal: Goal
    columns: Records[Listed]
    slots: Ints  # a hash table of one more than the position in `columns`
    places: ByteGrid  # by column: the place bits of each bus, and then a flag for each tie


def listing_for(goal: Goal, columns: int, width: int) -> Listing:
    """Make room for so many columns of a feeder with so many buses and ties."""
    slots = np.zeros(2 ** (columns.bit_length() + 1), np.int64)
    return Listing(goal, Listed.zeros(columns), slots, np.empty((columns + 1, width), np.uint8))


@inner_kernel
def threshold(goal: Goal) -> float:
    """Return the priced value under which a configuration is of interest."""
    return min(goal.ceiling, goal.best + goal.slack) - goal.tolerance


@slice_kernel
def draft_of(listing: Listing) -> Bytes:
    """Return the row in which to write a configuration before it is kept."""
    return listing.places[listing.goal.column_count]


@inner_kernel
def keep_draft(listing: Listing, key: Key, value: float, priced: float) -> None:
    """Keep the draft, unless a column with this key is as cheap."""
    goal, mask = listing.goal, len(listing.slots) - 1
    slot = np.int64(mix(key) & np.uint64(mask))
    while listing.slots[slot] and listing.columns[listing.slots[slot] - 1].key != key:
        slot = (slot + 1) & mask
    position = listing.slots[slot] - 1
    if position < 0:
        if goal.column_count == len(listing.columns):
            goal.covered = min(goal.covered, priced)
            return
        position, goal.column_count = goal.column_count, goal.column_count + 1
        listing.slots[slot] = goal.column_count
    elif priced >= listing.columns[position].priced:
        return
    else:
        for index in range(listing.places.shape[1]):
            listing.places[position, index] = listing.places[goal.column_count, index]
    column = listing.columns[position]
    column.key, column.value, column.priced = key, value, priced
