"""`evaluate` and `validate`."""

import sys
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

import switchopt
from switchopt.cli import options
from switchopt.cli.console import bar, say, show_table
from switchopt.instances.errors import some
from switchopt.results.plan_files import to_json

if TYPE_CHECKING:
    from switchopt.results.indices import Evaluation

VALIDATION_FAILED = 1


@click.command()
@options.given_plan
@click.option("--restoration", type=click.Choice(["optimal", "greedy"]), default="optimal", help="[optimal]")
@click.option("--by", type=click.Choice(["feeders", "load-points", "faults"]), default="feeders", help="[feeders]")
@click.option("--explain", "line", metavar="LINE", help="Tell what happens when this line fails.")
@click.option("--explain-bus", "bus", metavar="BUS", help="The same for a bus.")
@options.time_limit("Return the indices and their range after this long [a second or two for hard restorations].")
@options.together(options.risks, options.seed, options.as_json)
@options.together(options.model, options.reading)
def evaluate(restoration: Any, by: str, line: str | None, bus: str | None, as_json: bool, **given: Any) -> None:
    """The indices of a network, as it is or with new switches."""
    asked = options.take_risks(given)
    inputs = options.take_inputs(given)
    plan = (inputs.network, inputs.switches or ())
    evaluation = switchopt.evaluate(
        *plan,
        study=inputs.study,
        restoration=restoration,
        time_limit_s=given["time_limit_s"],
        seed=given["seed"],
        **asked,
    )
    stages = []
    if line is not None or bus is not None:
        stages = switchopt.explain(*plan, line=line, bus=bus, study=inputs.study, restoration=restoration)
    if as_json:
        told = {"explanation": [asdict(stage) | {"limit": stage.limit} for stage in stages]} if stages else {}
        click.echo(to_json(evaluation.to_dict() | told), nl=False)
        return
    say(f"{inputs.network.name} with {evaluation}", "bold")
    show_table(evaluation.tables()["system"])
    if not stages:
        show_table(evaluation.tables()[by.replace("-", "_")])
    if not stages:
        _show_risks(evaluation)
    for stage in stages:
        say(f"From {stage.start_h:g} h to {stage.end_h:g} h after the fault on {line or bus}", "bold")
        for title, names in (("Open", stage.opened), ("Close", stage.closed), ("Faulted", stage.black)):
            say(f"  {title:<9} {some(names, 12) or '-'}")
        say(f"  Restored  {stage.restored_kw:,.0f} kW  {some(stage.restored, 12)}")
        say(
            f"  Lost      {stage.lost_kw:,.0f} kW"
            + (f", with the healthy {some(stage.unserved, 12)}" * bool(stage.unserved))
        )
        say(f"  Limit     {stage.outcome}")
    for note in evaluation.notes:
        say(f"Note: {note}")


def _show_risks(evaluation: "Evaluation") -> None:
    if evaluation.cemi:
        say(
            "Customers with n or more interruptions: "
            + ", ".join(f"{n}: {evaluation.cemi[n]:.1%}" for n in range(1, 7))
        )
    spreads = [{"index": name} | own for name, own in (evaluation.yearly or {}).items()]
    show_table([{key: row.get(key) for key in max(spreads, key=len)} for row in spreads])
    if evaluation.leans_on:
        say("The rise in each index if one device alone always failed:")
        show_table(list(evaluation.leans_on))
    if evaluation.standard_error:
        say("Standard errors: " + ", ".join(f"{name} {error:.3g}" for name, error in evaluation.standard_error.items()))


@click.command()
@click.option("-k", type=int, help="Validate the plan that the MILP finds for this many switches.")
@options.given_plan
@options.time_limit("For the MILP, with -k [60].", 60.0)
@options.as_json
@options.together(options.goal, options.model, options.reading)
def validate(as_json: bool, **given: Any) -> None:
    """Cross-check the simulator and the MILP on a plan.

    Exits with 1 if they differ by more than the linearisation explains.
    """
    inputs = options.take_inputs(given)
    with bar("validating"):
        validation = switchopt.validate(inputs.network, inputs.switches, study=inputs.study, **given)
    if as_json:
        click.echo(to_json(validation.to_dict()), nl=False)
    else:
        say(f"Switches: {some(validation.switches, 40) or 'none'}")
        show_table(validation.tables()["faults"])
        say(str(validation), "bold")
    if not validation.ok:
        sys.exit(VALIDATION_FAILED)
