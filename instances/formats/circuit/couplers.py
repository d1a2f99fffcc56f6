"""Switches that are drawn between two buses, as substation models draw them."""

from collections.abc import Collection
from dataclasses import replace

from switchopt.instances.errors import some
from switchopt.instances.formats.circuit.levels import Supply
from switchopt.instances.formats.circuit.parts import Circuit
from switchopt.instances.notices import Bearing


def fold_into_branches(circuit: Circuit, keep: Collection[str]) -> dict[str, str]:
    """Where a bus only joins a coupler to one branch, make the coupler a switch at that end of the branch.

    Returns the bus that each such bus has become.
    """
    touching, moved, folded = circuit.touching(), dict[str, str](), set()
    keep = set(keep)
    for node in reversed(list(circuit.nodes.values())):  # the helper buses usually come last
        if len(touching[node.id]) != 2 or node.loads or node.infeed_pu or node.id in keep or node.name in keep:
            continue
        coupler, branch = sorted(touching[node.id], key=lambda each: not each.is_coupler or bool(each.z_ohm))
        far = coupler.other(node.id)
        if not coupler.is_coupler or coupler.z_ohm or far in branch.ends or circuit.nodes[far].kv != node.kv:
            continue
        end = branch.ends.index(node.id)
        branch.ends[end] = moved[node.id] = far
        branch.switches += [replace(switch, end=None if branch.is_coupler else end) for switch in coupler.switches]
        if coupler.ampacity_a and branch.kind == "line":
            branch.ampacity_a = min(coupler.ampacity_a, branch.ampacity_a or coupler.ampacity_a)
        touching[far] = [branch if other is coupler else other for other in touching[far]]
        folded.add(id(coupler))
        del circuit.nodes[node.id]
    circuit.branches = [branch for branch in circuit.branches if id(branch) not in folded]
    for name in reversed(moved):
        moved[name] = moved.get(moved[name], moved[name])
    if moved:
        circuit.warn(
            f"{len(moved):,} bus-bus switches became switches at line ends, without bus {some(moved, 4)}",
            Bearing.TIDIED,
        )
    return moved


def merge_busbars(circuit: Circuit, supply: Supply) -> dict[str, str]:
    """For each node, the one that it is merged into: the couplers of a source, and rings of them, part nothing."""
    couplers = [branch for branch in circuit.branches if branch.is_coupler and branch.closed]
    merging = {id(branch) for branch in couplers if supply.is_source(branch.ends[0])}
    if inner := [branch for branch in couplers if id(branch) not in merging]:
        import networkx as nx

        bridges = set(map(frozenset, nx.bridges(nx.Graph([branch.ends for branch in inner]))))
        merging |= {id(branch) for branch in inner if frozenset(branch.ends) not in bridges}
    first = circuit.groups(lambda branch: id(branch) in merging)
    if merged := [
        f"{node} into {target}" for node, target in first.items() if node != target and node not in supply.above
    ]:
        circuit.warn(
            f"merged across closed bus-bus switches, at a source or in a ring: bus {some(merged)}", Bearing.ASSUMED
        )
    if lossy := [branch.label for branch in couplers if id(branch) in merging and branch.z_ohm]:
        circuit.warn(f"the impedance of {some(lossy)} is ignored, since it lies within a busbar")
    circuit.branches = [branch for branch in circuit.branches if id(branch) not in merging]
    for branch in circuit.branches:
        branch.ends = [first[end] for end in branch.ends]
    for name, target in first.items():
        if name != target:
            circuit.nodes[target].loads += circuit.nodes.pop(name).loads
    return first
