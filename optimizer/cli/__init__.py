"""The command line. Commands import the heavy parts only when they run."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence

import click

from switchopt import __version__
from switchopt.cli.benchmark import benchmark
from switchopt.cli.calibrating import calibrate
from switchopt.cli.checking import evaluate, validate
from switchopt.cli.compiling import compile_command
from switchopt.cli.console import notices_on_stderr
from switchopt.cli.files import convert, report
from switchopt.cli.planning import curve, solve
from switchopt.cli.scheduling import schedule
from switchopt.cli.sensitivity import sensitivity
from switchopt.instances.errors import InputError

BAD_INPUT, INTERRUPTED = 2, 130
_OBJECTS_PER_COLLECTION = 100_000


@click.group(
    commands=[
        solve,
        evaluate,
        validate,
        curve,
        schedule,
        sensitivity,
        report,
        convert,
        calibrate,
        benchmark,
        compile_command,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="switchopt")
def switchopt() -> None:
    """Where should the next k switches go, and how far from the best possible is that answer?

    NETWORK is b4, rbts4, valley, r6, generated:BUSES[:SEED], a folder of CSV files, or a .xlsx, .json
    (pandapower), .dss (OpenDSS), .m (MATPOWER), .pos or .switch file, a .toml mapping of GIS layers, or a BDGD.

    Try: switchopt solve b4 -k 15
    """


def _collect_garbage_seldom() -> None:
    """Spare the collector its walks over a network's rows, which on a city would delay the answer by a second."""
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:  # The process is then ours alone.
        _collect_garbage_seldom()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # redirected output on Windows has no room for most letters
            stream.reconfigure(errors="backslashreplace")
    try:
        with notices_on_stderr():
            switchopt(arguments, prog_name="switchopt")
    except InputError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(BAD_INPUT)
    except SystemExit as leaving:
        if isinstance(leaving.__context__, click.Abort):
            sys.stderr.flush()
            os._exit(INTERRUPTED)  # without waiting for threads that are inside a solver
        raise
