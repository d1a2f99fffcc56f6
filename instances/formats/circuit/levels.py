"""Where the study starts: which busbars are sources, and what lies above them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from switchopt.instances.errors import InputError, some
from switchopt.instances.formats.circuit.parts import Branch, Circuit, reach

LOW_VOLTAGE_KV = 1.0
HIGH_VOLTAGE_KV = 52.0
_LEAST_STEP = 1.1  # a transformer with a smaller ratio only regulates


@dataclass
class Supply:
    """Nodes go by id, and a busbar by the first of the nodes that closed couplers join."""

    busbar: dict[str, str]
    v_pu: dict[str, float]  # of each node that has supply, without any drop
    sources: dict[str, float | None] = field(default_factory=dict)  # busbars, with their capacity in kVA
    stations: list[Branch] = field(default_factory=list)  # the transformers that feed those
    above: set[str] = field(default_factory=set)

    def is_source(self, node: str) -> bool:
        return self.busbar[node] in self.sources


def find_supply(circuit: Circuit, named: Sequence[str], lowest_kv: float = LOW_VOLTAGE_KV) -> Supply:
    """Without `named` sources, the stations that step down to above `lowest_kv`."""
    infeeds = [node.id for node in circuit.nodes.values() if node.infeed_pu is not None]
    closed = circuit.touching(lambda branch: branch.closed)
    supplied = reach(infeeds, closed)
    supply = Supply(circuit.groups(lambda branch: branch.is_coupler and branch.closed), _voltages(circuit, supplied))
    if named:
        supply.sources = dict.fromkeys(supply.busbar[_node_named(circuit, name)] for name in named)
        outside = [node for node in infeeds if not supply.is_source(node)]
        supply.above = set(reach(outside, closed, lambda node: not supply.is_source(node)))
        order = {node: position for position, node in enumerate(supplied)}
        for branch in circuit.branches:
            if branch.kind == "transformer" and branch.closed and branch.ends[0] in order:
                lower = max(branch.ends, key=order.__getitem__)
                if supply.is_source(lower):
                    _add_station(supply, branch, lower)
    else:
        supply.sources = dict.fromkeys(supply.busbar[node] for node in infeeds)
        _move_sources_down(circuit, supply, infeeds, lowest_kv)
    supply.sources |= {supply.busbar[node]: None for node in infeeds if supply.is_source(node)}
    return supply


def _node_named(circuit: Circuit, name: str) -> str:
    if name in circuit.nodes:
        return name
    found = [
        node.id for node in circuit.nodes.values() if name.casefold() in (node.id.casefold(), node.name.casefold())
    ]
    if len(found) != 1:
        cause = f"it may mean bus {some(found)}" if found else "no bus in service has that id or name"
        raise InputError(f"the source {name!r}: {cause}")
    return found[0]


def _voltages(circuit: Circuit, supplied: dict[str, Branch | None]) -> dict[str, float]:
    v_pu: dict[str, float] = {}
    for name, branch in supplied.items():
        node = circuit.nodes[name]
        if node.solved_pu or branch is None:
            v_pu[name] = node.solved_pu or node.infeed_pu or 1.0
        elif branch.v_set_pu and name == branch.ends[1]:
            v_pu[name] = branch.v_set_pu
        else:
            v_pu[name] = v_pu[branch.other(name)] * branch.ratio ** (1 if name == branch.ends[1] else -1)
    return v_pu


def _add_station(supply: Supply, transformer: Branch, lower: str) -> None:
    supply.stations.append(transformer)
    so_far_kva = supply.sources.get(supply.busbar[lower]) or 0.0
    supply.sources[supply.busbar[lower]] = so_far_kva + (transformer.rating_kva or 0.0) or None


def _move_sources_down(circuit: Circuit, supply: Supply, infeeds: list[str], lowest_kv: float) -> None:
    """A transformer is a station if it comes from high voltage, stands on a source's busbar, or is all that
    the lines above it supply. Any other is part of a feeder."""
    nodes = circuit.nodes

    def is_step(branch: Branch) -> bool:
        low_kv, high_kv = sorted(nodes[end].kv for end in branch.ends)
        return high_kv > _LEAST_STEP * low_kv or (
            branch.kind == "transformer" and any(map(supply.is_source, branch.ends))
        )

    level = circuit.groups(lambda branch: branch.closed and not is_step(branch))
    members, steps = defaultdict(list), defaultdict(list)
    for node in nodes:
        members[level[node]].append(node)
    with_lines = set()
    for branch in (branch for branch in circuit.branches if branch.closed):
        if level[branch.ends[0]] != level[branch.ends[1]]:
            for end in branch.ends:
                steps[level[end]].append((branch, end, branch.other(end)))
        elif not branch.is_coupler:
            with_lines.add(level[branch.ends[0]])

    queue, done = sorted({level[node] for node in infeeds}, key=lambda first: (-nodes[first].kv, first)), set()
    for upper in queue:
        done.add(upper)
        onward = [(branch, near, far) for branch, near, far in steps[upper] if level[far] not in done]
        down = [step for step in onward if lowest_kv < nodes[step[2]].kv <= nodes[upper].kv]
        is_high = nodes[upper].kv >= HIGH_VOLTAGE_KV
        has_customers = any(nodes[node].is_loaded and not supply.is_source(node) for node in members[upper]) or any(
            not supply.is_source(step[1]) and (step not in down or level[step[2]] not in with_lines) for step in onward
        )
        stations = [step for step in down if is_high or not has_customers or supply.is_source(step[1])]
        for transformer, _, lower in stations:
            _add_station(supply, transformer, lower)
            if level[lower] not in queue:
                queue.append(level[lower])
        if stations and (is_high or not has_customers):
            supply.above.update(members[upper])
    supply.sources = {busbar: kva for busbar, kva in supply.sources.items() if busbar not in supply.above}
