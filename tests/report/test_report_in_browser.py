"""report.html, opened in headless Chromium."""

from contextlib import contextmanager
from dataclasses import replace

import dryers
import numpy as np
import pytest
from chromium import browser  # noqa: F401
from synthetic_results import HOSTILE, make_run, make_solution

import dmpc_pyomo as dmpc
from dmpc_pyomo.report.page import comparison_report, run_report, solution_report

SCRIPT = "unit['</script><img src=x onerror=alert(1)>$&']"


@pytest.fixture
def opened(browser, tmp_path):  # noqa: F811
    @contextmanager
    def opened(html):
        path = tmp_path / "report.html"
        path.write_text(html, "utf-8")
        assert path.stat().st_size < 15e6
        problems, requests = [], []
        with browser.new_context(offline=True) as context:
            page = context.new_page()
            page.on("console", lambda message: message.type == "error" and problems.append(message.text))
            page.on("pageerror", lambda error: problems.append(error))
            page.on("request", lambda request: requests.append(request.url))
            page.goto(path.as_uri())
            page.wait_for_selector("body[data-drawn]", timeout=120_000)
            curves = "plots => plots.map(plot => plot.querySelectorAll('path.js-line').length)"
            assert min(page.eval_on_selector_all(".chart", curves)) > 0
            yield page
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
def test_a_solution_is_drawn(opened):
    with opened(solution_report(make_solution([HOSTILE]))) as page:
        assert "5.5" in page.inner_text("dl") and f"{HOSTILE}.size" in page.inner_text("main")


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
