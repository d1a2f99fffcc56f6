"""Any layers as a survey, by a TOML file that says what their columns and codes mean. docs/gis.md lists its keys."""

import math
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from switchopt.instances.errors import InputError, import_extra, some
from switchopt.instances.formats.assumptions import KM_PER_UNIT, Assumptions
from switchopt.instances.formats.circuit.parts import Branch, Failures, Load, Switch
from switchopt.instances.formats.gis.connecting import part_of
from switchopt.instances.formats.gis.layers import Layer, Layers, text_of
from switchopt.instances.formats.gis.plane import Plane
from switchopt.instances.formats.gis.survey import Fitting, Point, Span, Survey, Tap
from switchopt.instances.formats.text import read_text
from switchopt.instances.network.checks import DEVICE_KINDS, MAX_FIGURE
from switchopt.instances.network.elements import HOURS_PER_YEAR
from switchopt.instances.notices import Bearing, warn

FILL_IN = "?"

_CONDUCTOR = ("r_ohm_per_km", "x_ohm_per_km", "ampacity_a")
_KEYS = {
    "lines": (
        "from",
        "to",
        "length",
        "length_unit",
        "conductor",
        *_CONDUCTOR,
        "cable",
        "open",
        "feeder",
        "failure_rate_per_km",
        "repair_h",
    ),
    "conductors": _CONDUCTOR,
    "devices": ("from", "to", "line", "kind", "open"),
    "regulators": ("from", "to", "line", "v_set_pu"),
    "loads": ("node", "via", "reach_m", "kw", "kwh", "kva", "utilisation", "load_factor", "power_factor", "customers"),
    "capacitors": ("node", "reach_m", "kvar"),
    "sources": ("node", "reach_m", "kv", "v_set_pu", "capacity_kva"),
}
_TOP_KEYS = ("layers", "crs", "tolerance_m", *_KEYS)


def read_mapping(path: Path) -> dict[str, Any]:
    try:
        mapping = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"this is not valid TOML: {error}") from error
    if unknown := mapping.keys() - {*_TOP_KEYS}:
        raise InputError(f"the key {some(sorted(unknown))} is unknown; the keys are {some(_TOP_KEYS, 20)}")
    for key, kinds in (("layers", str), ("crs", str), ("tolerance_m", (int, float))):
        if not isinstance(mapping.get(key, 0 if key == "tolerance_m" else ""), kinds):
            raise InputError(f"{key} must be {'text' if kinds is str else 'a number'}")
    for key in _KEYS:
        mapping[key] = [mapping[key]] if isinstance(mapping.get(key), dict) else mapping.get(key, [])
        if not isinstance(mapping[key], list) or not all(isinstance(rule, dict) for rule in mapping[key]):
            raise InputError(f"{key} must be given as [[{key}]] tables")
    if missing := [key for key in ("layers", "lines", "sources") if not mapping.get(key)]:
        raise InputError(f"it needs {some(missing)}")
    if unfilled := [
        f"{name} of [[{key}]]" for key in _KEYS for rule in mapping[key] for name in rule if rule[name] == FILL_IN
    ]:
        raise InputError(f"fill in {some(unfilled, 20)}")
    if not 0 <= mapping.get("tolerance_m", 0) <= 1000:
        raise InputError("tolerance_m must be from 0 to 1000")
    return mapping


