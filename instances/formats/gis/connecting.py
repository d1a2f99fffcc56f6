"""Giving every span, fitting and tap its nodes: from their columns where they have any, and else from the geometry."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import combinations, count, pairwise

import numpy as np

from switchopt.instances.errors import import_extra
from switchopt.instances.formats.circuit.parts import Failures
from switchopt.instances.formats.gis.survey import Fitting, Point, Problem, Span, Survey, Tap

SIDE_IN_DOUBT, TOUCHES_NOTHING = "side in doubt", "touches nothing"

_SAME_SPOT_M = 0.01
_End = tuple[Span, int]


class Connector:
    """After `connect`, `points` has the place of each node that has one."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.points = survey, dict[str, Point]()
        self._shapely, self._tolerance_m = import_extra("shapely", "gis"), survey.tolerance_m
        named = {end for branch in survey.branches for end in branch.ends}
        self._names = (name for number in count(1) if (name := f"n{number}") not in named)

    def connect(self) -> None:
        self._place_named_nodes()
        self._join_ends()
        self._cut_spans()
        self._ends_at: dict[str, list[_End]] = defaultdict(list)
        for span in self.survey.spans:
            for end, node in enumerate(span.branch.ends):
                self._ends_at[node].append((span, end))
        self._nodes = [node for node in self._ends_at if node in self.points]
        self._tree = self._shapely.STRtree(
            self._shapely.points(np.reshape([self.points[node] for node in self._nodes], (-1, 2)))
        )
        self.survey.taps = [tap for tap in self.survey.taps if self._attach(tap)]
        self._find_missing_nodes()
        tapped = {tap.node for tap in self.survey.taps if tap.load and tap.load.kva.real}
        self.survey.fittings = [
            own for own in self.survey.fittings if all(own.branch.ends) or self._insert(own, tapped)
        ]

    def _ends_of(self, spans: list[Span]) -> list[tuple[Point, Point]]:
        coordinates, rows = self._shapely.get_coordinates([span.shape for span in spans], return_index=True)
        numbers = np.arange(len(spans))
        first, last = (
            coordinates[np.searchsorted(rows, numbers)],
            coordinates[np.searchsorted(rows, numbers, "right") - 1],
        )
        return [((a, b), (c, d)) for a, b, c, d in np.hstack([first, last]).tolist()]

    def _place_named_nodes(self) -> None:
        """A span's nodes may be in either order. Each lies at the end where its other spans and fittings lie too."""
        spans = [span for span in self.survey.spans if span.shape is not None and any(span.branch.ends)]
        ends, votes = self._ends_of(spans), Counter[tuple]()

        def key(node: str, point: Point) -> tuple:
            return node, round(point[0] / _SAME_SPOT_M), round(point[1] / _SAME_SPOT_M)

        for span, points in zip(spans, ends, strict=True):
            votes.update(key(node, point) for node in span.branch.ends if node for point in points)
        votes.update(key(node, own.point) for own in self.survey.fittings for node in own.branch.ends if own.point)
        degrees = Counter(node for span in spans for node in span.branch.ends)
        open_points = {key("", own.point) for own in self.survey.fittings if own.point and not own.branch.closed}

        def support(node: str, point: Point) -> float:
            """The free end of a span lies at an open switch, if nothing else tells."""
            return votes[key(node, point)] + 0.5 * (degrees[node] == 1 and key("", point) in open_points)

        supports: dict[str, float] = {"": math.inf}
        for span, (first, last) in zip(spans, ends, strict=True):
            one, other = span.branch.ends
            if support(one, last) + support(other, first) > support(one, first) + support(other, last):
                span.shape, first, last = span.shape.reverse(), last, first
            for node, point in ((one, first), (other, last)):
                if support(node, point) > supports.get(node, 0):
                    self.points[node], supports[node] = point, support(node, point)
        for own in self.survey.fittings:
            self.points |= {
                node: own.point for node in own.branch.ends if node and own.point and node not in self.points
            }

    def _join_ends(self) -> None:
        """An end without a node takes the nearest one within the tolerance, and else makes a new one."""
        spans = [span for span in self.survey.spans if not all(span.branch.ends)]
        size, cells = max(self._tolerance_m, _SAME_SPOT_M), defaultdict(list)
        for node, (x, y) in self.points.items() if spans else ():
            cells[x // size, y // size].append((node, ""))
        for span, points in zip(spans, self._ends_of(spans), strict=True):
            for end, (x, y) in ((end, point) for end, point in enumerate(points) if not span.branch.ends[end]):
                near = [
                    (math.dist(self.points[node], (x, y)), node)
                    for cell in ((x // size + across, y // size + up) for across in (-1, 0, 1) for up in (-1, 0, 1))
                    for node, feeder in cells.get(cell, ())
                    if (feeder == span.feeder or not (feeder and span.feeder)) and node not in span.branch.ends
                ]
                distance_m, node = min(near, default=(math.inf, ""))
                if distance_m > size:
                    node = next(self._names)
                    self.points[node] = x, y
                    cells[x // size, y // size].append((node, span.feeder))
                span.branch.ends[end] = node
        self._loose = {node: span.feeder for span in spans for node in span.branch.ends}

    def _cut_spans(self) -> None:
        """Cut a span where the end of another, a fitting or a tap lies on it and on none of its ends."""
        shapely, survey = self._shapely, self.survey
        spans = [span for span in survey.spans if span.shape is not None]
        wishes = [(self.points[node], self._tolerance_m, node) for node in self._loose]
        wishes += [
            (own.point, self._tolerance_m, "") for own in survey.fittings if own.point and not any(own.branch.ends)
        ]
        wishes += [
            (tap.point, max(tap.reach_m, self._tolerance_m), "") for tap in survey.taps if tap.point and not tap.node
        ]
        if not (wishes and spans):
            return
        shapes, points = np.array([span.shape for span in spans]), shapely.points([wish[0] for wish in wishes])
        asking, found = shapely.STRtree(shapes).query(points, "dwithin", [wish[1] for wish in wishes])
        distances_m, along_m = (
            shapely.distance(points[asking], shapes[found]),
            shapely.line_locate_point(shapes[found], points[asking]),
        )
        cuts, served = defaultdict[int, list[tuple[float, str]]](list), set()
        # The ends of lines come first, so that a fitting at such a junction finds its node there.
        for position in np.lexsort((distances_m, asking)).tolist():
            wish, number, at_m = int(asking[position]), int(found[position]), float(along_m[position])
            span, node = spans[number], wishes[wish][2]
            if wish in served or node in span.branch.ends or (node and self._loose[node] != span.feeder):
                continue
            served.add(wish)
            if all(abs(at_m - other_m) > self._tolerance_m for other_m in (0, span.shape.length, *dict(cuts[number]))):
                cuts[number].append((at_m, node or next(self._names)))
        survey.spans = [span for span in survey.spans if span.shape is None]
        for number, span in enumerate(spans):
            survey.spans += self._pieces(span, sorted(cuts[number])) if cuts.get(number) else [span]

    def _pieces(self, span: Span, cuts: list[tuple[float, str]]) -> list[Span]:
        from shapely.ops import substring

        whole, pieces = span.branch, []
        for at_m, node in cuts:
            self.points.setdefault(node, span.shape.interpolate(at_m).coords[0])
        stops = [(0.0, whole.ends[0]), *cuts, (span.shape.length, whole.ends[1])]
        for number, ((from_m, start), (to_m, end)) in enumerate(pairwise(stops), 1):
            piece = part_of(span, (to_m - from_m) / span.shape.length, number)
            piece.shape, piece.branch.ends = substring(span.shape, from_m, to_m), [start, end]
            pieces.append(piece)
        return pieces

    def _nodes_near(self, point: Point | None, within_m: float) -> list[str]:
        if point is None:
            return []
        found = self._tree.query(self._shapely.Point(point), "dwithin", within_m)
        return sorted(
            (self._nodes[number] for number in found), key=lambda node: (math.dist(self.points[node], point), node)
        )

    def _attach(self, tap: Tap) -> bool:
        """A point by the end of a line can be up to the tolerance along it, and as far beside it."""
        if not tap.node:
            tap.node = next(
                iter(self._nodes_near(tap.point, max(tap.reach_m, self._tolerance_m) + self._tolerance_m)), ""
            )
        if not tap.node:
            self.survey.problems.append(Problem(TOUCHES_NOTHING, tap.label, tap.point))
        elif tap.point:
            self.points.setdefault(tap.node, tap.point)
        return bool(tap.node)

    def _find_missing_nodes(self) -> None:
        """An open switch may lack its second node, while the span beyond it ends at the same point under another."""
        uses = Counter(node for own in self.survey.fittings for node in own.branch.ends)
        uses.update(tap.node for tap in self.survey.taps)
        for fitting in (own for own in self.survey.fittings if any(own.branch.ends)):
            ends = fitting.branch.ends
            missing = [
                end for end, node in enumerate(ends) if not node or (uses[node] == 1 and node not in self._ends_at)
            ]
            if len(missing) != 1 or (fitting.branch.closed and all(ends)):
                continue
            point = fitting.point or self.points.get(ends[1 - missing[0]])
            others = [node for node in self._nodes_near(point, self._tolerance_m) if node not in ends]
            if others:
                ends[missing[0]] = min(others, key=lambda node: len(self._ends_at[node]))
            if len(others) > 1:
                self.survey.problems.append(Problem(SIDE_IN_DOUBT, fitting.branch.label, point))

    def _insert(self, fitting: Fitting, tapped: set[str]) -> bool:
        """Put it between its node and one of the spans there, or between the nodes of two feeders."""
        branch, known = fitting.branch, next(filter(None, fitting.branch.ends), "")
        nodes = [known] * (known in self._ends_at) or self._nodes_near(fitting.point, 2 * self._tolerance_m)
        nodes = [node for node in nodes if self._ends_at[node]]
        if not nodes:
            self.survey.problems.append(Problem(TOUCHES_NOTHING, branch.label, fitting.point))
            return False
        node, ends = nodes[0], self._ends_at[nodes[0]]
        apart = [other for other in nodes if self._loose.get(other) != self._loose.get(node)]
        if apart and not branch.closed:
            branch.ends = [node, apart[0]]
            return True
        (span, end), is_sure = self._side_of(fitting, ends)
        if not is_sure or (node in tapped and not branch.closed):
            self.survey.problems.append(Problem(SIDE_IN_DOUBT, branch.label, fitting.point))
        ends[:] = [own for own in ends if own[0] is not span or own[1] != end]
        span.branch.ends[end] = beyond = next(self._names)
        branch.ends, self.points[beyond] = [node, beyond], self.points[node]
        ends.append((Span(branch), 0))  # A further fitting at this node may go in series with this one.
        return True

    def _side_of(self, fitting: Fitting, ends: list[_End]) -> tuple[_End, bool]:
        """At a junction: the span that a column names, or that it lies on, or else that leaves the straightest way."""
        named = [own for own in ends if fitting.line and own[0].branch.label.endswith(f" {fitting.line}")]
        drawn = [own for own in ends if own[0].shape is not None]
        if named or len(ends) <= 2 or len(drawn) < 3:
            return (named or ends)[-1], bool(named) or len(ends) <= 2
        if fitting.point:
            distances_m = [own[0].shape.distance(self._shapely.Point(fitting.point)) for own in drawn]
            if sorted(distances_m)[1] > min(distances_m) + _SAME_SPOT_M:
                return drawn[distances_m.index(min(distances_m))], True
        headings = [_heading(*own) for own in drawn]
        through = min(
            combinations(range(len(drawn)), 2), key=lambda pair: math.cos(headings[pair[0]] - headings[pair[1]])
        )
        return next(own for number, own in enumerate(drawn) if number not in through), False


def _heading(span: Span, end: int) -> float:
    (x, y), (next_x, next_y) = list(span.shape.coords)[:: -1 if end else 1][:2]
    return math.atan2(next_y - y, next_x - x)


def part_of(span: Span, share: float, number: int) -> Span:
    """This share of a span's length, impedance and failures. The first part keeps its id and its switches."""
    whole, failures = span.branch, span.branch.failures
    branch = replace(
        whole,
        id=whole.id if number == 1 else f"{whole.id}.{number}",
        ends=list(whole.ends),
        length_km=share * (whole.length_km or 0.0),
        z_ohm=share * whole.z_ohm,
        failures=Failures(share * failures.rate, failures.repair_h, share * failures.temporary_rate),
        switches=list(whole.switches) * (number == 1),
    )
    return Span(branch, span.shape, span.feeder)
