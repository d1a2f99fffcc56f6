"""A node of the search: some candidates decided, and a bound on all the plans that agree with that."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from switchopt.exact.faults import program, responses
from switchopt.exact.faults.inquiry import Cursor, Inquiry, Mark, Starts
from switchopt.exact.faults.limits import Limits
from switchopt.exact.faults.pieces.partition import share_among_ties
from switchopt.exact.faults.pieces.space import pieces_for
from switchopt.exact.faults.pool import FREE, IN, OUT, Extent, Pool, empty_pool, joined, reserved
from switchopt.exact.faults.program import Program, improve_prices
from switchopt.exact.faults.responses import BLOCK, MOST_NEW, find_responses
from switchopt.exact.faults.scenarios import KINDS, NO_FUSE, build_split
from switchopt.exact.faults.wants import add_up_wants, share_out
from switchopt.instances.question.problem import Plan, Problem
from switchopt.models.kernels import Records, address_of
from switchopt.models.simulator.engine import Simulator, place_switches
from switchopt.models.simulator.sectors import find_cleared
from switchopt.models.simulator.values import stage_value

FIRST_STEPS, _MOST_STEPS = 10_000, 30_000_000
_SHARED_OUT = 0.6  # of the slack; the rest rules candidates out
_IDLE_STAKE = 0.1  # of a scenario that restores nothing, against one that does
_FLAT_STAKE = 0.05  # the part of a stake that does not depend on what the scenario costs
_PATIENCE = 0.03
_DEAR = 400  # steps of a search, for each entry of the linear program
_HARD_STEPS = 50_000
_TOLERANCE = 0.15  # of what the bound can still gain, by which a search may miss the cheapest response
_CHUNKS, _HARD_CHUNKS = 16, 96


@dataclass
class Node:
    choices: np.ndarray  # by candidate: OUT, FREE or IN
    pool: Pool
    x: np.ndarray  # by candidate
    most: np.ndarray  # by row of the `Limits`
    limit_prices: np.ndarray
    steps: int  # for each restoration
    bound: float = 0.0
    estimate: float = 0.0  # what the bound would be if the pool held every response
    slack: np.ndarray = field(default_factory=lambda: np.zeros(0))  # by candidate, at the last prices
    budget_price: float = 0.0
    idle_rounds: int = 0  # since its bound last rose
    is_worked_out: bool = False  # more rounds would add little
    is_changed: bool = False  # its pool is shared, or is for other choices
    work: int = 0
    search_work: int = 0  # of its last full search

    def child(self, decided: dict[int, int], most: np.ndarray | None = None) -> "Node":
        choices, most = self.choices.copy(), self.most if most is None else most
        choices[list(decided)] = list(decided.values())
        return replace(self, choices=choices, most=most, idle_rounds=0, is_worked_out=False, is_changed=True)


class Bounder:
    """Works on nodes. What it does to one depends on nothing else, so any thread may take any node."""

    def __init__(self, simulator: Simulator, stop: np.ndarray) -> None:
        self.simulator, self.stop, self._local = simulator, stop, threading.local()
        self.split, constant_stages = build_split(simulator)
        grid, scenarios = simulator.grid, self.split.scenarios
        self._resource_of = np.repeat(np.arange(len(self.split.provider_start) - 1), np.diff(self.split.provider_start))
        self.limits = Limits(simulator.problem)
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
            self.limits.most,
            np.zeros(len(self.limits.most)),
            FIRST_STEPS,
        )

    def rule_out(self, node: Node, problem: Problem) -> bool:
        """Decide against the candidates that no longer fit. Returns whether any plan is left."""
        choices, weights = node.choices, self.simulator.grid.candidates["weight"]
        left, room = problem.allowance - math.fsum(weights[choices == IN]), self.limits.room(node.most, choices)
        crowded = np.zeros(len(choices), bool)
        crowded[self.limits.crowded_out(room)] = True
        choices[(choices == FREE) & (crowded | (weights > left))] = OUT
        return self.limits.can_be_kept(room, choices, left) and not (
            problem.exact_count and (choices == FREE).sum() < left
        )

    def _states(self, choices: np.ndarray) -> np.ndarray:
        states = np.zeros(len(self.split.provider_start) - 1, np.uint8)
        provided = choices[self.split.providers]
        for choice in (FREE, IN):
            states[self._resource_of[provided == choice]] = choice
        states[NO_FUSE::KINDS] = IN - states[NO_FUSE::KINDS]
        return states

    def _given(self, node: Node) -> dict[str, Any]:
        """The fields of an `Inquiry` that all workers share."""
        states, starts = self._states(node.choices), Starts.zeros(len(node.pool.extents) + 1)
        for name in ("responses", "rows", "uses"):
            starts[name][1:] = node.pool.extents[name].cumsum()
        rates, wants = np.zeros((2, len(states)))
        return {"states": states, "old": node.pool, "old_starts": starts, "rates": rates, "wants": wants}

    def _inquiry(self, node: Node, given: dict[str, Any]) -> Inquiry:
        """This thread's own, with every device that the node allows."""
        if not hasattr(self._local, "inquiry"):
            sim, nothing = self.simulator.workspace(cache_mb=64, stop=self.stop), empty_pool(0)
            sim.settings["priced"] = sim.trial["listing"] = 1
            resources, listed = len(self.split.provider_start) - 1, len(sim.sectors) + len(sim.usable) + 2
            self._local.inquiry = Inquiry(
                sim=sim,
                pieces=pieces_for(sim),
                split=self.split,
                states=np.zeros(0, np.uint8),
                rates=np.zeros(0),
                wants=np.zeros(0),
                old=nothing,
                old_starts=Starts.zeros(0),
                new=nothing,
                cursor=Cursor.zeros(1),
                marks=Mark.zeros(resources),
                listed=np.zeros(listed, np.int64),
                keys=np.zeros(responses.MOST_RESPONSES, np.uint64),
                carrying=np.zeros(listed, np.int64),
            )
        inquiry = self._local.inquiry.replaced(**given)
        inquiry.sim.placed[:] = inquiry.sim.guards[:] = inquiry.sim.tally["work"] = inquiry.cursor["work"] = 0
        inquiry.cursor["searches"], inquiry.cursor["share_address"] = 1, address_of(share_among_ties)
        place_switches(inquiry.sim, np.flatnonzero(node.choices != OUT))
        return inquiry

    def search(
        self, node: Node, given: dict[str, Any], steps: int = 0, tolerance: float = 0.0, each: Callable = map
    ) -> None:
        """Give the node a pool that agrees with it, and with `steps` for each restoration also the cheapest
        responses at its prices."""
        old, starts = node.pool, given["old_starts"]

        def search_part(span: tuple[int, int]) -> tuple[list[Pool], int]:
            inquiry, (first, end), parts = self._inquiry(node, given), span, []
            sim, cursor = inquiry.sim, inquiry.cursor[0]
            cursor["steps"] = steps
            cursor["tolerance"], cursor["scenario"], cursor["searches"] = tolerance, first, steps > 0
            while cursor["scenario"] < end:
                columns = starts["responses"][end] - starts["responses"][first] + MOST_NEW * (end - first)
                uses = starts["uses"][end] - starts["uses"][first] + 12 * (end - first) + MOST_NEW * len(inquiry.listed)
                new = reserved(end - first, columns, uses)
                cursor["written"] = cursor["response"] = cursor["row"] = cursor["use"] = 0
                find_responses(inquiry.replaced(new=new), end)
                parts.append(
                    Pool(
                        new.extents[: cursor["written"]],
                        new.responses[: cursor["response"]],
                        new.rows[: cursor["row"]],
                        new.uses[: cursor["use"]],
                    )
                )
            return parts, int(cursor["work"] + sim.tally["work"][0])

        chunks = 1 if each is map else _HARD_CHUNKS if steps > _HARD_STEPS else _CHUNKS
        blocks = np.linspace(0, math.ceil(len(old.extents) / BLOCK), chunks + 1).astype(int)
        ends = np.unique(np.minimum(BLOCK * blocks, len(old.extents))).tolist()
        found = list(each(search_part, pairwise(ends)))
        node.pool = joined([empty_pool(0), *(part for parts, _ in found for part in parts)])
        node.work += sum(work for _, work in found) + 20_000

    def seed(self, node: Node, plan: Plan, steps: int, each: Callable) -> None:
        """Add the responses of a plan to the pool of the root."""
        choices = np.full(len(node.choices), OUT, np.uint8)
        choices[list(plan)] = FREE
        alone = replace(node, choices=choices, pool=empty_pool(len(self.split.scenarios)), work=0)
        self.search(alone, self._given(alone), steps, each=each)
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
        room = self.limits.room(node.most, node.choices)
        limits, members, kept = self.limits.for_program(room, is_free, node.x, node.limit_prices)
        resources = len(self.split.provider_start) - 1
        lists = (np.flatnonzero(is_free), variables, np.zeros(resources, np.int64), program.Supply.zeros(resources))
        return Program(self.simulator.grid, self.split, node.pool, totals, *lists, limits, members), kept

    def _set_stakes(self, extents: Records[Extent], uses: np.ndarray) -> None:
        """High prices are of use where much is left to gain, and where a response can use several resources."""
        restores = np.bincount(np.repeat(np.arange(len(extents)), extents["responses"]), uses > 1, len(extents)) > 0
        extents["stake"] = extents["worst"] = self._stakes * np.where(restores, 1.0, _IDLE_STAKE)
        extents["effort"] = 1.0
        if restores.any():
            costs = extents["known"][restores]
            extents["effort"] = np.clip(extents["known"] * costs.sum() / (costs @ costs + 1e-300), 0.03, 2)
            left = np.minimum(extents["known"] / (self._stakes + 1e-300), 1) ** 2
            extents["stake"] *= _FLAT_STAKE + (1 - _FLAT_STAKE) * left / max(left[restores].mean(), 1e-9)

    def tighten(self, node: Node, problem: Problem, target: float, each: Callable = map) -> None:
        """Raise the node's bound. One of `target` is enough."""
        if node.is_changed:
            self.search(node, self._given(node), each=each)
        # Where restorations are hard, a hurried round first spreads what is known among the scenarios.
        if node.steps > _HARD_STEPS and node.search_work > _DEAR * len(node.pool.uses):
            self._round(node, problem, target, each, node.steps // 100)
        self._round(node, problem, target, each, node.steps)

    def _round(self, node: Node, problem: Problem, target: float, each: Callable, steps: int) -> None:
        """Better prices for the pool, and then the cheapest responses at those prices."""
        pool, is_in = node.pool, node.choices == IN
        fixed = problem.base_charge + self.constant + float(self.simulator.grid.candidates["charge"][is_in].sum())
        self._set_stakes(pool.extents, pool.responses["uses"])
        linear, kept = self._program(node, problem, max(target - fixed, 1e-300) / (10 * (1 + node.x.sum())))
        # The dearer the searches are, the more it pays to bring good prices to them.
        is_dear = steps == node.steps and node.search_work > _DEAR * len(pool.uses)
        patience, periods = (_PATIENCE / 30, 150) if is_dear else (_PATIENCE, 40)
        improve_prices(
            linear, (target - fixed) * (1 + 1e-4) - 1e-4 * (node.bound - fixed), patience, periods, self.stop
        )
        totals = linear.totals[0]
        node.x, node.slack = np.where(is_in, 1.0, linear.variables["x"]), linear.variables["slack"].copy()
        node.limit_prices = np.zeros(len(node.most))
        node.limit_prices[kept], node.budget_price = linear.limits["price"], float(totals["budget_price"])
        node.work += int(totals["work"])

        part = 1.0 if target - node.bound > node.slack[node.slack < np.inf].max(initial=0) else _SHARED_OUT
        given = self._given(node)
        add_up_wants(self._inquiry(node, given))
        share_out(linear, given["states"], given["wants"], given["rates"], part)
        gap = max(min(fixed + totals["bound"], target) - node.bound, 0.1 * (target - node.bound), 0.0)
        work_before = node.work
        self.search(node, given, steps, _TOLERANCE * gap / target if target > 0 else 0.0, each)
        if steps < node.steps:
            return
        node.search_work = node.work - work_before
        bound = fixed + float(totals["plan_part"]) + math.fsum(node.pool.extents["floor"])
        found = fixed + float(totals["plan_part"]) + math.fsum(node.pool.extents["known"])
        node.idle_rounds = 0 if bound > node.bound + 0.02 * (target - node.bound) else node.idle_rounds + 1
        node.bound, node.estimate = max(node.bound, bound), fixed + float(totals["bound"])
        # The bound falls short of the estimate for want of responses, and for restorations that were cut short.
        if found - bound > max(2 * (node.estimate - found), 0.1 * (target - node.bound)) and node.steps < _MOST_STEPS:
            node.steps, node.idle_rounds = 3 * node.steps, 0
        node.is_worked_out = node.estimate - node.bound < 0.25 * (target - node.estimate) or node.idle_rounds > 12

        is_free = node.choices == FREE
        node.choices[is_free & (bound + (1 - part) * np.where(is_free, node.slack, 0) >= target)] = OUT
        node.choices[needed := is_free & (bound - node.slack >= target) & (bound < target)] = IN
        node.is_changed = bool(needed.any())
