"""The plan's variables, and what follows from them in every scenario.

switch[c] = 1   candidate c gets its new device
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from switchopt.instances.question.places import ANYWHERE, DOWNSTREAM, MIDDLE, UPSTREAM, Candidate
from switchopt.instances.question.problem import Problem

Term = Any  # a number, or a linear Pyomo expression


def is_number(term: Term) -> bool:
    return isinstance(term, (int, float))


def either(block: Any, terms: Sequence[Term]) -> Term:
    """The logical or of 0/1 terms:  max(terms) <= result <= min(1, sum(terms))."""
    if any(is_number(term) and term for term in terms):
        return 1
    unknown = [term for term in terms if not is_number(term)]
    if len(unknown) <= 1:
        return unknown[0] if unknown else 0
    result = block.either.add()
    block.logic.add(result <= sum(unknown))
    for term in unknown:
        block.logic.add(result >= term)
    return result


class Placement:
    """Terms in the `switch` variables."""

    def __init__(self, model: Any, problem: Problem) -> None:
        self._model, self.problem = model, problem
        self._offered: dict[int, list[Candidate]] = defaultdict(list)
        for candidate in problem.candidates:
            self._offered[candidate.line].append(candidate)
        self._terms: dict[tuple[str, ...], Term] = {}
        self._clears_line: dict[int, Term] = {}
        model.switch = pyo.Var(pyo.Any, domain=pyo.Binary, dense=False)
        model.either, model.logic = pyo.VarList(bounds=(0, 1)), pyo.ConstraintList()

    def has_device(self, line: int, at_h: float, places: int = ANYWHERE) -> Term:
        """In one of these places, and ready by then. A place holds one item at most, so its items add up."""
        standing = self.problem.standing_h.get(line, {})
        if any(place & places and ready_h <= at_h for place, ready_h in standing.items()):
            return 1
        offers = [offer for offer in self._offered[line] if offer.place & places and offer.ready_h <= at_h]
        if (key := tuple(offer.id for offer in offers)) not in self._terms:
            by_place = [self._any_of(offers, place=place) for place in (UPSTREAM, MIDDLE, DOWNSTREAM)]
            self._terms[key] = either(self._model, by_place)
        return self._terms[key]

    def _any_of(self, offers: list[Candidate], **traits: object) -> Term:
        alike = (offer for offer in offers if all(getattr(offer, name) == value for name, value in traits.items()))
        return sum(self._model.switch[offer.id] for offer in alike)

    def clears(self, line: int) -> Term:
        """Whether a temporary fault on the line trips a recloser."""
        topology = self.problem.network.topology
        if line not in self._clears_line:
            at_bus: dict[int, Term] = {}
            for bus in topology.feeders[topology.feeder_of[topology.line_ends[line][1]]]:
                own = topology.supply_line[bus]
                clears = self._clears_line[own] = self._clears_behind(
                    own, UPSTREAM, at_bus.get(topology.parent[bus], 0)
                )
                at_bus[bus] = self._clears_behind(own, DOWNSTREAM, self._clears_behind(own, MIDDLE, clears))
        return self._clears_line[line]

    def _clears_behind(self, line: int, place: int, before: Term) -> Term:
        """clears[behind] <= clears[before] + recloser, and clears[behind] <= 1 - fuse unless fuses are saved."""
        saves_fuses, standing = self.problem.study.fuse_saving, self.problem.protection.get((line, place))
        if standing and not (standing == "fuse" and saves_fuses):
            before = int(standing == "recloser")
        recloser, fuse = (self._any_of(self._offered[line], place=place, kind=kind) for kind in ("recloser", "fuse"))
        if saves_fuses or is_number(fuse):
            return either(self._model, [before, recloser])
        behind = self._model.either.add()
        self._model.logic.add(behind <= before + recloser)
        self._model.logic.add(behind <= 1 - fuse)
        return behind
