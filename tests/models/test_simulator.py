import random
from collections import Counter
from dataclasses import replace

import pandapower as pp
import pytest
from factories import B4_OPTIMUM_15, plain_objective, random_network, random_study, some_seeds
from hypothesis import given, settings
from hypothesis import strategies as st

from switchopt import Bus, Device, InputError, Line, Network, Study, evaluate, explain, load_network, solve
from switchopt.benchmarks.pandapower_yardstick import PandapowerSimulator
from switchopt.instances.question.problem import Problem
from switchopt.models.plain import PlainSimulator
from switchopt.models.simulator import settings as simulator_settings
from switchopt.models.simulator.engine import Simulator


def random_plan(problem, seed, share=0.6):
    rng = random.Random(seed)
    return [index for index in range(len(problem.candidates)) if rng.random() < share]


def ids(problem, plan):
    return [switch.id for switch in problem.switches_of(plan)]


@pytest.mark.parametrize(("switches", "eens_kwh"), [([], 22350.0875), (B4_OPTIMUM_15, 12285.8125)])
def test_b4_reference_values(b4, switches, eens_kwh):
    assert evaluate(b4, switches).eens_kwh == pytest.approx(eens_kwh, rel=1e-12)
    assert PlainSimulator(b4).evaluate(switches).eens_kwh == pytest.approx(eens_kwh, rel=1e-12)


def test_rbts4_gives_the_published_indices():
    found = evaluate("rbts4")
    assert (found.saifi, found.saidi_h) == pytest.approx((0.299656, 3.465248), abs=5e-7)
    assert found.eens_kwh == pytest.approx(54293.335, rel=1e-12)
    assert found.caidi_h == pytest.approx(3.465248 / 0.299656, rel=1e-5)
    assert found.asai == pytest.approx(1 - 3.465248 / 8760)
    for rows in (found.feeders, found.load_points, found.faults):
        assert sum(row.eens_kwh for row in rows) == pytest.approx(found.eens_kwh)


@pytest.mark.parametrize(
    ("name", "eens_kwh"),
    [
        ("bus_32_1", 11158.79),
        ("bus_83_11", 4241.37),
        ("bus_135_8", 14111.97),
        ("bus_201_3", 6933.27),
        ("bus_873_7", 1011882.62),
        ("bus_10476_84", 12005945.07),
    ],
)
def test_reds_without_switches(data_file, name, eens_kwh):
    assert evaluate(data_file(f"{name}.pos")).eens_kwh == pytest.approx(eens_kwh, abs=0.005)


def test_r6_without_switches(r6):
    assert evaluate(r6).eens_kwh == pytest.approx(8156.7934, abs=5e-5)


def test_the_load_flow_of_baran_and_wu(data_file):
    network = load_network(data_file("bus_32_1.pos"))
    # The well-known figures need 0.7114 + j0.2351 ohm on line 6, where this file has 1.7114 + j1.2351.
    lines = [replace(line, r_ohm=0.7114, x_ohm=0.2351) if line.id == "6" else line for line in network.lines]
    network = replace(network, lines=lines)
    normal = Simulator(Problem(network)).levels[0].normal
    assert normal["flow_kw"][0] - network.load_kw == pytest.approx(202.68, abs=0.005)
    assert normal["v2"].min() ** 0.5 == pytest.approx(0.9131, abs=5e-5)


