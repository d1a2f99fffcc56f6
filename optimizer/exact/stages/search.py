"""This module runs branch and bound over counts of devices, with the split by stage at each node."""

import heapq
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from switchopt.exact.counts import Counts
from switchopt.exact.limits import FREE
from switchopt.exact.price_lines import PriceLines
from switchopt.exact.stages.ascent import Ascent, ascend, columns_at
from switchopt.exact.stages.learning.curriculum import Curriculum
from switchopt.exact.stages.learning.study import study
from switchopt.exact.stages.mixes import Mixes
from switchopt.exact.stages.multipliers import Multipliers
from switchopt.exact.stages.nodes import Node
from switchopt.exact.stages.planner import Planner
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.exact.stages.settings import SETTINGS
from switchopt.heuristics.multistart import Tracker
from switchopt.heuristics.search import Search
from switchopt.heuristics.workers import Workers
from switchopt.models.clock import Clock

BY_STAGE = "Lagrangian bound over the feeders and their stages, with divisible restoration"

_WORTH_SHARING = 300_000  # A step with less work than this is quicker in one thread.
_TASKS_AT_A_TIME = 2  # whatever the number of workers
_WORK_PER_COLUMN = 10_000  # This stands for the work that HiGHS does.


def _is_new_branch(node: Node, members: np.ndarray) -> bool:
    """Return whether the node's limits allow both the count below its use of these candidates and the count above."""
    limits, whole = node.multipliers.limits, int(node.use[members].sum())
    is_free = node.multipliers.choices == FREE
    inside = limits.count(np.isin(np.arange(len(is_free)), members))
    is_same = (inside == len(members)) & (inside == limits.count(is_free))
    return not (is_same & (limits.room(node.multipliers.choices) < np.where(limits.signs > 0, whole + 1, -whole))).any()


def _perform(search: Search, task: Any) -> Any:
    return task(search)


