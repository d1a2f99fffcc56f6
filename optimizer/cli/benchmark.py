"""`benchmark`."""

from typing import Any

import click

import switchopt
from switchopt.cli import options
from switchopt.cli.console import bar, say
from switchopt.instances.errors import InputError
from switchopt.results.plan_files import to_json


@click.command()
@click.argument("networks", nargs=-1)
@options.ids_option("-k", "ks", metavar="K,K", help="Numbers of switches.")
@options.ids_option("--methods", "--method", metavar="NAME,NAME", help="Heuristics [the paper's 13].")
@click.option("--repetitions", type=int, help="Of each method [20; in the paper preset, 1000 and 100].")
@click.option(
    "--preset",
    type=click.Choice(["paper", "bounds", "field", "utility", "rural", "speed", "calibration"]),
    help="The paper's whole experiment; the gaps on a set of networks; the speed ratios; or fits to seeded histories.",
)
@click.option("--milp-starts", is_flag=True, help="Also compare cold and warm MILP starts.")
@click.option("-o", "--output", metavar="FOLDER", default="benchmark-results", help="[benchmark-results]")
@options.time_limit("For each bound and each MILP [60].", 60.0)
@click.option("--jobs", type=int, help="Threads; 0 for every core [1 for heuristics, which are timed; else 0].")
@options.together(options.seed, options.scheduler, options.as_json, options.goal, options.model)
def benchmark(
    networks: tuple[str, ...], ks: tuple[str, ...] | None, preset: str | None, output: str, as_json: bool, **given: Any
) -> None:
    """Compare methods over networks, k and repetitions.

    It saves as it goes; run the same command again to resume.
    """
    study = options.take_study(given)
    if preset and (networks or ks):
        raise InputError("a preset chooses the networks and k itself")
    with bar("benchmark") as update:

        def progress(task: str, done: int, total: int) -> None:
            update(description=task, completed=done, total=total)

        if preset not in (None, "paper"):
            from switchopt.benchmarks.presets import run_preset

            summary = run_preset(preset, output, given["time_limit_s"], given["jobs"], progress)
        else:
            if preset == "paper":
                networks, ks = ("b4", "r6"), ("15", "20")
                given["repetitions"] = (1000, 100) if given["repetitions"] is None else given["repetitions"]
            if not networks or not ks or not all(k.isascii() and k.isdigit() for k in ks):
                raise InputError("give NETWORKS and whole numbers for -k (such as -k 15,20), or a --preset")
            chosen = {name: value for name, value in given.items() if value is not None}
            summary = switchopt.benchmark(
                networks, list(map(int, ks)), output, study=study, progress=progress, **chosen
            )
    if as_json:
        click.echo(to_json(summary.to_dict()), nl=False)
    else:
        say(f"{summary.markdown()}\nSaved in {output}")
