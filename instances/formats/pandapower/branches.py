"""The lines, transformers, impedances and switches of a pandapower net, as branches of a circuit."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from switchopt.instances.errors import InputError, some
from switchopt.instances.formats.assumptions import Assumptions
from switchopt.instances.formats.circuit.parts import Branch, Circuit, Failures, Switch
from switchopt.instances.formats.pandapower.tables import Element, Tables
from switchopt.instances.network import DeviceKind
from switchopt.instances.network.checks import tidy_name
from switchopt.instances.notices import Bearing

SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_KINDS: dict[str, DeviceKind] = {
    r"reclos|^(acr|rec)$": "recloser",
    r"breaker|^v?cb$": "breaker",
    r"fuse": "fuse",
    r"remote|^rcs$": "remote",
    r"^(|lbs|ls|ds|manual|disconnector|isolator|switch|load.?break.*|sectionali[sz]er)$": "manual",
}
_SWITCH_ANGLE = complex(2, 1) / math.sqrt(5)  # pandapower's default R/X of a switch is 2


class Wiring:
    """Adds the branches to a circuit that has its nodes. `told` gathers the labels for each warning."""

    def __init__(self, tables: Tables, circuit: Circuit, assumptions: Assumptions) -> None:
        self.tables, self.circuit, self.assumptions = tables, circuit, assumptions
        self.all_buses = {str(bus.index) for bus in tables["bus"]}
        self.told: dict[str, list[str]] = defaultdict(list)
        self.assumed: dict[str, bool] = {}  # the lines without failure data, and whether each is a cable
        self.set_points = dict(self._set_points())
        self.switches: dict[str, list[Element]] = defaultdict(list)
        for switch in tables.get("switch", []):
            if switch.get("et") not in ("b", *SWITCHED_TABLES):
                raise InputError(f"{switch}: et must be b, l, t or t3, not {switch.get('et')!r}")
            self.switches[f"{SWITCHED_TABLES.get(switch.get('et'))} {switch.key('element')}"].append(switch)

    def buses(self, element: Element, *columns: str) -> list[str] | None:
        """None if one of them is out of service."""
        for column in columns:
            if element.key(column) not in self.all_buses:
                raise InputError(f"{element}: {column} is {element.key(column)}, and there is no such bus")
        found = [element.key(column) for column in columns]
        return found if all(bus in self.circuit.nodes for bus in found) else None

    def add_branches(self) -> None:
        makers = {
            "line": self._line,
            "trafo": self._trafo,
            "trafo3w": self._trafo3w,
            "impedance": self._impedance,
            "tcsc": self._impedance,
            "switch": self._coupler,
        }
        for table, make in makers.items():
            for element in self.tables.get(table, []):
                if table == "line" or element.flag("in_service"):
                    self.circuit.branches += make(element)
                else:
                    self.told["left out, being out of service"].append(str(element))

    def _branch(self, element: Element, columns: tuple[str, str], name: str = "") -> Iterator[Branch]:
        if (ends := self.buses(element, *columns)) is None:
            self.told["left out, since a bus of it is out of service"].append(str(element))
            return
        branch = Branch(
            name or f"{element.table}{element.index}", str(element), ends, name=tidy_name(element.get("name"))
        )
        for switch in self.switches[str(element)]:
            if switch.key("bus") in ends:
                branch.switches.append(self._switch(switch, ends.index(switch.key("bus"))))
            elif element.table != "trafo3w":
                raise InputError(f"{switch}: bus {switch.key('bus')} is no end of {element}")
        yield branch

    def _switch(self, switch: Element, end: int | None) -> Switch:
        label = str(switch.get("type") or "").strip().casefold()
        kind = next((kind for pattern, kind in _KINDS.items() if re.search(pattern, label)), None)
        if kind is None:
            self.told["taken as manual switches, since their type is unknown"].append(f"{switch} ({label[:20]})")
        return Switch(str(switch), kind or "manual", end, switch.flag("closed"))

    def _rating(self, element: Element, column: str, factor: float) -> float | None:
        if element.get(column) in (None, math.inf):
            return None
        if not (rating := element.number(column) * factor * element.number("df", 1) * _parallel(element)):
            self.told[f"{column} or df is 0, which is taken as unknown, so there is no limit"].append(str(element))
        return rating or None

    def _failures(self, element: Element, km: float | None) -> Failures:
        is_cable = element.get("type") == "cs"
        rate_per_km, repair_h = self.assumptions.per_km(is_cable)
        has_rate = element.get("failure_rate") is not None or (
            km is not None and element.get("failure_rate_per_km") is not None
        )
        if km is None and not has_rate:
            return Failures()
        if not has_rate:
            self.assumed[str(element)] = is_cable
        elif element.get("repair_h") is None:
            self.told[f"assumed {repair_h:g} h repairs, for want of repair_h"].append(str(element))
        usual_rate = element.number("failure_rate_per_km", rate_per_km) * (km or 0.0) * _parallel(element)
        return Failures(element.number("failure_rate", usual_rate), element.number("repair_h", repair_h))

    def _line(self, line: Element) -> Iterator[Branch]:
        for branch in self._branch(line, ("from_bus", "to_bus"), str(line.index)):
            km = branch.length_km = line.number("length_km")
            branch.z_ohm = complex(line.number("r_ohm_per_km") * km, line.number("x_ohm_per_km") * km) / _parallel(line)
            branch.ampacity_a, branch.in_service = self._rating(line, "max_i_ka", 1000), line.flag("in_service")
            branch.failures = self._failures(line, km)
            yield branch

    def _coupler(self, switch: Element) -> Iterator[Branch]:
        for branch in self._branch(switch, ("bus", "element")) if switch.get("et") == "b" else ():
            branch.is_coupler, branch.switches = True, [self._switch(switch, None)]
            branch.z_ohm, branch.ampacity_a = (
                switch.number("z_ohm", 0) * _SWITCH_ANGLE,
                self._rating(switch, "in_ka", 1000),
            )
            yield branch

    def _impedance(self, element: Element) -> Iterator[Branch]:
        for branch in self._branch(element, ("from_bus", "to_bus")):
            branch.is_gear = True
            if element.table == "tcsc":
                self.told["taken as a link without impedance"].append(str(element))
            else:
                base_ohm = self.circuit.nodes[branch.ends[1]].kv ** 2 / _positive(element, "sn_mva")
                branch.z_ohm = complex(element.number("rft_pu"), element.number("xft_pu")) * base_ohm
            yield branch

    def _trafo(self, trafo: Element) -> Iterator[Branch]:
        trafo = self._with_table_row(trafo)
        for branch in self._branch(trafo, ("hv_bus", "lv_bus")):
            self._wind(
                branch,
                trafo,
                "lv",
                _percent(trafo, ""),
                _positive(trafo, "sn_mva") if trafo.get("sn_mva") else 0,
                "sn_mva",
            )
            branch.failures = self._failures(trafo, None)
            yield branch

    def _trafo3w(self, trafo: Element) -> Iterator[Branch]:
        """A branch to each lower winding, which leaves out that they share the upper one."""
        trafo = self._with_table_row(trafo)
        for side, between in (("mv", "_hv"), ("lv", "_lv")):
            for branch in self._branch(trafo, ("hv_bus", f"{side}_bus"), f"trafo3w{trafo.index}{side}"):
                base_mva = min(trafo.number("sn_hv_mva"), trafo.number(f"sn_{side}_mva"))
                self._wind(branch, trafo, side, _percent(trafo, between), base_mva, f"sn_{side}_mva")
                yield branch
        if trafo.number("sn_hv_mva") < trafo.number("sn_mv_mva") + trafo.number("sn_lv_mva"):
            self.told["each lower winding has its own rating, and sn_hv_mva is not held"].append(str(trafo))

    def _wind(
        self, branch: Branch, trafo: Element, side: str, z_percent: complex, base_mva: float, rating: str
    ) -> None:
        rated_kv = {"hv": _positive(trafo, "vn_hv_kv"), side: _positive(trafo, f"vn_{side}_kv")}
        first_kv, second_kv = (self.circuit.nodes[end].kv for end in branch.ends)
        if (first_kv - second_kv) * (rated_kv["hv"] - rated_kv[side]) < 0:
            self.told["turned round, since the rated voltages fit the other ends"].append(str(trafo))
            branch.ends.reverse()
            first_kv, second_kv = second_kv, first_kv
            for switch in branch.switches:
                switch.end = 1 - (switch.end or 0)
        branch.kind, branch.rating_kva = "transformer", self._rating(trafo, rating, 1000)
        branch.ampacity_a = branch.rating_kva and branch.rating_kva / (math.sqrt(3) * rated_kv[side])
        for tap in ("tap", "tap2"):
            if trafo.get(f"{tap}_side") in rated_kv:
                rated_kv[trafo.get(f"{tap}_side")] *= self._tap_factor(trafo, tap)
        branch.ratio = rated_kv[side] / second_kv / (rated_kv["hv"] / first_kv)
        branch.z_ohm = z_percent / 100 * rated_kv[side] ** 2 / base_mva / _parallel(trafo) if base_mva else 0j
        branch.v_set_pu = self.set_points.get((str(trafo), side))
        steps = [abs(trafo.number(column, 0) - trafo.number("tap_neutral", 0)) for column in ("tap_min", "tap_max")]
        branch.tap_range = min(max(steps) * abs(trafo.number("tap_step_percent", 0)) / 100, 0.5) or branch.tap_range

    def _with_table_row(self, trafo: Element) -> Element:
        """With the ratio and the impedances that its table has for the position of its tap, if it has a table."""
        if not trafo.get("tap_dependency_table"):
            return trafo
        wanted = (trafo.get("id_characteristic_table"), trafo.get("tap_pos"))
        for row in self.tables.get("trafo_characteristic_table", []):
            if (row.get("id_characteristic"), row.get("step")) == wanted:
                names = [name for name in row.values if str(name).startswith(("vk", "voltage_ratio"))]
                return replace(trafo, values=trafo.values | {name: row.get(name) for name in names if row.get(name)})
        self.told["taken at its rated ratio, since its table has no row for its tap"].append(str(trafo))
        return trafo

    def _tap_factor(self, trafo: Element, tap: str) -> float:
        """As pandapower's load flow has it, which ignores a tap whose position, neutral or type is missing."""
        if tap == "tap" and trafo.get("tap_dependency_table"):
            return _positive(trafo, "voltage_ratio") if trafo.get("voltage_ratio") else 1.0
        neutral = trafo.number(f"{tap}_neutral", 0)
        change = (trafo.number(f"{tap}_pos", neutral) - neutral) * trafo.number(f"{tap}_step_percent", 0) / 100
        kind = trafo.get(f"{tap}_changer_type") if f"{tap}_changer_type" in trafo.values else "Ratio"
        lacks = {
            "tap_changer_type": kind is None,
            "table": kind == "Tabular",
            "tap_neutral": trafo.get(f"{tap}_neutral") is None,
        }
        if change and (missing := [name for name in lacks if lacks[name]]):
            self.told[f"has a tap off neutral, which is ignored without a {missing[0]}"].append(str(trafo))
        if any(lacks.values()) or kind not in ("Ratio", "Symmetrical") or trafo.get(f"{tap}_phase_shifter"):
            return 1.0
        angle = math.radians(trafo.number(f"{tap}_step_degree", 0))
        if not (factor := math.hypot(1 + change * math.cos(angle), change * math.sin(angle))):
            raise InputError(f"{trafo}: its tap leaves no winding")
        return factor

    def _set_points(self) -> Iterator[tuple[tuple[str, str], float]]:
        """Of the tap controllers, by transformer and side. A stored controller is read as data."""
        for controller in (row for row in self.tables.get("controller", []) if row.flag("in_service")):
            found: Any = controller.get("object")
            try:
                found = json.loads(found) if isinstance(found, str) else found
                found = found["_object"] if isinstance(found, dict) else vars(found)
                found = json.loads(found) if isinstance(found, str) else found
                found = {name: _unwrapped(value) for name, value in found.items()}
                v_pu = (
                    found.get("vm_set_pu")
                    or found.get("_vm_set_pu")
                    or (found["vm_lower_pu"] + found["vm_upper_pu"]) / 2
                )
                table = found.get("element") or ("trafo3w" if found.get("trafotype") == "3W" else "trafo")
                indices = found.get("element_index", found.get("tid"))
                for index in indices if hasattr(indices, "__iter__") and not isinstance(indices, str) else [indices]:
                    yield (f"{table} {index}", found.get("side", "lv")), float(v_pu)
            except (KeyError, TypeError, ValueError, AttributeError, RecursionError):
                self.told["ignored, since it holds no transformer's voltage"].append(str(controller))

    def tell(self, kept: set[str]) -> None:
        """`kept` has the labels of the branches that are in the network."""
        for text, labels in self.told.items():
            self.circuit.warn(f"{text}: {some(dict.fromkeys(labels))}")
        if cables := [is_cable for label, is_cable in self.assumed.items() if label in kept]:
            self.circuit.warn(self.assumptions.describe_per_km(cables.count(False), sum(cables)), Bearing.PLACEHOLDER)


def _unwrapped(value: Any) -> Any:
    """In JSON, a number or a list of numpy has its class beside it."""
    return value["_object"] if isinstance(value, dict) and "_object" in value else value


def _positive(element: Element, column: str) -> float:
    if not 1e-9 < element.number(column) < 1e12:
        raise InputError(f"{element}: {column} must be positive, not {element.number(column):g}")
    return element.number(column)


def _parallel(element: Element) -> float:
    if element.number("parallel", 1) < 1:
        raise InputError(f"{element}: parallel must be at least 1, not {element.number('parallel'):g}")
    return element.number("parallel", 1)


def _percent(trafo: Element, winding: str) -> complex:
    whole, real = trafo.number(f"vk{winding}_percent", 0), trafo.number(f"vkr{winding}_percent", 0)
    return complex(real, math.copysign(math.sqrt(max((whole - real) * (whole + real), 0)), whole))
