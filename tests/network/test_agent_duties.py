"""Agents that only advise, writes that fail, a second coordinator, and steps that must end."""

import functools
from contextlib import suppress
from unittest import mock

import numpy as np
import pyomo.environ as pyo
import pytest
import stores
from simulated_network import CoordinatorProcess
from simulated_plant import NEWTON, Together, joined, split

import dmpc_pyomo as dmpc
from dmpc_pyomo.control import assembly
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.agent.client import Duty

EVEN = {"store[a].order": 1.5, "store[b].order": 1.5}
A_IS_FULL = {"store[a].stock": 14, "store[b].stock": 5}
B_IS_FULL = {"store[a].stock": 5, "store[b].stock": 14}


def together(flowsheet, *duties, **options):
    owners = split(flowsheet)
    plant = Together({}, names=list(owners), **options)
    for (name, own), duty in zip(owners.items(), duties, strict=True):
        with mock.patch("dmpc_pyomo.control.agent.agent_loop", functools.partial(assembly.agent_loop, duty=duty)):
            plant.start(name, own)
    return plant


def central(flowsheet, states, applied, **options):
    return dmpc.Controller(flowsheet, "centralized", solver="embedded").step(states, None, applied, **options).inputs


@pytest.mark.slow
@pytest.mark.parametrize("states", [A_IS_FULL, B_IS_FULL, {"store[a].stock": 2, "store[b].stock": 7}])
def test_an_adviser_gives_the_controllers_move_and_the_other_plans_around_what_it_really_uses(states):
    plant = together(stores.build(), Duty.ADVISES, Duty.MOVES)
    advice = central(stores.build(), states, EVEN)["store[a].order"]
    move = central(stores.build(), states, EVEN, manual=["store[a].order"])["store[b].order"]
    assert abs(advice - 1.5) > 0.1
    for _ in range(3):
        moves = plant.step(states, applied=EVEN)
        assert joined(moves) == pytest.approx({"store[a].order": advice, "store[b].order": move}, abs=1e-4)
        assert moves["a1"].inputs["store[b].order"] <= 1.5 + 1e-9
        assert [one.status for one in moves.values()] == ["converged"] * 2


def test_agents_that_all_advise_give_the_controllers_moves_in_one_solve():
    plant = together(stores.build(), Duty.ADVISES, Duty.ADVISES)
    expected = central(stores.build(), A_IS_FULL, EVEN)
    for _ in range(2):
        assert joined(plant.step(A_IS_FULL, applied=EVEN)) == pytest.approx(expected, abs=1e-4)
    members = plant.coordinator.scheduler.membership.members.values()
    assert [one.reserved("supply") for one in members] == [wire.Share(1.5, 1.5)] * 2


def test_an_adviser_gives_no_share_away_under_a_coordinator_that_does_not_know_of_advice():
    with mock.patch("dmpc_pyomo.network.coordinator.membership.Member.advises", False):
        plant = together(stores.build(), Duty.ADVISES, Duty.MOVES)
        for _ in range(3):
            moves = plant.step(A_IS_FULL, applied=EVEN)
            assert moves["a1"].inputs["store[b].order"] <= 1.5 + 1e-9 and "its share" in moves["a1"].reason


def cascade(rank=None):
    """A store whose overflow feeds the next one."""
    fs = dmpc.Flowsheet(1, 4, 1)
    fs.store = dmpc.Subsystem(["a", "b"])
    for name, b in fs.store.items():
        limits = {"bounds": (None, 6), "rank": rank} if rank and name == "b" else {}
        b.stock = dmpc.State(fs.time, initial=5, discrete=True, **limits)
        b.order = dmpc.Input(fs.time, initial=1, bounds=(0, 4), move_weight=0.5)
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.stock[k] - 10) ** 2)
    a, b = fs.store.values()
    b.inflow = dmpc.Interaction(fs.time, initial=2.5)
    a.overflow = pyo.Expression(fs.time, rule=lambda a, k: 0.5 * a.stock[k])
    a.balance = pyo.Constraint(fs.time, rule=lambda a, k: a.stock[k] == 0.5 * a.stock.previous[k] + a.order[k])
    b.balance = pyo.Constraint(
        fs.time, rule=lambda b, k: b.stock[k] == 0.5 * b.stock.previous[k] + b.order[k] + b.inflow[k]
    )
    fs.pipe = dmpc.Link(source=a.overflow, target=b.inflow)
    return fs


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "stock"), [(None, 5), (1, 11)])
def test_an_advisers_neighbour_plans_for_what_will_really_come(rank, stock):
    states = {"store[a].stock": 5, "store[b].stock": stock}
    applied = {"store[a].order": 0.5, "store[b].order": 1}
    moves = together(cascade(rank), Duty.ADVISES, Duty.MOVES).step(states, applied=applied)
    controller = dmpc.Controller(cascade(rank), "centralized", solver="embedded")
    expected = controller.step(states, None, applied, manual=["store[a].order"]).plan["store[b].order"]
    assert list(moves["a1"].plan["store[b].order"]) == pytest.approx(list(expected), abs=1e-3, nan_ok=True)
    advice = central(cascade(rank), states, applied)["store[a].order"]
    assert moves["a0"].inputs["store[a].order"] == pytest.approx(advice, abs=1e-3)


