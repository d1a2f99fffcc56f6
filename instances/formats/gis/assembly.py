"""From a survey to a network, naming all that should be mended in the GIS."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from switchopt.instances.errors import InputError, import_extra, some
from switchopt.instances.files import PathLike
from switchopt.instances.formats.circuit.parts import Branch, Circuit, Node, reach
from switchopt.instances.formats.circuit.reduction import Reduction
from switchopt.instances.formats.gis.connecting import SIDE_IN_DOUBT, TOUCHES_NOTHING, Connector
from switchopt.instances.formats.gis.survey import Point, Problem, Survey
from switchopt.instances.formats.gis.writing import Feature, write_features
from switchopt.instances.network import Network
from switchopt.instances.network.records import CRS, Fact
from switchopt.instances.notices import Bearing

_NEAR_MISS = 10  # An end that comes within this many tolerances of another line may be meant to join it.
_NAMED = 8
_WORDS = {
    "island": "an island without supply",
    "loop": "a closed loop",
    "shared poles": "two lines join the same two points; if they belong to two feeders, give the key feeder",
    "loose end": "a loose end near another line",
    TOUCHES_NOTHING: "left out, since it touches no line",
    SIDE_IN_DOUBT: "it is in doubt on which side of its junction or its load a device stands",
}


def assemble(survey: Survey, problems_path: PathLike | None) -> Network:
    connector = Connector(survey)
    connector.connect()
    circuit = Circuit(survey.name, branches=survey.branches)
    _make_ids_distinct(circuit)
    _add_nodes(circuit, survey, connector.points)
    sources = {tap.node: tap for tap in survey.taps if tap.load is None}
    supplied = reach(sources, circuit.touching(lambda branch: branch.closed))
    _find_islands_and_loops(circuit, survey, supplied, connector.points)
    _find_loose_ends(circuit, survey, connector.points)
    _tell_problems(circuit, survey, problems_path)
    if not sources:
        raise InputError("no source touches a line")
    _set_voltages(circuit, survey, supplied)
    if cables := survey.cables_assumed:
        circuit.warn(survey.assumptions.describe_per_km(cables.count(False), sum(cables)), Bearing.PLACEHOLDER)

    network = Reduction(circuit, replace(survey.assumptions, sources=survey.assumptions.sources or [*sources])).network
    upstream = {
        line.id: network.buses[ends[0]].id
        for line, ends in zip(network.lines, network.topology.line_ends, strict=True)
        if not line.normally_open
    }
    finished = replace(
        network,
        buses=[
            replace(bus, capacity_kva=sources[bus.id].capacity_kva) if bus.id in sources else bus
            for bus in network.buses
        ],
        devices=[replace(device, at=upstream.get(device.line)) for device in network.devices],
        about=[Fact(CRS, survey.plane.crs)] if survey.plane.crs else (),
    )
    object.__setattr__(finished, "_origin", network._origin)
    return finished


def _make_ids_distinct(circuit: Circuit) -> None:
    """Layers number their features each by itself, so a later one gets its layer's name before its id."""
    taken, renamed = Counter[str](), []
    for branch in circuit.branches:
        if taken[branch.id]:
            renamed.append(branch.label)
            name = f"{branch.label.removesuffix(' ' + branch.id).split()[0]}.{branch.id}"
            taken[name] += 1
            branch.id = name if taken[name] == 1 else f"{name}.{taken[name]}"
        taken[branch.id] += not taken[branch.id]
    if renamed:
        circuit.warn(f"an id that is taken has its layer's name before it: {some(renamed, 3)}", Bearing.TIDIED)


def _add_nodes(circuit: Circuit, survey: Survey, points: dict[str, Point]) -> None:
    own = dict(zip(points, survey.plane.own(np.reshape([*points.values()], (-1, 2))).tolist(), strict=True))
    for name in (end for branch in circuit.branches for end in branch.ends):
        if name not in circuit.nodes:
            circuit.nodes[name] = Node(name, 0.0, "", *own.get(name, (None, None)))
    for tap in survey.taps:
        if tap.node not in circuit.nodes:
            survey.problems.append(Problem(TOUCHES_NOTHING, f"{tap.label} at node {tap.node}", tap.point))
        elif tap.load:
            circuit.nodes[tap.node].loads.append(tap.load)
        else:
            circuit.nodes[tap.node].kv, circuit.nodes[tap.node].infeed_pu = tap.kv, tap.v_pu
    survey.taps = [tap for tap in survey.taps if tap.node in circuit.nodes]
    for branch in circuit.branches:  # A node that only a fitting without a point names lies where its other one does.
        one, other = sorted((circuit.nodes[end] for end in branch.ends), key=lambda node: node.x is None)
        if other.x is None and not branch.length_km:
            other.x, other.y = one.x, one.y


