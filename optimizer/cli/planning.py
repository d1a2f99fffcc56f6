"""`solve` and `curve`."""

from __future__ import annotations

import time
from functools import cache
from typing import TYPE_CHECKING, Any

import click

import switchopt
from switchopt.cli import options
from switchopt.cli.console import say, show_table, watching
from switchopt.cli.saving import check_outputs, save_all
from switchopt.instances.errors import InputError
from switchopt.instances.files import check_writable, write_text
from switchopt.instances.formats.tables.csv_folder import csv_text
from switchopt.results.display import INDEX_NAMES, OBJECTIVE_WORDS, as_grid
from switchopt.results.plan_files import to_json
from switchopt.results.wording import calibrated_to, placeholders

if TYPE_CHECKING:
    from switchopt.results.result import Result
    from switchopt.results.risks import Risks

_NOTABLE_RANGE = 0.01


@click.command()
@options.count
@options.budget
@click.option("--target", type=float, help="Find the cheapest plan whose objective is at most this.")
@click.option("--method", default="auto", help="auto, exact, milp, iscpr, greedy, or one like spl-splbi [auto].")
@options.seed
@click.option("--starts", type=int, help="Of the heuristic.")
@options.time_limit("Return the best plan and bound after this long [60 for auto, else none].")
@click.option("--gap", type=float, default=0.0, help="Stop proving at this relative gap, such as 0.01 [0].")
@options.jobs
@options.scheduler
@click.option("--warm-start", metavar="PLAN|METHOD|none", help="What to start from [iscpr].")
@click.option("--alpha", type=float, default=0.5, help="Share of the best that sgr draws from [0.5].")
@click.option("--beta", type=float, default=0.1, help="Share in a sample [0.1].")
@click.option("--solver", default="highs", help="For the MILP: any solver that Pyomo knows [highs].")
@click.option(
    "--route",
    type=click.Choice(["any", "stages", "feeders", "faults", "cuts"]),
    default="any",
    help="Of the proof [any].",
)
@click.option("-o", "--output", metavar="PLAN.json", help="Save the plan.")
@click.option("--report", metavar="FILE.html", help="Write a report.")
@options.export
@click.option("--write-model", metavar="FILE.lp|.mps", help="Write the MILP.")
@options.risks
@options.as_json
@options.together(options.goal, options.model, options.reading)
def solve(
    output: str | None,
    report: str | None,
    write_model: str | None,
    exports: tuple[str, ...],
    as_json: bool,
    **given: Any,
) -> None:
    """Place k switches, and say how far from the best possible they are.

    Ctrl-C returns the best plan so far.
    """
    began = time.perf_counter()
    check_outputs((output, report, write_model), exports)
    asked = options.take_risks(given)
    inputs, solver = options.take_inputs(given), switchopt.solve
    if write_model:
        switchopt.Milp(inputs.network, given["k"], budget=given["budget"], study=inputs.study).write(write_model)
    if (limit_s := given["time_limit_s"]) and limit_s > 0:  # reading the network counts too
        given["time_limit_s"] = max(limit_s - (time.perf_counter() - began), limit_s / 2)
    with watching(limit_s, given["starts"]) as progress:
        result = solver(inputs.network, study=inputs.study, progress=progress, **given)

    @cache
    def find_risks() -> Risks | None:  # This waits until the plan is saved, since it can take a while.
        return switchopt.risks(result, **asked) if asked else None

    def show(_: str) -> None:
        risks = find_risks()
        if as_json:
            click.echo(to_json(result.to_dict() | ({"risks": risks.to_dict()} if risks else {})), nl=False)
            return
        show_result(result)
        if risks:
            show_risks(risks)

    def export(path: str) -> None:
        switchopt.export_result(result, path, risks=find_risks())

    def write_report(path: str) -> None:
        with watching(None) as progress:
            switchopt.write_report(result, path, jobs=given["jobs"], progress=progress, risks=find_risks())

    save_all([(output, result.save), ("stdout", show), *((path, export) for path in exports), (report, write_report)])


def show_risks(risks: Risks) -> None:
    for rows in risks.tables().values():
        show_table(rows)
    say(str(risks))


def show_result(result: Result) -> None:
    tables, (name, unit) = result.tables(), OBJECTIVE_WORDS[result.study.objective]
    say(f"{len(result.switches)} {result._noun} for {result.network.name}", "bold")
    show_table(tables["switches"])
    show_table(tables.get("shopping_list", []))
    show_table([row | {"index": INDEX_NAMES[row["index"]]} for row in tables["indices"] if row["before"] is not None])
    say(f"{name:<12} {result.value:,.4f} {unit}", "bold")
    if result.lower_bound is not None:
        say(f"Lower bound  {result.lower_bound:,.4f} {unit}, from {result.bound_source}")
        say(f"Gap          {result.gap:.2%}")
    if result.milp_objective is not None:
        start = {True: "accepted", False: "rejected", None: "not used or not reported"}[result.warm_start_accepted]
        say(f"MILP         {result.milp_objective:,.4f} {unit}; warm start {start}")
    if result.switches and result.cost is not None:
        say(f"Outlay       {result.cost:,.2f}")
    if result.cost_lower_bound is not None:
        say(f"Lower bound  {result.cost_lower_bound:,.10g}, from {result.bound_source}")
        say(f"Gap          {result.gap:.2%}")
    if result.yearly_saving is not None:
        payback = (
            "" if result.payback_years is None else f", which pays the outlay back in {result.payback_years:.1f} years"
        )
        say(f"Saving       {result.yearly_saving:,.2f} a year{payback}")
    ending = ", interrupted" if result.interrupted else ""
    say(f"Method       {result.method}: {result.evaluations:,} evaluations in {result.seconds:.2f} s{ending}")
    say(result.verdict, "bold")
    if words := calibrated_to(result.network):
        say(words)
    if placeholders(result.network):
        say("The failure data are placeholders, not yours: see the warnings.")
    for note in result.notes:
        say(f"Note: {note}")
    if (before := result.before.eens_range_kwh) and before[0] < (1 - _NOTABLE_RANGE) * before[1]:
        say(f"Note: before the plan, the true EENS lies between {before[0]:,.7g} and {before[1]:,.7g}; see evaluate")


@click.command()
@click.option("-k", type=int, help="The largest number of switches.")
@click.option("--budget", type=float, help="The largest sum of money, in place of -k.")
@click.option("--step", type=float, help="Between the points [1 switch, or a tenth of the budget].")
@options.seed
@options.time_limit("For the whole curve [120].", 120.0)
@options.jobs
@click.option("-o", "--output", metavar="FILE.csv", help="Save the table.")
@options.as_json
@options.together(options.goal, options.model, options.reading)
def curve(output: str | None, as_json: bool, **given: Any) -> None:
    """The best value, its bound and its gain for each k, or for each budget."""
    if output:
        check_writable(output)
        if not output.lower().endswith(".csv"):
            raise InputError(f"{output}: a curve is saved as .csv; --json prints it as JSON")
    inputs = options.take_inputs(given)
    with watching(None) as progress:
        found = switchopt.curve(inputs.network, study=inputs.study, progress=progress, **given)
    rows = found.tables()["points"]
    if as_json:
        click.echo(to_json(found.to_dict()), nl=False)
    else:
        say(str(found), "bold")
        show_table([row | {"gap": f"{row['gap']:.2%}", "switches": None} for row in rows])
    if output:
        write_text(output, csv_text(as_grid(rows)))
