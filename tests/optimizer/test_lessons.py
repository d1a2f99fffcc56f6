"""The lessons of the split by stage, on networks worked by hand and against the simulator."""

import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from factories import random_network, random_study, some_seeds, with_planning_data
from test_prover_parts import simulator_for
from test_tight_tables import simulated_stage
from test_worked_example import NETWORK

from switchopt import Bus, Device, Line, Network, Study, solve
from switchopt.exact.stages import settings
from switchopt.exact.stages.ascent import ascend
from switchopt.exact.stages.learning.cores import Cores
from switchopt.exact.stages.learning.curriculum import Curriculum
from switchopt.exact.stages.learning.layout import Layout
from switchopt.exact.stages.learning.notebook import Case, Note, Notebook, Scope
from switchopt.exact.stages.learning.rays import Ray, widened
from switchopt.exact.stages.learning.study import Assignment, Kind, Memo, _Student, study
from switchopt.exact.stages.learning.teacher import Flaw
from switchopt.exact.stages.learning.trials import Outage, Trials, Verdict
from switchopt.exact.stages.lesson_sets import MOST_LESSONS, WORD_BITS
from switchopt.exact.stages.lessons import NO_LESSONS, Lessons
from switchopt.exact.stages.multipliers import Multipliers
from switchopt.exact.stages.nodes import Node
from switchopt.exact.stages.relaxation import Accuracy, Relaxation
from switchopt.heuristics.search import Search
from switchopt.instances.network import Level
from switchopt.instances.question.problem import Problem
from switchopt.models.simulator import settings as simulator_settings
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import WORTH

NO_STOP = np.zeros(1, np.uint8)


class Pupil:
    """One subproblem, with all that it has learnt."""

    def __init__(self, search, number=0):
        self.search, self.relaxation, self.part = search, Relaxation.of(search), range(number, number + 1)
        self.lessons, self.memo = NO_LESSONS, Memo()
        self.candidate_of = self.relaxation.sharing.candidate_of[self.relaxation.copies_of(self.part)]

    def only(self, plan, prices=0.0):
        return np.where(np.isin(self.candidate_of, plan), prices, np.inf)

    def learn(self, prices):
        for _ in range(5):
            assignment = Assignment(self.part.start, prices, self.lessons, self.memo, 1e-9, 3e-3, 10**8)
            self.lessons, self.memo, gain, _ = study(self.search, assignment)
            if not gain:
                break
        return self

    def value(self, prices, **accuracy):
        accuracy = Accuracy(**{"is_tight": True, "lessons": {self.part.start: self.lessons}} | accuracy)
        return self.relaxation.solve(self.part, prices, NO_STOP, accuracy).value


def learnt_value(network, switches):
    simulator = simulator_for(len(switches), network)
    pupil = Pupil(Search(simulator, NO_STOP))
    prices = pupil.only(simulator.problem.plan_of(switches))
    return pupil.learn(prices).value(prices)


def test_the_example_in_the_manual():
    page = (Path(__file__).parents[2] / "docs/mathematics.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (b [ct ]+) \| (\d+) \| (\d+) \| (\d+) \|$", page, re.MULTILINE)
    simulator = simulator_for(3)
    pupil = Pupil(Search(simulator, NO_STOP))
    pupil.learn(pupil.only(simulator.problem.plan_of(["b", "t"])))
    for switches, *values in rows:
        plan = simulator.problem.plan_of(switches.split())
        found = [pupil.value(pupil.only(plan), lessons={}), pupil.value(pupil.only(plan)), simulator.value(plan)]
        assert found == pytest.approx([*map(float, values)], abs=0.5)
    assert len(rows) == 2
    (lesson,) = pupil.lessons.kept
    assert (lesson.tops.tolist(), lesson.most) == ([0], pytest.approx(0, abs=1e-3))
    assert pupil.candidate_of[lesson.escapes].tolist() == list(simulator.problem.plan_of(["c"]))


