"""The subproblems of the split by stage, as arrays.

A *subproblem* is one stage of one feeder, and counts either its hours of outage or its interruptions. In the second
case a fault's "hours" are its rate. A subproblem has a *copy* of each candidate that can change it, and pays a share of
that candidate's price if it uses the copy.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from switchopt.instances.question.places import ANYWHERE, MIDDLE
from switchopt.models.kernels import Bundle, Floats, Record, Records, kernel
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.scratch import CUSTOMERS, INTERRUPTIONS, WORTH

# Each subproblem has these tables of restorable load, by bus of its spine. One for each external offer follows them.
ALL_TIES, STANDING_TIES, LOOPS, INSIDE_FAULT, ISOLATED_FAULT, FIRST_EXTERNAL = range(6)


class Subproblem(Record):
    """Its vertices, offers and tables are ranges of the arrays of `Subproblems`."""

    stake: float  # the product of its fault hours and its load
    temporary_stake: float
    tied_share: float  # Ties are ready for at most this share of any fault's hours, and the tables are scaled by it.
    feeder: int
    stage: int
    measure: int
    is_limited: int  # whether the electrical limits count
    has_temporary_faults: int
    first_vertex: int
    size: int
    first_offer: int
    end_offer: int
    first_table: int
    spine_size: int
    externals: int
    loops: int


class Vertex(Record):
    """A bus with the line above it. Other buses go by their offset in the feeder."""

    line_h: float
    temporary_h: float
    bus_h: float
    load: float
    below: float  # the load of its subtree
    widest_load: float  # the load below the top of the widest sector that can hold it
    widest_h: float  # and that sector's fault hours
    parent: int
    end: int
    standing: int  # place bits of the existing devices that are ready
    upper_guard: int
    lower_guard: int
    first_copy: int
    end_copy: int
    spine: int  # its position in the tables, or -1 if no tie can feed it
    is_capped: int  # whether its branches can together take more than the ties can bring
    ends_loop: int  # whether both ends of a tie that can be bought meet here
    most_capped: float  # the most that tables, from here to the top of that widest sector, take off what is restorable
    branches_most: float  # the sum of the tables of its branches
    may_end_loop: int  # whether a loop ends anywhere on that way


class Copy(Record):
    candidate: int
    subproblem: int
    position: int  # of its vertex, or of its offer after all vertices
    place: int
    guard: int


class Offer(Record):
    """A tie that can be bought, as a way into the feeder. It is *external*, or else a *loop* within the feeder."""

    bus: int
    table: int  # of an external tie; ALL_TIES if it alone brings all that ties can, and -1 for a loop
    meets_at: int  # the lowest bus that has both ends of a loop below it
    loop: int  # the rank of that bus among those of the subproblem's loops, the highest first
    first_copy: int
    end_copy: int


class Subproblems(Bundle):
    subproblems: Records[Subproblem]
    vertices: Records[Vertex]
    copies: Records[Copy]
    offers: Records[Offer]
    tables: Floats


@dataclass(frozen=True)
class _Stake:
    """What a subproblem counts. `hours` go by the kind of fault and by bus, and hold the weights of the levels."""

    stage: int
    measure: int
    hours: np.ndarray
    is_limited: bool = True
    tied_share: float = 1.0  # Ties are ready for at most this share of any fault's hours.


def build_subproblems(simulator: Simulator) -> Subproblems:
    builder = _Builder(simulator)
    for feeder in range(len(simulator.grid.feeders)):
        for stake in _stakes(simulator, feeder):
            if stake.hours.any():
                builder.add(feeder, stake)
    return builder.finish()


def _stakes(simulator: Simulator, feeder: int) -> Iterator[_Stake]:
    grid, demand, momentary_h = simulator.grid, simulator.problem.demand, simulator.momentary_h
    start, end, first, last = grid.feeders[["start", "end", "stage_start", "stage_end"]][feeder].tolist()
    weight, faults, had_ties, carried = grid.level_weights.sum(), grid.faults[start:end], False, 0.0
    for stage, (start_h, end_h, offset) in enumerate(
        grid.stages[["start_h", "end_h", "offset"]][first:last].tolist(), first
    ):
        rows = grid.stage_rows[offset + start : offset + end]
        hours = weight * demand.scale * np.stack([rows["line_h"], rows["temporary_h"], rows["bus_h"]])
        has_ties = bool(np.any(_ties_of(simulator, feeder, stage)[:2]))
        # A stage without ties joins the next if that has the same devices on its lines, which spares their multipliers.
        if not has_ties and stage + 1 < last and _has_same_lines(simulator, feeder, stage):
            carried = carried + hours
        else:
            tied_share = float((hours / np.maximum(hours + carried, 1e-300)).max())
            yield _Stake(stage, CUSTOMERS if demand.by_customers else WORTH, hours + carried, tied_share=tied_share)
            carried = 0.0
        if start_h <= momentary_h < end_h and faults["per_interruption"].any():
            repairs_h = np.stack([faults["line_h"], faults["temporary_h"], faults["bus_h"]])
            rates = weight * np.stack([faults["line_rate"], faults["temporary_rate"], faults["bus_rate"]])
            # Whoever is off in this stage is interrupted, if it is long enough or no earlier stage could restore them.
            # Otherwise that is sure only of those whom no tie can reach.
            is_sure = (np.minimum(repairs_h, end_h) - start_h > momentary_h) | (not had_ties)
            yield _Stake(stage, INTERRUPTIONS, rates * (repairs_h > momentary_h) * is_sure)
            yield _Stake(stage, INTERRUPTIONS, rates * (repairs_h > momentary_h) * ~is_sure, is_limited=False)
        had_ties |= has_ties


def _has_same_lines(simulator: Simulator, feeder: int, stage: int) -> bool:
    """Whether no device on a line of the feeder, existing or new, becomes ready at the end of this stage."""
    grid, (now, later) = simulator.grid, simulator.grid.stages[stage : stage + 2]
    buses = np.arange(grid.feeders["start"][feeder], grid.feeders["end"][feeder])
    offered = simulator.at_site[buses]
    speeds, standing = grid.candidates["speed"][offered[offered >= 0]], grid.stage_rows["standing"]
    has_new = ((now["speed"] < speeds) & (speeds <= later["speed"])).any()
    return not has_new and np.array_equal(standing[now["offset"] + buses], standing[later["offset"] + buses])


def _ties_of(simulator: Simulator, feeder: int, stage: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which of the feeder's entries stand ready in this stage, which can be bought, and the candidates for each."""
    grid, timing = simulator.grid, simulator.grid.stages[stage]
    entries = grid.entries[grid.feeders["entry_start"][feeder] : grid.feeders["entry_end"][feeder]]
    is_standing, offered = entries["standing_h"] <= timing["start_h"], simulator.at_site[entries["site"]]
    is_ready = offered >= 0
    is_ready[is_ready] = grid.candidates["speed"][offered[is_ready]] <= timing["speed"]
    offered = np.where(is_ready & ~is_standing[:, None], offered, -1)
    return is_standing, offered.max(axis=1) >= 0, offered


