"""matplotlib plots of a network, a plan and a budget curve."""

from collections.abc import Sequence
from typing import Any

from switchopt.api.curve import Curve
from switchopt.instances.errors import import_extra
from switchopt.instances.loading import NetworkLike, load_network
from switchopt.instances.question.places import place_of
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study
from switchopt.report.layout import Point, drawings
from switchopt.report.palette import BLUE, GRAY, GREEN, INK, ORANGE, PURPLE
from switchopt.results.display import OBJECTIVE_WORDS
from switchopt.results.result import Result

_DEVICE_STYLES = {
    "breaker": ("s", INK),
    "recloser": ("o", INK),
    "fuse": ("v", "white"),
    "remote": ("s", GRAY),
    "manual": ("s", "white"),
}
_MOST_LABELS = 40
_LABEL_STYLE = {
    "textcoords": "offset points",
    "ha": "center",
    "fontsize": 8,
    "bbox": {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
}


def _axes(axes: Any, size: tuple[float, float]) -> Any:
    return axes or import_extra("matplotlib.pyplot", "plots").subplots(figsize=size, layout="constrained")[1]


def plot_network(
    network: NetworkLike | Result, switches: Sequence[str] = (), *, study: Study = Study(), axes: Any = None
) -> Any:
    """Draw a network with these new switches, or a `Result` with its own. Returns the axes."""
    if isinstance(network, Result):
        return plot_network(network.network, network.switches, study=network.study, axes=axes)
    network, axes = load_network(network), _axes(axes, (11, 7))
    view, drawing = next(iter(drawings(network).items()))
    new = Problem(network, study).find(switches)
    collection = import_extra("matplotlib.collections", "plots").LineCollection
    for is_tie, style in ((False, {"colors": GRAY}), (True, {"colors": GREEN, "linestyles": "--", "label": "tie"})):
        paths = [path for path, line in zip(drawing.paths, network.lines, strict=True) if line.normally_open == is_tie]
        if paths:
            axes.add_collection(collection(paths, linewidths=1.1, **style))

    def scatter(points: Sequence[Point], marker: str, colour: str, size: float, label: str | None) -> None:
        if points:
            edge = INK if label else "none"
            axes.scatter(
                *zip(*points, strict=True), size, colour, marker=marker, edgecolors=edge, label=label, zorder=3
            )

    shrink = min(1.0, (200 / len(network.buses)) ** 0.5)
    scatter(drawing.buses, "o", GRAY, 12 * shrink, None)
    device_size = 14 * min(1.0, 100 / max(len(network.devices), 1))
    for kind, (marker, colour) in _DEVICE_STYLES.items():
        found = [
            (network.topology.line_index[device.line], device.at) for device in network.devices if device.kind == kind
        ]
        scatter(
            [drawing.spot(line, place_of(network, line, at)) for line, at in found], marker, colour, device_size, kind
        )
    sources = {bus.id: point for bus, point in zip(network.buses, drawing.buses, strict=True) if bus.source}
    spots = {switch.id: drawing.spot(switch.line, switch.place) for switch in new}
    scatter(list(sources.values()), "^", INK, 90 * shrink, "source")
    scatter(list(spots.values()), "D", PURPLE, 50 * shrink, "new switch")
    for named in (sources, spots):
        for name, point in named.items() if len(named) <= _MOST_LABELS else ():
            axes.annotate(name, point, (0, 7), parse_math=False, **_LABEL_STYLE)
    axes.set(aspect="equal" if view == "map" else "auto")
    axes.yaxis.set_inverted(True)
    axes.set_axis_off()
    axes.set_title(network.name, parse_math=False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=7, frameon=False)
    return axes


def plot_curve(curve: Curve, *, axes: Any = None) -> Any:
    """Draw the best value and the lower bound against the number of switches or the budget. Returns the axes."""
    axes, counts = _axes(axes, (7, 4)), [point.limit for point in curve.points]
    axes.plot(counts, [point.value for point in curve.points], "o-", color=BLUE, markersize=4, label="best plan")
    axes.plot(counts, [point.lower_bound for point in curve.points], "--", color=ORANGE, label="lower bound")
    axes.set(
        xlabel="budget" if curve.over_money else "new switches",
        ylabel="{} ({})".format(*OBJECTIVE_WORDS[curve.objective]),
        ylim=(0, None),
    )
    axes.locator_params(axis="x", integer=True)
    axes.set_title(curve.network, parse_math=False)
    axes.legend(frameon=False)
    return axes
