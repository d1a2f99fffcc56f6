"""Layers in each format, on a small invented utility that can be checked by eye, and the BDGD of Mux."""

import csv
import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely

from switchopt import Assumptions, InputError, evaluate, export_result, load_network, solve
from switchopt.instances.formats.gis.layers import open_layers
from switchopt.instances.formats.gis.plane import transformer

EAST, NORTH, CRS = 500_000, 5_500_000, "EPSG:32632"
# Two feeders run east, 1 km apart, and a tie joins their ends. A lateral leaves the middle of the first.
LAYERS = {
    "overhead": [
        ("LINESTRING (0 0, 2000 0)", {"ID": "a", "COND": "thick"}),
        ("MULTILINESTRING ((1000 -300, 1000 -500), (1000 -0.2, 1000 -300))", {"ID": "lateral", "COND": "thin"}),
        ("LINESTRING (2000 1000, 2000 0.3)", {"ID": "link", "COND": "thin"}),
    ],
    "cables": [("LINESTRING (2000 1000, 0 1000)", {"ID": "b", "FEET": "6561,68"})],
    "devices": [
        ("POINT (1000 -10)", {"ID": "F1", "TYPE": 7, "STATE": "closed"}),
        ("POINT (2000 500)", {"ID": "T1", "TYPE": 1, "STATE": "OPEN"}),
    ],
    "transformers": [("POINT (1000 -500)", {"KVA": 200.0, "N": 5}), ("POINT (1500 20)", {"KVA": 600.0, "N": 20})],
    "meters": [("POINT (1800 1000)", {"KWH": "876 000"})],
    "stations": [("POINT (0 0)", {"KV": 20.0}), ("POINT (0 1000)", {"KV": 20.0})],
}
MAPPING = """
[[lines]]
layer = "overhead"
id = "id"
conductor = "COND"
[[lines]]
layer = "cables"
id = "ID"
length = "FEET"
length_unit = "ft"
r_ohm_per_km = 0.1
cable = true
[conductors]
layer = "wires"
id = "name"
r_ohm_per_km = "r"
ampacity_a = "amps"
[[devices]]
layer = "devices"
id = "ID"
kind = { column = "TYPE", fuse = [7], manual = ["1"] }
open = { column = "STATE", values = ["open"] }
[[loads]]
layer = "transformers"
kva = "KVA"
utilisation = 0.5
power_factor = 1
customers = "N"
reach_m = 30
[[loads]]
layer = "meters"
kwh = "KWH"
load_factor = 0.5
[[sources]]
layer = "stations"
kv = "KV"
"""


def write_utility(folder, form="shp", layers=LAYERS, mapping=MAPPING):
    """Returns the path of the mapping."""
    (home := folder / "gis").mkdir()
    (home / "wires.csv").write_text("name;r;amps\nTHICK;0,2;300\nthin;0,8;100\n")
    for name, rows in layers.items():
        shapes = shapely.transform(
            shapely.from_wkt([row[0] for row in rows]), lambda points: points + np.array([EAST, NORTH])
        )
        if form == "geojson":
            shapes = shapely.transform(shapes, transformer(CRS, "EPSG:4326"))
        columns = [np.array([row[1][key] for row in rows]) for key in rows[0][1]]
        columns = [column.astype({"U": object, "i": np.int32}.get(column.dtype.kind, float)) for column in columns]
        path, driver = {
            "gpkg": ("all.gpkg", "GPKG"),
            "gdb": ("all.gdb", "OpenFileGDB"),
            "geojson": (f"{name}.geojson", "GeoJSON"),
        }.get(form, (f"{name}.shp", "ESRI Shapefile"))
        kind, crs = "Point" if "POINT" in rows[0][0] else "MultiLineString", "EPSG:4326" if form == "geojson" else CRS
        pyogrio.raw.write(
            str(home / path),
            shapely.to_wkb(shapes),
            columns,
            [*rows[0][1]],
            layer=name,
            driver=driver,
            geometry_type=kind,
            crs=crs,
            promote_to_multi=kind != "Point",
        )
    if form == "zip":
        with zipfile.ZipFile(folder / "gis.zip", "w") as archive:
            for file in home.iterdir():
                archive.write(file, f"export/{file.name}")
    (folder / "town.toml").write_text(f'layers = "{"gis.zip" if form == "zip" else "gis"}"\n{mapping}')
    return folder / "town.toml"


