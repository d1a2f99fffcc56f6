"""This module raises the bound of a node, by turns of the master problem and of pricing."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from switchopt.exact.faults.columns import Pool, empty_pool, starts_of
from switchopt.exact.faults.master.pdhg import solve_master
from switchopt.exact.faults.nodes import Node
from switchopt.exact.faults.pricing.pricer import Pricer
from switchopt.exact.faults.scenarios import build_split
from switchopt.exact.faults.settings import SETTINGS
from switchopt.exact.limits import FREE, IN, OUT, Limits
from switchopt.instances.question.problem import Plan
from switchopt.models.simulator.engine import Simulator


class _Round(NamedTuple):
    paid: float  # the plan's part of the bound
    left_shares: np.ndarray  # by candidate: of its reduced cost, after dual ascent
    pricing_work: int


class ColumnGeneration:
    """This works on nodes. What it does to one depends on nothing else, so any thread may take any node."""

    def __init__(self, simulator: Simulator, stop: np.ndarray) -> None:
        self._grid, self._problem, self._stop = simulator.grid, simulator.problem, stop
        self._split, constant_stages = build_split(simulator)
        self._pricer = Pricer(simulator, self._split, stop)
        constant = simulator.least_value_of_stages(constant_stages, simulator.evaluator(stop, cache_mb=0))
        self._constant = self._problem.base_charge + constant

    def root(self, plan: Plan, each: Callable = map) -> Node:
        """Return the node of all plans, with the columns of this one. `each` maps a function over the workers."""
        limits, count = Limits.of_rows(self._problem.exclusions), len(self._grid.candidates)
        x, pool, prices = np.zeros(count), empty_pool(len(self._split.scenarios)), np.zeros(len(limits.most))
        x[list(plan)] = 1.0
        node = Node(np.where(x > 0, FREE, OUT).astype(np.uint8), pool, x, limits, prices, SETTINGS.first_steps)
        self._pricer.price(node, self._pricer.resources_of(node), 10 * SETTINGS.first_steps, each=each)
        # Multipliers settle near where they start, and high ones make pricing easy. So each scenario starts by paying
        # all that it gains from the plan, which halves the proofs with a hundred switches.
        sections = node.pool.sections
        gains = node.pool.columns["cost"][starts_of(node.pool)["columns"][:-1]] - sections["cheapest"]
        node.pool.rows["multiplier"] = np.repeat(gains / np.maximum(sections["rows"], 1), sections["rows"])
        return replace(node, choices=np.full(count, FREE, np.uint8), bound=self._constant)

    def holds_plans(self, node: Node) -> bool:
        """Rule out the candidates that no longer fit the node, and return whether any plan is left."""
        return node.rule_out(self._problem, self._grid.candidates["weight"])

    def tighten(self, node: Node, target: float, each: Callable = map) -> None:
        """Raise the node's bound by one round. A bound of `target` is enough."""
        if node.is_changed:
            self._pricer.price(node, self._pricer.resources_of(node), each=each)
        # Where restorations are hard, a hurried round first spreads what is known among the scenarios.
        if node.steps > SETTINGS.hard_steps and node.pricing_work > SETTINGS.dear_steps * len(node.pool.uses):
            self._round(node, target, each, node.steps // 100, 0.0)
        earlier_estimate = node.estimate
        # The dearer pricing is, the more it pays to bring good multipliers to it.
        paid, left_shares, node.pricing_work = self._round(
            node, target, each, node.steps, SETTINGS.master_share * node.pricing_work
        )
        bound, found = (paid + math.fsum(node.pool.sections[name]) for name in ("floor", "cheapest"))
        _note_progress(node, target, bound, found, earlier_estimate)
        _fix_by_reduced_costs(node, target, bound, left_shares)

    def probe(self, node: Node, target: float) -> float:
        """Guess the bound of a new child from the columns that it has. The guess is infinite once the time is up."""
        if self._stop[0] or not self.holds_plans(node):
            return math.inf
        self._pricer.price(node, self._pricer.resources_of(node))
        node.is_changed = False
        self._solve_master(node, target, len(node.pool.columns) + SETTINGS.probe_work)
        return node.estimate

    def _solve_master(self, node: Node, target: float, max_work: float) -> float:
        """Improve the node's multipliers. Return the part of the bound that is not the scenarios' priced costs."""
        fixed = self._constant + float(self._grid.candidates["charge"][node.choices == IN].sum())
        enough = target - fixed + 1e-4 * (target - node.bound)
        totals = solve_master(node, self._grid, self._split, self._problem.allowance, enough, int(max_work), self._stop)
        node.estimate = fixed + float(totals["bound"])
        return fixed + float(totals["plan_part"])

    def _round(self, node: Node, target: float, each: Callable, steps: int, work: float) -> _Round:
        """Solve the master problem with at least this work, and price with these steps for each restoration."""
        _set_efforts(node.pool)
        paid = self._solve_master(node, target, max(work, SETTINGS.work_per_column * (len(node.pool.columns) + 1000)))
        can_fix = (1 - SETTINGS.ascent_share) * node.reduced_costs >= target - node.estimate
        ascent_shares, resources = np.where(can_fix, SETTINGS.ascent_share, 1.0), self._pricer.resources_of(node)
        self._pricer.raise_multipliers(node, resources, ascent_shares)
        to_gain = max(min(node.estimate, target) - node.bound, 0.1 * (target - node.bound), 0.0)
        work_before = node.work
        self._pricer.price(node, resources, steps, SETTINGS.tolerance * to_gain / target if target > 0 else 0.0, each)
        return _Round(paid, 1 - ascent_shares, node.work - work_before)


def _set_efforts(pool: Pool) -> None:
    """Give each scenario work in proportion to its cost, measured against those that restore anything."""
    sections = pool.sections
    owners = np.repeat(np.arange(len(sections)), sections["columns"])
    costs = sections["cheapest"][np.bincount(owners, pool.columns["uses"] > 1, len(sections)) > 0]
    relative_costs = sections["cheapest"] * costs.sum() / ((costs**2).sum() + 1e-300)
    sections["effort"] = np.clip(relative_costs, 0.03, 2) if len(costs) else 1.0


def _note_progress(node: Node, target: float, bound: float, found: float, earlier_estimate: float) -> None:
    """Take the bound of a round, which would have been `found` if no restoration had been cut short."""
    node.shortfall = max(node.estimate - found, 0.01 * (target - bound))
    node.idle_rounds = 0 if bound > node.bound + 0.02 * (target - node.bound) else node.idle_rounds + 1
    node.bound = max(node.bound, bound)
    needs_steps = found - bound > max(2 * (node.estimate - found), 0.1 * (target - node.bound))
    if needs_steps and node.steps < SETTINGS.most_steps:
        node.steps, node.idle_rounds = 3 * node.steps, 0
    doubt = node.estimate - node.bound + abs(node.estimate - earlier_estimate)
    node.is_worked_out = (
        doubt < SETTINGS.worked_out * (target - node.estimate) or node.idle_rounds > SETTINGS.idle_rounds
    )


def _fix_by_reduced_costs(node: Node, target: float, bound: float, left_shares: np.ndarray) -> None:
    """Decide the candidates whose other choice would lift the bound to the target. That takes a third off a proof."""
    is_free = node.choices == FREE
    reduced_costs = np.where(is_free, node.reduced_costs, 0)
    is_needed = is_free & (bound - reduced_costs >= target) & (bound < target)
    node.choices[is_free & (bound + left_shares * reduced_costs >= target)] = OUT
    node.choices[is_needed], node.is_changed = IN, bool(is_needed.any())
