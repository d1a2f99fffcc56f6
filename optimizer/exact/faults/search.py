"""This module runs branch and bound over the candidates and their counts, with the split by fault at each node."""

import heapq
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import count

import numpy as np

from switchopt.exact.counts import Counts
from switchopt.exact.faults.column_generation import ColumnGeneration
from switchopt.exact.faults.columns import size_bytes
from switchopt.exact.faults.nodes import Node
from switchopt.exact.faults.rounding import Rounder
from switchopt.exact.faults.settings import SETTINGS
from switchopt.exact.limits import FREE
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.search import Scored
from switchopt.instances.question.problem import Plan
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Score, Simulator

BY_FAULT = "branch and bound over the switches, with each fault's cheapest response under the AC simulator"


@dataclass(frozen=True)
class _Outcome:
    """This is what has become of a node in its turn."""

    open: list[Node]
    scores: dict[Plan, Score] = field(default_factory=dict)
    least: float = math.inf  # a bound on the plans that it has closed, other than for reaching the target


class FaultSearch:
    """Call `advance` until it is `finished`. `finish` improves a plan, and `each` maps a function over the workers."""

    def __init__(
        self, simulator: Simulator, tracker: Tracker, clock: Clock, finish: Callable[[Plan], Scored], each: Callable
    ) -> None:
        self._simulator, self._tracker, self._finish, self._each, self._clock = simulator, tracker, finish, each, clock
        self._generation, self._rounder = ColumnGeneration(simulator, clock.flag), Rounder(simulator)
        self._counts, self.work = Counts(simulator.grid, simulator.sizes.sites), 0
        self._closed = math.inf  # the least bound of the nodes that are done with
        self._scores: dict[Plan, Score] = {}
        self._numbers, self._local = count(), threading.local()

        self._offer(tracker.incumbent.plan, self._score(tracker.incumbent.plan))
        root = self._generation.root(tracker.incumbent.plan, each)
        self._open = [(root.bound, next(self._numbers), root)]

    @property
    def finished(self) -> bool:
        """Say whether no node is left."""
        return not self._open

    @property
    def bound(self) -> float:
        """Give the lower bound on every plan."""
        return min(self._closed, self._open[0][0] if self._open else math.inf, self._tracker.incumbent.value)

    def advance(self) -> None:
        """Work on a batch of nodes. The workers share a single node, or else take a node each."""
        target, batch = self._tracker.target, self._take()
        if len(batch) == 1:
            outcomes = [self._work_on(batch[0], target, 1, self._each)]
        else:
            outcomes = list(self._each(partial(self._work_on, target=target, rounds=SETTINGS.rounds, each=map), batch))
        self._offer_new({plan: score for outcome in outcomes for plan, score in outcome.scores.items()})
        for node, outcome in zip(batch, outcomes, strict=True):
            self.work, self._closed = self.work + node.work, min(self._closed, target, outcome.least)
            for child in outcome.open:
                heapq.heappush(self._open, (child.bound, -next(self._numbers), child))
        self._tracker.prove(self.bound, BY_FAULT)

    def _take(self) -> list[Node]:
        """Take the nodes with the lowest bounds, or the newest if there are too many."""
        if len(self._open) * size_bytes(self._open[0][2].pool) >= SETTINGS.most_bytes:
            self._open.sort(key=lambda entry: entry[1])
            newest, self._open = self._open[: SETTINGS.most_batch], self._open[SETTINGS.most_batch :]
            heapq.heapify(self._open)
            return [entry[2] for entry in newest]
        lowest, batch = self._open[0][0], list[Node]()
        highest = lowest + SETTINGS.batch_spread * (self._tracker.target - lowest)
        while self._open and len(batch) < (
            SETTINGS.most_batch if self._open[0][0] <= highest else SETTINGS.least_batch
        ):
            batch.append(heapq.heappop(self._open)[2])
        return batch

    def _work_on(self, node: Node, target: float, rounds: int, each: Callable) -> _Outcome:
        """Branch at a node that is worked out, and else give it these rounds."""
        node.work = 0
        if node.is_worked_out and node.bound < target:
            samples = self._rounder.samples(node, 1 if node.steps > SETTINGS.hard_steps else SETTINGS.samples)
            return _Outcome(self._children(node, target, each), self._scored(list(samples)))
        for done in range(rounds + 1):
            if node.bound >= target or not self._generation.holds_plans(node):
                return _Outcome([])
            is_leaf = not (node.choices == FREE).any()
            if done == rounds or node.is_worked_out or self._clock.expired or is_leaf:
                break
            self._generation.tighten(node, target, each)
        scores = self._scored([self._rounder.nearest(node, node.x)])
        if is_leaf:
            return _Outcome([], scores, max(node.bound, *(score.least for score in scores.values())))
        return _Outcome([node], scores)

    def _scored(self, plans: list[Plan]) -> dict[Plan, Score]:
        """Score these plans, or only the first once the time is up."""
        return {
            plan: self._scores.get(plan) or self._score(plan)
            for plan in dict.fromkeys(plans)
            if plan == plans[0] or not self._clock.expired
        }

    def _score(self, plan: Plan) -> Score:
        if not hasattr(self._local, "evaluator"):
            self._local.evaluator = self._simulator.evaluator(self._clock.flag, cache_mb=16)
        return self._simulator.score(plan, self._local.evaluator)

    def _offer(self, plan: Plan, score: Score) -> None:
        self._scores[plan] = score
        self._tracker.offer(Scored(score.value, plan), evaluations=1)

    def _offer_new(self, scores: dict[Plan, Score]) -> None:
        """Offer the plans that are new, and improve the best of them if it is promising."""
        new = [plan for plan in scores if plan not in self._scores]
        for plan in new:
            self._offer(plan, scores[plan])
        if new and not self._clock.expired:
            best = min(new, key=lambda plan: scores[plan].value)
            if scores[best].value < SETTINGS.worth_improving * self._tracker.incumbent.value:
                self._tracker.offer(self._finish(best))

    def _children(self, node: Node, target: float, each: Callable) -> list[Node]:
        """Branch on the count that raises the estimates of both children the most."""
        has_room = len(node.limits.most) < len(self._simulator.problem.exclusions) + SETTINGS.most_counts
        probes = max(min(SETTINGS.probes, SETTINGS.probe_bytes // (size_bytes(node.pool) + 1)), 2)
        sets = self._counts.most_in_doubt(node.choices, node.x, probes) if has_room else []
        pairs = [_nearer_first(node, members) for members in sets or [_least_sure(node)]]
        if len(pairs) == 1:
            return pairs[0]

        def gains(children: list[Node]) -> np.ndarray:
            estimates = np.array(list(each(partial(self._generation.probe, target=target), children)))
            node.work += sum(child.work for child in children)
            shares = (estimates - node.estimate) / max(target - node.estimate, 1e-300)
            return np.clip(shares, SETTINGS.least_gain, SETTINGS.most_gain)

        # The child that gains less decides, so few of the others need a probe. The last set may owe all to its other.
        nearer = gains([pair[0] for pair in pairs])
        hopeful = sorted({*np.argsort(-nearer, kind="stable")[: SETTINGS.second_probes].tolist(), len(pairs) - 1})
        both = np.stack([nearer[hopeful], gains([pairs[index][1] for index in hopeful])])
        return pairs[hopeful[int((both.min(axis=0) ** 2 * both.max(axis=0)).argmax())]]


def _least_sure(node: Node) -> np.ndarray:
    """Return a set of one candidate. If none is in doubt, the columns are too hopeful about this very plan."""
    free = np.flatnonzero(node.choices == FREE)
    x = node.x[free]
    doubt = np.minimum(x, 1 - x)
    return free[[doubt.argmax() if doubt.max() > 0.01 else np.lexsort((node.reduced_costs[free], -x.round(1)))[0]]]


def _nearer_first(node: Node, members: np.ndarray) -> list[Node]:
    """Return the two children by the count of these. Ruling candidates out tends to gain more than asking for one."""
    count = float(node.x[members].sum())
    whole = min(int(count), len(members) - 1)
    children = [node.child(members, 1, whole), node.child(members, -1, whole + 1)]
    return children if count - whole < 0.4 else children[::-1]
