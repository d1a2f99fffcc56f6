"""This module finds all the restorations of one plan: roughly at first, and then ever better while there is time."""

import heapq
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from switchopt.models.kernels import Records
from switchopt.models.kernels.ahead import available_cores
from switchopt.models.simulator.divisible.branching import Care
from switchopt.models.simulator.divisible.program import Checkpoint
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import WORTH
from switchopt.models.simulator.plan.cases import Case, StageSectors, isolations_with_ties
from switchopt.models.simulator.plan.ceiling import ceiling_of
from switchopt.models.simulator.plan.nesting import Nesting
from switchopt.models.simulator.restoration.arcs import Arc
from switchopt.models.simulator.restoration.greedy import restore_greedily
from switchopt.models.simulator.restoration.search import restore_optimally
from switchopt.models.simulator.restoration.state import Restorer
from switchopt.models.simulator.sectors import (
    LINE_IS_CLEARED,
    Partition,
    find_cleared,
    partition_for,
    place_only,
    split_into_sectors,
)
from switchopt.models.simulator.settings import SETTINGS

USUAL_STEPS = SETTINGS.usual_steps

_NO_ARCS = Arc.zeros(0)
_LEAST_ROUND, _MOST_ROUND = 4, 64  # This many cases are tried again at a time, whatever the number of workers.
_BATCHES_AT_A_TIME = 256
_WORTH_THREADS = 100_000  # With fewer restorations times buses, the first tries are over before threads start.


class Effort(NamedTuple):
    """The last kW of a restoration are a subset-sum problem, so a search that may leave them ends far sooner."""

    tolerance_share: float  # of the feeder's worth
    steps: int


class Restored(NamedTuple):
    """This is the best restoration found so far. No other serves more worth than `most`."""

    arcs: Records[Arc]
    worth: float
    most: float
    is_exact: bool


class _Waiting(NamedTuple):
    """This case waits for a further try, on a heap."""

    negative_merit: float
    case: Case
    doubt: float  # on which that merit rests


class _Try(NamedTuple):
    restored: Restored
    steps: int


