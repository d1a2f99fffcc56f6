"""Who gains: the load points, coloured by their outage hours without the plan and with it."""

import bisect
import math
from html import escape

from switchopt.instances.network import Network
from switchopt.report.layout import Drawing, Point
from switchopt.results.display import Table
from switchopt.results.result import Result
from switchopt.results.wording import label, rounded

COLOURS = ("#fde725", "#7ad151", "#22a884", "#2a788e", "#414487", "#440154")  # viridis, which keeps its order in gray
_CAPTIONS = {"observed": "Observed", "before": "Modelled, as it is", "after": "Modelled, with the plan"}
_WIDTH, _MARGIN = 600, 12


def gains_table(result: Result) -> Table:
    network = result.network
    rows: Table = [
        {
            "label": label(network.buses[network.topology.bus_index[after.id]]),
            "customers": after.customers,
            "load_kw": after.load_kw,
            "before_h": before.saidi_h,
            "after_h": after.saidi_h,
            "saved_kwh": before.eens_kwh - after.eens_kwh,
        }
        for before, after in zip(result.before.load_points, result.after.load_points, strict=True)
    ]
    return sorted(rows, key=lambda row: -row["saved_kwh"])


class Frame:
    """The small maps of a page, which all face the way that its diagram does."""

    def __init__(self, network: Network, drawing: Drawing, *, is_map: bool, is_turned: bool) -> None:
        self._north = " <span class='muted'>North is to the left.</span>" * is_turned
        self.drawing, (xs, ys) = drawing, zip(*drawing.buses, strict=True)
        self._left, self._top, wide, high = min(xs), min(ys), max(xs) - min(xs) or 1, max(ys) - min(ys) or 1
        self._across = (_WIDTH - 2 * _MARGIN) / (max(wide, high) if is_map else wide)
        self._down = self._across if is_map else min(max(self._across, 200 / high), 560 / high)
        self._height = 2 * _MARGIN + high * self._down
        paths = (path for path, line in zip(drawing.paths, network.lines, strict=True) if not line.normally_open)
        self._lines = "".join("M" + "L".join(" ".join(self.at(point)) for point in path) for path in paths)

    def at(self, point: Point) -> tuple[str, str]:
        x, y = (point[0] - self._left) * self._across, (point[1] - self._top) * self._down
        return f"{_MARGIN + x:.1f}", f"{_MARGIN + y:.1f}"

    def figure(self, name: str, caption: str, marks: str) -> str:
        return (
            f"<figure id='{name}'><figcaption>{caption}{self._north}</figcaption>"
            f"<svg viewBox='0 0 {_WIDTH} {self._height:.0f}' role='img' aria-label='{caption}'>"
            f"<path d='{self._lines}'/>{marks}</svg></figure>"
        )


def gains_html(result: Result, frame: Frame) -> str:
    network = result.network
    hours = {
        when: {network.topology.bus_index[point.id]: point.saidi_h or 0.0 for point in evaluation.load_points}
        for when, evaluation in (("before", result.before), ("after", result.after))
    }
    index = network.topology.bus_index
    if observed := {
        index[row.id]: row.saidi_h for row in network.observed if row.id in index and row.saidi_h is not None
    }:
        hours = {"observed": observed} | hours
    # A few customers with very long outages in the history must not leave all the others in one colour.
    usual = sorted(observed.values())[: math.ceil(0.95 * len(observed))]
    step = _step(max((*hours["before"].values(), *hours["after"].values(), *usual), default=0.0))
    limits = [step * number for number in range(1, len(COLOURS))]
    radius, figures = min(max(70 / math.sqrt(len(hours["after"]) + 1), 1.5), 8), []
    for when, by_bus in hours.items():
        circles = "".join(
            "<circle cx='{}' cy='{}' ".format(*frame.at(frame.drawing.buses[bus]))
            + f"r='{radius:.1f}' fill='{COLOURS[bisect.bisect_right(limits, own_h)]}'>"
            f"<title>{escape(label(network.buses[bus]))}: {rounded(own_h)} h/yr</title></circle>"
            for bus, own_h in by_bus.items()
        )
        figures.append(frame.figure(f"hours-{when}", _CAPTIONS[when] if observed else when.capitalize(), circles))
    words = [*(f"{end - step:g} to {end:g}" for end in limits), f"over {limits[-1]:g}"]
    key = "".join(
        f"<span><i style='background:{colour}'></i>{text}</span>" for colour, text in zip(COLOURS, words, strict=True)
    )
    return f"<div class='maps'>{''.join(figures)}</div><p id='hours-key'>Outage hours a year: {key}</p>"


def _step(highest: float) -> float:
    rough = max(highest, 1e-6) / len(COLOURS)
    magnitude = 10.0 ** math.floor(math.log10(rough))
    return min(
        (magnitude * factor for factor in (1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10)), key=lambda step: abs(step - rough)
    )
