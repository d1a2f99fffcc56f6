"""This module improves a restoration by simulated annealing on the outline of its dark area.

Several runs start from nothing, since one seldom changes how the ties share the area once it has cooled. A last and
cooler run starts from the best of them. A *heat* is a share of the best worth so far.
"""

import math

import numpy as np

from switchopt.models.kernels import inner_kernel, kernel
from switchopt.models.simulator.restoration.area import SAME_WORTH, feeder_of
from switchopt.models.simulator.restoration.outline.builder import draw_outline
from switchopt.models.simulator.restoration.outline.checks import check, take_given
from switchopt.models.simulator.restoration.outline.moves import settle, start_move, try_move
from switchopt.models.simulator.restoration.outline.records import (
    BEST,
    CHECKED,
    IN_HAND,
    KEPT,
    NOTHING,
    copy_feeds,
    random_share,
)
from switchopt.models.simulator.restoration.state import Restorer, tolerance_of
from switchopt.models.simulator.settings import SETTINGS


@inner_kernel
def _check_best(restorer: Restorer) -> None:
    """Check the best restoration on the outline. While it fails, let it settle under the corrected limits."""
    start_move(restorer.outline, BEST)
    for _ in range(SETTINGS.checks):
        if check(restorer) or settle(restorer.outline) <= restorer.found.worth:
            return


@inner_kernel
def _is_done(restorer: Restorer) -> bool:
    return restorer.found.most <= restorer.found.worth + tolerance_of(restorer) or restorer.stop[0] != 0


@inner_kernel
def _cool(restorer: Restorer, start: int, steps: float, first_heat: float) -> None:
    """Make moves from this row of the feeds for so many steps, and keep ever fewer of those that score less."""
    outline, tally, found = restorer.outline, restorer.outline.tally, restorer.found
    first_step, wait = tally.steps, SETTINGS.flows_between_checks * feeder_of(restorer.area).flow_steps
    next_check, best, kept_score = first_step + wait, found.worth, -np.inf
    copy_feeds(outline, start, KEPT)
    while tally.steps < first_step + steps and not _is_done(restorer):
        start_move(outline, KEPT)
        # The first move after a check only lets the restoration settle under the new limits.
        worth = try_move(outline) if kept_score > -np.inf else settle(outline)
        if worth > best + SAME_WORTH:
            best = worth
            copy_feeds(outline, IN_HAND, BEST)
        heat = first_heat * (SETTINGS.last_heat / first_heat) ** ((tally.steps - first_step) / steps)
        if worth + tally.room_worth > kept_score + heat * best * math.log(random_share(outline)):
            kept_score = worth + tally.room_worth
            copy_feeds(outline, IN_HAND, KEPT)
        if best > found.worth and tally.steps > next_check:
            _check_best(restorer)
            next_check, best, kept_score = tally.steps + wait, found.worth, -np.inf
    if best > found.worth:
        _check_best(restorer)


@kernel
def anneal(restorer: Restorer, _: int) -> float:
    """Anneal for as long as the request says, keep any better restoration, and return the best worth."""
    outline, request = restorer.outline, restorer.request
    steps = SETTINGS.outline_steps * request.annealing_factor * request.max_steps
    draw_outline(outline, restorer.meter.steps)
    check(restorer)  # Limits that are relaxed to the normal state leave no margin for the outline's errors.
    if request.given_count:
        take_given(restorer)
        check(restorer)
    runs = 1 + int(steps / (SETTINGS.run_steps_per_point * outline.tally.points))
    for _run in range(runs):
        _cool(restorer, NOTHING, (1 - SETTINGS.last_run_share) * steps / runs, SETTINGS.first_heat)
    _cool(restorer, CHECKED, SETTINGS.last_run_share * steps, SETTINGS.last_run_heat)
    restorer.meter.steps += outline.tally.steps // SETTINGS.outline_steps
    return restorer.found.worth
