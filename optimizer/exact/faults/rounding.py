"""This module draws whole plans from the fractional plan of a node."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from switchopt.exact.faults.nodes import Node
from switchopt.exact.limits import FREE, IN, Limits
from switchopt.instances.question.problem import Plan
from switchopt.models.simulator.engine import Simulator


class Rounder:
    def __init__(self, simulator: Simulator) -> None:
        self._problem, candidates = simulator.problem, simulator.grid.candidates
        self._weights, self._exclusions = candidates["weight"], Limits.of_rows(simulator.problem.exclusions)
        by_site = np.argsort(candidates["site"], kind="stable")
        self._by_speed = [by_site[candidates["speed"][by_site] == speed] for speed in np.unique(candidates["speed"])]

    def nearest(self, node: Node, x: np.ndarray) -> Plan:
        """Return the candidates with the most of x, as far as they fit."""
        problem, trial = self._problem, replace(node, choices=node.choices.copy(), limits=self._exclusions)
        order = np.lexsort((node.reduced_costs, -x.round(3))) if len(node.reduced_costs) else np.arange(len(x))
        # Without a budget, nothing but this threshold stops it.
        least = 0.2 if problem.budget is None and problem.k is None else 0.02
        wanted = order[(node.choices[order] == FREE) & (problem.exact_count | (x[order] > least))]
        left = problem.allowance - problem.spent(np.flatnonzero(node.choices == IN))
        for index in wanted.tolist():
            if trial.choices[index] == FREE and problem.weights[index] <= left:
                trial.choices[index], left = IN, left - problem.weights[index]
                if problem.exclusions:
                    trial.rule_out(problem, self._weights)
            elif problem.exact_count and left < 1:
                break
        return tuple(np.flatnonzero(trial.choices == IN).tolist())

    def samples(self, node: Node, count: int) -> Iterator[Plan]:
        """Yield plans by systematic sampling along the feeders, which about keeps each item's count in each subtree."""
        for starts in np.random.default_rng(0).random((count, len(self._by_speed))):
            drawn = np.zeros(len(node.x))
            for start, order in zip(starts, self._by_speed, strict=True):
                drawn[order] = np.diff(np.floor(start + node.x[order].cumsum()), prepend=0)
            yield self.nearest(node, node.x + drawn)
