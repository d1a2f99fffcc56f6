"""The scores of a plan with some of its devices failed, under one time limit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from switchopt.instances.network import Device
from switchopt.instances.notices import gathering
from switchopt.instances.question.places import Candidate
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.plan.restorations import USUAL_STEPS, Restorations
from switchopt.results.bad_years import Events
from switchopt.results.scoring import Scoring

_STEPS = USUAL_STEPS / 20  # There are many scores. What they leave in doubt is in the range of the result.

Failed = frozenset[int]  # by position in `FailureScores.devices`


class Standing(NamedTuple):
    """This is a device of the network or of the plan."""

    device: Device
    name: str
    is_new: bool


class Score(NamedTuple):
    """This keeps what is needed of a `Scoring`, which holds a whole simulator."""

    sums: np.ndarray
    doubt_kwh: float | None
    events: Events | None
    is_hurried: bool  # whether the time ran out before its work was done


def _standing(problem: Problem, new: Sequence[Candidate]) -> list[Standing]:
    """Return the devices that stand once the plan is built. An upgrade takes the place of the old device."""
    network = problem.network
    by_place = {
        (device.line, device.at): Standing(device, device.line + f"@{device.at}" * bool(device.at), is_new=False)
        for device in network.devices
    }
    for place in new:
        device = Device(network.lines[place.line].id, place.kind, place.at, None if place.trips else place.ready_h)
        by_place[device.line, device.at] = Standing(device, place.id, is_new=True)
    return list(by_place.values())


class FailureScores:
    """Each set of failed devices is scored once, unless it was hurried. A device that fails acts as a manual switch."""

    def __init__(
        self,
        problem: Problem,
        new: Sequence[Candidate],
        manual_h: float,
        clock: Clock,
        *,
        greedy: bool,
        with_events: bool,
    ) -> None:
        self.devices = _standing(problem, new)
        self._network = problem.network
        self._study = replace(problem.study, catalogue=(), force=(), forbid=())
        self._manual_h, self._greedy, self._with_events = manual_h, greedy, with_events
        self._clock, self._started_s = clock, clock.elapsed_s
        self._scores: dict[Failed, Score] = {}
        self._done = 0  # the scores so far, with those that were hurried
        self._first: Scoring | None = None

    @property
    def any_scoring(self) -> Scoring:
        """Give one of the scorings so far. Each can turn sums into indices."""
        assert self._first is not None
        return self._first

    def has_time_for(self, count: int) -> bool:
        """Return whether so many more scores would end in time, at the pace so far. The first has no pace yet."""
        spent_s = self._clock.elapsed_s - self._started_s
        return not self._done or self._clock.remaining_s > count * spent_s / self._done

    def needed(self, failed: Failed, share: float) -> Score:
        """Return a score however late it is. Its restorations get this share of the time that is left."""
        if failed not in self._scores:
            self._scores[failed] = self._score(failed, share)
        return self._scores[failed]

    def in_time(self, failed: Failed) -> Score | None:
        """Return a score that was not hurried, if one is known or can be found within the time limit."""
        score = self._scores.get(failed)
        if (score is None or score.is_hurried) and self.has_time_for(1):
            score = self._scores[failed] = self._score(failed, 1.0)
        return None if score is None or score.is_hurried else score

    def _score(self, failed: Failed, share: float) -> Score:
        devices = [
            replace(own.device, kind="manual", switching_h=self._manual_h) if number in failed else own.device
            for number, own in enumerate(self.devices)
        ]
        with self._clock.portion(share) as clock:
            problem = Problem(self._network._as_built(devices), self._study, given=True)
            with gathering(aloud=self._first is None):  # Every set of failed devices has the same warnings.
                simulator = Simulator(problem, clock.flag)
            restorations = Restorations(simulator, (), greedy=self._greedy).solve(clock.flag, _STEPS)
        scoring = Scoring(restorations)
        self._first, self._done = self._first or scoring, self._done + 1
        events, is_hurried = scoring.events if self._with_events else None, clock.expired and scoring.cut_short
        return Score(scoring.sums, scoring.doubt_kwh, events, is_hurried)
