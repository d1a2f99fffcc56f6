"""The worth of each device on a report's page."""

import _thread
import time
from dataclasses import replace
from pathlib import Path

import pytest
from factories import random_question, some_seeds

from switchopt import Study, evaluate, solve, write_report
from switchopt.models.clock import Clock
from switchopt.report import worth
from switchopt.report.worth import worth_of_switches


@pytest.mark.parametrize("planning", [False, True])
@pytest.mark.parametrize("seed", some_seeds(36))
def test_a_device_is_worth_what_the_index_rises_by_without_it(seed, planning):
    network, study, limit = random_question(seed, planning=planning)
    result = solve(network, **limit, study=study, method="greedy")
    index = {"saidi": "saidi_h", "saifi": "saifi"}.get(study.objective, "eens_kwh")

    def value_without(left_out):
        switches = [own for own in result.switches if own != left_out]
        return getattr(evaluate(network, switches, study=replace(study, objective="eens")), index)

    rises = {own: value_without(own) - value_without(None) for own in result.switches}
    assert worth_of_switches(result, Clock(), 2) == pytest.approx(rises, abs=1e-7)


def test_ctrl_c_ends_the_search_for_worths_and_the_page_is_still_written(monkeypatch, tmp_path):
    rises, feeders = worth._rises, []

    def interrupted_at_the_second_feeder(search, part):
        feeders.append(part)
        if len(feeders) == 2:
            _thread.interrupt_main()
            while not search.out_of_time:
                time.sleep(0.01)
        return rises(search, part)

    monkeypatch.setattr(worth, "_rises", interrupted_at_the_second_feeder)
    write_report(solve("b4", 15, study=Study(use_ties=False)), tmp_path / "page.html", jobs=1)
    page = (tmp_path / "page.html").read_text()
    assert f"the worth of {15 - len(feeders[0][1])} of them" in page
    assert "larger budget" not in page


@pytest.mark.parametrize("command", ["solve b4 -k 2 --report page.html", "report b4 -k 2 -o page.html"])
def test_a_page_after_ctrl_c_has_quick_worths_but_no_curve(cli, monkeypatch, command):
    monkeypatch.setattr("switchopt.solve", lambda *given, **named: solve(*given, **named)._with(interrupted=True))
    assert cli(command).status == 0
    page = Path("page.html").read_text()
    assert ("larger budget" in page, "Worth (kWh/yr)" in page, "left no time" in page) == (False, True, False)
