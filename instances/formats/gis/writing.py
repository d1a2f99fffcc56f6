"""Features for a GIS: a GeoPackage in their own coordinate system, or GeoJSON in longitude and latitude."""

import json
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from switchopt.instances.errors import InputError, import_extra
from switchopt.instances.files import PathLike, replacing, write_text
from switchopt.instances.formats.gis.plane import system_of, transformer


class Feature(NamedTuple):
    layer: str
    shape: str  # Point or LineString
    coordinates: list | None
    properties: dict[str, Any]


def write_features(
    path: PathLike,
    name: str,
    features: Sequence[Feature],
    crs: str | None,
    *,
    note: str | None = None,
    empty_layer: str = "none",
) -> None:
    suffix = Path(path).suffix.casefold()
    if suffix == ".gpkg":
        _write_geopackage(path, features, crs, empty_layer)
    elif suffix == ".geojson":
        _write_geojson(path, name, features, crs, note)
    else:
        raise InputError(f"{path}: a layer is written as .gpkg or .geojson")


def _write_geojson(path: PathLike, name: str, features: Sequence[Feature], crs: str | None, note: str | None) -> None:
    to_degrees = transformer(system_of(crs), "EPSG:4326") if crs else None

    def geometry(feature: Feature) -> dict[str, Any] | None:
        coordinates = feature.coordinates
        if coordinates and to_degrees:
            coordinates = to_degrees(coordinates).reshape(np.shape(coordinates)).round(8).tolist()
        return {"type": feature.shape, "coordinates": coordinates} if coordinates else None

    written = [
        {"type": "Feature", "geometry": geometry(own), "properties": {"layer": own.layer} | own.properties}
        for own in features
    ]
    document = {"type": "FeatureCollection", "name": name, "features": written} | ({"note": note} if note else {})
    write_text(path, json.dumps(document, ensure_ascii=False, allow_nan=False) + "\n")


def _write_geopackage(path: PathLike, features: Sequence[Feature], crs: str | None, empty_layer: str) -> None:
    pyogrio, shapely = import_extra("pyogrio", "gis"), import_extra("shapely", "gis")
    layers = defaultdict(list, {} if features else {empty_layer: list[Feature]()})
    for feature in features:
        layers[feature.layer].append(feature)
    with replacing(path) as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The caller warns of a missing coordinate system.
        for layer, own in layers.items():
            kind, names = (
                own[0].shape if own else "Point",
                [*{key: None for feature in own for key in feature.properties}],
            )
            shapes = [getattr(shapely, kind)(feature.coordinates) if feature.coordinates else None for feature in own]
            columns = [_column([feature.properties.get(name) for feature in own]) for name in names]
            wkb = shapely.to_wkb(np.array(shapes, object))
            pyogrio.raw.write(
                str(scratch), wkb, columns, names, layer=layer, driver="GPKG", geometry_type=kind, crs=crs
            )


def _column(cells: list[Any]) -> np.ndarray:
    if any(isinstance(cell, str) for cell in cells):
        return np.array([None if cell is None else str(cell) for cell in cells], object)
    return np.array(cells, float if None in cells else None)
