"""A service whose move does not reach the plant, beside one whose move does."""

import pytest
from plc import TAGS, TRIGGER

import dmpc_pyomo as dmpc


@pytest.mark.slow
@pytest.mark.parametrize(("flag", "status"), [("", "converged"), ("--write", "fallback")], ids=["advice", "refused"])
def test_a_share_that_is_still_in_use_is_not_given_away(plc, start, mosquitto, flag, status):
    plc.put({"a.LT": 14, "a.SP": 1.5, "a.PV": 1.5, "b.SP": 1.5, "b.PV": 1.5})
    start(f"coordinate --broker {mosquitto.url} --agents a,b --deadline 60").ready()
    for name, writes in {"a": flag, "b": "--write"}.items():
        part = f'[coordination]\nbroker = "{mosquitto.url}"\nname = "{name}"\nsubsystems = ["store[{name}]"]\n'
        plc.config(TRIGGER, TAGS + part, f"{name}.toml")
        service = start(f"serve stores.py --config {name}.toml {writes} --out {name}").ready()
    plc.allow("a.SP", False)
    plc.tick()
    service.until(lambda: all(len(dmpc.load(name).steps) for name in "ab"))
    assert dmpc.load("a").trajectories["store[a].order.move"].iloc[0] == pytest.approx(1.0, abs=1e-5)
    assert [plc.get("a.SP"), plc.get("b.SP")] == pytest.approx([1.5, 1.5], abs=1e-5)
    assert list(dmpc.load("b").steps["status"]) == [status]
