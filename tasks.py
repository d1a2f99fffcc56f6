"""Set up a virtual environment in .venv, then run a task in it. Needs nothing but Python.

python tasks.py demo           prove the best 15 switches for the bundled network B4
python tasks.py test [ARGS]    run the tests; ARGS go to pytest
python tasks.py lint           ruff on all code, mypy on the source
python tasks.py oldest [ARGS]  run the tests with the oldest versions that pyproject.toml allows, in .venv/oldest
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def run(*command: object) -> None:
    status = subprocess.call([str(word) for word in command], cwd=ROOT)
    if status:
        sys.exit(status)


def link_sources() -> None:
    """mypy and pyright cannot follow an editable install, so show them the four folders as the one package."""
    package = VENV / "source" / "switchopt"
    package.mkdir(parents=True, exist_ok=True)
    targets = [*(ROOT / "optimizer").iterdir(), *(ROOT / name for name in ("heuristics", "instances", "models"))]
    for link in package.iterdir():
        (link.rmdir if os.name == "nt" and link.is_dir() else link.unlink)()
    for target in (target for target in targets if target.name != "__pycache__"):
        if os.name != "nt":
            (package / target.name).symlink_to(target)
        elif target.is_dir():  # symbolic links need a privilege on Windows, and junctions do not
            run("cmd", "/c", "mklink", "/J", package / target.name, target, ">nul")
        else:
            shutil.copy(target, package)


def install(extras: str = "") -> None:
    """Installs nothing if this pyproject.toml is installed already."""
    stamp = VENV / f"installed{extras}"
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()
    link_sources()
    if stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing switchopt{extras} into {VENV.name} ...", file=sys.stderr)
    run(sys.executable, "-m", "venv", VENV)
    run(PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", f".{extras}")
    stamp.write_text(digest)


def demo(*arguments: str) -> None:
    install()
    run(PYTHON, "-m", "switchopt", "solve", "b4", "-k", 15, *arguments)


def test(*arguments: str) -> None:
    install("[dev]")
    run(PYTHON, "-m", "switchopt", "compile")  # Otherwise each worker would compile the same kernels.
    run(PYTHON, "-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal", *arguments)


def lint() -> None:
    install("[dev]")
    run(PYTHON, "-m", "ruff", "check", ".")
    run(PYTHON, "-m", "ruff", "format", "--check", ".")
    run(PYTHON, "-m", "mypy")


def oldest(*arguments: str) -> None:
    """The tools and the extras come in whatever versions fit those."""
    import tomllib  # here, so that an old Python gets as far as the message below

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pins = [requirement.split(",")[0].replace(">=", "==") for requirement in project["dependencies"]]
    python = VENV / "oldest" / PYTHON.relative_to(VENV)
    run(sys.executable, "-m", "venv", VENV / "oldest")
    run(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *pins, "--editable", ".[dev]")
    run(python, "-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal", *arguments)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("switchopt needs Python 3.11 or later")
    name, *rest = sys.argv[1:] or [""]
    if name not in ("demo", "test", "lint", "oldest") or (name == "lint" and rest):
        sys.exit(__doc__)
    globals()[name](*rest)
