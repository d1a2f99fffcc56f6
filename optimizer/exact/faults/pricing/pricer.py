"""This module makes one pass over all the scenarios of a node, and shares it among the workers."""

import math
import threading
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from switchopt.exact.faults.columns import Pool, empty_pool, joined, reserved, starts_of
from switchopt.exact.faults.nodes import Node
from switchopt.exact.faults.pieces.partition import share_among_ties
from switchopt.exact.faults.pieces.state import pieces_for
from switchopt.exact.faults.pricing.cheapest import MOST_NEW, find_columns
from switchopt.exact.faults.pricing.dual_ascent import Raise, add_margins, add_up_raises, grant
from switchopt.exact.faults.pricing.new_pool import Draft, Filled, NewPool
from switchopt.exact.faults.pricing.outages import Searcher, Task
from switchopt.exact.faults.pricing.state import Hand, Price, Prices, Resources
from switchopt.exact.faults.scenarios import KINDS, NO_FUSE, Split
from switchopt.exact.faults.settings import SETTINGS
from switchopt.exact.limits import FREE, IN, OUT
from switchopt.models.kernels import address_of
from switchopt.models.simulator.engine import Simulator
from switchopt.models.simulator.sectors import place_only

_PASS_WORK = 20_000  # This stands for the work that Python does.


class _Workspace:
    """This is what one thread keeps from pass to pass."""

    def __init__(self, simulator: Simulator, resources: int, stop: np.ndarray) -> None:
        sizes, self.restorer = simulator.sizes, simulator.restorer(stop, cache_mb=64)
        self.restorer.request["is_priced"] = self.restorer.request["lists_arcs"] = 1
        self.pieces, self.prices = pieces_for(self.restorer, sizes), Price.zeros(resources)
        self.raises, self.draft = Raise.zeros(2 * sizes.sectors), Draft.single()
        self.draft_resources = np.zeros(sizes.sectors + sizes.entries + 2, np.int64)
        self.row_of = np.zeros(resources, np.int64)
        self.keys = np.zeros(SETTINGS.most_kept + MOST_NEW, np.uint64)
        self.is_fed, self.carries = np.zeros((2, sizes.sectors), np.uint8)

    def prices_for(self, node: Node, resources: Resources) -> Prices:
        """Let every device stand that the node allows."""
        partition, self.restorer.meter["work"] = self.restorer.area.partition, 0
        place_only(partition.devices, np.flatnonzero(node.choices != OUT))
        return Prices(resources, partition, Hand.single(stage=-1), self.prices)

    def fill(self, pool: Pool, prices: Prices, task: Task, first: int, end: int) -> Pool:
        """Price the scenarios from the first on into this empty pool, and return as much of it as is filled."""
        filled = Filled.single()
        new = NewPool(prices, pool, filled, self.draft, self.draft_resources, self.keys, self.row_of)
        find_columns(
            Searcher(new, self.restorer, self.pieces, task, self.is_fed, self.carries), self.raises, first, end
        )
        return Pool(*(getattr(pool, name)[: filled[name]] for name in Filled.__annotations__))


class Pricer:
    def __init__(self, simulator: Simulator, split: Split, stop: np.ndarray) -> None:
        self._simulator, self._split, self._stop, self._local = simulator, split, stop, threading.local()
        self._count = len(split.provider_start) - 1
        self._owners = np.repeat(np.arange(self._count), np.diff(split.provider_start))  # the resource of each provider

    @property
    def _workspace(self) -> _Workspace:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = _Workspace(self._simulator, self._count, self._stop)
        return self._local.workspace

    def resources_of(self, node: Node) -> Resources:
        """Return the resources as the node's choices leave them, with no multiplier raised."""
        states, provided = np.zeros(self._count, np.uint8), node.choices[self._split.providers]
        for choice in (FREE, IN):
            states[self._owners[provided == choice]] = choice
        states[NO_FUSE::KINDS] = IN - states[NO_FUSE::KINDS]
        granted, margins, is_tight = np.zeros(self._count), np.zeros(self._count), np.ones(self._count, np.uint8)
        stakes = np.zeros(len(node.pool.sections))
        return Resources(self._split, node.pool, starts_of(node.pool), states, granted, margins, stakes, is_tight)

    def raise_multipliers(self, node: Node, resources: Resources, shares: np.ndarray) -> None:
        """Spend these shares of the node's reduced costs on dual ascent."""
        workspace, asked, candidates = self._workspace, np.zeros(self._count), self._simulator.grid.candidates
        add_up_raises(asked, workspace.raises, workspace.prices_for(node, resources))
        prices = node.budget_price * candidates["weight"] + candidates["charge"]
        left = grant(resources, asked, self._owners, shares * np.maximum(node.reduced_costs, 0), prices)
        add_margins(resources, self._simulator.grid, self._owners, left)

    def price(
        self, node: Node, resources: Resources, steps: int = 0, tolerance: float = 0.0, each: Callable = map
    ) -> None:
        """Give the node a pool that agrees with its choices, and with `steps` also the cheapest columns."""
        count = len(node.pool.sections)
        chunks = 1 if each is map else SETTINGS.chunks * (4 if steps > SETTINGS.hard_steps else 1)
        blocks = np.linspace(0, math.ceil(count / SETTINGS.block), chunks + 1).astype(int)
        spans = pairwise(np.unique(np.minimum(SETTINGS.block * blocks, count)).tolist())
        found = list(each(partial(self._price_span, node, resources, steps, tolerance), spans))
        node.pool = joined([empty_pool(0), *(part for parts, _ in found for part in parts)])
        node.work += sum(work for _, work in found) + _PASS_WORK

    def _price_span(
        self, node: Node, resources: Resources, steps: int, tolerance: float, span: tuple[int, int]
    ) -> tuple[list[Pool], int]:
        workspace, starts, (first, end), parts = self._workspace, resources.starts, span, []
        prices = workspace.prices_for(node, resources)
        task = Task.single(steps=steps, tolerance=tolerance, notable=SETTINGS.notable * node.shortfall)
        task["pieces_address"] = address_of(share_among_ties)
        columns = starts["columns"][end] - starts["columns"][first] + MOST_NEW * (end - first)
        usual_uses = starts["uses"][end] - starts["uses"][first] + 12 * (end - first)
        while first < end:
            pool = reserved(end - first, columns, usual_uses + MOST_NEW * len(workspace.draft_resources))
            parts.append(workspace.fill(pool, prices, task, first, end))
            first += len(parts[-1].sections)
        return parts, int(prices.hand["work"] + workspace.restorer.meter["work"])
