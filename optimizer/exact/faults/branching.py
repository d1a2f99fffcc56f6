"""Branch and bound over the candidates, with the split by fault at each node."""

import heapq
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from switchopt.exact.faults.bounder import FIRST_STEPS, Bounder
from switchopt.exact.faults.counts import Counts
from switchopt.exact.faults.nodes import Node
from switchopt.exact.faults.pool import FREE, IN, size_bytes
from switchopt.heuristics.clock import Clock
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.search import Scored
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.simulator.engine import Score, Simulator

BY_FAULT = "branch and bound over the switches, with each fault's cheapest response under the AC simulator"

_LEAST_BATCH, _BATCH = 2, 8  # nodes at a time, whatever the number of workers
_CRITICAL = 0.1  # a batch's bounds differ by at most this share of the gap, so that time goes where the bound is held
_ROUNDS = 2  # on each
_MOST_BYTES = 2_000_000_000  # of open nodes; beyond that the search goes depth first
_WORTH_IMPROVING = 1.01  # a plan within this factor of the best
_DIVE_SPACING, _MOST_DIVE_STEPS, _NEARLY_WHOLE = 1.5, 12, 0.9
_PROBED = 4  # ways to branch
_MOST_COUNTS = 100  # in one node. After that, each branch decides a candidate, so the search ends
_LEAST_GAIN, _MOST_GAIN = 0.005, 0.5  # of the gap


@dataclass(frozen=True)
class _Outcome:
    """Of a turn at a node."""

    open: list[Node]
    plan: Plan = ()
    score: Score | None = None
    least: float = math.inf  # a bound on the plans that it has closed, other than for reaching the target


class FaultSearch:
    """Call `advance` until it is `finished`. `each` maps a function over the workers."""

    def __init__(
        self, simulator: Simulator, tracker: Tracker, clock: Clock, finish: Callable[[Plan], Scored], each: Callable
    ) -> None:
        self.simulator, self.tracker, self.finish, self.each, self.clock = simulator, tracker, finish, each, clock
        self.problem: Problem = simulator.problem
        self.bounder = Bounder(simulator, clock.flag)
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
            outcome.plan: outcome.score for outcome in outcomes if outcome.score and outcome.plan not in self._scores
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

    def _dive(self, node: Node, target: float) -> Plan:
        """Take the candidates that the linear program holds the most of, and let it choose the others anew."""
        trial = node
        for _ in range(_MOST_DIVE_STEPS):
            x = trial.x * (trial.choices == FREE)
            in_doubt = x * (x < _NEARLY_WHOLE)
            if in_doubt.max() < 1 - _NEARLY_WHOLE or self.clock.expired:
                break
            deeper = trial.child(taken := np.flatnonzero(x >= in_doubt.max()), -1, len(taken))
            if self.bounder.probe(deeper, self.problem, 2 * target) == math.inf:
                deeper = trial.child(np.array([in_doubt.argmax()]), 1, 0)
                if self.bounder.probe(deeper, self.problem, 2 * target) == math.inf:
                    break
            trial, node.work = deeper, node.work + deeper.work
        return self._rounded(trial)

    def _work_on(self, node: Node, target: float, rounds: int, each: Callable) -> _Outcome:
        node.work = 0
        if node.is_worked_out and node.bound < target:
            children = self._children(node, target, each)
            if node is not self._diver:
                return _Outcome(children)
            plan = self._dive(node, target)
            return _Outcome(children, plan, self._scores.get(plan) or self._score(plan))
        for done in range(rounds + 1):
            if node.bound >= target or not self.bounder.rule_out(node, self.problem):
                return _Outcome([])
            is_leaf = not (node.choices == FREE).any()
            if done == rounds or node.is_worked_out or self.clock.expired or is_leaf:
                break
            self.bounder.tighten(node, self.problem, target, each)
        plan = self._rounded(node)
        score = self._scores.get(plan) or self._score(plan)
        return _Outcome([], plan, score, max(score.least, node.bound)) if is_leaf else _Outcome([node], plan, score)

    def _score(self, plan: Plan) -> Score:
        if not hasattr(self._local, "sim"):
            self._local.sim = self.simulator.workspace(cache_mb=16, stop=self.clock.flag)
        return self.simulator.score(plan, self._local.sim)

    def _offer(self, plan: Plan, score: Score) -> None:
        self._scores[plan] = score
        if not self.problem.exact_count or len(plan) == self.problem.allowance:
            self.tracker.offer(Scored(score.value, plan), evaluations=1)

    def _rounded(self, node: Node) -> Plan:
        """The candidates that the linear program holds the most of, as far as they fit."""
        problem, trial = self.problem, replace(node, choices=node.choices.copy(), limits=self.bounder.limits)
        order = np.lexsort((node.slack, -node.x.round(3))) if len(node.slack) else np.arange(len(node.x))
        wanted = order[(node.choices[order] == FREE) & (problem.exact_count | (node.x[order] > 0.2))]
        left = problem.allowance - problem.spent(np.flatnonzero(node.choices == IN))
        for index in wanted.tolist():
            if trial.choices[index] == FREE and problem.weights[index] <= left:
                trial.choices[index], left = IN, left - problem.weights[index]
                if problem.exclusions:
                    self.bounder.rule_out(trial, problem)
            elif problem.exact_count and left < 1:
                break
        return tuple(np.flatnonzero(trial.choices == IN).tolist())

    def _children(self, node: Node, target: float, each: Callable) -> list[Node]:
        """By the count that raises both estimates the most."""
        has_room = len(node.limits.most) < len(self.bounder.limits.most) + _MOST_COUNTS
        sets = self.counts.most_in_doubt(node.choices, node.x, _PROBED) if has_room else []
        pairs = [
            [node.child(members, 1, whole), node.child(members, -1, whole + 1)]
            for members in sets or [self._least_sure(node)]
            for whole in [min(int(node.x[members].sum()), len(members) - 1)]
        ]
        if len(pairs) == 1:
            return pairs[0]
        children = [child for pair in pairs for child in pair]
        estimates = list(each(partial(self.bounder.probe, problem=self.problem, target=target), children))
        node.work += sum(child.work for child in children)
        gap = max(target - node.estimate, 1e-300)
        gains = np.clip((np.array(estimates) - node.estimate) / gap, _LEAST_GAIN, _MOST_GAIN).reshape(-1, 2)
        return pairs[int((gains.min(axis=1) ** 2 * gains.max(axis=1)).argmax())]

    def _least_sure(self, node: Node) -> np.ndarray:
        """One candidate. If none is in doubt, the responses are too hopeful about this very plan."""
        free = np.flatnonzero(node.choices == FREE)
        x = node.x[free]
        doubt = np.minimum(x, 1 - x)
        return free[[doubt.argmax() if doubt.max() > 0.01 else np.lexsort((node.slack[free], -x.round(1)))[0]]]
