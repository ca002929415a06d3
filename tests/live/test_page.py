"""The operator's page in headless Chromium, and the metrics."""

import shlex
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest
import stores
from plc import TAGS
from prometheus_client.parser import text_string_to_metric_families

import dmpc_pyomo as dmpc
from dmpc_pyomo.report.episodes import health_episodes, missed_samples

MARKUP = "<img src=x onerror=alert(1)>"
fetch = build_opener(ProxyHandler({})).open


def address(service):
    return service.output.split()[-1]


def metrics(service):
    families = text_string_to_metric_families(fetch(f"{service.url}metrics").read().decode())
    return {(one.name, *one.labels.values()): one.value for family in families for one in family.samples}


@pytest.mark.slow
def test_the_page_follows_the_plant_and_shows_names_as_text(plc, serve, browser):
    from playwright.sync_api import expect

    name = stores.build(["a", MARKUP]).store[MARKUP].name
    plc.config(tags=TAGS.replace("store[b]", name))
    service = serve("--write --page 0 --set " + shlex.quote(f"names={['a', MARKUP]}"))
    problems, requests, page = [], [], browser.new_page()
    page.on("pageerror", lambda error: problems.append(error))
    page.on("dialog", lambda dialog: problems.append(dialog.message))
    page.on("request", lambda request: requests.append(request.url))
    expect.set_options(timeout=60_000)
    page.goto(address(service))
    expect(page.locator("#alarms")).to_contain_text("Waiting for the first sample")

    plc.sample(service)
    expect(page.locator("#status")).to_have_text("controlling")
    expect(page.locator("#limits")).to_contain_text("supplycapacity 3now")
    expect(page.locator("#resources")).to_contain_text(f"{name} 1.5")
    expect(page.locator("#prices")).to_contain_text("supply")
    chart = page.locator("figure", has_text=f"{name}.stock").locator(".js-plotly-plot")
    lines = {line["name"]: line["y"] for line in chart.evaluate("plot => plot.data")}
    assert lines["plant"] == [5] and lines["plan"][:2] == pytest.approx([5, 5.5]) and lines["limit"] == [20, 20]

    plc.put({"b.LT": 5}, "BadSensorFailure")
    plc.put({"a.CAS": False})
    plc.sample(service)
    expect(page.locator("#reasons")).to_contain_text(f"'{name}.stock' has the quality BadSensorFailure")
    expect(page.locator("#reasons")).to_contain_text("the operator has 'store[a].order'")
    expect(page.locator("#alarms")).to_contain_text("These data are old")  # no trigger has come since
    service.stop()
    expect(page.locator("#alarms")).to_contain_text("The service does not answer")
    assert page.locator("img").count() == 0 and problems == []
    assert all(url.startswith(address(service)) for url in requests)


def test_the_page_is_read_only_on_loopback_and_has_metrics(plc, serve):
    service = serve("--write --page 0")
    service.url = url = address(service)
    assert url.startswith("http://127.0.0.1:")
    for request, status in ((Request(url, b"x"), 405), (Request(url, headers={"Host": "elsewhere.test"}), 404)):
        with pytest.raises(HTTPError, match=str(status)):
            fetch(request)
    plc.put({"a.PV": 1.25, "b.PV": 1.25})  # so that the supply binds, and the rate limits do not
    plc.sample(service)

    service.until(lambda: ("dmpc_rounds",) in metrics(service))
    found = metrics(service)
    assert found["dmpc_samples_total", "converged"] == found["dmpc_subsystem_ok", "store[a]"] == 1
    assert found["dmpc_resource_use", "supply"] == pytest.approx(3) and found["dmpc_price", "supply"] > 0


def test_a_rejected_heartbeat_shows_in_the_metrics(plc, serve):
    """The plant's watchdog then takes the loops back."""
    service = serve("--write --page 0")
    service.url = address(service)
    assert "dmpc_last_sample_timestamp_seconds" in {name for name, *_ in metrics(service)}
    plc.allow("BEAT", False)
    plc.tick()
    service.until(lambda: ("dmpc_rounds",) in metrics(service))
    found = metrics(service)
    assert found["dmpc_heartbeat_ok",] == found["dmpc_healthy",] == 0
    assert found["dmpc_condition", "no control"] == found["dmpc_faults", "heartbeat"] == 1


@pytest.mark.slow
def test_inputs_in_manual_get_advice_and_what_they_overdraw_is_flagged(plc, serve, browser):
    from playwright.sync_api import expect

    plc.put({"a.CAS": False, "b.CAS": False, "a.PV": 1.75, "a.SP": 1.75, "b.PV": 1.75, "b.SP": 1.75})
    service = serve("--page 0")
    plc.tick()
    expect.set_options(timeout=60_000)
    with browser.new_page() as page:
        page.goto(address(service))
        expect(page.locator("figcaption", has_text="store[a].order")).to_contain_text("1.75 → 1.5, manual")
        expect(page.locator("#alarms")).to_contain_text("supply is 3.5, past its capacity 3.")
        assert page.title() == "stores: advising, limit broken"


@pytest.mark.slow
def test_samples_that_pass_while_the_service_is_down_are_a_gap(plc, serve):
    service = serve()
    plc.sample(service)
    plc.sample(service)
    service.stop()
    for _ in range(3):
        plc.tick()
    service = serve("--write --page 0")
    service.url = address(service)
    plc.sample(service)
    service.until(lambda: ("dmpc_rounds",) in metrics(service))
    skipped = metrics(service)["dmpc_skipped_samples_total",]
    service.stop()
    run = dmpc.load("out")
    assert skipped == missed_samples(run) > 0
    assert "no samples" in health_episodes(run)["health"].tolist()