@pytest.mark.parametrize("form", ["shp", "gpkg", "geojson", "gdb", "zip"])
def test_each_format_gives_the_network_that_was_drawn(tmp_path, form):
    network = load_network(write_utility(tmp_path, form))
    found, lines = evaluate(network), {line.id: line for line in network.lines}
    assert [(feeder.load_kw, feeder.customers) for feeder in found.feeders] == [(400, 25), (pytest.approx(100), 1)]
    assert (network.load_kw, sum(line.length_km for line in network.lines)) == pytest.approx((600, 5.5), rel=1e-3)
    assert (lines["a"].length_km, lines["a"].r_ohm, lines["a"].ampacity_a) == pytest.approx((1, 0.2, 300), rel=1e-3)
    assert [(own.line, own.kind, lines[own.line].normally_open) for own in network.devices] == [
        ("F1", "fuse", False),
        ("T1", "manual", True),
    ]
    # The fuse spares the first feeder 490 m of the lateral, and the second has 2 km of cable and half the link.
    by_hand = [0.065 * 5 * (2.51 * 400 + 0.49 * 100), (0.04 * 30 * 2 + 0.065 * 5 * 0.5) * 100]
    assert [feeder.eens_kwh for feeder in found.feeders] == pytest.approx(by_hand, rel=1e-3)
    assert [warning for warning in network.warnings if not warning.bearing] == []


def test_what_should_be_mended_is_named_and_written_as_a_layer(tmp_path, cli):
    layers = LAYERS | {
        "meters": [*LAYERS["meters"], ("POINT (700 700)", {"KWH": "1"})],
        "devices": LAYERS["devices"][:1],
    }
    layers["overhead"] = [*LAYERS["overhead"], ("LINESTRING (500 2, 500 300)", {"ID": "short", "COND": "thin"})]
    mapping = write_utility(tmp_path, layers=layers)
    refused = cli("evaluate --problems mend.gpkg", mapping)
    assert (refused.status, "--open-loops" in refused.err) == (2, True)
    assert "overhead short at (500500, 5500002)" in refused.err and "meters 1 at (500700, 5500700)" in refused.err
    assert sorted(pyogrio.raw.read("mend.gpkg")[3][0]) == ["island", "loop", "loose end", "touches nothing"]
    assert cli("evaluate --open-loops --problems mend.geojson", mapping).status == 0
    assert json.loads(Path("mend.geojson").read_text())["features"][0]["geometry"]["coordinates"] == pytest.approx(
        [9, 49.65], abs=0.03
    )


