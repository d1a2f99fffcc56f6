"""GIS layers as a network: by their mapping, as BDGD, or else not yet, with a draft of a mapping."""

import os
from dataclasses import replace
from pathlib import Path

from switchopt.instances.errors import InputError
from switchopt.instances.files import write_text
from switchopt.instances.formats.assumptions import Reading
from switchopt.instances.formats.gis.assembly import assemble
from switchopt.instances.formats.gis.bdgd import Bdgd, is_bdgd
from switchopt.instances.formats.gis.draft import draft_mapping
from switchopt.instances.formats.gis.layers import SHAPE_COLUMNS, SUFFIXES, Layers, open_layers
from switchopt.instances.formats.gis.mapping import FILL_IN, read_mapping, survey_of
from switchopt.instances.network import Network
from switchopt.instances.notices import warn


def holds_layers(folder: Path) -> bool:
    """Whether a folder is one of layers, and not of a network's own tables."""
    files = {path.name.casefold(): path for path in folder.iterdir()}
    if "buses.csv" in files:
        return False
    has_layers = any(name.endswith((*SUFFIXES[:-1], ".gdbtable", "ssdmt.csv")) for name in files)
    return has_layers or any(
        _has_shapes(path) for name, path in files.items() if name.endswith(".csv") and path.is_file()
    )


def _has_shapes(table: Path) -> bool:
    with table.open(errors="replace") as text:
        return bool({*SHAPE_COLUMNS} & {*text.readline(10_000).casefold().strip().replace(";", ",").split(",")})


def read_mapped(path: Path, reading: Reading) -> Network:
    if reading.assumptions.feeders or reading.assumptions.substations:
        warn(f"{path}: --feeders and --substations apply to BDGD alone; the key `only` chooses a part of a layer")
    try:
        mapping = read_mapping(path)
        with open_layers(path.parent / mapping["layers"], reading.encoding) as layers:
            survey = survey_of(path.stem, layers, mapping, reading.assumptions)
        return assemble(survey, reading.problems)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def read_layers(path: Path, reading: Reading) -> Network:
    name = path.resolve().name.partition(".")[0] or "layers"
    if (mapping := path.resolve().with_name(f"{name}.toml")).is_file():
        return read_mapped(mapping, reading)
    with open_layers(path, reading.encoding) as layers:
        if not is_bdgd(layers):
            raise InputError(_write_draft(layers, mapping))
        try:
            bdgd = Bdgd(name, layers, reading.assumptions)
            network = assemble(bdgd.survey, reading.problems)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    with_history = replace(network, history=[row for row in bdgd.history if row.id in network.topology.bus_index])
    object.__setattr__(with_history, "_origin", network._origin)
    return with_history


def _write_draft(layers: Layers, mapping: Path) -> str:
    """Beside the layers if that can be written, and never over a file. Returns what to tell the user."""
    mapping = mapping if os.access(mapping.parent, os.W_OK) else Path(mapping.name).resolve()
    if mapping.exists():
        return f"{layers.path}: layers need a mapping; if {mapping} is theirs, give that as the network"
    path = layers.path.resolve()
    write_text(mapping, draft_mapping(layers, path.name if path.parent == mapping.parent else str(path)))
    return (
        f"{layers.path}: layers need a mapping, and a draft is now in {mapping}. Check its guesses, fill in each "
        f'"{FILL_IN}", and give it as the network; docs/gis.md explains the keys'
    )
