"""This module bounds the load that can come back below each line of a feeder, as if load could be divided.

The first bound is the headroom of the ties. The second is a *simulated cap*: with the same buses off their normal
supply, any restoration of any plan is also one of the plan with a switch everywhere. Caps know what the headroom does
not, which is losses, the voltage inside the restored area, and that load comes in whole buses. Where voltages bind,
they turn a gap of 1% into a proof.
"""

import numpy as np

from switchopt.exact.feeders.layout import Layer, LayerVertex, PricedFeeder
from switchopt.exact.limits import IN, OUT
from switchopt.instances.question.places import DOWNSTREAM, MIDDLE, UPSTREAM
from switchopt.models.kernels import RecordGrid, Records, inner_kernel, kernel
from switchopt.models.simulator.grid.records import Entry
from switchopt.models.simulator.restoration.area import SAME_WORTH
from switchopt.models.simulator.restoration.state import Restorer, restore
from switchopt.models.simulator.sectors import split_into_sectors


@inner_kernel
def _cheapest_switch(feeder: PricedFeeder, layer: int, entry: Entry) -> tuple[float, int]:
    """Return what it still costs to use an entry in this layer, and the tie to pay for."""
    stage = feeder.grid.stages[feeder.layers[layer].stage]
    price, cheapest = 0.0 if entry.standing_h <= stage.start_h else np.inf, -1
    for index in range(len(feeder.ties)):
        tie = feeder.ties[index]
        if tie.site == entry.site and tie.choice != OUT and stage.speed >= 0:
            # Each end of a tie within the feeder may be asked to pay.
            due = 0.0 if tie.choice == IN else max(feeder.tie_prices[layer, index], 0.0) / (1 + entry.is_internal)
            if due < price:
                price, cheapest = due, index
    return price, cheapest


@inner_kernel
def _add_entry(feeder: PricedFeeder, layer: int, entry: Entry, headroom_kw: float, price: float, tie: int) -> None:
    """Let the entry serve every subtree that holds its bus but not its tail."""
    start = feeder.grid.feeders[feeder.head.feeder].start
    bus, feeder.head.top_price = entry.bus - start, max(feeder.head.top_price, price)
    while bus >= 0 and not (entry.is_internal and bus <= entry.tail - start < feeder.vertices[bus].end):
        here = feeder.in_layer[layer, bus]
        feeder.group_kw[bus] += headroom_kw
        here.has_internal_tie |= entry.is_internal
        if price < here.tie_price:
            here.tie_price, here.tie = price, tie
        bus = feeder.vertices[bus].parent


@inner_kernel
def find_restorable(feeder: PricedFeeder, layer: int) -> None:
    """Fill in what each vertex can have restored in this layer, for the ties as they are decided."""
    grid, span, level = feeder.grid, feeder.grid.feeders[feeder.head.feeder], feeder.layers[layer].level
    # The ties are independent if what they can carry does not depend on how much of the feeder is still live.
    total_kw, is_independent, feeder.head.top_price = 0.0, grid.groups[span.group_start].is_inductive != 0, 0.0
    for here in feeder.in_layer[layer]:
        here.headroom_kw = here.spanning_h = here.most_spanning_h = here.most_below = 0.0
        here.tie_price, here.tie, here.has_internal_tie = np.inf, -1, 0
    for group in range(span.group_end - span.group_start):
        entries_kw, most_kw = 0.0, grid.group_headroom_kw[level, span.group_start + group]
        feeder.group_kw[:] = 0.0
        for index in range(span.entry_start, span.entry_end):
            entry, headroom_kw = grid.entries[index], grid.entry_headroom_kw[level, index]
            price, tie = _cheapest_switch(feeder, layer, entry) if entry.group == group else (np.inf, -1)
            if price < np.inf:
                _add_entry(feeder, layer, entry, headroom_kw, price, tie)
                entries_kw += headroom_kw
                is_independent &= group > 0 and grid.groups[span.group_start + group].is_inductive != 0
        total_kw += min(entries_kw, most_kw)
        for bus in range(len(feeder.vertices)):
            feeder.in_layer[layer, bus].headroom_kw += min(feeder.group_kw[bus], most_kw)
    _apply_caps(feeder, layer, total_kw, is_independent)


@inner_kernel
def _apply_caps(feeder: PricedFeeder, layer: int, total_kw: float, is_independent: bool) -> None:
    """Turn headroom into load. A cap is for an outage of just that subtree, or of more if the ties are independent."""
    head, feeder.head.is_capped = feeder.head, 0
    for bus in range(len(feeder.vertices) - 1, -1, -1):
        vertex, here = feeder.vertices[bus], feeder.in_layer[layer, bus]
        # The far end of a tie within the feeder may itself be fed by any other tie.
        headroom_kw = total_kw if here.has_internal_tie else here.headroom_kw
        headroom = head.weightless + head.per_kw * headroom_kw if 0 < headroom_kw < np.inf else headroom_kw
        can_span = (here.standing | vertex.offered) & MIDDLE and not here.standing & (UPSTREAM | DOWNSTREAM)
        here.restorable = min(vertex.below, headroom, here.cap if is_independent else np.inf)
        here.max_isolated = min(here.restorable, here.cap)
        here.max_restored = min(headroom, here.cap_below if is_independent or not can_span else np.inf)
        head.is_capped |= here.most_below > here.max_restored
        if bus:
            parent = feeder.in_layer[layer, vertex.parent]
            own_h = here.line_h if can_span and here.restorable > 0 else 0.0
            parent.spanning_h += own_h if here.standing else max(own_h, here.spanning_h)
            parent.most_spanning_h += max(own_h, here.most_spanning_h)
            parent.most_below += max(here.restorable, here.most_below)


@kernel
def simulate_caps(
    in_layer: RecordGrid[LayerVertex], restorer: Restorer, feeder: int, layers: Records[Layer], steps: int
) -> None:
    """Lower the caps that are not exact yet. One that takes more than its share of the steps gets an upper bound."""
    partition, found, start = restorer.area.partition, restorer.found, restorer.area.grid.feeders[feeder].start
    for layer in range(len(layers)):
        count = split_into_sectors(partition, feeder, layers[layer].stage)
        restorer.area.outage.level = layers[layer].level
        restorer.request.max_steps, last_failed = steps // count + 1, count
        for sector in range(count - 1, -1, -1):
            here = in_layer[layer, partition.sectors[sector].top - start]
            # An outage that holds one which was too hard is harder still.
            if restorer.stop[0] or here.has_exact_caps or last_failed < partition.sectors[sector].end:
                continue
            restore(restorer, sector, sector)
            here.cap_below, is_exact = min(here.cap_below, found.most + 2 * SAME_WORTH), not found.is_cut_short
            restore(restorer, sector, -1)
            here.cap = min(here.cap, found.most + 2 * SAME_WORTH)
            here.has_exact_caps = is_exact and not found.is_cut_short
            last_failed = last_failed if here.has_exact_caps else sector
