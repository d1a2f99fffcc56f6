"""The utility set: networks with a line for each span. docs/networks.md says where they come from."""

from switchopt.instances.question.study import Study

# Each run is a network, a number of devices or a budget in money, and a study.
UTILITY_CASES: tuple[tuple[str, int | None, float | None, Study], ...] = (
    ("mux", 5, None, Study(objective="saidi")),
    ("mux", 15, None, Study()),
    ("greensboro", 10, None, Study()),
    ("greensboro", 40, None, Study(objective="saidi")),
    ("ieee9500", 10, None, Study()),
    ("ieee9500", 30, None, Study(load_scale=1.3)),
    ("mux-planning", None, None, Study(objective="cost", value_of_lost_load=5, annuity=0.1)),
    ("greensboro-planning", None, 300_000, Study()),
    ("ieee9500-planning", None, 200_000, Study()),
    ("oberrhein-planning", None, 150_000, Study(objective="saifi")),
    ("r6-planning", None, 200_000, Study()),
    ("bus_873-planning", None, 500_000, Study()),
    ("bus_10476-planning", None, 5_000_000, Study()),
    ("city-planning", None, 4_000_000, Study()),
)
