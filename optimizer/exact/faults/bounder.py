"""Raising the bound of a node, by turns of better prices and cheaper responses."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from switchopt.exact.faults import program
from switchopt.exact.faults.nodes import Node
from switchopt.exact.faults.pool import Extent, empty_pool
from switchopt.exact.faults.prices import improve_prices
from switchopt.exact.faults.program import Program
from switchopt.exact.faults.scenarios import build_split
from switchopt.exact.faults.searcher import HARD_STEPS, Searcher
from switchopt.exact.faults.shares import space_for
from switchopt.exact.faults.wants import add_up_wants, share_out
from switchopt.exact.limits import FREE, IN, OUT, Limits
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.kernels import Records
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.sectors import find_cleared
from switchopt.models.simulator.values import stage_value

FIRST_STEPS, _MOST_STEPS = 10_000, 30_000_000
_SHARED_OUT = 0.6  # of the slack; the rest rules candidates out
_IDLE_STAKE = 0.1  # of a scenario that restores nothing, against one that does
_FLAT_STAKE = 0.05  # the part of a stake that does not depend on what the scenario costs
_PRICING_SHARE = 0.1  # of the work of a search, for the linear program
_WORK_PER_RESPONSE, _PROBE_WORK = 5, 10_000  # the least that it gets in a round, and in a probe
_WORKED_OUT = 0.15  # of the gap, that more rounds could still close
_DEAR = 400  # steps of a search, for each entry of the linear program
_TOLERANCE = 0.25  # of what the bound can still gain, by which a search may miss the cheapest response


class Bounder:
    """Works on nodes. What it does to one depends on nothing else, so any thread may take any node."""

    def __init__(self, simulator: Simulator, stop: np.ndarray) -> None:
        self.simulator, self.stop = simulator, stop
        self.split, constant_stages = build_split(simulator)
        grid, scenarios = simulator.grid, self.split.scenarios
        self.searcher = Searcher(simulator, self.split, stop)
        self.limits = Limits.of_rows(simulator.problem.exclusions)
        loads = np.stack([grid.buses["worth"], grid.buses["customers"], grid.faults["per_interruption"]])
        totals = np.add.reduceat(loads, grid.feeders["start"], axis=1) if len(grid.feeders) else loads
        self._stakes = scenarios["weight"] * totals[scenarios["measure"], scenarios["feeder"]]

        sim = simulator.workspace(cache_mb=0, stop=stop)
        self.constant = 0.0
        for feeder, stage in constant_stages:
            find_cleared(sim, feeder)
            self.constant += stage_value(sim, feeder, stage)
        self.constant -= float(sim.tally["overstated"][0])

    def root(self) -> Node:
        count = len(self.simulator.grid.candidates)
        return Node(
            np.full(count, FREE, np.uint8),
            empty_pool(len(self.split.scenarios)),
            np.zeros(count),
            self.limits,
            np.zeros(len(self.limits.most)),
            FIRST_STEPS,
        )

    def rule_out(self, node: Node, problem: Problem) -> bool:
        """Decide against the candidates that no longer fit. Returns whether any plan is left."""
        choices, weights = node.choices, self.simulator.grid.candidates["weight"]
        left, crowded = problem.allowance - math.fsum(weights[choices == IN]), np.zeros(len(choices), bool)
        crowded[node.limits.crowded_out(choices)] = True
        choices[(choices == FREE) & (crowded | (weights > left))] = OUT
        is_short = problem.exact_count and (choices == FREE).sum() < left
        return left >= 0 and not is_short and node.limits.can_be_kept(choices)

    def seed(self, node: Node, plan: Plan, steps: int, each: Callable) -> None:
        """Add the responses of a plan to the pool of the root."""
        choices = np.full(len(node.choices), OUT, np.uint8)
        choices[list(plan)] = FREE
        alone = replace(node, choices=choices, pool=empty_pool(len(self.split.scenarios)), work=0)
        self.searcher.search(alone, self.searcher.given(alone), steps, each=each)
        node.pool, node.work = alone.pool, node.work + alone.work
        node.x[list(plan)] = 1.0
        # Prices settle near where they start, and high ones make for easy searches. So each scenario starts by
        # paying all that it gains from the plan.
        extents = node.pool.extents
        gains = node.pool.responses["cost"][extents["responses"].cumsum() - extents["responses"]] - extents["known"]
        node.pool.rows["price"] = np.repeat(gains / np.maximum(extents["rows"], 1), extents["rows"])

    def _program(self, node: Node, problem: Problem, scale: float) -> tuple[Program, np.ndarray]:
        candidates, is_free = self.simulator.grid.candidates, node.choices == FREE
        totals, variables = program.Totals.zeros(1), program.Variable.zeros(len(candidates))
        totals["allowance"] = problem.allowance - candidates["weight"][node.choices == IN].sum()
        totals["budget_price"], totals["limit_scale"] = node.budget_price, scale
        variables["x"], variables["slack"] = node.x * is_free, np.inf
        limits, members, kept = program.limits_for_program(node.limits, node.choices, node.x, node.limit_prices)
        resources = len(self.split.provider_start) - 1
        lists = (np.flatnonzero(is_free), variables, np.zeros(resources, np.int64), program.Supply.zeros(resources))
        return Program(self.simulator.grid, self.split, node.pool, totals, *lists, limits, members), kept

    def _set_stakes(self, extents: Records[Extent], uses: np.ndarray) -> None:
        """High prices are of use where much is left to gain, and where a response can use several resources."""
        restores = np.bincount(np.repeat(np.arange(len(extents)), extents["responses"]), uses > 1, len(extents)) > 0
        extents["stake"], extents["worst"] = self._stakes * np.where(restores, 1.0, _IDLE_STAKE), self._stakes
        extents["effort"] = 1.0
        if restores.any():
            costs = extents["known"][restores]
            extents["effort"] = np.clip(extents["known"] * costs.sum() / (costs @ costs + 1e-300), 0.03, 2)
            left = np.minimum(extents["known"] / (self._stakes + 1e-300), 1) ** 2
            extents["stake"] *= _FLAT_STAKE + (1 - _FLAT_STAKE) * left / max(left[restores].mean(), 1e-9)

    def tighten(self, node: Node, problem: Problem, target: float, each: Callable = map) -> None:
        """Raise the node's bound. One of `target` is enough."""
        if node.is_changed:
            self.searcher.search(node, self.searcher.given(node), each=each)
        # Where restorations are hard, a hurried round first spreads what is known among the scenarios.
        if node.steps > HARD_STEPS and node.search_work > _DEAR * len(node.pool.uses):
            self._round(node, problem, target, each, node.steps // 100)
        self._round(node, problem, target, each, node.steps)

    def _fixed(self, node: Node, problem: Problem) -> float:
        """The part of the objective that no scenario and no free candidate holds."""
        charges = self.simulator.grid.candidates["charge"][node.choices == IN]
        return problem.base_charge + self.constant + float(charges.sum())

    def _improve_prices(self, node: Node, problem: Problem, target: float, max_work: float) -> Program:
        fixed = self._fixed(node, problem)
        self._set_stakes(node.pool.extents, node.pool.responses["uses"])
        linear, kept = self._program(node, problem, max(target - fixed, 1e-300) / (10 * (1 + node.x.sum())))
        enough = target - fixed + 1e-4 * (target - node.bound)
        improve_prices(linear, space_for(node.pool), enough, int(max_work), self.stop)
        totals = linear.totals[0]
        node.x, node.slack = np.where(node.choices == IN, 1.0, linear.variables["x"]), linear.variables["slack"].copy()
        node.limit_prices = np.zeros(len(node.limits.most))
        node.limit_prices[kept], node.budget_price = linear.limits["price"], float(totals["budget_price"])
        node.estimate, node.work = fixed + float(totals["bound"]), node.work + int(totals["work"])
        return linear

    def probe(self, node: Node, problem: Problem, target: float) -> float:
        """A quick guess at the bound of a new child, from the responses that it has. Infinite once time is up."""
        if self.stop[0] or not self.rule_out(node, problem):
            return math.inf
        self.searcher.search(node, self.searcher.given(node))
        node.is_changed = False
        self._improve_prices(node, problem, target, len(node.pool.responses) + _PROBE_WORK)
        return node.estimate

    def _round(self, node: Node, problem: Problem, target: float, each: Callable, steps: int) -> None:
        """Better prices for the pool, and then the cheapest responses at those prices."""
        # The dearer the searches are, the more it pays to bring good prices to them.
        max_work = max(
            _PRICING_SHARE * node.search_work * (steps == node.steps),
            _WORK_PER_RESPONSE * (len(node.pool.responses) + 1000),
        )
        earlier = node.estimate
        linear, fixed = self._improve_prices(node, problem, target, max_work), self._fixed(node, problem)
        totals = linear.totals[0]

        part = 1.0 if target - node.bound > node.slack[node.slack < np.inf].max(initial=0) else _SHARED_OUT
        given = self.searcher.given(node)
        add_up_wants(self.searcher.inquiry(node, given))
        share_out(linear, given["states"], given["wants"], given["rates"], given["is_tight"], part)
        gap = max(min(fixed + totals["bound"], target) - node.bound, 0.1 * (target - node.bound), 0.0)
        work_before = node.work
        self.searcher.search(node, given, steps, _TOLERANCE * gap / target if target > 0 else 0.0, each)
        if steps < node.steps:
            return
        node.search_work = node.work - work_before
        bound = fixed + float(totals["plan_part"]) + math.fsum(node.pool.extents["floor"])
        found = fixed + float(totals["plan_part"]) + math.fsum(node.pool.extents["known"])
        node.shortfall = max(node.estimate - found, 0.01 * (target - bound))
        node.idle_rounds = 0 if bound > node.bound + 0.02 * (target - node.bound) else node.idle_rounds + 1
        node.bound = max(node.bound, bound)
        # The bound falls short of the estimate for want of responses, and for restorations that were cut short.
        if found - bound > max(2 * (node.estimate - found), 0.1 * (target - node.bound)) and node.steps < _MOST_STEPS:
            node.steps, node.idle_rounds = 3 * node.steps, 0
        doubt = node.estimate - node.bound + abs(node.estimate - earlier)
        node.is_worked_out = doubt < _WORKED_OUT * (target - node.estimate) or node.idle_rounds > 12

        is_free = node.choices == FREE
        node.choices[is_free & (bound + (1 - part) * np.where(is_free, node.slack, 0) >= target)] = OUT
        node.choices[needed := is_free & (bound - node.slack >= target) & (bound < target)] = IN
        node.is_changed = bool(needed.any())
