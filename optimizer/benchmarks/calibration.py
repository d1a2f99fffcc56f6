"""How well `calibrate` recovers known rates from seeded histories, and what that does for a plan."""

import statistics
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from switchopt.api.calibrate import calibrate
from switchopt.api.solve import solve
from switchopt.benchmarks.campaign import Report
from switchopt.benchmarks.summary import Summary
from switchopt.instances.examples.generator import generate_network
from switchopt.instances.network import Device, Network
from switchopt.instances.network.records import Observation
from switchopt.instances.network.zones import Zones
from switchopt.results.evaluation import evaluate

_BUSES, _SWITCHES, _SEEDS = 250, 8, 20
_LEAST_FUSED, _MOST_FUSED = 3, 15  # The laterals with this many buses get a fuse.
_FEEDER_SHAPE, _ZONE_SHAPE, _MEAN_FACTOR = 4.0, 1.5, 3.0  # of the true rates, against the given ones


def given_and_true(seed: int, *, reclosers: bool = True) -> tuple[Network, Network]:
    """A generated network with protection, and the same with a gamma factor for each feeder and each zone."""
    network, rng = generate_network(_BUSES, seed=seed), np.random.default_rng(seed)
    topology, sizes = network.topology, network.topology.subtree_size
    tied = {bus for tie in topology.ties for end in topology.line_ends[tie] for bus in topology.path_from_source(end)}
    heads = [bus for bus, parent in enumerate(topology.parent) if parent in tied and bus not in tied]
    fuses = [
        Device(network.lines[topology.supply_line[bus]].id, "fuse", network.buses[topology.parent[bus]].id)
        for bus in heads
        if _LEAST_FUSED <= sizes[bus] <= _MOST_FUSED
    ]
    trunks = [[bus for bus in feeder if bus in tied] for feeder in topology.feeders] * reclosers
    thirds = [trunk[len(trunk) * third // 3] for trunk in trunks for third in (1, 2)]
    sectioning = [
        Device(network.lines[topology.supply_line[bus]].id, "recloser", network.buses[topology.parent[bus]].id)
        for bus in dict.fromkeys(thirds)
    ]
    given = replace(network, devices=fuses + sectioning)
    of_feeder = rng.gamma(_FEEDER_SHAPE, _MEAN_FACTOR / _FEEDER_SHAPE, len(topology.feeders))
    factors = of_feeder[topology.feeder_of] * rng.gamma(_ZONE_SHAPE, 1 / _ZONE_SHAPE, len(sizes))
    own = factors[Zones.of(given).of_line].tolist()
    lines = [
        replace(line, failure_rate=line.failure_rate * factor) for line, factor in zip(given.lines, own, strict=True)
    ]
    return given, replace(given, lines=lines)


def drawn_events(true: Network, years: float, seed: int) -> Iterator[Observation]:
    rng = np.random.default_rng([seed, 1])
    for line in (line for line in true.lines if not line.normally_open):
        yield from [Observation(line.id, hours=line.repair_h)] * rng.poisson(line.failure_rate * years)


def rate_error(fitted: Network, true: Network) -> float:
    """The sum of the errors of the failure rates, as a share of the sum of the true ones."""
    errors = (abs(one.failure_rate - other.failure_rate) for one, other in zip(fitted.lines, true.lines, strict=True))
    return sum(errors) / sum(line.failure_rate for line in true.lines)


def _versions(seed: int, reclosers: bool) -> tuple[Network, dict[str, Network]]:
    given, true = given_and_true(seed, reclosers=reclosers)
    fits = {years: calibrate(given, [*drawn_events(true, years, seed)], years=years) for years in (1, 5, 50, 500)}
    feeders = [Observation(own.id, own.observed.saifi, own.observed.saidi_h, 5) for own in fits[5].feeders]
    versions = {"The given data": given, "One factor for each feeder, 5 years": calibrate(given, feeders).network}
    return true, versions | {f"Calibrated, {years} year{'s' * (years > 1)}": fit.network for years, fit in fits.items()}


def measure_calibration(report: Report) -> Summary:
    figures: dict[tuple[str, str], list[tuple[float, float]]] = {}
    cases = list(product(("Fused laterals", "Also two reclosers on each trunk"), range(_SEEDS)))
    for done, (protection, seed) in enumerate(cases):
        report("calibrating", done, len(cases))
        true, versions = _versions(seed, "reclosers" in protection)
        best = solve(true, _SWITCHES, method="iscpr").value
        for name, network in versions.items():
            regret = evaluate(true, solve(network, _SWITCHES, method="iscpr").switches).eens_kwh / best - 1
            figures.setdefault((protection, name), []).append((rate_error(network, true), regret))
    means = [(*key, *map(statistics.fmean, zip(*own, strict=True))) for key, own in figures.items()]
    rows = [dict(zip(("protection", "data", "rate_error", "regret"), own, strict=True)) for own in means]
    shown = [
        {
            "Protection": protection,
            "Failure data": name,
            "Error of the rates": f"{error:.0%}",
            "Regret": f"{regret:.2%}",
        }
        for protection, name, error, regret in means
    ]
    return Summary({"calibration": rows}, {"Fits to seeded histories": shown}, True)
