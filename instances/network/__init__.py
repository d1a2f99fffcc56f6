"""The network: its elements, its checks and its shape. It knows nothing of files."""

from switchopt.instances.network.elements import (
    MANUAL_SWITCHING_H,
    PROTECTIVE_KINDS,
    Bus,
    Device,
    DeviceKind,
    Item,
    Level,
    Line,
    LineKind,
)
from switchopt.instances.network.network import Network

__all__ = [
    "MANUAL_SWITCHING_H",
    "PROTECTIVE_KINDS",
    "Bus",
    "Device",
    "DeviceKind",
    "Item",
    "Level",
    "Line",
    "LineKind",
    "Network",
]
