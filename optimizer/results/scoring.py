"""From the restorations of a plan to its value, the range in which the true value lies, and its indices."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from switchopt.instances.network import Network
from switchopt.instances.network.elements import HOURS_PER_YEAR
from switchopt.models.simulator.plan.restorations import Restorations
from switchopt.models.simulator.plan.totals import HOURS, OF_BUS, SUSTAINED, TEMPORARY, Outlook, Totals
from switchopt.results.bad_years import Events, cemi, events_of
from switchopt.results.doubts import doubts_about
from switchopt.results.indices import Evaluation, FaultLoss, Indices

_ROUNDING = 1e-9  # as a share of a value
_ADDING_UP_S_PER_BUS = 3e-5


def adding_up_s(network: Network) -> float:
    """Roughly how long it takes to get from the restorations to the indices, which a time limit has to leave."""
    return _ADDING_UP_S_PER_BUS * len(network.buses)


def cut_short_note(name: str, least: float, most: float, *, may_be_higher: bool = False) -> str:
    """Say where the true figure lies. A restoration that serves more worth may serve fewer customers."""
    or_higher = ", or higher if restorations with more load serve fewer customers" if may_be_higher else ""
    return (
        "the search for the best restoration met its work limit on some faults, "
        f"so the true {name} lies between {least:,.7g} and {most:,.7g}{or_higher}"
    )


# The rows of a plan's sums, which go by the buses of the grid. All are linear in the rates of the faults.
_KWH, _COST, _PER_CUSTOMER, _OF_FAULTS = 0, 1, slice(2, 5), slice(5, 8)
_HOURS, _SUSTAINED = _PER_CUSTOMER.start + HOURS, _PER_CUSTOMER.start + SUSTAINED


class _Sums:
    """A plan's outages, added up over the levels. The objective without any charges is `for_hours` and
    `for_interruptions`."""

    def __init__(self, restorations: Restorations, totals: Totals, outlook: Outlook = "found") -> None:
        simulator = restorations.simulator
        demand, order, objective = simulator.problem.demand, simulator.order, simulator.problem.study.objective
        self.rows = np.zeros((8, len(order)))
        per_customer, per_load = self.rows[_PER_CUSTOMER], np.zeros((3, len(order)))
        for index, level in enumerate(demand.levels):
            by_bus, effects = totals.at_level(index, outlook)
            share = level.share * level.failure_scale
            per_customer += share * by_bus
            per_load += share * level.load_scale * by_bus
            self.rows[_OF_FAULTS] += share * level.load_scale * (totals.rates * effects["kwh"])
        cost_per_h = np.zeros(len(demand.worth)) if demand.cost_per_h is None else demand.cost_per_h
        load_costs, both = np.stack([cost_per_h, demand.cost_per_interruption])[:, order], [HOURS, SUSTAINED]

        def costs() -> np.ndarray:
            return load_costs * per_load[both] + demand.customer_costs[:, order] * per_customer[both]

        hourly = demand.per_hour
        counted = (
            np.stack([hourly, demand.per_interruption])[:, order]
            * (per_load if demand.follows_load else per_customer)[both]
        )
        self.counted = costs() if objective == "cost" else counted  # for the hours and the interruptions, by bus
        self.for_hours, self.for_interruptions = map(math.fsum, self.counted.tolist())
        per_customer[both] += demand.outside[:, order]
        per_load[both] += demand.mean_load_scale * demand.outside[:, order]
        self.rows[_KWH], self.rows[_COST] = demand.average_kw[order] * per_load[HOURS], costs().sum(axis=0)


class Scoring:
    """A plan's `value`, which its restorations reach, and the `least` that it could be if any was `cut_short`."""

    def __init__(self, restorations: Restorations) -> None:
        self.restorations, self.simulator, self.plan = restorations, restorations.simulator, restorations.plan
        problem, in_doubt = self.simulator.problem, restorations.in_doubt()
        demand, self._totals = problem.demand, Totals(restorations)
        sums = _Sums(restorations, self._totals)
        charges = problem.base_charge + math.fsum(problem.charges[index] for index in self.plan)
        self.value = self.least = sums.for_hours + sums.for_interruptions + charges
        self.sums, self._counted = sums.rows, sums.counted
        self.doubt_kwh: float | None = None  # by which the true EENS may be lower, if any was cut short
        if not in_doubt:
            return

        # The searches bound the worth that is restored. Of all else, we know only what the ties can reach.
        missed_worth = 0.0
        for case in in_doubt:
            level, restored = demand.levels[case.level], restorations.of(case)
            share = level.share * level.failure_scale * level.load_scale
            missed_worth += share * restorations.hours[case] * (restored.most - restored.worth)
        is_by_kw = np.array_equal(demand.worth, demand.average_kw)
        counts_customers = self._counts_customers
        needs_best = not is_by_kw or counts_customers or demand.per_interruption.any()
        best = _Sums(restorations, self._totals, "best") if needs_best else sums
        for_hours = best.for_hours if counts_customers else sums.for_hours - demand.scale * missed_worth
        self.least = max(for_hours, 0.0) + best.for_interruptions + charges
        self.doubt_kwh = missed_worth if is_by_kw else float((sums.rows - best.rows)[_KWH].sum())

    @property
    def _counts_customers(self) -> bool:
        demand, objective = self.simulator.problem.demand, self.simulator.problem.study.objective
        return bool(demand.by_customers or (objective == "cost" and demand.customer_costs.any()))

    @cached_property
    def may_be_higher(self) -> bool:
        """Say whether a restoration with more worth could make the value worse."""
        if not self.cut_short or not (self._counts_customers or self.simulator.problem.demand.per_interruption.any()):
            return False
        worst = _Sums(self.restorations, self._totals, "worst")
        by_hours, by_interruptions = (worst.counted - self._counted).sum(axis=1)
        return bool(by_interruptions + (by_hours if self._counts_customers else 0.0) > _ROUNDING * self.value)

    @property
    def cut_short(self) -> bool:
        return self.doubt_kwh is not None

    @property
    def events(self) -> Events:
        return events_of(self._totals, self.simulator.problem.demand)

    @cached_property
    def feeder_values(self) -> list[float]:
        """What the faults of each feeder add to the value."""
        return np.add.reduceat(self._counted.sum(axis=0), self.simulator.grid.feeders["start"]).tolist()

    def system_indices(self, sums: np.ndarray) -> np.ndarray:
        """The SAIFI, SAIDI and EENS of such sums."""
        customers = self.simulator.problem.demand.customers
        return np.append(
            sums[[_SUSTAINED, _HOURS]] @ customers[self.simulator.order] / (customers.sum() or 1), sums[_KWH].sum()
        )

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        problem = self.simulator.problem
        kw = problem.demand.average_kw[self.simulator.order]
        hours, interruptions = self.sums[[_HOURS, _SUSTAINED]] @ kw / (kw.sum() or 1.0)
        return tuple(doubts_about(problem.network, interruptions, hours))

    @cached_property
    def evaluation(self) -> Evaluation:
        return self.evaluation_of(self.sums, self.doubt_kwh)

    def evaluation_of(self, rows: np.ndarray, doubt_kwh: float | None) -> Evaluation:
        """The indices for these sums and their doubt, which may be means over several scorings on the same feeders."""
        problem, order = self.simulator.problem, self.simulator.order
        network, demand, has_values = problem.network, problem.demand, problem.demand.cost_per_h is not None
        by_bus = np.zeros((5, len(network.buses)))
        by_bus[:, order] = rows[: _PER_CUSTOMER.stop]
        sums = np.stack([demand.average_kw, demand.customers, *by_bus[:2], *(demand.customers * by_bus[2:])], axis=1)

        def indices(name: str, row: list[float], own: Sequence[float] = ()) -> Indices:
            kw, customers, eens_kwh, cost = row[0], int(row[1]), row[2], row[3] if has_values else None
            if not (own or customers):
                return Indices(name, kw, customers, eens_kwh, None, None, None, None, None, cost)
            saidi_h, saifi, maifi = own or [weighted / row[1] for weighted in row[4:]]
            caidi_h, asai = saidi_h / saifi if saifi else None, 1 - saidi_h / HOURS_PER_YEAR
            return Indices(name, kw, customers, eens_kwh, saifi, saidi_h, caidi_h, asai, maifi, cost)

        system = indices("system", [math.fsum(column) for column in sums.T.tolist()])
        load_points = zip(network.buses, sums.tolist(), by_bus[2:].T.tolist(), strict=True)
        eens_range = None if doubt_kwh is None else (max(system.eens_kwh - doubt_kwh, 0.0), system.eens_kwh)
        return Evaluation(
            switches=tuple(switch.id for switch in problem.switches_of(self.plan)),
            restoration="greedy" if self.restorations.greedy else "optimal",
            cut_short=doubt_kwh is not None,
            notes=(*self.doubts, *self.simulator.notes, *([cut_short_note("EENS", *eens_range)] if eens_range else [])),
            feeders=tuple(
                indices(network.lines[network.topology.supply_line[buses[0]]].id, sums[buses].sum(axis=0).tolist())
                for buses in network.topology.feeders
            ),
            load_points=tuple(indices(bus.id, row, own) for bus, row, own in load_points if row[0] or row[1]),
            faults=self._fault_losses(rows[_OF_FAULTS]),
            cemi=cemi(by_bus[_SUSTAINED], demand.customers),
            eens_range_kwh=eens_range,
            **{name: value for name, value in vars(system).items() if name not in ("id", "load_kw", "customers")},
        )

    def _fault_losses(self, fault_kwh: np.ndarray) -> tuple[FaultLoss, ...]:
        """The faults that cause an outage: those of the lines in file order, and then those of the buses."""
        simulator, rates, repairs_h = self.simulator, self._totals.rates, self._totals.repairs_h.copy()
        repairs_h[TEMPORARY] = np.where(
            fault_kwh[TEMPORARY] > 0, simulator.grid.faults["temporary_h"], repairs_h[TEMPORARY]
        )
        kinds, buses = np.nonzero(rates * repairs_h)
        positions = np.where(kinds == OF_BUS, simulator.order[buses], simulator.grid.buses["line"][buses])
        columns = (kinds, positions, *(table[kinds, buses] for table in (rates, repairs_h, fault_kwh)))
        order, network = np.lexsort((kinds, positions, kinds == OF_BUS)), simulator.problem.network
        return tuple(
            FaultLoss(network.buses[position].id, "bus", rate, repair_h, kwh)
            if kind == OF_BUS
            else FaultLoss(network.lines[position].id, "line", rate, repair_h, kwh, kind == TEMPORARY)
            for kind, position, rate, repair_h, kwh in zip(*(column[order].tolist() for column in columns), strict=True)
        )
