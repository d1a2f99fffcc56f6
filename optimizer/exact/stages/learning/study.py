"""This module *studies* a subproblem: it solves it, learns where the solution claims too much, and solves it again."""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from switchopt.exact.stages.learning.layout import Layout
from switchopt.exact.stages.learning.notebook import Case, Note, Notebook
from switchopt.exact.stages.learning.teacher import Flaw, Teacher
from switchopt.exact.stages.learning.trials import Outage, Trials
from switchopt.exact.stages.lessons import Lessons
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.exact.stages.settings import SETTINGS
from switchopt.heuristics.search import Search
from switchopt.models.simulator.divisible.program import Checkpoint


class Kind(NamedTuple):
    """Flaws of one kind are likely to fare alike with their joints, or with their whole cores."""

    level: int
    mark: tuple | float  # where their ties meet, or the load that comes back
    first_wait: int  # Their first program comes with this sighting.


@dataclass
class Memo:
    """A memo keeps the studies of a subproblem from doing again what has come to nothing."""

    sound: Counter[Case] = field(default_factory=Counter)  # how often a case has had no flaw
    unmended: Counter[Case] = field(default_factory=Counter)  # how often its flaw has given no lesson
    # These are the scopes that have had a program, each with the bits of its sites, and what is left of that.
    programs: dict[tuple[Case, bytes], Checkpoint | None] = field(default_factory=dict)
    sightings: Counter[Kind] = field(default_factory=Counter)  # of flaws, less those that cores have mended


class Assignment(NamedTuple):
    """This asks for the study of one subproblem, at the prices of its copies."""

    number: int
    prices: np.ndarray
    lessons: Lessons
    memo: Memo
    least_gain: float  # A flaw that is worth less is left alone,
    least_excess: float  # and so is one that is less than this share of its claim.
    steps: int
    blended: Sequence[np.ndarray] = ()  # These solutions are studied first. Each says which copies it holds.


class Studied(NamedTuple):
    lessons: Lessons
    memo: Memo
    gain: float  # the most that its lessons have added to the value of one solution
    work: int


class _Finding(NamedTuple):
    case: Case
    flaw: Flaw
    weight: float  # what a unit of its load adds to the value

    @property
    def stake(self) -> float:
        return self.weight * self.flaw.excess


def study(search: Search, assignment: Assignment) -> Studied:
    """Learn lessons until a solution has no flaw left or the steps are spent, as the task of a worker."""
    if search.out_of_time:
        return Studied(assignment.lessons, assignment.memo, 0.0, 0)
    student = _Student(search, assignment)
    gains = [student.mend(is_held) for is_held in assignment.blended if student.has_work_left]
    for _ in range(SETTINGS.study_solves):
        if not (student.has_work_left and (gain := student.mend(student.cheapest()))):
            break
        gains.append(gain)
    return Studied(student.notebook.lessons, student.memo, max(gains, default=0.0), student.work)


