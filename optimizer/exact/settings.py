"""These constants choose among the splits and share the time between them. None bears on whether a bound holds."""

from typing import NamedTuple


class Settings(NamedTuple):
    # The first plan
    warm_starts: int = 2  # The heuristic gets only this many starts, since the splits find better plans by themselves,
    warm_share: float = 0.12  # and at most this share of the time.
    brief_warm_s: tuple[float, float] = (0.3, 1.8)  # Before the split by stage, that time lies between these,
    most_warm_share: float = 0.6  # but within this share.
    shortlist_candidates: int = 100  # With no more than these, the heuristic comes first on large feeders too.
    short_limit: float = 8.0  # A heuristic stands by if no more than this many times the time so far is left.
    wide_candidates: int = 500  # With more candidates than this,
    wide_feeders: int = 5  # and more feeders than this, a rough plan is enough for the split by feeder.
    most_sampled: int = 2000  # A sample for that plan holds at most this many candidates.
    root_share: float = 0.45  # Each round at the root of the split by stage gets this share of the time that is left,
    column_share: float = 0.08  # further columns this share,
    polish_share: float = 0.15  # and improving their plan this share after the second round,
    polishers: int = 2  # in this many starts at a time.
    large_gain: float = 0.02  # They get their share again if they have gained this share of the value.
    tightening_gap: float = 0.1  # Once the gap is below this,
    tightening_work: float = 300e6  # or after this much work, the tight tables are made beside the first round,
    tightening_share: float = 0.45  # in at most this share of the time that is left.
    wide_gap: float = 0.1  # If the gap stays wider than this after the second round,
    heuristic_share: float = 0.6  # the heuristic gets this share of the time that is left.
    heuristic_turn_work: float = 300e6  # On a small network that is still open when a split has had this much work,
    heuristic_turn_share: float = 0.1  # the heuristic gets at most this share of the time that is left.
    fresh_starts: int = 32  # It gets up to this many starts in either case, and if the splits end early.

    # Reviews of the columns, where searches only estimate. A trial is the time that a brief score takes.
    review_share: float = 0.35  # The one after the root gets this share of the time that is left.
    last_review_share: float = 0.12  # The one at the end gets this share,
    last_review_trials: tuple[float, float] = (3, 20)  # but between so many trials.
    most_review_share: float = 0.25  # Both are left out if the fewest would take more than this share.
    scoring_room: float = 1.5  # A review leaves this many trials to score its plan.
    reviewed_gap: float = 1e-3  # With a narrower gap, the simulator does not compare the best plans.

    # Turns. Work is counted in the steps of a restoration.
    few_candidates: int = 1000  # With more, the split by fault takes minutes to reach the bound of the split by stage.
    fault_s_per_candidate: float = 0.03  # It is then left out if a time limit gives less than this for each.
    steps_per_feeder_work: float = 2.0
    steps_per_stage_work: float = 0.5
    head_start: float = 10e6  # The split by feeder gets at least this first, for each 1000 candidates.
    leader_share: float = 8.0  # The more promising split gets this many times the work of another.
    horizon: float = 100.0  # No estimate counts beyond this many times the work so far.
    memory: float = 0.3  # A split's progress counts from where it had done this share of its work.

    # Branching on counts
    least_doubt: float = 0.1  # A count is in doubt if it is this far from a whole number.
    least_use: float = 0.02  # A site counts as used with this much of a device.
    line_promise: float = 0.6  # A branch on one line promises this much of what one on a region does,
    tie_promise: float = 2.0  # one on a tie this much,
    several_promise: float = 0.4  # and one that rules nothing out this much.
    most_alike: float = 0.6  # Two sets are alike if they share this much of their use.
    nearly_whole: float = 0.8


SETTINGS = Settings()
