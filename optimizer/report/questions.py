"""The sections of the page that appear only when they were asked for, or have something to say."""

from html import escape

from switchopt.report.gains import COLOURS, Frame
from switchopt.report.tables import Tables
from switchopt.results.display import INDEX_NAMES, Table
from switchopt.results.result import Result
from switchopt.results.risks import Risks
from switchopt.results.schedule import Schedule

_WORST_SERVED, _NOTABLE_SHARE = 4, 0.01  # CEMI is shown if this share of the customers have that many interruptions.
_MOST_LISTED = 40


def section(title: str, body: str, name: str = "") -> str:
    return f"<section{f' id={name!r}' * bool(name)}><h2>{title}</h2>{body}</section>" * bool(body)


def _named(rows: Table) -> Table:
    return [row | {"index": INDEX_NAMES[row["index"]]} for row in rows]


def programme_html(schedule: Schedule, frame: Frame, tables: Tables) -> str:
    found, places = schedule.tables(), {place.id: place for place in schedule.last._places}
    marks = ""
    for year in schedule.years:
        colour = COLOURS[-1 - (year.year - 1) * (len(COLOURS) - 2) // max(len(schedule.years) - 1, 1)]
        for name in year.added:
            x, y = frame.at(frame.drawing.spot(places[name].line, places[name].place))
            marks += (
                f"<g><title>Year {year.year}: {escape(name)}</title><circle cx='{x}' cy='{y}' r='6' "
                f"fill='{colour}'/><text x='{x}' y='{y}'>{year.year}</text></g>"
            )
    words = (
        f"The load grows by {100 * schedule.growth:g}% a year, and each year counts {100 * schedule.discount:g}% "
        "less than the one before. The rest of this page shows the last year."
    )
    hidden = ("from", "to", "on", "action", "at", "item", "name")
    years = tables.html("years", found["years"], len(schedule.years), ("value", "caidi_h", "asai"))
    figure = frame.figure("programme-map", "The year in which each device is bought", marks)
    purchases = tables.html("purchases", found["programme"], _MOST_LISTED, hidden)
    body = f"<p class='muted'>{words}</p>{years}<div class='maps'>{figure}</div>{purchases}"
    return section("The programme", body, "programme")


def worst_served_html(result: Result, tables: Tables) -> str:
    rows = result.tables().get("cemi", [])
    if not rows or rows[_WORST_SERVED - 1]["before"] < _NOTABLE_SHARE:
        return ""
    shown = [{"interruptions": row["n"], "share_before": row["before"], "share_after": row["after"]} for row in rows]
    words = "<p class='muted'>The share of the customers who lose supply at least so many times in a year (CEMI).</p>"
    return section("The worst served", words + tables.html("cemi", shown, 6), "worst-served")


def risks_html(risks: Risks, tables: Tables) -> str:
    found = risks.tables()
    body = f"<p>{escape(str(risks))}</p>"
    if found["yearly"]:
        body += "<p class='muted'>One year in twenty is below P5, and one in twenty above P95.</p>" + tables.html(
            "yearly", _named(found["yearly"])
        )
    if found["with_failures"]:
        body += tables.html("with-failures", _named(found["with_failures"]))
        body += (
            "<h3>The devices that it leans on most</h3><p class='muted'>The rise in each "
            "index if that device alone always failed.</p>"
        )
        body += tables.html("leans-on", found["leans_on"])
    return section("What could go worse", body, "risks")