@pytest.mark.parametrize(("laterals_kw", "restored_kw"), [([300], 400), ([300, 30], 430), ([300, 60, 60], 460)])
def test_a_lateral_that_is_too_heavy_for_the_tie_stays_off(tune, laterals_kw, restored_kw):
    """The laterals hang on C behind fuses, and the tie has 100 kW to spare for them."""
    tune(settings, cap_steps=0)
    buses = [Bus(f"D{n}", 10, p_kw=kw) for n, kw in enumerate(laterals_kw)]
    lines = [Line(bus.id, "C", bus.id, candidate=False) for bus in buses]
    fuses = [Device(line.id, "fuse", "C") for line in lines]
    value = learnt_value(Network([*NETWORK.buses, *buses], [*NETWORK.lines, *lines], fuses), ["c", "t"])
    assert value == pytest.approx(3 * (700 + sum(laterals_kw) - restored_kw) + 400 + sum(laterals_kw), rel=1e-3)


def test_two_ties_cannot_share_a_sector(tune):
    """Q and R give 300 kVA each. X and Y have 100 kW, and F between them has 350 kW."""
    tune(settings, cap_steps=0)
    buses = [Bus("S", 10, True), *(Bus(name, 10, True, capacity_kva=300) for name in "QR"), Bus("A", 10)]
    buses += [Bus("F", 10), Bus("G", 10, p_kw=350), *(Bus(name, 10, p_kw=100) for name in "XY")]
    lines = [Line("a", "S", "A", 1, 1), Line("f", "A", "F"), Line("g", "F", "G"), Line("x", "F", "X")]
    lines += [Line("y", "F", "Y"), Line("q", "Q", "X", normally_open=True), Line("r", "R", "Y", normally_open=True)]
    assert learnt_value(Network(buses, lines), list("fxyqr")) == pytest.approx(350, abs=0.5)


def row_between_two_ties():
    """Q and R give 1000 kVA each, at the ends of a row of twenty buses of 100 kW. Only the line above it fails."""
    buses = [Bus("S", 10, True), *(Bus(name, 10, True, capacity_kva=1000.5) for name in "QR"), Bus("A", 10)]
    buses += [Bus(f"B{n}", 10, p_kw=100) for n in range(20)]
    lines = [Line("a", "S", "A", 1, 1), *(Line(f"b{n}", f"B{n - 1}" if n else "A", f"B{n}") for n in range(20))]
    lines += [Line("q", "Q", "B0", normally_open=True), Line("r", "R", "B19", normally_open=True)]
    return simulator_for(5, Network(buses, lines))


def test_a_core_leaves_a_margin_of_load_at_each_edge_of_its_sector():
    simulator = row_between_two_ties()
    built = Relaxation(simulator).built
    layout, sector_of = Layout(simulator, built, built.subproblems[0]), np.array([0, 1, 1, *[2] * 5, *[3] * 13])
    cores = Cores(layout, sector_of, 0, np.array([1, 20]), np.array([1, 3, 8]))
    assert cores.gray(0).tolist() == cores.joints(0).tolist() == [2, 4, 5, 6, 7, *range(9, 21)]
    assert cores.gray(150).tolist() == [5, 6, *range(10, 20)]
    assert cores.meetings == ((1,), (20,)) and not len(cores.black(0))
    # Without the second tie and the last device, the end of the row is no edge, and no joint either.
    alone = Cores(layout, np.minimum(sector_of, 2), 0, np.array([1]), np.array([1, 3]))
    assert alone.gray(150).tolist() == list(range(5, 21))
    assert (alone.joints(0).tolist(), alone.meetings) == ([], ())
    below_b5 = Cores(layout, np.where(np.arange(21) < 6, 0, 1), 0, np.array([20]), np.array([6]))
    assert below_b5.black(150).tolist() == [1, 2, 3, 4]


def test_only_a_device_in_the_middle_of_a_joint_escapes_its_lesson(tune):
    """One tie brings at most 1000 kW, and the other the 300 kW at its own end of the row."""
    tune(settings, cap_steps=0, study_solves=1, core_margins=(0.175,))
    tune(simulator_settings, heavy_sectors=0)
    simulator = row_between_two_ties()
    pupil = Pupil(Search(simulator, NO_STOP))
    prices = pupil.only(simulator.problem.plan_of(["b0", "q", "r"]))
    (lesson,) = study(pupil.search, Assignment(0, prices, NO_LESSONS, Memo(), 1e-9, 3e-3, 10**8)).lessons.kept
    escapes = {simulator.problem.candidates[index].id for index in pupil.candidate_of[lesson.escapes]}
    assert escapes == {f"b{n}" for n in range(4, 17)}
    assert lesson.most == pytest.approx(1300, rel=0.03)