def test_a_device_on_a_junction_is_named_unless_a_column_gives_its_line(tmp_path):
    layers = LAYERS | {
        "devices": [
            ("POINT (1000 0)", {"ID": "F1", "TYPE": 7, "STATE": "", "ON": "lateral"}),
            ("POINT (2000 500)", {"ID": "T1", "TYPE": 1, "STATE": "open", "ON": ""}),
        ]
    }
    layers["overhead"] = [
        LAYERS["overhead"][0],
        ("LINESTRING (1000 0, 1000 -500)", {"ID": "lateral", "COND": "thin"}),
        LAYERS["overhead"][2],
    ]
    mapping = write_utility(tmp_path, layers=layers)
    guessed = load_network(mapping)
    assert "in doubt" in guessed.warnings[0] and "devices F1" in guessed.warnings[0]
    mapping.write_text(mapping.read_text().replace("kind = {", 'line = "ON"\nkind = {'))
    told = load_network(mapping)
    assert ("in doubt" in " ".join(told.warnings), evaluate(told).eens_kwh) == (False, evaluate(guessed).eens_kwh)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('kva = "KVA"', 'kva = "SIZE"', "layer transformers has no column 'SIZE'"),
        ('length = "FEET"', 'length = "ID"', "layer cables, feature 0, column ID: 'b' is not a finite number"),
        ('length_unit = "ft"', "", "needs length_unit"),
        ('layer = "meters"', 'layer = "homes"', "there is no layer 'homes'"),
        ("reach_m", "raech_m", "has no key raech_m"),
        ('customers = "N"', "customers = 0.5", "feature 0: customers must be a whole number"),
        ('layer = "cables"', 'layer = "stations"', "has no column 'ID'"),
        ('kv = "KV"', "kv = [", "not valid TOML"),
        ('"gis"', '"/vsicurl/http://127.0.0.1:9/a.gpkg"', "layers must be local files"),
    ],
)
def test_a_wrong_mapping_is_refused_with_the_cause(tmp_path, old, new, cause):
    mapping = write_utility(tmp_path)
    mapping.write_text(mapping.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"town\.toml: .*{cause}"):
        load_network(mapping)


@pytest.mark.parametrize("name", ["roads.shp", "roads.gpkg", "roads.geojson"])
def test_a_virtual_source_is_not_opened_under_any_name(tmp_path, name):
    write_utility(tmp_path)
    source = f"<SrcDataSource>{tmp_path / 'gis/overhead.shp'}</SrcDataSource>"
    (tmp_path / name).write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="overhead">{source}</OGRVRTLayer></OGRVRTDataSource>'
    )
    with pytest.raises(InputError, match=r"this is (not a|no collection)"):
        load_network(tmp_path / name)


def test_a_geopackage_with_a_virtual_table_is_refused(tmp_path):
    mapping = write_utility(tmp_path, "gpkg")
    with closing(sqlite3.connect(tmp_path / "gis/all.gpkg")) as database, database:
        database.execute("pragma writable_schema = on")
        database.execute(
            "insert into sqlite_master values ('table', 'v', 'v', 0, 'CREATE VIRTUAL TABLE v USING VirtualOGR(x)')"
        )
    with pytest.raises(InputError, match="virtual table v"):
        load_network(mapping)


def test_layers_without_a_mapping_get_a_draft_that_works_once_it_is_filled_in(tmp_path):
    write_utility(tmp_path)
    with pytest.raises(InputError, match=r"a draft is now in .*gis\.toml"):
        load_network(tmp_path / "gis")
    with pytest.raises(InputError, match=r"fill in kind of \[\[devices\]\], open of"):
        load_network(tmp_path / "gis")
    draft = (tmp_path / "gis.toml").read_text().replace('kind = "?"', 'kind = "manual"')
    draft = draft.replace('open = "?"', 'open = { column = "STATE", values = ["open"] }').replace(
        'kva = "kva"', 'kva = "kva"\nreach_m = 30'
    )
    (tmp_path / "gis.toml").write_text(draft)
    assert repr(load_network(tmp_path / "gis")).endswith("2 feeders, 1 ties, 547 kW>")


def test_exports_keep_the_system_through_a_conversion(tmp_path, cli):
    assert cli("convert", write_utility(tmp_path), "mine").status == 0
    result = solve("mine", 2)
    for name in ("plan.gpkg", "plan.geojson"):
        export_result(result, name)
    meta, _, shapes, _ = pyogrio.raw.read("plan.gpkg", layer="bus")
    assert (meta["crs"], shapely.from_wkb(shapes[0]).coords[0]) == (CRS, pytest.approx((EAST, NORTH)))
    assert len(pyogrio.raw.read("plan.gpkg", layer="plan")[2]) == 2
    first = json.loads(Path("plan.geojson").read_text())["features"][0]["geometry"]["coordinates"]
    assert first == pytest.approx([9, 49.6525], abs=1e-3)


def by_feeder(network, figure):
    return [sum(map(figure, feeder)) for feeder in network.topology.feeders]


