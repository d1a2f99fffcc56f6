"""The engine in a process of its own, with limits on time and memory, and no right to write a file."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from switchopt.instances.errors import InputError, import_extra
from switchopt.instances.formats.opendss.allow_list import Filter
from switchopt.instances.formats.opendss.snapshot import GUARDS, Snapshot, take_snapshot
from switchopt.instances.notices import Bearing, gathering, warn

MAX_SECONDS = 300
MAX_MEMORY_BYTES = 8_000_000_000


def run_script(path: Path, encoding: str | None) -> Snapshot:
    command = [sys.executable, "-B", "-P", "-m", __name__, str(path), encoding or ""]
    settings = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=MAX_SECONDS, env=os.environ | settings
        )
        answer = json.loads(done.stdout.splitlines()[-1])
    except subprocess.TimeoutExpired as error:
        raise InputError(f"{path}: OpenDSS took longer over it than the limit of {MAX_SECONDS:g} s") from error
    except (ValueError, IndexError) as error:
        raise InputError(f"{path}: OpenDSS crashed on it, or needed over {MAX_MEMORY_BYTES / 1e9:g} GB") from error
    for text, bearing in answer["notices"]:
        warn(text, Bearing(bearing))
    if "error" in answer:
        raise InputError(answer["error"] if ", line " in answer["error"] else f"{path}: {answer['error']}")
    return answer["snapshot"]


def _limit_this_process() -> None:
    with suppress(ImportError):  # Windows has no such limits
        import resource

        limits = {
            resource.RLIMIT_FSIZE: 0,
            resource.RLIMIT_CORE: 0,
            resource.RLIMIT_AS: MAX_MEMORY_BYTES,
            resource.RLIMIT_CPU: MAX_SECONDS,
        }
        for limit, most in limits.items():
            with suppress(ValueError, OSError):  # a lower one is in force, or the system has none
                resource.setrlimit(limit, (most, most))


def _load(path: Path, encoding: str | None) -> Snapshot:
    engine = import_extra("dss", "opendss").DSS
    engine.AllowDOScmd = engine.AllowEditor = engine.AllowForms = engine.AllowChangeDir = False
    _limit_this_process()
    allowed = Filter(engine, encoding)
    allowed.run(path)
    # The state is read before solving, and protection is kept from tripping, since its curves are left out.
    guards = take_snapshot(engine, GUARDS)
    for guard in (guard for kind in GUARDS for guard in guards[kind]):
        engine.ActiveCircuit.SetActiveElement(guard["label"])
        engine.ActiveCircuit.ActiveCktElement.Enabled = False
    with suppress(Exception):  # the snapshot tells whether it was solved
        engine.Text.Command = "solve maxiterations=100 maxcontroliter=200"
    snapshot = take_snapshot(engine) | {kind: guards[kind] for kind in GUARDS}
    for name, point in allowed.coordinates.items():
        snapshot["buses"].get(name, {})["point"] = point
    return snapshot


def _answer(path: str, encoding: str) -> None:
    answer: dict[str, object]
    with gathering(aloud=False) as notices:
        try:
            answer = {"snapshot": _load(Path(path), encoding or None)}
        except InputError as error:
            answer = {"error": str(error)}
    print("\n" + json.dumps(answer | {"notices": [(notice, notice.bearing) for notice in notices]}))


if __name__ == "__main__":
    _answer(*sys.argv[1:])