def heavy_sector_behind_a_tie(k=3):
    """R gives 1000 kVA to T, with twelve laterals of 100 kW. Ten loads of 10 kW lie in a row between T and A."""
    buses = [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=1000.5), Bus("A", 10), Bus("T", 10)]
    buses += [*(Bus(f"B{n}", 10, p_kw=10) for n in range(10)), *(Bus(f"L{n}", 10, p_kw=100) for n in range(12))]
    lines = [Line("a", "S", "A", 1, 1), *(Line(f"b{n}", f"B{n - 1}" if n else "A", f"B{n}") for n in range(10))]
    lines += [Line("c", "B9", "T"), *(Line(f"l{n}", "T", f"L{n}") for n in range(12))]
    return simulator_for(k, Network(buses, [*lines, Line("t", "R", "T", normally_open=True)]))


def test_a_flaw_that_comes_back_gets_a_lesson_that_only_a_device_in_its_heavy_sector_escapes(tune):
    """The searches have no steps to widen their lessons, so the first flaw comes back once the switch has moved."""
    tune(settings, cap_steps=0, tightening_steps=0, lesson_steps=0)
    simulator = heavy_sector_behind_a_tie()
    pupil, plan_of = Pupil(Search(simulator, NO_STOP)), simulator.problem.plan_of
    pupil.learn(pupil.only(plan_of(["b2", "t"])))
    assert pupil.value(pupil.only(plan_of(["b7", "t"]))) == pytest.approx(300, abs=1)
    pupil.learn(pupil.only(plan_of(["b4", "t"])))
    escapes = {simulator.problem.candidates[index].id for index in pupil.candidate_of[pupil.lessons.kept[-1].escapes]}
    assert escapes == {f"l{n}" for n in range(12)}
    assert pupil.value(pupil.only(plan_of(["b7", "t"]))) == pytest.approx(simulator.value(plan_of(["b7", "t"])))


@pytest.mark.parametrize(("gap", "is_mended"), [(0.05, False), (1e-4, True)])
def test_a_tiny_flaw_gets_its_lesson_once_the_gap_is_tiny_too(tune, gap, is_mended):
    """The tables let 1000.5 kW come back, and the laterals add up to 1000 kW."""
    tune(settings, cap_steps=0, tightening_steps=0, least_flaw=0.0)
    simulator = heavy_sector_behind_a_tie(k=14)
    pupil, plan = (
        Pupil(Search(simulator, NO_STOP)),
        simulator.problem.plan_of(["c", "t", *(f"l{n}" for n in range(12))]),
    )
    curriculum, prices = Curriculum(pupil.relaxation), pupil.only(plan)
    (assignment,) = curriculum.next_assignments(prices, 300 * (1 - gap), 300)
    pupil.lessons = study(pupil.search, assignment).lessons
    assert simulator.value(plan) == pytest.approx(300)
    assert pupil.value(prices) == pytest.approx(300 if is_mended else 299.5, abs=0.05)


def test_each_program_that_fails_doubles_the_wait_for_the_next_and_its_work(tune):
    tune(settings, core_steps=10, most_core_steps=30)
    student = _Student(Search(heavy_sector_behind_a_tie(), NO_STOP), Assignment(0, None, NO_LESSONS, Memo(), 0, 0, 0))
    flaw, tries = Flaw(Outage(0, 0), None, 100.0, Verdict(0.0, 0.0)), []

    def failing(steps):
        tries.append((sighting, steps))
        return Note(None, flaw.claim)

    for sighting in range(1, 12):
        assert not student._try_if_due(Case(0, 0), flaw, failing, Kind(0, (), 2)), sighting
    assert tries == [(2, 10), (4, 20), (8, 30)]


def fork_between_two_ties(spans=1):
    """Q and R give 1000 kVA each. Both lead to F, behind which lie twenty loads of 100 kW. The spans above F fail."""
    buses = [Bus("S", 10, True), *(Bus(name, 10, True, capacity_kva=1000.5) for name in "QR"), Bus("F", 10)]
    buses += [*(Bus(f"A{n}", 10) for n in range(spans)), *(Bus(f"B{n}", 10, p_kw=100) for n in range(20))]
    lines = [Line(f"a{n}", f"A{n - 1}" if n else "S", f"A{n}", 1, 1) for n in range(spans)]
    lines += [Line("f", f"A{spans - 1}", "F"), *(Line(f"b{n}", "F", f"B{n}") for n in range(20))]
    lines += [Line(name.lower(), name, "F", normally_open=True) for name in "QR"]
    return simulator_for(spans + 23, Network(buses, lines))