@pytest.fixture(scope="module")
def mux(data_file):
    return load_network(data_file("mux.gdb.zip"))


def test_mux_has_its_published_figures(mux):
    topology = mux.topology
    assert by_feeder(mux, lambda bus: mux.lines[topology.supply_line[bus]].length_km) == pytest.approx(
        [31.07, 56.33], abs=0.005
    )
    assert by_feeder(mux, lambda bus: mux.buses[bus].customers) == [7892, 5448]
    assert sum(bus.average_kw or 0 for bus in mux.buses) == pytest.approx(4452 + 5054 + 173, abs=1)
    between = [len({topology.feeder_of[end] for end in topology.line_ends[tie]}) == 2 for tie in topology.ties]
    assert (len(between), sum(between), sum(line.kind == "regulator" for line in mux.lines)) == (22, 5, 3)
    assert sum(bus.q_kvar - bus.p_kw * np.tan(np.arccos(0.92)) for bus in mux.buses) == pytest.approx(-2400)


def test_a_part_of_mux_from_csv_files_with_an_unknown_code(data_file, tmp_path):
    with open_layers(data_file("mux.gdb.zip"), None) as layers:
        for layer in map(layers.read, "CTMT SSDMT UNSEMT UNREMT UNTRMT UCBT_tab UCMT_tab SEGCON".split()):
            shapes = {} if layer.shapes is None else {"wkt": shapely.to_wkt(layer.shapes, rounding_precision=-1)}
            columns = {name.upper(): layer.texts(name) for name in layer.columns} | shapes
            if layer.name == "UNSEMT":
                columns["TIP_UNID"] = ["99" if code == "32" else code for code in columns["TIP_UNID"]]
            with (tmp_path / f"{layer.name}.csv").open("w", newline="") as file:
                csv.writer(file, delimiter=";").writerows([columns, *zip(*columns.values(), strict=True)])
    part = load_network(tmp_path, assumptions=Assumptions(feeders=["2_TAP2_1"]))
    assert (part.customers, sum(bus.average_kw or 0 for bus in part.buses)) == (5448, pytest.approx(5054, abs=0.1))
    assert "TIP_UNID is unknown" in " ".join(part.warnings) and "recloser" not in {own.kind for own in part.devices}
    with pytest.raises(InputError, match="--substations names X, and layer CTMT has only TAP2"):
        load_network(tmp_path, assumptions=Assumptions(substations=["X"]))


def test_mux_by_its_geometry_alone(data_file, tmp_path):
    (tmp_path / "mux.toml").write_text(f"""layers = {json.dumps(str(data_file("mux.gdb.zip")))}
tolerance_m = 0.05
lines = {{ layer = "SSDMT", id = "COD_ID" }}
sources = {{ layer = "UNSEMT", kv = 13.8, only = {{ column = "TIP_UNID", values = [29] }} }}
loads = {{ layer = "UCBT_tab", kwh = "ENE_01", via = {{ column = "UNI_TR_MT", layer = "UNTRMT", id = "COD_ID" }} }}
[devices]
layer = "UNSEMT"
id = "COD_ID"
kind = {{ column = "TIP_UNID", manual = [19], fuse = [22], recloser = [32], ignore = [29, 57] }}
open = {{ column = "P_N_OPE", values = ["A"] }}
""")
    mapping, opening = tmp_path / "mux.toml", Assumptions(open_loops=True)
    # The two feeders share two poles at the station, where no geometry could tell them apart.
    assert "give the key feeder: SSDMT 1773" in " ".join(load_network(mapping, assumptions=opening).warnings)
    mapping.write_text(mapping.read_text().replace('"SSDMT",', '"SSDMT", feeder = "CTMT",'))
    network = load_network(mapping, assumptions=opening)
    assert sorted(by_feeder(network, lambda bus: network.buses[bus].customers)) == [5430, 7870]
    assert "UNSEMT 1CS_1 at" in next(warning for warning in network.warnings if "in doubt" in warning)
