"""Options that several commands share, and what they are turned into."""

import csv
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import click

from switchopt.instances.errors import InputError, log
from switchopt.instances.formats.assumptions import KM_PER_UNIT, Assumptions
from switchopt.instances.loading import load_catalogue, load_network
from switchopt.instances.network import Network
from switchopt.instances.question.study import Study
from switchopt.results.plan_files import load_plan

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _split_ids(_: object, __: object, values: tuple[str, ...]) -> tuple[str, ...] | None:
    """Commas part the ids; one that holds a comma goes in double quotes, as in CSV."""
    rows = (
        next(csv.reader([value.replace("\n", ",").replace("\r", "")], skipinitialspace=True), []) for value in values
    )
    return tuple(name.strip() for row in rows for name in row if name.strip()) if values else None


def ids_option(*names: str, help: str, metavar: str = "ID,ID") -> Decorator:
    return click.option(*names, metavar=metavar, multiple=True, callback=_split_ids, help=help)


_PER_KM, _PER_OHM = (".json", ".xlsx", ".dss", "GIS"), (".m", ".pos")
# For each field of `Assumptions`: the files that it applies to, and what it means.
_ASSUMED = {
    "overhead_failure_rate": (_PER_KM, "failures per km and year of overhead line"),
    "overhead_repair_h": (_PER_KM, "hours to repair one"),
    "cable_failure_rate": (_PER_KM, "failures per km and year of cable"),
    "cable_repair_h": (_PER_KM, "hours to repair one"),
    "manual_switching_h": (_PER_KM, "hours to operate an existing switch"),
    "temporary_h": ((".dss",), "hours that a temporary fault lasts if no recloser clears it"),
    "source_v_pu": ((*_PER_KM, ".m"), "voltage held at the source busbars"),
    "sources": ((*_PER_KM, ".m"), "the buses at which the study starts"),
    "failure_data": ((".dss",), "what the script sets, or the defaults of OpenDSS too"),
    "length_unit": ((".dss",), "of lines that state none"),
    "failure_rate_per_ohm": (_PER_OHM, "failures a year per ohm of resistance"),
    "feeders": (("GIS",), "the feeders of a BDGD to read"),
    "substations": (("GIS",), "the substations of a BDGD to read"),
    "repair_h": (_PER_OHM, "hours to repair a line"),
}
_CHOICES = {"failure_data": ["script", "opendss"], "length_unit": list(KM_PER_UNIT)}


def _assumption(name: str) -> Decorator:
    (suffixes, meaning), default, flag = _ASSUMED[name], getattr(Assumptions(), name), f"--{name.replace('_', '-')}"
    text = f"{' '.join(suffixes)}: {meaning}" + (f" [{default}]." if default or default == 0 else ".")
    if isinstance(default, tuple):
        return ids_option(flag, help=text, metavar="BUS,BUS" if name == "sources" else "ID,ID")
    return click.option(flag, type=click.Choice(_CHOICES[name]) if name in _CHOICES else float, help=text)