class _Rule:
    """One table of the mapping with its layer. A number in it is a constant, a text a column, and a list their sum."""

    def __init__(self, layers: Layers, table: str, keys: dict[str, Any]) -> None:
        self.keys, self.title, allowed = keys, f"[[{table}]]", ("layer", "id", "only", *_KEYS[table])
        if unknown := keys.keys() - {*allowed}:
            raise InputError(f"{self.title} has no key {some(sorted(unknown))}; its keys are {some(allowed, 20)}")
        self.layer: Layer = layers.read(self.text("layer"))
        if "only" in keys:
            self.layer = self.layer.kept(self.flags("only"))
        numbers = map(str, self.layer.numbers_of_features.tolist())
        self.ids = [name or number for name, number in zip(self.texts("id"), numbers, strict=True)]
        self.labels = [f"{self.layer.name} {name}" for name in self.ids]

    def text(self, key: str, within: dict[str, Any] | None = None) -> str:
        if not isinstance(text := (self.keys if within is None else within).get(key), str):
            raise InputError(f"{self.title} needs {key} as text")
        return text

    def texts(self, key: str) -> list[str]:
        return self.layer.texts(self.text(key)) if key in self.keys else [""] * len(self.layer)

    def numbers(self, key: str, blank: float | None = math.nan, most: float = MAX_FIGURE) -> np.ndarray:
        """With `blank` None, each feature needs a figure."""
        given, empty = self.keys.get(key), math.nan if blank is None else blank
        if isinstance(given, str):
            values = self.layer.numbers(given, empty)
        elif isinstance(given, list) and all(isinstance(column, str) for column in given):
            values = sum((self.layer.numbers(column, 0.0) for column in given), np.zeros(len(self.layer)))
        elif isinstance(given, (int, float)) or (given is None and blank is not None):
            values = np.full(len(self.layer), empty if given is None else float(given))
        else:
            raise InputError(f"{self.title} needs {key} as a number, a column or a list of columns")
        if len(bad := np.flatnonzero((values < 0) | (values > most) | (np.isnan(values) & (blank is None)))):
            cause = (
                "is empty" if math.isnan(values[bad[0]]) else f"must be from 0 to {most:g}, and is {values[bad[0]]:g}"
            )
            raise InputError(f"{self.layer.where(bad[0])}: {key} {cause}")
        return values

    def codes(self, key: str, meanings: tuple[str, ...]) -> list[str | None]:
        """The meaning of each feature's code, from a table of a column and a list of codes for each meaning."""
        table = self.keys[key]
        if not isinstance(table, dict) or not table.keys() <= {"column", *meanings}:
            raise InputError(f"{key} of {self.title} must be a table of a column and lists named {some(meanings)}")
        listed = {name: own if isinstance(own := table.get(name, []), list) else [own] for name in meanings}
        meaning_of = {text_of(code).casefold(): name for name in meanings for code in listed[name]}
        return [meaning_of.get(code.casefold()) for code in self.layer.texts(self.text("column", table))]

    def flags(self, key: str) -> list[bool]:
        if isinstance(given := self.keys.get(key, False), bool):
            return [given] * len(self.layer)
        return [meaning is not None for meaning in self.codes(key, ("values",))]


def survey_of(name: str, layers: Layers, mapping: dict[str, Any], assumptions: Assumptions) -> Survey:
    rules = {table: [_Rule(layers, table, keys) for keys in mapping[table]] for table in _KEYS}
    plane = Plane(rules["lines"][0].layer, mapping.get("crs"))
    survey = Survey(name, plane, assumptions, float(mapping.get("tolerance_m", Survey.tolerance_m)))
    conductors = {
        name.casefold(): figures
        for rule in rules["conductors"]
        for name, *figures in zip(rule.ids, *(rule.numbers(key).tolist() for key in _CONDUCTOR), strict=True)
    }
    survey.spans = [span for rule in rules["lines"] for span in _spans(survey, rule, conductors)]
    survey.fittings = [own for rule in rules["devices"] + rules["regulators"] for own in _fittings(survey, rule)]
    for rule in rules["loads"] + rules["capacitors"] + rules["sources"]:
        survey.taps += _taps(survey, layers, rule)
    if any(not span.branch.z_ohm for span in survey.spans if span.branch.length_km):
        bare = [span.branch.label for span in survey.spans if not span.branch.z_ohm and span.branch.length_km]
        warn(f"{name}: without an impedance, so no voltage drops there: {some(bare, 3)}", Bearing.ASSUMED)
    return survey


