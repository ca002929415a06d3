"""report.html, opened in headless Chromium."""

import os
import re
from contextlib import contextmanager
from dataclasses import replace

import dryers
import numpy as np
import pandas as pd
import pytest
from chromium import browser  # noqa: F401
from synthetic_results import HOSTILE, make_live_run, make_run, make_solution

import dmpc_pyomo as dmpc
from dmpc_pyomo.cli.figures import show_results
from dmpc_pyomo.report.page import comparison_report, run_report, solution_report

SCRIPT = "unit['</script><img src=x onerror=alert(1)>$&']"


@pytest.fixture
def opened(browser, tmp_path):  # noqa: F811
    @contextmanager
    def opened(html, **device):
        path = tmp_path / "report.html"
        path.write_text(html, "utf-8")
        assert path.stat().st_size < 15e6
        problems, requests = [], []
        with browser.new_context(offline=True, **device) as context:
            page = context.new_page()
            page.on("console", lambda message: message.type == "error" and problems.append(message.text))
            page.on("pageerror", lambda error: problems.append(error))
            page.on("request", lambda request: requests.append(request.url))
            page.goto(path.as_uri())
            page.wait_for_selector("body[data-drawn]", timeout=120_000)
            curves = "plots => plots.map(plot => plot.querySelectorAll('path.js-line').length)"
            assert min(page.eval_on_selector_all(".chart", curves)) > 0
            yield page
            if "DMPC_SCREENSHOTS" in os.environ:
                page.screenshot(path=f"{os.environ['DMPC_SCREENSHOTS']}/{tmp_path.name}.png", full_page=True)
            assert page.locator("main img, main b, header b").count() == 0
        assert problems == [] and requests == [path.as_uri()]

    return opened


@pytest.mark.slow
def test_a_run_is_drawn_with_its_names_as_text(opened):
    with opened(run_report(make_run([HOSTILE, SCRIPT], links=3, strategy="<b>"))) as page:
        assert page.inner_text("h1") == "plant: <b>"
        assert f"{HOSTILE}: NaN" in page.inner_text("table")
        legends = page.locator(".legendtext").all_text_contents()
        assert {f"{HOSTILE}.level", f"{SCRIPT}.level", f"{HOSTILE}.target"} <= set(legends)
        assert page.locator(".diagram .subsystem text").first.text_content() == HOSTILE
        assert [page.locator(f".diagram .{kind}").count() for kind in ("link", "resource", "use")] == [
            2,
            1,
            2,
        ]

        page.locator(".chart").first.scroll_into_view_if_needed()
        box = page.locator(".chart .nsewdrag").first.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 0.8, box["y"] + 50, steps=3)
        page.mouse.up()
        page.wait_for_function("() => [...document.querySelectorAll('.chart')].every(p => p.layout.xaxis.range[0] > 2)")


@pytest.mark.slow
def test_one_of_a_thousand_units_can_be_looked_up(opened):
    run = make_run(1000, 100)
    with opened(run_report(run)) as page:
        assert "1,000 subsystems" in page.locator(".diagram").text_content()
        page.fill("#search", "UNIT[777].lev")
        shown = page.evaluate("() => Array.from(document.getElementById('lookup').data[0].y)")
        np.testing.assert_allclose(shown, run.trajectories["unit[777].level"], rtol=1e-6)


@pytest.mark.slow
def test_a_comparison_of_real_runs_is_drawn(opened):
    flowsheet = dryers.build(least=1.3)
    runs = {"price": dmpc.simulate(flowsheet, 3), SCRIPT: dmpc.simulate(flowsheet, 3, "centralized")}
    with opened(comparison_report(runs)) as page:
        assert SCRIPT in page.locator("table").first.inner_text()
        assert page.locator(".chart").first.locator(".scatterlayer path.js-line").count() == 2
        assert "shortfall of 0.2" in page.inner_text("main")


