"""The layers in a file, a folder or a zip archive, as columns and shapes.

GDAL picks a driver by a file's content, and some drivers follow links or run programs. So it is given only local
files that begin as a GeoPackage or a shapefile does, and file geodatabases. GeoJSON and CSV are read here.
"""

import csv
import io
import json
import math
import sqlite3
import tempfile
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from switchopt.instances.errors import InputError, import_extra, some
from switchopt.instances.formats.tables import cells
from switchopt.instances.formats.text import read_text

SUFFIXES = (".gpkg", ".shp", ".geojson", ".gdb", ".zip")
SHAPE_COLUMNS = ("wkt", "geometry", "geom", "the_geom", "shape")  # of a CSV file

_MOST_UNPACKED_BYTES = 50_000_000_000
_UNPACKED = (
    ".gpkg",
    ".shp",
    ".shx",
    ".dbf",
    ".prj",
    ".cpg",
    ".geojson",
    ".csv",
    ".gdbtable",
    ".gdbtablx",
    ".gdbindexes",
    ".atx",
)

Only = tuple[str, Collection[str]]  # a column, and the values that a feature must have in it


@dataclass
class Layer:
    """`columns` go by their names in lower case. `shapes` is None for a plain table."""

    name: str
    columns: dict[str, Any]
    shapes: np.ndarray | None
    crs: str | None
    numbers_of_features: np.ndarray  # as a GIS shows them

    def __len__(self) -> int:
        return len(self.numbers_of_features)

    def __contains__(self, column: str) -> bool:
        return column.casefold() in self.columns

    def where(self, row: int) -> str:
        return f"layer {self.name}, feature {self.numbers_of_features[row]}"

    def _column(self, column: str) -> Any:
        if column not in self:
            raise InputError(f"layer {self.name} has no column {column!r}; it has {some(self.columns, 40)}")
        return self.columns[column.casefold()]

    def texts(self, column: str) -> list[str]:
        return [text_of(cell) for cell in self._column(column).tolist()]

    def numbers(self, column: str, blank: float = math.nan) -> np.ndarray:
        """Text is read with either decimal mark, as in the tables of a network."""
        values = self._column(column)
        if values.dtype.kind not in "fiub":
            is_text = np.array([isinstance(cell, str) for cell in values], bool)
            texts = self.texts(column)
            style, parsed = cells.DecimalStyle(cells.decimal_marks(set(texts)), None), {"": math.nan}
            values = np.zeros(len(texts))
            for row, text in enumerate(texts):
                try:
                    if text not in parsed:
                        parsed[text] = style.parse(text) if is_text[row] else float(text)
                except ValueError as error:
                    raise InputError(f"{self.where(row)}, column {column}: {error}") from error
                values[row] = parsed[text]
        return np.where(np.isnan(values := values.astype(float)), blank, values)

    def kept(self, is_kept: Sequence[bool]) -> "Layer":
        rows = np.flatnonzero(is_kept)
        columns = {name: values[rows] for name, values in self.columns.items()}
        shapes = None if self.shapes is None else self.shapes[rows]
        return Layer(self.name, columns, shapes, self.crs, self.numbers_of_features[rows])


def text_of(cell: object) -> str:
    """A whole number reads alike whether a layer stores it as text, an integer or a real."""
    if isinstance(cell, float):
        return "" if math.isnan(cell) else str(int(cell)) if cell.is_integer() else repr(cell)
    return "" if cell is None else str(cell).strip()


