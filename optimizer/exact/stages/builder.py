"""This module lays out the subproblems of a problem."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from switchopt.exact.stages.late_shedding import Shedding, find_sheddings
from switchopt.exact.stages.lesson_sets import MOST_LESSONS
from switchopt.exact.stages.subproblems import ALL_TIES, Ceiling, Copy, Offer, Subproblem, Subproblems, Vertex
from switchopt.exact.stages.tie_tables import StageTies, TieTables
from switchopt.instances.question.places import ANYWHERE, MIDDLE
from switchopt.models.kernels import Records
from switchopt.models.simulator.capacity.tables import FeederSupply
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.grid.records import INTERRUPTIONS
from switchopt.models.simulator.grid.stages import rates_and_repairs_h


@dataclass(frozen=True)
class _Term:
    """A term of the objective becomes one subproblem. Its `hours` go by kind of fault and bus, over all levels."""

    stage: int
    measure: int
    hours: np.ndarray
    is_limited: bool = True
    tied_share: float = 1.0
    is_shed: np.ndarray | None = None  # by level and bus: whether it counts as lost even if it is restored


def build_subproblems(simulator: Simulator, tight_supplies: list[FeederSupply] | None = None) -> Subproblems:
    """Return the subproblems feeder by feeder, the earliest stage first. Tight ones have tables by level."""
    builder = _Builder(simulator, tight_supplies)
    for feeder in range(len(simulator.grid.feeders)):
        for term in _terms(simulator, feeder):
            if term.hours.any():
                builder.add(feeder, term)
    return builder.finish()


def _terms(simulator: Simulator, feeder: int) -> Iterator[_Term]:
    grid, momentary_h = simulator.grid, simulator.momentary_h
    start, end, first, last = grid.feeders[["start", "end", "stage_start", "stage_end"]][feeder].tolist()
    weight, had_ties, carried = grid.level_weights.sum(), False, 0.0
    for stage, (start_h, end_h, offset) in enumerate(
        grid.stages[["start_h", "end_h", "offset"]][first:last].tolist(), first
    ):
        rows = grid.stage_rows[offset + start : offset + end]
        has_ties = bool(StageTies.of(simulator, feeder, stage).usable.any())
        hours = weight * simulator.problem.demand.scale * np.stack([rows["line_h"], rows["temporary_h"], rows["bus_h"]])
        # A stage without ties joins the next if that has the same devices on its lines, which spares their multipliers.
        if not has_ties and stage + 1 < last and _has_same_lines(simulator, feeder, stage):
            carried = carried + hours
        else:
            tied_share = float((hours / np.maximum(hours + carried, 1e-300)).max())
            yield _Term(stage, simulator.measure, hours + carried, tied_share=tied_share)
            carried = 0.0
        if start_h <= momentary_h < end_h and grid.loads[INTERRUPTIONS, start:end].any():
            rates, repairs_h = rates_and_repairs_h(grid.faults[start:end])
            lasting_rates = weight * rates * (repairs_h > momentary_h)
            # Whoever is off in this stage is interrupted, if it is long enough or no earlier stage could restore them.
            # Otherwise that is sure only of those whom no tie can reach.
            is_sure = (np.minimum(repairs_h, end_h) - start_h > momentary_h) | (not had_ties)
            sheddings = simulator.shared(find_sheddings).get(feeder, []) if has_ties else []
            yield from _terms_by_shedding(_Term(stage, INTERRUPTIONS, lasting_rates * is_sure), sheddings)
            yield _Term(stage, INTERRUPTIONS, lasting_rates * ~is_sure, is_limited=False)
        had_ties |= has_ties


def _terms_by_shedding(term: _Term, sheddings: list[Shedding]) -> Iterator[_Term]:
    """Give the faults of each shedding a term of their own."""
    yield replace(term, hours=term.hours * ~np.any([shedding.is_cause for shedding in sheddings], axis=0))
    for shedding in sheddings:
        yield replace(term, hours=term.hours * shedding.is_cause, is_shed=shedding.is_shed)


def _has_same_lines(simulator: Simulator, feeder: int, stage: int) -> bool:
    """Return whether no device on a line of the feeder, existing or new, becomes ready at the end of this stage."""
    grid, (now, later) = simulator.grid, simulator.grid.stages[stage : stage + 2]
    buses = np.arange(grid.feeders["start"][feeder], grid.feeders["end"][feeder])
    offered = simulator.at_site[buses]
    speeds, standing = grid.candidates["speed"][offered[offered >= 0]], grid.stage_rows["standing"]
    has_new = ((now["speed"] < speeds) & (speeds <= later["speed"])).any()
    return not has_new and np.array_equal(standing[now["offset"] + buses], standing[later["offset"] + buses])


def _joined(parts: list) -> Any:
    return np.concatenate(parts)


class _Builder:
    def __init__(self, simulator: Simulator, tight_supplies: list[FeederSupply] | None) -> None:
        self._simulator, self._grid, self._tight_supplies = simulator, simulator.grid, tight_supplies
        self._subproblems, self._vertices = [Subproblem.zeros(0)], [Vertex.zeros(0)]
        self._copies, self._offers, self._tables = [Copy.zeros(0)], [Offer.zeros(0)], [np.zeros(0)]
        self._level_shares = simulator.level_shares[simulator.levels_from_highest]
        self._vertex_count = self._copy_count = self._offer_count = self._table_size = 0

    def add(self, feeder: int, term: _Term) -> None:
        """Add the subproblem for one term of a feeder."""
        vertices = self._vertices_of(feeder, term)
        own, load = Subproblem.single(feeder=feeder, stage=term.stage, measure=term.measure), vertices["load"].sum()
        own["exposure"], own["temporary_exposure"] = term.hours.sum() * load, term.hours[1].sum() * load
        own["number"], own["is_limited"] = len(self._subproblems) - 1, term.is_limited
        own["tied_share"] = term.tied_share
        own["has_temporary_faults"] = term.hours[1].any()
        own["first_vertex"], own["size"] = self._vertex_count, len(vertices)
        own["first_offer"], own["first_table"] = self._offer_count, self._table_size
        own["first_copy"] = self._copy_count
        self._add_line_copies(own, vertices)
        self._add_ties(own, vertices, term.is_shed)
        own["end_offer"], own["end_copy"] = self._offer_count, self._copy_count
        self._subproblems.append(Subproblem.of_rows([own.item()]))  # type: ignore[attr-defined]
        self._vertices.append(vertices)
        self._vertex_count += len(vertices)

    def finish(self) -> Subproblems:
        """Return all the subproblems that were added."""
        copies, subproblems = _joined(self._copies), _joined(self._subproblems)
        copies["position"] += self._vertex_count * (copies["place"] == 0)
        offers, tables = _joined(self._offers), _joined(self._tables)
        ceilings = Ceiling.grid(len(subproblems), MOST_LESSONS)
        return Subproblems(subproblems, _joined(self._vertices), copies, offers, tables, self._level_shares, ceilings)

    def _vertices_of(self, feeder: int, term: _Term) -> Records[Vertex]:
        grid, (start, end) = self._grid, self._grid.feeders[["start", "end"]][feeder].tolist()
        vertices, offset = Vertex.zeros(end - start), grid.stages["offset"][term.stage]
        vertices["line_h"], vertices["temporary_h"], vertices["bus_h"] = term.hours
        vertices["load"], vertices["spine"] = grid.loads[term.measure, start:end], -1
        vertices["parent"] = np.maximum(grid.buses["parent"][start:end] - start, -1)
        vertices["end"] = grid.buses["end"][start:end] - start
        vertices["standing"] = grid.stage_rows["standing"][offset + start : offset + end]
        for name in ("upper_guard", "lower_guard"):
            vertices[name] = grid.faults[name][start:end]
        return vertices

    def _add_copies(self, candidates: np.ndarray, owners: np.ndarray, first_owner: int, into: Records) -> Records[Copy]:
        """Add copies of these candidates, which are sorted by the vertex or offer that owns them."""
        copies, starts = Copy.zeros(len(candidates)), np.searchsorted(owners, np.arange(len(into) + 1))
        copies["candidate"] = candidates
        copies["position"] = first_owner + owners
        copies["subproblem"] = len(self._subproblems) - 1
        into["first_copy"], into["end_copy"] = self._copy_count + starts[:-1], self._copy_count + starts[1:]
        self._copies.append(copies)
        self._copy_count += len(copies)
        return copies

    def _add_line_copies(self, own: Subproblem, vertices: Records[Vertex]) -> None:
        start = self._grid.feeders["start"][own["feeder"]]
        offered = self._simulator.at_site[start : start + len(vertices)]
        buses, indices = np.nonzero(offered >= 0)[0], offered[offered >= 0]
        speeds, places, guards = (self._grid.candidates[name][indices] for name in ("speed", "place", "guard"))
        guards = guards * own["has_temporary_faults"]
        cuts = vertices["standing"][buses] & np.where(places == MIDDLE, ANYWHERE, places) == 0
        matters = (speeds <= self._grid.stages["speed"][own["stage"]]) & (cuts | (guards > 0))
        copies = self._add_copies(indices[matters], buses[matters], self._vertex_count, vertices)
        copies["place"], copies["guard"] = places[matters], guards[matters]

    def _add_ties(self, own: Subproblem, vertices: Records[Vertex], is_shed: np.ndarray | None) -> None:
        feeder, start = int(own["feeder"]), self._grid.feeders["start"][own["feeder"]]
        ties = StageTies.of(self._simulator, feeder, int(own["stage"]))
        if not ties.usable.any():
            return
        supply = (self._tight_supplies or self._simulator.supplies)[feeder]
        tables = TieTables(self._simulator, supply, own, ties, None if is_shed is None else ~is_shed * vertices["load"])
        # A tie into a branch without load must be on offer there too, since a loop can carry its power on.
        spine = np.flatnonzero((tables.means[ALL_TIES] > 0) | supply.enters(tables.entries).any(axis=0))
        self._add_tables(own, vertices, tables, spine)
        loops = np.flatnonzero(ties.usable & (supply.entries["is_internal"] > 0))
        vertices["has_loop_end"] = supply.enters(loops).any(axis=0)

        (offers, meetings), offered = _offers(supply, tables, start), ties.candidates[tables.entries]
        vertices["ends_loop"][meetings], own["loops"] = 1, len(meetings)
        self._add_copies(offered[offered >= 0], np.nonzero(offered >= 0)[0], self._offer_count, offers)
        self._offers.append(offers)
        self._offer_count += len(offers)

    def _add_tables(self, own: Subproblem, vertices: Records[Vertex], tables: TieTables, spine: np.ndarray) -> None:
        vertices["spine"][spine] = np.arange(len(spine))
        own["spine_size"], own["tables"], own["first_several"] = len(spine), len(tables.sets), tables.first_several
        blocks = [tables.means[:, spine], tables.black_means[:, spine]]
        if self._tight_supplies and own["is_limited"]:
            by_level = [block[..., spine] for block in (tables.by_level, tables.black_by_level)]
            blocks.append(np.stack(by_level).transpose(2, 0, 1, 3))
            own["levels"] = len(self._level_shares)
        self._tables += [block.ravel() for block in blocks]
        self._table_size += sum(block.size for block in blocks)


def _offers(supply: FeederSupply, tables: TieTables, start: int) -> tuple[Records[Offer], np.ndarray]:
    """Return an offer for each entry that is worth one, and the buses at which loops end."""
    entries = tables.entries
    offers, is_loop = Offer.zeros(len(entries)), supply.entries["is_internal"][entries] > 0
    offers["bus"], offers["meets_at"] = supply.entries["bus"][entries] - start, supply.meets_at[entries]
    offers["table"] = -1
    offers["table"][~is_loop] = [tables.of_entry(entry) for entry in entries[~is_loop].tolist()]
    meetings, offers["loop"][is_loop] = np.unique(offers["meets_at"][is_loop], return_inverse=True)
    return offers, meetings
