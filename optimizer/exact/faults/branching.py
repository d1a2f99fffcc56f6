"""Branch and bound over the candidates and their counts, with the split by fault at each node."""

import heapq
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count

import numpy as np

from switchopt.exact.counts import Counts
from switchopt.exact.faults.bounder import FIRST_STEPS, Bounder
from switchopt.exact.faults.nodes import Node
from switchopt.exact.faults.pool import size_bytes
from switchopt.exact.faults.rounding import Rounder
from switchopt.exact.faults.searcher import HARD_STEPS
from switchopt.exact.limits import FREE
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.search import Scored
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Score, Simulator

BY_FAULT = "branch and bound over the switches, with each fault's cheapest response under the AC simulator"

_LEAST_BATCH, _BATCH = 2, 8  # nodes at a time, whatever the number of workers
_CRITICAL = 0.1  # a batch's bounds differ by at most this share of the gap, so that time goes where the bound is held
_ROUNDS = 2  # on each
_MOST_BYTES = 700_000_000  # of open nodes; beyond that the search goes depth first
_WORTH_IMPROVING = 1.01  # a plan within this factor of the best
_SAMPLES = 12  # plans from a node that branches, unless they are hard to score
_DIVE_SPACING = 1.5
_PROBED, _PROBED_TWICE = 12, 3  # ways to branch
_PROBED_BYTES = 200_000_000  # of their pools
_MOST_COUNTS = 100  # in one node. After that, each branch decides a candidate, so the search ends
_LEAST_GAIN, _MOST_GAIN = 0.005, 0.5  # of the gap


@dataclass(frozen=True)
class _Outcome:
    """Of a turn at a node."""

    open: list[Node]
    scores: dict[Plan, Score] = field(default_factory=dict)
    least: float = math.inf  # a bound on the plans that it has closed, other than for reaching the target


