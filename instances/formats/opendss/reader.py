"""From an OpenDSS circuit to a balanced primary network. Buses and lines keep their names, in lower case."""

import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from switchopt.instances.errors import InputError, import_extra, some
from switchopt.instances.formats.assumptions import KM_PER_UNIT, Assumptions, Reading
from switchopt.instances.formats.circuit.levels import LOW_VOLTAGE_KV
from switchopt.instances.formats.circuit.parts import Branch, Circuit, Failures, Load, Node, Switch, reach
from switchopt.instances.formats.circuit.reduction import Reduction
from switchopt.instances.formats.opendss.snapshot import GUARDS, NOT_MODELLED, Snapshot, take_snapshot
from switchopt.instances.network import DeviceKind, Network
from switchopt.instances.network.plausibility import read_with_warnings
from switchopt.instances.notices import Bearing

Element = dict[str, Any]

_KINDS: dict[str, DeviceKind] = {"fuse": "fuse", "recloser": "recloser", "relay": "breaker", "swtcontrol": "manual"}
_ROOT_3 = math.sqrt(3)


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
    from switchopt.instances.formats.opendss.sandbox import run_script  # which also runs as a program

    snapshot = run_script(path, reading.encoding)
    try:
        return _Translation(snapshot, snapshot["name"], reading.assumptions).network()
    except (InputError, ArithmeticError) as error:
        raise InputError(f"{path}: {error}") from error


