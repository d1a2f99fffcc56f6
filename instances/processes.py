"""Starting a function of this package in a Python process of its own."""

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path

import switchopt

_START = (
    "import importlib, json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    "getattr(importlib.import_module(sys.argv[2]), sys.argv[3])(*sys.argv[4:])"
)


def command_for(function: Callable[..., object], *arguments: str, distrusted: Path = Path()) -> list[str]:
    """The child finds the modules that this process finds, except in the working folder and the `distrusted` one.

    A downloaded model may lie there, and Python would run a `sitecustomize.py` or a `dss.py` that came with it.
    """
    left_out = {os.path.realpath(os.curdir), os.path.realpath(distrusted)}
    folders = [entry for entry in sys.path if isinstance(entry, str) and os.path.realpath(entry) not in left_out]
    folders.append(str(Path(switchopt.__file__).parents[1]))
    return [
        sys.executable,
        "-I",
        "-B",
        "-c",
        _START,
        json.dumps(folders),
        function.__module__,
        function.__name__,
        *arguments,
    ]
