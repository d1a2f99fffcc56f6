"""This module widens the set of devices that a lesson allows, outwards from the solution that it was learnt on.

The cheapest way for the tree program to escape a lesson is to move a device by a few spans. So each device starts a
*ray* of sites upwards and one downwards. Each tie is a ray too, and the other laterals make one together.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from switchopt.exact.stages.learning.layout import Layout
from switchopt.exact.stages.settings import SETTINGS

_OTHER_LATERALS = -1  # in place of the number of a ray


@dataclass
class Ray:
    sites: np.ndarray  # those that are not allowed yet, the nearest first
    stride: int  # how many of them are tried next
    setbacks: int = 0

    def advance(self) -> None:
        """Pass the sites that were tried. After a setback, the strides close in on the site that was to blame."""
        self.sites = self.sites[self.stride :]
        self.stride = max(self.stride // 2, 1) if self.setbacks else SETTINGS.stride_growth * self.stride

    def back_off(self) -> None:
        """Try fewer sites next, or else end the ray."""
        self.stride, self.setbacks = min(self.stride, len(self.sites)) // 2, self.setbacks + 1
        if not self.stride or self.setbacks > SETTINGS.most_setbacks:
            self.sites = self.sites[:0]


def rays_around(layout: Layout, top: int, is_used: np.ndarray, is_free: np.ndarray) -> list[Ray]:
    """Share the free sites out among the used devices below this vertex, and the vertex itself."""
    sites, behind = np.flatnonzero(is_free & ~layout.is_tie), _shares_behind(layout)
    lines, origins = layout.vertex_of[sites], np.append(top, layout.lines_of(is_used))[:, None]
    is_below, has_tie = layout.holds(origins, lines), layout.entries_below > 0
    # The rays of a device on the way to a tie keep to such ways.
    is_in_line = (is_below | layout.holds(lines, origins)) & (has_tie[lines] >= has_tie[origins])
    distances = np.where(is_in_line, np.abs(behind[lines] - behind[origins]), np.inf)
    nearest, has_origin = distances.argmin(axis=0), is_in_line.any(axis=0)
    numbers = np.where(has_origin, 2 * nearest + is_below[nearest, np.arange(len(lines))], _OTHER_LATERALS)
    order = np.argsort(np.where(has_origin, distances.min(axis=0), -behind[lines]), kind="stable")
    along_lines = [sites[order][numbers[order] == number] for number in np.unique(numbers)]
    return [Ray(own, SETTINGS.first_stride) for own in (*along_lines, *np.argwhere(is_free & layout.is_tie))]


def _shares_behind(layout: Layout) -> np.ndarray:
    """Add up, by vertex, the shares of the feeder's fault hours and of its load that lie behind it."""
    vertices = layout.vertices
    hours = layout.below(vertices["line_h"] + vertices["temporary_h"] + vertices["bus_h"])
    return hours / hours[0] + vertices["below"] / vertices["below"][0]


def widened(
    is_allowed: np.ndarray, rays: list[Ray], is_harmless: Callable[[np.ndarray], bool], goes_on: Callable[[], bool]
) -> np.ndarray:
    """Allow ever more sites along the rays. Those without a setback advance together, and are halved if that fails."""
    waiting: list[list[Ray]] = []
    while goes_on() and (rays := [ray for ray in rays if len(ray.sites)]):
        if not waiting:
            waiting = [*([ray] for ray in rays if ray.setbacks), [ray for ray in rays if not ray.setbacks]]
        batch, wider = waiting.pop(), is_allowed.copy()
        for ray in batch:
            wider[ray.sites[: ray.stride]] = True
        if not batch or is_harmless(wider):
            is_allowed = wider
            for ray in batch:
                ray.advance()
        elif len(batch) > 1:
            waiting += [batch[len(batch) // 2 :], batch[: len(batch) // 2]]
        else:
            batch[0].back_off()
    return is_allowed
