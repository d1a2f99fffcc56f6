"""The expected indices when each remote switch, recloser and fuse fails on demand with some chance.

One that fails acts as a manual switch. With few devices every set of failed ones is scored, and else sets are drawn.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from switchopt.instances.network import Device, Network
from switchopt.instances.notices import gathering
from switchopt.instances.question.places import Candidate
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study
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

Failed = frozenset[int]


class Expectation(NamedTuple):
    evaluation: Evaluation
    events: Events | None


class FailingDevices:
    """`stop` ends the sampling early, once there are two samples."""

    def __init__(
        self,
        problem: Problem,
        new: Sequence[Candidate],
        chance: float,
        manual_h: float,
        *,
        greedy: bool,
        stop: np.ndarray,
    ) -> None:
        network, self._chance, self._manual_h, self._greedy, self._stop = (
            problem.network,
            chance,
            manual_h,
            greedy,
            stop,
        )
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

    def _score(self, failed: Failed) -> Scoring:
        devices = [
            replace(device, kind="manual", switching_h=self._manual_h) if number in failed else device
            for number, device in enumerate(self._devices)
        ]
        problem = Problem(replace(self._network, devices=devices), self._study, given=True)
        with gathering(aloud=not failed):  # Every set of failed devices has the same warnings.
            simulator = Simulator(problem)
        return Scoring(Restorations(simulator, (), greedy=self._greedy).solve(steps=USUAL_STEPS / 20))

    def expect(self, seed: int, *, with_events: bool) -> Expectation:
        sound = self._score(frozenset())
        # The plan's own devices come first, and fuses last, since they are many and each matters little.
        ranked = sorted(
            self._may_fail, key=lambda own: (self._names[own] not in self._new, self._devices[own].kind == "fuse")
        )
        rises = {
            own: self._score(frozenset([own])).sums - sound.sums for own in ranked[: self._count] if not self._stop[0]
        }
        is_exact = len(self._may_fail) <= _MOST_ENUMERATED or self._chance in (0, 1)
        zero = 0 * sound.sums
        total, weights, errors, events = zero, list[float](), [], list[Events]()
        for failed, weight in self._all_sets() if is_exact else self._drawn_sets(seed):
            scoring = self._score(failed) if failed else sound
            # What the failed devices do each alone is known, so only the rest of a sample is left to chance.
            rest = scoring.sums - sum((rises[own] for own in failed if own in rises), zero)
            total, weights = total + weight * rest, [*weights, weight]
            errors.append(sound.system_indices(rest))
            events += [events_of(scoring.restorations)] if with_events else []
        mean = total / sum(weights) + self._chance * sum(rises.values(), zero)
        spreads = np.zeros(3) if is_exact else np.std(errors, axis=0, ddof=1) / math.sqrt(len(errors))
        rows = [
            {"device": self._names[own], "kind": self._devices[own].kind, "new": self._names[own] in self._new}
            | dict(zip(INDICES, sound.system_indices(rise).tolist(), strict=True))
            for own, rise in rises.items()
        ]
        evaluation = replace(
            sound.evaluation_of(mean),
            standard_error=None if is_exact else dict(zip(INDICES, spreads.tolist(), strict=True)),
            leans_on=tuple(sorted(rows, key=lambda row: -row["eens_kwh"])[:_MOST_LISTED]),  # type: ignore[operator]
        )
        if not with_events:
            return Expectation(evaluation, None)
        rates = np.concatenate([own.rates * weight / sum(weights) for own, weight in zip(events, weights, strict=True)])
        return Expectation(evaluation, Events(rates, np.vstack([own.effects for own in events])))

    def _all_sets(self) -> Iterator[tuple[Failed, float]]:
        size = len(self._may_fail)
        for count in range(size + 1):
            if weight := self._chance**count * (1 - self._chance) ** (size - count):
                yield from ((frozenset(failed), weight) for failed in combinations(self._may_fail, count))

    def _drawn_sets(self, seed: int) -> Iterator[tuple[Failed, float]]:
        rng, devices = np.random.default_rng(seed), np.array(self._may_fail)
        for number in range(self._count):
            if number < 2 or not self._stop[0]:
                yield frozenset(devices[rng.random(len(devices)) < self._chance].tolist()), 1.0
