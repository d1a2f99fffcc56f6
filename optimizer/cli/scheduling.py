"""`schedule`."""

from functools import partial
from typing import Any

import click

import switchopt
from switchopt.cli import options
from switchopt.cli.console import say, show_table, watching
from switchopt.cli.saving import check_outputs, save_all
from switchopt.instances.errors import InputError
from switchopt.results.plan_files import to_json


@click.command()
@click.option("--budgets", metavar="B1,B2,...", required=True, help="The money for each year.")
@click.option("--growth", type=float, default=0.0, help="Of the load each year, such as 0.03 [0].")
@click.option("--discount", type=float, default=0.0, help="The yearly rate at which later years count less [0].")
@options.time_limit("For the whole programme [300].", 300.0)
@click.option("--gap", type=float, default=0.0, help="Stop proving at this relative gap [0].")
@click.option("-o", "--output", metavar="PLAN.json", help="Save the plan of the last year.")
@click.option("--report", metavar="FILE.html", help="Write a report.")
@options.together(options.export, options.seed, options.jobs, options.as_json)
@options.together(options.goal, options.model, options.reading)
def schedule(
    budgets: str, output: str | None, report: str | None, exports: tuple[str, ...], as_json: bool, **given: Any
) -> None:
    """What to buy in which year, and how far from the best possible that programme is.

    Ctrl-C returns the best programme so far.
    """
    check_outputs((output, report), exports)
    texts = budgets.split(",")
    if any(len(text) > 1 and text.startswith("0") and text.isdigit() for text in texts):
        raise InputError(f"--budgets {budgets}: commas part the years, so write each sum without them")
    try:
        sums = [float(text) for text in texts]
    except ValueError as error:
        raise InputError(f"--budgets must be sums of money with commas between them, not {budgets!r}") from error
    inputs = options.take_inputs(given)
    with watching(None) as progress:
        found = switchopt.schedule(inputs.network, sums, study=inputs.study, progress=progress, **given)

    def show(_: str) -> None:
        if as_json:
            click.echo(to_json(found.to_dict()), nl=False)
            return
        tables = found.tables()
        show_table([row | {"instruction": None} for row in tables["programme"]])
        show_table(tables["years"])
        say(f"Value        {found.value:,.4f}\nLower bound  {found.lower_bound:,.4f}\nGap          {found.gap:.2%}")
        say(str(found), "bold")
        for note in found.last.notes:
            say(f"Note: {note}")

    writers = [(path, partial(switchopt.export_result, found)) for path in exports]
    save_all(
        [
            (output, found.last.save),
            ("stdout", show),
            *writers,
            (report, partial(switchopt.write_report, found, curve_time_limit_s=0)),
        ]
    )
