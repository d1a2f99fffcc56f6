"""A planner's words: names, round figures, and instructions for a crew."""

import math

from switchopt.instances.network import Bus, Line, Network
from switchopt.instances.network.records import CALIBRATED_TO, UNCALIBRATED
from switchopt.instances.notices import Bearing
from switchopt.instances.question.places import Candidate

KIND_WORDS = {
    "manual": "manual switch",
    "remote": "remote switch",
    "recloser": "recloser",
    "fuse": "fuse",
    "breaker": "breaker",
}


def label(element: Bus | Line) -> str:
    return f"{element.name} ({element.id})" if element.name and element.name != element.id else element.id


def rounded(value: float, digits: int = 3) -> str:
    """Failure rates are seldom known to better than a few percent, so more digits would only look exact."""
    if not value or not math.isfinite(value):
        return f"{value:g}"
    places = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{value:.{digits}g}" if places > 8 else f"{round(value, places):,.{max(places, 0)}f}"


def instruction(network: Network, switch: Candidate) -> str:
    line, bus_index = network.lines[switch.line], network.topology.bus_index
    ends = [network.buses[bus_index[bus]] for bus in (line.from_bus, line.to_bus)]
    device = f"a {KIND_WORDS[switch.kind]}" + f", type {switch.item}," * bool(switch.item)
    on = f"{'tie ' * line.normally_open}{label(line) if line.name else f'line {line.id}'}"
    if switch.at is None:
        where = f"in the middle of {on}, between {label(ends[0])} and {label(ends[1])}"
    else:
        where = f"on {on}, at its end by {label(network.buses[bus_index[switch.at]])}"
    standing = (own.kind for own in network.devices if (own.line, own.at) == (line.id, switch.at))
    if switch.upgrade:
        return f"Fit {device} in place of the {KIND_WORDS[next(standing, 'manual')]} {where}."
    return f"Install {device} {where}." + " Leave it open." * line.normally_open


def placeholders(network: Network) -> list[str]:
    """The reliability figures that came from us and not from the file."""
    return [str(notice) for notice in network.warnings if getattr(notice, "bearing", None) == Bearing.PLACEHOLDER]


def calibrated_to(network: Network) -> str | None:
    """A sentence on the history that the failure data were fitted to, if they were."""
    history, others = network._fact(CALIBRATED_TO), network._fact(UNCALIBRATED)
    return (
        history
        and f"The failure data are calibrated to {history}" + f", except on feeder {others}" * bool(others) + "."
    )
