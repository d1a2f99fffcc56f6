"""The impedance, rating, length and failures of each OpenDSS line."""

import math
from collections import defaultdict

import numpy as np

from switchopt.instances.formats.assumptions import KM_PER_UNIT, Assumptions
from switchopt.instances.formats.circuit.parts import Branch, Failures, Switch
from switchopt.instances.formats.opendss.elements import balanced_ohm, number
from switchopt.instances.formats.opendss.snapshot import Element, Snapshot
from switchopt.instances.network.loops import STATION_KM

_SWITCH_LENGTH = 0.001  # The engine gives this length to a line that is only a switch.
_DEFAULT_AMPS = 400


def failures_of(element: Element, assumptions: Assumptions, length: float = 1.0) -> Failures | None:
    """As the engine counts them; None if they are only its defaults."""
    if "faultrate" not in element["given"] and assumptions.failure_data == "script":
        return None
    rate, permanent = number(element, "faultrate") * length, number(element, "pctperm") / 100
    return Failures(rate * permanent, number(element, "repair"), rate * (1 - permanent))


class LineReader:
    """`doubts` has the labels for each warning. `assumed` tells which lines without failure data are cables."""

    def __init__(self, snapshot: Snapshot, assumptions: Assumptions) -> None:
        self.assumptions, self._is_positive_sequence = assumptions, snapshot["is_positive_sequence"]
        self._codes = {
            code["label"].casefold(): code
            for kind in ("linecode", "linegeometry", "linespacing")
            for code in snapshot[kind]
        }
        self.doubts: dict[str, list[str]] = defaultdict(list)
        self.assumed: dict[str, bool] = {}

    def fill(self, branch: Branch, line: Element, phases: int) -> None:
        code = next(filter(None, (self._codes.get(label.casefold()) for label in line["made_of"])), {"given": ()})
        self._set_electrics(branch, line, code, phases)
        units = (line["units"], code.get("units"), self.assumptions.length_unit)
        unit, is_long = next((unit for unit in units if unit in KM_PER_UNIT), None), line["length"] > _SWITCH_LENGTH
        if unit is None and is_long and not line["switch"]:
            self.doubts["no unit of length is given, so km is assumed; --length-unit names another"].append(
                branch.label
            )
        if line["switch"] and not branch.switches:
            branch.switches.append(Switch(branch.label, "manual", None, closed=branch.in_service))
        length_km = line["length"] * KM_PER_UNIT[unit or "km"]
        is_only_a_switch = line["switch"] and not (
            is_long and line["units"] in KM_PER_UNIT and length_km > _SWITCH_LENGTH
        )
        branch.length_km = 0.0 if is_only_a_switch else length_km
        branch.is_gear = branch.length_km <= STATION_KM
        self._set_failures(branch, line, code, unit or "km")

    def _set_electrics(self, branch: Branch, line: Element, code: Element, phases: int) -> None:
        size = math.isqrt(len(line["r"]))
        matrix = (np.array(line["r"]) + 1j * np.array(line["x"])).reshape(size, size)[:phases, :phases] * line["length"]
        stands_for = 3 / phases if self._is_positive_sequence else 1
        branch.z_ohm = balanced_ohm(matrix) / stands_for
        branch.ampacity_a = max(line["normamps"], 0) * phases / 3 * stands_for or None
        # A line takes over the rating of its code, whose own list then tells whether anyone has set it.
        rated = code if code.get("label", "").startswith("linecode") else line
        if line["normamps"] == _DEFAULT_AMPS and "normamps" not in rated["given"] and not line["switch"]:
            self.doubts[f"rated at {_DEFAULT_AMPS} A, which is only the default of OpenDSS"].append(branch.label)

    def _set_failures(self, branch: Branch, line: Element, code: Element, unit: str) -> None:
        """Each figure is the line's own if it sets one, else that of its code, and else the engine's default."""
        length_km, by_script = branch.length_km or 0.0, self.assumptions.failure_data == "script"
        from_code = {
            name: code[name] for name in ("faultrate", "pctperm", "repair") if name in code["given"] and by_script
        }
        data = line | {name: value for name, value in from_code.items() if name not in line["given"]}
        data["given"] = {*line["given"], *from_code}
        length = line["length"]
        if "faultrate" in from_code and "faultrate" not in line["given"]:
            length = length_km / KM_PER_UNIT.get(code["units"], KM_PER_UNIT[unit])
        if (failures := failures_of(data, self.assumptions, length)) is None:
            is_cable = line["is_cable"] or code.get("is_cable", False)
            rate_per_km, repair_h = self.assumptions.per_km(is_cable)
            failures = Failures(
                rate_per_km * length_km, number(data, "repair") if "repair" in data["given"] else repair_h
            )
            if "pctperm" in data["given"] and (percent := number(data, "pctperm")):
                failures.temporary_rate = failures.rate * (100 / percent - 1)
            branch.fails_only_if_studied = True
            if length_km:
                self.assumed[branch.label] = is_cable
        branch.failures = failures
