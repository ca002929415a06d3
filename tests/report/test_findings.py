"""What reports tell their reader: bottlenecks, units, whose bound is whose, and cost against effort."""

import re
import warnings
from dataclasses import replace

import heated_rooms
import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.text import Text
from synthetic_results import HOSTILE, make_run

import dmpc_pyomo as dmpc
from dmpc_pyomo.report.bottlenecks import account, bottlenecks
from dmpc_pyomo.report.page import comparison_report, run_report
from dmpc_pyomo.report.panels.comparison import comparison_sections
from dmpc_pyomo.report.panels.panel import Bound, Line, Panel
from dmpc_pyomo.report.panels.sections import PAGE
from dmpc_pyomo.report.scoreboard import scores, verdict


@pytest.fixture(autouse=True)
def without_plotly(monkeypatch):
    monkeypatch.setattr("plotly.offline.get_plotlyjs", str)


@pytest.fixture(scope="module")
def run():
    return dmpc.simulate(heated_rooms.build())


def test_the_bottleneck_is_the_cold_spell_and_its_users_add_up(run):
    (boiler,) = bottlenecks(run)
    assert boiler.periods == [(4, 10)]
    heat = run.trajectories.loc[4:9].filter(regex=r"\.heat$").sum()
    np.testing.assert_allclose(boiler.shares(), 100 * heat / heat.sum())
    page = run_report(run)
    assert "was the bottleneck in 6 of 16 samples, from 4 to 10 h. One more kW" in page
    assert f"room[hall] {boiler.shares().iloc[0]:.3g} %" in page


@pytest.mark.parametrize("fans", [False, True])
def test_the_saving_is_near_that_of_a_run_with_more_capacity(fans):
    less, more = (dmpc.simulate(heated_rooms.build(boiler, fans)) for boiler in (70, 70.1))
    assert bottlenecks(less)[0].saving == pytest.approx((less.cost - more.cost) / 0.1, rel=0.1)


def test_a_resource_with_room_to_spare_saves_nothing():
    run = dmpc.simulate(heated_rooms.build(boiler=200), 6)
    assert account(run, bottlenecks(run)[0]).startswith("was never the bottleneck")


def test_a_record_of_the_first_release_says_what_it_lacks():
    run = make_run(trouble=False)
    words = account(run, bottlenecks(run)[0])
    assert "at least" in words and "does not say who used it" in words


@pytest.mark.slow
def test_a_plot_has_the_title_units_disturbances_and_owners_of_bounds(run):
    figure = run.plot()
    texts = {text.get_text() for text in figure.findobj(Text)}
    assert figure.get_suptitle().startswith("Hot water (line 2.1), price")
    assert {"K", "kW", "cost per kW", "time [h]", "outside", "a disturbance changes", "bottleneck"} <= texts
    assert {"max of room[hall]", "max of room[office]", "min of all"} <= texts
    assert run.summary()["flowsheet"] == "Hot water (line 2.1)"


def test_the_labels_of_close_bounds_stand_apart():
    panel = Panel("", [Line(np.arange(2), np.array([0.0, 10.0]))], [Bound(9), Bound(9.5), Bound(10), Bound(0)])
    assert [place for _, place in panel.bounds_in_view()] == [1, 1, 2 / 3, 1 / 3]


@pytest.mark.slow
def test_missing_glyphs_give_one_plain_warning(tmp_path, monkeypatch, caplog):
    own = [font for font in font_manager.fontManager.ttflist if font.name == "DejaVu Sans"]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dmpc.Comparison([make_run(["反応器", "蒸留塔"], 2, states=["x"])]).save(tmp_path / "out")
    assert not [one for one in caught if "Glyph" in str(one.message)]
    assert caplog.text.count("No installed font") == 1


@pytest.fixture
def rivals():
    """Two that agree, a dearer one, and a cheap one that breaks a bound."""
    runs = {name: make_run(strategy=name, trouble=False) for name in ("slow", "quick", "cheat")}
    runs["dear"] = make_run(strategy="dear", speed=0.9, trouble=False)
    runs["slow"].steps["seconds"] *= 10
    runs["quick"].cost *= 1 + 1.5e-7
    runs["cheat"] = replace(runs["cheat"], cost=runs["cheat"].cost / 2)
    runs["cheat"].trajectories.loc[3.0, "unit[1].level"] = 2.5
    return runs


def test_a_comparison_leads_with_cost_effort_and_who_broke_a_limit(rivals):
    board = scores(rivals)
    assert list(board.index) == ["quick", "slow", "dear", "cheat"]
    lowest, quickest, broken = verdict(board)
    assert lowest.startswith("quick and slow reached the lowest cost without breaking a limit")
    assert quickest.startswith("Of these, quick")
    assert broken == "cheat broke 1 limit: unit[1].level. Its lower cost is no gain."
    assert re.findall("<h2>(.*?)</h2>", comparison_report(rivals))[:2] == ["Cost against effort", "Limits broken"]


def test_strategies_that_agree_share_one_named_line_and_round_off_is_not_shown(rivals):
    del rivals["cheat"]
    states = next(section for section in comparison_sections(rivals, PAGE) if section.title == "States")
    assert [line.label for line in states.panels[0].lines if line.role == "value"] == ["slow = quick", "dear"]
    page = comparison_report(rivals)
    assert "&lt; 0.01 %" in page and not re.search(r"\de-\d+( %)?</td>", page)


@pytest.mark.parametrize("states", ["a", "abc", "abcdefg"])
def test_no_panel_stands_alone_in_its_row(states):
    runs = {str(speed): make_run(1, states=states, speed=speed) for speed in (0.5, 0.9)}
    for page in comparison_report(runs), run_report(runs["0.5"]):
        rows = re.findall(r'<div class="charts">(.*?</figure>)</div>', page)
        assert rows and min(row.count("<figure>") for row in rows) > 1


@pytest.mark.slow
def test_a_comparison_comes_back_from_its_folder(run, tmp_path, monkeypatch):
    monkeypatch.setattr("dmpc_pyomo.report.figures.glyphs.ResultFigure.savefig", lambda figure, path: path.touch())
    comparison = dmpc.Comparison({HOSTILE: run})
    loaded = dmpc.Comparison.load(comparison.save(tmp_path / "out"))
    assert loaded == comparison and len(loaded[HOSTILE].resources) == 16
    assert "<b>" not in comparison._repr_html_() and "reached the lowest cost" in comparison._repr_html_()


def test_a_flowsheet_shows_its_diagram_or_what_it_lacks():
    assert "room[store]" in heated_rooms.build()._repr_html_()
    assert "<svg" not in dmpc.Flowsheet(1, 2)._repr_html_()
