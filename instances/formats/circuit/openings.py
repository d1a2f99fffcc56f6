"""The options `--open` and `--open-loops`, on a circuit."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from switchopt.instances.errors import InputError, some
from switchopt.instances.formats.circuit.parts import Branch, Circuit
from switchopt.instances.network import PROTECTIVE_KINDS
from switchopt.instances.network.loops import Link, bypasses, least_loaded, tell_opened


def _open(branch: Branch) -> None:
    """At a switch that does not trip if it has one, and else by taking the branch out of service."""
    if branch.switches:
        min(branch.switches, key=lambda switch: switch.kind in PROTECTIVE_KINDS).closed = False
    else:
        branch.in_service = False


def _plain(name: str) -> str:
    return name.casefold().replace(" ", "")


def open_named(circuit: Circuit, names: Sequence[str]) -> None:
    """A name is a branch's id, or the label or name that a branch or a switch has in the file."""
    for name in names:
        wanted, branches = _plain(name), circuit.branches
        found = [branch for branch in branches if branch.id == name] or [
            branch for branch in branches if wanted in (_plain(branch.id), _plain(branch.label), _plain(branch.name))
        ]
        switches = [
            switch
            for branch in branches
            for switch in branch.switches
            if wanted in (_plain(switch.label), _plain(switch.label).partition(".")[2])
        ]
        if len(found or switches) != 1:
            meant = some([branch.label for branch in found] or [switch.label for switch in switches])
            raise InputError(
                f"--open {name!r}: " + (f"it may mean {meant}" if meant else "no line or switch has that id")
            )
        if not found:
            switches[0].closed = False
        elif found[0].closed:
            _open(found[0])


def open_loops(circuit: Circuit, branches: Sequence[Branch], sources: Collection[str], kva: dict[str, complex]) -> bool:
    """Open the loops among these closed branches, and say if there were any. Rows side by side are no loop."""

    def link(rows: list[Branch]) -> Link:
        whole = circuit.in_parallel(rows) if len(rows) > 1 else rows[0]
        kinds = {switch.kind for switch in whole.switches}
        return Link(
            whole.label,
            (whole.ends[0], whole.ends[1]),
            whole.z_ohm / circuit.nodes[whole.ends[1]].kv ** 2,
            whole.length_km,
            bool(kinds - {*PROTECTIVE_KINDS}),
            bool(whole.v_set_pu or kinds & {*PROTECTIVE_KINDS}),
        )

    singles = {link([branch]): branch for branch in branches}
    bypassed = [singles[found] for found in bypasses([*singles], {*sources, *(bus for bus in kva if kva[bus].real)})]
    for branch in bypassed:
        _open(branch)
    side_by_side = defaultdict(list)
    for branch in (branch for branch in branches if branch.closed):
        side_by_side[frozenset(branch.ends)].append(branch)
    rows_of = {link(rows): rows for rows in side_by_side.values()}
    others = [branch for found in least_loaded([*rows_of], sources, kva) for branch in rows_of[found]]
    for branch in others:
        _open(branch)
    tell_opened(circuit.name, [branch.label for branch in bypassed], [branch.label for branch in others])
    return bool(bypassed or others)
