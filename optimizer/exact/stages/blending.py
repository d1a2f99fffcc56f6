"""This module finds the blend of proposals that gives the best step, by a small quadratic program.

A step turns *dials*, each of which moves one price or the shares in one region. Each copy that a proposal holds *pulls*
at some dials, and turning those makes the copy dearer by as much. The step that raises the forecast most, less half the
sum of its squared turns, turns each dial by the pulls of one blend. That is the blend with the least

    sum of weight * priced value  +  half the sum of the squared turns.

Each sweep moves weight from the dearest proposal of each subproblem to its cheapest. Where the step would lower a price
by more than its *room*, the blend also holds a *spare* of that copy, which pulls it back. Any blend gives multipliers.
"""

import numpy as np

from switchopt.exact.stages.settings import SETTINGS
from switchopt.models.kernels import (
    Bundle,
    Floats,
    Ints,
    Record,
    Records,
    inline_kernel,
    inner_kernel,
    kernel,
    slice_kernel,
)


class Pull(Record):
    dial: int
    strength: float


class Blending(Bundle):
    """It numbers the copies that matter, subproblem by subproblem. Any after those can only be held as spares."""

    first_proposals: Ints  # by subproblem, and then the end of the last, as for all such arrays
    first_copies: Ints  # by subproblem
    values: Floats  # by proposal, at the prices before the step
    weights: Floats
    first_held: Ints  # by proposal
    held: Ints  # its copies
    first_pulls: Ints  # by copy
    pulls: Records[Pull]
    rooms: Floats  # by copy
    spares: Floats
    totals: Floats  # by dial: the sum of all pulls at it, which starts with those that no blend changes
    least_turns: Floats  # of the first dials; the others can turn any way
    most_turns: Floats
    rises: Floats  # by copy: how much dearer the step makes it
    changes: Floats  # by copy: how much more of it the blend is to hold; all zero between moves
    change_totals: Floats  # by dial: the pulls of that change; all zero between moves


@slice_kernel
def _pulls_of(blending: Blending, copy: int) -> Records[Pull]:
    return blending.pulls[blending.first_pulls[copy] : blending.first_pulls[copy + 1]]


@inline_kernel
def _turn(blending: Blending, dial: int) -> float:
    if dial < len(blending.least_turns):
        return min(max(blending.totals[dial], blending.least_turns[dial]), blending.most_turns[dial])
    return blending.totals[dial]


@inner_kernel
def _note_change(blending: Blending, proposal: int, weight: float) -> None:
    for copy in blending.held[blending.first_held[proposal] : blending.first_held[proposal + 1]]:
        blending.changes[copy] += weight


@inner_kernel
def _add_pulls(blending: Blending, subproblem: int, factor: float, totals: Floats) -> None:
    """Add the pulls of the changes in this subproblem to these totals, times the factor."""
    for copy in range(blending.first_copies[subproblem], blending.first_copies[subproblem + 1]):
        if blending.changes[copy]:
            for pull in _pulls_of(blending, copy):
                totals[pull.dial] += factor * blending.changes[copy] * pull.strength


@inner_kernel
def _apply_changes(blending: Blending, subproblem: int, factor: float) -> None:
    _add_pulls(blending, subproblem, factor, blending.totals)
    blending.changes[blending.first_copies[subproblem] : blending.first_copies[subproblem + 1]] = 0.0


@inner_kernel
def _curvature(blending: Blending, subproblem: int) -> float:
    """Return the sum of the squared turns that the changes would cause by themselves."""
    _add_pulls(blending, subproblem, 1.0, blending.change_totals)
    squares = 0.0
    for copy in range(blending.first_copies[subproblem], blending.first_copies[subproblem + 1]):
        if blending.changes[copy]:
            for pull in _pulls_of(blending, copy):
                squares += blending.change_totals[pull.dial] ** 2
                blending.change_totals[pull.dial] = 0.0
    return squares


@inner_kernel
def _rise_of(blending: Blending, copy: int) -> float:
    rise = 0.0
    for pull in _pulls_of(blending, copy):
        rise += pull.strength * _turn(blending, pull.dial)
    return rise


@inner_kernel
def _move_spare(blending: Blending, copy: int) -> float:
    """Hold as much of a spare as keeps its copy's price within its room, and return about what that gains."""
    room_left = blending.rooms[copy] + blending.rises[copy]
    if room_left >= 0 and blending.spares[copy] == 0:
        return 0.0
    room_left, curvature = blending.rooms[copy] + _rise_of(blending, copy), 1e-300
    for pull in _pulls_of(blending, copy):
        curvature += pull.strength**2
    moved = min(max(-room_left / curvature, -blending.spares[copy]), 1.0)
    blending.spares[copy] += moved
    for pull in _pulls_of(blending, copy):
        blending.totals[pull.dial] += moved * pull.strength
    return -moved * room_left


@inner_kernel
def _value_after_step(blending: Blending, proposal: int) -> float:
    value = blending.values[proposal]
    for copy in blending.held[blending.first_held[proposal] : blending.first_held[proposal + 1]]:
        value += blending.rises[copy]
    return value


@inner_kernel
def _move_weight(blending: Blending, subproblem: int) -> float:
    """Improve the blend of one subproblem, and return by how much it was dearer than the cheapest proposal."""
    for copy in range(blending.first_copies[subproblem], blending.first_copies[subproblem + 1]):
        blending.rises[copy] = _rise_of(blending, copy)
    cheapest = dearest = blending.first_proposals[subproblem]
    least, most, mean = np.inf, -np.inf, 0.0
    for proposal in range(blending.first_proposals[subproblem], blending.first_proposals[subproblem + 1]):
        value = _value_after_step(blending, proposal)
        mean += blending.weights[proposal] * value
        if value < least:
            cheapest, least = proposal, value
        if value > most and blending.weights[proposal] > 0:
            dearest, most = proposal, value
    if most <= least:
        return 0.0
    _note_change(blending, cheapest, 1.0)
    _note_change(blending, dearest, -1.0)
    moved, curvature = blending.weights[dearest], _curvature(blending, subproblem)
    if moved * curvature > most - least:
        moved = (most - least) / curvature
    blending.weights[cheapest] += moved
    blending.weights[dearest] -= moved
    _apply_changes(blending, subproblem, moved)
    return mean - least


@kernel
def improve_blend(blending: Blending) -> int:
    """Improve the weights, which must be a blend, and leave its pulls in the totals. Return the number of sweeps."""
    subproblems, first_excess = len(blending.first_proposals) - 1, 0.0
    for subproblem in range(subproblems):
        for proposal in range(blending.first_proposals[subproblem], blending.first_proposals[subproblem + 1]):
            _note_change(blending, proposal, blending.weights[proposal])
        _apply_changes(blending, subproblem, 1.0)
    for sweep in range(SETTINGS.most_sweeps):
        excess = 0.0
        for subproblem in range(subproblems):
            excess += _move_weight(blending, subproblem)
        for copy in range(blending.first_copies[subproblems], len(blending.rooms)):
            blending.rises[copy] = _rise_of(blending, copy)
        for copy in range(len(blending.rooms)):
            excess += _move_spare(blending, copy)
        first_excess = max(first_excess, excess)
        if excess <= SETTINGS.blend_tolerance * first_excess:
            return sweep + 1
    return SETTINGS.most_sweeps
