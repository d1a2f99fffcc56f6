"""A first mapping for some layers, guessed from their shapes and names, for the user to check and fill in."""

import json
import re
from collections.abc import Iterator

from switchopt.instances.errors import some
from switchopt.instances.formats.gis.layers import Layer, Layers
from switchopt.instances.formats.gis.mapping import FILL_IN

_TABLES = {
    "conductors": "conductor|wire|linecode",
    "sources": "source|substation|station|infeed|busbar",
    "capacitors": "capacitor",
    "regulators": "regulator",
    "devices": "switch|fuse|device|reclos|breaker|protect",
    "loads": "load|transformer|trafo|customer|consumer|meter",
}
_ID, _FROM, _TO = (
    r"^(id|cod_id|.*_?id|name|code)$",
    r"^(from|start)|(node|bus)_?1$",
    r"^(to|end)($|_|node|bus)|(node|bus)_?2$",
)
_ELECTRICS = {"r_ohm_per_km": r"^r1?($|_)", "x_ohm_per_km": r"^x1?($|_)", "ampacity_a": "amp|rating"}
# For each table, the pattern of the column for each key. A key that ends in ! is needed.
_COLUMNS = {
    "lines": {"from": _FROM, "to": _TO, "length": "^len", "conductor": "cond|wire", **_ELECTRICS},
    "conductors": _ELECTRICS,
    "sources": {"node": "node|bus", "kv!": "kv$|volt"},
    "capacitors": {"node": "node|bus", "kvar!": "kvar"},
    "regulators": {"from": _FROM, "to": _TO},
    "devices": {"from": _FROM, "to": _TO},
    "loads": {"node": "node|bus", "customers": "^(n_?)?cust"},
}


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _column_like(layer: Layer, pattern: str) -> str | None:
    return next((name for name in layer.columns if re.search(pattern, name)), None)


def draft_mapping(layers: Layers, relative_path: str) -> str:
    parts = [
        f'# Check each guess, and replace each "{FILL_IN}". docs/gis.md explains the keys.\n'
        f"layers = {_quoted(relative_path)}\ntolerance_m = 0.5"
    ]
    tables = set()
    for layer in map(layers.read, layers.names):
        shape = next(
            (own.geom_type for own in ([] if layer.shapes is None else layer.shapes) if own is not None), "table"
        )
        named = next((table for table, pattern in _TABLES.items() if re.search(pattern, layer.name.casefold())), None)
        tables.add(table := "lines" if "LineString" in shape else named)
        about = (
            f"# Layer {_quoted(layer.name)} ({shape}, {len(layer):,} features) has "
            f"{some(map(_quoted, layer.columns), 60)}."
        )
        parts.append(
            "\n".join([about, *(_table_for(layer, table) if table else ["# If it is needed, give it a table."])])
        )
    parts += [f'[[{table}]]\nlayer = "{FILL_IN}"' for table in ("lines", "sources", "loads") if table not in tables]
    return "\n\n".join(parts) + "\n"


def _table_for(layer: Layer, table: str) -> Iterator[str]:
    yield f"[[{table}]]\nlayer = {_quoted(layer.name)}"
    for key, pattern in ({"id": _ID} | _COLUMNS[table]).items():
        if (column := _column_like(layer, pattern)) or key.endswith("!"):
            yield f"{key.rstrip('!')} = {_quoted(column or FILL_IN)}"
        if column and key == "length":
            yield f'length_unit = "{FILL_IN}"  # m, km, ft, kft or mi'
    if table == "loads":
        sizes = {key: _column_like(layer, f"{key}$") for key in ("kw", "kwh", "kva")}
        key = next((key for key in sizes if sizes[key]), "kw")
        yield f"{key} = {_quoted(sizes[key] or FILL_IN)}  # one of kw, kwh (a year) and kva"
    if table == "devices":
        for key, pattern, lists in (
            ("kind", "type|kind", "manual = [], fuse = [], recloser = []"),
            ("open", "stat|open|normal", "values = []"),
        ):
            column = _column_like(layer, pattern)
            codes = some(map(_quoted, sorted(set(layer.texts(column)))), 20) if column else "unknown"
            yield (
                f'{key} = "{FILL_IN}"  # such as {{ column = {_quoted(column or "")}, {lists} }}; the codes are {codes}'
            )
