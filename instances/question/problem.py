"""A network and a study turned into the question that every method answers."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from switchopt.instances.errors import InputError, some
from switchopt.instances.network import Device, Network
from switchopt.instances.question.study import Study, as_ids, check_number

# The three places on a line, as bits. On a tie, "upstream" is the from end.
UPSTREAM, MIDDLE, DOWNSTREAM = 1, 2, 4

Plan = tuple[int, ...]  # positions in `Problem.candidates`, ascending


@dataclass(frozen=True, slots=True)
class Candidate:
    """A place for a new switch, or a manual switch that can be upgraded."""

    id: str
    line: int
    place: int
    at: str | None
    upgrade: bool
    cost: float | None


@dataclass(frozen=True)
class Limits:
    """Electrical limits by position, infinite where there is none."""

    ampacity_a: np.ndarray
    capacity_kva: np.ndarray
    v_min_pu: np.ndarray


class Problem:
    """Choose among `candidates`, within `allowance`, to minimise the objective.

    Forced switches are no candidates: they stand among the existing devices, and their share of the
    budget and of the objective is already taken. Where `exact_count` holds, a plan spends all of the
    allowance, one for each switch. The switches in `also` are candidates whatever their lines say.
    """

    def __init__(
        self,
        network: Network,
        study: Study = Study(),
        k: int | None = None,
        budget: float | None = None,
        *,
        also: Sequence[str] = (),
    ) -> None:
        self.network, self.study, self.k, self.budget = network, study, k, budget
        self.places = _find_places(network, study)
        self.forced = self.find(study.force)
        forbidden = self._find_forbidden()
        if clash := [place.id for place in self.forced if place in forbidden]:
            raise InputError(f"{some(clash)}: both forced and forbidden")
        decided, allowed = {*self.forced, *forbidden}, set(self.find(also))
        self.candidates = [
            place
            for place in self.places
            if (network.lines[place.line].candidate or place in allowed) and place not in decided
        ]
        self.exact_count = k is not None and study.objective != "cost"
        self._set_objective()
        self._set_budget()

    def with_k(self, k: int) -> "Problem":
        other = copy.copy(self)
        other.k = k
        other._set_budget()
        return other

    def _find_forbidden(self) -> set[Candidate]:
        line_index = self.network.topology.line_index
        lines = {line_index[name] for name in self.study.forbid if name in line_index}
        single = self.find([name for name in self.study.forbid if name not in line_index])
        return {place for place in self.places if place.line in lines} | set(single)

    def _set_objective(self) -> None:
        """The objective is ``base_charge + sum of charges + scale * (unserved kW or customers) * hours``."""
        self.by_customers = self.study.objective == "saidi"
        self.scale, self.base_charge, self.charges = 1.0, 0.0, [0.0] * len(self.candidates)
        if self.by_customers:
            if not self.network.customers:
                raise InputError("the objective 'saidi' needs customers, and the network has none")
            self.scale = 1 / self.network.customers
        elif self.study.objective == "cost":
            self.scale = self.study.value_of_lost_load or 0.0
            self.charges = [self.study.annuity * cost for cost in self._costs(self.candidates)]
            self.base_charge = self.study.annuity * sum(self._costs(self.forced))

    def _set_budget(self) -> None:
        self.weights, self.allowance = [1.0] * len(self.candidates), float(len(self.candidates))
        if self.k is not None and self.budget is not None:
            raise InputError("give a number of switches (-k) or a budget in money (--budget), not both")
        if self.k is not None:
            check_number("k", self.k, whole=True)
            offered = len(self.candidates) + len(self.forced)
            if self.k > offered:
                raise InputError(f"k = {self.k} is above the number of candidates ({offered})")
            if self.k < len(self.forced):
                raise InputError(f"k = {self.k} is below the number of forced switches ({len(self.forced)})")
            self.allowance = float(self.k - len(self.forced))
        elif self.budget is not None:
            check_number("budget", self.budget)
            self.weights, forced_cost = self._costs(self.candidates), sum(self._costs(self.forced))
            # The hair of slack lets 0.1 + 0.2 fit a budget of 0.3.
            self.allowance = self.budget * (1 + 1e-12) - forced_cost
            if self.allowance < 0:
                raise InputError(f"the forced switches cost {forced_cost:g}, more than the budget")

    def _costs(self, places: Sequence[Candidate]) -> list[float]:
        if unpriced := [place.id for place in places if place.cost is None]:
            raise InputError(f"no cost for {some(unpriced)}: fill the cost column, or give --switch-cost")
        return [place.cost or 0.0 for place in places]

    @cached_property
    def _place_by_id(self) -> dict[str, Candidate]:
        lines = self.network.lines
        spelled_out = {f"{lines[place.line].id}@{place.at}": place for place in self.places if place.at}
        return spelled_out | {place.id: place for place in self.places}

    def find(self, ids: Sequence[str]) -> list[Candidate]:
        """The places with these ids, or an error that says what is wrong with one."""
        found: dict[Candidate, None] = {}
        for name in as_ids("switches", ids):
            if name not in self._place_by_id:
                raise InputError(f"switch {name!r}: {self._why_not_a_place(name)}")
            if self._place_by_id[name] in found:
                raise InputError(f"switch {name!r} is given twice")
            found[self._place_by_id[name]] = None
        return list(found)

    def _why_not_a_place(self, name: str) -> str:
        line_index = self.network.topology.line_index
        line = line_index.get(name, line_index.get(name.rpartition("@")[0]))
        if line is None:
            return f"{self.network.name} has no such line"
        if offered := [place.id for place in self.places if place.line == line]:
            return f"the places on this line are {some(offered)}"
        if self.network.lines[line].normally_open and not self.study.use_ties:
            return "this is a tie, and ties are not used"
        return "this line already has its switch"

    def plan_of(self, ids: Sequence[str]) -> Plan:
        """The plan that holds these switches. Forced ones may be named or not."""
        position = {candidate: index for index, candidate in enumerate(self.candidates)}
        places = [place for place in self.find(ids) if place not in self.forced]
        if barred := [place.id for place in places if place not in position]:
            raise InputError(f"{some(barred)}: forbidden, or not marked as a candidate")
        return tuple(sorted(position[place] for place in places))

    def switches_of(self, plan: Iterable[int]) -> list[Candidate]:
        """All the new switches of a plan, the forced ones too, in the order of the file."""
        chosen = [*self.forced, *(self.candidates[index] for index in plan)]
        return sorted(chosen, key=lambda place: (place.line, place.place))

    def spent(self, plan: Iterable[int]) -> float:
        return math.fsum(self.weights[index] for index in plan)

    @cached_property
    def standing_h(self) -> dict[int, dict[int, float]]:
        """For each line with existing or forced devices: place -> hours from which it can be used."""
        network = self.network
        standing: dict[int, dict[int, float]] = defaultdict(dict)
        for device in network.devices:
            line = network.topology.line_index[device.line]
            ready_h = device.ready_h(network.lines[line].normally_open)
            standing[line][place_of(network, line, device.at)] = ready_h
        for forced in self.forced:
            before_h = standing[forced.line].get(forced.place, math.inf)
            standing[forced.line][forced.place] = min(before_h, self.study.new_switch_h)
        for feeder in network.topology.feeders:
            standing[network.topology.supply_line[feeder[0]]][UPSTREAM] = 0.0
        return dict(standing)

    @cached_property
    def inductive(self) -> bool:
        """Whether more load can only raise currents and lower voltages: no capacitors, shunt or series."""
        network = self.network
        return all(bus.q_kvar >= 0 for bus in network.buses) and all(line.x_ohm >= 0 for line in network.lines)


def question(network: Network, study: Study, k: int | None, budget: float | None) -> Problem:
    """A problem to be solved, which needs something to limit the number of switches."""
    if k is None and budget is None and study.objective != "cost":
        raise InputError("give the number of switches (-k) or a budget in money (--budget)")
    return Problem(network, study, k, budget)


def place_of(network: Network, line: int, at: str | None) -> int:
    if at is None:
        return MIDDLE
    return UPSTREAM if network.buses[network.topology.line_ends[line][0]].id == at else DOWNSTREAM


def _find_places(network: Network, study: Study) -> list[Candidate]:
    switches: dict[str, list[Device]] = defaultdict(list)
    on_tie = {network.lines[tie].id for tie in network.topology.ties}
    for device in network.devices:
        if device.kind in ("remote", "manual") or device.line in on_tie:
            switches[device.line].append(device)

    places = []
    for position, line in enumerate(network.lines):
        if line.normally_open and not study.use_ties:
            continue
        cost = study.switch_cost if line.cost is None else line.cost
        if line.id not in switches:
            upstream_bus = network.buses[network.topology.line_ends[position][0]].id
            at = upstream_bus if study.placement == "upstream" else None
            places.append(Candidate(line.id, position, place_of(network, position, at), at, False, cost))
        elif study.switch_kind == "remote":
            manual = [device.at for device in switches[line.id] if device.kind == "manual"]
            for place, at in sorted((place_of(network, position, at), at) for at in manual):
                name = f"{line.id}@{at}" if at and len(manual) > 1 else line.id
                if name != line.id and name in network.topology.line_index:
                    raise InputError(f"{name!r} names both a line and a place on line {line.id!r}")
                places.append(Candidate(name, position, place, at, True, cost))
    return places