class Restorations:
    """`found` has an entry for each case that has been tried, and `hours` the fault hours a year of every case."""

    def __init__(
        self, simulator: Simulator, plan: Sequence[int], *, greedy: bool = False, feeders: Iterable[int] | None = None
    ) -> None:
        self.simulator, self.plan, self.greedy = simulator, plan, greedy
        self.partitions: dict[int, StageSectors] = {}
        self.hours: dict[Case, float] = {}
        self.found: dict[Case, Restored] = {}
        self._efforts: dict[Case, Effort] = {}  # of each case's last try
        self._alike: dict[tuple, list[Case]] = {}  # the cases by stage and level
        self._programs: dict[Case, Checkpoint] = {}  # of their dark areas
        self._tables: dict[int, np.ndarray] = {}  # by stage: its two tables, by level and sector
        self._nestings: dict[int, Nesting] = {}  # by stage
        self._local = threading.local()
        partition = partition_for(simulator.grid, simulator.sizes)
        place_only(partition.devices, plan)
        for feeder in range(len(simulator.grid.feeders)) if feeders is None else feeders:
            self._add_feeder(partition, feeder)
        # This says for each bus whether the temporary faults of its line are cleared.
        self.is_cleared = partition.devices.cleared & LINE_IS_CLEARED > 0

    def _add_feeder(self, partition: Partition, feeder: int) -> None:
        grid, span = partition.grid, partition.grid.feeders[feeder]
        start, end, first, last = int(span["start"]), int(span["end"]), span["stage_start"], span["stage_end"]
        find_cleared(partition.devices, feeder)
        for stage in range(first, last):
            offset, speed = grid.stages[stage]["offset"], grid.stages[stage]["speed"]
            sectors = partition.sectors[: split_into_sectors(partition, feeder, stage)].copy()
            places = grid.stage_rows["standing"][offset + start : offset + end]
            places = places | partition.devices.placed[speed, start:end] if speed >= 0 else places
            usable = grid.entries["line"][partition.usable[: partition.header["usable_count"]]].tolist()
            self.partitions[stage] = StageSectors(
                feeder, partition.sector_of[start:end].copy(), sectors, places, usable
            )
            for isolation, hours in isolations_with_ties(sectors) if usable else ():
                for level in range(len(grid.level_weights)):
                    self.hours[Case(stage, level, isolation)] = hours

    def keep_only(self, cases: Iterable[Case]) -> None:
        """Solve just these cases, also if they have no faults. The plan can then no longer be scored."""
        self.hours, self.found = dict.fromkeys(cases, 1.0), {}

    def of(self, case: Case) -> Restored:
        """Return what is known of this case, which is nothing if the time was up before its turn."""
        if case in self.found:
            return self.found[case]
        if case not in self.hours:
            return Restored(_NO_ARCS, 0.0, 0.0, True)
        partition = self.partitions[case.stage]
        roots, worths = partition.gray_roots(case.isolation), partition.sectors["subtree_worth"]
        return Restored(_NO_ARCS, 0.0, float(sum(worths[root] for root in roots)), not roots)

    def in_doubt(self) -> list[Case]:
        """Return the cases whose best restoration is not known for sure."""
        return [case for case in self.hours if not self.of(case).is_exact]

    def solve(self, stop: np.ndarray | None = None, steps: float = USUAL_STEPS, jobs: int = 0) -> "Restorations":
        """Try every case, and then those in doubt again, until `stop` is raised or these further `steps` are spent.

        A later call keeps what has been found. The tries depend on counted work alone, so `jobs` changes no result.
        """
        stop, jobs = np.zeros(1, np.uint8) if stop is None else stop, jobs or available_cores()
        grid, is_large = self.simulator.grid, self.simulator.grid.feeders["is_large"].tolist()
        for case in self.hours:
            tolerance_share = SETTINGS.search_tolerance * is_large[self.partitions[case.stage].feeder]
            self._efforts[case] = Effort(tolerance_share, SETTINGS.first_steps)
        self._alike = {key: list(cases) for key, cases in groupby(sorted(self.hours), key=lambda case: case[:2])}
        is_heavy = len(self.hours) * len(grid.buses) > _WORTH_THREADS * len(grid.feeders)
        with ThreadPoolExecutor(jobs) as pool:
            self._try_first(stop, pool.map if is_heavy and jobs > 1 else map)
            self._narrow(steps, stop, pool.map if jobs > 1 else map)
        return self

    def _try_first(self, stop: np.ndarray, each: Callable) -> None:
        """Give each case a try. Threads would go through all their tasks after the stop, so they get few at a time."""
        batches = [] if stop[0] else self._first_batches()
        for first in range(0, len(batches), _BATCHES_AT_A_TIME):
            if not stop[0]:
                self._try(batches[first : first + _BATCHES_AT_A_TIME], stop, each)

    def _first_batches(self) -> list[list[Case]]:
        """Return the cases that have had no try, those of large feeders one by one.

        A case that the time does not reach restores nothing, so the batches with the most at stake go first.
        """
        batches, is_large = list[list[Case]](), self.simulator.grid.feeders["is_large"].tolist()
        for (stage, _), cases in self._alike.items():
            untried = [case for case in cases if case not in self.found]
            batches += [[case] for case in untried] if is_large[self.partitions[stage].feeder] else [untried]
        return sorted(filter(None, batches), key=lambda batch: -sum(map(self._stake, batch)))

    def _weight(self, case: Case) -> float:
        return self.hours[case] * self.simulator.grid.level_weights[case.level]

    def _stake(self, case: Case) -> float:
        return self._weight(case) * self.partitions[case.stage].sectors["subtree_worth"][case.isolation.top]

    def _doubt(self, case: Case) -> float:
        return self.found[case].most - self.found[case].worth

    def _narrow(self, steps: float, stop: np.ndarray, each: Callable) -> None:
        """Try again, round after round, the cases that have the most weighted doubt for the work of their next try."""
        waiting: list[_Waiting] = []
        tried = {case: self._doubt(case) for case in self.found if not self.found[case].is_exact}
        while not stop[0]:
            for case, earlier_doubt in tried.items():
                if not self.found[case].is_exact and self._raise_effort(case, earlier_doubt):
                    heapq.heappush(waiting, _Waiting(-self._merit(case, earlier_doubt), case, self._doubt(case)))
            tried = {case: self._doubt(case) for case in self._next_round(waiting, steps)}
            if not tried:
                return
            steps -= self._try([[case] for case in tried], stop, each)
            for case in tried:
                self._hand_down(case)

    def _hand_down(self, outer: Case) -> None:
        """Give the bound of this case to those nested in it. Behind a weak tie, one program thus serves many faults."""
        if outer.stage not in self._nestings:
            self._nestings[outer.stage] = Nesting(self.simulator.grid, self.partitions[outer.stage])
        nesting, most = self._nestings[outer.stage], self.found[outer].most
        for case in self._alike[outer.stage, outer.level]:
            own = self.found.get(case)
            if own and not own.is_exact and own.most > most and nesting.holds(outer.isolation, case.isolation):
                self.found[case] = own._replace(most=max(most, own.worth))

    def _merit(self, case: Case, earlier_doubt: float) -> float:
        """Return the weighted doubt for each step of the next try. What annealing has left is mostly in the bound."""
        has_stalled = self._is_meshed(case) and self._doubt(case) > SETTINGS.stalled_share * earlier_doubt
        merit = self._weight(case) * self._doubt(case) / self._efforts[case].steps
        return merit / SETTINGS.growth if has_stalled else merit

    def _raise_effort(self, case: Case, earlier_doubt: float) -> bool:
        """Set the effort of the case's next try, and return whether it gets one. Work grows unless the doubt halved."""
        worth = self.simulator.grid.feeders["worth"][self.partitions[case.stage].feeder]
        doubt_share, steps = float(self._doubt(case) / (worth or 1.0)), self._efforts[case].steps
        tolerance_share = min(doubt_share / SETTINGS.growth, SETTINGS.growth * SETTINGS.search_tolerance)
        has_halved = self._doubt(case) < earlier_doubt / 2
        more_steps = steps if has_halved else min(SETTINGS.growth * steps, SETTINGS.most_steps)
        self._efforts[case] = Effort(tolerance_share if doubt_share > SETTINGS.exact_within else 0.0, more_steps)
        return has_halved or steps < SETTINGS.most_steps

    def _next_round(self, waiting: list[_Waiting], steps: float) -> list[Case]:
        """Take the most promising cases off the heap, as far as these steps pay for them."""
        cases, first_merit = list[Case](), self._highest_merit(waiting)
        while waiting and self._has_room(cases, is_urgent=self._highest_merit(waiting) >= first_merit / 2):
            if (own_steps := self._efforts[waiting[0].case].steps) > steps and cases:
                break
            case = heapq.heappop(waiting).case
            if own_steps <= steps:
                cases.append(case)
                steps -= own_steps
        return sorted(cases, key=lambda case: -self._efforts[case].steps)

    def _has_room(self, cases: list[Case], *, is_urgent: bool) -> bool:
        """The work of a program is not known ahead, and its bound may serve others. So a feeder gets few in a round."""
        programs = Counter(self.partitions[case.stage].feeder for case in cases if self._needs_program(case))
        most_cases = _MOST_ROUND if is_urgent else _LEAST_ROUND
        return len(cases) < most_cases and max(programs.values(), default=0) < _LEAST_ROUND

    def _needs_program(self, case: Case) -> bool:
        if case in self._programs:
            return not self._programs[case].is_done
        return case in self.found and bool(self.simulator.grid.feeders["is_large"][self.partitions[case.stage].feeder])

    def _is_meshed(self, case: Case) -> bool:
        return case in self._programs and self._programs[case].is_meshed

    def _highest_merit(self, waiting: list[_Waiting]) -> float:
        """Bring the top of the heap up to date, since a case may have got a lower bound while it waited."""
        while waiting and (doubt := self._doubt(waiting[0].case)) < waiting[0].doubt:
            first = waiting[0]
            heapq.heapreplace(waiting, _Waiting(first.negative_merit * doubt / first.doubt, first.case, doubt))
        return -waiting[0].negative_merit if waiting else 0.0

    def _try(self, batches: list[list[Case]], stop: np.ndarray, each: Callable) -> int:
        """Try each batch of cases from one stage, keep what is better than before, and return the steps spent."""
        spent = 0
        for tries in list(each(partial(self._try_batch, stop=stop), batches)):
            for case, (new, steps) in tries.items():
                old, spent = self.found.get(case), spent + steps
                if old is not None and not new.is_exact:
                    new = (new if new.worth > old.worth else old)._replace(most=min(new.most, old.most))
                if not new.is_exact and not stop[0]:
                    new = new._replace(most=max(min(new.most, self._most_by_tables(case)), new.worth))
                self.found[case] = new
        return spent

    def _most_by_tables(self, case: Case) -> float:
        """Bound a restoration by what the ties can carry. Among many ties, that is tighter than a search's bound."""
        partition, grid = self.partitions[case.stage], self.simulator.grid
        if case.stage not in self._tables:
            supply = self.simulator.supplies[partition.feeder]
            usable = np.isin(supply.entries["line"], partition.usable_ties)
            tops = partition.sectors["top"] - grid.feeders["start"][partition.feeder]
            tables = supply.at_top(usable, WORTH), supply.anywhere([usable], usable, WORTH)[0]
            self._tables[case.stage] = np.stack(tables)[..., tops]
        at_top, anywhere = self._tables[case.stage][:, case.level]
        return float(min(at_top[case.isolation.top], anywhere[partition.gray_roots(case.isolation)].sum()))

    def _restorer(self, stop: np.ndarray) -> Restorer:
        """Return the calling thread's own restorer."""
        if not hasattr(self._local, "restorer") or self._local.restorer.stop is not stop:
            restorer = self._local.restorer = self.simulator.restorer(stop, greedy=self.greedy)
            restorer.request["lists_arcs"] = restorer.area.partition.header["breaks_ties"] = 1
            place_only(restorer.area.partition.devices, self.plan)
        return self._local.restorer

    def _try_batch(self, cases: list[Case], stop: np.ndarray) -> dict[Case, _Try]:
        restorer, stage = self._restorer(stop), cases[0].stage
        if not stop[0]:
            split_into_sectors(restorer.area.partition, self.partitions[stage].feeder, stage)
        return {case: self._try_case(restorer, case) for case in cases if not stop[0]}

    def _try_case(self, restorer: Restorer, case: Case) -> _Try:
        """Search for one restoration. In a large feeder, each further try also works on a program that bounds it."""
        partition, most, steps = self.partitions[case.stage], self.of(case).most, 0
        if self._needs_program(case):
            care = Care(found=self.of(case).worth, steps=self._efforts[case].steps)
            ceiling = ceiling_of(self.simulator, partition, case, restorer.stop, care, self._programs.get(case))
            most, steps = min(most, ceiling.most), ceiling.work
            self._programs[case] = ceiling.checkpoint
        restored = self._search(restorer, case)
        restored = restored._replace(most=max(min(restored.most, most), restored.worth))
        return _Try(restored, steps + int(restorer.meter["work"]))

    def _best_that_fits(self, case: Case) -> Records[Arc]:
        """Return the best restoration so far that could serve this case. That of a fault further down often does."""
        best, partition = self.of(case), self.partitions[case.stage]
        for other in self._alike[case.stage, case.level] if case in self.found else ():
            if (own := self.of(other)).worth > best.worth and partition.can_feed(case.isolation, own.arcs):
                best = own
        return best.arcs

    def _search(self, restorer: Restorer, case: Case) -> Restored:
        request, outage, effort = restorer.request, restorer.area.outage, self._efforts[case]
        request["tolerance_share"] = effort.tolerance_share
        # Among so many routes the search will hardly end, so until its last try it leaves the work to annealing.
        factor = SETTINGS.meshed_factor if self._is_meshed(case) and effort.steps < SETTINGS.most_steps else 1
        request["max_steps"] = self.simulator.steps_for(effort.steps // factor)
        request["annealing_factor"] = self.simulator.steps_for(effort.steps) / request["max_steps"]
        given = self._best_that_fits(case)
        restorer.given_arcs[: len(given)], request["given_count"] = given, len(given)
        outage["level"], outage["black"], restorer.meter["work"] = case.level, max(case.isolation[1:]), 0
        best = (restore_greedily if self.greedy else restore_optimally)(restorer, case.isolation.top)
        arcs = restorer.best_arcs[: restorer.found["arc_count"]].copy()
        worth = float(self.partitions[case.stage].sectors["worth"][arcs["sector"]].sum())
        # The laterals are chosen once more for the list, and that search may be cut short by itself.
        if not restorer.found["is_cut_short"] and worth >= best * (1 - 1e-9):
            return Restored(arcs, worth, worth, True)
        return Restored(arcs, worth, max(float(restorer.found["most"]), worth), False)
