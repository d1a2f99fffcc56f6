"""Where to draw things: at the given coordinates, or as a tidy one-line diagram. y runs downwards."""

import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

from switchopt.instances.network import Network
from switchopt.instances.network.geography import is_in_degrees
from switchopt.instances.question.places import DOWNSTREAM, MIDDLE, UPSTREAM

Point = tuple[float, float]

_ROW = 1.3  # against two units between the buses of a chain
_ASPECT = 1.5
_LONGEST_HANGING = 4
_FRACTIONS = {UPSTREAM: 0.25, MIDDLE: 0.5, DOWNSTREAM: 0.75}
_FRACTIONS_ON_ARCS = {UPSTREAM: 0.1, MIDDLE: 0.3, DOWNSTREAM: 0.9}  # ties tend to cross at their middles


@dataclass(frozen=True)
class Drawing:
    """By position in the file. A path runs downstream, and its first `shared` length belongs to others too."""

    buses: list[Point]
    paths: list[list[Point]]
    shared: list[float]

    def spot(self, line: int, place: int) -> Point:
        """Where a device at this place is drawn."""
        segments = list(pairwise(self.paths[line]))
        own = sum(math.dist(*segment) for segment in segments) - self.shared[line]
        left = self.shared[line] + (_FRACTIONS_ON_ARCS if len(segments) > 2 else _FRACTIONS)[place] * own
        for start, end in segments:
            length = math.dist(start, end)
            if 0 < length >= left:
                return start[0] + (end[0] - start[0]) * left / length, start[1] + (end[1] - start[1]) * left / length
            left -= length
        return self.paths[line][-1]


def drawings(network: Network) -> dict[str, Drawing]:
    """The map first, if every bus has coordinates."""
    given = _map(network)
    return ({"map": given} if given else {}) | {"schematic": _schematic(network)}


def lying_down(drawing: Drawing) -> Drawing | None:
    """A tall map turned so that north is to the left, which fills a page. None if it is wide as it is."""
    xs, ys = zip(*drawing.buses, strict=True)
    if max(ys) - min(ys) <= 1.1 * (max(xs) - min(xs)):
        return None
    paths = [[(y, -x) for x, y in path] for path in drawing.paths]
    return Drawing([(y, -x) for x, y in drawing.buses], paths, drawing.shared)


def _map(network: Network) -> Drawing | None:
    points = [(bus.x, -bus.y) for bus in network.buses if bus.x is not None and bus.y is not None]
    if len(points) < len(network.buses) or len(set(points)) < max(2, len(points) / 2):
        return None
    xs, ys = zip(*points, strict=True)
    span = max(max(xs) - min(xs), max(ys) - min(ys))
    squeeze, unit = math.cos(math.radians(ys[0])) if is_in_degrees(network) else 1.0, 100 / span
    left, top = min(xs), min(ys)
    buses = [((x - left) * squeeze * unit, (y - top) * unit) for x, y in points]
    return Drawing(buses, [[buses[a], buses[b]] for a, b in network.topology.line_ends], [0.0] * len(network.lines))


def _place_buses(network: Network) -> list[Point]:
    """A block for each source, with its feeders one under the other."""
    topology = network.topology
    feeders_of = defaultdict(list)
    for feeder in topology.feeders:
        feeders_of[topology.source_of[feeder[0]]].append(feeder)
    blocks = []
    for source in (index for index, bus in enumerate(network.buses) if bus.source):
        cells, row = {source: (0, 0)}, 0
        for feeder in feeders_of[source]:
            row = _place_feeder(network, feeder, row, cells) + 2
        blocks.append(cells)

    sizes = [
        (max(x for x, _ in cells.values()) + 5, (max(y for _, y in cells.values()) + 2) * _ROW) for cells in blocks
    ]
    total, widest = sum(height for _, height in sizes), max(width for width, _ in sizes)
    column_height = total / max(1, round(math.sqrt(_ASPECT * total / widest)))
    columns: list[list[tuple[int, float, float]]] = [[]]
    top = 0.0
    for cells, (_, height) in zip(blocks, sizes, strict=True):
        if top and top + height / 2 > column_height:
            columns.append([])
            top = 0.0
        columns[-1] += [(bus, x, top + y * _ROW) for bus, (x, y) in cells.items()]
        top += height
    buses: list[Point] = [(0.0, 0.0)] * len(network.buses)
    left = 0.0
    for number, column in enumerate(columns):
        width = max(x for _, x, _ in column)
        for bus, x, y in column:  # columns face each other in pairs, since ties join the far ends
            buses[bus] = (left + (width - x if number % 2 else x), y)
        left += width + 4
    return buses


def _schematic(network: Network) -> Drawing:
    buses = _place_buses(network)
    paths, shared = [], []
    for line, (upper, lower) in zip(network.lines, network.topology.line_ends, strict=True):
        start, end = buses[upper], buses[lower]
        elbow = not line.normally_open and start[0] != end[0] and start[1] != end[1]
        paths.append(
            _arc(start, end) if line.normally_open else [start, (start[0], end[1]), end] if elbow else [start, end]
        )
        own_drop = 0.0 if network.buses[upper].source else _ROW
        shared.append(end[1] - start[1] - own_drop if elbow else 0.0)
    return Drawing(buses, paths, shared)


def _place_feeder(network: Network, feeder: list[int], first_row: int, cells: dict[int, tuple[int, int]]) -> int:
    """The longest chain runs straight; a short lateral hangs straight down; any other branch drops to the
    first free row. Returns the last row used."""
    parent, size = network.topology.parent, network.topology.subtree_size
    children, reach = defaultdict(list), dict.fromkeys(feeder, 0)
    for bus in reversed(feeder[1:]):
        children[parent[bus]].append(bus)
        reach[parent[bus]] = max(reach[parent[bus]], reach[bus] + 1)
    lowest: dict[int, int] = defaultdict(lambda: first_row - 1)  # the last row taken in each column
    pending = [(feeder[0], 0, 2)]
    while pending:
        bus, drop_column, column = pending.pop()
        span = range(drop_column, column + 2 * reach[bus] + 1)
        row = max(lowest[x] for x in span) + 1
        lowest.update(dict.fromkeys(span, row))
        while True:
            cells[bus] = (column, row)
            if not children[bus]:
                break
            bus, *branches = sorted(children[bus], key=lambda child: -reach[child])
            if len(branches) == 1 and size[branches[0]] == reach[branches[0]] + 1 <= _LONGEST_HANGING:
                while branches:
                    lowest[column] += 1
                    cells[branches[0]], branches = (column, lowest[column]), children[branches[0]]
            pending += [(branch, column, column + 1) for branch in branches]  # the farthest is placed first
            column += 2
    return max(lowest.values())


def _arc(start: Point, end: Point, steps: int = 12) -> list[Point]:
    """Ties bow out, so that they lie neither on lines nor on each other."""
    dx, dy = end[0] - start[0], end[1] - start[1]
    length = math.hypot(dx, dy) or 1.0
    bow = min(0.6 + 0.08 * length, 4.0) * (1 if dy > 0 or (dy == 0 and dx > 0) else -1) / length
    shares = [step / steps for step in range(steps + 1)]
    return [
        (start[0] + t * dx + 4 * t * (1 - t) * bow * dy, start[1] + t * dy - 4 * t * (1 - t) * bow * dx) for t in shares
    ]
