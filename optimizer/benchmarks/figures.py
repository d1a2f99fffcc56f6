"""Mean value against the number of evaluations, as in Figures 5 and 6 of Benavides, Buriol and Ritt."""

from collections.abc import Sequence
from typing import Any

from switchopt.benchmarks.repetitions import TRACE_POINTS
from switchopt.instances.errors import import_extra
from switchopt.report.palette import BLUE, GREEN, ORANGE, PURPLE

_COLOURS = {"gr": GREEN, "sgr": ORANGE, "rnd": PURPLE, "spl": BLUE}
_DASHES = {"fi": "-", "bi": "--", "spl": ":", "splbi": "-."}

# A title, the lower bound, and for each method its row of statistics and the sum of its traces.
Panel = tuple[str, float, list[tuple[dict[str, Any], Any]]]


def plot_searches(panels: Sequence[Panel]) -> Any:
    figure = import_extra("matplotlib.figure", "plots").Figure((5.5 * len(panels) + 1.5, 4.4), layout="constrained")
    for axes, (title, bound, methods) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for row, trace_sum in methods:
            construction, _, search = row["method"].partition("-")
            colour, first = _COLOURS.get(construction, "black"), row["construction_evaluations_mean"]
            if first is None:
                axes.plot(row["evaluations_mean"], row["value_mean"], "*", color=colour, label=row["method"])
                continue
            # The mean goes on falling until nearly every repetition has ended.
            during = (first < TRACE_POINTS) & (row["evaluations_mean"] + 2 * row["evaluations_sd"] > TRACE_POINTS)
            last = row["evaluations_mean"] + 2 * row["evaluations_sd"]
            evaluations = [max(first, 1), *TRACE_POINTS[during], last]
            values = [row["constructed_mean"], *(trace_sum / row["repetitions"])[during], row["value_mean"]]
            axes.plot(
                evaluations,
                values,
                _DASHES.get(search, "-"),
                color=colour,
                marker="o",
                markevery=[0],
                linewidth=1.3,
                label=row["method"],
            )
        axes.axhline(bound, color="gray", linewidth=0.8, label="lower bound")
        axes.set(xscale="log", xlabel="evaluations", ylabel="mean objective")
        axes.set_title(title, parse_math=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