reading = together(
    click.argument("network"),
    click.option("--encoding", help="Of text files that are neither Unicode nor Windows-1252."),
    ids_option("--open", help="Lines or switches that are normally open, although the file has them closed."),
    click.option("--open-loops", is_flag=True, default=None, help="Open each closed loop, and say where."),
    click.option("--problems", metavar="FILE.gpkg|.geojson", help="GIS: write the islands, loops and loose ends."),
    *map(_assumption, _ASSUMED),
)
model = together(
    click.option(
        "--placement", type=click.Choice(["middle", "upstream"]), help="Of a new switch on its line [middle]."
    ),
    click.option("--ties/--no-ties", "use_ties", default=None, help="Whether ties may restore load [yes]."),
    click.option("--v-min", "v_min_pu", type=float, help="Lowest voltage after restoration, in pu [0.9]."),
    click.option("--load-scale", type=float, help="Factor on every load [1]."),
    click.option("--switch-kind", type=click.Choice(["remote", "manual"]), help="Of new switches [remote]."),
    click.option("--switching-h", type=float, help="Hours to operate a new switch [remote 0, manual 1]."),
    click.option("--momentary-min", type=float, help="Longest outage that SAIFI leaves out, in minutes [5]."),
    click.option("--load-factor", type=float, help="Average load as a share of p_kw, where none is given [1]."),
    click.option("--fuse-saving/--no-fuse-saving", default=None, help="Whether reclosers trip before fuses [no]."),
    click.option("--value-per-interruption", type=float, help="Money for each customer and interruption [0]."),
    click.option("--value-per-customer-hour", type=float, help="Money for each customer and hour off [0]."),
    click.option("--catalogue", metavar="FILE", help="The price list, in place of the network's own."),
)
goal = together(
    click.option("--objective", type=click.Choice(["eens", "saidi", "saifi", "cost"]), help="What to minimise [eens]."),
    click.option("--value-of-lost-load", "--voll", type=float, help="Per kWh, for the objective cost."),
    click.option("--annuity", type=float, help="Share of a switch's cost that is paid each year [1]."),
    click.option("--switch-cost", type=float, help="Of a switch on a line that has no cost of its own."),
    click.option("--max-in-series", type=int, help="The most reclosers on any path from a source."),
    ids_option("--force", help="Switches that the plan must hold."),
    ids_option("--forbid", help="Switches or lines that the plan must not hold."),
)
given_plan = together(
    ids_option("--switches", help="The new switches."),
    click.option("--plan", metavar="PLAN.json", help="A saved plan. Its settings apply unless overridden."),
    click.option("--ignore-fingerprint", is_flag=True, help="Use the plan although the network's data has changed."),
)
count = click.option("-k", type=int, help="Number of switches.")
budget = click.option("--budget", type=float, help="Money to spend, in place of -k.")
seed = click.option("--seed", type=int, default=0, help="The same seed gives the same plan [0].")
jobs = click.option("--jobs", type=int, default=0, help="Threads; 0 for every core [0].")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run the starts and the proof on this Dask cluster.")
spreads = together(
    click.option(
        "--rate-spread", type=float, default=2.0, help="95th percentile of the factor on each failure rate [2]."
    ),
    click.option("--load-spread", type=float, default=1.2, help="The same for each load [1.2]."),
    click.option("--from-fit", is_flag=True, help="Draw the rates from the uncertainty that calibrate left."),
)
risks = together(
    click.option("--years", type=int, help="Draw this many years, for the spread of the indices."),
    click.option("--limit-saifi", type=float, help="With --years: give the chance of a year above this SAIFI."),
    click.option("--limit-saidi-h", type=float, help="The same for SAIDI."),
    click.option("--limit-eens-kwh", type=float, help="The same for EENS."),
    click.option("--failure-to-operate", type=float, metavar="Q", help="The chance that a device fails on demand [0]."),
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")

export = click.option(
    "--export",
    "exports",
    metavar="FILE.xlsx|.gpkg|.geojson",
    multiple=True,
    help="Write the result tables, or a map for a GIS.",
)


def time_limit(help: str, default: float | None = None) -> Decorator:
    return click.option("--time-limit", "time_limit_s", type=float, default=default, metavar="SEC", help=help)


@dataclass(frozen=True)
class Inputs:
    network: Network
    study: Study
    switches: tuple[str, ...] | None
    saved_budget: float | None


def _take(options: dict[str, Any], kind: type) -> dict[str, Any]:
    values = {spec.name: options.pop(spec.name, None) for spec in fields(kind)}
    return {name: value for name, value in values.items() if value is not None}


def take_study(options: dict[str, Any], base: Study = Study(), encoding: str | None = None) -> Study:
    settings = _take(options, Study)
    if "catalogue" in settings:
        settings["catalogue"] = load_catalogue(settings["catalogue"], encoding=encoding)
    return replace(base, **settings)


def take_risks(options: dict[str, Any]) -> dict[str, Any]:
    """The arguments for `risks` or `evaluate`, or none if neither question is asked. Call it before `take_inputs`."""
    limits = {
        name: limit for name in ("saifi", "saidi_h", "eens_kwh") if (limit := options.pop(f"limit_{name}")) is not None
    }
    years, chance = options.pop("years"), options.pop("failure_to_operate")
    if years is None and chance is None and not limits:
        return {}
    from switchopt.results.evaluation import check_risks  # brings in numba

    asked = {"years": years, "limits": limits, "failure_to_operate": chance or 0.0}
    if chance is not None and options["manual_switching_h"] is not None:
        asked["manual_switching_h"], options["uses_manual_h"] = options["manual_switching_h"], True
    check_risks(**asked)
    return asked


def take_inputs(options: dict[str, Any]) -> Inputs:
    """Remove the shared options from a command's keyword arguments, and load what they name."""
    source, assumed = options.pop("network"), _take(options, Assumptions)
    encoding = options.pop("encoding")
    network = load_network(
        source, encoding=encoding, assumptions=Assumptions(**assumed), problems=options.pop("problems")
    )
    kind = Path(source).suffix.casefold().replace(".txt", ".dss")
    if kind != ".pos" and network._origin is None:
        kind = "our own"
    elif kind not in (*_PER_KM, *_PER_OHM):
        kind = "GIS"
    used = ["manual_switching_h"] * options.pop("uses_manual_h", False)
    for name in (name for name in assumed if name in _ASSUMED and name not in used):
        if kind not in _ASSUMED[name][0]:
            log.warning(f"--{name.replace('_', '-')} does not apply to this kind of file, and is ignored")
    switches, path, unchecked = (options.pop(name, None) for name in ("switches", "plan", "ignore_fingerprint"))
    if network.catalogue or options.get("catalogue"):
        for name in (name for name in ("switch_kind", "switching_h", "switch_cost") if options.get(name) is not None):
            log.warning(f"--{name.replace('_', '-')} is ignored, since the catalogue takes its place")
    if path is None:
        return Inputs(network, take_study(options, encoding=encoding), switches, None)
    if switches is not None:
        raise InputError("give --switches or --plan, not both")
    saved = load_plan(path, None if unchecked else network)
    return Inputs(network, take_study(options, saved.study, encoding), saved.switches, saved.budget)
