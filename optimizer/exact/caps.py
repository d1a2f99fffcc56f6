"""The most load that can come back below each line, as the simulator finds it with a switch everywhere.

With the same buses off their normal supply, any restoration of any plan is also one of that finest
plan. So these caps hold for every plan, and they know what the headroom of the ties does not: losses,
the voltage inside the restored area, and that load comes in whole buses.
"""

import numpy as np

from switchopt.exact.relaxation import StageVertex
from switchopt.models.kernels import RecordGrid, kernel
from switchopt.models.simulator.arrays import Sim
from switchopt.models.simulator.restoration import SAME_KW, restore
from switchopt.models.simulator.sectors import split_into_sectors


@kernel
def simulate_caps(sim: Sim, feeder: int, staged: RecordGrid[StageVertex], work: int) -> None:
    """Fill in those caps that are still infinite and take no more than their share of `work`."""
    span, settings, tally = sim.grid.feeders[feeder], sim.settings[0], sim.tally[0]
    usual_steps = settings.max_steps
    for stage in range(len(staged)):
        count = split_into_sectors(sim, feeder, span.stage_start + stage)
        settings.max_steps = min(work // count + 1, usual_steps)
        last_failed = count
        for sector in range(count - 1, -1, -1):
            here = staged[stage, sim.sectors[sector].top - span.start]
            # An outage that holds one which was too hard is harder still.
            if sim.stop[0] or here.cap_kw < np.inf or last_failed < sim.sectors[sector].end:
                continue
            cut_short = tally.cut_short
            below_kw = restore(sim, feeder, sector, sector, -1)[0]
            whole_kw = restore(sim, feeder, sector, -1, -1)[0] if tally.cut_short == cut_short else np.inf
            if tally.cut_short == cut_short:
                here.cap_kw, here.cap_below_kw = whole_kw + 2 * SAME_KW, below_kw + 2 * SAME_KW
            else:
                last_failed = sector
    settings.max_steps = usual_steps
