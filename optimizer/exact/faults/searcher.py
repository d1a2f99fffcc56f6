"""One pass over all the scenarios of a node, shared among the workers."""

import math
import threading
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from switchopt.exact.faults import responses
from switchopt.exact.faults.inquiry import Cursor, Inquiry, Mark, Starts
from switchopt.exact.faults.nodes import Node
from switchopt.exact.faults.pieces.partition import share_among_ties
from switchopt.exact.faults.pieces.space import pieces_for
from switchopt.exact.faults.pool import Pool, empty_pool, joined, reserved
from switchopt.exact.faults.responses import BLOCK, MOST_NEW, find_responses
from switchopt.exact.faults.scenarios import KINDS, NO_FUSE, Split
from switchopt.exact.limits import FREE, IN, OUT
from switchopt.models.kernels import address_of
from switchopt.models.simulator.engine import Simulator, place_switches

HARD_STEPS = 50_000
_CHUNKS, _HARD_CHUNKS = 24, 96
_NOTABLE = 5e-4  # of a node's shortfall


class Searcher:
    def __init__(self, simulator: Simulator, split: Split, stop: np.ndarray) -> None:
        self.simulator, self.split, self.stop, self._local = simulator, split, stop, threading.local()
        self._resource_of = np.repeat(np.arange(len(split.provider_start) - 1), np.diff(split.provider_start))

    def _states(self, choices: np.ndarray) -> np.ndarray:
        states = np.zeros(len(self.split.provider_start) - 1, np.uint8)
        provided = choices[self.split.providers]
        for choice in (FREE, IN):
            states[self._resource_of[provided == choice]] = choice
        states[NO_FUSE::KINDS] = IN - states[NO_FUSE::KINDS]
        return states

    def given(self, node: Node) -> dict[str, Any]:
        """The fields of an `Inquiry` that all workers share."""
        states, starts = self._states(node.choices), Starts.zeros(len(node.pool.extents) + 1)
        for name in ("responses", "rows", "uses"):
            starts[name][1:] = node.pool.extents[name].cumsum()
        rates, wants = np.zeros((2, len(states)))
        return {
            "states": states,
            "old": node.pool,
            "old_starts": starts,
            "rates": rates,
            "wants": wants,
            "is_tight": np.ones(len(states), np.uint8),
        }

    def inquiry(self, node: Node, given: dict[str, Any]) -> Inquiry:
        """This thread's own, with every device that the node allows."""
        if not hasattr(self._local, "inquiry"):
            sim, nothing = self.simulator.workspace(cache_mb=64, stop=self.stop), empty_pool(0)
            sim.settings["priced"] = sim.trial["listing"] = 1
            resources, listed = len(self.split.provider_start) - 1, len(sim.sectors) + len(sim.usable) + 2
            self._local.inquiry = Inquiry(
                sim=sim,
                pieces=pieces_for(sim),
                split=self.split,
                states=np.zeros(0, np.uint8),
                rates=np.zeros(0),
                wants=np.zeros(0),
                is_tight=np.zeros(0, np.uint8),
                old=nothing,
                old_starts=Starts.zeros(0),
                new=nothing,
                cursor=Cursor.zeros(1),
                marks=Mark.zeros(resources),
                listed=np.zeros(listed, np.int64),
                keys=np.zeros(responses.MOST_RESPONSES, np.uint64),
                carrying=np.zeros(listed, np.int64),
            )
        inquiry = self._local.inquiry.replaced(**given)
        inquiry.sim.placed[:] = inquiry.sim.guards[:] = inquiry.sim.tally["work"] = inquiry.cursor["work"] = 0
        inquiry.cursor["searches"], inquiry.cursor["share_address"] = 1, address_of(share_among_ties)
        place_switches(inquiry.sim, np.flatnonzero(node.choices != OUT))
        return inquiry

    def search(
        self, node: Node, given: dict[str, Any], steps: int = 0, tolerance: float = 0.0, each: Callable = map
    ) -> None:
        """Give the node a pool that agrees with it, and with `steps` for each restoration also the cheapest
        responses at its prices."""
        old, starts = node.pool, given["old_starts"]

        def search_part(span: tuple[int, int]) -> tuple[list[Pool], int]:
            inquiry, (first, end), parts = self.inquiry(node, given), span, []
            sim, cursor = inquiry.sim, inquiry.cursor[0]
            cursor["steps"], cursor["notable"] = steps, _NOTABLE * node.shortfall
            cursor["tolerance"], cursor["scenario"], cursor["searches"] = tolerance, first, steps > 0
            while cursor["scenario"] < end:
                columns = starts["responses"][end] - starts["responses"][first] + MOST_NEW * (end - first)
                uses = starts["uses"][end] - starts["uses"][first] + 12 * (end - first) + MOST_NEW * len(inquiry.listed)
                new = reserved(end - first, columns, uses)
                cursor["written"] = cursor["response"] = cursor["row"] = cursor["use"] = 0
                find_responses(inquiry.replaced(new=new), end)
                parts.append(
                    Pool(
                        new.extents[: cursor["written"]],
                        new.responses[: cursor["response"]],
                        new.rows[: cursor["row"]],
                        new.uses[: cursor["use"]],
                    )
                )
            return parts, int(cursor["work"] + sim.tally["work"][0])

        chunks = 1 if each is map else _HARD_CHUNKS if steps > HARD_STEPS else _CHUNKS
        blocks = np.linspace(0, math.ceil(len(old.extents) / BLOCK), chunks + 1).astype(int)
        ends = np.unique(np.minimum(BLOCK * blocks, len(old.extents))).tolist()
        found = list(each(search_part, pairwise(ends)))
        node.pool = joined([empty_pool(0), *(part for parts, _ in found for part in parts)])
        node.work += sum(work for _, work in found) + 20_000
