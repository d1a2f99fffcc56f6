"""A plan under change: what a move would be worth, and making it. Only touched feeders are evaluated.

Once a search is overdue, nothing is evaluated and every move seems to change nothing. That ends all its loops soon.
"""

import numpy as np

from switchopt.models.kernels import (
    Bundle,
    Bytes,
    FloatGrid,
    Floats,
    IntGrid,
    Ints,
    Key,
    Record,
    Records,
    inline_kernel,
    inner_kernel,
    kernel,
)
from switchopt.models.simulator.grid.records import RANDOM_STEP, Grid, GridCandidate, mix
from switchopt.models.simulator.objective.state import Evaluator, is_overdue
from switchopt.models.simulator.objective.values import cached_feeder_value
from switchopt.models.simulator.sectors import place_plan, toggle

NONE = -1


class Status(Record):
    random: Key  # the state of the random numbers
    value: float
    spent: float
    allowance: float
    tolerance: float  # a smaller change of value is rounding
    count: int  # of installed switches
    evaluations: int
    exact_count: int
    journal_length: int
    trace_length: int
    is_stale: int  # whether `value` lacks flips that were made when the search was overdue


class FeederState(Record):
    key: Key  # the exclusive or of the keys of the new switches that touch it
    value: float
    version: int  # rises with each change, which outdates the `Slot.change` of its candidates
    unsettled: int  # whether it has changed since its switches were last nudged


class Slot(Record):
    """Of a candidate."""

    change: float  # of the objective, if it is flipped
    on: int
    is_landmark: int  # whether compound moves try it from afar; they reach the others by sliding
    position: int  # in `State.order`
    version: int


class Exclusion(Record):
    """A set of candidates of which a plan may hold only some."""

    most: int
    held: int


class State(Bundle):
    grid: Grid
    evaluator: Evaluator
    stop: Bytes
    status: Records[Status]
    feeders: Records[FeederState]
    slots: Records[Slot]
    order: Ints  # the candidates, with the `count` installed ones first
    at_site: IntGrid  # by site: its candidates, and NONE in the other columns
    exclusions: Records[Exclusion]
    exclusions_start: Ints  # by candidate: where its rows are in `exclusions_of`
    exclusions_of: Ints
    shortlist: Ints
    scores: Floats
    journal: Ints  # the candidates flipped, while `journal_length` is not negative
    trace: FloatGrid  # rows of evaluations and value, after the first moves of a local search


@inner_kernel
def random_below(state: State, bound: int) -> int:
    state.status[0].random += np.uint64(RANDOM_STEP)
    return int(np.int64(mix(state.status[0].random) >> np.uint64(1)) % bound)


@inner_kernel
def exchange_positions(state: State, one: int, other: int) -> None:
    order = state.order
    order[one], order[other] = order[other], order[one]
    state.slots[order[one]].position, state.slots[order[other]].position = one, other


@inner_kernel
def draw_sample(state: State, start: int, end: int, share: float) -> int:
    """Shuffle a random share of order[start:end] to its front. Sizes round down, to at least one."""
    size = portion(end - start, share)
    if size < end - start:
        for position in range(start, start + size):
            exchange_positions(state, position, position + random_below(state, end - position))
    return size


@inner_kernel
def portion(count: int, share: float) -> int:
    return min(count, max(1, int(share * count + 1e-9)))


@inner_kernel
def weight_of(state: State, candidate: int) -> float:
    return 0.0 if candidate == NONE else state.grid.candidates[candidate].weight


@inner_kernel
def _hold(state: State, candidate: int, change: int) -> None:
    for position in range(state.exclusions_start[candidate], state.exclusions_start[candidate + 1]):
        state.exclusions[state.exclusions_of[position]].held += change


@inner_kernel
def _keeps_exclusions(state: State, removed: int, added: int) -> bool:
    if removed != NONE:
        _hold(state, removed, -1)
    free = True
    for position in range(state.exclusions_start[added], state.exclusions_start[added + 1]):
        row = state.exclusions[state.exclusions_of[position]]
        free &= row.held < row.most
    if removed != NONE:
        _hold(state, removed, 1)
    return free


@inline_kernel
def is_free_for(state: State, removed: int, added: int) -> bool:
    """Whether its place and its paths have room for the one that is added."""
    return len(state.exclusions) == 0 or added == NONE or _keeps_exclusions(state, removed, added)


@inline_kernel
def fits(state: State, removed: int, added: int) -> bool:
    status = state.status[0]
    within_budget = status.spent - weight_of(state, removed) + weight_of(state, added) <= status.allowance
    return within_budget and is_free_for(state, removed, added)


