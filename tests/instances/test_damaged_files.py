"""Whatever happens to a file, the reader gives a network that evaluates, or an InputError that names the file."""

import io
import zipfile
from contextlib import suppress

import pandapower
import pandapower.networks
import pytest
from factories import random_network
from hypothesis import given, settings
from hypothesis import strategies as st

from switchopt import InputError, evaluate, load_network, load_plan, save_network, solve

POS = b""".PU 0
.V_base 11
.S_base 10
.Feder_node_ids 0
.Sectionalizing_count 2
.Tie_count 1
.Branch\tSrc_bus\tRec_bus\tR\tX\tP\tQ
1 0 1 0.5 0.2 100 50
2 1 2 1.0 0.2 200 50
.Tie Src_bus Rec_bus R X
3 0 2 0.5 0.5
"""
SWITCH = b"""p chaves 3 2 1
v 0 0 0 999 -1
v 1 0 0.5 100 3
v 2 0 0.25 200 4
e 0 1 0
e 1 2 0
t 0 2 0
"""
SCRAPS = [
    b"",
    b"\x00",
    b"\xff",
    b"\n",
    b",",
    b'"',
    b";",
    b"-",
    b"0",
    b"1e400",
    b"nan",
    b"null",
    b"[]",
    b"{}",
    b"9" * 400,
]
damages = st.lists(
    st.tuples(st.integers(0, 10**6), st.integers(0, 12), st.sampled_from(SCRAPS) | st.binary(max_size=3)),
    min_size=1,
    max_size=3,
)


def damaged(data, damage):
    for position, length, scrap in damage:
        position = position * 7919 % (len(data) + 1)
        data = data[:position] + scrap + data[position + length :]
    return data


def check_reads_or_refuses(path):
    try:
        network = load_network(path)
    except InputError as error:
        assert path.name in str(error)
        return
    with suppress(InputError):
        assert evaluate(network).eens_kwh >= 0


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, network = tmp_path_factory.mktemp("originals"), random_network(1, size=4, devices=True)
    save_network(network, folder)
    save_network(network, folder / "book.xlsx")
    solve(network, 2, method="greedy").save(folder / "plan.json")
    net = pandapower.networks.simple_mv_open_ring_net()
    for name in [name for name, table in net.items() if name == "std_types" or getattr(table, "empty", False)]:
        del net[name]
    files = {path.name: path.read_bytes() for path in folder.iterdir()}
    return files | {"net.pos": POS, "net.switch": SWITCH, "net.json": pandapower.to_json(net).encode()}


def test_the_small_research_files_by_hand(tmp_path):
    (tmp_path / "net.pos").write_bytes(POS)
    (tmp_path / "net.switch").write_bytes(SWITCH)
    assert evaluate(tmp_path / "net.pos").eens_kwh == pytest.approx(0.0696 * 1.5 * 2 * 300)
    assert evaluate(tmp_path / "net.switch").eens_kwh == pytest.approx(0.75 * 300)


@pytest.mark.parametrize(("name", "content"), [("net.pos", POS), ("net.switch", SWITCH)])
def test_a_truncated_research_file_is_noticed(tmp_path, name, content):
    (tmp_path / name).write_bytes(content[: content.rindex(b"\n", 0, -1)])
    with pytest.raises(InputError, match="promises 1"):
        load_network(tmp_path / name)


def test_the_untidy_reds_files(data_file, caplog):
    in_per_unit = load_network(data_file("bus_29_1.pos"))  # of 11 kV and 5.68 MVA
    assert (in_per_unit.buses[1].p_kw, in_per_unit.lines[0].r_ohm) == pytest.approx((23.856, 0.0967 * 121 / 5.68))
    assert not caplog.text
    load_network(data_file("bus_13_3.pos"))
    assert "is it in MW?" in caplog.text


@pytest.mark.parametrize("name", ["net.pos", "net.switch", "net.json", "book.xlsx"])
@given(damage=damages)
@settings(max_examples=200)
def test_a_damaged_file(tmp_path, originals, name, damage):
    (tmp_path / name).write_bytes(damaged(originals[name], damage))
    check_reads_or_refuses(tmp_path / name)


@given(table=st.sampled_from(["buses.csv", "lines.csv", "devices.csv"]), damage=damages)
@settings(max_examples=400)
def test_a_damaged_csv_folder(tmp_path, originals, table, damage):
    for name in ("buses.csv", "lines.csv", "devices.csv"):
        (tmp_path / name).write_bytes(damaged(originals[name], damage if name == table else []))
    check_reads_or_refuses(tmp_path)


@given(sheet=st.integers(1, 3), damage=damages)
@settings(max_examples=100)
def test_a_damaged_sheet_in_a_sound_archive(tmp_path, originals, sheet, damage):
    with zipfile.ZipFile(io.BytesIO(originals["book.xlsx"])) as book, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as copy:
        for name in book.namelist():
            copy.writestr(name, damaged(book.read(name), damage if name.endswith(f"sheet{sheet}.xml") else []))
    check_reads_or_refuses(tmp_path / "a.xlsx")


@given(damage=damages)
@settings(max_examples=300)
def test_a_damaged_plan(tmp_path, originals, damage):
    (tmp_path / "plan.json").write_bytes(damaged(originals["plan.json"], damage))
    try:
        assert all(isinstance(switch, str) for switch in load_plan(tmp_path / "plan.json").switches)
    except InputError as error:
        assert "plan.json" in str(error)
