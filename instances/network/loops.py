"""Where to open the closed loops of a file: at a bypass, else at the switch or the line with the least current."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from switchopt.instances.errors import InputError, some
from switchopt.instances.network.elements import PROTECTIVE_KINDS, Bus, Device, Line
from switchopt.instances.notices import warn

STATION_KM = 0.02  # A link that is no longer than this lies within a station or on one pole.
_MOST_LOOPS = 1_000
_ROOT = "\0"  # All sources count as this one bus.


@dataclass(frozen=True, eq=False)
class Link:
    """A closed line, transformer or switch. Its impedance is in ohms over the square of its kV."""

    id: str
    ends: tuple[str, str]
    impedance: complex
    length_km: float | None
    has_switch: bool
    can_be_bypassed: bool  # It trips or it regulates.


def bypasses(links: Sequence[Link], fixed: Collection[str]) -> list[Link]:
    """A switch in each short run that lies beside a run with a device. A run ends at the `fixed` buses and at forks."""
    runs = defaultdict(list)
    for ends, run in _runs(links, fixed):
        if all((link.length_km or 0) <= STATION_KM for link in run):
            runs[ends].append(run)
    found = []
    for beside in runs.values():
        plain = [run for run in beside if not any(link.can_be_bypassed for link in run)]
        if len(plain) < len(beside):
            found += [link for run in plain for link in [link for link in run if link.has_switch][:1]]
    return found


def _runs(links: Sequence[Link], fixed: Collection[str]) -> Iterator[tuple[frozenset[str], list[Link]]]:
    touching, seen = _touching(links), set[Link]()
    stops = {bus for bus, own in touching.items() if len(own) != 2 or bus in fixed}
    for start in (bus for bus in touching if bus in stops):
        for first in (link for link in touching[start] if link not in seen):
            run, bus = [first], _other(first, start)
            while bus not in stops:
                run.append(next(link for link in touching[bus] if link is not run[-1]))
                bus = _other(run[-1], bus)
            seen.update(run)
            yield frozenset((start, bus)), run


def least_loaded(links: Sequence[Link], sources: Collection[str], kva: Mapping[str, complex]) -> list[Link]:
    """One link of each loop. The meshed flow is worked out again after each is opened, after Shirmohammadi and Hong."""
    root = dict.fromkeys(sources, _ROOT)
    rooted = [
        replace(link, ends=(root.get(one, one), root.get(other, other))) for link in links for one, other in [link.ends]
    ]
    tree_kva, loops = _tree_and_loops(rooted, kva)
    if len(loops) > _MOST_LOOPS:
        raise InputError(f"it has {len(loops):,} loops, and --open-loops takes {_MOST_LOOPS:,} at most")
    members = sorted({position for loop in loops for position in loop}, key=lambda position: links[position].id)
    signs = np.array([[loop.get(position, 0) for position in members] for loop in loops], float)
    flows = np.array([tree_kva[position] for position in members])
    sizes = np.abs([links[position].impedance for position in members])
    # Only the size of an impedance counts, so that a series capacitor cannot make the flow singular.
    sizes = sizes + 1e-6 * (sizes.max(initial=0) or 1)
    is_switch, opened = np.array([links[position].has_switch for position in members]), []
    while len(signs):
        flows = flows - signs.T @ np.linalg.solve((signs * sizes) @ signs.T, (signs * sizes) @ flows)
        on_loop = signs.any(axis=0)
        choices = np.flatnonzero(on_loop & is_switch if (on_loop & is_switch).any() else on_loop)
        chosen = choices[np.argmin(np.abs(flows[choices]).round(6))]
        row = np.flatnonzero(signs[:, chosen])[0]
        loop = signs[row] * signs[row, chosen]
        flows, signs = flows - flows[chosen] * loop, np.delete(signs - np.outer(signs[:, chosen], loop), row, axis=0)
        opened.append(links[members[chosen]])
    return opened


def _tree_and_loops(links: Sequence[Link], kva: Mapping[str, complex]) -> tuple[list[complex], list[dict[int, int]]]:
    """The flow in each link of a spanning tree, and the loop that each other link closes, as signs by position."""
    position_of, touching = {link: position for position, link in enumerate(links)}, _touching(links)
    above: dict[str, Link] = {}
    order = [_ROOT]
    for bus in order:
        for link in touching[bus]:
            if (other := _other(link, bus)) not in above and other != _ROOT:
                above[other] = link
                order.append(other)
    flows, below = [0j] * len(links), defaultdict(complex, kva)
    for bus in order[:0:-1]:
        flows[position_of[above[bus]]] = below[bus] * (1 if above[bus].ends[1] == bus else -1)
        below[_other(above[bus], bus)] += below[bus]
    loops, in_tree = [], set(above.values())
    for link in (link for link in links if link not in in_tree and (link.ends[0] in above or link.ends[0] == _ROOT)):
        loop = defaultdict(int, {position_of[link]: 1})
        for bus, sign in zip(link.ends, (1, -1), strict=True):
            while bus != _ROOT:
                loop[position_of[above[bus]]] += sign * (1 if above[bus].ends[1] == bus else -1)
                bus = _other(above[bus], bus)
        loops.append({position: sign for position, sign in loop.items() if sign})
    return flows, loops


def _touching(links: Sequence[Link]) -> dict[str, list[Link]]:
    touching = defaultdict(list)
    for link in links:
        for end in link.ends:
            touching[end].append(link)
    return touching


def _other(link: Link, bus: str) -> str:
    return link.ends[link.ends[0] == bus]


def tell_opened(where: str, bypassed: Sequence[str], others: Sequence[str]) -> None:
    for names, why in ((bypassed, "as bypasses"), (others, "having the least current on their loops")):
        if names:
            warn(f"{where}: opened, {why}: {some(names, len(names))}")


def with_open_lines(
    where: str,
    buses: Sequence[Bus],
    lines: Sequence[Line],
    devices: Sequence[Device],
    named: Sequence[str],
    loops: bool,
) -> list[Line]:
    """The lines of a network's tables, with the `named` ones open, and if asked one on each loop that is left."""
    if unknown := set(named) - {line.id for line in lines}:
        raise InputError(f"{where}: --open names {some(map(repr, sorted(unknown)))}, and there is no such line")
    opened = set(named)
    if loops:
        kinds, kv = defaultdict(set), {bus.id: bus.kv for bus in buses}
        for device in devices:
            kinds[device.line].add(device.kind)
        links = [
            Link(
                line.id,
                (line.from_bus, line.to_bus),
                complex(line.r_ohm, line.x_ohm) / min(kv[line.from_bus], kv[line.to_bus]) ** 2,
                line.length_km,
                bool(kinds[line.id] - {*PROTECTIVE_KINDS}),
                line.kind == "regulator" or bool(kinds[line.id] & {*PROTECTIVE_KINDS}),
            )
            for line in lines
            if not line.normally_open and line.id not in opened
        ]
        sources, kva = {bus.id for bus in buses if bus.source}, {bus.id: complex(bus.p_kw, bus.q_kvar) for bus in buses}
        bypassed = bypasses(links, sources | {bus.id for bus in buses if bus.p_kw})
        others = least_loaded([link for link in links if link not in bypassed], sources, kva)
        tell_opened(where, [link.id for link in bypassed], [link.id for link in others])
        opened |= {link.id for link in bypassed + others}
    return [replace(line, normally_open=True) if line.id in opened else line for line in lines]
