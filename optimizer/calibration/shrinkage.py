"""The gamma-Poisson model, by which each zone moves from the given data only as far as its faults warrant.

A zone with `expected` faults under the given data has a Poisson count with that mean times a factor. The factors of a
feeder are gamma-distributed around the feeder's own, with a shape that all feeders share.
"""

import math

import numpy as np

_SHAPES = np.geomspace(0.5, 200, 40)
_USUAL_SHAPE = 2.0  # With no evidence, a zone's rate is taken to be known within a factor of about three.
_PRIOR_DURATIONS = 3.0  # The given repair time counts as much as this many faults.


def prior_shape(counts: np.ndarray, means: np.ndarray) -> float:
    """The shape under which these counts are likeliest, with a weak log-normal pull to the usual one."""
    counts, means = counts[means > 0], means[means > 0]

    def log_posterior(shape: float) -> float:
        gammas = sum(math.lgamma(shape + count) - math.lgamma(shape) for count in counts.tolist())
        powers = shape * np.log(shape / (shape + means)) - counts * np.log(shape + means)
        return gammas + powers.sum() - math.log(shape / _USUAL_SHAPE) ** 2 / 2

    return float(max(_SHAPES, key=log_posterior))


def tilted_means(shapes: np.ndarray, rates: np.ndarray, weights: np.ndarray, total: float) -> np.ndarray:
    """The means of gamma variables once their weighted sum is known to be `total`. The least certain move the most."""
    if not weights.any():
        return shapes / rates
    pole = (rates[weights > 0] / weights[weights > 0]).min()
    low, high = math.log(pole) - 30, math.log(pole) + 60  # These bound the logarithm of the distance from the pole.
    for _ in range(80):
        middle = (low + high) / 2
        means = shapes / np.maximum(rates - (pole - math.exp(middle)) * weights, 1e-300)
        low, high = (middle, high) if means @ weights > total else (low, middle)
    return means


def duration_factors(counts: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """By zone, its repair time against its feeder's, from the ratios of its observed to its modelled durations."""
    counts = counts * (ratios > 0)
    pooled = counts @ ratios / counts.sum() if counts.any() else 1.0
    return (_PRIOR_DURATIONS + counts * ratios / pooled) / (_PRIOR_DURATIONS + counts)