def _numbers(text: str) -> list[float]:
    return [float(number) for number in re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", text)]


def _number(element: Element, name: str) -> float:
    return (_numbers(element[name]) or [0.0])[0]


def _bus(terminal: str) -> str:
    return terminal.partition(".")[0]


def _phases(element: Element) -> int:
    """A terminal may name fewer conductors than the element has."""
    named = [sum(node in ("1", "2", "3") for node in terminal.split(".")[1:]) for terminal in element["buses"][:2]]
    return min(element["phases"], 3, *filter(None, named))


class _Translation:
    def __init__(self, snapshot: Snapshot, name: str, assumptions: Assumptions) -> None:
        self.snapshot, self.assumptions, self.circuit = snapshot, assumptions, Circuit(name)
        self.codes = {element["label"]: element for element in snapshot["linecode"] + snapshot["linegeometry"]}
        self.told: dict[str, list[str]] = defaultdict(list)
        self.assumed: dict[str, bool] = {}  # the lines without failure data, and whether each is a cable
        self.phases: dict[str, int] = {}  # by label
        self.series = [
            each
            for kind in ("reactor", "capacitor")
            for each in snapshot[kind]
            if len(set(map(_bus, each["buses"]))) > 1
        ]
        self.transformers = snapshot["transformer"] + snapshot["autotrans"]

    def network(self) -> Network:
        snapshot, circuit = self.snapshot, self.circuit
        self._add_nodes()
        self.highest_kv = max((node.kv for node in circuit.nodes.values()), default=0.0)
        self._add_loads()
        circuit.branches += [self._line(line) for line in snapshot["line"]]
        circuit.branches += [self._series_element(element) for element in self.series]
        circuit.branches += [branch for transformer in self.transformers for branch in self._windings(transformer)]
        self._add_guards()
        self._check_ties()
        self.told["dropped, being generators or not modelled"] += [
            each["label"] for kind in NOT_MODELLED for each in snapshot[kind] if each["enabled"]
        ]
        if not snapshot["solved"]:
            circuit.warn("OpenDSS has no solution for it, so taps and capacitors are as the script leaves them")
        circuit.warn("assumed balanced flow, constant power, and no line charging", Bearing.ASSUMED)
        reduction = Reduction(circuit, self.assumptions)
        kept = {label for branch in reduction.branches.values() for label in (branch.label, *branch.labels)}
        if cables := [is_cable for label, is_cable in self.assumed.items() if label in kept]:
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
        for text, labels in self.told.items():
            if labels := [label for label in labels if label in kept or not text.startswith("no unit")]:
                circuit.warn(f"{text}: {some(labels, 5)}")
        return reduction.network

    def _add_nodes(self) -> None:
        """A level's kV is the rating of the winding that feeds it, or the script's base voltage if that is near."""
        buses, links = self.snapshot["buses"], defaultdict(list)
        for element in self.snapshot["line"] + self.series:
            one, other = map(_bus, element["buses"])
            links[one].append((other, 1.0, 1.0))
            links[other].append((one, 1.0, 1.0))
        for element in self.transformers:
            windings = list(zip(map(_bus, element["buses"]), _rated_kv(element), strict=True))
            for one, one_kv in windings:
                links[one] += [(other, one_kv, other_kv) for other, other_kv in windings]

        def snapped(name: str, kv: float) -> float:
            base_kv = buses.get(name, {}).get("kv", 0.0)
            return float(f"{base_kv if abs(base_kv / kv - 1) < 0.2 else kv:.6g}")

        sources = [source for source in self.snapshot["vsource"] if source["enabled"]]
        kv = {
            _bus(each["buses"][0]): _number(each, "basekv") * (_ROOT_3 if each["phases"] == 1 else 1)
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
                node.solved_pu = float(np.mean(found["volts"])) * _ROOT_3 / (1000 * node.kv)
        for source in sources:
            node = self.circuit.nodes[_bus(source["buses"][0])]
            node.infeed_pu = (
                _number(source, "pu") * _number(source, "basekv") * (_ROOT_3 if source["phases"] == 1 else 1) / node.kv
            )

    def _add_loads(self) -> None:
        def add(element: Element, kva: complex, customers: int = 0) -> None:
            name = _bus(element["buses"][0])
            if element["enabled"] and element["opened"][0] < element["phases"]:
                self.circuit.nodes.setdefault(name, Node(name, 1.0)).loads.append(
                    Load(element["label"], kva, customers)
                )

        for load in self.snapshot["load"]:
            scale = self.snapshot["load_mult"] if load["status"].casefold().startswith("v") else 1.0
            if _number(load, "kw") < 0:
                self.told["dropped as generators, being negative"].append(load["label"])
            else:
                add(load, scale * complex(_number(load, "kw"), _number(load, "kvar")), int(_number(load, "numcust")))
        for shunt in self.snapshot["capacitor"] + self.snapshot["reactor"]:
            if len(set(map(_bus, shunt["buses"]))) > 1 or _bus(shunt["buses"][0]) not in self.circuit.nodes:
                continue
            steps = zip(_numbers(shunt["kvar"]), _numbers(shunt.get("states", "1")), strict=False)
            kvar = sum(kvar for kvar, on in steps if on) * (-1 if "states" in shunt else 1)
            is_to_neutral = shunt["phases"] == 1 and shunt["conn"].casefold().startswith("w")
            share = self.circuit.nodes[_bus(shunt["buses"][0])].kv / (
                _number(shunt, "kv") * (_ROOT_3 if is_to_neutral else 1)
            )
            add(shunt, 1j * kvar * (share**2 if 0.3 < share < 1.3 else 1))

    def _branch(self, element: Element, name: str, second: int = 1) -> Branch:
        ends, opened = (
            [_bus(element["buses"][end]) for end in (0, second)],
            [element["opened"][end] for end in (0, second)],
        )
        branch = Branch(name, element["label"], ends, in_service=element["enabled"])
        self.phases[branch.label] = _phases(element)
        for end, count in enumerate(opened):
            if count == element["phases"]:
                branch.switches.append(Switch(branch.label, "manual", end, closed=False))
            elif count:
                self.told["taken as closed, although some phases are open"].append(branch.label)
        return branch

    def _failures(self, data: Element, length: float = 1.0) -> Failures | None:
        """As the engine counts them; None if they are only its defaults."""
        if "faultrate" not in data["given"] and self.assumptions.failure_data == "script":
            return None
        rate, permanent = _number(data, "faultrate") * length, _number(data, "pctperm") / 100
        return Failures(rate * permanent, _number(data, "repair"), rate * (1 - permanent))

    def _line(self, line: Element) -> Branch:
        branch, length = self._branch(line, line["name"]), _number(line, "length")
        count, phases = math.isqrt(len(line["r"])), self.phases[line["label"]]
        matrix = (np.reshape(line["r"], (count, count)) + 1j * np.reshape(line["x"], (count, count)))[
            :phases, :phases
        ] * length
        # Its phases carry equal currents, 120 degrees apart, and all the power that three would share.
        own, mutual = np.trace(matrix), matrix.sum() - np.trace(matrix)
        branch.z_ohm = complex(own - mutual / 2) * 3 / phases**2
        branch.ampacity_a = _number(line, "normamps") * phases / 3 or None

        is_switch = line["switch"].casefold().startswith(("y", "t"))
        if is_switch and not branch.switches:
            branch.switches.append(Switch(branch.label, "manual", None, closed=branch.in_service))
        code = (
            self.codes.get(f"linecode.{line['linecode']}".casefold())
            or self.codes.get(f"linegeometry.{line['geometry']}".casefold())
            or {}
        )
        unit = next(
            (unit for unit in (line["units"], code.get("units"), self.assumptions.length_unit) if unit in KM_PER_UNIT),
            None,
        )
        if unit is None and not is_switch and length > 0.001:
            self.told["no unit of length is given, so km is assumed; --length-unit names another"].append(branch.label)
        branch.length_km = 0.0 if is_switch else length * KM_PER_UNIT[unit or "km"]

        own_failures = self._failures(line, length)
        if own_failures is None and "faultrate" in code.get("given", ()) and not is_switch:
            own_failures = self._failures(
                code, branch.length_km / KM_PER_UNIT.get(code["units"], KM_PER_UNIT[unit or "km"])
            )
        is_cable = any(
            each.get("linetype", "").casefold().startswith("ug") or {"cncables", "tscables"} & {*each.get("given", ())}
            for each in (line, code)
        )
        rate_per_km, repair_h = self.assumptions.per_km(is_cable)
        if own_failures is None and not is_switch:
            self.assumed[branch.label] = is_cable
        is_secondary = self.circuit.nodes[branch.ends[0]].kv <= LOW_VOLTAGE_KV < self.highest_kv
        if own_failures is None and not is_secondary:
            own_failures = Failures(rate_per_km * branch.length_km, repair_h)
            if percent := next(
                (_number(each, "pctperm") for each in (line, code) if "pctperm" in each.get("given", ())), 0
            ):
                own_failures.temporary_rate = own_failures.rate * (100 / percent - 1)
        branch.failures = own_failures or Failures()
        if given := next((each for each in (line, code) if "repair" in each.get("given", ())), None):
            branch.failures.repair_h = (
                _number(given, "repair") if self.assumptions.failure_data == "script" else branch.failures.repair_h
            )
        return branch

    def _series_element(self, element: Element) -> Branch:
        branch = self._branch(element, element["label"])
        if "cuf" in element:
            z_ohm = -1j * 1000 * _number(element, "kv") ** 2 / (sum(_numbers(element["kvar"])) or math.inf)
        else:
            z_ohm, branch.failures = (
                complex(_number(element, "r"), _number(element, "x")),
                self._failures(element) or Failures(),
            )
        branch.z_ohm = z_ohm * 3 / self.phases[branch.label]
        return branch

    def _windings(self, transformer: Element) -> list[Branch]:
        """A branch from the first winding to each other bus."""
        buses, nodes = list(map(_bus, transformer["buses"])), self.circuit.nodes
        taps, r_percent, rated_kv = _numbers(transformer["taps"]), _numbers(transformer["%rs"]), _rated_kv(transformer)
        kva, x_percent = _numbers(transformer["kvas"]), _numbers(transformer["xscarray"])
        controls = [
            each
            for each in self.snapshot["regcontrol"]
            if each["enabled"] and _bare(each["transformer"]) == transformer["name"]
        ]
        branches: list[Branch] = []
        for winding in (at for at in range(1, len(buses)) if buses[at] not in buses[:at]):
            branch = self._branch(transformer, transformer["name"] + (f".{winding + 1}" if branches else ""), winding)
            branch.kind, branch.rating_kva = "transformer", kva[winding]
            per_unit = [rated_kv[at] * taps[at] / nodes[buses[at]].kv for at in (0, winding)]
            branch.ratio, kv = per_unit[1] / per_unit[0], rated_kv[winding]
            branch.z_ohm = complex(r_percent[0] + r_percent[winding], x_percent[winding - 1]) * 10 * kv**2 / kva[0]
            branch.ampacity_a = kva[winding] / (_ROOT_3 * kv)
            branch.failures = Failures() if branches else self._failures(transformer) or Failures()
            if controls and nodes[buses[0]].kv == nodes[buses[winding]].kv:
                branch = self._as_regulator(branch, transformer, controls[0])
            branches.append(branch)
        lines = (
            {line["name"] for line in self.snapshot["line"]}
            if any(nodes[bus].kv > LOW_VOLTAGE_KV for bus in buses[1:])
            else ()
        )
        for branch in branches:
            branch.id = f"transformer.{branch.id}" if branch.id in lines else branch.id
        return branches

    def _as_regulator(self, branch: Branch, transformer: Element, control: Element) -> Branch:
        branch = self.circuit.turned(branch, branch.ends[_number(control, "winding") == 1])
        held = self.circuit.nodes[branch.ends[1]]
        is_between_phases = transformer["conns"].casefold().count("delta") > 1
        branch.v_set_pu = (
            _number(control, "vreg")
            * _number(control, "ptratio")
            * (1 if is_between_phases else _ROOT_3)
            / (1000 * held.kv)
        )
        if (
            control["bus"]
            or any(_number(control, name) for name in ("r", "x", "ldc_z"))
            or not 0.8 < branch.v_set_pu < 1.2
        ):
            self.told["holds its normal-state voltage, in place of one at a distance"].append(branch.label)
            branch.v_set_pu = held.solved_pu or min(max(branch.v_set_pu, 0.9), 1.1)
        branch.kind, branch.ratio = "regulator", 1.0
        branch.tap_range = round(max(_number(transformer, "maxtap") - 1, 1 - _number(transformer, "mintap")), 9)
        if is_between_phases and transformer["phases"] == 1:  # two of them in open delta carry all three phases
            branch.ampacity_a = branch.ampacity_a and branch.ampacity_a * 1.5
        return branch

    def _add_guards(self) -> None:
        by_label = {branch.label: branch for branch in reversed(self.circuit.branches)}
        for kind in GUARDS:
            for guard in (guard for guard in self.snapshot[kind] if guard["enabled"]):
                if (branch := by_label.get(guard["switchedobj"].casefold())) is None:
                    self.told["dropped, since it stands on no line or transformer"].append(guard["label"])
                    continue
                end = int(_bus_at(self.snapshot, guard) == branch.ends[1])
                # A line that is only a switch has no length, so the device is that switch.
                branch.switches = [switch for switch in branch.switches if switch.end is not None or not switch.closed]
                branch.switches.append(Switch(guard["label"], _KINDS[kind], end, "closed" in guard["state"].casefold()))

    def _check_ties(self) -> None:
        """Merge those that are drawn phase by phase, and leave out those that have too few phases."""
        circuit, rows = self.circuit, defaultdict(list)
        for branch in circuit.branches:
            if not branch.closed:
                rows[frozenset(branch.ends)].append(branch)
        circuit.branches = [branch for branch in circuit.branches if branch.closed]
        level = circuit.touching(lambda branch: min(circuit.nodes[end].kv for end in branch.ends) > LOW_VOLTAGE_KV)
        phases = {name: bus["phases"] for name, bus in self.snapshot["buses"].items()}
        for ends, found in rows.items():
            own = min(sum(self.phases[row.label] for row in found), *(phases.get(end) or 3 for end in ends))
            fed = (
                reach(
                    [end for end in ends if not circuit.nodes[end].infeed_pu],
                    level,
                    lambda node: not circuit.nodes[node].infeed_pu,
                )
                if own < 3
                else {}
            )
            if any(phases.get(node, 0) > own for node in fed) and circuit.nodes[found[0].ends[0]].kv > LOW_VOLTAGE_KV:
                self.told["left out, as ties that could feed load through fewer phases than it has"] += [
                    row.label for row in found
                ]
            else:
                circuit.branches += (
                    found if self.phases[found[0].label] == 3 or len(found) == 1 else [circuit.in_parallel(found)]
                )


def _bare(name: str) -> str:
    return name.casefold().removeprefix("transformer.").removeprefix("autotrans.")


def _bus_at(snapshot: Snapshot, guard: Element) -> str:
    label = guard["switchedobj"].casefold()
    element = next(each for each in snapshot[label.partition(".")[0]] if each["label"] == label)
    return _bus(element["buses"][min(int(_number(guard, "switchedterm")), len(element["buses"])) - 1])


def _rated_kv(transformer: Element) -> list[float]:
    """Between phases, for each winding. That of one phase is rated across itself."""
    rated = []
    connections = re.findall(r"\w+", transformer["conns"].casefold())
    for kv, terminal, connection in zip(_numbers(transformer["kvs"]), transformer["buses"], connections, strict=True):
        is_between_phases = connection == "delta" or sum(node != "0" for node in terminal.split(".")[1:]) > 1
        rated.append(kv if transformer["phases"] > 1 or is_between_phases else kv * _ROOT_3)
    return rated
