"""To and from networkx."""

from __future__ import annotations

from dataclasses import asdict
from inspect import signature
from typing import TYPE_CHECKING, Any

from switchopt.instances.errors import InputError
from switchopt.instances.network import Bus, Device, Item, Level, Line, Network
from switchopt.instances.network.checks import tidy_name

if TYPE_CHECKING:
    import networkx as nx


def to_networkx(network: Network) -> nx.MultiGraph:
    """The network as a multigraph, with the fields of `Bus` on nodes and those of `Line` on edges.

    An edge's key is its line's id. ``graph.graph`` has the devices, the catalogue and the levels.
    """
    import networkx as nx

    graph: nx.MultiGraph = nx.MultiGraph(
        name=network.name,
        **{table: list(map(asdict, getattr(network, table))) for table in ("devices", "catalogue", "levels")},
    )
    graph.add_nodes_from((bus.id, asdict(bus)) for bus in network.buses)
    for position, line in enumerate(network.lines):
        graph.add_edge(line.from_bus, line.to_bus, line.id, position=position, **asdict(line))
    return graph


def from_networkx(graph: nx.Graph) -> Network:
    """A network from any networkx graph whose attributes are named like the fields of `Bus` and `Line`.

    Nodes need ``kv``; closed edges need ``failure_rate`` and ``repair_h``. An edge without an ``id``
    is named after its ends. Other attributes are ignored.

    Examples
    --------
    >>> import networkx as nx
    >>> graph = nx.Graph()
    >>> graph.add_nodes_from([("S", {"kv": 11, "source": True}), ("A", {"kv": 11, "p_kw": 50})])
    >>> graph.add_edge("S", "A", failure_rate=0.1, repair_h=2)
    >>> from_networkx(graph).lines[0].id
    'S-A'
    """
    buses = []
    for node, attributes in graph.nodes(data=True):
        _require(f"node {node!r}", attributes, ("kv",))
        buses.append(Bus(**_known(Bus, attributes, id=str(node))))
    lines = []
    for one, other, attributes in sorted(graph.edges(data=True), key=lambda edge: edge[2].get("position", 0)):
        if not attributes.get("normally_open"):
            rate = "failure_rate_per_km" if "failure_rate_per_km" in attributes else "failure_rate"
            _require(f"edge {one!r}-{other!r}", attributes, (rate, "repair_h"))
        start, end = (other, one) if attributes.get("from_bus") == str(other) else (one, other)
        name = str(attributes.get("id", f"{start}-{end}"))
        lines.append(Line(**_known(Line, attributes, id=name, from_bus=str(start), to_bus=str(end))))
    devices = []
    for attributes in graph.graph.get("devices", ()):
        _require(f"device {attributes!r}", attributes, ("line", "kind"))
        devices.append(Device(**_known(Device, attributes)))
    catalogue = [Item(**attributes) for attributes in graph.graph.get("catalogue", ())]
    levels = [Level(**attributes) for attributes in graph.graph.get("levels", ())]
    return Network(buses, lines, devices, graph.name or "network", catalogue=catalogue, levels=levels)


def _known(kind: type, attributes: dict[str, Any], **ids: str) -> dict[str, Any]:
    names = {"name": tidy_name(attributes["name"])} if "name" in attributes and kind is not Device else {}
    return {name: attributes[name] for name in signature(kind).parameters if name in attributes} | names | ids


def _require(what: str, attributes: dict[str, Any], names: tuple[str, ...]) -> None:
    if missing := [name for name in names if name not in attributes]:
        raise InputError(f"{what} has no {' or '.join(missing)}")