@inner_kernel
def _toggle(state: State, index: int) -> float:
    """Flip the switch without evaluating. Returns the change in charges."""
    candidate = state.grid.candidates[index]
    toggle(state.evaluator.devices, index)
    if candidate.feeder >= 0:
        state.feeders[candidate.feeder].key ^= candidate.key
    if candidate.other >= 0:
        state.feeders[candidate.other].key ^= candidate.key
    return -candidate.charge if state.slots[index].on else candidate.charge


@inner_kernel
def _feeder_change(state: State, feeder: int) -> float:
    if feeder < 0:
        return 0.0
    return cached_feeder_value(state.evaluator, feeder, state.feeders[feeder].key) - state.feeders[feeder].value


@inner_kernel
def _touches(candidate: GridCandidate, feeder: int) -> bool:
    return feeder >= 0 and (feeder == candidate.feeder or feeder == candidate.other)


@inner_kernel
def _joint_change(state: State, first: int, second: int) -> float:
    if is_overdue(state.evaluator):
        return 0.0
    one = state.grid.candidates[first]
    change = _toggle(state, first)
    also, another = NONE, NONE
    if second != NONE:
        two = state.grid.candidates[second]
        change += _toggle(state, second)
        also = NONE if _touches(one, two.feeder) else two.feeder
        another = NONE if _touches(one, two.other) else two.other
    for feeder in (one.feeder, one.other, also, another):
        change += _feeder_change(state, feeder)
    _toggle(state, first)
    if second != NONE:
        _toggle(state, second)
    return change


@inline_kernel
def flip_change(state: State, index: int) -> float:
    """The change in the objective from adding this switch, or from removing it if it is there."""
    candidate, slot = state.grid.candidates[index], state.slots[index]
    version = state.feeders[candidate.feeder].version + state.feeders[candidate.other].version
    if slot.version != version or candidate.feeder < 0:
        slot.change, slot.version = _joint_change(state, index, NONE), version
    return slot.change


@inline_kernel
def swap_change(state: State, removed: int, added: int) -> float:
    """The change from a move, counted as one evaluation. Either half may be NONE."""
    state.status[0].evaluations += 1
    if removed == NONE or added == NONE:
        return flip_change(state, max(removed, added))
    one, two = state.grid.candidates[removed], state.grid.candidates[added]
    if _touches(one, two.feeder) or _touches(one, two.other):
        return _joint_change(state, removed, added)
    return flip_change(state, removed) + flip_change(state, added)


@kernel
def try_move(state: State, removed: int, added: int) -> float:
    """`swap_change`, for Python and for code that is not hot."""
    return swap_change(state, removed, added)


@inner_kernel
def _record_flip(state: State, index: int) -> None:
    status, slot = state.status[0], state.slots[index]
    status.value += _toggle(state, index)
    status.spent += -weight_of(state, index) if slot.on else weight_of(state, index)
    exchange_positions(state, slot.position, status.count - slot.on)
    _hold(state, index, 1 - 2 * slot.on)
    status.count += 1 - 2 * slot.on
    slot.on = 1 - slot.on


@inner_kernel
def _refresh(state: State, feeder: int) -> None:
    if feeder >= 0:
        entry = state.feeders[feeder]
        value = cached_feeder_value(state.evaluator, feeder, entry.key)
        state.status[0].value += value - entry.value
        entry.value, entry.unsettled = value, 1
        entry.version += 1


@kernel
def flip(state: State, index: int) -> None:
    """Add the switch, or remove it if it is there. NONE does nothing."""
    if index == NONE:
        return
    _record_flip(state, index)
    status = state.status[0]
    if is_overdue(state.evaluator):
        status.is_stale = 1
    else:
        _refresh(state, state.grid.candidates[index].feeder)
        _refresh(state, state.grid.candidates[index].other)
    if 0 <= status.journal_length < len(state.journal):
        state.journal[status.journal_length] = index
        status.journal_length += 1


@kernel
def load_plan(state: State, plan: Ints) -> None:
    """Start afresh from this plan, so that nothing depends on what this worker did before."""
    status = state.status[0]
    place_plan(state.evaluator.devices, plan[:0])
    for row in state.exclusions:
        row.held = 0
    for index in range(len(state.slots)):
        state.order[index], state.slots[index].position, state.slots[index].on = index, index, 0
    for entry in state.feeders:
        entry.key, entry.value = 0, 0.0
    status.count, status.spent, status.value, status.journal_length, status.is_stale = 0, 0.0, 0.0, -1, 0
    for index in plan:
        _record_flip(state, index)
    for feeder in range(len(state.grid.feeders)):
        _refresh(state, feeder)