def test_a_program_that_is_cut_short_goes_on_in_the_next_study(tune):
    tune(settings, cap_steps=0, tightening_steps=0, study_solves=1, least_core_excess=9.0)
    pupil = Pupil(Search(fork_between_two_ties(), NO_STOP))
    tune(settings, program_steps=0, program_growth=0)
    prices, lessons, memo, works = np.zeros(len(pupil.candidate_of)), NO_LESSONS, Memo(), []
    while not memo.programs or any(memo.programs.values()):
        _, memo, _, _ = study(pupil.search, Assignment(0, prices, lessons, memo, 1e-9, 3e-3, 10**8))
        works += [checkpoint.work for checkpoint in memo.programs.values() if checkpoint]
    assert len(memo.programs) == 1 and len(works) > 1 and works == sorted(set(works))


def test_one_lesson_serves_all_the_sectors_on_a_path_that_is_in_no_tie_s_way(tune):
    """The tables let both ties feed F, and the lesson only one. It holds wherever the switches above F are."""
    tune(settings, cap_steps=0, tightening_steps=0)
    simulator = fork_between_two_ties(spans=6)
    pupil, rest = Pupil(Search(simulator, NO_STOP)), ["f", "q", "r", *(f"b{n}" for n in range(20))]
    pupil.learn(pupil.only(simulator.problem.plan_of(["a3", *rest]), -1.0))
    (lesson,) = pupil.lessons.kept
    assert set(range(6)) <= set(lesson.tops.tolist()) and not lesson.escapes.any()
    assert lesson.most == pytest.approx(1000, rel=0.03)
    for switches in (["a1"], ["a2", "a5"]):
        plan = simulator.problem.plan_of([*switches, *rest])
        assert 0.95 * simulator.value(plan) < pupil.value(pupil.only(plan)) <= simulator.value(plan)


def loads_kept(*notes, tolerance=0.0):
    """Each note has its level, tops, allowed lines and load. Lines go by the vertices below them, in a row."""
    simulator = row_between_two_ties()
    built = Relaxation(simulator).built
    layout = Layout(simulator, built, built.subproblems[0])
    notebook = Notebook(layout, 0.5, NO_LESSONS)
    for level, tops, lines, most in notes:
        notebook.keep(level, Note(Scope(np.array(tops), layout.sites_at(np.array(lines))), most), tolerance)
    return [lesson.most / 0.5 for lesson in notebook.lessons.kept]


@pytest.mark.parametrize(
    ("other", "is_implied"),
    [
        ((0, [3, 4], [8, 9], 5.0), True),
        ((0, [4], [9], 6.0), True),
        ((0, [3, 4], [1, 8, 9], 6.0), True),  # A device above the tops changes nothing.
        ((0, [4, 5], [9], 6.0), False),
        ((1, [4], [9], 6.0), False),
        ((0, [4], [9], 4.0), False),
        ((0, [4], [9, 10], 6.0), False),
    ],
)
def test_a_lesson_implies_one_with_fewer_tops_more_load_and_fewer_devices(other, is_implied):
    note = 0, [3, 4], [8, 9], 5.0
    assert loads_kept(note, other) == ([5.0] if is_implied else [5.0, other[-1]])
    assert loads_kept(other, note) == ([5.0] if is_implied else [other[-1], 5.0])


def test_a_wider_lesson_takes_the_place_of_one_that_is_only_a_little_lower():
    narrow, wide = (0, [4], [9], 4.0), (0, [4], [8, 9], 5.0)
    assert (loads_kept(narrow, wide, tolerance=1.0), loads_kept(narrow, wide, tolerance=0.9)) == ([5.0], [4.0, 5.0])


def test_a_full_notebook_forgets_its_oldest_lessons():
    notes = [(number, [4], [9], float(number)) for number in range(MOST_LESSONS + 2)]
    assert loads_kept(*notes) == list(range(2, MOST_LESSONS + 2))