class Layers:
    """Names match in any letter case."""

    def __init__(self, path: Path, folder: Path, encoding: str | None) -> None:
        self.path, self._encoding, self._homes = path, encoding, dict[str, tuple[str, Path]]()
        for file in _files_in(folder):
            for name in self._names_in(file):
                if self._homes.setdefault(name.casefold(), (name, file))[1] != file:
                    raise InputError(f"{path}: two layers are named {name}")
        if not self._homes:
            raise InputError(f"{path}: it holds no GeoPackage, shapefile, GeoJSON, file geodatabase or CSV file")

    def __contains__(self, name: str) -> bool:
        return name.casefold() in self._homes

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self._homes.values()]

    def _names_in(self, file: Path) -> list[str]:
        if file.suffix.casefold() in (".csv", ".geojson"):
            return [file.stem]
        _check_content(file)
        with _through_gdal(file) as pyogrio:
            return pyogrio.list_layers(str(file.resolve()))[:, 0].tolist()

    def read(self, name: str, starts: Sequence[str] = ("",), only: Only | None = None) -> Layer:
        """With the columns whose names start so. The features that are not wanted are never held in memory."""
        if name not in self:
            raise InputError(f"there is no layer {name!r}; there are {some(self.names, 40)}")
        name, file = self._homes[name.casefold()]
        starts = tuple(start.casefold() for start in (*starts, *(only[:1] if only else ())))
        if file.suffix.casefold() == ".csv":
            return _read_csv(file, starts, only, self._encoding)
        if file.suffix.casefold() != ".geojson":
            return _read_by_gdal(file, name, starts, only, self._encoding)
        layer = _read_geojson(file, self._encoding)
        return layer.kept([text in only[1] for text in layer.texts(only[0])]) if only else layer


@contextmanager
def open_layers(path: Path, encoding: str | None) -> Iterator[Layers]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder; layers must be local files")
    if path.suffix.casefold() != ".zip" or path.is_dir():
        yield Layers(path, path, encoding)
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                members = [member for member in archive.infolist() if member.filename.casefold().endswith(_UNPACKED)]
                if sum(member.file_size for member in members) > _MOST_UNPACKED_BYTES:
                    raise InputError(f"{path}: it unpacks to more than the limit of {_MOST_UNPACKED_BYTES // 10**9} GB")
                archive.extractall(folder, [member for member in members if "__MACOSX" not in member.filename])
        except InputError:
            raise
        except Exception as error:  # A damaged archive can fail anywhere in zipfile or its codecs.
            raise InputError(f"{path}: this is not a readable zip archive ({error})") from error
        yield Layers(path, Path(folder), encoding)


def _files_in(path: Path, depth: int = 3) -> Iterator[Path]:
    is_layer_file = path.suffix.casefold() in (".gpkg", ".shp", ".geojson", ".csv") and path.is_file()
    if is_layer_file or (path / "a00000001.gdbtable").is_file():
        yield path
    elif path.is_dir() and depth:
        for inner in sorted(inner for inner in path.iterdir() if not inner.name.startswith(".")):
            yield from _files_in(inner, depth - 1)


def _check_content(file: Path) -> None:
    if file.is_dir():
        if file.suffix.casefold() != ".gdb":
            raise InputError(f"{file.name}: the folder of a file geodatabase must have a name that ends in .gdb")
        return
    with file.open("rb") as opened:
        head = opened.read(100)
    if file.suffix.casefold() == ".shp":
        if head[:4] != (9994).to_bytes(4):
            raise InputError(f"{file.name}: this is not a shapefile")
        return
    if not head.startswith(b"SQLite format 3\0") or head[68:70] != b"GP":
        raise InputError(f"{file.name}: this is not a GeoPackage")
    try:
        with closing(sqlite3.connect(f"{file.resolve().as_uri()}?immutable=1", uri=True)) as database:
            virtual = database.execute(
                "select name, sql from sqlite_master where type = 'table' and rootpage = 0"
            ).fetchall()
    except sqlite3.Error as error:
        raise InputError(f"{file.name}: the GeoPackage is damaged ({error})") from error
    # A spatial index is the one virtual table that belongs there.
    if foreign := [
        name
        for name, sql in virtual
        if not sql.casefold().replace(" ", "").endswith("usingrtree(id,minx,maxx,miny,maxy)")
    ]:
        raise InputError(f"{file.name}: it has the virtual table {some(foreign)}, which could open other sources")


@contextmanager
def _through_gdal(file: Path) -> Iterator[Any]:
    pyogrio = import_extra("pyogrio", "gis")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # These are about measured shapes and the like, which do not matter here.
            yield pyogrio
    except InputError:
        raise
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(f"{file.name}: it cannot be read ({error})") from error


