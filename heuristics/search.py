"""One worker's plan under construction, as the built-in steps and users' own steps see it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from switchopt.heuristics import moves
from switchopt.heuristics.moves import NONE, State
from switchopt.instances.errors import InputError
from switchopt.instances.question.problem import Plan
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import CUSTOMERS, WORTH
from switchopt.models.simulator.grid.regions import regions_of
from switchopt.models.simulator.objective.state import Evaluator
from switchopt.models.simulator.objective.values import feeder_value
from switchopt.models.simulator.sectors import place_only

_FEW_BUSES = 250  # A feeder with more is cut into regions, and compound moves jump only to their tops.
_REGIONS = 48


@dataclass(frozen=True)
class Scored:
    value: float
    plan: Plan

    def beats(self, other: "Scored | None") -> bool:
        """Better by more than rounding, so that the earlier of two equal plans stays."""
        return other is None or self.value < other.value - 1e-10 * abs(other.value)


def _landmarks(simulator: Simulator) -> np.ndarray:
    """By candidate, whether it is on a tie or at the top of a region. Regions share out a feeder's faults and load."""
    grid, faults = simulator.grid, simulator.grid.faults
    counts = grid.feeders["end"] - grid.feeders["start"]
    if counts.max(initial=0) <= _FEW_BUSES:
        return np.ones(len(grid.candidates), bool)
    sizes = (counts <= _FEW_BUSES).repeat(counts).astype(float)
    for part in (
        faults["line_rate"] + faults["temporary_rate"] + faults["bus_rate"],
        grid.loads[WORTH],
        grid.loads[CUSTOMERS],
    ):
        sizes += _REGIONS / 2 * part / (np.add.reduceat(part, grid.feeders["start"]).repeat(counts) + 1e-300)
    is_top = np.ones(simulator.sizes.sites, bool)
    is_top[: len(sizes)] = regions_of(grid.buses, sizes) == np.arange(len(sizes))
    return is_top[grid.candidates["site"]]


