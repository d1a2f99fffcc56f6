"""Published networks that are not ours to bundle, and are looked up under SWITCHOPT_DATA."""

import os
from dataclasses import replace
from pathlib import Path

from switchopt.instances.errors import InputError
from switchopt.instances.formats.reds import read_reds
from switchopt.instances.network import Network

_R6_FILE = "bus_201_3.pos"


def r6() -> Network:
    """The sixth REDS network with the figures of Benavides, Buriol and Ritt; see docs/networks.md."""
    published = read_reds(find_data_file(_R6_FILE))
    buses = [replace(bus, kv=33.6, p_kw=bus.p_kw / 0.85, q_kvar=bus.q_kvar / 0.85) for bus in published.buses]
    return Network(buses, [replace(line, ampacity_a=340.0) for line in published.lines], name="r6")


def find_data_file(name: str) -> Path:
    folder = os.environ.get("SWITCHOPT_DATA")
    if folder and (found := sorted(Path(folder).rglob(name))):
        return found[0]
    state = f"it is not under SWITCHOPT_DATA ({folder})" if folder else "SWITCHOPT_DATA is not set"
    if not name.endswith(".pos"):
        raise InputError(f"this needs {name}, and {state}; docs/networks.md says where it comes from")
    raise InputError(
        f"this needs the file {name}, and {state}. It belongs to REDS (Kavasseri and Ababei); a copy is in "
        "the history of the GitHub repository ClancyHeyworth/MATH3205, under power_systems_radial/. "
        "Put it in a folder and set SWITCHOPT_DATA to that folder."
    )
