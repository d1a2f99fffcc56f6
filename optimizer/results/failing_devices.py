"""The expected indices when each remote switch, recloser and fuse fails on demand with some chance.

With few devices every set of failed ones is scored, and else sets are drawn. The *rise* of a device is what it adds
to a plan's sums if it alone fails.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from switchopt.results.bad_years import INDICES, Events
from switchopt.results.failure_scores import Failed, FailureScores, Score
from switchopt.results.indices import Evaluation

_KINDS = ("remote", "recloser", "fuse")
_MOST_ENUMERATED = 10  # devices
_SCORED_BUSES = 100_000  # Samples, and devices that are failed alone, get this many buses of scoring each,
_LEAST_SAMPLES, _MOST_SAMPLES = 30, 1_000  # within these limits.
_MOST_LISTED = 20
_NEEDED_SAMPLES = 2  # A standard error needs this many, however short the time is.


class Expectation(NamedTuple):
    evaluation: Evaluation
    events: Events | None


class _Case(NamedTuple):
    failed: Failed
    weight: float
    score: Score


class FailingDevices:
    """No score is begun that there is no time for, except the few that any answer needs."""

    def __init__(self, scores: FailureScores, chance: float, bus_count: int) -> None:
        self._scores, self._chance, devices = scores, chance, scores.devices
        self._may_fail = [number for number, own in enumerate(devices) if own.device.kind in _KINDS]
        self._count = min(max(_SCORED_BUSES // bus_count, _LEAST_SAMPLES), _MOST_SAMPLES)
        # The plan's own devices are failed alone first, and fuses last, since each of them matters little.
        ranked = sorted(self._may_fail, key=lambda own: (not devices[own].is_new, devices[own].device.kind == "fuse"))
        self._failed_alone = ranked[: self._count]

    def expect(self, seed: int) -> Expectation:
        """Return the expected indices, with the devices that they lean on the most."""
        enumerated = self._enumerate()
        cases = enumerated or self._sample(seed)
        rises, scoring = self._rises(self._failed_alone), self._scores.any_scoring
        mean = _mean(cases, (case.score.sums for case in cases))
        for device, rise in rises.items():
            # What a device does alone is known, so it need not matter how often it happened to be drawn.
            mean += (self._chance - _mean(cases, (device in case.failed for case in cases))) * rise
        evaluation = scoring.evaluation_of(mean, _doubt_kwh(cases))
        is_short = not enumerated and len(cases) < self._count
        short_note = f"there was time for only {len(cases)} of {self._count} samples of failed devices"
        evaluation = replace(
            evaluation,
            notes=(*evaluation.notes, *[short_note] * is_short),
            standard_error=None if enumerated else self._standard_errors(cases, rises),
            leans_on=self._leans_on(rises),
        )
        return Expectation(evaluation, _all_events(cases))

    def _enumerate(self) -> list[_Case]:
        """Score every set of failed devices. Return none if they are too many, or prove too many for the time."""
        sets, cases = self._all_sets(), list[_Case]()
        for failed, weight in sets:
            left = len(sets) - len(cases)
            if left > _NEEDED_SAMPLES and not self._scores.has_time_for(left):
                return []
            # A score that would not end in this share shows that there is only time for samples.
            cases.append(_Case(failed, weight, self._scores.needed(failed, 1 / min(left, 1 + _NEEDED_SAMPLES))))
        return cases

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

    def _sample(self, seed: int) -> list[_Case]:
        """Draw sets of failed devices. They take turns with the single devices, so that a time limit leaves both."""
        rng, devices = np.random.default_rng(seed), np.array(self._may_fail)
        drawn = [frozenset(devices[rng.random(len(devices)) < self._chance].tolist()) for _ in range(self._count)]
        cases = [
            _Case(failed, 1.0, self._scores.needed(failed, 1 / (_NEEDED_SAMPLES - done)))
            for done, failed in enumerate(drawn[:_NEEDED_SAMPLES])
        ]
        for turn, failed in enumerate(drawn[_NEEDED_SAMPLES:]):
            self._rises(self._failed_alone[turn : turn + 1])
            score = self._scores.in_time(failed)
            if score is None:  # Going on with only the sets that are known would favour those with few failures.
                break
            cases.append(_Case(failed, 1.0, score))
        return cases

    def _rises(self, devices: Sequence[int]) -> dict[int, np.ndarray]:
        """Return the rises of those devices whose scores are known, or can still be found in time."""
        sound = self._scores.in_time(frozenset())
        if sound is None:
            return {}
        alone = {device: self._scores.in_time(frozenset([device])) for device in devices}
        return {device: score.sums - sound.sums for device, score in alone.items() if score}

    def _standard_errors(self, cases: list[_Case], rises: dict[int, np.ndarray]) -> dict[str, float]:
        """Return the standard error of each index. Only what the known rises leave of a sample is due to chance."""
        indices_of = self._scores.any_scoring.system_indices
        own = {device: indices_of(rise) for device, rise in rises.items()}
        rests = [indices_of(case.score.sums) - sum(own.get(device, 0) for device in case.failed) for case in cases]
        return dict(zip(INDICES, (np.std(rests, axis=0, ddof=1) / math.sqrt(len(rests))).tolist(), strict=True))

    def _leans_on(self, rises: dict[int, np.ndarray]) -> tuple[dict[str, Any], ...]:
        """Return a row for each of the devices whose failure adds the most to the EENS."""
        rows: list[dict[str, Any]] = []
        for number, rise in rises.items():
            own, indices = self._scores.devices[number], self._scores.any_scoring.system_indices(rise).tolist()
            names = {"device": own.name, "kind": own.device.kind, "new": own.is_new}
            rows.append(names | dict(zip(INDICES, indices, strict=True)))
        return tuple(sorted(rows, key=lambda row: -row["eens_kwh"])[:_MOST_LISTED])


def _mean(cases: list[_Case], values: Iterable[Any]) -> Any:
    total = sum(case.weight * value for case, value in zip(cases, values, strict=True))
    return total / sum(case.weight for case in cases)


def _doubt_kwh(cases: list[_Case]) -> float | None:
    doubts = [case.score.doubt_kwh for case in cases]
    return None if all(doubt is None for doubt in doubts) else float(_mean(cases, (doubt or 0.0 for doubt in doubts)))


def _all_events(cases: list[_Case]) -> Events | None:
    """Return the events of all cases, each at its share of its rate, if they were kept."""
    total = sum(case.weight for case in cases)
    weighted = [(case.weight / total, case.score.events) for case in cases if case.score.events]
    if not weighted:
        return None
    rates = np.concatenate([share * events.rates for share, events in weighted])
    return Events(rates, np.vstack([events.effects for _, events in weighted]))
