"""The budget curve as inline SVG."""

import math
from html import escape

from switchopt.api.curve import Curve
from switchopt.results.display import OBJECTIVE_WORDS

_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 900, 320, 84, 30, 30, 44


def _ticks(highest: float, least_step: float = 0.0) -> list[float]:
    rough = max(highest, 1e-9) / 6
    magnitude = 10 ** math.floor(math.log10(rough))
    step = max(least_step, next(magnitude * factor for factor in (1, 2, 5, 10) if magnitude * factor >= rough))
    return [step * count for count in range(max(math.ceil(highest / step), 1) + 1)]


def curve_svg(curve: Curve, plan_limit: float, plan_value: float, noun: str) -> str:
    k_ticks = _ticks(max(curve.points[-1].limit, plan_limit), 1)
    value_ticks = _ticks(max(plan_value, *(point.value for point in curve.points)))

    def at(k: float, value: float) -> tuple[float, float]:
        x = _LEFT + (_WIDTH - _LEFT - _RIGHT) * k / k_ticks[-1]
        return round(x, 1), round(_HEIGHT - _BOTTOM - (_HEIGHT - _TOP - _BOTTOM) * value / value_ticks[-1], 1)

    across = "budget" if curve.over_money else f"new {noun}"
    name, unit = OBJECTIVE_WORDS[curve.objective]
    parts = [f'<text x="4" y="14">{escape(name)} ({escape(unit)})</text>']
    for value in value_ticks:
        y = at(0, value)[1]
        parts.append(f'<path class="grid" d="M{_LEFT} {y}H{_WIDTH - _RIGHT}"/>')
        parts.append(f'<text x="{_LEFT - 8}" y="{y + 4}" text-anchor="end">{value:,.10g}</text>')
    parts += [f'<text x="{at(k, 0)[0]}" y="{_HEIGHT - 26}" text-anchor="middle">{k:,.10g}</text>' for k in k_ticks]
    parts.append(f'<text x="{(_WIDTH + _LEFT) / 2}" y="{_HEIGHT - 6}" text-anchor="middle">{across}</text>')
    for style, field in (("best", "value"), ("bound", "lower_bound")):
        points = " ".join("{},{}".format(*at(point.limit, getattr(point, field))) for point in curve.points)
        parts.append(f'<polyline class="{style}" points="{points}"/>')
    for point in curve.points:
        x, y = at(point.limit, point.value)
        tip = f"{point.k} {noun}: {point.value:,.7g}, bound {point.lower_bound:,.7g}"
        parts.append(f'<circle class="best" cx="{x}" cy="{y}" r="3.5"><title>{tip}</title></circle>')
    x, y = at(plan_limit, plan_value)
    parts.append(
        f'<path class="plan" d="M{x} {y - 8}l8 8l-8 8l-8 -8z"/><text x="{x + 6}" y="{y - 14}">this plan</text>'
    )
    label = escape(str(curve))
    return f'<svg id="curve" viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{label}">{"".join(parts)}</svg>'
