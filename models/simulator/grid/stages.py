"""This module gives each feeder a stage for each switching time that concerns it."""

import math
from bisect import bisect_right
from itertools import pairwise

import numpy as np

from switchopt.instances.question.places import DOWNSTREAM, MIDDLE, UPSTREAM
from switchopt.instances.question.problem import Problem
from switchopt.models.kernels import Records
from switchopt.models.simulator.grid.numbering import Numbering
from switchopt.models.simulator.grid.records import BusFaults, Entry, Feeder, GridBus, GridCandidate, Stage, StageRow
from switchopt.models.simulator.settings import SETTINGS

_PLACES = np.array([UPSTREAM, MIDDLE, DOWNSTREAM])


def rates_and_repairs_h(faults: Records[BusFaults]) -> tuple[np.ndarray, np.ndarray]:
    """Return two arrays by kind of fault and bus. The kinds are the line's, its temporary ones, and the bus's own."""
    rates = np.array([faults["line_rate"], faults["temporary_rate"], faults["bus_rate"]])
    return rates, np.array([faults["line_h"], faults["temporary_h"], faults["bus_h"]])


def find_stages(
    problem: Problem,
    numbering: Numbering,
    buses: Records[GridBus],
    faults: Records[BusFaults],
    feeders: Records[Feeder],
    entries: Records[Entry],
    candidates: Records[GridCandidate],
) -> tuple[Records[Stage], Records[StageRow]]:
    """Return the stages of all feeders with their rows, and give each feeder its range of them."""
    ready_h, (rates, repairs_h) = _standing_h(problem, numbering), rates_and_repairs_h(faults)
    is_offered = np.zeros((len(feeders) + 1, len(numbering.speeds_h)), bool)  # The last row is for a feeder of -1.
    for side in ("feeder", "other"):
        is_offered[candidates[side], candidates["speed"]] = True

    stages, standing, fault_h, stage_ends, row_count = [], [np.zeros(0, int)], [np.zeros((3, 0))], [0], 0
    spans = feeders[["start", "end", "entry_start", "entry_end", "is_large"]].tolist()
    for (start, end, first, last, is_large), offers in zip(spans, is_offered.tolist(), strict=False):
        new_h = [hours for hours, is_there in zip(numbering.speeds_h, offers, strict=True) if is_there]
        ties = entries[first:last]
        times = {0.0, math.inf, *new_h, *ready_h[start:end].ravel().tolist(), *ties["standing_h"].tolist()}
        for start_h, end_h in pairwise(sorted(times)):
            hours = rates[:, start:end] * np.maximum(np.minimum(repairs_h[:, start:end], end_h) - start_h, 0)
            if hours.any():
                places = (ready_h[start:end] <= start_h) @ _PLACES
                dense = is_large and _dense_sectors(buses, start, places, ties["bus"][ties["standing_h"] <= start_h])
                stages.append((start_h, end_h, row_count - start, bisect_right(numbering.speeds_h, start_h) - 1, dense))
                standing.append(places)
                fault_h.append(hours)
                row_count += end - start
        stage_ends.append(len(stages))
    feeders["stage_start"], feeders["stage_end"] = stage_ends[:-1], stage_ends[1:]
    feeders["has_temporary_faults"] = np.logical_or.reduceat(rates[1] > 0, feeders["start"]) if len(feeders) else 0

    rows = StageRow.zeros(row_count)
    rows["standing"] = np.concatenate(standing)
    rows["line_h"], rows["temporary_h"], rows["bus_h"] = np.concatenate(fault_h, axis=1)
    return Stage.of_rows(stages), rows


def _standing_h(problem: Problem, numbering: Numbering) -> np.ndarray:
    """Return, by bus and place on its line, the time from which an existing device is ready there."""
    ready_h, site_of = np.full((len(numbering.order), len(_PLACES)), math.inf), numbering.site_of.tolist()
    for line, places in problem.standing_h.items():
        for place, hours in places.items() if site_of[line] < len(ready_h) else ():
            ready_h[site_of[line], place.bit_length() - 1] = hours
    return ready_h


def _dense_sectors(buses: Records[GridBus], start: int, places: np.ndarray, tie_ends: np.ndarray) -> int:
    """Count the sectors above these ends of ties, and return 0 unless they are many."""
    own, tie_ends = start + np.arange(len(places)), np.sort(tie_ends)
    is_on_spine = np.searchsorted(tie_ends, own) < np.searchsorted(tie_ends, buses["end"][own])
    sectors = int(np.count_nonzero(places[is_on_spine]))
    return sectors if sectors >= SETTINGS.dense_sectors else 0
