"""The clock at the first sample, and what a checkpoint keeps of it and of the signals."""

import copy

import pyomo.environ as pyo
import pytest

import dmpc_pyomo as dmpc
from dmpc_pyomo.control.assembly import controller_loop
from dmpc_pyomo.control.decider import SampleData

WANTED = {
    "clock": lambda fs, b, k: fs.clock[k] % 24,
    "rule": lambda fs, b, k: b.by_rule[k],
    "rule of the clock": lambda fs, b, k: b.by_clock[k],
    "delayed rule": lambda fs, b, k: dmpc.delayed(b.by_rule, k, 1) + 1,
}


def follower(wanted, sample_time=1, level=3.0, rule=lambda b, k: k % 24):
    """Its input equals what is wanted at the end of each sample."""
    fs = dmpc.Flowsheet(sample_time, 8, 1)
    fs.a = b = dmpc.Subsystem()
    b.u = dmpc.Input(fs.time, initial=0)
    b.by_rule = dmpc.Signal(fs.time, initial=rule)
    b.by_clock = dmpc.Signal(fs.time, initial=lambda b, k: fs.clock[k] % 24)
    b.listed = dmpc.Signal(fs.time, initial=[5, 6, 7, 8])
    b.level = dmpc.Signal(fs.time, initial=level)
    b.x = dmpc.State(fs.time, initial=0, discrete=True, measured=False)
    b.motion = pyo.Constraint(fs.time, rule=lambda b, k: b.x[k] == b.u[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.u[k] - wanted(fs, b, k)) ** 2)
    return fs


def moves(controller, count):
    return [controller.step({}).inputs["a.u"] for _ in range(count)]


@pytest.mark.parametrize("wanted", WANTED)
@pytest.mark.parametrize("start", [6.5, 24_000_010, -4])
def test_the_time_of_day_counts_from_the_start(wanted, start):
    expected = [(start + sample) % 24 for sample in range(1, 11)]
    if wanted == "delayed rule":
        expected = [(start + sample) % 24 + 1 for sample in range(10)]
    assert moves(dmpc.Controller(follower(WANTED[wanted]), start=start), 10) == pytest.approx(expected, abs=1e-6)


def test_a_sequence_goes_by_the_clock_and_an_assigned_forecast_by_the_run():
    fs = follower(lambda fs, b, k: b.listed[k], sample_time=0.1)
    assert moves(dmpc.Controller(fs, start=0.2), 3) == pytest.approx([7, 8, 8])
    fs.a.listed[0.1] = 1.0
    assert moves(dmpc.Controller(fs, start=0.2), 3) == pytest.approx([1, 6, 7])


@pytest.mark.parametrize("wanted", ["clock", "rule"])
def test_a_checkpoint_and_a_copy_keep_the_clock(wanted, tmp_path):
    first, second = (dmpc.Controller(follower(WANTED[wanted]), start=start) for start in (6.5, 0))
    moves(first, 2)
    first.save(tmp_path / "one.json")
    second.restore(tmp_path / "one.json")
    for one in (second, copy.deepcopy(first)):
        assert moves(one, 10) == pytest.approx([9.5 + sample for sample in range(10)])


@pytest.mark.parametrize("start", ["06:30", float("nan"), None, 1e300])
def test_a_start_that_is_no_time_is_refused(start):
    with pytest.raises(dmpc.DmpcError, match="start is"):
        dmpc.Controller(follower(WANTED["clock"]), start=start)


def test_a_rule_that_does_not_reach_the_start_is_named():
    with pytest.raises(dmpc.DmpcError, match="'a.by_rule' gives no number when the clock is at 100"):
        dmpc.Controller(follower(WANTED["rule"], rule=lambda b, k: ([1.0] * 24)[int(k)]), start=100)


@pytest.mark.parametrize(("kept", "expected"), [(None, 1 + 3), (["a.level"], 1 + 30), ([], 9 + 30)])
def test_a_restart_can_take_the_signals_that_are_now_declared(kept, expected):
    def wanted(fs, b, k):
        return b.level[k] + b.by_rule[k]

    old = controller_loop(follower(wanted), "price", follow_changes=False)
    for _ in range(2):
        old.run_sample(SampleData({}, {"a.level": 1.0}))
    new = controller_loop(follower(wanted, level=9.0, rule=lambda b, k: 10 * k), "price", follow_changes=False)
    new.restore(old.snapshot(), "", kept)
    assert new.run_sample(SampleData({})).inputs == pytest.approx([expected])
