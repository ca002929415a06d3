"""What the figures and the notebook summaries show."""

import io
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic_results import HOSTILE, make_run, make_solution

from dmpc_pyomo.report.figures.plot import plot_comparison
from dmpc_pyomo.report.panels.panel import Bound, Line, Panel


def panels(figure):
    return {axes.get_title("left"): axes for axes in figure.axes}


def drawn(axes, values):
    (line, *_) = [line for line in axes.lines if np.array_equal(line.get_ydata()[: len(values)], values)]
    return line


def test_a_small_run_shows_every_quantity(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)  # makes importing it an error
    run = make_run()
    shown, table = panels(run.plot()), run.trajectories
    assert list(shown) == [
        "unit[*].level",
        "unit[*].T",
        "unit[*].pump",
        "Use of steam",
        "Price of steam",
        "Rounds",
    ]
    level = shown["unit[*].level"]
    assert drawn(level, table["unit[1].level"]).get_color() == drawn(level, table["unit[1].target"]).get_color()
    assert drawn(level, table["unit[0].level.estimate"]).get_linestyle() == ":"
    assert drawn(level, [2.1, 2.1]) and level.get_ylim()[1] > 2.1
    assert drawn(shown["unit[*].pump"], table["unit[0].pump"].iloc[:-1]).get_drawstyle() == "steps-post"
    assert drawn(shown["Use of steam"], table["steam.capacity"])
    assert drawn(shown["Price of steam"], run.prices["steam"]).get_xdata()[-1] == table.index[-1]
    marks = {line.get_marker(): list(line.get_xdata()) for line in shown["Rounds"].lines[1:]}
    assert marks == {"^": [1.25], "X": [1.75]}


@pytest.mark.slow
def test_a_thousand_units_are_drawn_as_bands():
    run = make_run(1000, links=40)
    shown = panels(run.plot())
    levels = run.trajectories.filter(regex=r"\.level$")
    axes = shown["unit[*].level (1,000)"]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), levels.median(axis=1))
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == levels.max().max()
    assert len(shown) == 8 and len(axes.lines) < 10


@pytest.mark.slow
def test_unlike_subsystems_are_grouped_by_quantity_and_the_rest_is_counted():
    assert "T (20)" in panels(make_run([f"unit{i}" for i in range(20)]).plot())
    assert "(3 curves not shown)" in make_run(1, states="abcdefghijklmno").plot().get_suptitle()


def test_names_are_not_read_as_formulas():
    run = make_run([r"_a[$\nosuch$]", r"_a[$\frac$]"], states=[r"$\x$"], strategy=r"$\y$")
    figure = run.plot()
    figure.savefig(io.BytesIO(), dpi=30)
    assert figure.axes[0].get_legend().get_texts()[0].get_text() == r"_a[$\nosuch$]"


def test_a_comparison_gives_each_strategy_its_colour():
    runs = [make_run(20, strategy=f"s{at}", speed=0.5 + at / 20) for at in range(8)]
    shown = panels(plot_comparison(runs))
    for run, cost, level in zip(runs, shown["Cost so far"].lines, shown["mean unit[*].level (20)"].lines, strict=False):
        assert cost.get_ydata()[-1] == pytest.approx(run.cost) and cost.get_color() == level.get_color()
        np.testing.assert_allclose(level.get_ydata(), run.trajectories.filter(regex=r"\.level$").mean(axis=1))
    assert len({line.get_color() for line in shown["Cost so far"].lines}) == 8


def test_a_far_bound_does_not_flatten_the_data():
    low, high = Panel("", [Line(np.arange(2), np.array([1.0, 2.0]))], bounds=[Bound(0.5), Bound(100)]).y_range()
    assert low < 0.5 and 2 < high < 3


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=80), st.integers(4, 20))
def test_thinning_keeps_the_ends_and_the_peaks(values, most):
    line = Line(np.arange(len(values)), np.array(values)).thinned(most)
    assert len(line.x) <= most + 2 and (line.x[0], line.x[-1]) == (0, len(values) - 1)
    assert (line.y.min(), line.y.max()) == (min(values), max(values))
    assert list(line.y) == [values[at] for at in line.x]


def test_summaries_for_prompts_and_notebooks():
    run, solution = replace(make_run([HOSTILE]), cost=2.5), make_solution()
    assert repr(run) == "<Run of 'plant' by 'price': cost 2.5, 10 of 12 samples converged, 1 early, 1 fallback>"
    assert "&lt;b&gt;/../=1+1" in run._repr_html_() and "<b>" not in run._repr_html_()
    assert repr(solution) == "<Solution of 'plant' by 'price': objective 5.5, converged in 3 rounds>"
    steady = replace(solution, converged=False, prices={HOSTILE: 0.125}, residuals={HOSTILE: -2.0})
    assert "NOT converged" in repr(steady)
    assert "<td class=number>0.125</td><td class=number>2</td>" in steady._repr_html_()
