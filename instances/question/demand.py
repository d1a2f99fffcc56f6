"""What an outage of each bus costs, and the levels of load."""

from dataclasses import dataclass

import numpy as np

from switchopt.instances.errors import InputError, some
from switchopt.instances.network import Level, Network
from switchopt.instances.question.study import Study


@dataclass(frozen=True)
class Demand:
    """Arrays by bus, at the study's load scale. At one level, the objective without the annuity is

    ``scale * sum of (customers if by_customers else worth) * hours + sum of per_interruption * interruptions``.
    """

    average_kw: np.ndarray
    customers: np.ndarray
    cost_per_h: np.ndarray | None  # None if a load has no value
    cost_per_interruption: np.ndarray
    worth: np.ndarray  # restoration serves the most of this
    per_interruption: np.ndarray
    scale: float
    by_customers: bool  # and so not in proportion to the load
    levels: tuple[Level, ...]
    outside: np.ndarray  # the hours and the interruptions a year that no device can prevent, as two rows

    @classmethod
    def of(cls, network: Network, study: Study) -> "Demand":
        buses, usual_value = network.buses, np.nan if study.value_of_lost_load is None else study.value_of_lost_load
        average_kw = study.load_scale * np.array(
            [bus.p_kw * study.load_factor if bus.average_kw is None else bus.average_kw for bus in buses], float
        )
        values = np.array([usual_value if bus.value_per_kwh is None else bus.value_per_kwh for bus in buses], float)
        unvalued, values = np.isnan(values) & (average_kw > 0), np.nan_to_num(values)
        customers = np.array([bus.customers for bus in buses], float)
        each_time = average_kw * np.array([bus.value_per_kw for bus in buses], float)

        worth, per_interruption, scale = average_kw, np.zeros(len(buses)), 1.0
        if study.objective == "cost":
            if unvalued.any():
                lacking = some((buses[bus].id for bus in np.flatnonzero(unvalued).tolist()), 3)
                raise InputError(
                    "the objective 'cost' needs a value of lost load: "
                    f"give --value-of-lost-load, or value_per_kwh at bus {lacking}"
                )
            scale, per_interruption = float(values[average_kw > 0].max(initial=0)), each_time
            worth = average_kw * (values / scale) if scale else average_kw
        elif study.objective != "eens":
            if not network.customers:
                raise InputError(f"the objective {study.objective!r} needs customers, and the network has none")
            scale = 1 / network.customers
            if study.objective == "saifi":
                scale, per_interruption = 0.0, customers * scale
        by_customers, levels = study.objective in ("saidi", "saifi"), tuple(network.levels) or (Level(1.0, 1.0),)
        cost_per_h = None if unvalued.any() else average_kw * values
        outside = np.array(
            [(0, 0) if bus.source else (bus.outside_saidi_h, bus.outside_saifi) for bus in buses], float
        ).T
        return cls(
            average_kw, customers, cost_per_h, each_time, worth, per_interruption, scale, by_customers, levels, outside
        )

    @property
    def mean_load_scale(self) -> float:
        return sum(level.share * level.load_scale for level in self.levels)

    @property
    def unavoidable(self) -> float:
        """What the outside outages add to the objective of every plan."""
        hourly = self.scale * (self.customers if self.by_customers else self.worth)
        at_full_load = hourly @ self.outside[0] + self.per_interruption @ self.outside[1]
        return float(at_full_load) * (1.0 if self.by_customers else self.mean_load_scale)

    def weight(self, level: Level) -> float:
        """Of the objective at this level, when that is reckoned with the loads of this `Demand`."""
        return level.share * level.failure_scale * (1.0 if self.by_customers else level.load_scale)