def test_rays_advance_together_and_close_in_on_the_site_that_helps():
    rays, trials = [Ray(np.arange(20), 4), Ray(np.arange(20, 40), 4)], []

    def is_harmless(is_allowed):
        trials.append(is_allowed)
        return not is_allowed[30]

    is_allowed = widened(np.zeros(40, bool), rays, is_harmless, lambda: True)
    assert np.flatnonzero(trials[0]).tolist() == [0, 1, 2, 3, 20, 21, 22, 23]
    assert np.flatnonzero(is_allowed).tolist() == list(range(30))
    assert len(trials) < 12


def test_rays_end_with_their_work():
    turns = iter([True, False])
    is_allowed = widened(np.zeros(20, bool), [Ray(np.arange(20), 4)], lambda _: True, lambda: next(turns))
    assert is_allowed.sum() == 4


def pupils_of(seed):
    """The subproblems of a random network in which ties meet limits. Each has learnt at a few random prices."""
    rng = np.random.default_rng(seed)
    chances = {"devices": 0.5, "reserves": 0.4, "capacitors": 0.5, "ratios": 0.3}
    sizes = {"size": int(rng.integers(8, 13)), "ties": int(rng.integers(2, 6))}
    network = random_network(seed, **sizes, **{name: rng.random() < chance for name, chance in chances.items()})
    if rng.random() < 0.4:
        network = with_planning_data(seed, network, catalogue=rng.random() < 0.5)
    simulator = Simulator(Problem(network, random_study(seed, devices=True, use_ties=True)))
    search, evaluator = Search(simulator, NO_STOP), simulator.evaluator(cache_mb=0)
    for own in Relaxation.of(search).tight(NO_STOP).subproblems:
        if own["levels"] and own["tied_share"] == 1 and own["measure"] == WORTH:
            pupil, scale = Pupil(search, int(own["number"])), simulated_stage(evaluator, own, ())
            for share in (0.02, 0.05, 0.15):
                pupil.learn(rng.random(len(pupil.candidate_of)) * share * scale)
            yield pupil, scale, lambda plan, own=own: simulated_stage(evaluator, own, plan)


def check_lessons(seed):
    """Return how many random sets of devices have had their least priced value raised by lessons."""
    rng, raised = np.random.default_rng(seed), 0
    for pupil, scale, simulated in pupils_of(seed):
        problem = pupil.search._problem
        for _ in range(3 * bool(pupil.lessons.kept)):
            allowed = problem.with_room(rng.permutation(np.unique(pupil.candidate_of)).tolist())[:8]
            prices = rng.random(len(pupil.candidate_of)) * scale / 40
            pupil.learn(pupil.only(allowed, prices))
            plans = [plan for size in range(len(allowed) + 1) for plan in combinations(allowed, size)]
            least = min(simulated(plan) + prices @ np.isin(pupil.candidate_of, plan) for plan in plans)
            value = pupil.value(pupil.only(allowed, prices))
            assert value <= least + 1e-7 * scale, seed
            raised += value > pupil.value(pupil.only(allowed, prices), lessons={}) + 1e-4 * scale
        at_random = (np.flatnonzero(rng.random(len(problem.candidates)) < share) for share in (0.3, 0.5, 0.7, 0.9))
        widest = (pupil.candidate_of[~lesson.escapes] for lesson in pupil.lessons.kept)
        for plan in (problem.with_room(own.tolist()) for own in (*at_random, *widest)):
            least = min(simulated(plan), simulated(()))
            assert pupil.value(pupil.only(plan)) <= least + 1e-7 * scale, seed
    return raised


@pytest.mark.parametrize("is_large", [False, True])
def test_no_plan_is_cheaper_in_the_simulator_than_the_lessons_say(tune, is_large):
    tune(settings, cap_steps=0)
    tune(simulator_settings, large_group_buses=0 if is_large else 600)
    assert sum(map(check_lessons, some_seeds(25))) >= 5


