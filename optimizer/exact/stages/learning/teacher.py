"""This module makes a lesson of one sector for which the tree program *claims* a larger restoration than there is.

The program of the dark area gives a lesson that only other ties, or a smaller black sector, can escape. With the
solution's joints or its whole cores it gives lower ones, which a device in those escapes too. The simulator's search
gives the lowest, which most devices escape.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.learning.cores import Cores
from switchopt.exact.stages.learning.layout import Layout
from switchopt.exact.stages.learning.notebook import Note, Scope
from switchopt.exact.stages.learning.rays import rays_around, widened
from switchopt.exact.stages.learning.trials import Cap, Outage, Trials, Verdict
from switchopt.exact.stages.settings import SETTINGS
from switchopt.models.simulator.divisible.branching import Care
from switchopt.models.simulator.divisible.program import Checkpoint


class Flaw(NamedTuple):
    """A solution claims more after this outage than the verdict on its own devices has found."""

    outage: Outage
    is_used: np.ndarray  # by site, below the top alone
    claim: float
    verdict: Verdict

    @property
    def excess(self) -> float:
        """Give the most by which the claim could fall."""
        return self.claim - self.verdict.found

    @property
    def most_that_mends(self) -> float:
        """Give the highest load of a lesson that would be worth keeping."""
        return self.claim - SETTINGS.least_mended * self.excess

    def is_mended_by(self, most: float) -> bool:
        """Return whether a lesson with this load would be worth keeping."""
        return most <= self.most_that_mends

    def outage_from(self, tops: np.ndarray) -> Outage:
        """Return the same outage from the highest of these tops."""
        return self.outage._replace(top=int(tops[0]))


def _care_for(flaw: Flaw, goal_share: float, steps: int) -> Care:
    """Let a program end once no more than this share of the flaw is left, or once it cannot mend enough."""
    gap = SETTINGS.lesson_tolerance * flaw.excess / flaw.claim
    return Care(gap, flaw.verdict.found + goal_share * flaw.excess, flaw.most_that_mends, steps)


class Teacher:
    def __init__(self, layout: Layout, trials: Trials) -> None:
        self._layout, self._trials = layout, trials

    def scope_for_program(self, flaw: Flaw) -> Scope:
        """Allow the used ties, and all devices that leave the black sector in the way of those.

        If it is in nobody's way, and its top can move past little load, one scope serves all the sectors there.
        """
        layout, path = self._layout, self._alike_path(flaw)
        tops, sector_of = self._tops_around(flaw, path), self._trials.sectors_of(flaw.outage.top, flaw.is_used)
        is_black = sector_of == sector_of[flaw.outage.top]
        is_junction = is_black & layout.junctions_of(self._trials.usable_ends())
        in_the_way = np.flatnonzero(is_black & (layout.below(is_junction) > 0))
        is_allowed, loads = flaw.is_used | ~layout.is_tie, layout.vertices["below"]
        near = path[np.abs(loads[path] - loads[flaw.outage.top]) <= SETTINGS.lesson_margin * flaw.excess]
        if not len(in_the_way) and np.isin(tops, near).all():
            return Scope(near, is_allowed)
        return Scope(tops, is_allowed).without(np.append(in_the_way, tops), layout)

    def by_program(self, flaw: Flaw, scope: Scope, checkpoint: Checkpoint | None = None) -> Cap:
        """Return what the dark area's program lets come back in a scope. It may go on with an earlier one."""
        steps = max(SETTINGS.program_growth * checkpoint.work if checkpoint else 0, SETTINGS.program_steps)
        care = _care_for(flaw, goal_share=0.0, steps=min(steps, SETTINGS.most_program_steps))
        return self._trials.most_if_divisible(flaw.outage_from(scope.tops), scope.is_allowed, care, checkpoint)

    def cores_of(self, flaw: Flaw) -> Cores:
        """Return the cores of the solution that has this flaw."""
        layout, top = self._layout, flaw.outage.top
        sector_of = self._trials.sectors_of(top, flaw.is_used)
        return Cores(layout, sector_of, top, self._trials.usable_ends(), layout.lines_of(flaw.is_used))

    def by_joints(self, flaw: Flaw, cores: Cores, steps: int) -> Note:
        """Return a note on the plans without devices in the joints that matter."""
        scope, care = self.scope_for_program(flaw), _care_for(flaw, SETTINGS.joint_goal, steps)
        return self._by_margins(flaw, care, lambda _: scope, cores.joints)

    def by_cores(self, flaw: Flaw, cores: Cores, steps: int) -> Note:
        """Return a note on the plans without devices in the cores that matter."""
        tops = self._tops_around(flaw, self._alike_path(flaw))
        scope = Scope(tops, self.scope_for_program(flaw).is_allowed).without(tops, self._layout)
        care = _care_for(flaw, SETTINGS.core_goal, steps)._replace(heavy_load=SETTINGS.heavy_core * flaw.excess)
        return self._by_margins(flaw, care, lambda margin: scope.without(cores.black(margin), self._layout), cores.gray)

    def _by_margins(
        self, flaw: Flaw, care: Care, scope_at: Callable[[float], Scope], closed_at: Callable[[float], np.ndarray]
    ) -> Note:
        """Run a program in which some lines of a scope stay closed, and take out those that it relies on.

        It starts with the widest margin, and goes on with narrower ones in the branches that stay too high.
        """
        layout, trials, last_work, checkpoint = self._layout, self._trials, self._trials.work + care.steps, None
        for margin in (share * flaw.excess for share in SETTINGS.core_margins):
            scope = scope_at(margin)
            is_allowed = scope.without(closed_at(margin), layout).is_allowed
            cap = trials.most_if_divisible(flaw.outage_from(scope.tops), is_allowed, care, checkpoint)
            if cap.most <= flaw.claim - SETTINGS.enough_mended * flaw.excess or trials.work >= last_work:
                break
            checkpoint = cap.checkpoint.reopened(care.found)
        return Note(scope.without(cap.relied_on, layout), cap.most)

    def by_search(self, flaw: Flaw, notes: Iterable[Note]) -> Note:
        """Return a note on many plans, in which little more comes back. It may build on the first with a like load."""
        layout, trials, last_work = self._layout, self._trials, self._trials.work + SETTINGS.lesson_steps
        goal = flaw.verdict.most + SETTINGS.lesson_margin * (flaw.claim - flaw.verdict.most)
        tops = self._tops_for_search(flaw, goal)
        is_open = layout.sites_below(int(tops[0])) & ~layout.sites_at(tops) & ~layout.is_moot

        def is_harmless(is_allowed: np.ndarray) -> bool:
            return trials.stays_within(flaw.outage_from(tops), is_allowed, goal)

        first, margin = flaw.is_used, SETTINGS.lesson_margin * flaw.excess
        earlier = next((note.scope for note in notes if abs(note.most - flaw.verdict.most) <= margin), None)
        if earlier is not None and is_harmless(merged := first | (earlier.is_allowed & is_open)):
            first = merged
        rays = rays_around(layout, int(tops[-1]), flaw.is_used, is_open & ~first)
        widest = widened(first, rays, is_harmless, lambda: trials.work < last_work and not trials.out_of_time)
        verdict = trials.best(flaw.outage_from(tops), widest, SETTINGS.lesson_tolerance * flaw.excess)
        return Note(Scope(tops, widest), min(verdict.most, goal))

    def _has_own_supply(self, top: int) -> bool:
        """Return whether a tie can feed this subtree from the feeder's own group."""
        layout, entries = self._layout, self._layout.entries
        leads_in = layout.holds(top, entries["bus"]) & ~layout.holds(top, entries["tail"])
        return bool((leads_in & (entries["group"] == 0)).any())

    def _alike_path(self, flaw: Flaw) -> np.ndarray:
        """Return the path through the sector's top whose vertices have the same ties and capacitors below them.

        An outage from the highest of them leaves the most to restore, since it only takes more load off the feeder.
        """
        layout, vertices, top = self._layout, self._layout.vertices, flaw.outage.top
        every = np.arange(len(vertices))
        is_alike = layout.holds(every, top) | layout.holds(top, every)
        for counts in (layout.entries_below, layout.capacitors_below):
            is_alike &= counts == counts[top]
        if self._has_own_supply(top):  # The load that an outage from further up takes off is room for that tie.
            is_alike &= vertices["below"] <= vertices["below"][top] + SETTINGS.lesson_margin * flaw.excess
        return np.flatnonzero(is_alike)

    def _tops_around(self, flaw: Flaw, path: np.ndarray) -> np.ndarray:
        """Return the part of that path along which the top can move. The next device keeps half the way to move in."""
        layout, vertices, top = self._layout, self._layout.vertices, flaw.outage.top
        if vertices["standing"][top]:
            return np.array([top])
        cuts = np.flatnonzero((vertices["standing"][path] > 0) | np.isin(path, layout.lines_of(flaw.is_used)))
        own = int(np.searchsorted(path, top))
        above, below = cuts[cuts < own].max(initial=-1), cuts[cuts > own].min(initial=2 * len(path))
        return path[above + 1 : (own + below + 1) // 2]

    def _tops_for_search(self, flaw: Flaw, goal: float) -> np.ndarray:
        """Return the tops for which one search can speak, with no more than the goal restored.

        Among capacitors, less live load may break a limit. That must not be what holds the restoration back.
        """
        tops, own = self._tops_around(flaw, self._alike_path(flaw)), np.array([flaw.outage.top])
        is_inductive = self._layout.is_inductive
        if len(tops) == 1 or (self._has_own_supply(flaw.outage.top) and not is_inductive):
            return own
        found, most = self._trials.best(flaw.outage_from(tops), flaw.is_used, SETTINGS.lesson_tolerance * flaw.excess)
        return tops if most <= goal and (found > 0 or is_inductive) else own
