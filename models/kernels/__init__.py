"""What compiled code is written with: records, bundles of arrays, and the `kernel` decorator."""

from switchopt.models.kernels.bundles import Bundle
from switchopt.models.kernels.compiler import address_of, call_at, inline_kernel, inner_kernel, kernel, slice_kernel
from switchopt.models.kernels.records import (
    ByteGrid,
    Bytes,
    FloatCube,
    FloatGrid,
    Floats,
    Indices,
    IntGrid,
    Ints,
    Key,
    Keys,
    Record,
    RecordGrid,
    Records,
)

__all__ = [
    "Bundle", "ByteGrid", "Bytes", "FloatCube", "FloatGrid", "Floats", "Indices", "IntGrid", "Ints", "Key", "Keys",
    "Record", "RecordGrid", "Records", "address_of", "call_at", "inline_kernel", "inner_kernel", "kernel",
    "slice_kernel",
]  # fmt: skip