@pytest.mark.parametrize("is_large", [False, True])
def test_no_plan_is_cheaper_in_the_simulator_than_the_lessons_of_cores_say(tune, monkeypatch, is_large):
    """Each flaw has its cores tried at once, and gets no other lesson."""
    tune(settings, cap_steps=0, tightening_steps=0, least_core_excess=0.0)
    tune(simulator_settings, large_group_buses=0 if is_large else 600)

    def always(student, case, flaw, teach, kind):
        return student._keep_if_it_mends(case, flaw, teach(10**7))

    monkeypatch.setattr(_Student, "_try_if_due", always)
    for name in ("_learn_by_program", "_learn_by_search"):
        monkeypatch.setattr(_Student, name, lambda *_: 0.0)
    assert sum(map(check_lessons, some_seeds(25))) >= 5


def test_lessons_hold_when_their_searches_are_cut_short(tune):
    tune(settings, cap_steps=0, trial_steps=60, bounding_steps=400, lesson_steps=20_000)
    assert sum(map(check_lessons, range(25, 45))) >= 2


@pytest.mark.parametrize("levels", [(), (Level(0.3, 1), Level(0.7, 0.7))])
def test_the_labels_that_are_dropped_never_hold_the_cheapest_plan(tune, levels):
    tune(settings, cap_steps=0)
    lessons = 0
    for seed in some_seeds(8):
        network, rng = replace(random_network(seed, size=24, reserves=True), levels=levels), np.random.default_rng(seed)
        pupil = Pupil(Search(Simulator(Problem(network)), NO_STOP))
        allowed = [*rng.permutation(np.unique(pupil.candidate_of))[:6], *pupil.candidate_of[-2:]]
        prices = rng.random(len(pupil.candidate_of)) * pupil.value(pupil.only([])) / 40
        lessons += len(pupil.learn(pupil.only(allowed, prices)).lessons.kept)
        plans = [plan for size in range(len(allowed) + 1) for plan in combinations(allowed, size)]
        least = min(pupil.value(pupil.only(plan)) + prices @ np.isin(pupil.candidate_of, plan) for plan in plans)
        assert pupil.value(pupil.only(allowed, prices)) == pytest.approx(least)
    assert lessons >= 4


def taught_pupils():
    """Each comes with the prices that it has learnt at, its value there, and the limits on its passes."""
    for seed in range(11):
        pupil = Pupil(Search(Simulator(Problem(random_network(seed, size=40, reserves=True))), NO_STOP))
        prices = np.full(len(pupil.candidate_of), 100.0)
        full = pupil.learn(prices).value(prices)
        yield pupil, prices, full, pupil.relaxation._local.passes.program.sets.effort


def test_lessons_count_the_same_in_every_word_of_their_sets():
    """The lessons that fill the other places let everything come back."""
    rng, raised = np.random.default_rng(0), 0
    for pupil, prices, full, _ in taught_pupils():
        kept = pupil.lessons.kept
        for first in (WORD_BITS - 1, 2 * WORD_BITS + 7, MOST_LESSONS - len(kept)) if kept else ():
            fillers = [kept[0]._replace(most=1e12, escapes=rng.random(len(prices)) < 0.1) for _ in range(first)]
            assert pupil.value(prices, lessons={0: Lessons.of([*fillers, *kept])}) == pytest.approx(full)
        raised += full > pupil.value(prices, lessons={}) * (1 + 1e-4)
    assert raised >= 3


def test_a_strict_pass_that_has_to_drop_labels_never_lowers_the_value():
    for pupil, prices, full, effort in taught_pupils():
        for width in (4, 8, 16):
            effort["width"] = width
            assert pupil.value(prices, lessons={}) <= pupil.value(prices) <= full * (1 + 1e-9)


def test_a_pass_that_has_had_much_work_goes_on_with_fewer_labels():
    lowered = 0
    for pupil, prices, full, effort in taught_pupils():
        effort["narrow_width"], effort["wide_steps"] = 4, 0
        narrowed = pupil.value(prices)
        assert pupil.value(prices, lessons={}) <= narrowed <= full * (1 + 1e-9)
        lowered += narrowed < full * (1 - 1e-9)
    assert lowered >= 1


