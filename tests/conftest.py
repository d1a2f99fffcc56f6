import gc
import json
import os
import shutil
import signal
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from factories import some_seeds
from hypothesis import HealthCheck, settings

from switchopt import Assumptions, InputError, load_network
from switchopt.cli import main
from switchopt.instances.examples.published import find_data_file

os.environ["MPLBACKEND"] = "Agg"
# A shell starts a background job with Ctrl-C ignored, and a test that waits for one would then run for hours.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("quick", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck])
settings.load_profile("quick")


def pytest_addoption(parser):
    usual = len(some_seeds(120))
    parser.addoption("--networks", type=int, default=usual, help="how many seeded networks brute force checks")


def pytest_generate_tests(metafunc):
    if "seeds" in metafunc.fixturenames:
        batches = [range(first, first + 20) for first in range(0, metafunc.config.getoption("networks"), 20)]
        metafunc.parametrize("seeds", batches, ids=[str(batch.start) for batch in batches])


def pytest_collection_finish():
    gc.freeze()  # Each full collection would else walk through all that the tests import.


def lacking(reason):
    (pytest.fail if os.environ.get("SWITCHOPT_TEST_ALL") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data_file():
    def find(name):
        try:
            return find_data_file(name)
        except InputError:
            return lacking(f"needs {name} under SWITCHOPT_DATA; see docs/networks.md")

    return find


@pytest.fixture(scope="session")
def case_file():
    def find(name):
        path = Path(os.environ.get("SWITCHOPT_DATA", "missing/data")).parent / "cases" / name
        return path if path.exists() else lacking(f"needs cases/{name} beside SWITCHOPT_DATA")

    return find


@pytest.fixture(scope="session")
def chromium():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    return next(found, None) or lacking("needs Chromium on the PATH")


@pytest.fixture(params=["highs", "cbc", "glpk"])
def solver(request):
    program = {"cbc": "cbc", "glpk": "glpsol"}.get(request.param)
    return request.param if not program or shutil.which(program) else lacking(f"needs {program} on the PATH")


@pytest.fixture(scope="session")
def b4():
    return load_network("b4")


@pytest.fixture(scope="session")
def r6(data_file):
    data_file("bus_201_3.pos")
    return load_network("r6")


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(command, *more):
        capsys.readouterr()
        with pytest.raises(SystemExit) as leaving:
            main([*command.split(), *map(str, more)])
        return Outcome(leaving.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def reader_of(tmp_path):
    """For a file name, a function that writes a text there and loads it as a network."""

    def reader(name):
        def load(text, **assumed):
            (tmp_path / name).write_text(text)
            return load_network(tmp_path / name, assumptions=Assumptions(**assumed))

        return load

    return reader


@pytest.fixture
def tune(monkeypatch):
    """Changes constants of the package with this settings module, for one test. Kernels keep theirs."""

    def change(settings_module, **changes):
        usual, changed = settings_module.SETTINGS, settings_module.SETTINGS._replace(**changes)
        for module in [own for name, own in sys.modules.items() if name.startswith("switchopt.")]:
            if getattr(module, "SETTINGS", None) is usual:
                monkeypatch.setattr(module, "SETTINGS", changed)

    return change
