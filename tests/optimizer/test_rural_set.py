"""The made-up networks of the preset `rural` are what their descriptions say."""

import pytest

from switchopt import Study
from switchopt.benchmarks.rural import Rural, rural_network
from switchopt.models.plain import PlainSimulator

SHAPE = Rural(1, feeders=2, ties=4, drop_pu=0.1, buses=1500)


def lowest_pu(network):
    plain = PlainSimulator(network, Study())
    return min(plain.load_flow(plain.closed).voltage_pu.values())


def test_a_network_has_its_size_its_ties_and_its_drop_of_the_voltage():
    network = rural_network(SHAPE)
    topology = network.topology
    assert (len(network.buses), len(topology.feeders)) == (1500, 2)
    assert [len({topology.feeder_of[bus] for bus in topology.line_ends[tie]}) for tie in topology.ties] == [2, 1, 2, 1]
    assert lowest_pu(network) == pytest.approx(1.03 - 0.1, abs=0.01)
    assert rural_network(SHAPE) == network


@pytest.mark.parametrize("more", [{"regulators": 1}, {"capacitors": 3}])
def test_regulators_and_capacitors_lift_the_voltage(more):
    assert lowest_pu(rural_network(SHAPE._replace(**more))) > lowest_pu(rural_network(SHAPE))
