"""These are the constants of the split by feeder. None of them bears on whether its bound holds.

Its unit of work is one node of the enumeration.
"""

from typing import NamedTuple


class Settings(NamedTuple):
    # Column generation
    first_work: int = 50_000  # A feeder whose pricing is open gets this much work in a round,
    work_growth: int = 4  # and this many times as much whenever the master problem has caught up.
    stalls: int = 30  # The rounds end when this many in a row have not lowered the master problem.
    rough_nodes: int = 300  # Until the end, a plan among the columns gets this many nodes of HiGHS,
    rough_gap: float = 0.1  # and may miss the best by this share of what pricing has left open.
    many_feeders: int = 200  # With more, HiGHS can take minutes over all columns without a look at its time limit,
    next_best: int = 400  # so it gets only those of the linear program, and this many others.
    slack_growth: float = 2.5  # Each listing of columns goes this many times as far from the cheapest.
    few_configurations: int = 10**9  # A feeder with no more than this within the budget is listed early.
    most_columns: int = 300_000

    # Pricing one feeder
    ceilings: tuple[float, ...] = (0.5, 0.2)  # A search that runs out of work tries these shares of its gap; see tasks.
    quick_labels: int = 48  # A set keeps this many labels in the first rounds,
    full_labels: int = 160  # and this many later,
    all_labels: int = 8_000_000  # as long as all sets together keep no more than this.
    listed_columns: int = 4096  # One search lists this many columns,
    listed_bytes: int = 20_000_000  # in this much memory.
    quick_steps: int = 20_000  # A restoration gets this much work in the first rounds.
    steps_per_work: int = 8  # A restoration makes this many steps in the time of one node.


SETTINGS = Settings()
