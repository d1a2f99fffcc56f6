"""This module defines a node of the split by stage, and says when more steps at it would gain little."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from switchopt.exact.stages.multipliers import Multipliers
from switchopt.exact.stages.proposals import Proposals
from switchopt.exact.stages.relaxation import Accuracy
from switchopt.exact.stages.settings import SETTINGS
from switchopt.exact.stages.steps import Centre

_ROUGH = Accuracy(is_rough=True)


@dataclass(frozen=True)
class Node:
    """A node holds the plans that its multipliers speak of. Its bound leaves out the charge of the forced devices."""

    centre: Centre
    bound: float
    use: np.ndarray  # by candidate: how much of it the blend holds
    peaks: tuple[float, ...] = ()  # its own highest bound after each burst
    peak_prices: np.ndarray | None = None  # of the purses, at the last of those
    first_bound: float = math.inf  # that of its parent
    is_root: bool = False
    is_mix: bool = False  # whether it is one of `mixes.py`, with no branch since
    accuracy: Accuracy = _ROUGH  # of its steps
    column_wait: int = 0  # the steps until it next looks for columns
    proof_work: int = 0  # of its last exact step
    rough_work: int = 0  # of the last rough step that was solved exactly too
    learnt: float = 0.0  # what its recent studies have gained, as a running mean

    @classmethod
    def root(cls, multipliers: Multipliers, subproblems: int) -> "Node":
        """Return the node of all plans."""
        centre = Centre(multipliers, Proposals(subproblems), SETTINGS.first_reach)
        return cls(centre, 0.0, np.zeros(len(multipliers.choices)), is_root=True)

    @property
    def multipliers(self) -> Multipliers:
        """Give the best so far."""
        return self.centre.multipliers

    @property
    def breaks_limits(self) -> bool:
        """Say whether its blend is still beyond one of its limits."""
        limits = self.multipliers.limits
        return bool((limits.signs * limits.count(self.use) > limits.most + SETTINGS.noise).any())

    def child(self, multipliers: Multipliers) -> "Node":
        """Return a node for some of its plans, which starts with its bound."""
        inherited = Node(self.centre.moved_to(multipliers), self.bound, self.use, first_bound=self.bound)
        return replace(inherited, accuracy=self.accuracy, rough_work=self.rough_work, learnt=self.learnt)

    def with_centre(self, **changes: Any) -> "Node":
        """Return it with these fields of its centre changed."""
        return replace(self, centre=replace(self.centre, **changes))

    def is_at_rest(self, target: float) -> bool:
        """Return whether its last step has shown that no multipliers nearby are notably better."""
        return self.centre.doubt < SETTINGS.resting_doubt * (target - self.bound)

    def is_worked_out(self, target: float) -> bool:
        """Return whether steps gain so little that branching promises more."""
        bursts = SETTINGS.root_bursts if self.is_root else SETTINGS.child_bursts
        is_rising = self.has_gained(target, bursts) or (len(self.peaks) < SETTINGS.most_bursts and self.breaks_limits)
        return not is_rising or (self.is_at_rest(target) and not self.is_learning(target))

    def is_learning(self, target: float) -> bool:
        """Return whether its recent studies have gained notably. One study looks at only some of the sectors."""
        return self.learnt > SETTINGS.least_gain * (target - self.bound)

    def has_gained(self, target: float, bursts: int) -> bool:
        """Return whether the last so many bursts have gained notably, or it has not had so many."""
        return len(self.peaks) <= bursts or self.gain_over(bursts) > SETTINGS.least_gain * (target - self.peaks[-1])

    def gain_over(self, bursts: int) -> float:
        """Return what the last so many bursts have gained, which is infinite until it has had more."""
        return self.peaks[-1] - self.peaks[-1 - bursts] if len(self.peaks) > bursts else math.inf
