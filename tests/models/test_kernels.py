"""The machinery under the kernels: their types, their cache and its accidents."""

import copy
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from switchopt import InputError
from switchopt.models.kernels import Bundle, FloatGrid, Record, Records, cache, internals, kernel
from switchopt.runs.machine_code import compile_kernels

ROOT = Path(__file__).parents[2]
KERNELS = """
from switchopt.models.kernels import Floats, inner_kernel, kernel

FACTOR = 2.0


@inner_kernel
def scaled(value: float) -> float:
    return FACTOR * value


@kernel
def first_scaled(values: Floats) -> float:
    return scaled(values[0])
"""


class Load(Record):
    kw: float
    customers: int


class Town(Bundle):
    loads: Records[Load]
    shares: FloatGrid
    hours: int
    served: Load


@kernel
def energy_kwh(town: Town, row: int) -> float:
    town.served.customers += 1
    return town.loads[1].kw * town.shares[row, 2] * town.hours


def test_a_bundle_reaches_a_kernel_whole():
    town = Town(Load.zeros(2), np.arange(6.0).reshape(2, 3), 10, Load.single(customers=5))
    twin = copy.deepcopy(town)
    town.loads["kw"] = 7
    assert (energy_kwh(town, 1), energy_kwh(town.replaced(hours=1), np.int32(0)), energy_kwh(twin, 1)) == (350, 14, 0)
    assert (town.served["customers"], twin.served["customers"]) == (7, 6)
    with pytest.raises(TypeError, match="shares is not a contiguous array"):
        town.replaced(shares=town.shares.T)


@pytest.fixture
def run(tmp_path):
    """Calls the small kernel in a new process. Gives its result, and whether it had to be compiled."""
    (tmp_path / "small.py").write_text(KERNELS)
    (tmp_path / "temporary").mkdir()
    usual = {"SWITCHOPT_CACHE": str(tmp_path / "cache"), "TMPDIR": str(tmp_path / "temporary")}

    def call(before="", **settings):
        script = f"{before}\nimport numpy, small; print(small.first_scaled(numpy.ones(1)))"
        done = subprocess.run(
            [sys.executable, "-B", "-c", script], cwd=tmp_path, env=os.environ | usual | settings, capture_output=True
        )
        assert done.returncode == 0, done.stderr
        return float(done.stdout), b"compiling" in done.stderr

    return call


def test_an_empty_or_damaged_cache_file_is_rebuilt(run, tmp_path):
    assert run() == (2, True)
    (file,) = (tmp_path / "cache").iterdir()
    for damaged in (b"", file.read_bytes()[:-9] + b"123456789"):
        file.write_bytes(damaged)
        assert run() == (2, True)
    assert run() == (2, False)


def test_the_cache_follows_options_callees_and_constants(run, tmp_path):
    run()
    assert run("from switchopt.models.kernels import compiler; compiler.OPTIONS['fastmath'] = True") == (2, True)
    assert run(NUMBA_BOUNDSCHECK="1") == (2, True)
    (tmp_path / "small.py").write_text(KERNELS.replace("2.0", "3.0"))
    assert run() == (3, True)


def test_an_unwritable_cache_falls_back_to_one_that_is_reused(run, tmp_path):
    blocked = str(tmp_path / "small.py" / "cache")
    assert [run(SWITCHOPT_CACHE=blocked) for _ in range(2)] == [(2, True), (2, False)]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_code_that_others_could_have_written_is_not_run(run, tmp_path):
    run()
    (file,) = (tmp_path / "cache").iterdir()
    file.chmod(0o666)
    assert [run(), run()] == [(2, True), (2, False)]
    (tmp_path / "cache").chmod(0o777)
    assert [run(), run()] == [(2, True), (2, False)]


def test_a_missing_interface_of_numba_is_named():
    with pytest.raises(InputError, match=r"lacks an interface .*no_such_method.*pip install"):
        internals.private("core.registry", "CPUDispatcher", "no_such_method")
    assert f'"{internals.SUPPORTED}"' in (ROOT / "pyproject.toml").read_text()


def test_compile_fills_the_cache_once_and_says_so(tmp_path):
    def command(*words):
        environment = os.environ | {"SWITCHOPT_CACHE": str(tmp_path)}
        done = subprocess.run([sys.executable, "-m", "switchopt", *words], env=environment, capture_output=True)
        return json.loads(done.stdout), done.stderr.decode()

    # Compiling everything takes minutes, so this cache lacks only two small kernels.
    compile_kernels(everything=True)
    for folder in cache.folders():
        shutil.copytree(
            folder, tmp_path, ignore=shutil.ignore_patterns("set_contexts-*", "find_tops-*"), dirs_exist_ok=True
        )
    first, said = command("compile", "--json")
    assert first["compiled"] == 2 and said.count("compiling") == 1
    assert command("compile", "--json") == ({"path": str(tmp_path), "compiled": 0}, "")
    assert command("solve", "b4", "-k", "15", "--json")[1] == ""


def test_a_misspelt_field_in_a_kernel_fails_the_type_check(tmp_path):
    if not (ROOT / ".venv" / "source").exists():
        pytest.skip("needs the links that tasks.py makes")
    source = (ROOT / "models/simulator/flow/sweep.py").read_text()
    (tmp_path / "flow.py").write_text(source.replace(".flow_kvar", ".flow_kvr", 1))
    command = [sys.executable, "-m", "mypy", tmp_path / "flow.py"]
    said = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert '"Node" has no attribute "flow_kvr"' in said
    assert "Found 1 error" in said
