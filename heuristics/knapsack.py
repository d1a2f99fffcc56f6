"""The multiple-choice knapsack problem: one option from each row, within a whole-number capacity."""

import numpy as np

from switchopt.models.kernels import FloatGrid, Floats, IntGrid, kernel


class Knapsack:
    """Solved for every capacity up to the given one. `least[c]` is the lowest total within c."""

    def __init__(self, values: np.ndarray, weights: np.ndarray, capacity: int) -> None:
        self._weights = weights
        self._choice = np.zeros((len(values), capacity + 1), np.int64)
        self.least = np.zeros(capacity + 1)
        _fill(values, weights, self.least, self._choice)

    def choice(self, capacity: int) -> np.ndarray:
        chosen = np.zeros(len(self._choice), int)
        for row in reversed(range(len(chosen))):
            chosen[row] = self._choice[row, capacity]
            capacity -= self._weights[row, chosen[row]]
        return chosen


@kernel
def _fill(values: FloatGrid, weights: IntGrid, least: Floats, choice: IntGrid) -> None:
    for row in range(len(values)):
        for capacity in range(len(least) - 1, -1, -1):
            best = np.inf
            for option in range(values.shape[1]):
                if weights[row, option] <= capacity:
                    total = least[capacity - weights[row, option]] + values[row, option]
                    if total < best:
                        best, choice[row, capacity] = total, option
            least[capacity] = best
