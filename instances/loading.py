"""One way in and one way out for every format."""

import re
from collections.abc import Callable
from functools import cache
from pathlib import Path

from switchopt.instances.errors import InputError
from switchopt.instances.examples.generator import generate_network
from switchopt.instances.examples.published import r6
from switchopt.instances.examples.rbts import b4, rbts4
from switchopt.instances.examples.valley import valley
from switchopt.instances.files import PathLike
from switchopt.instances.formats.assumptions import Assumptions, Reading
from switchopt.instances.formats.gis.layers import SUFFIXES
from switchopt.instances.formats.gis.reader import holds_layers, read_layers, read_mapped
from switchopt.instances.formats.matpower.reader import read_matpower
from switchopt.instances.formats.opendss.reader import read_opendss
from switchopt.instances.formats.pandapower.reader import read_pandapower
from switchopt.instances.formats.reds import read_reds
from switchopt.instances.formats.tables.columns import COLUMNS, RECORDS
from switchopt.instances.formats.tables.csv_folder import read_csv_folder, read_sheet, write_csv_folder
from switchopt.instances.formats.tables.sheets import Sheet, catalogue_from_sheet, records_from_sheet
from switchopt.instances.formats.tables.workbook import read_one_sheet, read_workbook, sheet_titles, write_workbook
from switchopt.instances.formats.usberti import read_usberti
from switchopt.instances.network import Item, Network
from switchopt.instances.network.plausibility import read_with_warnings
from switchopt.instances.network.records import Observation

NetworkLike = Network | PathLike

# A network is immutable, so each bundled one is built once. r6 is read from files, which may change.
_NAMED: dict[str, Callable[[], Network]] = {"b4": cache(b4), "rbts4": cache(rbts4), "valley": cache(valley), "r6": r6}
_GENERATED = re.compile(r"generated:([0-9]{1,12})(?::([0-9]{1,12}))?")


def _read_any_workbook(path: Path, reading: Reading) -> Network:
    is_pandapowers = {"bus", "ext_grid"} <= set(titles := sheet_titles(path)) and "buses" not in titles
    return (read_pandapower if is_pandapowers else read_workbook)(path, reading)


_READERS: dict[str, Callable[[Path, Reading], Network]] = {
    ".xlsx": _read_any_workbook,
    ".xlsm": _read_any_workbook,
    ".dss": read_opendss,
    ".txt": read_opendss,
    ".m": read_matpower,
    ".json": read_pandapower,
    ".pos": read_reds,
    ".switch": read_usberti,
    ".toml": read_mapped,
    **dict.fromkeys(SUFFIXES, read_layers),
}


def load_network(
    source: NetworkLike,
    *,
    encoding: str | None = None,
    assumptions: Assumptions = Assumptions(),
    problems: PathLike | None = None,
) -> Network:
    """A network by name or from a path.

    Parameters
    ----------
    source
        ``b4``, ``rbts4``, ``valley``, ``r6``, ``generated:BUSES[:SEED]``, a folder of CSV files, or a ``.xlsx``,
        ``.json`` (pandapower), ``.dss`` or ``.txt`` (OpenDSS), ``.m`` (MATPOWER), ``.pos`` or ``.switch`` file.
        GIS layers go by their ``.toml`` mapping, and BDGD by itself.
        The names b4, rbts4 and r6 win over a path: write ``./b4``.
    encoding
        For CSV files in a legacy code page other than Windows-1252.
    assumptions
        What a foreign format does not say, such as failure rates.
    problems
        For GIS layers: a ``.gpkg`` or ``.geojson`` file to write with the islands, loops and loose ends.

    Raises
    ------
    InputError
        Naming the file, row, column and cause of every error found.

    Examples
    --------
    >>> load_network("b4")
    <Network 'b4': 70 buses, 7 feeders, 5 ties, 24,580 kW>
    """
    if isinstance(source, Network):
        return source
    if isinstance(source, str):
        # A folder named valley opened as a folder in the first release, and still does.
        if source in ("b4", "rbts4", "r6") or (source.casefold() in _NAMED and not Path(source).exists()):
            return _NAMED[source.casefold()]()
        if generated := _GENERATED.fullmatch(source):
            return generate_network(int(generated[1]), seed=int(generated[2] or 0))
    try:
        return read_with_warnings(lambda: _read(Path(source), Reading(encoding, assumptions, problems)), str(source))
    except OSError as error:
        raise InputError(f"{source}: cannot read it: {error.strerror}") from error


def _read(path: Path, reading: Reading) -> Network:
    if path.is_dir():
        return (read_layers if holds_layers(path) else read_csv_folder)(path, reading)
    if not path.exists():
        raise InputError(f"{path}: no such file or folder, and not one of {', '.join(_NAMED)} or generated:N")
    suffix = path.suffix.casefold()
    if suffix == ".csv":
        raise InputError(f"{path}: give the folder that holds buses.csv and lines.csv, not one file")
    if suffix not in _READERS:
        raise InputError(f"{path}: a network is a folder of CSV files, or a file that ends in {', '.join(_READERS)}")
    return _READERS[suffix](path, reading)


def load_catalogue(path: PathLike, *, encoding: str | None = None) -> tuple[Item, ...]:
    """A price list from a CSV file or a workbook, for ``Study(catalogue=...)``."""
    return catalogue_from_sheet(_lone_sheet("catalogue", Path(path), encoding))


def load_history(path: PathLike, *, encoding: str | None = None) -> tuple[Observation, ...]:
    """An outage history from a CSV file or a workbook, for `calibrate`."""
    return records_from_sheet("history", _lone_sheet("history", Path(path), encoding))


def _lone_sheet(table: str, path: Path, encoding: str | None) -> Sheet:
    is_workbook = path.suffix.casefold() in (".xlsx", ".xlsm")
    return read_one_sheet(table, path) if is_workbook else read_sheet(table, path, encoding)


def save_network(network: Network, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a workbook if the path ends in ``.xlsx``, else a folder of CSV files.

    Raises
    ------
    InputError
        If a network is there already and `overwrite` is not set.
    """
    target = Path(path)
    suffix = target.suffix.casefold()
    if suffix != ".xlsx" and suffix in (*_READERS, ".csv", ".xls", ".ods"):
        raise InputError(f"{target}: a network is written as a .xlsx workbook or a folder of CSV files")
    written = (
        [target]
        if suffix == ".xlsx"
        else [target / f"{table}.csv" for table in COLUMNS if table not in RECORDS or getattr(network, table)]
    )
    if not overwrite and (existing := [file for file in written if file.exists()]):
        raise InputError(f"{existing[0]} exists already; give --overwrite to replace it")
    if suffix == ".xlsx":
        write_workbook(network, target)
    else:
        write_csv_folder(network, target)
