"""Iterated sample construction with path relinking, the next step that Benavides et al. propose.

Starts run in rounds. Each builds a plan by sample construction, improves it by compound moves, and
relinks it with a member of the elite pool. After a round, the elite's feeders are recombined.
"""

from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np

from switchopt.heuristics.compound import improve_by_compound_moves, settle
from switchopt.heuristics.constructions import construct_by_sample
from switchopt.heuristics.multistart import Tracker, numbered_starts
from switchopt.heuristics.relinking import recombine, walk_towards
from switchopt.heuristics.search import Scored, Search
from switchopt.heuristics.workers import Workers
from switchopt.instances.question.problem import Plan, Problem

_ELITE_SIZE = 8
# Rounds double from the first to the largest size, whatever the number of workers.
_FIRST_ROUND, _LARGEST_ROUND = 2, 64


def default_starts(problem: Problem) -> int:
    """Fewer on large networks, where one start already makes thousands of compound moves."""
    return 4 if len(problem.candidates) <= 2000 else 2


def iscpr(workers: Workers, tracker: Tracker, beta: float, seed: int, starts: int | None, warm: Plan = ()) -> None:
    elite: list[Scored] = []
    numbers, size = numbered_starts(starts, workers.clock), _FIRST_ROUND
    while batch := list(islice(numbers, size)):
        tasks = [
            partial(_start, beta=beta, seed=seed, number=number, elite=tuple(elite), warm=() if number else warm)
            for number in batch
        ]
        for found, evaluations in workers.run(task for task in tasks if not (elite and workers.clock.expired)):
            elite = _admit(elite, found)
            tracker.offer(elite[0], evaluations, starts=1)
            if tracker.should_stop():
                return
        if len(elite) > 1 and not workers.clock.expired:
            search = workers.search
            elite = _admit(elite, _recombine(search, seed, batch[-1], elite))
            tracker.offer(elite[0], search.evaluations)
        size = min(2 * size, _LARGEST_ROUND)


def _start(
    search: Search, beta: float, seed: int, number: int, elite: Sequence[Scored], warm: Plan
) -> tuple[list[Scored], int]:
    search._restart(seed, number, warm)
    construct_by_sample(search._state, beta)
    improve_by_compound_moves(search._state)
    found = [search._scored()]
    if elite:
        differing = np.array(sorted(set(found[0].plan) ^ set(elite[number % len(elite)].plan)), np.int64)
        if len(differing) > 2:
            walk_towards(search._state, differing)
            settle(search._state)
            found.append(search._scored())
    return found, search.evaluations


def _recombine(search: Search, seed: int, number: int, elite: Sequence[Scored]) -> list[Scored]:
    search._restart(seed + 1, number)
    found = []
    for member in elite[:2]:
        plan = recombine(search._state, member.plan, [other.plan for other in elite if other is not member])
        if tuple(sorted(plan.tolist())) != member.plan:
            search._load(plan)
            construct_by_sample(search._state, 1.0)
            settle(search._state)
            found.append(search._scored())
    return found


def _admit(elite: list[Scored], found: list[Scored]) -> list[Scored]:
    """The best distinct plans. Those of equal value count as one, which keeps the pool varied."""
    pool: list[Scored] = []
    for member in sorted([*elite, *found], key=lambda member: member.value):
        if not pool or pool[-1].beats(member):
            pool.append(member)
    return pool[:_ELITE_SIZE]
