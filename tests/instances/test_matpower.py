import pytest

from switchopt import InputError, evaluate, load_network

CASE = """function mpc = small
%{
mpc.baseMVA = 1;
%}
mpc.version = '2';
mpc.baseMVA = 100/10;
mpc.bus = [ % kW and kvar
    1 3 0      0   0 0   1 1 0 10 1 1 1;
    2 1 2*50 -40   0 0   1 1 0 10 1 1 1
    3,1,100 + 200,0, 0 0.1 1 1 0 sqrt(100) 1 1 1;
];
mpc.gen = [1 0 0 10 -10 1.02 100 1 10 0];
mpc.branch = [
    1 2 0.5 0.2 0 4 0 0 0 0 1;
    2 3 1.5 0.2 0 0 0 0 0 0 ...
        1;
    1 3 1.0 0.2 0 0 0 0 0 0 0;
];
mpc.gencost = [2 0 0 3 0 20 0];
mpc.bus_name = {'Station'; 'Mill 100%'; 'O''Hara'};
define_constants;
Zbase = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / Zbase;
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


@pytest.fixture
def read(reader_of):
    return reader_of("small.m")


def test_a_small_case_by_hand(read):
    network = read(CASE, failure_rate_per_ohm=0.1, repair_h=3)
    assert [complex(bus.p_kw, bus.q_kvar) for bus in network.buses] == pytest.approx([0, 100 - 40j, 300 - 100j])
    assert [bus.name for bus in network.buses] == ["Station", "Mill 100%", "O'Hara"]
    assert (network.buses[0].v_set_pu, network.lines[0].ampacity_a) == pytest.approx((1.02, 4000 / 10 / 3**0.5))
    assert network.topology.ties == [2]
    assert evaluate(network).eens_kwh == pytest.approx(0.1 * 2 * 3 * 400)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc.bus(9, PD) = 5;",
        "clear all",
        "mpc.branch(:, BR_STATUS) = 1;",
        "mpc.branch(:, BR_STATUS) = mpc.branch(:, BR_STATUS) * 0;",
        "mpc.bus(:, PD) = mpc.bus(:, PD) + 1;",
        "mpc.branch(3, :) = [];",
        "mpc = scale_load(2, mpc);",
        "mpc.bus = mpc.bus * 2;",
        "for i = 1:2",
        "if true, mpc.baseMVA = 3; end",
        "system('echo');",
        "x = eval('1');",
    ],
)
def test_any_other_statement_is_refused_by_its_line(read, statement):
    with pytest.raises(InputError, match=r"small\.m, line 25: "):
        read(f"{CASE}{statement}\n")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2 3 1.5", "2 7 1.5", "line 15: there is no bus 7"),
        ("2*50 -40", "2*50 - 40", "line 9: this row has 12"),
        ("2*50", "1/0", "line 9: column 3"),
    ],
)
def test_a_wrong_row_is_named(read, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(CASE.replace(old, new))


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("case33bw", (3715, 5, 10641.6668)),
        ("case70da", (5385.4, 8, 13250.1280)),
        ("case118zh", (22709.72, 15, 34592.2303)),
        ("case136ma", (18313.807, 21, 14127.1527)),
    ],
)
def test_the_published_cases(data_file, name, figures):
    network = load_network(data_file(f"{name}.m"))
    assert (network.load_kw, len(network.topology.ties), evaluate(network).eens_kwh) == pytest.approx(figures, abs=5e-5)


def test_the_unusual_published_cases(data_file):
    assert load_network(data_file("case141.m")).load_kw == pytest.approx(0.85 * 14052.5)
    assert 3 * load_network(data_file("case533mt_hi.m")).load_kw == pytest.approx(45293, abs=1)
    with pytest.raises(InputError, match="meshed"):
        load_network(data_file("case9.m"))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("function mpc =", "clear all; clc\nfunction [mpc] ="),
        ("mpc.baseMVA = 1;", "%{\nanything\n%}\nmpc.baseMVA = 1;"),
        ("[PD, QD]", "3:4"),
        ("[BR_R BR_X]", "[BR_R:BR_X]"),
        ("0 0 0 0 0 0 0;\n];", "0 0 0 0 0 0 1;\n];\nmpc.branch([3], 11) = 0;"),
    ],
)
def test_another_spelling_reads_alike(read, old, new):
    assert old in CASE
    assert read(CASE.replace(old, new)).fingerprint == read(CASE).fingerprint


def test_the_small_cases(case_file):
    def load(name):
        return load_network(case_file(f"matpower/{name}.m"))

    assert [evaluate(load(name)).eens_kwh for name in ("column_range", "open_tie_statement")] == pytest.approx(
        [125.28] * 2
    )
    assert "placeholder" in load("basekv_one").warnings[0]
    assert [bus.id for bus in load("reference_bus_without_generator").buses] == ["1", "2"]
    with pytest.raises(InputError, match=r"line 14: bus3p .* three-phase"):
        load("three_phase_tables")


def test_stored_results_are_compared(read):
    solved = CASE.replace(" 1;\n    2 3", " 1 0 0 0 0 0 0;\n    2 3").replace("        1;", "1 0 0 0 0 0 0;")
    solved = solved.replace("0 0 0 0 0 0 0;\n];", "0 0 0 0 0 0 0 0 0 0 0 0 0;\n];")
    assert read(CASE)._origin.comparison is None
    assert "misread" not in " ".join(read(solved + "mpc.bus(1:3, VM) = 1.02;").warnings)
    assert "at bus 3" in read(solved + "mpc.bus(1:3, VM) = [1.02; 1.02; 0.9];").warnings[0]
