"""The operator's page and the metrics in each state of the control, in headless Chromium."""

import math
import os
from urllib.request import ProxyHandler, build_opener

import pyomo.environ as pyo
import pytest
import stores
from control_room import ControlRoom
from prometheus_client.parser import text_string_to_metric_families

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import four_tank, steam_park
from dmpc_pyomo.live.health import Charge, Fault, Kind
from dmpc_pyomo.live.page import words
from dmpc_pyomo.live.page.trends import trends
from dmpc_pyomo.live.page.views import overview

ORDERS = ["store[a].order", "store[b].order"]


def metrics(room):
    text = build_opener(ProxyHandler({})).open(f"{room.url}metrics").read().decode()
    samples = (one for family in text_string_to_metric_families(text) for one in family.samples)
    return {(one.name, *one.labels.values()): one.value for one in samples}


class Screen:
    """A tab. Set DMPC_SCREENSHOTS to a folder to keep a picture of each state."""

    def __init__(self, page):
        from playwright.sync_api import expect

        expect.set_options(timeout=60_000)
        self.page = page
        self.expect = lambda selector: expect(page.locator(selector))

    def open(self, room, name):
        self.page.goto(room.url)
        self.page.wait_for_function("() => document.querySelector('#charts > :last-child .scatterlayer')")
        self.keep(name)

    def shows(self, condition, name):
        self.expect("#status").to_have_text(condition)
        assert f": {condition}" in self.page.title()
        self.keep(name)

    def keep(self, name):
        if "DMPC_SCREENSHOTS" in os.environ:
            self.page.screenshot(path=f"{os.environ['DMPC_SCREENSHOTS']}/{name}.png")

    def text(self, selector):
        return self.page.inner_text(selector)

    def chart(self, title):
        return self.page.locator("figure", has=self.page.get_by_text(title, exact=True))

    def lines(self, title):
        data = self.chart(title).locator(".js-plotly-plot").evaluate("plot => plot.data")
        return {line["name"]: line["y"] for line in data}


@pytest.fixture(scope="module")
def screen(browser):
    problems = []
    page = browser.new_page(viewport={"width": 1400, "height": 900})
    page.on("pageerror", lambda error: problems.append(error))
    yield Screen(page)
    page.close()
    assert problems == []


@pytest.mark.slow
def test_dead_sensors_show_everywhere_and_estimates_are_drawn_as_estimates(screen):
    sensors = ["side[0].sensor", "side[1].sensor"]
    dead = [Fault(Kind.MISSING, f"'{name}' has the quality BadSensorFailure", name) for name in sensors]
    with ControlRoom(four_tank.build(noise=0.005)) as room:
        room.samples(4)
        assert metrics(room)["dmpc_healthy",] == 1
        room.samples(2, faults=dead, shown=dict.fromkeys(sensors, math.nan))
        screen.open(room, "dead_sensors")
        found = metrics(room)
    assert screen.page.title() == "four_tank: degraded" and "converged" not in screen.text("body")
    assert "2 readings missing: 'side[0].sensor', 'side[1].sensor'" in screen.text("header")
    assert {"estimate", "plan", "free"} <= screen.lines("side[0].lower.level").keys() - {"plant"}
    assert "plant" not in screen.lines("side[0].lower.level") and "estimated" in screen.text("figcaption >> nth=1")
    assert screen.lines(sensors[0])["plant"][-3:] == [pytest.approx(0.55, abs=0.15), None, None]
    assert screen.text("#axis") == "time [s] from now"
    assert found["dmpc_healthy",] == found["dmpc_subsystem_ok", "side[0]"] == 0
    assert found["dmpc_reading_missing", sensors[1]] == found["dmpc_condition", "degraded"] == 1


@pytest.fixture(scope="module")
def park():
    """Ten samples after the demand has risen past the supply."""
    with ControlRoom(steam_park.build(30, horizon=6)) as room:
        room.samples(20)
        yield room


