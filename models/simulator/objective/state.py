"""This module holds what one worker needs to find the value of a feeder under the devices that stand."""

import numpy as np

from switchopt.models.kernels import Bundle, Bytes, Floats, Ints, Key, Keys, Record, Records, inner_kernel
from switchopt.models.simulator.grid.records import Grid, Stage
from switchopt.models.simulator.restoration.state import Restorer
from switchopt.models.simulator.sectors import Devices, Partition
from switchopt.models.simulator.settings import SETTINGS

OFF_WORDS = 5  # A slot of `Counting.cached_off` has a key, and then a bit for each sector that stays off.


class Objective(Record):
    scale: float  # from unserved load and hours to the objective
    momentary_h: float
    by_customers: int  # whether hours of outage count customers, and not worth
    estimates: int  # whether the restorations of dense stages are estimated
    value_address: int  # of `feeder_value`
    interruptions_address: int  # of `count_interruptions`, or 0 if interruptions do not count


class Tally(Record):
    overstated: float  # the most by which restorations that were cut short have raised values
    cut_short: int  # how many those are
    feeders: int  # how many values have been found


class CachedValue(Record):
    key: Key
    value: float


class Counting(Bundle):
    """This is the room for `interruptions.py`, which goes by the sectors of a feeder's last stage."""

    unit_of: Ints  # by bus of the feeder: the unit of the faults on its line
    tops: Ints  # by sector
    weights: Floats  # by sector: what an interruption of it adds to the objective
    times: Floats  # by unit and sector
    is_off: Bytes  # by sector of the stage in hand
    cached_off: Keys


class Evaluator(Bundle):
    grid: Grid
    devices: Devices
    partition: Partition
    restorer: Restorer
    objective: Objective
    tally: Tally
    counting: Counting
    cached_values: Records[CachedValue]
    stop: Bytes


@inner_kernel
def counted(objective: Objective, worth: float, rank: float) -> float:
    """Return what an hour without load of this worth and rank counts for: its customers, or else its worth."""
    return np.floor(rank) if objective.by_customers else worth


@inner_kernel
def is_estimated(objective: Objective, stage: Stage) -> bool:
    """Return whether the restorations of this stage are estimated, and not simulated."""
    return objective.estimates != 0 and stage.dense_sectors != 0


@inner_kernel
def is_reusable(evaluator: Evaluator, is_cut_short: bool) -> bool:
    """Return whether a result may be cached. A search that estimates asks for no range, unless the time is up."""
    return not is_cut_short or (evaluator.objective.estimates != 0 and not evaluator.stop[0])


@inner_kernel
def count_late_work(evaluator: Evaluator, steps: int) -> None:
    """Count this work if the time is up."""
    evaluator.restorer.meter.late_work += steps if evaluator.stop[0] else 0


@inner_kernel
def is_overdue(evaluator: Evaluator) -> bool:
    """Return whether so much work has followed the time limit that a search may ask for no further values."""
    return evaluator.restorer.meter.late_work > SETTINGS.overdue_work
