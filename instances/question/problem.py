"""A network and a study turned into the question that every method answers."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from switchopt.instances.errors import InputError, some
from switchopt.instances.network import PROTECTIVE_KINDS, DeviceKind, Network
from switchopt.instances.question.demand import Demand
from switchopt.instances.question.places import UPSTREAM, Candidate, find_places, place_of
from switchopt.instances.question.preference import preferences
from switchopt.instances.question.study import Study, as_ids, check_number

Plan = tuple[int, ...]  # positions in `Problem.candidates`, ascending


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
    A `given` problem serves only to score plans, and so needs no prices.
    """

    def __init__(
        self,
        network: Network,
        study: Study = Study(),
        k: int | None = None,
        budget: float | None = None,
        *,
        also: Sequence[str] = (),
        given: bool = False,
    ) -> None:
        self.network, self.study, self.k, self.budget = network, study, k, budget
        self.catalogue, self.demand, self.given = (
            study.catalogue or network.catalogue,
            Demand.of(network, study),
            given,
        )
        self.places = find_places(network, study, self.catalogue)
        self.forced = self.find(study.force)
        forbidden = self._find_forbidden()
        if clash := [place.id for place in self.forced if place in forbidden]:
            raise InputError(f"{some(clash)}: both forced and forbidden")
        decided, allowed = {*self.forced, *forbidden}, set(self.find(also))
        taken = {(place.line, place.place) for place in self.forced}
        self.candidates = [
            place
            for place in self.places
            if (network.lines[place.line].candidate or (allowed and place in allowed))
            and not (decided and (place in decided or (place.line, place.place) in taken))
        ]
        self.exact_count = k is not None and study.objective != "cost"
        self._check_series()
        self._set_objective()
        self._set_budget()

    def with_limit(self, k: int | None = None, budget: float | None = None) -> "Problem":
        """Another number of switches, or another sum of money, where this one has a number or a sum."""
        other = copy.copy(self)
        other.k, other.budget = k, budget
        other._set_budget()
        return other

    def _find_forbidden(self) -> set[Candidate]:
        line_index = self.network.topology.line_index
        lines = {line_index[name] for name in self.study.forbid if name in line_index}
        single = self.find([name for name in self.study.forbid if name not in line_index], one_in_a_place=False)
        return {place for place in self.places if place.line in lines} | set(single)

    def _set_objective(self) -> None:
        """The objective is `base_charge`, the `charges` of the plan, and what the `demand` loses to faults."""
        self.base_charge, self.charges = self.demand.unavoidable(self.study.objective), [0.0] * len(self.candidates)
        if self.study.objective == "cost" and not self.given:
            self.charges = [self.study.annuity * cost for cost in self._costs(self.candidates)]
            self.base_charge += self.study.annuity * sum(self._costs(self.forced))

    def true_bound(self, bound: float) -> float:
        """A bound on the objective, from one on what the `demand` reckons. They differ only where money per customer
        meets values of load under the objective cost, and limits let restorations differ between load levels."""
        network = self.network
        has_limits = any(line.r_ohm or line.x_ohm or line.ampacity_a for line in network.lines) or any(
            bus.capacity_kva for bus in network.buses
        )
        if self.study.objective != "cost" or not (has_limits and self.study.use_ties and network.topology.ties):
            return bound
        share = self.demand.least_true_share
        return bound if share == 1 else self.base_charge + (bound - self.base_charge) * share

    def _set_budget(self) -> None:
        self.weights, self.allowance = [1.0] * len(self.candidates), float(len(self.candidates))
        if self.k is not None and self.budget is not None:
            raise InputError("give a number of switches (-k) or a budget in money (--budget), not both")
        if self.k is not None:
            check_number("k", self.k, whole=True)
            offered = self.most_devices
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
        spelled_out = {
            f"{lines[place.line].id}@{place.at}" + (f":{place.item}" if place.item else ""): place
            for place in self.places
            if place.at
        }
        return spelled_out | {place.id: place for place in self.places}

    def find(self, ids: Sequence[str], *, one_in_a_place: bool = True) -> list[Candidate]:
        """The places with these ids, or an error that says what is wrong with one."""
        found: dict[Candidate, None] = {}
        for name in as_ids("switches", ids):
            if name not in self._place_by_id:
                raise InputError(f"switch {name!r}: {self._why_not_a_place(name)}")
            if self._place_by_id[name] in found:
                raise InputError(f"switch {name!r} is given twice")
            found[self._place_by_id[name]] = None
        first: dict[tuple[int, int], Candidate] = {}
        for place in found if one_in_a_place else ():
            if first.setdefault((place.line, place.place), place) is not place:
                raise InputError(f"{first[place.line, place.place].id} and {place.id} stand in the same place")
        return list(found)

    def _why_not_a_place(self, name: str) -> str:
        line_index = self.network.topology.line_index
        spot = name.rpartition(":")[0]
        line = next(
            (
                line_index[part]
                for part in (name, name.rpartition("@")[0], spot, spot.rpartition("@")[0])
                if part in line_index
            ),
            None,
        )
        if line is None:
            return f"{self.network.name} has no such line"
        if offered := [place.id for place in self.places if place.line == line]:
            return f"the places on this line are {some(offered)}"
        if self.network.lines[line].normally_open and not self.study.use_ties:
            return "this is a tie, and ties are not used"
        return "no item of the catalogue can go on this line" if self.catalogue else "this line already has its switch"

    def plan_of(self, ids: Sequence[str]) -> Plan:
        """The plan that holds these switches. Forced ones may be named or not."""
        position = {candidate: index for index, candidate in enumerate(self.candidates if ids else ())}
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
            standing[forced.line][forced.place] = min(standing[forced.line].get(forced.place, math.inf), forced.ready_h)
        for feeder in network.topology.feeders:
            standing[network.topology.supply_line[feeder[0]]][UPSTREAM] = 0.0
        return dict(standing)

    @cached_property
    def protection(self) -> dict[tuple[int, int], DeviceKind]:
        """The existing and forced devices that trip, by line and place. Each feeder starts with one."""
        network, topology = self.network, self.network.topology
        found: dict[tuple[int, int], DeviceKind] = {
            (topology.supply_line[feeder[0]], UPSTREAM): "breaker" for feeder in topology.feeders
        }
        for device in network.devices:
            line = topology.line_index[device.line]
            if device.kind in PROTECTIVE_KINDS and not network.lines[line].normally_open:
                found[line, place_of(network, line, device.at)] = device.kind
        return found | {(forced.line, forced.place): forced.kind for forced in self.forced if forced.trips}

    @cached_property
    def exclusions(self) -> list[tuple[list[int], int]]:
        """Sets of candidates, each with the most that a plan may hold of it: one item in a place, and the
        reclosers on the path to each end of a feeder."""
        in_place, reclosers = defaultdict(list), defaultdict(list)
        for index, candidate in enumerate(self.candidates if self.catalogue else ()):
            in_place[candidate.line, candidate.place].append(index)
            if candidate.trips and candidate.kind == "recloser":
                reclosers[candidate.line].append(index)
        rows = [(members, 1) for members in in_place.values() if len(members) > 1]
        if self.study.max_in_series is None or not reclosers:
            return rows
        topology, standing = (
            self.network.topology,
            Counter(line for (line, _), kind in self.protection.items() if kind == "recloser"),
        )
        for end in (bus for feeder in topology.feeders for bus in feeder if topology.subtree_size[bus] == 1):
            path = [topology.supply_line[bus] for bus in topology.path_from_source(end)]
            members, room = (
                [index for line in path for index in reclosers.get(line, ())],
                self.study.max_in_series - sum(standing[line] for line in path),
            )
            if len(members) > max(room, 0):
                rows.append((members, max(int(room), 0)))
        return rows

    def allows(self, plan: Iterable[int]) -> bool:
        """Whether it keeps the budget and the `exclusions`."""
        chosen = set(plan)
        return self.spent(chosen) <= self.allowance and (
            not (chosen and self.exclusions) or len(self.with_room(chosen)) == len(chosen)
        )

    def is_legal(self, plan: Plan) -> bool:
        """Whether this plan answers the question: it is allowed, and it has all k devices where k is exact."""
        return (not self.exact_count or len(plan) == self.allowance) and self.allows(plan)

    def filled(self, plan: Plan) -> Plan:
        """Bring a plan that the `exclusions` have left short of k up to k, giving up its highest reclosers."""
        kept = sorted(plan, key=lambda index: len(self._exclusions_of[index]))
        while len(fullest := self._fullest_with(kept)) < self.allowance:
            kept.pop()
        return tuple(sorted(fullest[: int(self.allowance)]))

    def _check_series(self) -> None:
        topology, most = self.network.topology, self.study.max_in_series
        forced = {place.line: place.id for place in self.forced if place.trips and place.kind == "recloser"}
        if most is None or not forced:
            return
        standing = Counter(line for (line, _), kind in self.protection.items() if kind == "recloser")
        for line in standing:
            path = [topology.supply_line[bus] for bus in topology.path_from_source(topology.line_ends[line][1])]
            if sum(standing[above] for above in path) > most and (
                culprits := [forced[above] for above in path if above in forced]
            ):
                raise InputError(f"the forced {some(culprits)} would make more than {most} reclosers in series")

    @cached_property
    def most_devices(self) -> int:
        """The most devices that a plan can hold, the forced ones included."""
        return len(self._fullest_with([]) if self.exclusions else self.candidates) + len(self.forced)

    @cached_property
    def _exclusions_of(self) -> list[list[int]]:
        rows_of: list[list[int]] = [[] for _ in self.candidates]
        for row, (members, _) in enumerate(self.exclusions):
            for index in members:
                rows_of[index].append(row)
        return rows_of

    def _fullest_with(self, first: list[int]) -> list[int]:
        """These candidates, and then all others that there is room for. The lowest reclosers first fit the most."""
        rows_of = self._exclusions_of
        others = sorted(set(range(len(self.candidates))) - set(first), key=lambda index: (len(rows_of[index]), index))
        return self.with_room([*first, *others])

    def with_room(self, candidates: Iterable[int]) -> list[int]:
        """Those of these candidates that the `exclusions` have room for, when they are taken in this order."""
        held, taken = Counter[int](), []
        for index in candidates:
            if all(held[row] < self.exclusions[row][1] for row in self._exclusions_of[index]):
                taken.append(index)
                held.update(self._exclusions_of[index])
        return taken

    @cached_property
    def preferences(self) -> np.ndarray:
        """By bus, the number that decides between restorations of equal worth and with equal customers."""
        if not (self.study.use_ties and self.network.topology.ties):
            return np.zeros(len(self.network.buses))
        return preferences(self.network)

    @cached_property
    def inductive(self) -> bool:
        """Whether more load can only raise currents and lower voltages: no capacitors, shunt or series."""
        network = self.network
        return all(bus.q_kvar >= 0 for bus in network.buses) and all(line.x_ohm >= 0 for line in network.lines)


def question(network: Network, study: Study, k: int | None, budget: float | None) -> Problem:
    """A problem to be solved, which needs something to limit the number of switches."""
    if k is None and budget is None and study.objective != "cost":
        raise InputError("give the number of switches (-k) or a budget in money (--budget), or a --target")
    return Problem(network, study, k, budget)