@pytest.mark.slow
def test_round_off_at_a_capacity_is_flat_and_every_user_is_listed(screen, park):
    park.samples(shown={"steam.use": 840 - 3e-4})
    screen.open(park, "at_capacity")
    assert screen.page.title() == "steam_park: controlling" and screen.text("#mode") == "Closed loop"
    assert screen.text("#alarms") == "" and screen.page.locator("#breaches-section").is_hidden()
    assert "It is held back by the capacity 840 of steam (now, at a price of " in screen.text("#account")
    assert screen.text("#axis") == "samples from now"
    screen.page.click("#resources summary")
    assert all(f"unit[{number}] " in screen.text("#resources") for number in range(30))

    for line in park.board.picture.history:
        line["trajectories"][park.board.places["trajectories"]["steam.use"]] = 840 - 3e-4 * (line["sample"] % 2)
    park.board.picture.sample.result.plan.free_response["steam.use"] = 840.0
    screen.open(park, "flat")
    ticks = screen.chart("steam: use").locator(".ytick").all_text_contents()
    assert len(set(ticks)) == len(ticks) > 1
    assert screen.chart("steam: use").locator("path.js-line").last.evaluate("line => line.getBBox().height") < 1


@pytest.mark.slow
def test_what_the_plant_has_broken_stands_apart_from_what_the_plan_touches(screen, park):
    park.samples(shown={"steam.use": 940.5, "unit[3].T": 371.0})
    screen.open(park, "overdrawn")
    assert screen.page.title() == "steam_park: controlling, limit broken"
    assert "steam is 940.5, past its capacity 840. In all, 2 limits are broken." in screen.text("#alarms")
    assert screen.text("#resources .broken") == "940.5 of 840, past its capacity"
    assert "unit[3].T\t371\tpast its maximum 365" in screen.text("#breaches")
    assert "Limits that the plan touches" in screen.text("#limits-section") and "past" not in screen.text("#limits")
    assert metrics(park)["dmpc_limit_broken", "steam", "upper"] == pytest.approx(100.5)


@pytest.mark.slow
def test_the_header_and_the_tab_say_who_has_the_inputs_and_old_figures_go(screen):
    with ControlRoom(stores.build()) as room:
        room.samples(2, charges={ORDERS[0]: Charge.MANUAL})
        screen.open(room, "partly_manual")
        assert (screen.text("#status"), screen.text("#mode")) == ("partly manual", "Closed loop on 1 of 2 inputs")
        room.samples(charges=dict.fromkeys(ORDERS, Charge.MANUAL), gap=3)
        screen.shows("manual", "manual")
        assert screen.text("#mode") == "Open loop: every input is in manual"
        assert "3 recent samples passed with no move" in screen.text("#alarms")
        screen.page.wait_for_function("() => document.querySelector('.js-plotly-plot').data.at(-1).y.includes(null)")

        room.board.connection_lost("[Errno 111] Connect call failed ('127.0.0.1', 4840)")
        screen.shows("no control", "plant_lost")
        assert "Closed loop" not in screen.text("header") and "Errno" not in screen.text("body")
        assert "no connection to the plant: connection refused" in screen.text("#alarms")
        screen.expect("body").to_have_class("old")
        assert metrics(room)["dmpc_subsystem_ok", "store[a]"] == 0
    screen.shows("no answer", "service_gone")

    with ControlRoom(stores.build(), port=int(room.url.split(":")[2].strip("/"))) as again:
        screen.shows("waiting", "started_again")
        assert "supply" not in screen.text("body") and "Sample" not in screen.text("#sample")
        again.samples(period=1e-3)
        screen.shows("no samples", "samples_late")
        assert metrics(again)["dmpc_healthy",] == 0


