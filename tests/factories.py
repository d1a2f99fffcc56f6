"""Seeded random small networks, and brute force over the plain simulator."""

import math
import os
import random
from dataclasses import replace
from functools import cache
from itertools import accumulate, combinations

import numpy as np
import pytest

from switchopt import solve
from switchopt.exact.stages.relaxation import Accuracy
from switchopt.instances.network import Bus, Device, Item, Level, Line, Network
from switchopt.instances.question.problem import Problem
from switchopt.instances.question.study import Study
from switchopt.models.plain import PlainSimulator

B4_OPTIMUM_15 = "S7 S10 S11 S17 S23 S26 S36 S39 S46 S54 S60 S63 T1 T3 T5".split()


def some_seeds(count):
    """The first third of so many seeds, which keeps the usual run short, or all of them with SWITCHOPT_ALL_SEEDS."""
    return range(count if os.environ.get("SWITCHOPT_ALL_SEEDS") else math.ceil(count / 3))


def random_network(seed, *, size=8, ties=3, limits=True, devices=False, capacitors=False, ratios=False, reserves=False):
    """Long, thin feeders whose limits sit a little above the normal state, so that they bind.

    With `reserves`, there is one feeder, and each tie comes from a source of its own.
    """
    rng = random.Random(seed)
    sources = [f"S{n}" for n in range(rng.randint(1, 2))]
    buses = [Bus(name, 11, True, rng.choice([0, 150]), v_set_pu=rng.choice([1, 1.03])) for name in sources]
    heads, lines = 1 if reserves else rng.randint(1, 3), []
    lightness = 4 / size if reserves else 1
    for n in range(size):
        fed = [bus.id for bus in buses[len(sources) :]]
        upstream = sources[n % len(sources)] if n < heads else rng.choice(fed[-heads - 1 - 2 * reserves :])
        p_kw = 0 if rng.random() < 0.12 else round(rng.uniform(100, 700) * lightness, 3)
        kvar = (
            p_kw * rng.uniform(0, 0.7) if not capacitors or rng.random() < 0.7 else -rng.uniform(100, 600) * lightness
        )
        failing = {"failure_rate": 0.02, "repair_h": 10} if devices and rng.random() < 0.3 else {}
        buses.append(Bus(f"B{n}", 11, p_kw=p_kw, q_kvar=kvar, customers=rng.randint(0, 200), **failing))
        lines.append(_random_line(rng, f"L{n}", upstream, f"B{n}", limits))
    for n in range(ties):
        ends = rng.sample([bus.id for bus in buses[rng.choice([0, 2, len(buses) // 2]) :]], 2)
        if reserves:
            buses.append(Bus(f"R{n}", 11, True, v_set_pu=rng.choice([0.98, 1, 1.03])))
            ends = [f"R{n}", f"B{rng.randrange(size)}"]
        lines.append(replace(_random_line(rng, f"T{n}", *ends, limits), normally_open=True))
    rng.shuffle(lines)
    network = Network(buses, lines, _random_devices(rng, lines) if devices else (), f"random-{seed}")
    network = _with_ratios(rng, network) if ratios else network
    return _with_tight_limits(rng, network) if limits else network


def _random_line(rng, name, start, end, limits):
    ends = rng.sample([start, end], 2)
    r_ohm, x_ohm = (rng.uniform(0.1, 1.8), rng.uniform(0.1, 1.2)) if limits else (0, 0)
    return Line(name, *ends, rng.uniform(0.01, 0.2), rng.choice([0.8, 2, 5]), r_ohm, x_ohm, cost=rng.randint(2, 9))


def _random_devices(rng, lines):
    devices = []
    for line in lines:
        for at in (line.from_bus, None, line.to_bus):
            if rng.random() < (0.25 if line.normally_open else 0.17):
                kind = rng.choice(["manual", "manual", "manual", "remote", "fuse", "breaker"])
                hours = {"manual": rng.choice([1, 1.5]), "remote": rng.choice([0, 0.05])}.get(kind)
                devices.append(Device(line.id, kind, at, hours))
    return devices


def _with_ratios(rng, network):
    """Some lines become regulators or transformers, and some of those step up to 20 kV or down again."""
    topology, kv = network.topology, [11] * len(network.buses)
    for bus in (bus for feeder in topology.feeders for bus in feeder):
        kv[bus] = 31 - kv[topology.parent[bus]] if rng.random() < 0.1 else kv[topology.parent[bus]]
    lines = []
    for line, ends in zip(network.lines, topology.line_ends, strict=True):
        if kv[ends[0]] != kv[ends[1]] or rng.random() < 0.1:
            line = replace(line, kind="transformer", tap=rng.choice([0.975, 1, 1.025]))
        elif rng.random() < 0.2:
            line = replace(
                line, kind="regulator", v_set_pu=rng.choice([0.98, 1, 1.03]), tap_range=rng.choice([0.02, 0.1])
            )
        lines.append(line)
    return replace(
        network, buses=[replace(bus, kv=own) for bus, own in zip(network.buses, kv, strict=True)], lines=lines
    )


def _with_tight_limits(rng, network):
    plain = PlainSimulator(network)
    flow = plain.load_flow(plain.closed)
    rated_share = rng.choice([0, 0.6, 0.6])  # without ratings, it is the voltage that binds
    lines = [
        replace(line, ampacity_a=flow.current_a.get(line.id, 20) * 0.95 + rng.uniform(2, 90))
        if rng.random() < rated_share
        else line
        for line in network.lines
    ]
    buses = [
        replace(bus, capacity_kva=flow.supply_kva[bus.id] + rng.uniform(1, 1200))
        if bus.source and rng.random() < 0.5
        else bus
        for bus in network.buses
    ]
    return replace(network, buses=buses, lines=lines)


def random_study(seed, *, devices=False, **settings):
    rng = random.Random(f"study {seed}")
    chosen = {"placement": rng.choice(["middle", "middle", "upstream"]), "v_min_pu": rng.choice([0.9, 0.95, 0.97])}
    if devices:
        chosen |= {"switching_h": rng.choice([None, 0.05, 0.5]), "use_ties": rng.random() < 0.9}
        chosen |= {"switch_kind": rng.choice(["remote"] * 4 + ["manual"]), "load_scale": rng.choice([1, 1.1])}
    if settings.get("objective") == "cost":
        chosen |= {"value_of_lost_load": rng.choice([0.01, 0.05]), "annuity": 0.5}
    return Study(**chosen | settings)


def with_planning_data(seed, network, *, catalogue=True):
    """Temporary faults, reclosers, load levels, average loads and values, and a price list."""
    rng = random.Random(f"planning {seed}")
    lines = [
        replace(
            line, temporary_rate=rng.uniform(0, 0.6), temporary_h=rng.choice([0.06, 0.3, 1.2]), cost=rng.choice([0, 1])
        )
        if rng.random() < 0.7
        else replace(line, cost=rng.choice([0, 3]))
        for line in network.lines
    ]
    buses = [
        replace(
            bus,
            average_kw=rng.choice([None, 0.6 * bus.p_kw]),
            value_per_kwh=rng.choice([None, 0.01, 0.2]),
            value_per_kw=rng.choice([0, 0.03]),
        )
        for bus in network.buses
    ]
    devices = [
        replace(own, kind="recloser", switching_h=None) if rng.random() < 0.2 else own for own in network.devices
    ]
    levels = rng.choice(
        [(), (Level(0.3, 1, 2), Level(0.7, 0.6)), (Level(0.2, 0.8), Level(0.5, 0.5, 0.5), Level(0.3, 1))]
    )
    items = [
        Item("hand", "manual", 3, 1),
        Item("motor", "remote", 5, rng.choice([0, 0.05, 0.15]), upgrade_cost=4),
        Item("auto", "recloser", 6, 0.05),
        Item("link", "fuse", 3, max_kw=900),
    ]
    items = rng.sample(items, rng.randint(2, 3)) if catalogue else ()
    return replace(network, lines=lines, buses=buses, devices=devices, levels=levels, catalogue=items)


def with_coincidences(seed, network):
    """Equal loads, zero loads, loads without customers and parallel ties, in shuffled rows."""
    rng = random.Random(f"coincidences {seed}")
    unit_kw = 0.5 * max(bus.p_kw for bus in network.buses)
    buses = [
        replace(
            bus,
            p_kw=(p_kw := round(unit_kw) * rng.choice([0, 1, 1, 1, 2])),
            average_kw=None,
            q_kvar=bus.q_kvar if bus.q_kvar < 0 else 0.3 * p_kw,
            customers=rng.choice([0, 0, 10, 10, 20]),
            value_per_kw=rng.choice([0, 0, bus.value_per_kw]),
        )
        for bus in network.buses
    ]
    buses[-1] = replace(buses[-1], customers=10)
    ties = [line for line in network.lines if line.normally_open]
    lines = [*network.lines, *(replace(tie, id=f"{tie.id}p") for tie in ties[: rng.randint(0, 1)])]
    return shuffled(seed, replace(network, buses=buses, lines=lines))


def shuffled(seed, network):
    rng = random.Random(f"shuffle {seed}")
    tables = {name: getattr(network, name) for name in ("buses", "lines", "devices")}
    return replace(network, **{name: rng.sample(rows, len(rows)) for name, rows in tables.items()})


OBJECTIVES = ("eens", "saidi", "saifi", "cost")


def random_question(seed, *, planning):
    """A network, a study and a budget, with capacitors, regulators, stages and binding limits."""
    rng = random.Random(f"question {seed}")
    devices, catalogue = rng.random() < 0.7, planning and rng.random() < 0.7
    network = random_network(
        seed,
        size=5 if catalogue else 7,
        ties=3 - catalogue,
        devices=devices,
        capacitors=rng.random() < 0.6,
        ratios=rng.random() < 0.5,
        reserves=seed % 5 == 4,
    )
    settings = {"objective": OBJECTIVES[seed % 4] if planning else rng.choice(["eens", "eens", "saidi"])}
    if planning:
        network = with_planning_data(seed, network, catalogue=catalogue)
        settings |= {
            "fuse_saving": rng.random() < 0.4,
            "max_in_series": rng.choice([None, 1]),
            "load_factor": rng.choice([1, 0.7]),
        }
    if seed % 3 == 2:
        network = with_coincidences(seed, network)
    if catalogue and seed % 7 == 3:  # with nothing else to buy, the limit on reclosers in series binds
        network, settings["max_in_series"] = replace(network, catalogue=[Item("auto", "recloser", 4, 0.05)]), 1
    study = random_study(seed, devices=devices, **settings)
    k = min(rng.randint(2, 3 if catalogue else 4), Problem(network, study).most_devices)
    return network, study, {"budget": 11} if rng.random() < 0.4 and catalogue == planning else {"k": k}


def plain_objective(plain, problem, plan):
    switches = problem.switches_of(plan)
    indices, study = plain.evaluate([switch.id for switch in switches]), problem.study
    if study.objective == "saidi":
        return indices.customer_hours / problem.network.customers
    if study.objective == "saifi":
        return indices.customer_interruptions / problem.network.customers
    if study.objective == "cost":
        return indices.interruption_cost + study.annuity * sum(s.cost for s in switches)
    return indices.eens_kwh


def brute_force(network, study, k=None, budget=None):
    """The best objective over every plan that the budget allows."""
    problem, plain = Problem(network, study, k, budget), PlainSimulator(network, study)
    count = len(problem.candidates)
    most = sum(spent <= problem.allowance for spent in accumulate(sorted(problem.weights)))
    sizes = [int(problem.allowance)] if problem.exact_count else range(most + 1)
    plans = (plan for size in sizes for plan in combinations(range(count), size))
    affordable = (plan for plan in plans if problem.allows(plan))
    return min((plain_objective(plain, problem, plan) for plan in affordable), default=math.inf)


@cache
def optimum_of(seed, planning):
    network, study, budget = random_question(seed, planning=planning)
    return brute_force(network, study, **budget)


def stage_values(relaxation, prices):
    """The least value of each subproblem, when its copies have these prices."""
    no_stop, tight = np.zeros(1, np.uint8), Accuracy(is_tight=True)
    parts = [range(number, number + 1) for number in range(relaxation.count)]
    return [relaxation.solve(part, prices[relaxation.copies_of(part)], no_stop, tight).value for part in parts]


def relaxed_value(relaxation, plan):
    """With the plan's copies free and all others ruled out."""
    return sum(stage_values(relaxation, np.where(np.isin(relaxation.sharing.candidate_of, plan), 0.0, np.inf)))


def check_bounds(network, study, optimum, **arguments):
    """Every bound on the way is one that a run stopped at that moment would have reported."""
    bounds = []
    result = solve(
        network, study=study, method="exact", progress=lambda news: bounds.append(news.lower_bound or 0), **arguments
    )
    assert max(bounds) <= optimum * (1 + 1e-6) + 1e-9, network.name
    assert result.value >= optimum * (1 - 1e-6) - 1e-9, network.name
    return result


def check_proof(network, study, optimum, **arguments):
    result = check_bounds(network, study, optimum, **arguments)
    assert result.value == pytest.approx(optimum, rel=1e-6, abs=1e-9), network.name
    assert result.status == "optimal", network.name