def _spans(survey: Survey, rule: _Rule, conductors: dict[str, list[float]]) -> Iterator[Span]:
    shapely, layer = import_extra("shapely", "gis"), rule.layer
    shapes = survey.plane.shapes(layer)
    if (unit := rule.keys.get("length_unit", "km" if "length" not in rule.keys else None)) not in [*KM_PER_UNIT]:
        raise InputError(f"{rule.title} needs length_unit as one of {some(KM_PER_UNIT)}")
    stated_km, drawn_km = rule.numbers("length") * KM_PER_UNIT[unit], shapely.length(shapes) / 1000
    both = (stated_km > 0) & (drawn_km > 0)
    if both.any() and not 0.5 < (ratio := float(np.median(stated_km[both] / drawn_km[both]))) < 2:
        warn(f"layer {layer.name}: its lengths are {ratio:.3g} times those of its geometry; is length_unit right?")
    lengths_km, codes = np.where(np.isnan(stated_km), drawn_km, stated_km).tolist(), rule.texts("conductor")
    if unknown := {code for code in codes if code and code.casefold() not in conductors}:
        warn(
            f"layer {layer.name}: the conductor {some(sorted(unknown))} is in no "
            "table, so it has no impedance or rating"
        )
    looked_up = np.reshape([conductors.get(code.casefold(), [math.nan] * 3) for code in codes], (-1, 3))
    own = np.column_stack([rule.numbers(key) for key in _CONDUCTOR])
    electrics = np.nan_to_num(np.where(np.isnan(own), looked_up, own)).tolist()
    rates, repairs_h = rule.numbers("failure_rate_per_km").tolist(), rule.numbers("repair_h").tolist()
    columns = (rule.texts("from"), rule.texts("to"), rule.flags("cable"), rule.flags("open"), rule.texts("feeder"))
    for row, (start, end, is_cable, is_open, feeder) in enumerate(zip(*columns, strict=True)):
        shape, km, (r_ohm, x_ohm, ampacity_a) = shapes[row], lengths_km[row], electrics[row]
        if shape is not None and "LineString" not in shape.geom_type:
            raise InputError(f"{layer.where(row)}: a line needs the shape of a line, not a {shape.geom_type}")
        if math.isnan(km) or (shape is None and not (start and end)):
            raise InputError(f"{layer.where(row)}: it has no geometry, and so needs a length and both its nodes")
        usual_h = survey.assumptions.per_km(is_cable)[1]
        failures = survey.usual_failures(km, is_cable) if math.isnan(rates[row]) else Failures(rates[row] * km, usual_h)
        failures.repair_h = usual_h if math.isnan(repairs_h[row]) else repairs_h[row]
        branch = Branch(rule.ids[row], rule.labels[row], [start, end], z_ohm=km * complex(r_ohm, x_ohm), length_km=km)
        branch.ampacity_a, branch.failures, branch.in_service = ampacity_a or None, failures, not is_open
        yield from single_spans(Span(branch, shape, feeder))


def single_spans(span: Span) -> Iterator[Span]:
    """A shape of several parts is one span if they join up or if columns give its ends, and else one for each part."""
    if span.shape is not None and span.shape.geom_type != "LineString":
        shapely = import_extra("shapely", "gis")
        parts = span.shape.geoms if len(span.shape.geoms) == 1 else shapely.get_parts(shapely.line_merge(span.shape))
        if len(parts) > 1 and not all(span.branch.ends):
            for number, part in enumerate(parts, 1):
                piece = part_of(span, part.length / span.shape.length, number)
                piece.shape, piece.branch.ends = part, ["", ""]
                yield piece
            return
        span.shape = parts[0] if len(parts) == 1 else shapely.LineString(shapely.get_coordinates(span.shape))
    yield span


def _fittings(survey: Survey, rule: _Rule) -> Iterator[Fitting]:
    kinds: list[Any] = ["regulator"] * len(rule.layer)
    if rule.title == "[[devices]]":
        is_one_kind = rule.keys.get("kind") in DEVICE_KINDS
        if not is_one_kind and not isinstance(rule.keys.get("kind"), dict):
            raise InputError(f"{rule.title} needs kind as one of {some(DEVICE_KINDS)}, or as a table of codes")
        kinds = [rule.keys["kind"]] * len(rule.layer) if is_one_kind else rule.codes("kind", (*DEVICE_KINDS, "ignore"))
    if unknown := [label for label, kind in zip(rule.labels, kinds, strict=True) if kind is None]:
        warn(f"{survey.name}: its code is in no list of kinds, so it is open or closed but no device: {some(unknown)}")
    columns = (rule.texts("from"), rule.texts("to"), rule.flags("open"), rule.numbers("v_set_pu", 1.0, 1.5).tolist())
    places = zip(survey.plane.points(rule.layer), rule.texts("line"), strict=True)
    for name, label, kind, place, start, end, is_open, v_pu in zip(
        rule.ids, rule.labels, kinds, places, *columns, strict=True
    ):
        if kind != "ignore":
            yield Fitting(fitting_branch(name, label, [start, end], kind, is_open=is_open, v_pu=v_pu), *place)


def fitting_branch(
    name: str, label: str, ends: list[str], kind: Any, *, is_open: bool = False, v_pu: float = 1.0
) -> Branch:
    """The `kind` is that of a device, or a regulator, or None for a mere link."""
    branch = Branch(name, label, ends, length_km=0.0, in_service=not is_open or kind in DEVICE_KINDS)
    if kind == "regulator":
        branch.kind, branch.v_set_pu = "regulator", v_pu
    elif kind:
        branch.switches = [Switch(label, kind, None, not is_open, is_typed=True)]
    return branch


