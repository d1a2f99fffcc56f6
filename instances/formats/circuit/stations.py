"""The busbars from which feeders leave a station, where a regulator, a reactor or switchgear stands before them."""

from collections import defaultdict
from collections.abc import Callable

from switchopt.instances.formats.circuit.levels import Supply
from switchopt.instances.formats.circuit.parts import Branch, Circuit, reach
from switchopt.instances.network import PROTECTIVE_KINDS
from switchopt.instances.notices import Bearing


def _trips(branch: Branch) -> bool:
    return any(switch.kind in PROTECTIVE_KINDS for switch in branch.switches)


class _Yard:
    """The tree of station gear below one source. A *way* is a branch of it that leads on to a line."""

    def __init__(self, circuit: Circuit, supply: Supply, closed: dict[str, list[Branch]], source: str) -> None:
        self.source, kv = source, circuit.nodes[source].kv
        own = reach([source], closed, lambda node: supply.busbar[node] == source)
        self.parent: dict[str, Branch | None] = dict.fromkeys(own)
        self.ways: dict[str, list[Branch]] = defaultdict(list)
        self._far: dict[int, str] = {}
        order = [*self.parent]
        for node in order:
            for branch in closed[node]:
                far = branch.other(node)
                if far in self.parent or far in supply.above or circuit.nodes[far].kv != kv or supply.is_source(far):
                    continue
                self._far[id(branch)] = far
                if (branch.is_gear or branch.is_coupler) and not circuit.nodes[far].is_loaded:
                    self.parent[far] = branch
                    order.append(far)
                elif not any(far in way.ends for way in self.ways[self._busbar(node)]):
                    self.ways[self._busbar(node)].append(branch)
        for node in reversed(order):
            if (gear := self.parent[node]) and self.ways[node]:
                self.ways[self._busbar(gear.other(node))].append(gear)

    def _busbar(self, node: str) -> str:
        return node if self.parent[node] else self.source

    def next_fork(self, way: Branch) -> tuple[str, list[Branch]] | None:
        """The first bus of the yard along this way with several ways out, and the gear up to it."""
        path = [way]
        while (node := self._far[id(path[-1])]) in self.parent and len(self.ways[node]) == 1:
            path.append(self.ways[node][0])
        return (node, path) if node in self.parent else None

    def has(self, way: Branch, is_wanted: Callable[[Branch], bool]) -> bool:
        """Whether a wanted branch stands on this way before it forks or leaves the yard."""
        while not is_wanted(way):
            node = self._far[id(way)]
            if node not in self.parent or len(self.ways[node]) != 1:
                return False
            way = self.ways[node][0]
        return True

    def is_busbar(self, node: str, path: list[Branch], is_first: bool) -> bool:
        """Behind a breaker, a fork is a busbar only if each way has a breaker of its own. Behind the station's first
        busbar or its regulator, a switch is that of one feeder, unless each way out of the fork has one too."""
        if any(map(_trips, path)):
            return all(self.has(way, _trips) for way in self.ways[node])
        regulators = [position for position, branch in enumerate(path) if branch.v_set_pu]
        is_switched_after = (
            any(branch.switches for branch in path[regulators[-1] + 1 :]) if regulators else not is_first
        )
        return not is_switched_after or all(
            self.has(way, lambda branch: bool(branch.switches)) for way in self.ways[node]
        )


def move_sources_to_busbars(circuit: Circuit, supply: Supply) -> None:
    """A station with one feeder keeps its gear in that feeder, where a regulator can still act."""
    closed = circuit.touching(lambda branch: branch.closed)
    for source in list(supply.sources):
        yard = _Yard(circuit, supply, closed, source)
        is_alone, busbars = len(yard.ways[source]) == 1, [source]
        for busbar in busbars:
            for node, path in filter(None, map(yard.next_fork, yard.ways[busbar])):
                is_first = is_alone and busbar == source
                if yard.is_busbar(node, path, is_first):
                    _make_source(circuit, supply, busbar, node, path, replaces=is_first)
                    busbars.append(node)


def _make_source(circuit: Circuit, supply: Supply, upper: str, node: str, path: list[Branch], replaces: bool) -> None:
    upper, passed = supply.busbar[upper], {end for branch in path for end in branch.ends}
    below = [name for name, busbar in supply.busbar.items() if busbar == supply.busbar[node]]
    circuit.warn(f"feeders leave bus {node}, so the gear up to it is part of the station", Bearing.ASSUMED)
    if not replaces and all(branch.kind == "line" for branch in path):  # It is another section of the same busbar.
        supply.busbar |= dict.fromkeys([*passed, *below], upper)
        for branch in path:
            branch.is_coupler, branch.z_ohm = True, 0j
        return
    supply.sources[supply.busbar[node]] = supply.sources[upper]
    spans = [set(branch.ends) for branch in path]  # A regulator may have a branch for each phase.
    supply.stations += [branch for branch in circuit.branches if branch.closed and set(branch.ends) in spans]
    supply.above |= {name for name in passed if not supply.is_source(name)}
    if replaces:
        del supply.sources[upper]
        supply.above |= {name for name, busbar in supply.busbar.items() if busbar == upper}
