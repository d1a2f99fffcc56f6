"""BDGD, the geodatabase that every Brazilian distributor reports to the regulator ANEEL, as a survey and a history.

The codes are those of ANEEL's data dictionary, as the project bdgd2opendss lists them.
"""

import calendar
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from switchopt.instances.errors import InputError, some
from switchopt.instances.formats.assumptions import Assumptions
from switchopt.instances.formats.circuit.levels import LOW_VOLTAGE_KV
from switchopt.instances.formats.circuit.parts import Branch, Load
from switchopt.instances.formats.gis.layers import Layer, Layers, Only
from switchopt.instances.formats.gis.mapping import fitting_branch, single_spans
from switchopt.instances.formats.gis.plane import Plane
from switchopt.instances.formats.gis.survey import Fitting, Span, Survey, Tap
from switchopt.instances.network.elements import HOURS_PER_YEAR
from switchopt.instances.network.records import Observation
from switchopt.instances.notices import Bearing, warn

_MEDIUM_KV = (
    2.3, 3.2, 3.6, 3.785, 3.8, 3.848, 3.985, 4.16, 4.2, 4.207, 4.368, 4.56, 5, 6, 6.6, 6.93, 7.96, 8.67, 11.4, 11.9, 12,
    12.6, 12.7, 13.2, 13.337, 13.53, 13.8, 13.86, 14.14, 14.19, 14.4, 14.835, 15, 15.2, 19.053, 19.919, 21, 21.5, 22,
    23, 23.1, 23.827, 24, 24.2, 25, 25.8, 27, 30, 33, 34.5, 36, 38, 40, 44,
)  # fmt: skip
_KV = {str(code): float(kv) for code, kv in (*enumerate(_MEDIUM_KV, 23), (103, 11), (104, 11.5), (105, 13), (106, 20))}
_BANKS_KVAR = (
    45,
    75,
    100,
    150,
    200,
    300,
    400,
    450,
    500,
    600,
    900,
    1200,
    1512,
    1800,
    2016,
    2400,
    3000,
    3600,
    4800,
    5400,
    6000,
)
_KVAR = {str(code): kvar for code, kvar in enumerate(_BANKS_KVAR, 1)}
_KINDS = {"19": "manual", "22": "fuse", "29": "breaker", "32": "recloser", "57": "manual"}
_BYPASS = "57"  # of a regulator, or the switch of a capacitor
_CRS = "EPSG:4674"  # SIRGAS 2000, which ANEEL prescribes
_POWER_FACTOR, _USUAL_PEAK = 0.92, 1.5
_MONTHS = [f"{month:02}" for month in range(1, 13)]


def is_bdgd(layers: Layers) -> bool:
    return "CTMT" in layers and "SSDMT" in layers