def _taps(survey: Survey, layers: Layers, rule: _Rule) -> list[Tap]:
    nodes, points = rule.texts("node"), survey.plane.points(rule.layer)
    if "via" in rule.keys:
        nodes, points = _places_via(survey, layers, rule)
    taps = [Tap(*own) for own in zip(rule.labels, nodes, points, strict=True)]
    for tap, reach_m in zip(taps, rule.numbers("reach_m", 0.0).tolist(), strict=True):
        tap.reach_m = reach_m
    if rule.title == "[[sources]]":
        figures = (rule.numbers("kv", None), rule.numbers("v_set_pu", 1.0, 1.5), rule.numbers("capacity_kva", 0.0))
        for tap, kv, v_pu, capacity_kva in zip(taps, *(own.tolist() for own in figures), strict=True):
            if not kv * v_pu:
                raise InputError(f"{tap.label}: a source needs a kv and a v_set_pu above 0")
            tap.kv, tap.v_pu, tap.capacity_kva = kv, v_pu, capacity_kva or None
    elif rule.title == "[[capacitors]]":
        for tap, kvar in zip(taps, rule.numbers("kvar", None).tolist(), strict=True):
            tap.load = Load(tap.label, -1j * kvar, 0)
    else:
        for tap, load in zip(taps, _loads(survey, rule), strict=True):
            tap.load = load
    return taps


def _places_via(survey: Survey, layers: Layers, rule: _Rule) -> tuple[list[str], list[Point | None]]:
    """Customers often have no place of their own, but name their transformer."""
    via = rule.keys["via"]
    if not isinstance(via, dict) or not via.keys() <= {"column", "layer", "id", "node"}:
        raise InputError(f"via of {rule.title} must be a table of column, layer, id and perhaps node")
    homes = layers.read(rule.text("layer", via))
    nodes = homes.texts(rule.text("node", via)) if "node" in via else [""] * len(homes)
    places = dict(
        zip(homes.texts(rule.text("id", via)), zip(nodes, survey.plane.points(homes), strict=True), strict=True)
    )
    found = [places.get(name, ("", None)) for name in rule.layer.texts(rule.text("column", via))]
    return [node for node, _ in found], [point for _, point in found]


def _loads(survey: Survey, rule: _Rule) -> Iterator[Load]:
    given = [key for key in ("kw", "kwh", "kva") if key in rule.keys]
    if len(given) != 1:
        raise InputError(f"{rule.title} for layer {rule.layer.name} needs one of kw, kwh and kva")
    usual = {"power_factor": 0.95, "load_factor": 0.6 if given == ["kwh"] else 1.0, "utilisation": 0.5}
    power_factor, load_factor, utilisation = (
        np.maximum(rule.numbers(key, usual[key], 3 if key == "utilisation" else 1), 1e-3) for key in usual
    )
    assumed = ["power_factor", *{"kwh": ["load_factor"], "kva": ["utilisation"]}.get(given[0], [])]
    if texts := [f"{key} = {usual[key]:g}" for key in assumed if key not in rule.keys]:
        warn(f"{survey.name}: assumed {some(texts)} for layer {rule.layer.name}", Bearing.ASSUMED)
    sizes = rule.numbers(given[0])
    if len(blank := np.flatnonzero(np.isnan(sizes))):
        warn(f"{survey.name}: without {given[0]}, and so without load: {some(rule.labels[row] for row in blank)}")
    per_unit_kw = {"kw": 1.0, "kwh": 1 / (HOURS_PER_YEAR * load_factor), "kva": utilisation * power_factor}[given[0]]
    kw, customers = (
        np.nan_to_num(sizes) * per_unit_kw,
        rule.numbers("customers", 0.0 if "customers" in rule.keys else 1.0),
    )
    if len(split := np.flatnonzero(customers % 1)):
        raise InputError(f"{rule.layer.where(split[0])}: customers must be a whole number, not {customers[split[0]]:g}")
    kva, has_mean = kw * (1 + 1j * np.tan(np.arccos(power_factor))), given == ["kwh"] or "load_factor" in rule.keys
    for label, own_kva, count, mean_kw in zip(
        rule.labels, kva.tolist(), customers.tolist(), (kw * load_factor).tolist(), strict=True
    ):
        yield Load(label, own_kva, int(count), average_kw=mean_kw if has_mean else None)
