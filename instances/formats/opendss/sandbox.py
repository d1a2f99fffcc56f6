"""The engine in a process of its own, with limits on time and memory, and no right to write a file."""

import json
import logging
import os
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from switchopt.instances.errors import InputError, import_extra
from switchopt.instances.formats.opendss.allow_list import Filter
from switchopt.instances.formats.opendss.script import Script
from switchopt.instances.formats.opendss.snapshot import TRIPPING, Snapshot, guards_of, take_snapshot
from switchopt.instances.notices import Bearing, gathering, warn
from switchopt.instances.processes import command_for

MAX_SECONDS = 300  # for each 20 MB of distinct files, and once more
MAX_MEMORY_BYTES = 8_000_000_000

_CHARACTERS_PER_LIMIT, _MOST_LIMITS = 20e6, 24
_NEWS_EVERY_S = 10


def run_script(path: Path, encoding: str | None) -> Snapshot:
    command = command_for(_answer, str(path), encoding or "", str(MAX_SECONDS), distrusted=path.parent)
    environment, most_s = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, MAX_SECONDS * _MOST_LIMITS
    try:
        with _telling_progress(path):
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=most_s, env=environment
            )
        answer = json.loads(done.stdout.splitlines()[-1])
    except subprocess.TimeoutExpired as error:
        raise InputError(f"{path}: {_too_long(most_s)}") from error
    except (ValueError, IndexError) as error:
        raise InputError(f"{path}: OpenDSS crashed on it, or needed over {MAX_MEMORY_BYTES / 1e9:g} GB") from error
    for text, bearing in answer.get("notices", ()):
        warn(text, Bearing(bearing))
    if "error" in answer:
        raise InputError(answer["error"] if ", line " in answer["error"] else f"{path}: {answer['error']}")
    return answer["snapshot"]


def _too_long(limit_s: float) -> str:
    return f"OpenDSS took longer over it than the limit of {limit_s:.3g} s"


@contextmanager
def _telling_progress(path: Path) -> Iterator[None]:
    ended, start_s = threading.Event(), time.monotonic()

    def tell() -> None:
        while not ended.wait(_NEWS_EVERY_S):
            text = f"OpenDSS is building and solving {path.name}: {time.monotonic() - start_s:.0f} s so far"
            logging.getLogger("switchopt.reading").info(text)

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _end_in_time(script: Script, limit_s: float) -> None:
    """The limit grows with the input. A file that is redirected to again adds nothing to it."""
    start_s = time.monotonic()
    while time.monotonic() - start_s < (own_s := limit_s * (1 + script.distinct_characters / _CHARACTERS_PER_LIMIT)):
        time.sleep(0.1)
    print("\n" + json.dumps({"error": _too_long(own_s)}), flush=True)
    os._exit(0)


def _limit_this_process() -> None:
    with suppress(ImportError):  # Windows has no such limits
        import resource

        limits = {
            resource.RLIMIT_FSIZE: 0,
            resource.RLIMIT_CORE: 0,
            resource.RLIMIT_AS: MAX_MEMORY_BYTES,
            resource.RLIMIT_CPU: MAX_SECONDS * _MOST_LIMITS,
        }
        for limit, most in limits.items():
            with suppress(ValueError, OSError):  # a lower one is in force, or the system has none
                resource.setrlimit(limit, (most, most))


def _load(path: Path, encoding: str | None, limit_s: float) -> Snapshot:
    engine = import_extra("dss", "opendss").DSS
    engine.AllowDOScmd = engine.AllowEditor = engine.AllowForms = engine.AllowChangeDir = False
    allowed = Filter(engine, encoding)
    threading.Thread(target=_end_in_time, args=(allowed.script, limit_s), daemon=True).start()
    _limit_this_process()
    allowed.run(path)
    guards = guards_of(engine, TRIPPING)
    _solve(engine, guards)
    snapshot = take_snapshot(engine) | guards
    for name, point in allowed.coordinates.items():
        snapshot["buses"].get(name, {})["point"] = point
    return snapshot


def _solve(engine: Any, guards: Snapshot) -> None:
    """Protection is kept from tripping, since its curves are left out."""
    circuit = engine.ActiveCircuit
    for guard in (guard for of_a_kind in guards.values() for guard in of_a_kind):
        circuit.SetActiveElement(guard["label"])
        circuit.ActiveCktElement.Enabled = False
    if circuit.Solution.Year:  # Only the solution tells how far the loads have grown, so it must not bend them.
        engine.Text.Command = "batchedit load..* model=1 vminpu=0.5 vmaxpu=2"
    with suppress(Exception):  # the snapshot tells whether it was solved
        engine.Text.Command = "solve maxiterations=100 maxcontroliter=200"


def _answer(path: str, encoding: str, limit_s: str) -> None:
    answer: dict[str, object]
    with gathering(aloud=False) as notices:
        try:
            answer = {"snapshot": _load(Path(path), encoding or None, float(limit_s))}
        except InputError as error:
            answer = {"error": str(error)}
    print("\n" + json.dumps(answer | {"notices": [(notice, notice.bearing) for notice in notices]}), flush=True)
    os._exit(0)  # Freeing a large circuit would take seconds.
