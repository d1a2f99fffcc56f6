"""From the fractional plan of a node to whole ones."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from switchopt.exact.faults.bounder import Bounder
from switchopt.exact.faults.nodes import Node
from switchopt.exact.limits import FREE, IN
from switchopt.instances.question.problem import Plan, Problem

_LEAST_SHARE, _NEARLY_WHOLE = 0.02, 0.9
_MOST_DIVE_STEPS = 12


class Rounder:
    def __init__(self, bounder: Bounder, problem: Problem) -> None:
        self.bounder, self.problem, candidates = bounder, problem, bounder.simulator.grid.candidates
        by_site = np.argsort(candidates["site"], kind="stable")
        self._by_speed = [by_site[candidates["speed"][by_site] == speed] for speed in np.unique(candidates["speed"])]

    def nearest(self, node: Node, x: np.ndarray) -> Plan:
        """The candidates with the most of x, as far as they fit."""
        problem, trial = self.problem, replace(node, choices=node.choices.copy(), limits=self.bounder.limits)
        order = np.lexsort((node.slack, -x.round(3))) if len(node.slack) else np.arange(len(x))
        least = 0.2 if problem.budget is None and problem.k is None else _LEAST_SHARE
        wanted = order[(node.choices[order] == FREE) & (problem.exact_count | (x[order] > least))]
        left = problem.allowance - problem.spent(np.flatnonzero(node.choices == IN))
        for index in wanted.tolist():
            if trial.choices[index] == FREE and problem.weights[index] <= left:
                trial.choices[index], left = IN, left - problem.weights[index]
                if problem.exclusions:
                    self.bounder.rule_out(trial, problem)
            elif problem.exact_count and left < 1:
                break
        return tuple(np.flatnonzero(trial.choices == IN).tolist())

    def samples(self, node: Node, count: int) -> Iterator[Plan]:
        """By systematic sampling along the feeders, which about keeps the count of each item in each subtree."""
        for starts in np.random.default_rng(0).random((count, len(self._by_speed))):
            drawn = np.zeros(len(node.x))
            for start, order in zip(starts, self._by_speed, strict=True):
                drawn[order] = np.diff(np.floor(start + node.x[order].cumsum()), prepend=0)
            yield self.nearest(node, node.x + drawn)

    def dive(self, node: Node, target: float) -> Plan:
        """Take the candidates with the most of x, let the linear program choose the others anew, and so on."""
        trial = node
        for _ in range(_MOST_DIVE_STEPS):
            x = trial.x * (trial.choices == FREE)
            in_doubt = x * (x < _NEARLY_WHOLE)
            if in_doubt.max() < 1 - _NEARLY_WHOLE:
                break
            taken = np.flatnonzero(x >= in_doubt.max())
            children = trial.child(taken, -1, len(taken)), trial.child(np.array([in_doubt.argmax()]), 1, 0)
            deeper = next(
                (one for one in children if self.bounder.probe(one, self.problem, 2 * target) < math.inf), None
            )
            if deeper is None:
                break
            trial, node.work = deeper, node.work + deeper.work
        return self.nearest(trial, trial.x)
