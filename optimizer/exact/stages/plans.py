"""This module turns the prices of the split by stage into columns: devices for one feeder that its stages agree on."""

import heapq
import math
from collections.abc import Iterable, Iterator
from itertools import takewhile

import numpy as np

from switchopt.exact.columns import Column
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import Subproblems
from switchopt.heuristics.search import Search
from switchopt.instances.question.problem import Plan, Problem


def price_factors(built: Subproblems, draw: int) -> np.ndarray:
    """Return a random factor for the price of each copy, and 1 in draw 0. Other prices give other good columns."""
    rng, own = np.random.default_rng(draw), built.subproblems
    by_feeder = SETTINGS.feeder_noise * rng.standard_normal(own["feeder"].max(initial=0) + 1)
    by_subproblem = by_feeder[own["feeder"]] + SETTINGS.stage_noise * rng.standard_normal(len(own))
    by_copy = by_subproblem[built.copies["subproblem"]] + SETTINGS.copy_noise * rng.standard_normal(len(built.copies))
    return np.exp(by_copy * rng.uniform(0, 2) * (draw > 0))


def find_columns(
    search: Search, part: tuple[range, np.ndarray, Accuracy], budget_price: float
) -> tuple[list[Column], int]:
    """Return columns for some feeders at the prices of their copies, and the work done, as the task of a worker."""
    relaxation, (feeders, prices, accuracy), columns, work = Relaxation.of(search), part, list[Column](), 0
    if search.out_of_time:
        return columns, work
    first_copy = relaxation.copies_of(relaxation.subproblems_of(feeders)).start
    for feeder in feeders:
        subproblems = relaxation.subproblems_of(range(feeder, feeder + 1))
        copies, span = relaxation.copies_of(subproblems), search._simulator.grid.feeders[feeder]
        own_prices = prices[copies.start - first_copy : copies.stop - first_copy]
        chosen, own_work = _choose_in_turn(search, subproblems, own_prices, budget_price, accuracy)
        trimmed = _trimmed(search, feeder, allowed_part(search._problem, chosen), budget_price)
        columns += takewhile(lambda _: not search.out_of_time, trimmed)
        # The simulator's true work depends on its caches, so this stands in for it.
        work += own_work + SETTINGS.flows_per_device * len(chosen) * int(span["flow_steps"])
    return columns, work


def _choose_in_turn(
    search: Search, subproblems: range, prices: np.ndarray, budget_price: float, accuracy: Accuracy
) -> tuple[list[int], int]:
    """Let the stages choose one after another, and return their devices and the work done.

    What is chosen is free from then on, and what an earlier stage has passed over costs that stage's share as well.
    """
    relaxation = Relaxation.of(search)
    sharing, work = relaxation.sharing, 0
    all_copies, exposures = relaxation.copies_of(subproblems), relaxation.built.subproblems["exposure"]
    candidates, own = np.unique(sharing.candidate_of[all_copies], return_inverse=True)
    unpaid, is_chosen = np.zeros(len(candidates)), np.zeros(len(candidates), bool)
    # A stage whose share of a device on a line is next to nothing would take a great many.
    full_prices = (budget_price * sharing.weights + sharing.charges)[sharing.candidate_of[all_copies]]
    least_prices = SETTINGS.least_column_share * full_prices * (relaxation.built.copies["place"][all_copies] > 0)
    minor = SETTINGS.minor_share * exposures[subproblems].sum()
    for number in sorted(subproblems, key=lambda number: exposures[number] < minor):
        copies = relaxation.copies_of(range(number, number + 1))
        here = slice(copies.start - all_copies.start, copies.stop - all_copies.start)
        asked = np.where(is_chosen[own[here]], 0.0, np.maximum(prices[here] + unpaid[own[here]], least_prices[here]))
        solution = relaxation.solve(range(number, number + 1), asked, search._state.stop, accuracy)
        is_chosen[own[here][solution.is_used]], work = True, work + solution.work
        unpaid += np.bincount(own[here], prices[here], len(candidates))
    return candidates[is_chosen].tolist(), work


def _trimmed(search: Search, feeder: int, switches: Plan, budget_price: float) -> Iterator[Column]:
    """Yield the column, and then ever smaller ones. Stages that disagree choose too much, as each pays only a share.

    The device that gains the least for its price goes first. Gains are checked again only when they are the least.
    """
    problem, column = search._problem, Column(feeder, switches, search._feeder_value(feeder, switches))
    yield column

    def without(switch: int) -> tuple[float, int, Column]:
        rest = tuple(other for other in column.switches if other != switch)
        value = math.inf if search.out_of_time else search._feeder_value(feeder, rest)
        price = budget_price * problem.weights[switch] + problem.charges[switch]
        return (value - column.value) / (price + 1e-100), switch, Column(feeder, rest, value)

    waiting = sorted(map(without, switches))
    while waiting and not search.out_of_time:
        gain, switch, smaller = heapq.heappop(waiting)
        if not set(smaller.switches) < set(column.switches):
            heapq.heappush(waiting, without(switch))
        elif gain < SETTINGS.trimmed_gain or problem.spent(column.switches) > problem.allowance:
            if problem.spent(smaller.switches) <= problem.allowance < problem.spent(column.switches):
                # A cheaper device may have been enough to get within the budget.
                yield from (other for *_, other in waiting if problem.spent(other.switches) <= problem.allowance)
            column = smaller
            yield column
        else:
            return


def allowed_part(problem: Problem, candidates: Iterable[int]) -> Plan:
    """Return as many of these as the exclusions leave room for, the quickest first."""
    return tuple(sorted(problem.with_room(sorted(candidates, key=lambda index: problem.candidates[index].ready_h))))
