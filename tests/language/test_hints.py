"""Slips that would pass in silence get a warning, and those that fail obscurely get a hint."""

import copy
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from command import call, desk  # noqa: F401

import dmpc_pyomo as dmpc


def tank(*, cost=True):
    fs = dmpc.Flowsheet(sample_time=1, horizon=2)
    fs.tank = b = dmpc.Subsystem()
    b.level, b.feed, b.target = dmpc.State(fs.time, initial=0), dmpc.Input(fs.time, initial=0), dmpc.Signal(fs.time)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == b.feed[k])
    if cost:
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - 1) ** 2)
    return fs, b


@pytest.mark.parametrize(
    ("rule", "hint"),
    [
        (lambda b, k: b.level[k] - b.target <= 1, "[k]"),
        (lambda b, k: b.level**2 <= 1, "[k]"),
        (lambda b, k: b.level.dot[k] == b.feed, "[k]"),
        (lambda b, k: b.level.dot == b.feed, "[k]"),
        (lambda b, k: pyo.exp(b.level) * b.feed[k] <= 1, "[k]"),
        (lambda b, k: np.exp(b.level[k]) <= 1, "pyo.exp in place of np.exp"),
        (lambda b, k: np.arctan(b.level[k] + 1) <= 1, "pyo.atan in place of np.arctan"),
        (lambda b, k: math.exp(b.level[k]) <= 1, "pyo.exp in place of math.exp"),
        (lambda b, k: math.sqrt(b.target[k]) <= b.feed[k], "pyo.sqrt in place of math.sqrt"),
        (lambda b, k: np.interp(b.level[k], [0, 1], [0, 2]) <= 1, "dmpc.Table"),
        (lambda b, k: max(b.level[k], 0) <= 1, "dmpc.maximum"),
        (lambda b, k: np.minimum(b.level[k], 0) <= 1, "dmpc.minimum"),
        (lambda b, k: b.feed[k] <= (1 if b.level[k] > 0 else 2), "Expr_if"),
    ],
)
def test_a_slip_in_a_rule_says_what_to_write(rule, hint):
    fs, b = tank()
    with pytest.raises(dmpc.DmpcError, match="tank.limit") as raised:
        b.limit = pyo.Constraint(fs.time, rule=rule)
    assert hint in str(raised.value)


def test_another_error_in_a_rule_stays_as_it_is():
    fs, b = tank()
    with pytest.raises(ZeroDivisionError):
        b.limit = pyo.Constraint(fs.time, rule=lambda b, k: b.level[k] <= 1 / k)


def test_the_command_gives_the_hint_outside_a_rule_too(tmp_path):
    lines = ["import numpy as np, pyomo.environ as pyo", "m = pyo.ConcreteModel()", "m.x = pyo.Var()", "np.log(m.x)"]
    (tmp_path / "slip.py").write_text("\n".join(lines))
    told = " ".join(call(f"check {tmp_path / 'slip.py'}", 2).split())
    assert "line 4" in told and "pyo.log" in told


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda fs, b: dmpc.Cost(fs.time, rule=lambda b, k: b.feed[k] ** 2), "Cost"),
        (lambda fs, b: dmpc.Cost(expr=2 * b.feed[1] ** 2), "Cost"),
        (lambda fs, b: dmpc.Constraint(rule=lambda _: b.feed[1] <= 0), "Constraint"),
        (lambda fs, b: dmpc.SharedResource(uses=[b.feed], capacity=0), "SharedResource"),
        (lambda fs, b: dmpc.Link(source=b.feed, target=b.level), "Link"),
        (lambda fs, b: dmpc.Measurement(fs.time, rule=lambda b, k: b.level[k]), "Measurement"),
        (lambda fs, b: dmpc.Subsystem().add_component("valve", dmpc.Input(fs.time)), "Input"),
    ],
)
def test_a_component_that_was_never_attached_gets_one_warning(make, kind, caplog):
    fs, b = tank()
    make(fs, b)
    for one in (copy.deepcopy(fs), fs, fs):
        dmpc.local_problems(one)
    (told,) = caplog.messages
    assert f"dmpc.{kind} made in test_hints.py" in told and "never attached" in told


def test_a_block_that_was_never_attached_gets_one_while_it_is_still_held(caplog):
    fs, _ = tank()
    forgotten = dmpc.Subsystem()
    forgotten.valve = dmpc.Input(fs.time)
    dmpc.local_problems(fs)
    (told,) = caplog.messages
    assert "in a block that was never attached" in told


def test_a_component_that_was_removed_gets_none(caplog):
    fs, b = tank()
    b.more = dmpc.Cost(fs.time, rule=lambda b, k: b.feed[k] ** 2)
    b.del_component(b.more)
    dmpc.local_problems(fs)
    assert caplog.messages == []


def test_a_flowsheet_with_no_cost_gets_a_warning_unless_it_is_only_a_plant(caplog):
    dmpc.simulate(tank()[0], steps=1, plant=tank(cost=False)[0])
    assert caplog.messages == []
    dmpc.Controller(tank(cost=False)[0])
    assert "has no cost" in caplog.text
