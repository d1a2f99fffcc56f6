"""`convert` and `report`."""

from dataclasses import asdict
from functools import partial
from typing import Any

import click

import switchopt
from switchopt.cli import options
from switchopt.cli.console import counting, say, watching
from switchopt.cli.saving import check_outputs, save_all
from switchopt.instances.errors import InputError
from switchopt.results.plan_files import to_json


@click.command()
@options.reading
@click.argument("destination")
@click.option("--overwrite", is_flag=True, help="Replace a network that is there.")
@options.as_json
def convert(destination: str, overwrite: bool, as_json: bool, **given: Any) -> None:
    """Write any network as a folder of CSV files, or a .xlsx workbook."""
    network = options.take_inputs(given).network
    switchopt.save_network(network, destination, overwrite=overwrite)
    counts = {table: len(getattr(network, table)) for table in ("buses", "lines", "devices")}
    comparison = network._origin and network._origin.comparison
    if as_json:
        found = {"load_kw": network.load_kw, "comparison": comparison and asdict(comparison)}
        click.echo(to_json({"path": destination, **counts, **found}), nl=False)
    else:
        for text, _ in comparison.lines() if comparison else ():
            say(f"Checked: {text}.")
        say(f"Wrote {destination}: " + ", ".join(f"{count:,} {table}" for table, count in counts.items()))


@click.command()
@click.option("-o", "--output", metavar="FILE.html", required=True, help="The page to write.")
@options.together(options.count, options.budget, options.given_plan)
@options.time_limit("For the plan and its bound [60].", 60.0)
@click.option("--curve-time-limit", type=float, default=20.0, metavar="SEC", help="0 leaves the curve out [20].")
@click.option("--samples", type=int, default=0, help="Add the sensitivity, from this many versions of the data [0].")
@options.together(options.spreads, options.risks, options.export)
@options.together(options.seed, options.jobs, options.as_json, options.goal, options.model, options.reading)
def report(
    output: str, k: int | None, budget: float | None, curve_time_limit: float, seed: int, as_json: bool, **given: Any
) -> None:
    """Write one self-contained page on a plan: a given one, or the best for -k."""
    exports, samples = given.pop("exports"), given.pop("samples")
    spreads = {name: given.pop(name) for name in ("rate_spread", "load_spread", "from_fit")}
    check_outputs([output], exports)
    of_risks = options.take_risks(given)
    inputs = options.take_inputs(given)
    if inputs.switches is not None and k is not None:
        raise InputError("give -k or a plan, not both")
    with watching(None) as progress:
        given |= {"study": inputs.study, "progress": progress}
        if inputs.switches is None:
            result = switchopt.solve(inputs.network, k, budget=budget, seed=seed, **given)
        else:
            money = inputs.saved_budget if budget is None else budget
            result = switchopt.assess(inputs.network, inputs.switches, budget=money, **given)
    found, risks = None, switchopt.risks(result, **of_risks) if of_risks else None
    if samples and not result.interrupted:
        with counting() as count:
            asked: dict[str, Any] = {
                "switches": result.switches,
                "budget": result.budget,
                "study": result.study,
                "seed": seed,
            }
            found = switchopt.sensitivity(
                inputs.network, samples=samples, jobs=given["jobs"], progress=count, **asked, **spreads
            )

    def write_page(path: str) -> None:
        with watching(None) as progress:
            switchopt.write_report(
                result,
                path,
                curve_time_limit_s=curve_time_limit,
                jobs=given["jobs"],
                progress=progress,
                sensitivity=found,
                risks=risks,
            )

    if not as_json:
        say(str(result))
    save_all(
        [
            *((path, partial(switchopt.export_result, result, sensitivity=found, risks=risks)) for path in exports),
            (output, write_page),
        ]
    )
    if as_json:
        click.echo(
            to_json(
                result.to_dict()
                | {"path": output, "sensitivity": found and found.to_dict(), "risks": risks and risks.to_dict()}
            ),
            nl=False,
        )
    else:
        say(f"Wrote {', '.join([output, *exports])}")