@pytest.mark.slow
def test_a_live_record_shows_its_faults_its_gap_and_its_estimates(opened):
    run = make_live_run()
    run.resources["steam.use by unit[7]"] = pd.Series(1.25, run.steps.index)
    with opened(run_report(run)) as page:
        assert "samples with no fault\n11 of 20" in page.inner_text("dl") and "converged" not in page.inner_text("dl")
        health = page.inner_text("section:has(h2:text('Health of the control')) table")
        assert "3 to 5\t2025-03-01 00:00:03\tdegraded\tunit[0].level" in health and "8 to 13\t\tno samples" in health
        assert "The plant did not show 'unit[0].T', 'unit[1].T'" in page.inner_text("main")
        for title, dash in ("level", None), ("T", "dot"):
            chart = page.locator("figure", has=page.locator("h3", has_text=re.compile(f"{title}$"))).locator(".chart")
            assert chart.evaluate("plot => plot.data[0].line.dash") == dash
            assert chart.locator(".trace").first.locator("path.js-line").count() == 2  # one on each side of the gap
        page.fill("#search", "use by")
        assert page.evaluate("() => document.getElementById('lookup').data[0].y[0]") == 1.25


@pytest.mark.slow
def test_a_comparison_scrolls_on_a_phone_and_its_broken_limits_can_be_read(opened):
    runs = {"price": make_run(trouble=False), "decentralized": make_run(trouble=False, speed=0.5)}
    runs["decentralized"].trajectories.loc[3.0, "unit[1].level"] = 2.71828
    phone = {"viewport": {"width": 375, "height": 667}, "is_mobile": True, "has_touch": True}
    with opened(comparison_report(runs), **phone) as page:
        worst = page.locator("td", has_text="2.71828")
        assert worst.bounding_box()["x"] + worst.bounding_box()["width"] <= 375
        assert page.evaluate("() => document.documentElement.scrollWidth") <= 375
        chart = page.locator(".chart").first
        chart.evaluate("plot => plot.scrollIntoView({block: 'center'})")
        look = "plot => [scrollY, plot.layout.xaxis.range, plot.layout.yaxis.range]"
        top, *ranges = chart.evaluate(look)
        touch = page.context.new_cdp_session(page)
        for kind, y in ("touchStart", 300), *(("touchMove", y) for y in range(320, 420, 20)), ("touchEnd", None):
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": 200, "y": y}] if y else []})
        page.wait_for_function(f"() => scrollY < {top}")
        assert chart.evaluate(look)[1:] == ranges


@pytest.mark.slow
def test_a_solution_is_drawn(opened):
    with opened(solution_report(make_solution([HOSTILE]))) as page:
        assert "5.5" in page.inner_text("dl") and f"{HOSTILE}.size" in page.inner_text("main")


@pytest.mark.slow
def test_the_terminal_and_the_report_mean_the_same_by_ms_a_sample(opened, capsys):
    runs = {"price": make_run(trouble=False), "admm": make_run(trouble=False, speed=0.5)}
    runs["price"].steps["seconds"] = [0.9] + [0.0123] * 11
    show_results(runs)
    assert "12.3" in capsys.readouterr().out.split()
    with opened(comparison_report(runs)) as page:
        assert page.inner_text(".board tr:has-text('price') td[data-label='ms a sample']") == "12.3"


def test_a_steady_state_solution_is_reported_in_tables():
    solution = make_solution()
    outline = replace(solution._outline, sample_time=None, horizon=None)
    solution = replace(solution, values={"a.x": 0.218957}, prices={"steam": 0.144696}, residuals={}, _outline=outline)
    page = solution_report(solution)
    assert ">0.218957</td>" in page and ">0.144696</td>" in page and "steady state" in page


@pytest.mark.slow
@pytest.mark.parametrize(("units", "steps"), [(1000, 1000), (8, 40_000)])
def test_large_runs_stay_under_15_mb(units, steps):
    run = make_run(units, steps, states="abcdef"[: 2 if units > 8 else 6], links=48)
    run.steps["status"], run.steps["reason"] = "fallback", "<" * 1000
    run.trajectories += np.random.default_rng(0).normal(size=(steps + 1, 1))
    assert len(run_report(run).encode()) < 15e6
