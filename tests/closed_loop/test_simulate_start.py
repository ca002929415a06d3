"""A run whose clock does not start at zero."""

from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
from command import call, desk  # noqa: F401

import dmpc_pyomo as dmpc


def build(shift=0.0):
    """The sun and the tariff go by the clock. With a `shift` they are written for a clock that is ahead by so much."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=3)
    t = fs.time
    fs.room = b = dmpc.Subsystem()
    b.tariff = dmpc.Signal(t, initial=lambda b, k: 1 + (k + shift) // 8 % 2)
    b.draught = dmpc.Signal(t, initial=0)
    b.T = dmpc.State(t, initial=18)
    b.heat = dmpc.Input(t, initial=1, bounds=(0, 9))

    def balance(b, k):
        sun = pyo.sin(0.26 * (fs.clock[k] + shift))
        return b.T.dot[k] == b.heat[k] + sun - b.draught[k] - 0.1 * b.T[k]

    b.balance = pyo.Constraint(t, rule=balance)
    b.cost = dmpc.Cost(t, rule=lambda b, k: (b.T[k] - 20) ** 2 + b.tariff[k] * b.heat[k])
    return fs


@pytest.mark.parametrize(("start", "has_plant"), [(6, False), (5.5, True)])
def test_a_late_start_is_a_flowsheet_written_for_that_time(start, has_plant):
    options = {"scenario": pd.DataFrame({"time": [0, 2], "room.draught": [0, 1]}), "preview": True}
    late = dmpc.simulate(build(), 5, start=start, plant=build() if has_plant else None, **options)
    shifted = dmpc.simulate(build(start), 5, **options)
    pd.testing.assert_frame_equal(late.trajectories, shifted.trajectories, rtol=1e-5)
    assert late.trajectories["room.tariff"].nunique() == 2


def test_the_command_takes_a_start_and_a_scenarios_columns():
    Path("export.csv").write_text("time,FI7,TI9\n0,0,5\n2,1,6\n")
    call(f"run '{__file__}' --steps 3 --start 6 --preview --scenario export.csv --column FI7=room.draught --out run")
    scenario = pd.DataFrame({"time": [0, 2], "room.draught": [0, 1]})
    assert dmpc.load("run").cost == pytest.approx(dmpc.simulate(build(6), 3, scenario=scenario, preview=True).cost)
    assert "Give that with --scenario" in call(f"run '{__file__}' --column FI7=room.draught", 2)
    assert "start is nan" in call(f"run '{__file__}' --start nan", 2)
