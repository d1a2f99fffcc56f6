import ast
import doctest
import importlib
import json
import os
import pkgutil
import shutil
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import switchopt

ROOT = Path(__file__).parents[1]
FOLDERS = ("instances", "models", "heuristics", "optimizer")
MAY_IMPORT = {
    "instances": ("instances",),
    "instances/network": ("instances.errors", "instances.notices", "instances.network"),
    "instances/question": ("instances.errors", "instances.network", "instances.question"),
    "models/kernels": ("instances.errors", "instances.processes", "models.kernels"),
    "models/simulator": ("instances", "models.kernels", "models.clock", "models.simulator"),
    "models/milp": ("instances", "models.milp"),
    "models/plain.py": ("instances",),
    "heuristics": ("instances", "models.kernels", "models.clock", "models.simulator", "heuristics"),
    "optimizer/results": ("instances", "models.clock", "models.simulator", "results"),
    "optimizer/runs": (
        "instances",
        "models.kernels",
        "models.clock",
        "models.simulator",
        "heuristics",
        "results",
        "runs",
    ),
    "optimizer/exact": ("instances", "models", "heuristics", "results", "runs", "exact"),
    "optimizer/api": ("instances", "models", "heuristics", "results", "runs", "exact", "calibration", "api"),
    "optimizer/calibration": ("instances", "calibration"),
}
MODULES = [
    module.name
    for package in (switchopt, *(importlib.import_module(f"switchopt.{name}") for name in FOLDERS[:3]))
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    if not module.name.endswith("__main__")
]


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_go_one_way(part):
    paths = ROOT.glob(part if part.endswith(".py") else f"{part}/**/*.py")
    nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    ours = {node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("switchopt")}
    assert ours
    assert all(module.removeprefix("switchopt.").startswith(MAY_IMPORT[part]) for module in ours)


def test_no_imports_go_round_in_a_circle():
    imports = {}
    for name in MODULES:
        nodes = ast.walk(ast.parse(Path(importlib.import_module(name).__file__).read_text(encoding="utf-8")))
        named = [
            (node.module, alias.name) for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names
        ]
        imports[name] = {f"{module}.{item}" if f"{module}.{item}" in MODULES else module for module, item in named}
    assert len(imports) > 80
    TopologicalSorter(imports).prepare()


def test_every_folder_is_packaged():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {importlib.import_module(name).__package__ for name in MODULES} <= set(listed)


def test_every_public_name_is_there_and_documented():
    assert sorted(switchopt._MODULE_OF) == sorted(switchopt.__all__)
    assert all(getattr(switchopt, name).__doc__ for name in switchopt.__all__)


def test_the_examples_in_docstrings():
    results = [doctest.testmod(importlib.import_module(name)) for name in sorted(set(MODULES))]
    assert sum(result.attempted for result in results) > 20
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_it_runs_beside_the_users_own_models(tmp_path, source):
    def run(*command, cwd, **options):
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    project, site, elsewhere = (tmp_path / name for name in ("project", "site", "elsewhere"))
    for folder in FOLDERS:
        shutil.copytree(ROOT / folder, project / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-index", "--no-build-isolation")
    if source == "wheel":
        run(*pip, "wheel", *offline, ".", cwd=project)
        requirement = next(project.glob("*.whl"))
    else:
        if not shutil.which("git"):
            pytest.skip("needs git")
        author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
        for command in (("init",), ("add", "."), (*author, "commit", "-m", "test")):
            run("git", *command, cwd=project)
        requirement = f"git+{project.as_uri()}"
    run(*pip, "install", *offline, "--target", site, requirement, cwd=tmp_path)
    assert {path.name.partition("-")[0] for path in site.iterdir()} <= {"switchopt", "bin", "Scripts"}

    elsewhere.mkdir()
    for name in FOLDERS:
        (elsewhere / f"{name}.py").write_text("MINE = True")
    script = """
import json, models, switchopt
from switchopt.report.page import _asset
kwh = switchopt.evaluate("b4").eens_kwh
print(json.dumps([models.MINE, switchopt.Milp.__name__, switchopt.models.__file__, kwh, _asset("page.js")]))
"""
    environment = os.environ | {"PYTHONPATH": str(site)}
    mine, _, origin, eens_kwh, asset = json.loads(run(sys.executable, "-c", script, cwd=elsewhere, env=environment))
    assert mine and asset and Path(origin).is_relative_to(site)
    assert eens_kwh == pytest.approx(22350.0875)


def test_the_provers_modules_and_public_functions_say_what_they_do():
    silent = []
    for path in (path for part in ("models/simulator", "optimizer/exact") for path in (ROOT / part).rglob("*.py")):
        module = ast.parse(path.read_text(encoding="utf-8"))
        public = [node for node in module.body if isinstance(node, ast.FunctionDef) and not node.name.startswith("_")]
        for node in (module, *public):
            if not (ast.get_docstring(node) or "").partition("\n\n")[0].endswith("."):
                silent.append((path.name, getattr(node, "name", "")))
    assert not silent
