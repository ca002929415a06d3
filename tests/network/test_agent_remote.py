"""Flowsheets with REMOTE give the moves of the same plant in one flowsheet, whatever its couplings are like."""

import pyomo.environ as pyo
import pytest
from command import call
from pyomo.network import Port
from simulated_plant import Together, joined, replay

import dmpc_pyomo as dmpc


def heater(fs, unit=1.0):
    fs.heater = b = dmpc.Subsystem()
    b.T = dmpc.State(fs.time, initial=350.0 * unit)
    b.duty = dmpc.Input(fs.time, initial=1.0, bounds=(0, 4), move_weight=0.1)
    b.flow = dmpc.Input(fs.time, initial=1.0, bounds=(0.5, 2), move_weight=1.0)
    b.balance = pyo.Constraint(
        fs.time, rule=lambda b, k: b.T.dot[k] == 25 * unit * b.duty[k] - 0.5 * b.flow[k] * (b.T[k] - 300 * unit)
    )
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: 0.05 * b.duty[k] ** 2 + (b.flow[k] - 1) ** 2)
    b.outlet = Port(initialize={"heat": b.T, "mass": b.flow})
    b.loss = pyo.Expression(fs.time, rule=lambda b, k: b.T[k] / (350 * unit))
    b.swing = pyo.Expression(fs.time, rule=lambda b, k: abs(b.duty[k] - 1))
    return b


def reactor(fs, unit=1.0, delay=0, is_measured=True):
    """Its equation is undefined unless the temperature starts from its source's value."""
    fs.reactor = b = dmpc.Subsystem()
    b.T, b.flow = dmpc.Interaction(fs.time), dmpc.Interaction(fs.time)
    b.c = dmpc.State(fs.time, initial=0.5, measured=is_measured)
    b.stir = dmpc.Input(fs.time, initial=0.5, bounds=(0, 2), move_weight=0.1)

    @b.Constraint(fs.time)
    def balance(b, k):
        hot = (dmpc.delayed(b.T, k, delay) if delay else b.T[k]) / unit
        return b.c.dot[k] == b.flow[k] * (1 - b.c[k]) - (1 + b.stir[k]) * pyo.log((hot - 250) / 50) * b.c[k]

    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: 50 * (b.c[k] - 0.3) ** 2 + 0.1 * b.stir[k] ** 2)
    b.inlet = Port(initialize={"heat": b.T, "mass": b.flow})
    b.loss = pyo.Expression(fs.time, rule=lambda b, k: b.stir[k] * b.c[k])
    b.swing = pyo.Expression(fs.time, rule=lambda b, k: abs(b.stir[k] - 0.5))
    return b


def build(owner="both", links="plain", use=None, capacity=None, points=2, unit=1.0, **options):
    fs = dmpc.Flowsheet(1, 4, points, steps=4)
    first = heater(fs, unit) if owner != "reactor" else None
    second = reactor(fs, unit, **options) if owner != "heater" else None

    def ends(source, target):
        return tuple(dmpc.REMOTE if b is None else getattr(b, name) for b, name in ((first, source), (second, target)))

    if links == "port":
        fs.pipe = dmpc.Link(**dict(zip(("source", "target"), ends("outlet", "inlet"), strict=True)))
    elif links == "indexed":
        fs.pipe = dmpc.Link(["T", "flow"], rule=lambda _, name: ends(name, name))
    else:
        for name in "T", "flow":
            setattr(fs, f"pipe_{name}", dmpc.Link(**dict(zip(("source", "target"), ends(name, name), strict=True))))
    if use:
        uses = [getattr(b, use) for b in (first, second) if b is not None]
        fs.site = dmpc.SharedResource(fs.time, uses=uses, capacity=capacity if owner == "both" else dmpc.REMOTE)
    return fs


def the_reactor():
    return build("reactor", use="loss")


@pytest.mark.parametrize(
    "options",
    [
        {"links": "port", "unit": 1e6},
        {"links": "indexed", "points": 1, "unit": 1e-6},
        {"delay": 1},
        {"is_measured": False},
        {"use": "loss", "capacity": 1.22},
        {"use": "swing", "capacity": 0.6},
    ],
    ids=str,
)
def test_the_moves_are_those_of_the_whole_flowsheet(options):
    capacity = {"site": options["capacity"]} if "use" in options else {}
    plant = Together({name: build(name, **options) for name in ("heater", "reactor")}, capacity=capacity)
    run = dmpc.simulate(build(**options), strategy="centralized")
    for states, _, best in replay(run):
        moves = plant.step(states if options.get("is_measured", True) else {"heater.T": states["heater.T"]})
        assert {move.reason for move in moves.values()} == {""}
        # What was delayed is known as it was planned, and so only to the error of the collocation.
        assert joined(moves) == pytest.approx(best, abs=2e-3 if "delay" in options else 1e-4)
    assert not capacity or run.trajectories["site.use"].max() > 0.99 * capacity["site"]  # it did bind


def test_one_agent_may_have_everything_or_no_coupling_at_all():
    alone = dmpc.Flowsheet(1, 4, 2)
    heater(alone)
    for flowsheet in build(use="loss", capacity=1.3), alone:
        states = {"heater.T": 360.0} | ({} if flowsheet is alone else {"reactor.c": 0.5})
        move = Together({"all": flowsheet}).step(states)["all"]
        assert move.status == "converged"
        assert move.inputs == pytest.approx(dmpc.Controller(flowsheet, "centralized").step(states).inputs, abs=1e-5)


def test_an_owner_can_check_a_flowsheet_alone():
    printed = call(f"check {__file__}:the_reactor")
    assert "pipe_T link REMOTE -> reactor" in printed and "No faults found" in printed