@pytest.mark.parametrize("seed", some_seeds(12))
def test_both_load_flows_agree_with_pandapower(seed):
    network = random_network(seed, size=11, capacitors=seed % 2)
    plain = PlainSimulator(network)
    theirs, ours = PandapowerSimulator(network).load_flow(plain.closed), plain.load_flow(plain.closed)
    compiled = dict(zip(plain.bus, Simulator(Problem(network)).levels[0].normal["v2"] ** 0.5, strict=True))
    assert ours.voltage_pu == pytest.approx(theirs.voltage_pu, abs=1e-6)
    assert compiled == pytest.approx(theirs.voltage_pu, abs=1e-6)
    assert ours.current_a == pytest.approx(theirs.current_a, abs=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", some_seeds(12))
def test_flows_through_transformers_and_regulators_agree_with_pandapower(seed):
    network = random_network(seed, size=11, capacitors=seed % 2, ratios=True)
    plain, simulator, topology = PlainSimulator(network), Simulator(Problem(network)), network.topology
    states = [plain.closed]
    for tie in topology.ties:  # a tie in place of a line above either of its ends, which reverses others
        for above in (above for bus in topology.line_ends[tie] for above in topology.path_from_source(bus)[-3:-1]):
            state = plain.closed - {network.lines[topology.supply_line[above]].id} | {network.lines[tie].id}
            states += [state] * (len(plain._reach(plain.sources, state)) == len(network.buses))
    for state in [state for state in states if plain.load_flow(state)][:4]:
        theirs = pandapower_voltages(network, plain, state)
        assert plain.load_flow(state).voltage_pu == pytest.approx(theirs, abs=1e-6)
        tree, index = plain._reach(plain.sources, state), topology.bus_index
        for source in plain.sources:
            below = [bus for bus in plain._reach([source], state) if bus != source]
            feeds = [(index[bus], index[tree[bus][1]], topology.line_index[tree[bus][0].id]) for bus in below]
            compiled = simulator.levels[0].electrics.load_flow(index[source], feeds)["v2"][1:] ** 0.5
            assert list(compiled) == pytest.approx([theirs[bus] for bus in below], abs=1e-6)


def pandapower_voltages(network, plain, state):
    """Every line is a transformer there, and the ratio of each regulator is set until it holds its voltage."""
    net, index, tree = pp.create_empty_network(), network.topology.bus_index, plain._reach(plain.sources, state)
    for bus in network.buses:
        pp.create_load(net, pp.create_bus(net, bus.kv), bus.p_kw / 1000, bus.q_kvar / 1000)
        if bus.source:
            pp.create_ext_grid(net, index[bus.id], bus.v_set_pu)
    regulating = {}
    for bus, (line, before) in ((bus, step) for bus, step in tree.items() if step):
        rated = network.tapped_end(line) if line.kind == "transformer" else plain.bus[before]
        other = plain.bus[bus if rated.id == before else before]
        percent = [100 * ohm / rated.kv**2 for ohm in (line.r_ohm, abs(complex(line.r_ohm, line.x_ohm)))]
        made = pp.create_transformer_from_parameters(
            net, index[other.id], index[rated.id], 1, other.kv / line.tap, rated.kv, *percent, 0, 0
        )
        if (
            line.kind == "regulator"
            and network.topology.line_ends[network.topology.line_index[line.id]][1] == index[bus]
        ):
            regulating[made] = line, other
    for _ in range(40):
        pp.runpp(net, numba=False, calculate_voltage_angles=False, tolerance_mva=1e-10)
        before = net.trafo.vn_hv_kv.copy()
        for made, (line, held) in regulating.items():
            ratio = before[made] / held.kv * line.v_set_pu / net.res_bus.vm_pu[index[held.id]]
            net.trafo.loc[made, "vn_hv_kv"] = held.kv * min(max(ratio, 1 - line.tap_range), 1 + line.tap_range)
        if (net.trafo.vn_hv_kv - before).abs().max() < 1e-7:
            break
    return dict(zip(index, net.res_bus.vm_pu, strict=True))


def test_a_regulator_by_hand():
    def voltages(source_pu, state):
        buses = [
            Bus("S", 10, True, v_set_pu=source_pu),
            Bus("R", 10, True),
            Bus("A", 10, p_kw=100),
            Bus("B", 10, p_kw=100),
        ]
        regulator = Line("r", "B", "A", kind="regulator", v_set_pu=1.02, tap_range=0.05)
        network = Network(buses, [Line("a", "S", "A"), regulator, Line("t", "R", "B", normally_open=True)])
        found = PlainSimulator(network).load_flow(frozenset(state)).voltage_pu
        return found["A"], found["B"]

    assert voltages(0.99, "ar") == pytest.approx((0.99, 1.02))
    assert voltages(0.9, "ar") == pytest.approx((0.9, 0.945))
    assert voltages(0.9, "tr") == pytest.approx((1, 1))


def test_restoration_by_pandapower_gives_the_same_value(b4):
    assert PandapowerSimulator(b4).evaluate(B4_OPTIMUM_15).eens_kwh == pytest.approx(12285.8125)


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"devices": True},
        {"capacitors": True},
        {"devices": True, "capacitors": True},
        {"ratios": True},
        {"ratios": True, "capacitors": True, "devices": True},
    ],
)
def test_compiled_equals_plain(kind):
    for seed in some_seeds(150):
        network = random_network(seed, size=9, ties=4, **kind)
        objective = ("eens", "saidi", "cost")[seed % 3]
        study = random_study(seed, devices=kind.get("devices"), objective=objective)
        problem, plain = Problem(network, study), PlainSimulator(network, study)
        plan = random_plan(problem, seed)
        assert Simulator(problem).value(plan) == pytest.approx(plain_objective(plain, problem, plan), rel=1e-9), seed
        for restoration in ("optimal", "greedy"):
            ours = evaluate(network, ids(problem, plan), study=study, restoration=restoration)
            theirs = plain.evaluate(ids(problem, plan), greedy=restoration == "greedy")
            assert (ours.eens_kwh, ours.saifi * network.customers, ours.saidi_h * network.customers) == pytest.approx(
                (theirs.eens_kwh, theirs.customer_interruptions, theirs.customer_hours), rel=1e-9
            ), seed