class StageSearch:
    """Call `advance` until it is `finished`. It offers the tracker the plans that its columns make up."""

    def __init__(self, workers: Workers, tracker: Tracker, price_lines: PriceLines | None = None) -> None:
        simulator, self.workers, self.tracker = workers.simulator, workers, tracker
        self.problem, self.planner = simulator.problem, Planner(workers, tracker)
        self._relaxation, self._counts = Relaxation.of(workers.search), Counts(simulator.grid, simulator.sizes.sites)
        self._sites, self._bus_count = simulator.grid.candidates["site"], len(simulator.grid.buses)
        self.work, self._step_work, self._next_master = 0, 0, 0
        self._reached = math.inf  # the least bound of the nodes that are done with
        self._last_rise, self._idle_branches = 0.0, 0  # the bound when it last rose notably, and the branches since
        self._numbers, self._price_lines = count(), price_lines or PriceLines()
        self._curriculum, self._is_tight, self._proven_at = Curriculum(self._relaxation), False, 0
        self._scores: dict[bytes, float] = {}  # of the sets of candidates on which a branch has been probed

        multipliers = Multipliers.first(self._relaxation.sharing, self.problem, self._first_budget_price())
        root = Node.root(multipliers, self._relaxation.count)
        self._open = [(root.bound, next(self._numbers), root)]
        self._mixes: Mixes | None = None  # once the budget is split

    def _first_budget_price(self) -> float:
        """Return the price that the root starts with. Without a budget, or with one of nothing, it needs none."""
        allowance, value = self.problem.allowance, sum(self.planner.pool.values.values())
        has_budget = allowance > 0 and self._relaxation.sharing.weights.any()
        return SETTINGS.first_budget_share * value / allowance if has_budget else 0.0

    @property
    def finished(self) -> bool:
        """Say whether the lowest bound can rise no further, as when the relaxation is to blame for the gap."""
        if min(self._reached, self._target) <= min(self._lowest_node, self._lowest_mix):
            return True
        node_bytes = 8 * len(self._relaxation.sharing.candidate_of) + 9 * len(self.problem.candidates)
        return self._idle_branches > SETTINGS.stalled_branches or len(self._open) * node_bytes > SETTINGS.most_bytes

    @property
    def is_in_first_round(self) -> bool:
        """Say whether steps at the root still gain enough with its first tables."""
        return self.is_at_root and self._needs_steps and not self._is_tight

    @property
    def is_at_root(self) -> bool:
        """Say whether the root can still gain by steps or by tight tables."""
        if self.finished or not self._open or not self._open[0][2].is_root:
            return False
        return self._needs_steps or self._can_tighten(self._open[0][2])

    @property
    def is_before_mixes(self) -> bool:
        """Say whether the budget has yet to be split, or the lowest bound is that of a mix without any step."""
        if self.finished or self.problem.budget is None:
            return False
        return self._mixes is None or self._lowest_mix < self._lowest_node

    def _can_tighten(self, node: Node) -> bool:
        return self._relaxation.has_ties and not node.accuracy.is_tight

    @property
    def bound(self) -> float:
        """Give the lower bound on every plan."""
        lowest = self.problem.base_charge + min(self._reached, self._lowest_node, self._lowest_mix)
        return min(lowest, self.tracker.incumbent.value)

    @property
    def rough_accuracy(self) -> Accuracy:
        """Give the rough accuracy for the best subproblems that there are so far."""
        return Accuracy(is_rough=True, is_tight=self._is_tight, lessons=self._curriculum.lessons)

    @property
    def _lowest_node(self) -> float:
        return self._open[0][0] if self._open else math.inf

    @property
    def _lowest_mix(self) -> float:
        return self._mixes.bound if self._mixes else math.inf

    @property
    def _needs_steps(self) -> bool:
        """Say whether the lowest node still gains enough by steps, and could hold a better plan."""
        if self._lowest_node >= self._target:
            return False
        node = self._open[0][2]
        if self._can_tighten(node) and not self._gains_with_first_tables(node):
            return False
        return not node.is_worked_out(self._target)

    def _gains_with_first_tables(self, root: Node) -> bool:
        """Return whether the root should keep them. Steps are quicker with them, but have to gain ever more."""
        pays = root.gain_over(SETTINGS.first_bursts) > SETTINGS.first_gain_per_work * self.work * self._target
        return pays and root.has_gained(self._target, SETTINGS.first_bursts)

    @property
    def _target(self) -> float:
        return self.tracker.target - self.problem.base_charge

    def advance(self) -> None:
        """Work where the bound is lowest: start on a mix, take steps at a node, or branch at one that is worked out."""
        if self.finished:
            return
        level = min(self._lowest_node, self._target, self._reached)
        if self._mixes and self._mixes.bound < level:
            nodes = self._raised(self._mixes.take_below(level, _TASKS_AT_A_TIME), 1)
        elif self._needs_steps:
            nodes = self._after_steps(heapq.heappop(self._open)[2])
        else:
            nodes = self._in_place_of(heapq.heappop(self._open)[2])
        for node in nodes:
            if node.bound >= self._target and not node.is_root:  # The target rises when an estimate is corrected.
                self._reached = min(self._reached, node.bound)
            else:
                heapq.heappush(self._open, (node.bound, next(self._numbers), node))
        self.tracker.prove(self.bound, BY_STAGE)
        if (self.work >= self._next_master and self.planner.has_time_to_check) or self.finished:
            self.combine()

    def _after_steps(self, node: Node) -> list[Node]:
        """Take a burst of steps at this node. The next lowest goes beside it, or else the workers share each step."""
        if node.learnt > SETTINGS.least_learnt * (self._target - node.bound):
            return [self._with_studies(node)]
        if self._needs_steps:
            return self._raised([node, heapq.heappop(self._open)[2]], 1)
        each = None if 0 < self._step_work < _WORTH_SHARING else self.workers.map
        ascent = ascend(self.workers.search, self._informed(node), self._target, 1, each, self._is_proof_due(node))
        self._step_work = ascent.work // max(ascent.node.centre.steps - node.centre.steps, 1)
        return [self._taken(ascent)]

    def _with_studies(self, node: Node, *, of_blend: bool = False) -> Node:
        """Take a burst of steps, while the other workers study some subproblems at the prices that it starts from."""
        prices = node.multipliers.copy_prices(self._relaxation.sharing)
        assignments = self._curriculum.next_assignments(prices, node.bound, self._target)
        if of_blend:
            assignments = [self._curriculum.with_blend(own, node.centre.proposals) for own in assignments]
        burst = partial(ascend, node=self._informed(node), target=self._target, most_work=SETTINGS.side_work)
        tasks = [
            partial(burst, proves=self._is_proof_due(node)),
            *(partial(study, assignment=own) for own in assignments),
        ]
        ascent, *studies = self.workers.map(_perform, tasks)
        for assignment, studied in zip(assignments, studies, strict=True):
            self._curriculum.take(assignment, studied)
            self.work += SETTINGS.label_work_per_step * studied.work
        self.planner.follow(self.rough_accuracy)
        gain = sum(studied.gain for studied in studies)
        stepped = self._taken(ascent).with_centre(doubt=ascent.node.centre.doubt + gain)
        return replace(stepped, learnt=(node.learnt + gain) / 2)

    def _is_proof_due(self, node: Node) -> bool:
        """Return whether this burst should end with an exact step, which can take longer than several bursts."""
        if is_due := self.work >= self._proven_at + SETTINGS.proof_spacing * node.proof_work:
            self._proven_at = self.work + node.proof_work
        return is_due

    def _informed(self, node: Node) -> Node:
        """Give a node the latest lessons."""
        return replace(node, accuracy=node.accuracy._replace(lessons=self._curriculum.lessons))

    def _in_place_of(self, node: Node) -> list[Node]:
        """Return what follows a node that is worked out. The root gets tight subproblems, and then mixes."""
        if self._can_tighten(node):
            return [self._for_second_round(node)]
        if node.is_root and self.problem.budget is not None:
            self._mixes = Mixes(node, self._relaxation.sharing)
            if self._mixes.bound < math.inf:
                return []
        # A lesson raises the bound only once all ways around it are dear, so studies get more patience than steps.
        if node.is_learning(self._target) and node.has_gained(self._target, SETTINGS.study_bursts):
            return [self._with_studies(node)]
        return self._children(node)

    @contextmanager
    def tightening_in(self, pool: Executor, clock: Clock) -> Iterator[None]:
        """Let the pool make the tight subproblems meanwhile, in the time of this clock."""
        tightening = pool.submit(self._relaxation.tight, clock.flag) if self._relaxation.has_ties else None
        try:
            yield
        finally:
            if tightening is not None and not tightening.done():
                clock.stop()
                tightening.result()
                self._relaxation.forget_tight()  # How far they have come is a matter of timing.

    def _for_second_round(self, root: Node) -> Node:
        """Make the tight subproblems, in so little of a short time limit that steps with them can follow."""
        with self.workers.clock.portion(SETTINGS.tightening_share) as clock:
            self._relaxation.tight(clock.flag)
        self._is_tight = True
        self.planner.follow(self.rough_accuracy)
        learnt = 0.0 if self._curriculum.is_empty else self._target - root.bound
        fresh = replace(root, accuracy=self.rough_accuracy, peaks=(), peak_prices=None, column_wait=0, learnt=learnt)
        return fresh.with_centre(doubt=math.inf)

    def _taken(self, ascent: Ascent) -> Node:
        self.planner.pool.add(ascent.columns)
        self.work += ascent.work
        if self._mixes and ascent.node.is_mix:
            self._mixes.learn_from(ascent.node)
        if ascent.node.is_root:
            self._add_price_line(ascent.node)
        return ascent.node

    def _add_price_line(self, root: Node) -> None:
        """Keep the root's best step for other budgets, unless this one is too small for some candidates."""
        if root.peak_prices is not None and root.multipliers.budget.weights.max(initial=0) <= self.problem.allowance:
            self._price_lines.add(root.peaks[-1], float(root.peak_prices[0]), self.problem.allowance)

    def _raised(self, nodes: list[Node], bursts: int) -> list[Node]:
        task = partial(ascend, target=self._target, bursts=bursts)
        return [*map(self._taken, self.workers.map(task, map(self._informed, nodes)))]

    def _children(self, node: Node) -> list[Node]:
        """Probe a few counts that are in doubt, and branch on the best, if any gains."""
        sets = self._counts.most_in_doubt(node.multipliers.choices, node.use, 2 * SETTINGS.probes)
        sets = [*{members.tobytes(): members for members in sets if _is_new_branch(node, members)}.values()]
        # What was useless elsewhere in the tree goes last.
        sets.sort(key=lambda members: -self._scores.get(members.tobytes(), self._first_score(members)))
        self._idle_branches += 1
        if node.bound > self._last_rise + SETTINGS.least_gain * (self._target - node.bound):
            self._last_rise, self._idle_branches = node.bound, 0
        best, best_score = list[Node](), SETTINGS.useless_branch
        for members in sets[: SETTINGS.probes]:
            children = self._raised(self._branches(node, members), SETTINGS.child_bursts)
            gains = [min((child.bound - node.bound) / (self._target - node.bound), 1) for child in children] + [1, 1]
            score = self._scores[members.tobytes()] = min(gains[:2]) + SETTINGS.better_child * max(gains[:2])
            if score > best_score:
                best, best_score = children, score
            if score >= SETTINGS.good_branch or self.workers.clock.expired:
                break
        return best if best_score > SETTINGS.useless_branch else self._after_last_studies(node)

    def _after_last_studies(self, node: Node) -> list[Node]:
        """Study the whole blend of a node that no branch raises. Unless that mends a flaw, the node is done with."""
        if node.accuracy.is_tight and not self._curriculum.is_empty:
            node = self._with_studies(replace(node, learnt=0.0), of_blend=True)
            if node.learnt > 0:
                return [node]
        self._reached = min(self._reached, node.bound)
        return []

    def _first_score(self, members: np.ndarray) -> float:
        """Guess what a branch gains before it has been probed. Ties and the totals of items gain the most."""
        sites = self._sites[members]
        is_coarse = sites.min() >= self._bus_count or np.ptp(sites) > 0.9 * self._bus_count
        return SETTINGS.good_branch * (1.0 if is_coarse else 0.3)

    def _branches(self, node: Node, members: np.ndarray) -> list[Node]:
        """Return the children with at most and with more than the count that the node uses, if they hold any plans."""
        whole = min(int(node.use[members].sum()), len(members) - 1)
        children = (node.multipliers.for_child(members, *row) for row in ((1, whole), (-1, whole + 1)))
        return [node.child(own) for own in children if own.may_hold_plans()]

    def draw_columns(self, end_s: float) -> None:
        """Add columns from near the latest multipliers. No draw but the first few starts after this time."""
        for first in range(0, SETTINGS.draws, _TASKS_AT_A_TIME):
            draws, clock = range(first, first + _TASKS_AT_A_TIME), self.workers.clock
            if self.finished or not self._open or clock.expired or (first and clock.elapsed_s > end_s):
                return
            for found in self.workers.map(partial(columns_at, node=self._open[0][2]), draws):
                self._taken(found)

    def combine(self) -> None:
        """Offer the best plan among the columns, and put that off for a while in proportion to its work."""
        if self.planner.combine():
            self._next_master = self.work + max(self.work // 3, _WORK_PER_COLUMN * len(self.planner.pool.values))
