"""The numbers of the worked example in docs/split-by-feeder.md, read from that page."""

import re
from pathlib import Path

import pytest

from switchopt import Bus, Line, Network, Study
from switchopt.exact.feeders.layout import FeederLayout
from switchopt.exact.feeders.pricing import Pricer
from switchopt.instances.question.problem import Problem
from switchopt.models.clock import Clock
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator.engine import Simulator

PAGE = (Path(__file__).parents[2] / "docs/split-by-feeder.md").read_text(encoding="utf-8")
SECTION = PAGE.partition("## A worked example")[2].partition("\n## ")[0]
ROWS = [(name, *map(int, rest)) for name, *rest in re.findall(r"\| ([\w ]+) \| (\d+) \| (\d+) \| (\d+) \|", SECTION)]
STUDY = Study(placement="upstream")
NETWORK = Network(
    [Bus("S", 10, True), Bus("R", 10, True, capacity_kva=500)]
    + [Bus(name, 10, p_kw=p_kw) for name, p_kw in (("A", 100), ("B", 200), ("C", 400))],
    [
        Line("a", "S", "A", 1, 1, candidate=False),
        Line("b", "A", "B", 2, 1),
        Line("c", "B", "C", 1, 1),
        Line("t", "C", "R", normally_open=True),
    ],
)


def floors(prices):
    """Of the tree program, with headroom and then with simulated caps."""
    simulator = Simulator(Problem(NETWORK, STUDY))
    layout, pricer = FeederLayout(simulator, 0), Pricer(simulator, Clock().flag)
    pricer.prices[:-1] = prices
    for _ in range(2):
        yield pricer.price(layout, known=1e6, work=0, max_labels=50).floor
        pricer.find_caps(layout, 10**6)


def test_the_page_has_both_tables():
    assert [row[0].isdigit() for row in ROWS] == [False] * 5 + [True] * 3


@pytest.mark.parametrize("row", ROWS[:5])
def test_a_configuration(row):
    switches = row[0].replace("none", "").split()
    forcing = floors([-1e4 if name in switches else 1e4 for name in "bct"])
    simulated = PlainSimulator(NETWORK, STUDY).evaluate(switches).eens_kwh
    assert (*(floor + 1e4 * len(switches) for floor in forcing), simulated) == pytest.approx(row[1:])


@pytest.mark.parametrize("row", ROWS[5:])
def test_a_price(row):
    price = int(row[0])
    with_headroom, with_caps = floors(price)
    assert (with_headroom, with_caps, with_caps - 2 * price) == pytest.approx(row[1:])
