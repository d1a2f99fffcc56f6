"""Open branches with fewer than three phases, in a model that has no phases."""

from collections import defaultdict
from collections.abc import Mapping

from switchopt.instances.errors import some
from switchopt.instances.formats.circuit.levels import LOW_VOLTAGE_KV
from switchopt.instances.formats.circuit.parts import Branch, Circuit, reach
from switchopt.instances.formats.opendss.elements import ROOT_3
from switchopt.instances.notices import Bearing

_LOWEST_PU = 0.9  # A tie's rating lets its lateral be fed down to this voltage.


def fit_ties(circuit: Circuit, branch_phases: Mapping[str, int], bus_phases: Mapping[str, int]) -> None:
    """Merge those that are drawn phase by phase. One with fewer phases may carry only the laterals at its ends."""
    rows, limited, idle = defaultdict(list), [], []
    for branch in (branch for branch in circuit.branches if not branch.closed):
        rows[frozenset(branch.ends)].append(branch)
    circuit.branches = [branch for branch in circuit.branches if branch.closed]
    closed = circuit.touching()
    for ends, found in rows.items():
        phases = min(sum(branch_phases[row.label] for row in found), *(bus_phases.get(end) or 3 for end in ends))
        ties = found if branch_phases[found[0].label] == 3 or len(found) == 1 else [circuit.in_parallel(found)]
        kv = circuit.nodes[found[0].ends[0]].kv
        if phases < min(max(bus_phases.values(), default=3), 3) and kv > LOW_VOLTAGE_KV:
            kva = max(_lateral_kva(circuit, closed, end, phases, bus_phases) for end in ends)
            if not kva:
                idle += [row.label for row in found]
                continue
            limited += [row.label for row in found]
            for tie in ties:
                tie.ampacity_a = min(kva / (ROOT_3 * kv * _LOWEST_PU), tie.ampacity_a or float("inf"))
        circuit.branches += ties
    if idle:
        circuit.warn(f"left out, as ties that could feed load only through fewer phases than it has: {some(idle, 5)}")
    if limited:
        text = "rated for the load of the laterals at their ends, as ties with fewer than three phases"
        circuit.warn(f"{text}: {some(limited, 5)}", Bearing.ASSUMED)


def _lateral_kva(
    circuit: Circuit, closed: dict[str, list[Branch]], end: str, phases: int, bus_phases: Mapping[str, int]
) -> float:
    """The load that can be reached from this end without a primary bus of more phases."""

    def is_within(name: str) -> bool:
        node = circuit.nodes[name]
        return not node.infeed_pu and (node.kv <= LOW_VOLTAGE_KV or (bus_phases.get(name) or 3) <= phases)

    lateral = reach([end] * is_within(end), closed, is_within)
    return sum(abs(load.kva) for name in lateral for load in circuit.nodes[name].loads if load.kva.real > 0)
