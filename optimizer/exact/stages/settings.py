"""These are the constants of the split by stage. None of them bears on whether its bound holds.

The *gap* of a node is the distance from its bound to the value of the best plan.
"""

import math
from typing import NamedTuple


class Settings(NamedTuple):
    # The tree program
    width: int = 3072  # A set keeps this many labels. Fewer are quicker, but weaken the bound.
    narrow_width: int = 256  # It keeps this many in a rough pass,
    wide_steps: int = 600_000_000  # and once any other has had this much work.
    rough_error: float = 0.05  # Steps are rough while that errs by less than this share of the gap,
    rough_saving: float = 1.3  # and an exact step takes at least this many times their work.
    erring_saving: float = 4.0  # If they err by more, it has to take this many times.
    scouting_slack: float = 0.4  # A scout's slack is this share of what bands and lessons add to the first solution.
    spare_slack: float = 1.2  # An exact pass has this many times the slack that the scout's solution needs.
    tightening_steps: int = 90_000_000  # Linear programs get this much work to lower the tables, or about 4 s.
    tightening_share: float = 0.3  # They and the simulated caps get at most this share of the time that is left.
    cap_steps: int = 30_000_000  # Simulated caps get this much work. They add 2% on a ring with manual switches.
    cap_growth: int = 8  # A further pass gives a restoration this many times the work. That adds 1% on such a ring.
    least_cap_steps: int = 2000  # A restoration that would get less finds no better bound than the table has.
    settling_steps: int = 1_000_000  # A stage's hard restorations get this much more to show that they are settled.
    least_shedding: float = 0.005  # A fault that is sure to shed this share of its feeder's exposure to interruptions
    most_sheddings: int = 4  # gets a subproblem of its own, but at most this many in a feeder do.

    # Studies. A flaw is the load that a solution claims to restore in one sector, beyond what the simulator finds.
    most_studies: int = 24  # Beside one burst, at most this many subproblems are studied,
    study_steps: int = 40_000_000  # with this much of a restoration's work together.
    most_study_share: float = 0.5  # One gets at most this share of it,
    idle_need: float = 0.3  # or this times the share of others if it has last had time to spare,
    study_solves: int = 4  # and is solved at most this many times.
    label_work_per_step: int = 5  # A step of a restoration takes as long as this much of the tree program's work.
    least_learnt: float = 0.005  # Studies go on while they mend flaws worth this share of the gap,
    study_bursts: int = 15  # and put branching off for as long as this many bursts gain enough.
    proof_spacing: float = 2.0  # Between two exact steps, they and the rough steps get this many times the work of one.
    side_work: int = 60_000_000  # The burst beside the studies ends after this much work,
    side_steps: int = 2  # once it has had this many steps.
    least_excess: float = 3e-3  # A flaw counts if it is this share of the claim,
    excess_per_gap: float = 0.3  # or this times the gap's share of the value, if that is less.
    least_flaw: float = 0.004  # It also has to be worth this share of the gap,
    minor_flaw: float = 0.1  # and this share of its solution's worst.
    flaw_tolerance: float = 1 / 3  # The search for a flaw may miss by this share of the least that counts.

    # Lessons
    least_program_excess: float = 0.01  # A dark area gets a program if its flaw is this share of the claim.
    program_steps: int = 5_000_000  # That gets this much work at first.
    program_growth: int = 3  # When it goes on, it gets this many times its work so far,
    most_program_steps: int = 120_000_000  # up to this much at a time.
    least_core_excess: float = 0.03  # The area's cores get one if the flaw is this share.
    core_margins: tuple[float, ...] = (0.2, 0.05, 0.0)  # It tries these shares of the flaw as margins in turn,
    enough_mended: float = 0.4  # until it has mended this share.
    joint_goal: float = 0.1  # With joints, it ends once only this share is left,
    core_goal: float = 0.5  # and with whole cores this share. A lower lesson would rely on more of them.
    heavy_core: float = 0.3  # A core is taken whole only if its load is this share of the flaw.
    core_steps: int = 6_000_000  # The first such program for a kind of flaw gets this much work,
    most_core_steps: int = 12_000_000  # and later ones up to this much.
    least_mended: float = 0.3  # A lesson has to mend this share of its flaw.
    lesson_margin: float = 0.2  # It gives up this share of the flaw to hold for more plans,
    lesson_tolerance: float = 0.03  # and this share to end its searches sooner.
    lesson_steps: int = 3_000_000  # It is widened for this much work,
    trial_steps: int = 300_000  # of which a trial gets this much.
    bounding_steps: int = 900_000  # A search for the best restoration gets this much.
    annealing_share: float = 0.15  # If it is cut short, annealing gets this share of that, or it would seem a flaw.
    least_trial_steps: int = 3000  # Setting a search up counts as this much,
    trial_steps_per_bus: int = 6  # and this much more for each bus.
    first_stride: int = 6  # A ray starts with this many sites,
    stride_growth: int = 3  # goes on with this many times as many,
    most_setbacks: int = 2  # and ends after more setbacks than these.

    # Steps. The level of a price is what the members of its row cost.
    first_budget_share: float = 0.12  # At first, the budget is priced at this share of the value without devices.
    region_buses: tuple[float, ...] = (4, 16, 64, 256, math.inf)  # Without regions, GIS feeders stay 20% short.
    damping: float = 0.125  # A region's dial moves each of its shares by one over this power of their number.
    least_share_size: float = 0.002  # A share moves in proportion to its size plus this.
    first_reach: float = 0.3  # The steps start with this reach,
    least_reach: float = 0.05  # and keep it between this
    most_reach: float = 10.0  # and this.
    good_step: float = 0.5  # After a step that gains this share of what it has hoped for,
    reach_growth: float = 1.5  # the reach grows by this factor.
    bad_step: float = -0.5  # After one that gains less than this share,
    reach_decay: float = 0.8  # it falls by this factor.
    price_reach: float = 1.5  # The prices have this times the root of that reach.
    most_price_rise: float = 1.0  # In a step, a price rises by at most this part of its level,
    most_price_fall: float = 0.5  # and falls by at most this part.
    least_price_level: float = 1e-3  # A level prices its row at no less than this share of the value.
    idle_steps: int = 20  # A proposal is dropped once it has had no weight for this many steps.
    blend_tolerance: float = 0.02  # Blending ends when it has only this share left of what there was to gain,
    most_sweeps: int = 100  # or after this many sweeps.

    # Branch and bound. Gains are shares of a node's gap.
    burst: int = 10  # Steps come this many at a time.
    resting_doubt: float = 0.001  # A node is at rest once its last step leaves no more than this in doubt.
    noise: float = 0.08  # A blend may exceed a limit by this much.
    root_bursts: int = 5  # The root is worked out when this many bursts,
    child_bursts: int = 1  # and a child when this many,
    least_gain: float = 0.03  # gain no more than this.
    first_bursts: int = 1  # The root goes on with tight tables once this many gain no more,
    first_gain_per_work: float = 1e-12  # or no more than this share of the best plan's value, times the work so far.
    most_bursts: int = 12  # A node that still breaks its limits gets up to this many.
    probes: int = 4  # At most this many counts are probed for a branch.
    better_child: float = 0.15  # A branch scores the gain of its worse child, plus this times that of the better.
    good_branch: float = 0.06  # With this score it is taken at once,
    useless_branch: float = 0.002  # and with this one never.
    stalled_branches: int = 30  # The search ends when this many branches in a row have not raised its bound.
    most_prices: int = 8  # With more, as when lines have costs of their own, little money is ever left over.
    most_mixes: int = 10_000  # A budget with more mixes is large beside its prices, and is not split.
    most_bytes: int = 300_000_000  # The search ends when its open nodes take more.

    # Plans
    feeder_noise: float = 0.15  # A search for columns varies the prices by about this share for each feeder,
    stage_noise: float = 0.12  # this share for each stage,
    copy_noise: float = 0.04  # and this share for each copy.
    draws: int = 40  # So many searches follow the first steps at the root.
    minor_share: float = 0.1  # A stage with less than this share of its feeder's exposure chooses last.
    trimmed_gain: float = 1.2  # A column is trimmed until each device gains this many times its price.
    least_column_share: float = 0.1  # A stage that chooses pays at least this share of a device on a line.
    flows_per_device: int = 300  # Trimming takes about this many load flows for each device.
    root_steps_per_column: int = 5  # The root looks for columns after this many steps,
    child_steps_per_column: int = 15  # a child after this many,
    most_wait: int = 40  # and either after up to this many if that is dear.
    most_columns: int = 600  # The integer program takes these, besides those of the linear one.
    master_nodes: int = 200
    checked_guesses: int = 8  # A round finds the values of this many guesses, besides those of the most hopeful plan.
    checking_rounds: int = 4  # The search takes this many rounds before it makes a plan.
    checking_share: float = 0.2  # Under a time limit, they get this share of the time that has passed,
    checking_lead: float = 0.25  # and of this share of the limit.
    expected_error: float = 0.5  # A guess is taken to err by this share of the least error on its feeder.

    # Reviews
    slide_trials: int = 8  # A round simulates this many slides on each feeder.
    slides_per_trial: int = 12  # It screens up to this many for each of those.
    longest_slide: int = 64  # in lines
    least_hope: float = 0.005  # A slide may look worse by a random share of the relaxation's error, from this up.
    rivals: int = 2  # A round also slides this many columns that the plan does not hold,
    rival_turns: int = 2  # and comes back to each after this many rounds.
    idle_reviews: int = 8  # The review ends after this many rounds without a better plan.


SETTINGS = Settings()
