"""Reading the figures and the terminals of one element of a snapshot."""

import cmath
import math
import re

import numpy as np

from switchopt.instances.formats.opendss.snapshot import Element

ROOT_3 = math.sqrt(3)


def numbers(text: str) -> list[float]:
    return [float(number) for number in re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", text)]


def number(element: Element, name: str) -> float:
    return element[name] if isinstance(element[name], float) else (numbers(element[name]) or [0.0])[0]


def is_yes(element: Element, name: str) -> bool:
    return element[name].casefold().startswith(("y", "t"))


def bus_of(terminal: str) -> str:
    return terminal.partition(".")[0]


def phases_of(element: Element) -> int:
    """A terminal may name fewer conductors than the element has."""
    named = [sum(node in ("1", "2", "3") for node in terminal.split(".")[1:]) for terminal in element["buses"][:2]]
    return min(element["phases"], 3, *filter(None, named))


def rated_kv(transformer: Element) -> list[float]:
    """Between phases, for each winding. That of one phase is rated across itself."""
    rated = []
    connections = re.findall(r"\w+", transformer["conns"].casefold())
    for kv, terminal, connection in zip(numbers(transformer["kvs"]), transformer["buses"], connections, strict=True):
        is_between_phases = connection == "delta" or sum(node != "0" for node in terminal.split(".")[1:]) > 1
        rated.append(kv if transformer["phases"] > 1 or is_between_phases else kv * ROOT_3)
    return rated


def balanced_ohm(matrix: np.ndarray) -> complex:
    """Its phases carry equal currents, 120 degrees apart, and all the power that three would share."""
    own = np.trace(matrix)
    return complex(own - (matrix.sum() - own) / 2) * 3 / len(matrix) ** 2


def _admittance(element: Element) -> np.ndarray:
    return np.array(element["admittance"]).view(complex).reshape(len(element["nodes"]), -1)


def shunt_kvar(element: Element, kv: float) -> float:
    """What it draws at balanced nominal voltages, under which a neutral has none."""
    kvs = np.array([cmath.rect(kv / ROOT_3, -2 * math.pi * node / 3) * (1 <= node <= 3) for node in element["nodes"]])
    return float(f"{round(1000 * (kvs @ (_admittance(element) @ kvs).conj()).imag, 9):.12g}")


def series_ohm(element: Element, phases: int) -> complex | None:
    """From the admittance between its terminals, which is zero or missing if it is open."""
    if "admittance" not in element or any(element["opened"]):
        return None
    half = len(element["nodes"]) // 2
    try:
        return balanced_ohm(np.linalg.inv(-_admittance(element)[:half, half:])[:phases, :phases])
    except np.linalg.LinAlgError:
        return None