def _set_voltages(circuit: Circuit, survey: Survey, supplied: dict[str, Branch | None]) -> None:
    """Each node has the kV of its source or transformer, and a regulator faces away from the source."""
    second_kv = {id(own.branch): own.second_kv for own in survey.fittings if own.second_kv}
    for name, branch in supplied.items():
        if branch:
            circuit.nodes[name].kv = second_kv.get(id(branch)) or circuit.nodes[branch.other(name)].kv
            branch.ends = [branch.other(name), name] if branch.kind != "line" else branch.ends
    usual_kv = max(node.kv for node in circuit.nodes.values())
    for node in circuit.nodes.values():
        node.kv = node.kv or usual_kv
    unlike = [
        branch
        for branch in circuit.branches
        if branch.kind == "line" and len({circuit.nodes[end].kv for end in branch.ends if end in supplied}) > 1
    ]
    if unlike:
        circuit.warn(f"left out, since it joins two voltages: {some(branch.label for branch in unlike)}")
        circuit.branches = [branch for branch in circuit.branches if all(branch is not own for own in unlike)]


def _find_islands_and_loops(
    circuit: Circuit, survey: Survey, supplied: dict[str, Branch | None], points: dict[str, Point]
) -> None:
    closed, seen = circuit.touching(lambda branch: branch.closed), set(supplied)
    for name in (name for name in closed if name not in seen):
        island = reach([name], closed)
        seen |= island.keys()
        kw = sum(load.kva.real for node in island for load in circuit.nodes[node].loads)
        survey.problems.append(
            Problem("island", f"{closed[name][0].label} with {len(island):,} nodes and {kw:,.0f} kW", points.get(name))
        )
    between = Counter(frozenset(span.branch.ends) for span in survey.spans)
    for branch in (span.branch for span in survey.spans if between[frozenset(span.branch.ends)] > 1):
        survey.problems.append(Problem("shared poles", branch.label, points.get(branch.ends[0])))
    in_tree = {frozenset(branch.ends) for branch in supplied.values() if branch}
    for branch in circuit.branches:
        if (
            branch.closed
            and branch.ends[0] in supplied
            and len(set(branch.ends)) > 1
            and frozenset(branch.ends) not in in_tree
        ):
            survey.problems.append(Problem("loop", branch.label, points.get(branch.ends[0])))


def _find_loose_ends(circuit: Circuit, survey: Survey, points: dict[str, Point]) -> None:
    """An end with nothing at it, near a line that is not among the next few along its own way."""
    shapely, touching, tapped = import_extra("shapely", "gis"), circuit.touching(), {tap.node for tap in survey.taps}
    ends = [
        node
        for node, own in touching.items()
        if len(own) == 1 and own[0].length_km and node in points and node not in tapped
    ]
    spans = [span for span in survey.spans if span.shape is not None]
    if not (ends and spans):
        return
    tree, near = shapely.STRtree([span.shape for span in spans]), defaultdict(set)
    pairs = tree.query(shapely.points([points[node] for node in ends]), "dwithin", _NEAR_MISS * survey.tolerance_m)
    for end, span in pairs.T.tolist():
        near[ends[end]].add(id(spans[span].branch))
    for node, others in near.items():
        around = {node}
        for _ in range(3):
            around = {end for name in around for branch in touching[name] for end in branch.ends}
        if others - {id(branch) for name in around for branch in touching[name]}:
            survey.problems.append(Problem("loose end", touching[node][0].label, points[node]))


def _tell_problems(circuit: Circuit, survey: Survey, path: PathLike | None) -> None:
    located = [problem.point for problem in survey.problems if problem.point]
    own = dict(zip(located, survey.plane.own(np.reshape(located, (-1, 2))).tolist(), strict=True))
    for kind, words in _WORDS.items():
        names = [
            problem.label + (" at ({:.9g}, {:.9g})".format(*own[problem.point]) if problem.point else "")
            for problem in survey.problems
            if problem.kind == kind
        ]
        most = len(names) if kind == SIDE_IN_DOUBT and len(names) <= 100 else _NAMED
        if names:
            circuit.warn(f"{words}: {some(names, most)}" + "; --problems writes them as a layer" * (path is None))
    if path is not None:
        features = [
            Feature(
                "problem",
                "Point",
                own[problem.point] if problem.point else None,
                {"kind": problem.kind, "feature": problem.label},
            )
            for problem in survey.problems
        ]
        write_features(path, survey.name, features, survey.plane.crs, empty_layer="problem")
