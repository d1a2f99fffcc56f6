"""Branch and bound over the candidates, with the split by fault at each node."""

import heapq
import math
import threading
from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np

from switchopt.exact.faults.nodes import FIRST_STEPS, Bounder, Node
from switchopt.exact.faults.pool import FREE, IN, OUT, size_bytes
from switchopt.heuristics.clock import Clock
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.search import Scored
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.simulator.engine import Score, Simulator

BY_FAULT = "branch and bound over the switches, with each fault's cheapest response under the AC simulator"

_BATCH = 8  # nodes at a time, whatever the number of workers
_ROUNDS = 3  # on each
_MOST_BYTES = 2_000_000_000  # of open nodes; beyond that the search goes depth first
_TIE_PRIORITY = 2.0


class FaultSearch:
    """Call `advance` until it is `finished`. `each` maps a function over the workers."""

    def __init__(
        self, simulator: Simulator, tracker: Tracker, clock: Clock, finish: Callable[[Plan], Scored], each: Callable
    ) -> None:
        self.simulator, self.tracker, self.finish, self.each, self.clock = simulator, tracker, finish, each, clock
        self.problem: Problem = simulator.problem
        self.bounder = Bounder(simulator, clock.flag)
        self.work = 0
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
        if len(batch) == 1:
            outcomes = [self._work_on(batch[0], target, 1, self.each)]
        else:
            outcomes = list(self.each(partial(self._work_on, target=target, rounds=_ROUNDS, each=map), batch))
        fresh = {plan: score for plan, score in filter(None, outcomes) if plan not in self._scores}
        for plan, score in fresh.items():
            self._offer(plan, score)
        if fresh and not self.clock.expired:
            best = min(fresh, key=lambda plan: fresh[plan].value)
            if fresh[best].value < 1.03 * self.tracker.incumbent.value:
                self.tracker.offer(self.finish(best))
        for node, outcome in zip(batch, outcomes, strict=True):
            self.work += node.work
            if outcome is None:
                self._closed = min(self._closed, target)
            elif not (node.choices == FREE).any():
                self._closed = min(self._closed, target, max(outcome[1].least, node.bound))
            else:
                self._closed = min(self._closed, target)  # for the candidates that it has ruled out
                for child in self._children(node) if node.is_worked_out else [node]:
                    heapq.heappush(self._open, (child.bound, -next(self._numbers), child))
        self.tracker.prove(self.bound, BY_FAULT)

    def _take(self) -> list[Node]:
        if len(self._open) * size_bytes(self._open[0][2].pool) < 2 * _MOST_BYTES:
            return [heapq.heappop(self._open)[2] for _ in range(min(_BATCH, len(self._open)))]
        self._open.sort(key=lambda entry: entry[1])
        batch, self._open = [entry[2] for entry in self._open[:_BATCH]], self._open[_BATCH:]
        heapq.heapify(self._open)
        return batch

    def _work_on(self, node: Node, target: float, rounds: int, each: Callable) -> tuple[Plan, Score] | None:
        """Returns one of its plans with its score, or None if it holds no plan under the target."""
        node.work = 0
        for done in range(rounds + 1):
            if node.bound >= target or not self.bounder.rule_out(node, self.problem):
                return None
            if done == rounds or node.is_worked_out or self.clock.expired or not (node.choices == FREE).any():
                break
            self.bounder.tighten(node, self.problem, target, each)
        plan = self._rounded(node)
        return plan, self._scores.get(plan) or self._score(plan)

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
        problem, trial = self.problem, node.child({}, self.bounder.limits.most)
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

    def _children(self, node: Node) -> list[Node]:
        """By the count or candidate most in doubt. If none is, the responses are too hopeful about this very plan."""
        if counts := self.bounder.limits.split(node.most, node.x):
            return [node.child({}, most) for most in counts]
        free, candidates = np.flatnonzero(node.choices == FREE), self.simulator.grid.candidates
        x, is_tie = node.x[free], candidates["site"][free] >= len(self.simulator.grid.buses)
        weights = candidates["weight"][free] + 1e-3 * candidates["weight"].max() + 1e-300
        doubt = np.minimum(x, 1 - x) * (np.minimum(x, 1 - x) > 0.01) * weights * np.where(is_tie, _TIE_PRIORITY, 1)
        chosen = int(free[doubt.argmax() if doubt.any() else np.lexsort((node.slack[free], -x.round(1)))[0]])
        return [node.child({chosen: choice}) for choice in (OUT, IN)]
