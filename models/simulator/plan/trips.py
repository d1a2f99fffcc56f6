"""This module finds the device that each fault trips under a plan."""

from collections.abc import Sequence

import numpy as np

from switchopt.instances.question.places import UPSTREAM
from switchopt.models.simulator.engine import Simulator


def find_trips(simulator: Simulator, plan: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return for each bus the bus below the device that trips, for a fault on its line and for one of its own."""
    problem, ends = simulator.problem, simulator.grid.buses["end"].tolist()
    new = (problem.candidates[index] for index in plan)
    tripping = problem.protection | {(device.line, device.place): device.kind for device in new if device.trips}
    lower_ends = problem.network.topology.line_ends
    devices = sorted(
        (int(simulator.index_of[lower_ends[line][1]]), place, kind) for (line, place), kind in tripping.items()
    )
    of_line, of_bus = np.zeros((2, len(ends)), np.int64)
    is_recloser = np.zeros(len(ends), bool)
    # A device comes after all those above it, and takes over all that lies below it.
    for bus, place, kind in devices:
        if not (kind == "fuse" and problem.study.fuse_saving and is_recloser[bus]):
            of_line[bus + (place != UPSTREAM) : ends[bus]] = of_bus[bus : ends[bus]] = bus
            is_recloser[bus : ends[bus]] = kind == "recloser"
    return of_line, of_bus
