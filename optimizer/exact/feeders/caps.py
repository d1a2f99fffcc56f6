"""The most load that can come back below each line, as the simulator finds it with a switch everywhere.

With the same buses off their normal supply, any restoration of any plan is also one of that finest
plan. So these caps hold for every plan, and they know what the headroom of the ties does not: losses,
the voltage inside the restored area, and that load comes in whole buses.
"""

from switchopt.exact.feeders.relaxation import Layer, StageVertex
from switchopt.models.kernels import RecordGrid, Records, kernel
from switchopt.models.simulator.scratch import CUSTOMERS, SAME_WORTH, WORTH, Sim
from switchopt.models.simulator.sectors import restore, split_into_sectors


@kernel
def simulate_caps(sim: Sim, feeder: int, layers: Records[Layer], staged: RecordGrid[StageVertex], steps: int) -> None:
    """Lower the caps that are not exact yet. One that takes more than its share of `steps` gets an upper bound."""
    span, settings, trial = sim.grid.feeders[feeder], sim.settings[0], sim.trial[0]
    usual_steps, settings.measure = settings.max_steps, CUSTOMERS if settings.by_customers else WORTH
    for layer in range(len(layers)):
        count, trial.level = split_into_sectors(sim, feeder, layers[layer].stage), layers[layer].level
        settings.max_steps, last_failed = steps // count + 1, count
        for sector in range(count - 1, -1, -1):
            here = staged[layer, sim.sectors[sector].top - span.start]
            # An outage that holds one which was too hard is harder still.
            if sim.stop[0] or here.has_exact_caps or last_failed < sim.sectors[sector].end:
                continue
            restore(sim, sector, sector)
            here.cap_below, gave_up = min(here.cap_below, trial.most + 2 * SAME_WORTH), trial.gave_up
            restore(sim, sector, -1)
            here.cap, here.has_exact_caps = min(here.cap, trial.most + 2 * SAME_WORTH), not (gave_up or trial.gave_up)
            last_failed = last_failed if here.has_exact_caps else sector
    settings.max_steps, settings.measure = usual_steps, WORTH
