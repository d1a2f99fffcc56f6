"""What an outage of each bus costs, and the levels of load."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from switchopt.instances.errors import InputError, some
from switchopt.instances.network import Level, Network
from switchopt.instances.question.study import Study


@dataclass(frozen=True)
class Demand:
    """Arrays by bus, at the study's load scale. At one level, the objective without the annuity is

    ``sum of per_hour * hours + sum of per_interruption * interruptions``.

    Under the objective ``cost``, money per customer is part of these, as if it followed the load and had the same mean.
    """

    average_kw: np.ndarray
    customers: np.ndarray
    cost_per_h: np.ndarray | None  # of the load; None if a load has no value
    cost_per_interruption: np.ndarray
    customer_costs: np.ndarray  # for an hour and for an interruption, as two rows
    worth: np.ndarray  # restoration serves the most of this
    per_interruption: np.ndarray
    scale: float
    by_customers: bool
    follows_load: bool  # whether the objective is in proportion to the load
    levels: tuple[Level, ...]
    outside: np.ndarray  # the hours and the interruptions a year that no device can prevent, as two rows

    @classmethod
    def of(cls, network: Network, study: Study) -> "Demand":
        buses, levels = network.buses, tuple(network.levels) or (Level(1.0, 1.0),)
        average_kw = study.load_scale * np.array(
            [bus.p_kw * study.load_factor if bus.average_kw is None else bus.average_kw for bus in buses], float
        )
        customers = np.array([bus.customers for bus in buses], float)
        customer_costs = np.outer([study.value_per_customer_hour, study.value_per_interruption], customers)
        values, unvalued = _values_per_kwh(network, study, average_kw)
        each_time = average_kw * np.array([bus.value_per_kw for bus in buses], float)

        worth, per_interruption, scale = average_kw, np.zeros(len(buses)), 1.0
        by_customers = study.objective in ("saidi", "saifi")
        follows_load = not by_customers
        if study.objective == "cost":
            follows_load = bool((average_kw * values + each_time).any()) or not customer_costs.any()
            per_customer = customer_costs / (faulted_load_scale(levels) if follows_load else 1.0)
            scale = float(values[average_kw > 0].max(initial=0) + per_customer[0].sum() / (average_kw.sum() or 1.0))
            worth = average_kw * (values / scale) + per_customer[0] / scale if scale else average_kw
            per_interruption = each_time + per_customer[1]
        elif by_customers:
            if not network.customers:
                raise InputError(f"the objective {study.objective!r} needs customers, and the network has none")
            scale = 1 / network.customers
            if study.objective == "saifi":
                scale, per_interruption = 0.0, customers * scale
        outside = np.array([(0, 0) if bus.source else (bus.outside_saidi_h, bus.outside_saifi) for bus in buses], float)
        costs = (None if unvalued else average_kw * values, each_time, customer_costs)
        return cls(
            average_kw, customers, *costs, worth, per_interruption, scale, by_customers, follows_load, levels, outside.T
        )

    def weight(self, level: Level) -> float:
        """Of the objective at this level, when that is reckoned with the loads of this `Demand`."""
        return level.share * level.failure_scale * (level.load_scale if self.follows_load else 1.0)

    @property
    def per_hour(self) -> np.ndarray:
        """By bus, what an hour of outage adds to the objective."""
        return self.scale * (self.customers if self.by_customers else self.worth)

    @property
    def mean_load_scale(self) -> float:
        return sum(level.share * level.load_scale for level in self.levels)

    def unavoidable(self, objective: str) -> float:
        """What the outside outages add to the objective of every plan."""
        if objective == "cost" and self.cost_per_h is not None:
            costs = self.mean_load_scale * np.stack([self.cost_per_h, self.cost_per_interruption]) + self.customer_costs
            return float((costs * self.outside).sum())
        hourly = self.per_hour * (self.mean_load_scale if self.follows_load else 1.0)
        return float(hourly @ self.outside[0] + self.per_interruption @ self.outside[1])

    @property
    def least_true_share(self) -> float:
        """The true cost of any outages is at least this share of what is reckoned with money per customer spread so."""
        if self.cost_per_h is None or not (self.follows_load and self.customer_costs.any()):
            return 1.0
        of_load, peak = (
            np.stack([self.cost_per_h, self.cost_per_interruption]),
            max(own.load_scale for own in self.levels),
        )
        reckoned = peak * (of_load + self.customer_costs / faulted_load_scale(self.levels))
        return min(float(((peak * of_load + self.customer_costs)[reckoned > 0] / reckoned[reckoned > 0]).min()), 1.0)


def faulted_load_scale(levels: Sequence[Level]) -> float:
    """The mean of the load scale over the faults of a year."""
    weights = [level.share * level.failure_scale for level in levels]
    return (
        sum(weight * level.load_scale for weight, level in zip(weights, levels, strict=True)) / sum(weights)
        if any(weights)
        else 1.0
    )


def _values_per_kwh(network: Network, study: Study, average_kw: np.ndarray) -> tuple[np.ndarray, bool]:
    """By bus, and whether any load lacks one. With money per customer, none is needed."""
    usual = study.value_of_lost_load
    if usual is None:
        usual = 0.0 if study.value_per_interruption or study.value_per_customer_hour else np.nan
    values = np.array([usual if bus.value_per_kwh is None else bus.value_per_kwh for bus in network.buses], float)
    unvalued = np.flatnonzero(np.isnan(values) & (average_kw > 0)).tolist()
    if unvalued and study.objective == "cost":
        raise InputError(
            "the objective 'cost' needs a value of lost load: give --value-of-lost-load, money per customer, "
            f"or value_per_kwh at bus {some((network.buses[bus].id for bus in unvalued), 3)}"
        )
    return np.nan_to_num(values), bool(unvalued)
