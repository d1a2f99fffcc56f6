"""What a network's coordinates mean."""

import math
import statistics

from switchopt.instances.network.network import Network

_KM_PER_DEGREE = 111.2
_WIDEST_DEGREES = 3.0
_LENGTH_FACTOR = 5.0  # by which a line's stated length may differ from the distance between its ends


def is_in_degrees(network: Network) -> bool:
    """Whether x and y pass for longitude and latitude: by their range, and by the lengths of the lines."""
    points = {
        index: (bus.x, bus.y) for index, bus in enumerate(network.buses) if bus.x is not None and bus.y is not None
    }
    if not points or any(abs(x) > 180 or abs(y) > 85 for x, y in points.values()):
        return False
    xs, ys = zip(*points.values(), strict=True)
    squeeze, ratios = math.cos(math.radians(ys[0])), []
    for line, (one, other) in zip(network.lines, network.topology.line_ends, strict=True):
        if line.length_km and one in points and other in points and points[one] != points[other]:
            degrees = math.hypot((points[one][0] - points[other][0]) * squeeze, points[one][1] - points[other][1])
            ratios.append(_KM_PER_DEGREE * degrees / line.length_km)
    if ratios:
        return 1 / _LENGTH_FACTOR < statistics.median(ratios) < _LENGTH_FACTOR
    is_at_sea = max(map(abs, xs + ys)) < 4  # small drawings lie around the origin, and no grid does
    return max(max(xs) - min(xs), max(ys) - min(ys)) < _WIDEST_DEGREES and not is_at_sea
