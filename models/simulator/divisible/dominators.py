"""This module finds, from one tie, the dominator of each bus in a dark area and the meshes between them.

A bus's *dominator* is the last bus that all its routes pass. A single line leads from there to it, or else a *mesh* of
loops does. Buses count from the area's top.
"""

import numpy as np

from switchopt.models.kernels import Bundle, Ints, Record, Records, inner_kernel
from switchopt.models.simulator.divisible.situation import Situation
from switchopt.models.simulator.grid.records import IDLE, Grid

NO_MESH = -1


class Step(Record):
    """A step leads over a branch from the bus `tail`."""

    tail: int
    bus: int
    branch: int


class Visit(Record):
    """This is what the search finds out about a bus."""

    rank: int  # in the order of the search, from 1; 0 if no route leads there
    least_rank: int  # of the buses that one more step leads to, from it or from any that is found from it
    step: int  # that the search came by
    next_step: int  # the position in `by_tail` at which the search goes on from it
    dominator: int
    mesh: int  # the first bus of the mesh between its dominator and it


class Survey(Bundle):
    """This is the room for one search."""

    steps: Records[Step]
    by_tail: Ints  # the positions of the steps, sorted by their tails
    first_steps: Ints  # by bus, and one more: where its steps start in that order
    visits: Records[Visit]  # by bus
    found: Ints  # the buses by rank


def survey_for(steps: Records[Step], size: int) -> Survey:
    """Make room to search along these steps among so many buses."""
    by_tail = np.argsort(steps["tail"], kind="stable")
    first_steps = np.searchsorted(steps["tail"][by_tail], np.arange(size + 1))
    return Survey(steps, by_tail, first_steps, Visit.zeros(size), np.zeros(size, np.int64))


def steps_in(grid: Grid, situation: Situation) -> Records[Step]:
    """List the steps up, over the loops and down, so that one round of them follows a route far."""
    buses, loops = grid.buses, grid.entries[situation.loops]
    is_used = np.append(situation.is_gray & (buses["role"] != IDLE), False)  # The last one stands for a source.
    lower = np.flatnonzero(is_used[:-1] & is_used[buses["parent"]])
    down = np.column_stack([buses["parent"][lower], lower, 2 * buses["line"][lower]])
    across = np.column_stack([loops["tail"], loops["bus"], loops["branch"]])

    def back(rows: np.ndarray) -> np.ndarray:
        return np.column_stack([rows[:, 1], rows[:, 0], rows[:, 2] ^ 1])

    rows = np.vstack([back(down)[::-1], np.unique(np.vstack([across, back(across)]), axis=0), down])
    steps = Step.zeros(len(rows))
    steps["tail"], steps["bus"], steps["branch"] = rows[:, 0] - situation.top, rows[:, 1] - situation.top, rows[:, 2]
    return steps


@inner_kernel
def _arrive(survey: Survey, bus: int, step: int, count: int) -> None:
    visit, survey.found[count] = survey.visits[bus], bus
    visit.rank, visit.least_rank, visit.step, visit.next_step = count + 1, count + 1, step, survey.first_steps[bus]


@inner_kernel
def _search(survey: Survey, first: int) -> int:
    """Rank the buses depth first, as Hopcroft and Tarjan do to find meshes. Return how many there are."""
    visits, steps, bus, count = survey.visits, survey.steps, first, 1
    _arrive(survey, first, -1, 0)
    while bus != first or visits[bus].next_step < survey.first_steps[bus + 1]:
        visit = visits[bus]
        if visit.next_step == survey.first_steps[bus + 1]:
            bus = steps[visit.step].tail
            visits[bus].least_rank = min(visits[bus].least_rank, visit.least_rank)
            continue
        position, visit.next_step = survey.by_tail[visit.next_step], visit.next_step + 1
        step = steps[position]
        if not visits[step.bus].rank:
            _arrive(survey, step.bus, position, count)
            bus, count = step.bus, count + 1
        elif bus == first or step.branch != steps[visit.step].branch ^ 1:
            visit.least_rank = min(visit.least_rank, visits[step.bus].rank)
    return count


@inner_kernel
def find_dominators(survey: Survey, first: int) -> int:
    """Visit the buses that routes from this one reach, and return how many they are."""
    count, survey.visits[first].dominator = _search(survey, first), -1
    for bus in survey.found[1:count]:
        visit, tail = survey.visits[bus], survey.steps[survey.visits[bus].step].tail
        before = survey.visits[tail]
        if visit.least_rank < before.rank:
            visit.dominator, visit.mesh = before.dominator, before.mesh
        else:
            visit.dominator, visit.mesh = tail, bus if visit.least_rank == before.rank else NO_MESH
    return count
