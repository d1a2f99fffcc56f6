"""This module finds, from one tie, the buses of a dark area at which routes meet, and what all those routes pass.

A bus's *dominator* is the last bus that all its routes pass. A *junction* is a bus that several steps can feed,
unless it only lies along a chain that can be fed from either end. Buses count from the area's top.
"""

import numpy as np

from switchopt.models.kernels import Bundle, Bytes, Ints, Record, Records, inner_kernel
from switchopt.models.simulator.divisible.steps import Graph, Step, steps_from

_NO_BUS = -1


class Visit(Record):
    """This is what the search finds out about a bus."""

    rank: int  # from 1, in the order in which the search finds the buses; 0 if no route leads there
    ancestor: int  # a bus on the search's way to it
    least_rank: int  # of the semidominators from it up to that bus
    semidominator_rank: int  # the least of any bus that leads to it over buses of higher ranks than its own
    next_step: int  # at which the search goes on from it
    dominator: int
    ways_in: int  # the steps that can feed it
    ways_on: int  # if those are several: the steps to a looped bus that cannot be taken the other way
    is_looped: int  # whether routes lead over it to a bus that several steps can feed


class Survey(Bundle):
    """This is the room for one search."""

    graph: Graph
    is_closed: Bytes  # by branch
    is_taken: Bytes  # by branch: whether a route can take it, in this search or an earlier one
    visits: Records[Visit]  # by bus
    ranked: Ints  # the buses by rank, so that each follows its dominator


def survey_for(graph: Graph, is_closed: np.ndarray, is_taken: np.ndarray) -> Survey:
    """Make room to search this graph without the branches that are closed."""
    size = len(graph.first_steps) - 1
    return Survey(graph, is_closed, is_taken, Visit.zeros(size), np.zeros(size, np.int64))


@inner_kernel
def _arrive(survey: Survey, bus: int, tail: int, count: int) -> None:
    visit, survey.ranked[count] = survey.visits[bus], bus
    visit.rank, visit.least_rank, visit.next_step = count + 1, count + 1, survey.graph.first_steps[bus]
    visit.dominator = visit.ancestor = tail


@inner_kernel
def _rank(survey: Survey, first: int) -> int:
    """Search depth first, and return how many buses there are. For now, each has its tail as its dominator."""
    graph, visits, bus, count = survey.graph, survey.visits, first, 1
    _arrive(survey, first, _NO_BUS, 0)
    while bus != _NO_BUS:
        visit = visits[bus]
        if visit.next_step == graph.first_steps[bus + 1]:
            bus = visit.dominator
            continue
        step, visit.next_step = graph.steps[visit.next_step], visit.next_step + 1
        if not (survey.is_closed[step.branch] or visits[step.bus].rank):
            _arrive(survey, step.bus, bus, count)
            bus, count = step.bus, count + 1
    return count


@inner_kernel
def _least_rank_above(visits: Records[Visit], bus: int, rank: int) -> int:
    """Return the least rank from which buses beyond this rank lead to a bus. It halves the way up as it goes."""
    least = visits[bus].rank
    while visits[bus].rank > rank:
        visit, above = visits[bus], visits[visits[bus].ancestor]
        if above.rank > rank:
            visit.least_rank, visit.ancestor = min(visit.least_rank, above.least_rank), above.ancestor
        least, bus = min(least, visit.least_rank), visit.ancestor
    return least


@inner_kernel
def _is_open_backwards(survey: Survey, step: Step) -> bool:
    return survey.visits[step.bus].rank > 0 and not survey.is_closed[step.branch ^ 1]


@inner_kernel
def _find_dominators(survey: Survey, count: int) -> None:
    """This is the Semi-NCA method of Georgiadis, Tarjan and Werneck. Each `least_rank` starts as a semidominator's."""
    visits = survey.visits
    for position in range(count - 1, 0, -1):
        visit = visits[survey.ranked[position]]
        for step in steps_from(survey.graph, survey.ranked[position]):
            if _is_open_backwards(survey, step):
                visit.least_rank = min(visit.least_rank, _least_rank_above(visits, step.bus, visit.rank))
        visit.semidominator_rank = visit.least_rank
    for bus in survey.ranked[1:count]:
        visit = visits[bus]
        while visits[visit.dominator].rank > visit.semidominator_rank:
            visit.dominator = visits[visit.dominator].dominator


@inner_kernel
def can_feed_backwards(survey: Survey, step: Step) -> bool:
    """Return whether the end of this step can feed its tail. It cannot if all its own routes pass that tail."""
    visits, bus = survey.visits, step.bus
    if not _is_open_backwards(survey, step):
        return False
    while visits[bus].rank > visits[step.tail].rank:
        bus = visits[bus].dominator
    return bus != step.tail


@inner_kernel
def _count_ways_in(survey: Survey, bus: int) -> None:
    visit = survey.visits[bus]
    for step in steps_from(survey.graph, bus):
        if can_feed_backwards(survey, step):
            visit.ways_in, survey.is_taken[step.branch ^ 1] = visit.ways_in + 1, 1
    for step in steps_from(survey.graph, bus):
        if visit.ways_in > 1 and can_feed_backwards(survey, step):
            visit.is_looped = survey.visits[step.bus].is_looped = 1


@inner_kernel
def _count_ways_on(survey: Survey, count: int) -> None:
    visits = survey.visits
    for position in range(count - 1, 0, -1):
        visit = visits[survey.ranked[position]]
        visits[visit.dominator].is_looped |= visit.is_looped
    for step in survey.graph.steps:
        if visits[step.tail].ways_in > 1 and visits[step.bus].is_looped and not survey.is_closed[step.branch]:
            visits[step.tail].ways_on += not can_feed_backwards(survey, step)


@inner_kernel
def is_junction(visit: Visit) -> bool:
    """Return whether routes meet at this bus, and could part again behind it."""
    return visit.ways_in + visit.ways_on > 2


@inner_kernel
def survey_from(survey: Survey, first: int) -> int:
    """Visit the buses that routes from this one reach, and return how many they are."""
    count = _rank(survey, first)
    _find_dominators(survey, count)
    for bus in survey.ranked[1:count]:
        _count_ways_in(survey, bus)
    _count_ways_on(survey, count)
    return count
