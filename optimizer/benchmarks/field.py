"""The field set: networks with what real ones have. docs/networks.md says where they come from."""

from dataclasses import replace
from pathlib import Path

from switchopt.instances.examples.published import find_data_file
from switchopt.instances.loading import load_network
from switchopt.instances.network import Item, Level, Network
from switchopt.instances.question.study import Study

_LIMITED = Study(v_min_pu=0.95)
FIELD_CASES = (
    ("case33bw", 10, Study()),
    ("ieee123", 15, Study()),
    ("cineldi", 5, Study(switch_kind="manual", switching_h=0.5, placement="upstream")),
    ("cineldi-limited", 5, _LIMITED),
    ("cineldi-limited", 15, _LIMITED),
    ("case118zh", 15, Study()),
    ("case118zh", 30, Study()),
    ("oberrhein", 12, Study(objective="saidi")),
    ("oberrhein-capacitors", 12, Study()),
    ("r6-capacitors", 20, Study()),
    ("case533mt", 30, Study()),
    ("case533mt", 100, Study()),
)
CATALOGUE_CASES = (("cineldi-limited", _LIMITED), ("oberrhein", Study()), ("ieee8500", Study()))
CATALOGUE_BUDGET = 90_000.0

# These figures are ours, of a usual size.
_CATALOGUE = (
    Item("hand", "manual", 3000, 1.0),
    Item("motor", "remote", 9000, 0.15),
    Item("auto", "recloser", 16000, 0.05),
)
_LEVELS = (Level(0.1, 1.0), Level(0.5, 0.7), Level(0.4, 0.45))
_TEMPORARY_PER_PERMANENT, _TEMPORARY_H = 3, 0.75


def field_network(name: str) -> Path:
    return find_data_file("opendss/ieee8500/Master.dss" if name == "ieee8500" else f"field/{name}")


def with_catalogue(path: Path) -> Network:
    """And with temporary faults and load levels."""
    network = load_network(path)
    lines = [
        replace(line, temporary_rate=_TEMPORARY_PER_PERMANENT * line.failure_rate, temporary_h=_TEMPORARY_H)
        for line in network.lines
    ]
    return replace(network, lines=lines, catalogue=_CATALOGUE, levels=_LEVELS)
