"""Greedy restoration: grow the live area sector by sector, trying the lines in file order."""

from switchopt.models.kernels import kernel
from switchopt.models.simulator.admissibility import passes_load_flow, rest_is_admissible
from switchopt.models.simulator.arcs import push_live_ties, push_neighbours
from switchopt.models.simulator.scratch import BLACK, FED, GRAY, Sim
from switchopt.models.simulator.trees import build_tree, entries_in_use


@kernel
def restore_greedily(sim: Sim, top: int) -> float:
    trial, stack = sim.trial[0], sim.steps[0]
    for index in range(top, sim.sectors[top].end):
        sim.sectors[index].state = BLACK if index <= trial.black < sim.sectors[index].end else GRAY
    trial.worth = trial.rank = 0.0
    trial.best_count = trial.gave_up = 0
    # Losing a capacitor can break a limit on the healthy part, and then only its own group can mend that.
    is_sound = rest_is_admissible(sim, top)
    push_live_ties(sim, top, stack, 0)
    while True:
        first = -1
        for index in range(stack.arc_count):
            arc = sim.arcs[index]
            if (
                arc.next != -2
                and sim.sectors[arc.sector].state == GRAY
                and (first < 0 or arc.line < sim.arcs[first].line)
            ):
                first = index
        if first < 0:
            trial.most = trial.worth
            return trial.worth
        arc, depth = sim.arcs[first], trial.best_count + 1
        arc.next, sim.steps[depth].arc = -2, first  # tried
        if (is_sound or arc.group == 0) and passes_load_flow(
            sim, build_tree(sim, top, arc.group, depth, False, entries_in_use(sim, depth)), arc.group, -1.0
        ):
            sector, is_sound = sim.sectors[arc.sector], True
            sector.state, sim.best_arcs[depth - 1], trial.best_count = FED, arc, depth
            trial.worth, trial.rank = trial.worth + sector.worth, trial.rank + sector.rank
            push_neighbours(sim, top, stack, arc, True)