@pytest.mark.parametrize(("placement", "numbers"), [("upstream", range(24)), ("middle", range(78, 100))])
@pytest.mark.parametrize("levels", [(), (Level(0.3, 1), Level(0.7, 0.7))])
def test_with_any_width_an_exact_solve_is_no_higher_than_the_least_value_and_a_rough_one_no_lower(
    levels, placement, numbers
):
    """This fails if a slack counts in full beside discounts, or if a label's refund depends on its rivals."""
    for seed in numbers:
        network, rng = replace(random_network(seed, size=40, reserves=True), levels=levels), np.random.default_rng(seed)
        pupil = Pupil(Search(Simulator(Problem(network, Study(placement=placement))), NO_STOP))
        scales = pupil.value(pupil.only([])) / rng.choice([40, 200, 1000], (13, 1))
        draws = scales * rng.random((13, len(pupil.candidate_of)))
        for prices in draws[:3]:
            pupil.learn(prices)
        effort = pupil.relaxation._local.passes.program.sets.effort
        for prices in draws[3:]:
            effort["width"] = 3072
            least = pupil.value(prices)
            for width in (1, 2, 4, 6, 9, 14):
                effort["width"] = width
                assert pupil.value(prices) <= least * (1 + 1e-9), seed
                assert least * (1 - 1e-9) <= pupil.value(prices, is_rough=True) < np.inf, seed


def test_lessons_narrow_the_gap_of_a_run(tune, monkeypatch):
    tune(settings, probes=0)
    network = random_network(7, size=40, reserves=True)
    optimum, learnt = (solve(network, 6, route=route, method="exact") for route in ("faults", "stages"))
    monkeypatch.setattr(Curriculum, "is_empty", True)
    unlearnt = solve(network, 6, route="stages", method="exact")
    assert unlearnt.lower_bound < 0.95 * optimum.value
    assert learnt.lower_bound == pytest.approx(optimum.value)


def test_a_flaw_in_any_proposal_of_the_blend_is_mended_before_a_node_is_given_up(monkeypatch):
    network, upstream = random_network(373, size=20, reserves=True), Study(placement="upstream")
    optimum, studied = (solve(network, 3, study=upstream, route=own, method="exact") for own in ("faults", "stages"))
    monkeypatch.setattr(Curriculum, "with_blend", lambda self, assignment, proposals: assignment)
    assert solve(network, 3, study=upstream, route="stages", method="exact").lower_bound < 0.95 * optimum.value
    assert studied.lower_bound == pytest.approx(optimum.value)


def test_rough_steps_come_back_once_exact_ones_have_become_dear():
    search = Search(Simulator(Problem(random_network(0, size=40, reserves=True), k=6)), NO_STOP)
    multipliers = Multipliers.first(Relaxation.of(search).sharing, search._problem, 100.0)
    node = replace(Node.root(multipliers, Relaxation.of(search).count), accuracy=Accuracy(is_tight=True), is_root=False)
    after = [ascend(search, replace(node, rough_work=work), np.inf).node for work in (1, 10**9)]
    assert [own.accuracy.is_rough for own in after] == [True, False]
    assert ascend(search, node, np.inf, most_work=0).node.centre.steps == settings.SETTINGS.side_steps


def test_the_value_of_given_devices_is_exact_even_where_steps_are_rough():
    """Rough labels leave a loop unused if it ends before the next cut."""
    differing = 0
    for seed in range(12):
        pupil = Pupil(Search(Simulator(Problem(random_network(seed, size=9, ties=5))), NO_STOP))
        relaxation, plan = pupil.relaxation, tuple(range(0, len(pupil.search._problem.candidates), 1 + seed % 2))
        pupil.part = relaxation.subproblems_of(range(1))
        exact, rough = (pupil.value(pupil.only(plan), is_rough=is_rough) for is_rough in (False, True))
        assert relaxation.value_of(0, plan, NO_STOP, Accuracy(is_rough=True, is_tight=True)) == exact
        differing += rough > 1.001 * exact
    assert differing


def test_a_search_that_is_cut_short_anneals_before_it_reports_a_flaw(tune):
    """With a device everywhere, the two ties can feed all twenty buses. The search has no steps to find that."""
    tune(simulator_settings, large_group_buses=0)
    simulator = row_between_two_ties()
    relaxation = Relaxation(simulator)
    own = relaxation.built.subproblems[0]
    layout = Layout(simulator, relaxation.built, own)

    def found_kw(annealing_share):
        tune(settings, bounding_steps=1, annealing_share=annealing_share)
        trials = Trials(simulator, own, layout, simulator.restorer())
        return trials.best(Outage(0, 0), np.ones(len(layout.sites), bool), 0.0).found

    assert found_kw(0) < found_kw(100_000) == pytest.approx(2000)