def test_the_random_networks_hold_the_hard_cases():
    seen = Counter()
    for seed in range(150):
        network, study = random_network(seed, size=9, ties=4), random_study(seed)
        problem, topology = Problem(network, study), network.topology
        for line in (line for line in network.lines if not line.normally_open):
            (stage,) = explain(network, ids(problem, random_plan(problem, seed, 0.8)), line=line.id, study=study)
            seen.update(obstacle.violation.kind for obstacle in stage.obstacles)
            for tie in stage.closed:
                ends = topology.line_ends[topology.line_index[tie]]
                seen["tie within a feeder"] += len({topology.feeder_of[bus] for bus in ends}) == 1
                seen["chain of ties"] += all(network.buses[bus].id in stage.restored for bus in ends)
    for case in ("current", "voltage", "capacity", "tie within a feeder", "chain of ties"):
        assert seen[case] >= 20, seen


@given(st.integers(0, 10**6), st.booleans())
@settings(max_examples=40)
def test_greedy_restoration_never_beats_optimal(seed, devices):
    network = random_network(seed, size=12, ties=5, devices=devices)
    problem = Problem(network)
    switches = ids(problem, random_plan(problem, seed))
    assert evaluate(network, switches).eens_kwh <= evaluate(network, switches, restoration="greedy").eens_kwh + 1e-9


@given(st.integers(0, 10**6))
@settings(max_examples=40)
def test_the_order_and_direction_of_rows_do_not_matter(seed):
    network = random_network(seed, size=12, ties=5)
    flipped = [replace(line, from_bus=line.to_bus, to_bus=line.from_bus) for line in reversed(network.lines)]
    problem = Problem(network)
    switches = ids(problem, random_plan(problem, seed))
    mirrored = Network(network.buses[::-1], flipped)
    assert evaluate(mirrored, switches).eens_kwh == pytest.approx(evaluate(network, switches).eens_kwh, rel=1e-9)