class Search:
    """What a construction or a local search works on. Switches go by id.

    Examples
    --------
    >>> from switchopt import Heuristic, solve
    >>> def first_that_help(search):
    ...     for switch in search.free:
    ...         if search.fits(add=switch) and search.change(add=switch) < 0:
    ...             search.move(add=switch)
    >>> solve("b4", k=2, method=Heuristic(first_that_help), starts=1).switches
    ('S3', 'S5')
    """

    def __init__(self, simulator: Simulator, stop_flag: np.ndarray) -> None:
        self._simulator = simulator
        self._problem = problem = simulator.problem
        evaluator, count = simulator.search_evaluator(stop_flag, estimates=True), len(problem.candidates)
        exclusions = moves.Exclusion.zeros(len(problem.exclusions))
        exclusions["most"] = [most for _, most in problem.exclusions]
        pairs = sorted((index, row) for row, (members, _) in enumerate(problem.exclusions) for index in members)
        members, rows = np.array(pairs, np.int64).reshape(-1, 2).T
        self._state = State(
            grid=simulator.grid,
            evaluator=evaluator,
            stop=stop_flag,
            status=moves.Status.zeros(1),
            # The spare one at the end is what a feeder of -1 finds.
            feeders=moves.FeederState.zeros(len(simulator.grid.feeders) + 1),
            slots=moves.Slot.zeros(count),
            order=np.arange(count),
            at_site=simulator.at_site,
            exclusions=exclusions,
            exclusions_start=np.searchsorted(members, np.arange(count + 1)),
            exclusions_of=rows.copy(),
            shortlist=np.zeros(count + 1, np.int64),
            scores=np.zeros(count),
            journal=np.zeros(2 * count + 1000, np.int64),
            trace=np.zeros((1000, 2)),
        )
        self._state.slots["is_landmark"] = _landmarks(simulator)
        self._feeder_values: dict[tuple[int, Plan], float] = {}
        self._status = self._state.status[0]
        self._status["allowance"], self._status["exact_count"] = problem.allowance, problem.exact_count
        self._restart(0, 0)
        self._status["tolerance"] = 1e-11 * self._status["value"] + 1e-300

    def _restart(self, seed: int, start: int, plan: Iterable[int] = ()) -> None:
        self._seed = np.random.SeedSequence(seed, spawn_key=(start,))
        self.__dict__.pop("rng", None)
        self._status["random"], self._status["evaluations"] = self._seed.generate_state(1, np.uint64)[0], 0
        self._status["trace_length"] = 0
        self._load(plan)

    def _load(self, plan: Iterable[int]) -> None:
        moves.load_plan(self._state, np.fromiter(plan, np.int64))

    def _feeder_value(self, feeder: int, switches: Plan) -> float:
        """A feeder's value with just these devices. The plan in hand must be loaded afresh after this."""
        evaluator, key = self._state.evaluator, (feeder, switches)
        if key not in self._feeder_values:
            place_only(evaluator.devices, switches)
            self._feeder_values[key] = feeder_value(evaluator, feeder)
        return self._feeder_values[key]

    def _simulated(self, feeder: int, switches: Plan) -> float:
        """A feeder's value with no restoration estimated."""
        place_only(self._without_estimates.devices, switches)
        return feeder_value(self._without_estimates, feeder)

    @cached_property
    def _without_estimates(self) -> Evaluator:
        return self._simulator.search_evaluator(self._state.stop, estimates=False)

    def _plan(self) -> Plan:
        return tuple(sorted(self._state.order[: self._status["count"]].tolist()))

    def _trace(self) -> np.ndarray:
        return self._state.trace[: self._status["trace_length"]] + np.array([0, self._problem.base_charge])

    def _scored(self) -> Scored:
        """Every plan leaves a search here. One that took a recloser too high up to reach k is mended first."""
        if self._problem.exact_count and self._status["count"] < self._problem.allowance:
            self._load(self._problem.filled(self._plan()))
        return Scored(self.value, self._plan())

    @cached_property
    def _index(self) -> dict[str | None, int]:
        return {None: NONE} | {candidate.id: index for index, candidate in enumerate(self._problem.candidates)}

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that depend on the seed and the number of the start alone."""
        return np.random.default_rng(self._seed)

    @property
    def value(self) -> float:
        """The objective of the plan as it stands."""
        if self._status["is_stale"]:
            self._load(self._plan())
        return float(self._status["value"]) + self._problem.base_charge

    @property
    def evaluations(self) -> int:
        return int(self._status["evaluations"])

    @property
    def switches(self) -> list[str]:
        """The switches placed so far, in file order. Forced ones are neither here nor in `free`."""
        return [self._problem.candidates[index].id for index in self._plan()]

    @property
    def free(self) -> list[str]:
        return [self._problem.candidates[index].id for index in np.flatnonzero(self._state.slots["on"] == 0)]

    @property
    def out_of_time(self) -> bool:
        """A long step should return soon after this turns true. Some tenths of a second later, `change` gives 0."""
        return bool(self._state.stop[0])

    def fits(self, *, add: str | None = None, remove: str | None = None) -> bool:
        """Whether the budget allows this move, and there is room for what it adds."""
        removed, added = self._resolve(add, remove)
        return self._problem.allows({*self._plan(), added} - {removed, NONE})

    def change(self, *, add: str | None = None, remove: str | None = None) -> float:
        """What the move would add to `value`. It counts as one evaluation."""
        return moves.try_move(self._state, *self._resolve(add, remove))

    def move(self, *, add: str | None = None, remove: str | None = None) -> None:
        if not self.fits(add=add, remove=remove):
            raise InputError(f"adding {add!r} would exceed the budget, or the room in its place or on its path")
        for index in self._resolve(add, remove):
            moves.flip(self._state, index)

    def _resolve(self, add: str | None, remove: str | None) -> tuple[int, int]:
        if add is None and remove is None:
            raise InputError("a move needs a switch to add, one to remove, or both")
        for name, installed in ((add, False), (remove, True)):
            if name not in self._index:
                raise InputError(f"{name!r} is not a candidate")
            if name is not None and bool(self._state.slots["on"][self._index[name]]) != installed:
                raise InputError(f"{name!r} is {'not' if installed else 'already'} in the plan")
        return self._index[remove], self._index[add]
