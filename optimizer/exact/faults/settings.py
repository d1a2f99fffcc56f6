"""These are the constants of the split by fault. None of them bears on whether its bound holds.

The *gap* of a node is the distance from its bound to the value of the best plan.
"""

from typing import NamedTuple


class Settings(NamedTuple):
    # Branch and bound
    least_batch: int = 2  # The search takes at least this many nodes at a time, whatever the number of workers,
    most_batch: int = 8  # and up to this many
    batch_spread: float = 0.1  # whose bounds differ by at most this share of the gap.
    rounds: int = 2  # Each gets this many rounds of column generation.
    most_bytes: int = 700_000_000  # When the open nodes take more, the search goes depth first.
    probes: int = 12  # This many ways to branch are probed, which halves the proofs with a hundred switches.
    second_probes: int = 3  # This many of them get their other child probed too.
    probe_bytes: int = 200_000_000
    least_gain: float = 0.005  # A probe counts as gaining at least this share of the gap,
    most_gain: float = 0.5  # and at most this.
    most_counts: int = 100  # After this many counts in a node, each branch decides a candidate, so the search ends.
    samples: int = 12  # A node that branches gives this many plans, unless they are hard to score.
    worth_improving: float = 1.01  # A plan within this factor of the best gets a local search.

    # Column generation
    first_steps: int = 10_000  # A restoration gets this much work at first,
    most_steps: int = 30_000_000  # and up to this much while cut-short ones hold the bound back.
    hard_steps: int = 50_000  # Restorations that need more than this are hard.
    dear_steps: int = 400  # Pricing is dear if it takes more than this for each entry of the master problem.
    master_share: float = 0.1  # The master problem gets this share of the work of pricing,
    work_per_column: int = 5  # and at least this much for each column.
    probe_work: int = 10_000
    worked_out: float = 0.15  # A node branches once more rounds could close no more than this share of its gap,
    idle_rounds: int = 12  # or after this many rounds without a rise.
    tolerance: float = 0.25  # Pricing may miss the cheapest column by this share of what the bound can still gain.
    ascent_share: float = 0.6  # Dual ascent takes only this share of a reduced cost if the rest may rule its owner out.
    most_margin: float = 1.0  # A margin adds at most this share of a scenario's cost to the price of a device.
    tight: float = 0.3  # A candidate is tight if no more than this share of its price is left after that.

    # Pricing
    block: int = 16  # Scenarios share what they learn in blocks of this many. A worker takes whole blocks.
    chunks: int = 24  # The workers share a pass in this many parts, or in four times as many if it is hard.
    most_kept: int = 400  # A scenario keeps this many old columns,
    kept_freely: int = 200  # and beyond this many only those that cost little more than its cheapest:
    kept_within: float = 0.1  # at most this share more.
    most_borrowed: int = 8  # It takes this many columns from its neighbours in one pass,
    most_plain: int = 16  # this many that end at a tight device, as many that a recloser clears,
    most_searched: int = 38  # and this many from searches.
    notable: float = 5e-4  # A scenario that gains this share of its node's shortfall is searched again,
    most_repeats: int = 10  # up to this many times,
    repeat_steps: int = 10_000  # with this much work.

    # The master problem
    period: int = 50  # The method restarts after this many iterations,
    still: float = 1e-3  # and stops when two periods move the bound by less than this share of the gap.
    balance: float = 0.4  # This weighs the steps of multipliers against those of fractions.
    growth: float = 0.4  # A scenario's steps allow for this share of the most that it may have to pay.
    most_moving: int = 16  # At most this many members of a limit move at a time, so its step need not be shorter.

    # Pieces
    piece_tangents: int = 24  # A tie keeps this many tangents,
    piece_tables: int = 6  # and tables for this many of them,
    cells: int = 512  # each of this many cells.
    most_sectors: int = 1000  # With more sectors or ties than these, the simulator's own search does the work.
    most_ties: int = 8


SETTINGS = Settings()