def _read_by_gdal(file: Path, name: str, starts: tuple[str, ...], only: Only | None, encoding: str | None) -> Layer:
    with _through_gdal(file) as pyogrio:
        path = str(file.resolve())
        fields = [
            field for field in pyogrio.read_info(path, layer=name)["fields"] if field.casefold().startswith(starts)
        ]
        where = None
        if only:
            values = ", ".join("'" + value.replace("'", "''") + "'" for value in only[1])
            where = f'"{only[0]}" IN ({values})'
        encoding = encoding if file.suffix.casefold() == ".shp" else None
        meta, numbers, shapes, columns = pyogrio.raw.read(
            path,
            layer=name,
            columns=fields,
            where=where,
            encoding=encoding,
            force_2d=True,
            return_fids=True,
            datetime_as_string=True,
        )
    if shapes is not None:
        shapes = import_extra("shapely", "gis").from_wkb(shapes, on_invalid="ignore")
    return Layer(name, dict(zip(map(str.casefold, meta["fields"]), columns, strict=True)), shapes, meta["crs"], numbers)


def _objects(values: Sequence[object]) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def _read_geojson(file: Path, encoding: str | None) -> Layer:
    shapely = import_extra("shapely", "gis")
    try:
        document = json.loads(read_text(file, encoding))
        features = document["features"]
        rows = [{key.casefold(): cell for key, cell in (own.get("properties") or {}).items()} for own in features]
        texts = _objects([own.get("geometry") and json.dumps(own["geometry"]) for own in features])
        shapes = shapely.force_2d(shapely.from_geojson(texts, on_invalid="ignore"))
        crs = document["crs"]["properties"]["name"] if document.get("crs") else "EPSG:4326"
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{file.name}: this is no collection of GeoJSON features with a named system ({error!r})"
        ) from error
    columns = {name: _objects([row.get(name) for row in rows]) for name in {key: None for row in rows for key in row}}
    return Layer(file.stem, columns, shapes, crs, np.arange(len(rows)))


def _read_csv(file: Path, starts: tuple[str, ...], only: Only | None, encoding: str | None) -> Layer:
    """A table of millions of customers is read row by row, and a small one in whatever encoding it has."""
    is_large = file.stat().st_size > 100_000_000
    with (
        file.open(encoding=encoding or "utf-8-sig", errors="replace", newline="")
        if is_large
        else io.StringIO(read_text(file, encoding)) as text
    ):
        first = text.readline()
        reader = csv.reader(text, delimiter=(delimiter := max(",;\t|", key=first.count)), strict=True)
        headings = [heading.strip().casefold() for heading in next(csv.reader([first], delimiter=delimiter), [])]
        wanted = [at for at, heading in enumerate(headings) if heading.startswith(starts) or heading in SHAPE_COLUMNS]
        if only and only[0].casefold() not in headings:
            raise InputError(f"layer {file.stem} has no column {only[0]!r}")
        chooser, rows, numbers = headings.index(only[0].casefold()) if only else 0, [], []
        csv.field_size_limit(max(csv.field_size_limit(), 10**7))  # A shape can be long.
        try:
            for row in filter(any, reader):
                if len(row) != len(headings):
                    raise csv.Error(f"it has {len(row)} cells under {len(headings)} headings")
                if not only or row[chooser].strip() in only[1]:
                    rows.append([row[at] for at in wanted])
                    numbers.append(reader.line_num + 1)
        except csv.Error as error:
            raise InputError(f"{file.name}, row {reader.line_num + 1}: {error}") from error
    columns = {headings[at]: _objects([row[position] for row in rows]) for position, at in enumerate(wanted)}
    shapes = None
    if shape_column := next((name for name in SHAPE_COLUMNS if name in columns), None):
        shapely = import_extra("shapely", "gis")
        shapes = shapely.force_2d(shapely.from_wkt(columns.pop(shape_column), on_invalid="ignore"))
    return Layer(file.stem, columns, shapes, None, np.array(numbers, int))
