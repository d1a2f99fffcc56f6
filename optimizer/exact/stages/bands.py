"""This module holds what a label restores at each load level, which only a strict pass keeps track of.

A table that binds at peak load may have room to spare at night, and so may a lesson. The levels fall into three *bands*
of equally many, and a label knows the most that comes back at any level of each.
"""

from switchopt.exact.stages.lesson_sets import MOST_LESSONS, LessonSet, next_extra
from switchopt.exact.stages.subproblems import (
    ANYHOW,
    IF_BLACK,
    INSIDE_FAULT,
    Subproblem,
    Subproblems,
    Vertex,
    first_table_of,
    most_restored,
    table_at,
)
from switchopt.models.kernels import Floats, Record, inline_kernel, inner_kernel


class Bands(Record):
    high: float
    middle: float
    low: float


@inline_kernel
def clear_bands(bands: Bands) -> None:
    """Let nothing come back."""
    bands.high = bands.middle = bands.low = 0.0


@inline_kernel
def add_bands(bands: Bands, one: Bands, other: Bands) -> None:
    """Let the load of two branches come back."""
    bands.high, bands.middle, bands.low = one.high + other.high, one.middle + other.middle, one.low + other.low


@inline_kernel
def shortfall_of(one: Bands, other: Bands) -> float:
    """Return the most by which the first restores less than the other in any band."""
    return max(other.high - one.high, other.middle - one.middle, other.low - one.low)


@inline_kernel
def _band_of(own: Subproblem, level: int) -> int:
    return 3 * level // own.levels


@inline_kernel
def _raise_band(bands: Bands, band: int, load: float) -> None:
    bands.high = max(bands.high, load * (band == 0))
    bands.middle = max(bands.middle, load * (band == 1))
    bands.low = max(bands.low, load * (band == 2))


@inner_kernel
def fill_bands(bands: Bands, built: Subproblems, own: Subproblem, vertex: Vertex, external: int, loop: int) -> float:
    """Let all come back that these ties can bring into a closed subtree. Return the mean over the levels."""
    mean = 0.0
    clear_bands(bands)
    for level in range(own.levels):
        load = most_restored(built, own, vertex, external, loop, first_table_of(own, level, ANYHOW))
        mean += built.level_shares[level] * load
        _raise_band(bands, _band_of(own, level), load)
    return mean


@inner_kernel
def cap_bands(bands: Bands, built: Subproblems, own: Subproblem, vertex: Vertex, external: int, loop: int) -> float:
    """Hold an open sector's bands to the tables for this bus when it is black. Return the mean over the levels."""
    mean, loads = 0.0, (bands.high, bands.middle, bands.low)
    clear_bands(bands)
    for level in range(own.levels):
        most = most_restored(built, own, vertex, external, loop, first_table_of(own, level, IF_BLACK))
        load = min(loads[_band_of(own, level)], most)
        mean += built.level_shares[level] * load
        _raise_band(bands, _band_of(own, level), load)
    return mean


@inner_kernel
def find_restored(
    restored: Floats, bands: Bands, built: Subproblems, own: Subproblem, vertex: Vertex, escapes: LessonSet
) -> float:
    """Find by level what comes back after a fault in the sector that starts at this vertex. Return the mean."""
    mean, loads = 0.0, (bands.high, bands.middle, bands.low)
    for level in range(own.levels):
        most = table_at(built, own, first_table_of(own, level, ANYHOW) + INSIDE_FAULT, vertex)
        restored[level] = min(loads[_band_of(own, level)], most)
    lesson = next_extra(vertex.own_lessons, escapes, 0)
    while lesson < MOST_LESSONS:
        ceiling = built.ceilings[own.number, lesson]
        restored[ceiling.level] = min(restored[ceiling.level], ceiling.most)
        lesson = next_extra(vertex.own_lessons, escapes, lesson + 1)
    for level in range(own.levels):
        mean += built.level_shares[level] * restored[level]
    return mean