class _Student:
    """Its loads are those of the simulator. The tables and lessons have them times the `_scale`."""

    def __init__(self, search: Search, assignment: Assignment) -> None:
        self._relaxation, self._assignment, self._stop = Relaxation.of(search), assignment, search._state.stop
        simulator, built = search._simulator, self._relaxation.tight(self._stop)
        own = built.subproblems[assignment.number]
        self._shares, self._levels = built.level_shares, simulator.levels_from_highest.tolist()
        self._layout, self._scale = Layout(simulator, built, own), float(own["tied_share"])
        self._trials = Trials(simulator, own, self._layout, self._relaxation.restorer(self._stop))
        self._teacher, self._solving_work = Teacher(self._layout, self._trials), 0
        self.notebook = Notebook(self._layout, self._scale, assignment.lessons)
        self.memo = copy.deepcopy(assignment.memo)

    @property
    def work(self) -> int:
        return self._trials.work + self._solving_work // SETTINGS.label_work_per_step

    @property
    def has_work_left(self) -> bool:
        return self.work < self._assignment.steps and not self._stop[0]

    @property
    def _accuracy(self) -> Accuracy:
        return Accuracy(is_rough=True, is_tight=True, lessons={self._assignment.number: self.notebook.lessons})

    def cheapest(self) -> np.ndarray:
        """Solve the subproblem, and return which of its copies the solution holds."""
        number, prices = self._assignment.number, self._assignment.prices
        solution = self._relaxation.solve(range(number, number + 1), prices, self._stop, self._accuracy)
        self._solving_work += solution.work
        return solution.is_used

    def mend(self, is_held: np.ndarray) -> float:
        """Learn from the worst flaws of the solution with these copies, and return what that adds to its value."""
        findings, gain = self._findings(is_held), 0.0
        for case, flaw, weight in (own for own in findings if own.stake >= SETTINGS.minor_flaw * findings[0].stake):
            mended = self._learn_by_program(case, flaw) or self._learn_by_cores(case, flaw)
            mended = mended or self._learn_by_search(case, flaw)
            self.memo.unmended[case] += not mended
            gain += weight * mended
            if not self.has_work_left:
                break
        return gain

    def _findings(self, is_held: np.ndarray) -> list[_Finding]:
        """Simulate the weightiest sectors of a solution in half the steps, and return the flaws, worst first.

        A case weighs half as much each time that it has come to nothing, so that others get their turn.
        """
        number, memo, least_gain = self._assignment.number, self.memo, self._assignment.least_gain
        claims = self._relaxation.claims(number, is_held, self._stop, self._accuracy)
        weights, is_used = self._scale * claims.hours[:, None] * self._shares, self._layout.sites_of(is_held)
        loads, last_work, findings = claims.restored / self._scale, self.work + self._assignment.steps // 2, []
        cases = [Case(*own) for own in np.argwhere(weights * loads > least_gain).tolist()]
        cases.sort(key=lambda case: -weights[case] * loads[case] * 0.5 ** (memo.sound[case] + memo.unmended[case]))
        for case in cases:
            if self.work > last_work or self._stop[0]:
                break
            if (flaw := self._flaw_of(case, float(loads[case]), is_used)) is None:
                memo.sound[case] += 1
            elif weights[case] * flaw.excess * 0.5 ** memo.unmended[case] > least_gain:
                findings.append(_Finding(case, flaw, float(weights[case])))
        return sorted(findings, key=lambda finding: -finding.stake)

    def _flaw_of(self, case: Case, claim: float, is_used: np.ndarray) -> Flaw | None:
        outage, own = Outage(case.top, self._levels[case.level]), is_used & self._layout.sites_below(case.top)
        least_excess = self._assignment.least_excess * claim
        flaw = Flaw(outage, own, claim, self._trials.best(outage, own, SETTINGS.flaw_tolerance * least_excess))
        return flaw if flaw.excess > least_excess else None

    def _learn_by_program(self, case: Case, flaw: Flaw) -> float:
        """Keep the lesson of the dark area's program if it mends enough. Return the load that it mends."""
        if flaw.excess < SETTINGS.least_program_excess * flaw.claim:
            return 0.0
        scope = self._teacher.scope_for_program(flaw)
        key = case._replace(top=int(scope.tops[0])), np.packbits(scope.is_allowed).tobytes()
        if key in self.memo.programs and self.memo.programs[key] is None:
            return 0.0
        most, _, checkpoint = self._teacher.by_program(flaw, scope, self.memo.programs.get(key))
        self.memo.programs[key] = None if checkpoint.is_done else checkpoint
        return self._keep_if_it_mends(case, flaw, Note(scope, most))

    def _learn_by_cores(self, case: Case, flaw: Flaw) -> float:
        """Keep the lesson of the solution's joints, or else of its whole cores. Return the load that it mends.

        Whole cores are for a flaw that has come back, since the search is quicker and lower for one that moves on.
        """
        if flaw.excess < SETTINGS.least_core_excess * flaw.claim:
            return 0.0
        teacher, cores = self._teacher, self._teacher.cores_of(flaw)
        meetings, by_joints = cores.meetings, partial(teacher.by_joints, flaw, cores)
        if meetings and (mended := self._try_if_due(case, flaw, by_joints, Kind(case.level, meetings, 1))):
            return mended
        # The load that was found tells flaws apart only if the search has come near the best.
        mark = round(flaw.verdict.found, 6) if flaw.is_mended_by(flaw.verdict.most) else meetings
        return self._try_if_due(case, flaw, partial(teacher.by_cores, flaw, cores), Kind(case.level, mark, 2))

    def _try_if_due(self, case: Case, flaw: Flaw, teach: Callable[[int], Note], kind: Kind) -> float:
        """Let a flaw of this kind have a program. Each one that fails doubles the wait for the next, and its work."""
        self.memo.sightings[kind] += 1
        times, rest = divmod(self.memo.sightings[kind], kind.first_wait)
        if rest or times.bit_count() != 1:
            return 0.0
        mended = self._keep_if_it_mends(case, flaw, teach(min(times * SETTINGS.core_steps, SETTINGS.most_core_steps)))
        self.memo.sightings[kind] -= mended > 0
        return mended

    def _learn_by_search(self, case: Case, flaw: Flaw) -> float:
        """Keep a lesson from the simulator if its search has shown enough of the flaw. Return what it mends."""
        if not flaw.is_mended_by(flaw.verdict.most):
            return 0.0
        note = self._teacher.by_search(flaw, self.notebook.notes_on(case))
        self.notebook.keep(case.level, note, tolerance=SETTINGS.lesson_margin * flaw.excess)
        return flaw.claim - note.most

    def _keep_if_it_mends(self, case: Case, flaw: Flaw, note: Note) -> float:
        """Keep a note if it mends enough of the flaw, and return the load that it mends."""
        if not flaw.is_mended_by(note.most):
            return 0.0
        self.notebook.keep(case.level, note, tolerance=SETTINGS.lesson_tolerance * flaw.excess)
        return flaw.claim - note.most
