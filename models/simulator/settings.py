"""These are the constants of the simulator. They decide how soon it ends, and never what an exact result is.

Work is counted in *steps*, each of which takes some tens of nanoseconds.
"""

from typing import NamedTuple


class Settings(NamedTuple):
    # The kinds of feeder
    large_group_buses: int = 600  # A feeder is large if it has more buses than this together with a neighbour.
    dense_sectors: int = 8  # A stage of a large feeder is dense with this many existing sectors on its spine.
    small_flow_steps: int = 100  # A load flow counts as this much work,
    flow_steps_per_bus: int = 3  # or in a large feeder as this much for each bus.

    # The capacity of ties
    halvings: int = 22  # Headroom is found by this many bisections for the proofs of small networks,
    few_halvings: int = 11  # and by this many elsewhere.
    safe_halvings: int = 5  # A safe load is found by this many.
    piece_tangents: int = 6  # A tie's own piece is bounded by at most this many tangents,
    piece_gain: float = 2e-3  # and by no more once one of them gains less than this share.
    joint_tangents: int = 24  # A joint headroom is bounded by at most this many,
    joint_gain: float = 5e-4  # and by no more once half of them have gained less than this share.
    densities: int = 17  # A knapsack bound tries this many loads per kW, which loses under 1% of its value.

    # The linear program of divisible restoration
    spare_route_nodes: int = 6000  # An area is meshed if its loops add more nodes than this to a group's routes.
    blocks: int = 24  # The buses of an area are mixed in this many blocks.
    divisible_rounds: int = 80  # A layout gets at most this many rounds. A branch ends
    divisible_gap: float = 1e-3  # once its shares are this close to its bound, and that has gained no more
    idle_rounds: int = 4  # in this many, or in half as many if a wider gap is enough.
    rough_share: float = 0.1  # Before it is split, it is solved only to within this share of its doubt,
    most_rough_doubt: float = 0.1  # which counts up to this share of its bound.
    least_excess: float = 2.5e-4  # A row is added if the shares break it by this share.
    least_shared: float = 2e-3  # A sector is split if further gates, ties or shortcuts bring this share of all power.
    hidden_weight: float = 0.05  # In the choice among such sectors, shortcuts count this much,
    tie_weight: float = 2.0  # and ties this much. Among loops, two that are parted at one gate meet at the next.
    heavy_share: float = 0.2  # Before those comes a sector whose load is this share of the bound,
    least_carried: float = 0.005  # if this share flows into it,
    least_lacking: float = 1e-4  # and this share is not served,
    heavy_sectors: int = 3  # until a branch has decided this many. Among many such sectors, another takes its place.
    full_doubt: float = 0.03  # A program uses all its work only if this share of its bound is in doubt.
    layout_steps: int = 60_000  # A layout counts as this much work,
    steps_per_laid_node: int = 10  # and this much more for each node.
    round_steps: int = 40_000  # A round counts as this much,
    steps_per_route_node: int = 3  # and each of its load flows as this much for each node of the routes,
    steps_per_loaded_node: int = 10  # and this much more for each that carries load. The set-up does so for each bus.
    table_gap: float = 2e-3  # The program for a table may end this close to its bound.
    brief_steps: int = 3_000_000  # It first gets only this much work, so that many figures have their turn.
    cut_short_doubt: float = 0.03  # If that is too little, this share of its figure counts as in doubt,
    full_steps: int = 14_000_000  # and its next turn has this much.
    kept_programs: int = 32  # The answers of the latest this many serve other tables too.
    least_doubt: float = 1e-3  # A table is left alone if it has less than this share of the highest stake.

    # The search for one restoration
    few_sectors: int = 11  # A dark area with no more is first tried sector by sector,
    few_tries: int = 120  # for at most this many tries,
    try_steps: int = 3  # each of which counts as this much work.
    tangents: int = 4  # A group keeps this many tangents at a time.
    tangent_rounds: int = 8  # A tangent follows the losses through this many rounds.
    restarts: int = 4  # A choice among more than a few laterals starts again after so many tangents.
    arc_steps: int = 10  # One decision on the spine counts as this much work.
    # A short search lives on cached load flows, and a longer one on tangents. That saves a third on meshed networks.
    cached_steps: int = 1500
    priced_cached_steps: int = 20_000

    # Annealing on an outline. Its steps are quicker, and a heat is a share of the best worth.
    outline_steps: int = 4  # This many count as one.
    run_steps_per_point: int = 4000  # A run gets about this many, or some hundreds of moves.
    first_heat: float = 0.02
    last_heat: float = 2e-4
    last_run_share: float = 0.3  # The run from the best restoration gets this share of the steps,
    last_run_heat: float = 1e-3  # and starts with this heat.
    by_worth_share: float = 0.3  # This share of the moves draws its sector by worth,
    shed_share: float = 0.1  # this share sheds it,
    direct_share: float = 0.3  # and this share of the others goes all the way to a live tie.
    merit_noise: float = 0.5  # The choices of a move vary their merits by up to this share.
    room_credit: float = 0.5  # Unused room scores this share of its worth, which halves the shortfall on mux,
    most_room_share: float = 5e-3  # up to this share of what is served.
    flows_between_checks: int = 16  # The best restoration is checked after the steps of this many true load flows,
    checks: int = 4  # and up to this many times until it passes.

    # The work that a restoration gets
    least_steps_per_bus: int = 60  # It gets this much even when the time is up, so that it finds something.
    most_steps: int = 100_000_000
    search_steps: int = 100_000  # A heuristic gives it this much,
    search_tolerance: float = 1e-3  # and in a large feeder lets it miss by this share of the feeder's worth.
    first_steps: int = 30_000  # The score of a plan starts with this much and that tolerance.
    growth: int = 4  # Each further try has this many times the work, or a tolerance this many times as fine,
    exact_within: float = 2e-4  # and none once the doubt is below this share.
    meshed_factor: int = 16  # In a meshed area, the search gets this many times fewer steps than annealing.
    stalled_share: float = 0.8  # A try there has stalled if it leaves this share of the doubt.
    usual_steps: int = 36_000_000  # Without a time limit, all further tries get this much, which takes a second or two.

    # The work in which a heuristic completes its plan after the time limit
    most_late_work: int = 4_000_000  # Beyond this, its values count on no restoration,
    overdue_work: int = 20_000_000  # and beyond this, it finds no values for its moves at all.

    # Caches, for each worker
    cache_mb: int = 128
    large_cache_mb: int = 32  # Searches on large feeders try so few plans that more would not make them quicker.
    most_outcomes: int = 2**18


SETTINGS = Settings()