@pytest.mark.slow
def test_a_limit_that_gives_way_to_the_advice_does_not_give_way_in_the_plant():
    fs = dmpc.Flowsheet(1, 4, 1)
    fs.store = dmpc.Subsystem(["a", "b"])
    for b, least, rank in zip(fs.store.values(), (12, 5), (1, 2), strict=True):
        b.stock = dmpc.State(fs.time, initial=5, discrete=True, bounds=(least, None), rank=rank)
        b.order = dmpc.Input(fs.time, initial=1, bounds=(0, 4), move_weight=0.1)
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.stock[k] == 0.8 * b.stock.previous[k] + b.order[k])
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.order[k] ** 2)
    fs.supply = dmpc.SharedResource(fs.time, uses=[b.order for b in fs.store.values()], capacity=3)
    plant = together(fs, Duty.ADVISES, Duty.MOVES)
    moves = plant.step({"store[a].stock": 5, "store[b].stock": 5}, applied={"store[a].order": 1, "store[b].order": 1})
    assert joined(moves) == pytest.approx({"store[a].order": 3, "store[b].order": 1}, abs=1e-3)


@pytest.mark.parametrize(("written", "granted"), [([[1.0]], 2.0), ([[1.5]], 1.5), ([[1.0], [1.5]], 1.5), (None, 1.5)])
def test_a_share_is_passed_on_only_once_the_write_that_frees_it_is_confirmed(written, granted):
    plant = together(stores.build(), Duty.WRITES, Duty.MOVES)
    writer = plant.agents["a0"]
    step = writer.step

    def step_and_write(*arguments):
        move = step(*arguments)
        assert move.inputs["store[a].order"] == pytest.approx(1.0)
        if written:
            writer._loop.decider.confirm(*map(np.array, written))
        return move

    writer.step = step_and_write
    move = plant.step(A_IS_FULL, applied=EVEN)["a1"]
    assert move.inputs["store[b].order"] == pytest.approx(granted, abs=1e-5)
    assert (move.status == "converged") == (granted == 2)


@pytest.mark.parametrize(("excess", "status"), [(1.2e-7, "converged"), (1e-3, "fallback")])
def test_a_miss_of_the_size_of_round_off_is_no_fallback(excess, status):
    """Both orders must fall as fast as they can, from values that were read back in single precision."""
    plant = together(stores.build(), Duty.MOVES, Duty.MOVES)
    moves = plant.step(A_IS_FULL, applied={"store[a].order": 2.0 + excess, "store[b].order": 2.0})
    assert [move.status for move in moves.values()] == [status] * 2


def test_a_step_ends_though_the_agent_is_admitted_again_and_again():
    plant = together(stores.build(), Duty.MOVES, Duty.MOVES, deadline=1.0)
    plant.step(A_IS_FULL)
    plant.coordinator.kill()
    agent = plant.processes["a0"]
    session = plant.agents["a0"]._loop.decider.client.session

    def admit():
        agent.deliver("", wire.Invite(session.identity, session._attempt, "other"))
        agent.deliver("", wire.Welcome(session.identity, session._attempt, "other-1", 1.0, {}, (), {}))
        plant.network.later(0.5, admit)

    admit()
    began = plant.network.time
    assert "alone" in plant.step(A_IS_FULL, without=["a1"])["a0"].reason
    assert plant.network.time - began < 3.5


class Forgiving(dmpc.Strategy):
    def coordinate(self, rounds):
        with suppress(Exception):
            rounds.ask(rounds.prices)


@pytest.mark.parametrize("strategy", [NEWTON, Forgiving()], ids=["built-in", "catches everything"])
def test_the_later_coordinator_stops_even_if_it_hears_of_the_other_during_the_rounds(strategy, caplog):
    plant = together(stores.build(), Duty.MOVES, Duty.MOVES, strategy=strategy)
    earlier = wire.Beacon("earlier", -1.0, "c0")
    plant.network.after_delivery = lambda sent: isinstance(sent, wire.Ask) and plant.coordinator.deliver("", earlier)
    plant.step(A_IS_FULL)
    assert "Another coordinator" in str(plant.error) and plant.records == [] and "failed" not in caplog.text


def test_a_coordinator_keeps_calling_for_a_rival_since_a_call_may_be_lost():
    calls = []
    with mock.patch.object(CoordinatorProcess, "send", lambda self, agent, message: calls.append(agent)):
        Together({}, names=["a0"]).wait(9)
    assert calls.count("") == 5


def test_a_coordinator_that_was_paused_does_not_hand_out_what_its_rival_has_given_to_a_silent_agent():
    plant = together(stores.build(), Duty.MOVES, Duty.MOVES)
    plant.step({"store[a].stock": 5, "store[b].stock": 5}, applied=EVEN)
    paused = plant.coordinator
    plant.start_coordinator()
    plant.wait(1)
    applied = joined(plant.step(A_IS_FULL, applied=EVEN))
    assert applied["store[b].order"] == pytest.approx(2.0)
    plant.coordinator.kill()
    plant.network.ports[""] = paused
    move = plant.step(B_IS_FULL, applied=applied, without=["a1"])["a0"]
    assert "alone" not in move.reason and move.inputs["store[a].order"] <= 1.0 + 1e-5


def test_a_limit_may_name_its_resource_without_the_quotes_round_a_numeral():
    fs = stores.build()
    fs.main = pyo.Block(["2"])
    fs.main["2"].water = dmpc.SharedResource(fs.time, uses=[b.order for b in fs.store.values()], capacity=9)
    plant = together(fs, Duty.MOVES, Duty.MOVES, capacity={"main[2].water": 2.5})
    states = {"store[a].stock": 5, "store[b].stock": 5}
    assert sum(joined(plant.step(states, applied=EVEN)).values()) == pytest.approx(2.5, abs=1e-5)
    plant.coordinator.deliver("", wire.NewLimit("capacity", "main[2].water", 2.2))
    assert sum(joined(plant.step(states, applied=EVEN)).values()) == pytest.approx(2.2, abs=1e-5)