def _joined(parts: list) -> Any:
    return np.concatenate(parts)


class _Builder:
    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._grid = simulator, simulator.grid
        buses = self._grid.buses
        self._loads = {
            WORTH: buses["worth"],
            CUSTOMERS: buses["customers"],
            INTERRUPTIONS: self._grid.faults["per_interruption"],
        }
        self._subproblems, self._vertices = [Subproblem.zeros(0)], [Vertex.zeros(0)]
        self._copies, self._offers, self._tables = [Copy.zeros(0)], [Offer.zeros(0)], [np.zeros(0)]
        self._vertex_count = self._copy_count = self._offer_count = self._table_size = 0

    def add(self, feeder: int, stake: _Stake) -> None:
        own, vertices = Subproblem.zeros(1), self._vertices_of(feeder, stake)
        own["feeder"], own["stage"], own["measure"], own["is_limited"] = (
            feeder,
            stake.stage,
            stake.measure,
            stake.is_limited,
        )
        own["stake"], own["has_temporary_faults"] = stake.hours.sum() * vertices["load"].sum(), stake.hours[1].any()
        own["tied_share"], own["temporary_stake"] = stake.tied_share, stake.hours[1].sum() * vertices["load"].sum()
        own["first_vertex"], own["size"] = self._vertex_count, len(vertices)
        own["first_offer"], own["first_table"] = self._offer_count, self._table_size
        self._add_line_copies(own, vertices)
        self._add_ties(own, vertices)
        own["end_offer"] = self._offer_count
        self._subproblems.append(own)
        self._vertices.append(vertices)
        self._vertex_count += len(vertices)

    def finish(self) -> Subproblems:
        copies = _joined(self._copies)
        copies["position"] += self._vertex_count * (copies["place"] == 0)
        return Subproblems(
            _joined(self._subproblems), _joined(self._vertices), copies, _joined(self._offers), _joined(self._tables)
        )

    def _vertices_of(self, feeder: int, stake: _Stake) -> Records[Vertex]:
        grid, (start, end) = self._grid, self._grid.feeders[["start", "end"]][feeder].tolist()
        vertices, offset = Vertex.zeros(end - start), grid.stages["offset"][stake.stage]
        vertices["line_h"], vertices["temporary_h"], vertices["bus_h"] = stake.hours
        vertices["load"], vertices["spine"] = self._loads[stake.measure][start:end], -1
        vertices["parent"] = np.maximum(grid.buses["parent"][start:end] - start, -1)
        vertices["end"] = grid.buses["end"][start:end] - start
        vertices["standing"] = grid.stage_rows["standing"][offset + start : offset + end]
        for name in ("upper_guard", "lower_guard"):
            vertices[name] = grid.faults[name][start:end]
        return vertices

    def _add_copies(self, candidates: np.ndarray, owners: np.ndarray, first_owner: int, into: Records) -> Records[Copy]:
        """Add copies of these candidates, which are sorted by the vertex or offer that owns them."""
        copies, starts = Copy.zeros(len(candidates)), np.searchsorted(owners, np.arange(len(into) + 1))
        copies["candidate"], copies["position"], copies["subproblem"] = (
            candidates,
            first_owner + owners,
            len(self._subproblems) - 1,
        )
        into["first_copy"], into["end_copy"] = self._copy_count + starts[:-1], self._copy_count + starts[1:]
        self._copies.append(copies)
        self._copy_count += len(copies)
        return copies

    def _add_line_copies(self, own: Records[Subproblem], vertices: Records[Vertex]) -> None:
        start = self._grid.feeders["start"][own["feeder"][0]]
        offered = self._simulator.at_site[start : start + len(vertices)]
        buses, indices = np.nonzero(offered >= 0)[0], offered[offered >= 0]
        speeds, places, guards = (self._grid.candidates[name][indices] for name in ("speed", "place", "guard"))
        guards = guards * own["has_temporary_faults"]
        cuts = vertices["standing"][buses] & np.where(places == MIDDLE, ANYWHERE, places) == 0
        matters = (speeds <= self._grid.stages["speed"][own["stage"]]) & (cuts | (guards > 0))
        copies = self._add_copies(indices[matters], buses[matters], self._vertex_count, vertices)
        copies["place"], copies["guard"] = places[matters], guards[matters]

    def _add_ties(self, own: Records[Subproblem], vertices: Records[Vertex]) -> None:
        feeder, loads = int(own["feeder"][0]), self._loads[int(own["measure"][0])]
        is_standing, is_offered, offered = _ties_of(self._simulator, feeder, int(own["stage"][0]))
        usable = is_standing | is_offered
        if not usable.any():
            return
        supply = self._simulator.supplies[feeder]
        is_offered &= supply.can_enter
        is_loop = supply.entries["internal"] > 0
        externals = np.flatnonzero(is_offered & ~is_loop)
        sets = [usable, is_standing, is_offered & is_loop, usable, usable, *np.eye(len(usable), dtype=bool)[externals]]
        tables = supply.of_sets(sets, usable, loads) if own["is_limited"][0] else supply.without_limits(sets, loads)
        tables *= own["tied_share"]
        # A tie into a branch without load must be on offer there too, since a loop can carry its power on.
        spine = np.flatnonzero((tables[ALL_TIES] > 0) | supply.enters(np.flatnonzero(is_offered)).any(axis=0))
        vertices["spine"][spine], own["spine_size"], own["externals"] = (
            np.arange(len(spine)),
            len(spine),
            len(externals),
        )
        self._tables.append(tables[:, spine].ravel())
        self._table_size += len(spine) * len(tables)

        entries, offers = np.flatnonzero(is_offered), Offer.zeros(int(is_offered.sum()))
        offers["bus"], offers["table"] = supply.entries["bus"][entries] - self._grid.feeders["start"][feeder], -1
        offers["meets_at"] = supply.meets_at[entries]
        # The table of a tie is zero off its path, and may stand for all ties only if it equals theirs on that path.
        alone = tables[FIRST_EXTERNAL:]
        is_full = ((alone + tables[STANDING_TIES] >= tables[ALL_TIES] * (1 - 1e-12)) | ~supply.enters(externals)).all(
            axis=1
        )
        offers["table"][~is_loop[entries]] = np.where(is_full, ALL_TIES, FIRST_EXTERNAL + np.arange(len(externals)))
        meetings, offers["loop"][is_loop[entries]] = np.unique(
            offers["meets_at"][is_loop[entries]], return_inverse=True
        )
        vertices["ends_loop"][meetings], own["loops"] = 1, len(meetings)
        self._add_copies(
            offered[entries][offered[entries] >= 0], np.nonzero(offered[entries] >= 0)[0], self._offer_count, offers
        )
        self._offers.append(offers)
        self._offer_count += len(offers)


