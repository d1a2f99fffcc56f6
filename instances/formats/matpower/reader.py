"""From a MATPOWER case to a network. A bus's id is its number, and a line's its row, from 1."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from switchopt.instances.errors import InputError, some
from switchopt.instances.formats.assumptions import Assumptions, Reading
from switchopt.instances.formats.circuit.parts import Branch, Circuit, Failures, Load, Node
from switchopt.instances.formats.circuit.reduction import Reduction
from switchopt.instances.formats.matpower.script import Case
from switchopt.instances.formats.text import read_text
from switchopt.instances.network import Network
from switchopt.instances.network.checks import MAX_FIGURE, tidy_name
from switchopt.instances.notices import Bearing

_REFERENCE, _ISOLATED = 3, 4
_COLUMNS_WITH_FLOWS = 17  # A case that was saved after a power flow has this many in its branches.


def read_matpower(path: Path, reading: Reading) -> Network:
    text = read_text(path, reading.encoding)
    case, circuit = Case(path, text), Circuit(path.stem)
    base_mva = case.fields.get("baseMVA")
    if not isinstance(base_mva, float) or not 1e-9 < base_mva < MAX_FIGURE:
        raise InputError(f"{path}: this is no MATPOWER case: it sets no positive baseMVA")
    known = _add_buses(case, circuit)
    is_alone = _add_generators(case, circuit, known)
    _add_branches(case, circuit, known, reading.assumptions)
    if np.shape(case.fields["branch"])[1] >= _COLUMNS_WITH_FLOWS:
        _add_results(case, circuit, with_voltages=is_alone)
    if any(node.kv == 1 for node in circuit.nodes.values()):
        circuit.warn(
            "a baseKV of 1 is usually a placeholder, and the ohms and so the failure rates rest on it; set the true one"
        )
    circuit.warn(reading.assumptions.describe_per_ohm(), Bearing.PLACEHOLDER)
    circuit.warn("assumed one customer for each load, constant power, and no line charging", Bearing.ASSUMED)
    if re.search(r"\d\s*/\s*sqrt\(3\)", text):
        circuit.warn("it divides by sqrt(3): if its figures are for one phase, the true energy is three times ours")
    if np.size(case.fields.get("dcline", ())):
        circuit.warn("dropped the DC lines")
    try:
        return Reduction(circuit, reading.assumptions).network
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _rows(case: Case, table: str, columns: tuple[int, ...]) -> Iterator[tuple[str, list[float]]]:
    """Where each row is, and its cells in these columns, which are numbered from 1."""
    matrix = case.fields.get(table)
    if (
        not isinstance(matrix, np.ndarray)
        or len(matrix) != len(case.row_lines[table])
        or (len(matrix) and matrix.shape[1] < max(columns))
    ):
        raise InputError(f"{case.path}: it needs a matrix {table} of at least {max(columns)} columns")
    for line, row in zip(case.row_lines[table], matrix.tolist(), strict=True):
        for column in columns:
            if not abs(row[column - 1]) < MAX_FIGURE and (table, column, row[column - 1]) != ("branch", 6, math.inf):
                raise InputError(f"{case.path}, line {line}: column {column} of {table} is not a finite number")
        yield f"{case.path}, line {line}", [row[column - 1] for column in columns]


def _add_buses(case: Case, circuit: Circuit) -> set[str]:
    names = case.fields.get("bus_name")
    known, generating, isolated = set[str](), [], []
    for position, (where, (number, kind, p_mw, q_mvar, g_mw, b_mvar, v_pu, kv)) in enumerate(
        _rows(case, "bus", (1, 2, 3, 4, 5, 6, 8, 10))
    ):
        name = f"{number:.15g}"
        if name in known or kv < 1e-6:
            raise InputError(
                f"{where}: bus {name} "
                + ("is there twice" if name in known else "has no baseKV, so its ohms are unknown")
            )
        known.add(name)
        if kind == _ISOLATED:
            isolated.append(name)
            continue
        label = tidy_name(names[position]) if isinstance(names, list) and position < len(names) else ""
        node = circuit.nodes[name] = Node(name, kv, label, infeed_pu=v_pu if kind == _REFERENCE else None)
        if p_mw < 0:
            generating.append(name)
        elif p_mw or q_mvar:
            node.loads.append(Load("the load", complex(1000 * p_mw, 1000 * q_mvar), int(p_mw > 0)))
        if g_mw or b_mvar:
            node.loads.append(Load("the shunt", complex(1000 * max(g_mw, 0), -1000 * b_mvar), 0))
    for buses, text in (
        (generating, "dropped as generators, being negative: the loads at"),
        (isolated, "dropped, being marked as isolated:"),
    ):
        if buses:
            circuit.warn(f"{text} bus {some(buses)}")
    return known


def _bus(where: str, number: float, known: set[str]) -> str:
    if f"{number:.15g}" not in known:
        raise InputError(f"{where}: there is no bus {number:.15g}")
    return f"{number:.15g}"


def _add_generators(case: Case, circuit: Circuit, known: set[str]) -> bool:
    """A reference bus is a source only with a generator in service. Returns whether no other generator is."""
    dropped, running = [], set()
    for where, (number, v_pu, status) in _rows(case, "gen", (1, 6, 8)):
        node = circuit.nodes.get(_bus(where, number, known))
        if node and status > 0 and node.infeed_pu is None:
            dropped.append(node.id)
        elif node and status > 0:
            node.infeed_pu = v_pu
            running.add(node.id)
    idle = [node for node in circuit.nodes.values() if node.infeed_pu is not None and node.id not in running]
    for node in idle if running else ():
        node.infeed_pu = None
    if idle:
        outcome = (
            "so it is no source, as in MATPOWER" if running else "but it is taken as a source, for want of another"
        )
        circuit.warn(f"no generator is in service at the reference bus {some(node.id for node in idle)}, {outcome}")
    if dropped:
        circuit.warn(f"dropped the generators at bus {some(dropped)}")
    return not dropped


def _add_results(case: Case, circuit: Circuit, with_voltages: bool) -> None:
    circuit.tool, rows = "the case's power flow", [row for _, row in _rows(case, "bus", (1, 3, 5, 8))]
    with_voltages &= all(p_mw >= 0 for _, p_mw, _, _ in rows)
    for number, p_mw, g_mw, v_pu in rows:
        if node := circuit.nodes.get(f"{number:.15g}"):
            node.compared_pu = v_pu if with_voltages else None
            for load in node.loads:
                load.solved_kw = 1000 * (p_mw if load.label == "the load" else max(g_mw, 0) * v_pu**2)


def _add_branches(case: Case, circuit: Circuit, known: set[str], assumptions: Assumptions) -> None:
    base_mva = case.fields["baseMVA"]
    for row, (where, (start, end, r_pu, x_pu, rating_mva, tap, status)) in enumerate(
        _rows(case, "branch", (1, 2, 3, 4, 6, 9, 11)), 1
    ):
        ends = [_bus(where, number, known) for number in (start, end)]
        if not all(name in circuit.nodes for name in ends):
            continue
        first_kv, kv = (circuit.nodes[name].kv for name in ends)
        branch = Branch(
            str(row), f"branch {row}", ends, z_ohm=complex(r_pu, x_pu) * kv**2 / base_mva, in_service=status > 0
        )
        if 0 < rating_mva < math.inf:
            branch.rating_kva, branch.ampacity_a = 1000 * rating_mva, 1000 * rating_mva / (math.sqrt(3) * kv)
        if tap not in (0, 1) or first_kv != kv:
            if tap and not 0.5 <= tap <= 2:
                raise InputError(f"{where}: the tap ratio {tap:g} is not between 0.5 and 2")
            branch.kind, branch.ratio = "transformer", 1 / (tap or 1)
        else:
            branch.failures = Failures(assumptions.failure_rate_per_ohm * branch.z_ohm.real, assumptions.repair_h)
        circuit.branches.append(branch)
