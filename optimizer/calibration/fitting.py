"""Factors on each zone's rates and repair times, such that the simulator gives each feeder its observed indices."""

from dataclasses import replace

import numpy as np

from switchopt.calibration.evidence import COUNT, HOURS, Evidence, IndicesOf, Layout
from switchopt.calibration.shrinkage import duration_factors, prior_shape, tilted_means
from switchopt.instances.network import Network

_MOST_ROUNDS, _CLOSE_ENOUGH = 25, 2e-3
_WIDEST_FACTOR = 1e4  # on a repair time
_HALF_A_FAULT = 0.5  # A feeder without any fault is taken to have had this many, as under Jeffreys' prior.


class Fit:
    """Arrays go by the bus of each zone. `shapes` are those of the gamma distributions of their factors."""

    def __init__(self, layout: Layout, evidence: Evidence, modelled: np.ndarray) -> None:
        self.layout, self._modelled = layout, layout.by_feeder(modelled)
        self.targets = evidence.observed - layout.by_feeder(evidence.outside)
        heads = np.array(layout.heads)
        self._zones = [heads[layout.feeder_of[heads] == feeder] for feeder in range(len(self.targets))]
        faults, expected = evidence.faults * (evidence.expected > 0), evidence.expected
        means = np.ones(len(faults))
        for zones in (zones for zones in self._zones if expected[zones].any()):
            means[zones] = max(faults[zones].sum(), _HALF_A_FAULT) / expected[zones].sum()
        prior = prior_shape(faults[heads], (means * expected)[heads])
        self.shapes, self._rates = prior + faults, prior / means + expected
        self._has_zones = [bool(expected[zones].any()) for zones in self._zones]
        # Each zone's part in its feeder's SAIFI, up to a factor for the feeder.
        self._weights = layout.faults_by_zone()[:, COUNT]
        self._weights[heads] *= [layout.customers[layout.behind(zone)].sum() for zone in layout.heads]
        self._durations = np.ones(len(faults))
        for zones in self._zones:
            self._durations[zones] = duration_factors(faults[zones], evidence.duration_ratios[zones])

    def run(self, indices_of: IndicesOf) -> tuple[Network, np.ndarray]:
        """The fitted network and its indices by feeder. Switching makes hours no multiple of the repair time,
        so it iterates."""
        is_fitted = (self.targets > 0) & (self._modelled > 0)
        is_fitted[:, HOURS] &= is_fitted[:, COUNT]

        def misses(found: np.ndarray) -> np.ndarray:
            return np.log(np.where(is_fitted & (found > 0), self.targets / np.maximum(found, 1e-300), 1.0))

        logs, slopes, earlier = misses(self._modelled), np.ones(len(self.targets)), None
        logs[:, HOURS] -= logs[:, COUNT] * is_fitted[:, HOURS]
        for _ in range(_MOST_ROUNDS):
            network = self._network(np.exp(logs), is_fitted[:, COUNT])
            found = self.layout.by_feeder(indices_of(network))
            if np.abs(missed := misses(found)).max(initial=0) < _CLOSE_ENOUGH:
                break
            duration_missed = (missed[:, HOURS] - missed[:, COUNT]) * is_fitted[:, HOURS]
            if earlier is not None:  # This is the secant method, on logarithms.
                moved = logs[:, HOURS] - earlier[0]
                slopes = np.clip((earlier[1] - duration_missed) / np.where(moved == 0, np.inf, moved), 0.1, 1.0)
            earlier = logs[:, HOURS].copy(), duration_missed
            logs[:, COUNT] += missed[:, COUNT]
            logs[:, HOURS] = np.clip(
                logs[:, HOURS] + np.clip(duration_missed / slopes, -1, 1), *np.log([1 / _WIDEST_FACTOR, _WIDEST_FACTOR])
            )
        return network, found

    def _network(self, factors: np.ndarray, is_fitted: np.ndarray) -> Network:
        """With each feeder's SAIFI and repair times about these `factors` times the given ones."""
        rates, repairs = np.ones((2, len(self.shapes) + 1))
        for feeder, zones in enumerate(self._zones):
            weights, posterior = self._weights[zones], (self.shapes[zones], self._rates[zones])
            if self._has_zones[feeder] and is_fitted[feeder]:
                rates[zones] = tilted_means(*posterior, weights, factors[feeder, COUNT] * weights.sum())
            else:
                rates[zones] = factors[feeder, COUNT] * posterior[0] / posterior[1]
            repairs[zones] = factors[feeder, HOURS] * self._durations[zones]
        network, zones_of = self.layout.network, self.layout.zones
        lines = [
            replace(
                line,
                failure_rate=rate * line.failure_rate,
                temporary_rate=rate * line.temporary_rate,
                repair_h=repair * line.repair_h,
                temporary_h=min(repair, 1.0) * line.temporary_h,
            )
            for line, rate, repair in zip(
                network.lines, rates[zones_of.of_line].tolist(), repairs[zones_of.of_line].tolist(), strict=True
            )
        ]
        buses = [
            replace(bus, failure_rate=rate * bus.failure_rate, repair_h=repair * bus.repair_h)
            for bus, rate, repair in zip(
                network.buses, rates[zones_of.of_bus].tolist(), repairs[zones_of.of_bus].tolist(), strict=True
            )
        ]
        return replace(network, lines=lines, buses=buses)
