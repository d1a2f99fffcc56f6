"""`calibrate`."""

from typing import Any

import click

import switchopt
from switchopt.cli import options
from switchopt.cli.console import bar, say, show_table
from switchopt.results.plan_files import to_json


@click.command()
@click.option("--history", metavar="FILE", help="The table of indices or of events [the network's own].")
@click.option("-o", "--output", metavar="DESTINATION", required=True, help="The folder or .xlsx workbook to write.")
@click.option("--overwrite", is_flag=True, help="Replace a network that is there.")
@click.option("--years", type=float, help="The time that a history of events covers.")
@options.ids_option("--leave-out", help="Storm days and months: YYYY-MM-DD, YYYY-MM or MM.", metavar="DATE,DATE")
@click.option("--outside-saifi", type=float, default=0.0, help="Interruptions a year that no device could prevent [0].")
@click.option("--outside-saidi-h", type=float, default=0.0, help="Their hours [0].")
@options.as_json
@options.together(options.model, options.reading)
def calibrate(output: str, overwrite: bool, as_json: bool, leave_out: tuple[str, ...] | None, **given: Any) -> None:
    """Fit the failure data to an outage history, and write the fitted network."""
    inputs = options.take_inputs(given)
    with bar("calibrating"):
        found = switchopt.calibrate(inputs.network, leave_out=leave_out or (), study=inputs.study, **given)
    switchopt.save_network(found.network, output, overwrite=overwrite)
    if as_json:
        click.echo(to_json({"path": output} | found.to_dict()), nl=False)
        return
    show_table(found.tables()["feeders"])
    say(f"{found}.", "bold")
    for note in found.notes:
        say(f"Note: {note}")
    say(f"Wrote {output}")
