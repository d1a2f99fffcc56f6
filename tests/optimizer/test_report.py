import csv
import itertools
from contextlib import contextmanager
from dataclasses import replace

import pandapower.networks
import pytest
from playwright.sync_api import sync_playwright

from switchopt import (
    curve,
    evaluate,
    explain,
    from_pandapower,
    load_network,
    plot_curve,
    plot_network,
    sensitivity,
    solve,
    write_report,
)
from switchopt.report.layout import drawings

HOSTILE = "<script>document.title='run'</script>"
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture
def opened(chromium, tmp_path):
    """Writes a report and opens it. On leaving, it checks for console errors and network requests."""

    @contextmanager
    def open_report(result, **options):
        path, complaints = tmp_path / "report.html", []
        write_report(result, path, **options)
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
            page = browser.new_page(viewport={"width": 1300, "height": 1200})
            page.on("console", lambda message: complaints.append(message.text))
            page.on("pageerror", complaints.append)
            page.on("request", lambda request: request.url == path.as_uri() or complaints.append(request.url))
            page.goto(path.as_uri())
            yield page
            browser.close()
        assert complaints == []

    return open_report


def click_line(page, name):
    x, y = page.locator(f'#lines [data-id="{name}"]').evaluate(
        """path => {
            const point = path.getPointAtLength(0.85 * path.getTotalLength()).matrixTransform(path.getScreenCTM());
            return [point.x, point.y];
        }"""
    )
    page.mouse.click(x, y)


def check_story(page, stage):
    for area in ("black", "restored", "unserved"):
        drawn = page.locator(f".bus.{area}").evaluate_all("buses => buses.map(bus => bus.dataset.id)")
        assert tuple(drawn) == getattr(stage, area)
    assert page.inner_text("#lost-kw") == f"{stage.lost_kw:,.0f} kW"
    assert page.inner_text("#restored-kw") == f"{stage.restored_kw:,.0f} kW"
    assert page.inner_text("#opened") == ", ".join(stage.opened)
    assert page.inner_text("#closed") == (", ".join(stage.closed) or "none")
    assert page.inner_text("#limit") == stage.outcome


def check_labels_apart(page):
    boxes = page.locator("#marks text").evaluate_all(
        "texts => texts.map(text => text.getBBox()).map(at => [at.x, at.y, at.x + at.width, at.y + at.height])"
    )
    assert boxes
    for one, other in itertools.combinations(boxes, 2):
        assert min(one[2], other[2]) - max(one[0], other[0]) < 1 or min(one[3], other[3]) - max(one[1], other[1]) < 1


def test_clicking_each_line_of_b4_shows_what_the_simulator_gives(opened, b4):
    result, limits = solve(b4, 15), 0
    with opened(result) as page:
        assert page.inner_text("#verdict").startswith("Proven optimal")
        assert page.inner_text("#eens_kwh") == "12,300"
        assert set(page.locator("#marks text.strong").all_text_contents()) >= set(result.switches)
        check_labels_apart(page)
        for fault in result.after.faults:
            click_line(page, fault.id)
            assert page.inner_text("#story h3").startswith(f"Fault on line {fault.id}:")
            (stage,) = explain(b4, result.switches, line=fault.id)
            check_story(page, stage)
            limits += bool(stage.obstacles)
        assert limits > 0

        before = page.get_attribute("#world", "transform")
        page.click("#zoom-in")
        page.wait_for_function("old => document.getElementById('world').getAttribute('transform') != old", arg=before)
        check_labels_apart(page)

        with page.expect_download() as download:
            page.click("[data-csv=switches]")
        with download.value.path().open() as file:
            worth = {row["switch"]: float(row["worth_kwh"]) for row in csv.DictReader(file)}
    without = {name: evaluate(b4, sorted(set(result.switches) - {name})).eens_kwh for name in result.switches}
    assert worth == pytest.approx({name: eens_kwh - result.eens_kwh for name, eens_kwh in without.items()})


def test_each_stage_of_a_staged_restoration(opened):
    result = solve("rbts4", 10)
    with opened(result, curve_time_limit_s=0) as page:
        click_line(page, "S5")
        stages = explain("rbts4", result.switches, line="S5")
        assert page.locator("#story button").count() == len(stages) == 2
        for number, stage in enumerate(stages):
            page.locator("#story button").nth(number).click()
            check_story(page, stage)


def test_a_feeder_that_waits_for_its_switches_is_not_said_to_be_back():
    first, last = explain("rbts4", line="S5")
    assert first.lost_kw > last.lost_kw
    assert ("yet to be operated" in first.limit, last.limit) == (True, None)


