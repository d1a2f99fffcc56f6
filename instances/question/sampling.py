"""Seeded versions of a network whose failure rates and loads are uncertain."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from switchopt.instances.network import Network
from switchopt.instances.network.zones import Zones
from switchopt.instances.question.study import check_number

_Z_95 = NormalDist().inv_cdf(0.95)


@dataclass(frozen=True)
class Uncertainty:
    """Each rate and each load gets its own log-normal factor, with median 1 and a spread as its 95th percentile."""

    rate_spread: float
    load_spread: float
    seed: int
    from_fit: bool = False  # The rates then get the factors of their zones, as uncertain as `calibrate` left them.

    def __post_init__(self) -> None:
        check_number("the rate spread", self.rate_spread, 1, 1000)
        check_number("the load spread", self.load_spread, 1, 1000)

    def draw(self, network: Network, number: int) -> Network:
        """It depends on the seed and the number alone. A capacitor's kvar is no load, and stays."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(number,)))

        def factors(spread: float, count: int) -> list[float]:
            return np.exp(math.log(spread) / _Z_95 * rng.standard_normal(count)).tolist()

        permanent, temporary = (factors(self.rate_spread, len(network.lines)) for _ in range(2))
        at_buses, loads = (factors(spread, len(network.buses)) for spread in (self.rate_spread, self.load_spread))
        if self.from_fit:
            zones, index = Zones.of(network), network.topology.bus_index
            shapes = {index[own.zone]: own.shape for own in network.fit if own.zone in index and own.shape > 0}
            drawn = {zone: float(rng.gamma(shape, 1 / shape)) for zone, shape in shapes.items()}
            permanent = temporary = [drawn.get(zone, 1.0) for zone in zones.of_line]
            at_buses = [drawn.get(zone, 1.0) for zone in zones.of_bus]
        lines = [
            replace(line, failure_rate=line.failure_rate * one, temporary_rate=line.temporary_rate * other)
            for line, one, other in zip(network.lines, permanent, temporary, strict=True)
        ]
        buses = [
            replace(
                bus,
                failure_rate=bus.failure_rate * rate,
                p_kw=bus.p_kw * load,
                q_kvar=bus.q_kvar * (load if bus.q_kvar > 0 else 1),
                average_kw=bus.average_kw and bus.average_kw * load,
            )
            for bus, rate, load in zip(network.buses, at_buses, loads, strict=True)
        ]
        return replace(network, buses=buses, lines=lines)