class Bdgd:
    """`survey` and `history` hold the feeders that the assumptions choose, and no others are read."""

    def __init__(self, name: str, layers: Layers, assumptions: Assumptions) -> None:
        self._layers, self._told = layers, defaultdict[str, list[str]](list)
        feeders = self._chosen_feeders(assumptions)
        is_part = bool(assumptions.feeders or assumptions.substations)
        self._only: Only | None = ("CTMT", set(feeders.texts("COD_ID"))) if is_part else None
        spans = layers.read("SSDMT", ("COD_ID", "PAC", "TIP_", "COMP", "FAS_CON"), self._only)
        self.survey = Survey(name, Plane(spans, spans.crs or _CRS), assumptions)
        self._add_spans(spans)
        self._add_switches()
        self._add_regulators()
        self._add_capacitors()
        self._add_heads(feeders)
        self.history = self._add_customers(self._add_transformers())
        for text, labels in self._told.items():
            warn(f"{name}: {text}: {some(dict.fromkeys(labels), 5)}")
        if is_part:
            warn(f"{name}: ties to the feeders that were not chosen are left out", Bearing.ASSUMED)
        if spans.shapes is None:
            warn(f"{name}: SSDMT has no geometry, so a tie whose switch lacks its second node is lost")

    def _read(self, names: tuple[str, ...], *starts: str) -> Layer | None:
        """The first of these layers that there is, since their names have changed over the years."""
        name = next((name for name in names if name in self._layers), None)
        layer = self._layers.read(name, ("COD_ID", *starts), self._only) if name else None
        return layer if layer is not None and len(layer) else None

    def _chosen_feeders(self, assumptions: Assumptions) -> Layer:
        layer = self._layers.read("CTMT")
        names = list(zip(layer.texts("COD_ID"), layer.texts("NOME" if "NOME" in layer else "COD_ID"), strict=True))
        for option, wanted, known in (
            ("--feeders", assumptions.feeders, dict.fromkeys(name for pair in names for name in pair)),
            ("--substations", assumptions.substations, dict.fromkeys(layer.texts("SUB"))),
        ):
            if unknown := [name for name in wanted if name not in known]:
                raise InputError(f"{option} names {some(unknown)}, and layer CTMT has only {some(known, 20)}")
        is_chosen = [
            bool({*pair} & {*assumptions.feeders}) or station in assumptions.substations
            for pair, station in zip(names, layer.texts("SUB"), strict=True)
        ]
        return layer.kept(is_chosen) if any(is_chosen) else layer

    def _units(self, layer: Layer) -> Iterator[tuple[int, str, str, list[str], Any]]:
        """The row, id, label, nodes and point of each unit."""
        second = layer.texts("PAC_2") if "PAC_2" in layer else [""] * len(layer)
        columns = (layer.texts("COD_ID"), layer.texts("PAC_1"), second, self.survey.plane.points(layer))
        for row, (name, one, other, point) in enumerate(zip(*columns, strict=True)):
            yield row, name, f"{layer.name} {name}", [node * (node != "0") for node in (one, other)], point

    def _add_spans(self, layer: Layer) -> None:
        conductors = {}
        if "SEGCON" in self._layers:
            table = self._layers.read("SEGCON", ("COD_ID", "R1", "X1", "CNOM"))
            figures = (table.numbers(column, 0.0).tolist() for column in ("R1", "X1", "CNOM"))
            conductors = {
                name: (complex(r, x), amps) for name, r, x, amps in zip(table.texts("COD_ID"), *figures, strict=True)
            }
        installed, phases = (
            layer.texts(name) if name in layer else [""] * len(layer) for name in ("TIP_INST", "FAS_CON")
        )
        columns = (*map(layer.texts, ("COD_ID", "PAC_1", "PAC_2", "TIP_CND")), layer.numbers("COMP").tolist())
        for row, (name, one, other, code, length_m, shape) in enumerate(
            zip(*columns, self.survey.plane.shapes(layer), strict=True)
        ):
            km = (shape.length if math.isnan(length_m) and shape is not None else length_m) / 1000
            if not km >= 0 or (shape is None and not (one and other)):
                raise InputError(f"{layer.where(row)}: it needs a COMP of at least 0, and its nodes or its geometry")
            if code not in conductors:
                self._told["its conductor is not in SEGCON, so it has no impedance or rating"].append(
                    f"SSDMT {name} ({code})"
                )
            (ohm_per_km, amps), share = conductors.get(code, (0j, 0.0)), (len({*phases[row]} & {*"ABC"}) or 3) / 3
            branch = Branch(name, f"SSDMT {name}", [one, other], z_ohm=km * ohm_per_km / share, length_km=km)
            branch.ampacity_a, branch.failures = (
                share * amps or None,
                self.survey.usual_failures(km, "SUB" in installed[row]),
            )
            self.survey.spans += single_spans(Span(branch, shape))

    def _add_switches(self) -> None:
        if (layer := self._read(("UNSEMT",), "PAC", "TIP_UNID", "P_N_OPE", "TLCD")) is None:
            return
        codes, states = layer.texts("TIP_UNID"), layer.texts("P_N_OPE")
        is_remote = layer.numbers("TLCD", 0.0) > 0 if "TLCD" in layer else np.zeros(len(layer), bool)
        for row, name, label, ends, point in self._units(layer):
            kind, is_open = _KINDS.get(codes[row]), states[row] == "A"
            if states[row] not in ("A", "F"):
                self._told["its P_N_OPE is neither A nor F, and it is taken as closed"].append(
                    f"{label} ({states[row]})"
                )
            if kind is None:
                self._told["its TIP_UNID is unknown, so it is open or closed but no device"].append(
                    f"{label} ({codes[row]})"
                )
            elif kind == "manual" or is_open:  # On a tie, all that counts is whether someone has to go there.
                kind = "remote" if is_remote[row] else "manual"
            if not (is_open and codes[row] == _BYPASS):
                self.survey.fittings.append(Fitting(fitting_branch(name, label, ends, kind, is_open=is_open), point))

    def _add_regulators(self) -> None:
        if (layer := self._read(("UNREMT",), "PAC")) is None:
            return
        set_points = {}
        if "EQRE" in self._layers:
            units = self._layers.read("EQRE", ("UN_RE", "TEN_REG"))
            set_points = dict(zip(units.texts("UN_RE"), units.numbers("TEN_REG").tolist(), strict=True))
        for _, name, label, ends, point in self._units(layer):
            if not 0.9 <= (v_pu := set_points.get(name, 0.0)) <= 1.1:
                self._told["without a TEN_REG from 0.9 to 1.1 in EQRE, so it holds 1 pu"].append(label)
                v_pu = 1.0
            self.survey.fittings.append(Fitting(fitting_branch(name, label, ends, "regulator", v_pu=v_pu), point))

    def _add_capacitors(self) -> None:
        if (layer := self._read(("UNCRMT",), "PAC", "POT_NOM")) is None:
            return
        nodes, codes = {end for span in self.survey.spans for end in span.branch.ends}, layer.texts("POT_NOM")
        for row, _, label, ends, point in self._units(layer):
            if codes[row] in _KVAR:
                node = next((end for end in ends if end in nodes), ends[0])
                self.survey.taps.append(Tap(label, node, point, Load(label, -1j * _KVAR[codes[row]], 0)))
            else:
                self._told["left out, since its POT_NOM is unknown"].append(f"{label} ({codes[row]})")

    def _add_heads(self, layer: Layer) -> None:
        """Each feeder starts with a line that has its id. Those of a substation at one voltage share their source."""
        sources, head_column = dict[tuple, Tap](), "PAC_INI" if "PAC_INI" in layer else "PAC"
        heads = []
        columns = (*map(layer.texts, ("COD_ID", "SUB", head_column, "TEN_NOM")), layer.numbers("TEN_OPE", 1.0).tolist())
        for name, station, head, code, v_pu in zip(*columns, strict=True):
            if code not in _KV or not 0.8 <= v_pu <= 1.2:
                self._told["left out, since its TEN_NOM is unknown or its TEN_OPE is no voltage"].append(
                    f"CTMT {name} ({code})"
                )
                continue
            if (key := (station, code, v_pu)) not in sources:
                others = sum(own[0] == station for own in sources)
                sources[key] = Tap(
                    f"SUB {station}", f"SUB {station}" + f".{others + 1}" * bool(others), kv=_KV[code], v_pu=v_pu
                )
            branch = fitting_branch(name, f"CTMT {name}", [sources[key].node, head], "breaker")
            heads.append(Span(branch))
        # A feeder's own breaker often hangs on its head with nothing above it, and would be a second one.
        uses = Counter(end for branch in self.survey.branches + [head.branch for head in heads] for end in branch.ends)
        tops = {head.branch.ends[1] for head in heads}
        self.survey.fittings = [
            own
            for own in self.survey.fittings
            if not (own.branch.closed and tops & {*own.branch.ends} and any(uses[end] == 1 for end in own.branch.ends))
        ]
        self.survey.spans[:0] = heads
        self.survey.taps += sources.values()

    def _add_transformers(self) -> dict[str, tuple[str, Any]]:
        """The node and the point of each, by its id. One between two medium voltages is a branch too."""
        if (layer := self._read(("UNTRMT", "UNTRD"), "PAC", "TEN_LIN_SE")) is None:
            return {}
        homes, second_kv = {}, layer.numbers("TEN_LIN_SE", 0.0).tolist()
        nodes = {end for span in self.survey.spans for end in span.branch.ends}
        for row, name, label, ends, point in self._units(layer):
            homes[name] = ends[0], point
            if second_kv[row] > LOW_VOLTAGE_KV and ends[1] in nodes:
                self.survey.fittings.append(
                    Fitting(Branch(name, label, ends, "transformer", length_km=0.0), point, second_kv=second_kv[row])
                )
        return homes

    def _add_customers(self, transformers: dict[str, tuple[str, Any]]) -> list[Observation]:
        """Every row is a customer, disconnected or not, since its energy and its interruptions count for the year."""
        use = _Use(self._year(), self._curves())
        for names, column in ((("UCBT_tab", "UCBT"), "UNI_TR_"), (("UCMT_tab", "UCMT"), "PAC"), (("PIP",), "UNI_TR_")):
            layer = self._read(names, column, "CTMT", "TIP_CC", "ENE_", "FIC", "DIC")
            if layer is None:
                continue
            column = column if column == "PAC" else "UNI_TR_MT" if "UNI_TR_MT" in layer else "UNI_TR_D"
            keys = layer.texts(column)
            nodes = keys if column == "PAC" else [transformers.get(key, ("",))[0] for key in keys]
            if lost := [f"{layer.where(row)} ({keys[row]})" for row, node in enumerate(nodes) if not node]:
                self._told[f"left out, since its {column} names nothing"] += lost
            use.add(layer.kept(list(map(bool, nodes))), list(filter(None, nodes)), are_customers=names != ("PIP",))
        points = dict(transformers.values())
        self.survey.taps += [Tap(load.label, node, points.get(node), load) for node, load in use.loads()]
        peak = "from the load curves" if use.curves else f"of {_USUAL_PEAK:g} times the mean"
        text = (
            f"each row is a customer, disconnected or not; assumed a power factor of {_POWER_FACTOR:g}, "
            f"a peak {peak}, no generators and no low-voltage losses"
        )
        warn(f"{self.survey.name}: {text}", Bearing.ASSUMED)
        return list(use.history())

    def _year(self) -> int:
        base = self._layers.read("BASE") if "BASE" in self._layers else None
        found = re.search(r"\d{4}", " ".join(base.texts("DAT_FNL"))) if base is not None and "DAT_FNL" in base else None
        return int(found[0]) if found else 1

    def _curves(self) -> dict[str, np.ndarray]:
        """By type of load, its quarter-hours on a working day, over its mean for the week."""
        if "CRVCRG" not in self._layers or not len(layer := self._layers.read("CRVCRG")):
            return {}
        kw = np.column_stack([layer.numbers(f"POT_{quarter:02}", 0.0) for quarter in range(1, 97)])
        days = dict(zip(zip(layer.texts("COD_ID"), layer.texts("TIP_DIA"), strict=True), kw, strict=True))
        return {
            name: own / np.mean([days.get((name, day), own) for day in ["DU"] * 5 + ["SA", "DO"]])
            for (name, day), own in days.items()
            if day == "DU" and own.sum() > 0
        }