def test_the_report_of_oberrhein_has_its_names_and_assumptions(opened):
    network = from_pandapower(pandapower.networks.mv_oberrhein())
    result, names = solve(network, 3, method="greedy"), {line.id: line.name for line in network.lines}
    with opened(result, curve_time_limit_s=0) as page:
        assert "0.065 failures/km/yr" in page.inner_text("header #placeholders")
        assert page.locator("#assumptions li").all_inner_texts() == list(network.warnings)
        for line in (switch.partition("@")[0] for switch in result.switches):
            assert f"{names[line]} ({line})" in page.inner_text("#switches")
        page.fill("#find", names[line])
        page.press("#find", "Enter")
        assert page.inner_text("#story h3").startswith(f"Fault on line {names[line]} ({line})")
        assert "black" not in page.inner_text("body").lower()
        assert page.locator("#world").bounding_box()["width"] > 0.85 * page.locator("#diagram").bounding_box()["width"]


def test_the_report_has_kinds_costs_gains_and_the_sensitivity(opened):
    result = solve("valley", budget=40000)
    found = sensitivity("valley", budget=40000, switches=result.switches, samples=5)
    with opened(result, curve_time_limit_s=3, sensitivity=found) as page:
        assert page.locator("#placeholders").count() == 0
        assert "new recloser" in page.inner_text("#legend")
        assert "Install a recloser, type auto, on " in page.inner_text("#switches")
        assert f"It costs {result.cost:,.0f}." in page.inner_text("#plan")
        assert float(page.inner_text("#maifi")) == pytest.approx(result.after.maifi, rel=0.005)
        assert page.locator("#shopping-list tbody tr").count() == len(result.tables()["shopping_list"])
        assert page.locator("#chosen-again tbody tr").count() == len(result.switches)
        assert "budget" in page.text_content("#curve")
        fills = [
            page.locator(f"#hours-{when} circle").evaluate_all("all => all.map(one => one.getAttribute('fill'))")
            for when in ("before", "after")
        ]
        assert len(fills[0]) == len(fills[1]) == len(result.after.load_points)
        assert fills[0] != fills[1]
        page.locator("#faults tbody tr").first.click()
        assert "Temporary faults" in page.inner_text("#story")


@pytest.fixture(scope="module")
def hostile(b4):
    def renamed(name):
        return {"B1": "<script>", "SP1": HOSTILE, "S7": "=<img src=x>$title"}.get(name, name)

    buses = [replace(bus, id=renamed(bus.id)) for bus in b4.buses]
    lines = [
        replace(line, id=renamed(line.id), from_bus=renamed(line.from_bus), to_bus=renamed(line.to_bus))
        for line in b4.lines
    ]
    return solve(replace(b4, buses=buses, lines=lines, name=f"</title>{HOSTILE}"), 15)


def test_the_users_text_stays_text(opened, hostile):
    with opened(hostile, curve_time_limit_s=1) as page:
        click_line(page, "S1")
        assert page.inner_text("#black-buses").startswith("<script>, LP1")
        assert page.title() == page.inner_text("h1") == f"15 switches for </title>{HOSTILE}"
        assert "=<img src=x>$title" in page.inner_text("#switches")
        assert (page.locator("script").count(), page.locator("img").count()) == (2, 0)


def test_results_show_in_a_notebook_and_become_tables(hostile):
    import pandas as pd

    assert "&lt;img" in hostile._repr_html_()
    assert "<script" not in hostile._repr_html_() + hostile.after._repr_html_()
    assert list(pd.DataFrame(hostile.tables()["switches"]).switch) == list(hostile.switches)


def test_the_largest_report_opens_and_stays_small(opened, data_file, tmp_path):
    result = solve(data_file("bus_10476_84.pos"), 500, method="greedy")
    with opened(result, curve_time_limit_s=0) as page:
        assert page.locator("#buses path").count() == 10_560
        check_labels_apart(page)
    assert (tmp_path / "report.html").stat().st_size < 20e6


@pytest.mark.parametrize("name", ["b4", "generated:2", "generated:700:1"])
def test_the_schematic_draws_no_line_over_a_bus(name):
    network = load_network(name)
    drawing = drawings(network)["schematic"]
    assert len(set(drawing.buses)) == len(network.buses)
    for line, path in zip(network.lines, drawing.paths, strict=True):
        for (x1, y1), (x2, y2) in () if line.normally_open else itertools.pairwise(path):
            inside = [
                (x, y) for x, y in drawing.buses if min(x1, x2) <= x <= max(x1, x2) and min(y1, y2) <= y <= max(y1, y2)
            ]
            assert set(inside) <= {path[0], path[-1]}


def test_the_plots(hostile, tmp_path):
    axes = plot_network(hostile)
    assert {text.get_text() for text in axes.texts} >= set(hostile.switches)
    axes.figure.savefig(tmp_path / "plan.png")
    found = curve("b4", 4)
    assert list(plot_curve(found).lines[0].get_ydata()) == [point.value for point in found.points]