class FaultSearch:
    """Call `advance` until it is `finished`. `each` maps a function over the workers."""

    def __init__(
        self, simulator: Simulator, tracker: Tracker, clock: Clock, finish: Callable[[Plan], Scored], each: Callable
    ) -> None:
        self.simulator, self.tracker, self.finish, self.each, self.clock = simulator, tracker, finish, each, clock
        self.problem: Problem = simulator.problem
        self.bounder = Bounder(simulator, clock.flag)
        self.rounder = Rounder(self.bounder, self.problem)
        self.counts = Counts(simulator.grid, simulator.site_count)
        self.work, self._branches, self._next_dive = 0, 0, 0.0
        self._diver: Node | None = None
        self._closed = math.inf  # the least bound of the nodes that are done with
        self._scores: dict[Plan, Score] = {}
        self._numbers, self._local = count(), threading.local()

        root = self.bounder.root()
        self._offer(tracker.incumbent.plan, self._score(tracker.incumbent.plan))
        self.bounder.seed(root, tracker.incumbent.plan, 10 * FIRST_STEPS, each)
        root.bound = self.problem.base_charge + self.bounder.constant
        self._open = [(root.bound, next(self._numbers), root)]

    @property
    def finished(self) -> bool:
        return not self._open

    @property
    def bound(self) -> float:
        return min(self._closed, self._open[0][0] if self._open else math.inf, self.tracker.incumbent.value)

    def advance(self) -> None:
        target, batch = self.tracker.target, self._take()
        self._choose_diver(batch)
        if len(batch) == 1:
            outcomes = [self._work_on(batch[0], target, 1, self.each)]
        else:
            outcomes = list(self.each(partial(self._work_on, target=target, rounds=_ROUNDS, each=map), batch))
        fresh = {
            plan: score for outcome in outcomes for plan, score in outcome.scores.items() if plan not in self._scores
        }
        for plan, score in fresh.items():
            self._offer(plan, score)
        if fresh and not self.clock.expired:
            best = min(fresh, key=lambda plan: fresh[plan].value)
            if fresh[best].value < _WORTH_IMPROVING * self.tracker.incumbent.value:
                self.tracker.offer(self.finish(best))
        for node, outcome in zip(batch, outcomes, strict=True):
            self.work, self._closed = self.work + node.work, min(self._closed, target, outcome.least)
            for child in outcome.open:
                heapq.heappush(self._open, (child.bound, -next(self._numbers), child))
        self.tracker.prove(self.bound, BY_FAULT)

    def _take(self) -> list[Node]:
        """Those with the lowest bounds, or the newest if there are too many."""
        if len(self._open) * size_bytes(self._open[0][2].pool) < _MOST_BYTES:
            lowest, batch = self._open[0][0], list[Node]()
            highest = lowest + _CRITICAL * (self.tracker.target - lowest)
            while self._open and len(batch) < _BATCH and (len(batch) < _LEAST_BATCH or self._open[0][0] <= highest):
                batch.append(heapq.heappop(self._open)[2])
            return batch
        self._open.sort(key=lambda entry: entry[1])
        batch, self._open = [entry[2] for entry in self._open[:_BATCH]], self._open[_BATCH:]
        heapq.heapify(self._open)
        return batch

    def _choose_diver(self, batch: list[Node]) -> None:
        """Ever more seldom, since the best plan is usually found early."""
        self._diver = None
        for node in batch:
            self._branches += node.is_worked_out
            if node.is_worked_out and self._branches >= self._next_dive:
                self._diver, self._next_dive = node, _DIVE_SPACING * self._branches + 1

    def _work_on(self, node: Node, target: float, rounds: int, each: Callable) -> _Outcome:
        node.work = 0
        if node.is_worked_out and node.bound < target:
            children = self._children(node, target, each)
            plans = list(self.rounder.samples(node, 1 if node.steps > HARD_STEPS else _SAMPLES))
            return _Outcome(
                children, self._scored([*plans, self.rounder.dive(node, target)] if node is self._diver else plans)
            )
        for done in range(rounds + 1):
            if node.bound >= target or not self.bounder.rule_out(node, self.problem):
                return _Outcome([])
            is_leaf = not (node.choices == FREE).any()
            if done == rounds or node.is_worked_out or self.clock.expired or is_leaf:
                break
            self.bounder.tighten(node, self.problem, target, each)
        scores = self._scored([self.rounder.nearest(node, node.x)])
        if is_leaf:
            return _Outcome([], scores, max(node.bound, *(score.least for score in scores.values())))
        return _Outcome([node], scores)

    def _scored(self, plans: list[Plan]) -> dict[Plan, Score]:
        """Only the first once the time is up."""
        return {
            plan: self._scores.get(plan) or self._score(plan)
            for plan in dict.fromkeys(plans)
            if plan == plans[0] or not self.clock.expired
        }

    def _score(self, plan: Plan) -> Score:
        if not hasattr(self._local, "sim"):
            self._local.sim = self.simulator.workspace(cache_mb=16, stop=self.clock.flag)
        return self.simulator.score(plan, self._local.sim)

    def _offer(self, plan: Plan, score: Score) -> None:
        self._scores[plan] = score
        self.tracker.offer(Scored(score.value, plan), evaluations=1)

    def _children(self, node: Node, target: float, each: Callable) -> list[Node]:
        """By the count that raises both estimates the most."""
        has_room = len(node.limits.most) < len(self.bounder.limits.most) + _MOST_COUNTS
        probed = max(min(_PROBED, _PROBED_BYTES // (size_bytes(node.pool) + 1)), 2)
        sets = self.counts.most_in_doubt(node.choices, node.x, probed) if has_room else []
        pairs = [_nearer_first(node, members) for members in sets or [self._least_sure(node)]]
        if len(pairs) == 1:
            return pairs[0]

        def gains(children: list[Node]) -> np.ndarray:
            estimates = np.array(list(each(partial(self.bounder.probe, problem=self.problem, target=target), children)))
            node.work += sum(child.work for child in children)
            return np.clip((estimates - node.estimate) / max(target - node.estimate, 1e-300), _LEAST_GAIN, _MOST_GAIN)

        # The child that gains less decides, so few of the others need a probe. The last set may owe all to its other.
        nearer = gains([pair[0] for pair in pairs])
        hopeful = sorted({*np.argsort(-nearer, kind="stable")[:_PROBED_TWICE].tolist(), len(pairs) - 1})
        both = np.stack([nearer[hopeful], gains([pairs[index][1] for index in hopeful])])
        return pairs[hopeful[int((both.min(axis=0) ** 2 * both.max(axis=0)).argmax())]]

    def _least_sure(self, node: Node) -> np.ndarray:
        """One candidate. If none is in doubt, the responses are too hopeful about this very plan."""
        free = np.flatnonzero(node.choices == FREE)
        x = node.x[free]
        doubt = np.minimum(x, 1 - x)
        return free[[doubt.argmax() if doubt.max() > 0.01 else np.lexsort((node.slack[free], -x.round(1)))[0]]]


def _nearer_first(node: Node, members: np.ndarray) -> list[Node]:
    """The two children by the count of these. Ruling candidates out tends to gain more than asking for one."""
    count = float(node.x[members].sum())
    whole = min(int(count), len(members) - 1)
    children = [node.child(members, 1, whole), node.child(members, -1, whole + 1)]
    return children if count - whole < 0.4 else children[::-1]