class _Use:
    """The customers' energy and interruptions, added up by node and by month."""

    def __init__(self, year: int, curves: dict[str, np.ndarray]) -> None:
        self.curves, self._hours = (
            curves,
            np.array([24 * calendar.monthrange(year, month)[1] for month in range(1, 13)]),
        )
        self._sums: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((3, 12)))  # kWh, interruptions and hours
        self._customers, self._feeder_of = defaultdict[str, int](int), dict[str, str]()
        self._feeder_kw: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((12, 96)))
        self._has_history, self._is_monthly = False, True

    def add(self, layer: Layer, nodes: list[str], *, are_customers: bool) -> None:
        figures = np.zeros((len(layer), 3, 12))
        for position, stem in enumerate(("ENE", "FIC", "DIC")[: 3 if are_customers else 1]):
            if f"{stem}_01" in layer or stem == "ENE":
                figures[:, position] = np.column_stack([layer.numbers(f"{stem}_{month}", 0.0) for month in _MONTHS])
            elif stem in layer:
                figures[:, position], self._is_monthly = layer.numbers(stem, 0.0)[:, None] / 12, False
            self._has_history |= stem == "FIC" and ("FIC_01" in layer or stem in layer)
        figures[:, 0] = np.maximum(figures[:, 0], 0)  # A corrected bill can make a month negative.
        feeders, kinds = layer.texts("CTMT"), layer.texts("TIP_CC") if "TIP_CC" in layer else [""] * len(layer)
        kwh_by_kind: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(12))
        for node, feeder, kind, own in zip(nodes, feeders, kinds, figures, strict=True):
            self._sums[node] += own
            self._customers[node], self._feeder_of[node] = self._customers[node] + are_customers, feeder
            kwh_by_kind[feeder, kind] += own[0]
        for (feeder, kind), kwh in kwh_by_kind.items():
            self._feeder_kw[feeder] += np.outer(kwh / self._hours, self.curves.get(kind, np.ones(96)))

    def loads(self) -> Iterator[tuple[str, Load]]:
        """The peak of each is its mean times its feeder's ratio of the highest quarter-hour to the mean."""
        mean_kw, feeder_kw = (
            {node: sums[0].sum() / HOURS_PER_YEAR for node, sums in self._sums.items()},
            defaultdict[str, float](float),
        )
        for node, kw in mean_kw.items():
            feeder_kw[self._feeder_of[node]] += kw
        peaks = {
            name: max(self._feeder_kw[name].max() / kw, 1) if self.curves and kw else _USUAL_PEAK
            for name, kw in feeder_kw.items()
        }
        for node, kw in mean_kw.items():
            kva = float(kw * peaks[self._feeder_of[node]]) * complex(1, math.tan(math.acos(_POWER_FACTOR)))
            yield node, Load(f"{self._customers[node]} customers", kva, self._customers[node], average_kw=float(kw))

    def history(self) -> Iterator[Observation]:
        for node, sums in self._sums.items() if self._has_history else ():
            if self._customers[node]:
                counts, hours = sums[1:] / self._customers[node]
                months = [" ".join(f"{figure:.6g}" for figure in own) * self._is_monthly for own in (counts, hours)]
                yield Observation(
                    node, float(counts.sum()), float(hours.sum()), saifi_by_month=months[0], saidi_h_by_month=months[1]
                )
