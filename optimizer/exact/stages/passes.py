"""This module solves a subproblem by several passes of the tree program.

The first pass reads only the mean tables. Bands and lessons can only add to its value. A *strict* pass heeds those too,
but looks only for solutions that add less than its *slack*. It can then drop each label that another beats by that much
without them, and would otherwise keep thousands. So a rough one first *scouts* for a good solution, which shows how
much slack is needed. An exact solve gives what it has proven, and a rough one the value of its solution.
"""

import numpy as np

from switchopt.exact.stages.lesson_sets import add_to_sums
from switchopt.exact.stages.program import Program, make_pass, program_for
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import Subproblem, Subproblems
from switchopt.models.kernels import Bundle, Bytes, Floats, Ints, inner_kernel, kernel

_ROUNDING = 1e-9  # as a share of a value


class Passes(Bundle):
    """This is one worker's room to solve subproblems in."""

    program: Program
    prices: Floats  # by copy
    is_used: Bytes  # by copy: whether the cheapest solution of its subproblem holds it
    reached: Floats  # by subproblem: the value of that solution, or a little more
    waiting: Ints  # choices whose copies are still to be marked


def passes_for(built: Subproblems, stop: np.ndarray) -> Passes:
    """Make room for these subproblems."""
    copies = len(built.copies)
    waiting = np.zeros(copies + len(built.offers) * int(built.subproblems["size"].max(initial=0)) + 2, np.int64)
    reached = np.zeros(len(built.subproblems))
    return Passes(program_for(built, stop), np.zeros(copies), np.zeros(copies, np.uint8), reached, waiting)


@inner_kernel
def _mark_used(passes: Passes, own: Subproblem, first_choice: int) -> None:
    waiting, links = passes.waiting, passes.program.sets.links
    passes.is_used[own.first_copy : own.end_copy] = 0
    waiting[0], count = first_choice, 1
    while count:
        choice, count = waiting[count - 1], count - 1
        if choice < 0:
            passes.is_used[-1 - choice] = 1
        elif choice > 0:
            waiting[count], waiting[count + 1], count = links[choice, 0], links[choice, 1], count + 2


@inner_kernel
def _least_below(passes: Passes, own: Subproblem, slack: float, ceiling: float) -> float:
    """Return the value of a pass or the ceiling, whichever is lower. A solution below it is marked as used."""
    for copy in range(own.first_copy, own.end_copy):
        passes.program.prices[copy] = passes.prices[copy]
    value, choice = make_pass(passes.program, own, slack)
    if -np.inf < value < ceiling:
        _mark_used(passes, own, choice)
        passes.reached[own.number] = value + passes.program.sets.effort.discounted
    return min(value, ceiling)


@inner_kernel
def _value_of_used(passes: Passes, own: Subproblem, rounding: float) -> float:
    """Return the value of the used copies in a strict pass."""
    price = 0.0
    for copy in range(own.first_copy, own.end_copy):
        passes.program.prices[copy] = 0.0 if passes.is_used[copy] else np.inf
        price += passes.prices[copy] if passes.is_used[copy] else 0.0
    return price + make_pass(passes.program, own, rounding)[0]


@inner_kernel
def _add_up_penalties(program: Program, own: Subproblem) -> None:
    for lesson in range(own.lesson_count):
        add_to_sums(program.sets.penalties, lesson, program.built.ceilings[own.number, lesson].penalty)


@inner_kernel
def _scouted(passes: Passes, own: Subproblem, slack: float, ceiling: float) -> float:
    """Return `_least_below` for a rough strict pass, whatever the accuracy of the others."""
    effort = passes.program.sets.effort
    was_rough, effort.is_rough = effort.is_rough, 1
    value = _least_below(passes, own, slack, ceiling)
    effort.is_rough = was_rough
    return value


@inner_kernel
def _proven(passes: Passes, own: Subproblem, first: float, scouted: float) -> float:
    """Return what an exact strict pass proves, given the values of the first pass and of the scout's solution."""
    slack = SETTINGS.spare_slack * (scouted - first)
    value = _least_below(passes, own, slack, scouted)
    # A label that has lost to a stand-in by the slack may have lost by less without the discounts.
    return max(min(value, first + slack - passes.program.sets.effort.discounted), first)


@inner_kernel
def _solve(passes: Passes, own: Subproblem) -> float:
    first, rounding = _least_below(passes, own, 0.0, np.inf), _ROUNDING * own.exposure
    if own.levels <= 1 and not own.lesson_count:
        return first
    _add_up_penalties(passes.program, own)
    reached = passes.reached[own.number] = _value_of_used(passes, own, rounding)
    if reached <= first + rounding:
        return first
    slack = SETTINGS.scouting_slack * (reached - first)
    scouted = _scouted(passes, own, slack, reached)
    if passes.program.sets.effort.is_rough:
        return scouted if scouted <= first + slack else _least_below(passes, own, scouted - first, scouted)
    return first if scouted <= first + rounding else _proven(passes, own, first, scouted)


@kernel
def solve_subproblems(passes: Passes, first: int, values: Floats) -> None:
    """Give the subproblems from the `first` on their least priced values, or minus infinity once the time is up."""
    for position in range(len(values)):
        value = _solve(passes, passes.program.built.subproblems[first + position])
        values[position] = -np.inf if passes.program.stop[0] else value


@kernel
def find_claims(passes: Passes, number: int) -> None:
    """Leave in the cutter what the used copies of this subproblem are taken to restore, sector by sector."""
    own, cutter = passes.program.built.subproblems[number], passes.program.cutter
    for offset in range(own.size):
        cutter.claims[offset][:] = 0.0
    _add_up_penalties(passes.program, own)
    _value_of_used(passes, own, _ROUNDING * own.exposure)