@kernel
def set_contexts(built: Subproblems) -> None:
    """Work out for each vertex what the rest of its sector can be at most, which tells how far labels can differ."""
    for own in built.subproblems:
        vertices, tables = (
            built.vertices[own.first_vertex : own.first_vertex + own.size],
            built.tables[own.first_table :],
        )
        for vertex in vertices:
            vertex.below, vertex.widest_h, vertex.widest_load = vertex.load, vertex.bus_h, 0.0
        # On the way up, `widest_load` gathers what the branches of a vertex can have restored.
        for offset in range(own.size - 1, -1, -1):
            vertex = vertices[offset]
            most = tables[ALL_TIES * own.spine_size + vertex.spine] if vertex.spine >= 0 else 0.0
            inside = tables[INSIDE_FAULT * own.spine_size + vertex.spine] if vertex.spine >= 0 else 0.0
            vertex.is_capped = vertex.widest_load > most * (1 + 1e-9)
            standing = tables[STANDING_TIES * own.spine_size + vertex.spine] if vertex.spine >= 0 else 0.0
            vertex.branches_most = vertex.widest_load
            vertex.most_capped = vertex.widest_load - min(most, inside, standing if vertex.ends_loop else most)
            vertex.widest_h += vertex.line_h + vertex.temporary_h
            if vertex.parent >= 0:
                parent = vertices[vertex.parent]
                parent.below, parent.widest_load = parent.below + vertex.below, parent.widest_load + most
                parent.widest_h += vertex.line_h + vertex.temporary_h if vertex.standing else vertex.widest_h
        for vertex in vertices:
            vertex.widest_load, vertex.may_end_loop = vertex.below, vertex.ends_loop
            if not vertex.standing:
                parent = vertices[vertex.parent]
                vertex.widest_load, vertex.widest_h = parent.widest_load, parent.widest_h
                most = tables[ALL_TIES * own.spine_size + vertex.spine] if vertex.spine >= 0 else 0.0
                vertex.most_capped = max(vertex.most_capped, parent.most_capped - most + vertex.branches_most)
                vertex.may_end_loop |= parent.may_end_loop
        for vertex in vertices:
            vertex.most_capped = max(vertex.most_capped, 0.0)