def ranked_tank():
    """It is too full to be safe and within its quality limit at once, for the first two samples."""
    fs = dmpc.Flowsheet(10, 4, 1, name="tank", time_unit="s")
    fs.tank = b = dmpc.Subsystem()
    b.level = dmpc.State(fs.time, initial=9, discrete=True)
    b.drain = dmpc.Input(fs.time, initial=0, bounds=(0, 1.5))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level[k] == b.level.previous[k] - b.drain[k])
    b.quality = dmpc.Constraint(fs.time, rule=lambda b, k: b.level[k] <= 5, rank=2)
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - 6) ** 2)
    return fs


@pytest.mark.slow
def test_a_limit_that_is_given_up_is_told_and_no_move_is_drawn_beside_the_plan(screen):
    with ControlRoom(ranked_tank(), writes=False) as room:
        room.samples()
        screen.open(room, "given_up")
        assert screen.text("#status") == "advising"
        assert screen.text("#alarms") == "The controller gives up a limit of 'tank.quality'."
        assert screen.text("#reasons").endswith(
            "It gives up the constraint quality (by 2.5, now). It is held back by the maximum 1.5 of drain (now)."
        )
        assert "past its upper limit by 2.5\tnow" in screen.text("#limits")
        assert screen.lines("tank.level")["free"] == [9] * 5
        assert screen.lines("tank.level")["plan"] == pytest.approx([9, 7.5, 6, 5, 5], abs=1e-3)
        assert metrics(room)["dmpc_limit_given_up", "tank.quality", "upper"] == pytest.approx(2.5, abs=1e-3)
        room.samples(3)
        screen.expect("#given-up").to_have_text("tank.qualityupper limit, by up to 2.5from sample 0 to 1")


def test_a_subsystem_that_gives_up_a_ranked_limit_is_told_the_resource_that_it_lacks():
    fs = dmpc.Flowsheet(10, 4, 1, name="site", time_unit="s")
    fs.unit = dmpc.Subsystem(range(2))
    for i, b in fs.unit.items():
        b.T = dmpc.State(fs.time, initial=1, bounds=(1, None), rank=i + 1)
        b.steam = dmpc.Input(fs.time, initial=1, bounds=(0, 2))
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: 10 * b.T.dot[k] == b.steam[k] - b.T[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.steam[k])
    fs.steam = dmpc.SharedResource(fs.time, uses=[b.steam for b in fs.unit.values()], capacity=1.8)
    with ControlRoom(fs, writes=False) as room:
        room.samples()
        accounts = {row["name"]: row["account"] for row in overview(room.board)["subsystems"]}
    assert accounts["unit[1]"].endswith("It is held back by the capacity 1.8 of steam (now).")


def test_a_price_that_is_round_off_is_zero():
    with ControlRoom(four_tank.build()) as room:
        room.samples(prices={"qa": 1e-6, "qb": -0.02})
        assert [row["price"] for row in overview(room.board)["prices"]] == ["0", "-0.02"]


def test_a_sensor_that_is_not_due_is_not_called_missing():
    with ControlRoom(stores.build()) as room:
        room.samples()
        room.samples(shown={"store[a].stock": math.nan})
        assert {chart["name"]: chart["now"] for chart in trends(room.board, None)["charts"]}["store[a].stock"] == "5"


def test_an_operator_is_not_given_a_modellers_advice():
    flowsheet = stores.build()
    flowsheet.store["a"].stock.setub(3)
    with ControlRoom(flowsheet) as room:
        room.samples()
        state = overview(room.board)
    own = state["subsystems"][0]
    assert "soft=True" in state["reason"] and state["condition"] == own["condition"] == "degraded"
    assert "cannot be met" in own["reason"] and "soft" not in own["reason"]
    assert "It gives up the maximum 3 of stock (by 1.5, now)." in own["account"]
    assert words.without_error_numbers("no room: [Errno 28] No space left") == "no room: No space left"


def test_the_metrics_to_alert_on_are_there_before_the_first_sample():
    with ControlRoom(stores.build()) as room:
        found = metrics(room)
        assert found["dmpc_last_sample_timestamp_seconds",] == pytest.approx(room.board.started)
        assert found["dmpc_healthy",] == found["dmpc_subsystem_ok", "store[a]"] == 0
