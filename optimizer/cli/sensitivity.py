"""`sensitivity`."""

from typing import Any

import click

import switchopt
from switchopt.cli import options
from switchopt.cli.console import counting, say, show_table
from switchopt.instances.errors import some
from switchopt.results.plan_files import to_json


@click.command()
@options.together(options.count, options.budget, options.given_plan)
@click.option("--samples", type=int, default=100, help="Versions of the data to solve [100].")
@options.spreads
@options.time_limit("For each sample [10].", 10.0)
@options.together(options.seed, options.jobs, options.scheduler, options.as_json)
@options.together(options.goal, options.model, options.reading)
def sensitivity(budget: float | None, as_json: bool, **given: Any) -> None:
    """Would the plan change if the failure rates and loads were different?

    Ctrl-C returns the samples so far.
    """
    inputs = options.take_inputs(given)
    given |= {
        "switches": inputs.switches,
        "study": inputs.study,
        "budget": inputs.saved_budget if budget is None else budget,
    }
    with counting() as progress:
        found = switchopt.sensitivity(inputs.network, progress=progress, **given)
    if as_json:
        click.echo(to_json(found.to_dict()), nl=False)
        return
    tables = found.tables()
    noun = "devices" if inputs.study.catalogue or inputs.network.catalogue else "switches"
    say(f"{len(found.switches)} {noun} for {inputs.network.name}", "bold")
    show_table(
        [
            {"switch": row["switch"], "chosen again": f"{row['frequency']:.0%}", "stand-ins": row["stand_ins"]}
            for row in tables["devices"]
        ]
    )
    show_table(
        [
            {
                f"regret, {share}%": regret if regret is None else f"{regret:.2%}"
                for share, regret in found.regret_percentiles.items()
            }
        ]
    )
    show_table(tables["failed"])
    say(str(found), "bold")
    if found.better_plan:
        say(f"That plan: {some(found.better_plan.switches, 200)}")
    for note in found.notes:
        say(f"Note: {note}")
