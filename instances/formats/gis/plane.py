"""Coordinate systems: the layers' own, and a plane in metres in which distances are measured."""

from typing import Any

import numpy as np

from switchopt.instances.errors import InputError, import_extra
from switchopt.instances.formats.gis.layers import Layer
from switchopt.instances.notices import warn


def system_of(crs: str) -> Any:
    pyproj = import_extra("pyproj", "gis")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"the coordinate system {crs[:80]!r} is unknown") from error


def transformer(source: Any, target: Any) -> Any:
    """A function from rows of x and y in one system to those in another."""
    transform = import_extra("pyproj", "gis").Transformer.from_crs(source, target, always_xy=True).transform
    return lambda points: np.column_stack(transform(*np.reshape(points, (-1, 2)).T))


class Plane:
    """It is centred on the first layer of lines, whose system `crs` is also that of the network's coordinates."""

    def __init__(self, lines: Layer, crs: str | None) -> None:
        self._shapely, self._stated, self.crs = import_extra("shapely", "gis"), crs, crs or lines.crs
        self._local = None
        points = np.zeros((0, 2)) if lines.shapes is None else self._shapely.get_coordinates(lines.shapes)
        if self.crs is None and len(points):
            warn(
                f"layer {lines.name} has no coordinate system, so its unit is taken "
                "to be the metre; the key crs names one"
            )
        elif self.crs and len(points):
            longitude, latitude = transformer(system_of(self.crs), "EPSG:4326")(np.median(points, axis=0))[0]
            if not (abs(longitude) <= 180 and abs(latitude) <= 90):
                raise InputError(
                    f"the coordinates of layer {lines.name} do not fit its system; the key crs names another"
                )
            self._local = f"+proj=tmerc +lat_0={latitude} +lon_0={longitude} +ellps=WGS84 +units=m"

    def shapes(self, layer: Layer) -> np.ndarray:
        """In metres. A feature without a shape has None."""
        if layer.shapes is None:
            return np.full(len(layer), None)
        shapes = layer.shapes.copy()
        shapes[self._shapely.is_empty(shapes)] = None
        if self._local is not None:
            own = system_of(self._stated or layer.crs or self.crs or "")
            shapes = self._shapely.transform(shapes, transformer(own, self._local))
        coordinates, rows = self._shapely.get_coordinates(shapes, return_index=True)
        if len(bad := rows[~np.isfinite(coordinates).all(axis=1)]):
            raise InputError(f"{layer.where(bad[0])}: its coordinates do not fit the layer's system")
        return shapes

    def points(self, layer: Layer) -> list[tuple[float, float] | None]:
        """The middle of each shape, in metres."""
        middles = self._shapely.centroid(self.shapes(layer))
        found = zip(self._shapely.get_x(middles).tolist(), self._shapely.get_y(middles).tolist(), strict=True)
        return [None if middle is None else point for middle, point in zip(middles, found, strict=True)]

    def own(self, points_m: np.ndarray) -> np.ndarray:
        """Back in the system of the layers, rounded to well under a millimetre."""
        if self._local is None or not len(points_m):
            return points_m
        system = system_of(self.crs or "")
        return transformer(self._local, system)(points_m).round(9 if system.is_geographic else 4)
