"""This module turns the prices of the split by stage into columns: devices for one feeder that its stages agree on."""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import takewhile

import numpy as np

from switchopt.exact.columns import Column
from switchopt.exact.stages.appraisal import is_estimated
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.subproblems import Subproblems
from switchopt.heuristics.search import Search
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.simulator.engine import Simulator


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
        switches, value_of = allowed_part(search._problem, chosen), partial(search._feeder_value, feeder)
        knows_more = accuracy.is_tight and is_estimated(search._simulator, feeder)
        if is_guess := knows_more or _has_dear_restorations(search._simulator, feeder, switches):
            value_of = partial(relaxation.value_of, feeder, stop=search._state.stop, accuracy=accuracy)
        trimmed = takewhile(lambda _: not search.out_of_time, _trimmed(search, switches, value_of, budget_price))
        columns += (Column(feeder, own, value, is_guess) for own, value in trimmed)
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


def _has_dear_restorations(simulator: Simulator, feeder: int, switches: Plan) -> bool:
    """Return whether a search would simulate restorations in a large feeder, and not just estimate them."""
    grid, span = simulator.grid, simulator.grid.feeders[feeder]
    stages, entries = (
        grid.stages[span["stage_start"] : span["stage_end"]],
        grid.entries[span["entry_start"] : span["entry_end"]],
    )
    has_standing_tie = stages["start_h"] >= entries["standing_h"].min(initial=np.inf)
    has_new_tie = (grid.candidates["site"][list(switches)] >= len(grid.buses)).any()
    return bool(span["is_large"] and ((has_standing_tie | has_new_tie) & (stages["dense_sectors"] == 0)).any())


def _trimmed(
    search: Search, switches: Plan, value_of: Callable[[Plan], float], budget_price: float
) -> Iterator[tuple[Plan, float]]:
    """Yield these devices and then ever fewer, with their values. Stages that pay only a share choose too much.

    The device that gains the least for its price goes first. Gains are checked again only when they are the least.
    """
    problem, value = search._problem, value_of(switches)
    yield switches, value

    def without(switch: int) -> tuple[float, int, Plan, float]:
        rest = tuple(other for other in switches if other != switch)
        rest_value = math.inf if search.out_of_time else value_of(rest)
        price = budget_price * problem.weights[switch] + problem.charges[switch]
        return (rest_value - value) / (price + 1e-100), switch, rest, rest_value

    waiting = sorted(map(without, switches))
    while waiting and not search.out_of_time:
        gain, switch, rest, rest_value = heapq.heappop(waiting)
        if not set(rest) < set(switches):
            heapq.heappush(waiting, without(switch))
        elif gain < SETTINGS.trimmed_gain or problem.spent(switches) > problem.allowance:
            if problem.spent(rest) <= problem.allowance < problem.spent(switches):
                # A cheaper device may have been enough to get within the budget.
                yield from (other[2:] for other in waiting if problem.spent(other[2]) <= problem.allowance)
            switches, value = rest, rest_value
            yield switches, value
        else:
            return


def allowed_part(problem: Problem, candidates: Iterable[int]) -> Plan:
    """Return as many of these as the exclusions leave room for, the quickest first."""
    return tuple(sorted(problem.with_room(sorted(candidates, key=lambda index: problem.candidates[index].ready_h))))
