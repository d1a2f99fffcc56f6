"""The expected indices when each remote switch, recloser and fuse fails on demand with some chance.

One that fails acts as a manual switch. With few devices every set of failed ones is scored, and else sets are drawn.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, zip_longest
from typing import Any, NamedTuple

import numpy as np

from switchopt.instances.network import Device, Network
from switchopt.instances.notices import gathering
from switchopt.instances.question.places import Candidate
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.restorations import USUAL_STEPS, Restorations
from switchopt.results.bad_years import INDICES, Events, events_of
from switchopt.results.indices import Evaluation
from switchopt.results.scoring import Scoring

_KINDS = ("remote", "recloser", "fuse")
_MOST_ENUMERATED = 10  # devices
_SCORED_BUSES = 100_000  # Samples, and devices that are failed alone, get this many buses of scoring each,
_LEAST_SAMPLES, _MOST_SAMPLES = 30, 1_000  # within these limits.
_MOST_LISTED = 20
_NEEDED_SAMPLES = 2  # A standard error needs this many, however short the time is.

Failed = frozenset[int]


class Expectation(NamedTuple):
    evaluation: Evaluation
    events: Events | None


@dataclass
class _Tally:
    """This adds up the scores of sets of failed devices, each with its weight."""

    keeps_events: bool
    sets: list[Failed] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)
    indices: list[np.ndarray] = field(default_factory=list)
    events: list[Events] = field(default_factory=list)
    doubts_kwh: list[float | None] = field(default_factory=list)
    weighted_sums: np.ndarray = field(default_factory=lambda: np.zeros(()))

    def add(self, failed: Failed, weight: float, scoring: Scoring) -> None:
        self.sets.append(failed)
        self.weights.append(weight)
        self.indices.append(scoring.system_indices(scoring.sums))
        self.doubts_kwh.append(scoring.doubt_kwh)
        self.weighted_sums = self.weighted_sums + weight * scoring.sums
        if self.keeps_events:
            self.events.append(events_of(scoring.restorations))

    def mean_of(self, values: Sequence[float]) -> float:
        return float(np.average(values, weights=self.weights))

    @property
    def doubt_kwh(self) -> float | None:
        is_exact = all(doubt is None for doubt in self.doubts_kwh)
        return None if is_exact else self.mean_of([doubt or 0.0 for doubt in self.doubts_kwh])

    @property
    def all_events(self) -> Events | None:
        if not self.keeps_events:
            return None
        shares = np.array(self.weights) / sum(self.weights)
        rates = np.concatenate([own.rates * share for own, share in zip(self.events, shares, strict=True)])
        return Events(rates, np.vstack([own.effects for own in self.events]))


class FailingDevices:
    """No score is begun that the clock has no time for, except the few that any answer needs."""

    def __init__(
        self, problem: Problem, new: Sequence[Candidate], chance: float, manual_h: float, *, greedy: bool, clock: Clock
    ) -> None:
        network = problem.network
        self._chance, self._manual_h, self._greedy, self._clock = chance, manual_h, greedy, clock
        self._network: Network = replace(network, catalogue=())
        self._study: Study = replace(problem.study, catalogue=(), force=(), forbid=())
        standing = {
            (device.line, device.at): (device, device.line + f"@{device.at}" * bool(device.at))
            for device in network.devices
        }
        for place in new:
            line = network.lines[place.line].id
            standing[line, place.at] = (
                Device(line, place.kind, place.at, None if place.trips else place.ready_h),
                place.id,
            )
        self._devices, self._names = [own[0] for own in standing.values()], [own[1] for own in standing.values()]
        self._new = {place.id for place in new}
        self._may_fail = [number for number, device in enumerate(self._devices) if device.kind in _KINDS]
        self._count = min(max(_SCORED_BUSES // len(network.buses), _LEAST_SAMPLES), _MOST_SAMPLES)
        self._first: Scoring | None = None  # Any scoring can turn sums into indices.
        self._rises: dict[int, np.ndarray] = {}  # by device: what it adds to the sums if it alone fails
        self._score_count, self._started_s = 0, clock.elapsed_s

    def expect(self, seed: int, *, with_events: bool) -> Expectation:
        """Return the expected indices, with the devices that they lean on the most."""
        enumerated = self._enumerate(with_events)
        tally = enumerated or self._sample(seed, with_events)
        mean = tally.weighted_sums / sum(tally.weights)
        for device, rise in self._rises.items():
            # What a device does alone is known, so it need not matter how often it happened to be drawn.
            mean += (self._chance - tally.mean_of([device in failed for failed in tally.sets])) * rise
        assert self._first is not None
        rises = {device: self._first.system_indices(rise) for device, rise in self._rises.items()}
        evaluation = self._first.evaluation_of(mean, tally.doubt_kwh)
        is_short = not enumerated and len(tally.sets) < self._count
        short_note = f"there was time for only {len(tally.sets)} of {self._count} samples of failed devices"
        evaluation = replace(
            evaluation,
            notes=(*evaluation.notes, *[short_note] * is_short),
            standard_error=None if enumerated else _standard_errors(tally, rises),
            leans_on=tuple(self._row(device, rises[device]) for device in _highest(rises)),
        )
        return Expectation(evaluation, tally.all_events)

    def _enumerate(self, with_events: bool) -> _Tally | None:
        """Score every set of failed devices, unless they are too many, or prove to be too many for the time."""
        sets, tally = self._all_sets(), _Tally(with_events)
        for done, (failed, weight) in enumerate(sets):
            left = len(sets) - done
            if done and left > _NEEDED_SAMPLES and not self._has_time_for(left):
                return None
            # A score that would not end in this share shows that there is only time for samples.
            tally.add(failed, weight, self._score(failed, min(left, 1 + _NEEDED_SAMPLES)))
        for device in self._ranked if sets else ():
            self._find_rise(device)
        return tally if sets else None

    def _all_sets(self) -> list[tuple[Failed, float]]:
        """Return each set that can fail with its chance, or none if they are too many."""
        size = len(self._may_fail)
        if self._chance == 1:
            return [(frozenset(self._may_fail), 1.0)]
        return [
            (frozenset(failed), self._chance**count * (1 - self._chance) ** (size - count))
            for count in range(size + 1 if size <= _MOST_ENUMERATED else 0)
            for failed in combinations(self._may_fail, count)
        ]

    def _sample(self, seed: int, with_events: bool) -> _Tally:
        """Draw sets of failed devices. They take turns with the single devices, so that a time limit leaves both."""
        rng, devices, tally = np.random.default_rng(seed), np.array(self._may_fail), _Tally(with_events)
        drawn = [frozenset(devices[rng.random(len(devices)) < self._chance].tolist()) for _ in range(self._count)]
        for done, failed in enumerate(drawn[:_NEEDED_SAMPLES]):
            tally.add(failed, 1.0, self._score(failed, _NEEDED_SAMPLES - done))
        for device, failed in zip_longest(self._ranked, drawn[_NEEDED_SAMPLES:]):
            if device is not None:
                self._find_rise(device)
            if failed is not None and (scoring := self._score_in_time(failed)):
                tally.add(failed, 1.0, scoring)
        return tally

    @property
    def _ranked(self) -> list[int]:
        """Give the devices to fail alone: the plan's own first, and fuses last, since each of them matters little."""
        ranked = sorted(
            self._may_fail, key=lambda own: (self._names[own] not in self._new, self._devices[own].kind == "fuse")
        )
        return ranked[: self._count]

    def _find_rise(self, device: int) -> None:
        if self._sound and (scoring := self._score_in_time(frozenset([device]))):
            self._rises[device] = scoring.sums - self._sound.sums

    @cached_property
    def _sound(self) -> Scoring | None:
        return self._score_in_time(frozenset())

    def _row(self, device: int, rise: np.ndarray) -> dict[str, Any]:
        name, kind = self._names[device], self._devices[device].kind
        return {"device": name, "kind": kind, "new": name in self._new} | dict(zip(INDICES, rise.tolist(), strict=True))

    def _has_time_for(self, scores: int) -> bool:
        return self._clock.remaining_s > scores * (self._clock.elapsed_s - self._started_s) / self._score_count

    def _score_in_time(self, failed: Failed) -> Scoring | None:
        """Return a score that the time limit has not cut short, if there is time for one."""
        scoring = self._score(failed, 1) if self._has_time_for(1) else None
        return None if self._clock.expired else scoring

    def _score(self, failed: Failed, needed: int) -> Scoring:
        """Score these failures in their share of the time, if this many scores are still needed."""
        devices = [
            replace(device, kind="manual", switching_h=self._manual_h) if number in failed else device
            for number, device in enumerate(self._devices)
        ]
        with self._clock.portion(1 / needed) as clock:
            problem = Problem(replace(self._network, devices=devices), self._study, given=True)
            with gathering(aloud=not self._score_count):  # Every set of failed devices has the same warnings.
                simulator = Simulator(problem, clock.flag)
            restorations = Restorations(simulator, (), greedy=self._greedy).solve(clock.flag, USUAL_STEPS / 20)
        scoring = Scoring(restorations)
        self._first, self._score_count = self._first or scoring, self._score_count + 1
        return scoring


def _standard_errors(tally: _Tally, rises: dict[int, np.ndarray]) -> dict[str, float]:
    """Return the standard error of each index. Only what the known rises leave of a sample is due to chance."""
    rests = [
        indices - sum(rises[device] for device in failed if device in rises)
        for failed, indices in zip(tally.sets, tally.indices, strict=True)
    ]
    return dict(zip(INDICES, (np.std(rests, axis=0, ddof=1) / math.sqrt(len(rests))).tolist(), strict=True))


def _highest(rises: dict[int, np.ndarray]) -> list[int]:
    return sorted(rises, key=lambda device: -rises[device][INDICES.index("eens_kwh")])[:_MOST_LISTED]