def chain(devices=(), ampacity_a=None):
    """S - A - B - C, with a tie from C to a second source. Only the line into B fails."""
    buses = [Bus("S", 10, True), Bus("R", 10, True)]
    buses += [Bus(name, 10, p_kw=p_kw, customers=1) for name, p_kw in (("A", 100), ("B", 200), ("C", 400))]
    lines = [Line("a", "S", "A"), Line("b", "A", "B", 1, 5), Line("c", "B", "C")]
    return Network(buses, [*lines, Line("t", "C", "R", ampacity_a=ampacity_a, normally_open=True)], devices)


@pytest.mark.parametrize(
    ("switches", "study", "lost_kwh"),
    [
        (["b"], Study(), 5 * 700),
        (["b"], Study(placement="upstream"), 5 * 600),
        (["c"], Study(), 5 * 700),
        (["c", "t"], Study(), 5 * 300),
        (["c", "t"], Study(switch_kind="manual"), 700 + 4 * 300),
        (["c", "t"], Study(switching_h=6), 5 * 700),
        (["c", "t"], Study(load_scale=2), 10 * 300),
    ],
)
def test_one_fault_by_hand(switches, study, lost_kwh):
    assert evaluate(chain(), switches, study=study).eens_kwh == pytest.approx(lost_kwh)


def test_stages_and_momentary_outages_by_hand():
    network = chain([Device("b", "remote", "A", 0.05), Device("b", "manual", "B", 2), Device("t", "manual", None, 1)])
    stages = explain(network, line="b")
    assert [(stage.start_h, stage.lost_kw) for stage in stages] == [(0, 700), (0.05, 600), (1, 600), (2, 0)]
    assert evaluate(network).saifi == pytest.approx(2 / 3)
    assert evaluate(network, study=Study(momentary_min=2)).saifi == 1
    assert evaluate(network, study=Study(use_ties=False)).eens_kwh == pytest.approx(0.05 * 100 + 5 * 600)


def test_explain_names_the_limit():
    (stage,) = explain(chain(ampacity_a=20), ["c", "t"], line="b")
    assert (stage.black, stage.unserved, stage.closed) == (("A", "B"), ("C",), ())
    assert stage.limit == "feeding 400 kW more through t would give 23 A on the 20 A line t"
    with pytest.raises(InputError, match="never fails"):
        explain(chain(), line="t")


def test_a_limit_that_the_normal_state_breaks_is_relaxed_with_a_warning(caplog):
    network = chain()
    network = replace(network, lines=[replace(network.lines[0], ampacity_a=1), *network.lines[1:]])
    found = evaluate(network, ["c", "t"])
    assert found.eens_kwh == pytest.approx(5 * 300)
    assert "ampacity of line a" in found.notes[0]
    assert "relaxed" in caplog.text


@pytest.mark.parametrize("objective", ["eens", "saidi"])
def test_a_restoration_that_is_cut_short_gives_a_range_and_proves_nothing_false(tune, objective):
    study, networks = Study(objective=objective), [random_network(seed, size=9, ties=4) for seed in range(8)]
    optima = [solve(network, 10, study=study).value for network in networks]
    tune(simulator_settings, least_steps_per_bus=-1000, most_steps=1)
    overstated = 0
    for network, optimum in zip(networks, optima, strict=True):
        result = solve(network, 10, study=study, time_limit_s=0.1)
        problem, plain = Problem(network, study), PlainSimulator(network, study)
        true = plain_objective(plain, problem, problem.plan_of(result.switches))
        least, most = result.value_range or (result.value, result.value)
        assert least * (1 - 1e-9) <= true <= most * (1 + 1e-9)
        assert result.lower_bound <= optimum * (1 + 1e-9)
        overstated += result.value > true * 1.001 and "lies between" in result.notes[-1]
    assert overstated >= 4


def test_caches_keep_their_cap():
    evaluator = Simulator(Problem(load_network("generated:3000"))).evaluator(cache_mb=4)
    assert 1 < (evaluator.cached_values.nbytes + evaluator.restorer.flow.verdicts.nbytes) / 2**20 <= 4
