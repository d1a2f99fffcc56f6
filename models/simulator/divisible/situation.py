"""This record says which dark area a program is about."""

from typing import NamedTuple

import numpy as np


class Situation(NamedTuple):
    """The bus `top` and all below it are dark. Entries go by their positions in the grid."""

    feeder: int
    level: int
    top: int
    is_gray: np.ndarray  # by bus of the grid
    entries: np.ndarray  # those that lead into it from live tails
    loops: np.ndarray  # the usable ones that have both their ends in the gray area
