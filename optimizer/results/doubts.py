"""Results that no real network has, each with its likely cause. They stand beside the verdict."""

from collections.abc import Iterator

from switchopt.instances.network import Network

_NEARLY_ALL = 0.95
_FEW_LINES = 0.02
_LEAST_FAULT_HOURS = 1e-3  # The most reliable utilities report more than this SAIDI.
_MOST_INTERRUPTIONS, _MOST_HOURS = 100, 1_000


def doubts_about(network: Network, interruptions: float, outage_h: float) -> Iterator[str]:
    """`interruptions` and `outage_h` are the yearly means over the load."""
    lines = [line for line in network.lines if not line.normally_open]
    faults = [(line.failure_rate, line.repair_h) for line in lines] + [
        (bus.failure_rate, bus.repair_h) for bus in network.buses
    ]
    faults += [(line.temporary_rate, line.temporary_h) for line in lines]
    rate, failing = sum(rate for rate, _ in faults), sum(rate > 0 for rate, _ in faults)
    if sum(rate for rate, hours in faults if not hours) > _NEARLY_ALL * rate:
        yield (
            "doubt this result: nearly all faults have no duration; the repair times are probably missing, "
            "or the faults count as temporary (pctperm in OpenDSS)"
        )
    elif failing < _FEW_LINES * len(lines) or sum(rate * hours for rate, hours in faults) < _LEAST_FAULT_HOURS:
        yield "doubt this result: nearly nothing can fail; the rates or lengths are probably missing or tiny"
    if interruptions > _MOST_INTERRUPTIONS or outage_h > _MOST_HOURS:
        yield (
            f"doubt this result: {interruptions:,.0f} interruptions and {outage_h:,.0f} h of outage a year are "
            "far above what utilities report; a rate per km or mile has probably met lengths in feet or metres"
        )
