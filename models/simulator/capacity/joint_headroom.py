"""This module bounds the kW that several entries of one group can carry together, which is their *joint headroom*.

Their loads share lines and add to each other's losses. Each way to share a total among them that breaks a limit gives a
tangent, and so a bound. The shares then move towards the best choice under that tangent, as in the method of Frank and
Wolfe. Between two town feeders with five ties, this is 4% below the headroom of the group. The program of a dark area
finds as much, but comes too late for the estimates and the first bounds.
"""

import numpy as np

from switchopt.models.kernels import Ints, Records, inner_kernel, kernel
from switchopt.models.simulator.capacity.knapsack import DivisibleLoad, fill_knapsack
from switchopt.models.simulator.flow.tangents import derive_tangent, most_per_kvar
from switchopt.models.simulator.flow.trees import EVERY_ENTRY, Flow, add_node, flow_for, passes, start_tree
from switchopt.models.simulator.grid.records import Grid, Sizes
from switchopt.models.simulator.settings import SETTINGS


@inner_kernel
def _move_loads(flow: Flow, loads: Records[DivisibleLoad], step: float, total_kw: float) -> None:
    """Move the loads behind the entries this far towards their shares, and scale them to the total."""
    probes, moved_kw = flow.nodes[flow.tree.live_count : flow.tree.count], 1e-300
    for position in range(len(loads)):
        probes[position].kw += step * (loads[position].share * loads[position].kw - probes[position].kw)
        moved_kw += probes[position].kw
    for probe in probes:
        probe.kw *= total_kw / moved_kw
        probe.kvar = flow.grid.feeders[flow.tree.feeder].kvar_per_kw * probe.kw


@inner_kernel
def _weigh(flow: Flow, loads: Records[DivisibleLoad]) -> float:
    """Weigh the loads under the tangent of the load flow that has just failed, and return its budget."""
    budget, span = derive_tangent(flow), flow.grid.feeders[flow.tree.feeder]
    for position in range(len(loads)):
        own = flow.sensitivities[flow.tree.live_count + position]
        loads[position].newest = (own.per_kw + own.per_kvar * span.kvar_per_kw) * loads[position].kw
    return budget + most_per_kvar(flow) * span.credit_kvar


@kernel
def lower_joint_kw(
    flow: Flow, loads: Records[DivisibleLoad], feeder: int, level: int, entries: Ints, most_kw: float
) -> float:
    """Lower this bound for these entries from other feeders. Each has a load, with the most kW that it can carry."""
    grid = flow.grid
    start_tree(flow, feeder, level, grid.entries[entries[0]].group, grid.feeders[feeder].start, EVERY_ENTRY)
    for position in range(len(entries)):
        entry, loads[position].share = grid.entries[entries[position]], 1.0
        add_node(flow, entry.bus, entry.tail, entry.branch)
    last_gain = 0
    for number in range(SETTINGS.joint_tangents):
        _move_loads(flow, loads, 1 / (number + 1), most_kw)
        budget = np.inf if passes(flow, -1.0) else _weigh(flow, loads)
        if not budget < np.inf:
            break
        kw = fill_knapsack(loads, False, budget)
        most_kw, last_gain = min(most_kw, kw), number if kw < (1 - SETTINGS.joint_gain) * most_kw else last_gain
        if number > 2 * last_gain + 2:
            break
    return most_kw


class JointHeadroom:
    """This keeps the joint headrooms that have been asked for. Once `stop` is raised, they are plain sums."""

    def __init__(self, grid: Grid, sizes: Sizes, stop: np.ndarray) -> None:
        self._grid, self._nodes, self._stop = grid, sizes.nodes + sizes.entries, stop
        self._known: dict[tuple[int, ...], np.ndarray] = {}

    def by_level(self, feeder: int, entries: tuple[int, ...]) -> np.ndarray:
        """Return the most kW that these entries of one group, none of them a loop, can carry into the feeder."""
        if entries not in self._known:
            self._known[entries] = self._find(feeder, np.array(entries))
        return self._known[entries]

    def _find(self, feeder: int, entries: np.ndarray) -> np.ndarray:
        grid, span, levels = self._grid, self._grid.feeders[feeder], len(self._grid.level_weights)
        group = span["group_start"] + grid.entries["group"][entries[0]]
        room_kw = np.minimum(
            grid.group_headroom_kw[:levels, group], grid.buses["kw"][span["start"] : span["end"]].sum()
        )
        entries_kw = np.minimum(grid.entry_headroom_kw[:levels, entries], room_kw[:, None])
        most_kw, loads = np.minimum(entries_kw.sum(axis=1), room_kw), DivisibleLoad.zeros(len(entries))
        for level in range(levels) if grid.groups["has_inductive_lines"][group] and not self._stop[0] else ():
            loads["kw"], flow = entries_kw[level], flow_for(grid, self._nodes)
            most_kw[level] = lower_joint_kw(flow, loads, feeder, level, entries, most_kw[level])
        return most_kw
