"""The real service loop on a plant whose devices fail at random. benchmarks/live_faults.py runs many more samples."""

import logging

import pytest
from faulty_plant import episode

from dmpc_pyomo.live import judge
from dmpc_pyomo.live.config import Point
from dmpc_pyomo.live.connections.opcua_nodes import NodeTable
from dmpc_pyomo.live.health import Condition, Health
from dmpc_pyomo.live.inputs import Inputs
from dmpc_pyomo.live.set_point import SetPoint
from dmpc_pyomo.live.shared_limits import SharedLimits

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def quietly(caplog):
    caplog.set_level(logging.ERROR, "dmpc_pyomo")


@pytest.mark.parametrize("seed", range(3))
def test_no_rule_is_broken(seed, out):
    outcomes = episode(seed, 120, out)
    assert outcomes.breaches == [] and outcomes.writes > 100 and len(outcomes.events) > 10


def _never_forgets(set_point, faults=SetPoint.faults):
    set_point.last_faults = faults(set_point) or getattr(set_point, "last_faults", [])
    return set_point.last_faults


@pytest.mark.parametrize(
    ("rule", "seed", "samples", "owner", "name", "mistake"),
    [
        ("bounds", 1, 4, Point, "to_plant", lambda _, value: value),
        ("rate limit", 1, 4, Point, "to_plant", lambda _, value: value),
        ("share", 1, 6, SharedLimits, "takers", lambda *_: set()),
        ("drift", 7, 6, Inputs, "resting", lambda inputs: dict(inputs.applied)),
        ("another node", 3, 40, judge, "number_in", lambda raw: float(raw is False or raw)),
        ("another node", 611, 5, NodeTable, "_resolved", lambda table, point, _: table._addresses[point][1]),
        ("shown as healthy", 1, 8, Health, "condition", Condition.CONTROLLING),
        ("no return", 2, 16, SetPoint, "faults", _never_forgets),
    ],
)
def test_the_referee_finds_a_service_that_breaks_a_rule(rule, seed, samples, owner, name, mistake, out, monkeypatch):
    monkeypatch.setattr(owner, name, mistake)
    assert any(breach.startswith(rule) for breach in episode(seed, samples, out).breaches)
