"""From an OpenDSS circuit to a balanced primary network. Buses and lines keep their names, in lower case."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

from switchopt.instances.errors import InputError, import_extra, some
from switchopt.instances.formats.assumptions import Assumptions, Reading
from switchopt.instances.formats.circuit.parts import Branch, Circuit, Failures, Load, Node, Switch, reach
from switchopt.instances.formats.circuit.reduction import Reduction
from switchopt.instances.formats.opendss.elements import (
    ROOT_3,
    bus_of,
    is_yes,
    number,
    numbers,
    phases_of,
    rated_kv,
    series_ohm,
    shunt_kvar,
)
from switchopt.instances.formats.opendss.lines import LineReader, failures_of
from switchopt.instances.formats.opendss.sandbox import run_script
from switchopt.instances.formats.opendss.snapshot import GUARDS, NOT_MODELLED, Element, Snapshot, take_snapshot
from switchopt.instances.formats.opendss.ties import fit_ties
from switchopt.instances.network import DeviceKind, Network
from switchopt.instances.network.plausibility import read_with_warnings
from switchopt.instances.notices import Bearing

_KINDS: dict[str, DeviceKind] = {"fuse": "fuse", "recloser": "recloser", "relay": "breaker", "swtcontrol": "manual"}
_HIGHEST_MULTIPLIER = 3  # A shape with a higher peak is more likely to hold kW.


def from_opendss(engine: Any = None, assumptions: Assumptions = Assumptions()) -> Network:
    """The circuit that is loaded in an OpenDSS engine. Solve it first, so that its controls have acted.

    `engine` is ``opendssdirect``, ``dss.DSS`` or a context of either; by default the one of this process.
    All that is assumed, merged or dropped is logged, and kept in ``warnings``; docs/opendss.md has the rules.
    """
    dss = import_extra("dss", "opendss")
    engine = dss.DSS if engine is None else getattr(engine, "dss", getattr(engine, "DSS", engine))
    engine = engine.to_dss_python() if hasattr(engine, "to_dss_python") else engine
    if not hasattr(engine, "ActiveCircuit"):
        raise InputError(f"expected an OpenDSS engine, not {type(engine).__name__}")
    if engine.NumCircuits:
        engine.Text.Command = "makebuslist"
    snapshot = take_snapshot(engine)
    return read_with_warnings(lambda: _Translation(snapshot, snapshot["name"], assumptions).network(), snapshot["name"])


def read_opendss(path: Path, reading: Reading) -> Network:
    snapshot = run_script(path, reading.encoding)
    try:
        return _Translation(snapshot, snapshot["name"], reading.assumptions).network()
    except (InputError, ArithmeticError) as error:
        raise InputError(f"{path}: {error}") from error


class _Translation:
    def __init__(self, snapshot: Snapshot, name: str, assumptions: Assumptions) -> None:
        self.snapshot, self.assumptions, self.circuit = snapshot, assumptions, Circuit(name)
        self.lines, self.told = LineReader(snapshot, assumptions), defaultdict[str, list[str]](list)
        self.circuit.tool = "the solution of OpenDSS" * snapshot["solved"]
        self.stands_for = 3 if snapshot["is_positive_sequence"] else 1  # One phase of such a circuit stands for three.
        self.phases: dict[str, int] = {}  # by label
        self.series = [
            each
            for kind in ("reactor", "capacitor")
            for each in snapshot[kind]
            if len(set(map(bus_of, each["buses"]))) > 1
        ]
        self.transformers = snapshot["transformer"] + snapshot["autotrans"]

    def network(self) -> Network:
        snapshot, circuit = self.snapshot, self.circuit
        self._add_nodes()
        self._add_loads()
        self._add_shunts()
        circuit.branches += [self._line(line) for line in snapshot["line"]]
        circuit.branches += [self._series_element(element) for element in self.series]
        self._add_transformers()
        self._add_guards()
        fit_ties(
            circuit, self.phases, {name: bus["phases"] * self.stands_for for name, bus in snapshot["buses"].items()}
        )
        self.told["dropped, being generators or not modelled"] += [
            each["label"] for kind in NOT_MODELLED for each in snapshot[kind] if each["enabled"]
        ]
        if not snapshot["solved"]:
            circuit.warn("OpenDSS has no solution for it, so taps and capacitors are as the script leaves them")
        circuit.warn("assumed balanced flow, constant power, and no line charging", Bearing.ASSUMED)
        for text, labels in self.told.items():
            if labels:
                circuit.warn(f"{text}: {some(dict.fromkeys(labels), 5)}")
        reduction = Reduction(circuit, self.assumptions)
        kept = {label for branch in reduction.branches.values() for label in (branch.label, *branch.labels)}
        if cables := [is_cable for label, is_cable in self.lines.assumed.items() if label in kept]:
            circuit.warn(self.assumptions.describe_per_km(cables.count(False), sum(cables)), Bearing.PLACEHOLDER)
        if self.assumptions.failure_data == "opendss":
            circuit.warn(
                "OpenDSS's placeholders count where no failure data are set, per unit of a line's length",
                Bearing.PLACEHOLDER,
            )
        if any(line.temporary_rate for line in reduction.network.lines):
            text = (
                f"assumed {self.assumptions.temporary_h:g} h (--temporary-h) for a temporary fault that is not cleared"
            )
            circuit.warn(text, Bearing.PLACEHOLDER)
        for text, labels in self.lines.doubts.items():
            if labels := [label for label in labels if label in kept]:
                circuit.warn(f"{text}: {some(labels, 5)}", Bearing.ASSUMED if "rated" in text else Bearing.DROPPED)
        return reduction.network

    def _add_nodes(self) -> None:
        """A level's kV is the rating of the winding that feeds it, or the script's base voltage if that is near."""
        buses, links = self.snapshot["buses"], defaultdict(list)
        for element in self.snapshot["line"] + self.series:
            one, other = map(bus_of, element["buses"])
            links[one].append((other, 1.0, 1.0))
            links[other].append((one, 1.0, 1.0))
        for element in self.transformers:
            windings = list(zip(map(bus_of, element["buses"]), rated_kv(element), strict=True))
            for one, one_kv in windings:
                links[one] += [(other, one_kv, other_kv) for other, other_kv in windings]

        def snapped(name: str, kv: float) -> float:
            base_kv = buses.get(name, {}).get("kv", 0.0)
            return float(f"{base_kv if abs(base_kv / kv - 1) < 0.2 else kv:.6g}")

        sources = [source for source in self.snapshot["vsource"] if source["enabled"] and not source["opened"][0]]
        kv = {
            bus_of(each["buses"][0]): number(each, "basekv") * (ROOT_3 if each["phases"] == 1 else 1)
            for each in sources
        }
        kv = {name: snapped(name, value) for name, value in kv.items()}
        queue = list(kv)
        for name in queue:
            for other, own_kv, other_kv in links[name]:
                if other not in kv:
                    kv[other] = kv[name] if abs(other_kv / own_kv - 1) < 0.02 else snapped(other, other_kv)
                    queue.append(other)
        for name in dict.fromkeys([*buses, *links, *kv]):
            found = buses.get(name, {})
            node = self.circuit.nodes[name] = Node(name, kv.get(name, found.get("kv") or 1.0))
            node.x, node.y = found.get("point", (None, None))
            if found.get("volts"):
                node.solved_pu = sum(found["volts"]) / len(found["volts"]) * ROOT_3 / (1000 * node.kv)
                node.compared_pu = node.solved_pu if found["phases"] * self.stands_for >= 3 else None
        for source in sources:
            node = self.circuit.nodes[bus_of(source["buses"][0])]
            node.infeed_pu = (
                number(source, "pu") * number(source, "basekv") * (ROOT_3 if source["phases"] == 1 else 1) / node.kv
            )
        for source in (source for source in self.snapshot["vsource"] if source not in sources):
            self._add_reserve(source)

    def _add_reserve(self, source: Element) -> None:
        """A source that is open or disabled stands by behind a tie."""
        if (bus := self.circuit.nodes.get(bus_of(source["buses"][0]))) is not None:
            label = source["label"]
            self.circuit.nodes[label], self.phases[label] = Node(label, bus.kv, infeed_pu=number(source, "pu")), 3
            switch = Switch(label, "manual", 1, closed=False)
            self.circuit.branches.append(Branch(label, label, [label, bus.id], length_km=0.0, switches=[switch]))

    def _add(self, element: Element, load: Load) -> None:
        name = bus_of(element["buses"][0])
        if element["enabled"] and element["opened"][0] < element["phases"]:
            self.circuit.nodes.setdefault(name, Node(name, 1.0)).loads.append(load)

    def _add_loads(self) -> None:
        """A load counts with what it draws at its nominal voltage."""
        snapshot = self.snapshot
        in_kw = {
            shape["name"].casefold()
            for shape in snapshot["loadshape"]
            if not is_yes(shape, "useactual") and number(shape, "pmax") > _HIGHEST_MULTIPLIER
        }
        for load in snapshot["load"]:
            kva = complex(load["kw"], load["kvar"]) * (snapshot["load_mult"] if load["is_variable"] else 1.0)
            solved = load["solved"] and complex(*load["solved"])
            kva = solved if snapshot["has_grown"] and solved else kva * self.stands_for
            if kva.real < 0:
                self.told["dropped as generators, being negative"].append(load["label"])
                continue
            self._add(load, Load(load["label"], kva, load["numcust"], None if solved is None else solved.real))
            if in_kw.intersection(map(str.casefold, load["shapes"])):
                cause = (
                    f"its load shape rises above {_HIGHEST_MULTIPLIER} and is ignored; if that holds kW, set useactual"
                )
                self.told[f"taken at its own kW, although {cause}"].append(load["label"])
        if snapshot["has_grown"] and not snapshot["solved"]:
            self.circuit.warn("the growth of the loads up to the year that is set is left out")

    def _add_shunts(self) -> None:
        series = {element["label"] for element in self.series}
        for shunt in (each for each in self.snapshot["capacitor"] + self.snapshot["reactor"] if each["enabled"]):
            node = self.circuit.nodes.get(bus_of(shunt["buses"][0]))
            if shunt["label"] in series or node is None:
                continue
            if "admittance" in shunt:
                self._add(shunt, Load(shunt["label"], 1j * shunt_kvar(shunt, node.kv) * self.stands_for, 0))
            else:
                self.told["dropped, since OpenDSS has no admittance for it"].append(shunt["label"])

    def _branch(self, element: Element, name: str, second: int = 1) -> Branch:
        ends, opened = (
            [bus_of(element["buses"][end]) for end in (0, second)],
            [element["opened"][end] for end in (0, second)],
        )
        branch = Branch(name, element["label"], ends, in_service=element["enabled"])
        self.phases[branch.label] = min(phases_of(element) * self.stands_for, 3)
        if any(int(node) > 9 for bus in element["buses"] for node in bus.split(".")[1:] if node.isdecimal()):
            cause = (
                "OpenDSS takes what follows a dot in the name of a bus for a phase, and so may join buses that differ"
            )
            self.told[f"{cause}; see"].append(branch.label)
        for end, count in enumerate(opened):
            if count == element["phases"]:
                branch.switches.append(Switch(branch.label, "manual", end, closed=False))
            elif count:
                self.told["taken as closed, although some phases are open"].append(branch.label)
        return branch

    def _line(self, line: Element) -> Branch:
        branch = self._branch(line, line["name"])
        self.lines.fill(branch, line, phases_of(line))
        return branch

    def _series_element(self, element: Element) -> Branch:
        branch, phases = self._branch(element, element["label"]), phases_of(element)
        if "kvar" in element:
            rated_ohm = -1j * 1000 * number(element, "kv") ** 2 / (sum(numbers(element["kvar"])) or math.inf)
        else:
            rated_ohm = complex(number(element, "r"), number(element, "x"))
            branch.failures = failures_of(element, self.assumptions) or Failures()
        branch.z_ohm = (series_ohm(element, phases) or rated_ohm * 3 / phases) * phases / self.phases[branch.label]
        branch.is_gear = True
        return branch

    def _add_transformers(self) -> None:
        circuit, lines = self.circuit, {line["name"] for line in self.snapshot["line"]}
        controls = {_bare(each["transformer"]): each for each in self.snapshot["regcontrol"][::-1] if each["enabled"]}
        regulating = []
        for transformer in self.transformers:
            for branch in self._windings(transformer):
                branch.id = f"transformer.{branch.id}" if branch.id in lines else branch.id
                branch.is_gear = circuit.nodes[branch.ends[0]].kv == circuit.nodes[branch.ends[1]].kv
                if branch.is_gear and transformer["name"] in controls:
                    regulating.append((len(circuit.branches), transformer))
                circuit.branches.append(branch)
        infeeds = [node.id for node in circuit.nodes.values() if node.infeed_pu]
        order = {name: rank for rank, name in enumerate(reach(infeeds, circuit.touching(lambda branch: branch.closed)))}
        for position, transformer in regulating:
            branch = circuit.branches[position]
            upstream = min(branch.ends, key=lambda end: order.get(end, math.inf)) if branch.closed else None
            circuit.branches[position] = self._as_regulator(
                branch, transformer, controls[transformer["name"]], upstream
            )

    def _windings(self, transformer: Element) -> list[Branch]:
        """A branch from the first winding to each other bus."""
        buses, nodes = list(map(bus_of, transformer["buses"])), self.circuit.nodes
        taps, r_percent, kvs = numbers(transformer["taps"]), numbers(transformer["%rs"]), rated_kv(transformer)
        kva, x_percent = (
            [own * self.stands_for for own in numbers(transformer["kvas"])],
            numbers(transformer["xscarray"]),
        )
        branches: list[Branch] = []
        for winding in (at for at in range(1, len(buses)) if buses[at] not in buses[:at]):
            branch = self._branch(transformer, transformer["name"] + (f".{winding + 1}" if branches else ""), winding)
            branch.kind, branch.rating_kva = "transformer", kva[winding]
            per_unit = [kvs[at] * taps[at] / nodes[buses[at]].kv for at in (0, winding)]
            branch.ratio, kv = per_unit[1] / per_unit[0], kvs[winding]
            branch.z_ohm = complex(r_percent[0] + r_percent[winding], x_percent[winding - 1]) * 10 * kv**2 / kva[0]
            branch.ampacity_a = kva[winding] / (ROOT_3 * kv)
            branch.failures = Failures() if branches else failures_of(transformer, self.assumptions) or Failures()
            branches.append(branch)
        return branches

    def _as_regulator(self, branch: Branch, transformer: Element, control: Element, upstream: str | None) -> Branch:
        """Fed at the winding that it controls, it regulates the other side if it is reversible, and else nothing."""
        controlled = branch.ends[number(control, "winding") != 1]
        is_reversed = upstream == controlled
        if is_reversed and (not is_yes(control, "reversible") or is_yes(control, "revneutral")):
            self.told["fed from the side that it controls, so its tap is taken to stay where it is"].append(
                branch.label
            )
            return branch
        branch = self.circuit.turned(branch, controlled if is_reversed else branch.other(controlled))
        set_point, *compensation = ("revvreg", "revr", "revx", "rev_z") if is_reversed else ("vreg", "r", "x", "ldc_z")
        held, is_between_phases = self.circuit.nodes[branch.ends[1]], transformer["conns"].casefold().count("delta") > 1
        volts = number(control, set_point) * number(control, "ptratio") * (1 if is_between_phases else ROOT_3)
        branch.v_set_pu = volts / (1000 * held.kv)
        is_remote = control["bus"] and bus_of(control["bus"].casefold()) != held.id
        if is_remote or any(number(control, name) for name in compensation) or not 0.8 < branch.v_set_pu < 1.2:
            self.told["holds its normal-state voltage, in place of one at a distance"].append(branch.label)
            branch.v_set_pu = held.solved_pu or min(max(branch.v_set_pu, 0.9), 1.1)
        branch.kind, branch.ratio = "regulator", 1.0
        branch.tap_range = round(max(number(transformer, "maxtap") - 1, 1 - number(transformer, "mintap")), 9)
        if is_between_phases and transformer["phases"] == 1:  # two of them in open delta carry all three phases
            branch.ampacity_a = branch.ampacity_a and branch.ampacity_a * 1.5
        return branch

    def _add_guards(self) -> None:
        """Whether a branch is open goes by its conductors, on which the guards have acted."""
        branches = {branch.label: branch for branch in reversed(self.circuit.branches)}
        elements = {each["label"]: each for each in (*self.snapshot["line"], *self.series, *self.transformers)}
        for guard in (guard for kind in GUARDS for guard in self.snapshot[kind]):
            kind = guard["label"].partition(".")[0]
            if not guard["enabled"]:
                self.told["disabled, and so taken as absent; enable it if it stands there"].append(guard["label"])
            elif (branch := branches.get(guard["switchedobj"].casefold())) is None:
                self.told["dropped, since it stands on no line or transformer"].append(guard["label"])
            else:
                terminals = elements[branch.label]["buses"]
                end = int(
                    bus_of(terminals[min(int(number(guard, "switchedterm")), len(terminals)) - 1]) == branch.ends[1]
                )
                # The engine opens a switch only when it is told to, and not for its normal state.
                is_untold = not self.snapshot["solved"] or not {"state", "action"} & {*guard.get("given", ["state"])}
                is_open = kind == "swtcontrol" and is_untold and "closed" not in guard["state"].casefold()
                # A line that is a switch has this device for its switch.
                branch.switches = [switch for switch in branch.switches if switch.end is not None or not switch.closed]
                branch.switches.append(Switch(guard["label"], _KINDS[kind], end, not is_open))


def _bare(name: str) -> str:
    return name.casefold().removeprefix("transformer.").removeprefix("autotrans.")
