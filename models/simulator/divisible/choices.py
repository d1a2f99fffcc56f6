"""This module solves a linear program in which each *item* takes at most one of its *options*, under a few rows.

There are thousands of options and every row weighs them all. So the items are gathered in *blocks*, and a small program
mixes the choices that were best for each block at earlier prices of the rows, as Dantzig and Wolfe do.
"""

import highspy
import numpy as np

_BREAKING_PRICE = 1e3  # A row may be broken at this price, so that the small program always has a solution.
_NO_COLUMN = -1


class Choices:
    """Any `prices` give a bound: their sum over the `budgets`, plus the `gains` of all items."""

    def __init__(self, item_of: np.ndarray, worths: np.ndarray, block_starts: np.ndarray, most_rows: int) -> None:
        """Options are sorted by their items, which are numbered without gaps. Worths should add up to about one."""
        places = np.arange(len(item_of)) - np.searchsorted(item_of, item_of)
        # The option after the last one stands for taking none, and fills each item's row.
        self._options = np.full((item_of[-1] + 1, places.max() + 2), len(item_of))
        self._options[item_of, places + 1] = np.arange(len(item_of))
        self._worths, self._weights = np.append(worths, 0.0), np.zeros((most_rows, len(item_of) + 1))
        self._block_starts, self._block_sizes = block_starts, np.diff(block_starts, append=len(self._options))
        self._allowed_worths, self._is_required = self._worths, np.zeros(len(self._options), bool)
        self._choices = np.zeros((0, len(self._options)), int)
        self.budgets, self.prices = np.zeros(0), np.zeros(0)
        self._solver, blocks = highspy.Highs(), len(block_starts)
        # These are the small program's columns, by choice and block. A block that repeats itself gets none.
        self._columns, self._seen = np.zeros((0, blocks), int), set[tuple[int, bytes]]()
        self._solver.silent()
        self._solver.setOptionValue("presolve", "off")
        self._solver.addRows(blocks, np.full(blocks, -np.inf), np.ones(blocks), 0, [], [], [])

    def add_row(self, weights: np.ndarray, budget: float) -> None:
        """Keep the weights of the options that are taken within the budget. The row should be scaled to about one."""
        row, blocks = self._weights[len(self.budgets)], len(self._block_starts)
        row[:-1], self.budgets, self.prices = weights, np.append(self.budgets, budget), np.append(self.prices, 0.0)
        is_column = self._columns != _NO_COLUMN
        columns, values = self._columns[is_column], self._by_block(row[self._choices])[is_column]
        self._solver.addRow(-np.inf, budget, len(columns), columns, values)
        self._solver.addCol(_BREAKING_PRICE, 0, np.inf, 1, [blocks + len(self.budgets) - 1], [-1.0])

    def allow(self, is_allowed: np.ndarray, required: np.ndarray) -> None:
        """Let the items take only these options, and make the `required` items take one, which must be possible."""
        is_allowed = np.append(is_allowed, True)
        self._allowed_worths = np.where(is_allowed, self._worths, -np.inf)
        self._is_required = np.isin(np.arange(len(self._options)), required)
        for block, is_required in enumerate(self._by_block(self._is_required).tolist()):
            self._solver.changeRowBounds(block, 1.0 if is_required else -np.inf, 1.0)
        if len(self._choices):
            is_column, takes_none = self._columns != _NO_COLUMN, self._choices == len(is_allowed) - 1
            is_barred = self._by_block(~is_allowed[self._choices] | (takes_none & self._is_required))
            columns, most = self._columns[is_column], np.where(is_barred[is_column], 0.0, np.inf)
            self._solver.changeColsBounds(len(columns), columns, np.zeros(len(columns)), most)

    def gains(self) -> np.ndarray:
        """Return each item's best worth less its priced weights, and offer that choice to the small program."""
        priced = np.flatnonzero(self.prices)
        gains = self._allowed_worths - np.einsum("r,ro->o", self.prices[priced], self._weights[priced])
        choice = self._options[np.arange(len(self._options)), gains[self._options].argmax(axis=1)]
        for item in np.flatnonzero(self._is_required).tolist():
            own = self._options[item, self._options[item] < len(gains) - 1]
            choice[item] = own[gains[own].argmax()]
        self._add_columns(choice)
        return gains[choice]

    def _by_block(self, by_item: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_item, self._block_starts, axis=-1)

    def _add_columns(self, choice: np.ndarray) -> None:
        keys = [(block, part.tobytes()) for block, part in enumerate(np.split(choice, self._block_starts[1:]))]
        new = np.flatnonzero([key not in self._seen for key in keys])
        if not len(new):
            return
        blocks, rows, count = len(keys), len(self.budgets), len(new)
        columns = np.full(blocks, _NO_COLUMN)
        columns[new] = self._solver.getNumCol() + np.arange(count)
        self._choices, self._columns = np.vstack([self._choices, choice]), np.vstack([self._columns, columns])
        self._seen.update(keys)
        values = np.vstack([np.ones(blocks), self._by_block(self._weights[:rows, choice])]).T[new].ravel()
        indices = np.tile(np.arange(blocks - 1, blocks + rows), (count, 1))
        indices[:, 0] = new
        costs, starts = -self._by_block(self._worths[choice])[new], np.arange(count) * (rows + 1)
        self._solver.addCols(
            count, costs, np.zeros(count), np.full(count, np.inf), len(values), starts, indices.ravel(), values
        )

    def mix(self) -> np.ndarray:
        """Solve the small program, take its prices, and return the share of each option in its best mix.

        Should HiGHS fail, the prices stay as they are and no option is taken.
        """
        self._solver.run()
        solution, blocks = self._solver.getSolution(), len(self._block_starts)
        if not (solution.value_valid and solution.dual_valid):
            return np.zeros(len(self._worths) - 1)
        self.prices = np.maximum(-np.array(solution.row_dual[blocks:]), 0.0)
        mix = np.append(solution.col_value, 0.0)[self._columns]
        used = np.flatnonzero(mix.any(axis=1))
        shares = mix[used].repeat(self._block_sizes, axis=1)
        return np.bincount(self._choices[used].ravel(), shares.ravel(), len(self._worths))[:-1]
