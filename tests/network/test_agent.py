"""Independent agents reach the centralized moves, and say what keeps them from being one plant."""

import copy

import canal
import numpy as np
import pyomo.environ as pyo
import pytest
from simulated_plant import Together, joined, replay, split

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import dual_rate, four_tank, reactor_train, steam_park
from dmpc_pyomo.network import codec, wire

SUPPLY = {"supply": canal.whole.SUPPLY}


def owners():
    return {name: build() for name, build in canal.BUILDERS.items()}


def tank(fs, name, target, low=0.0, units=None):
    setattr(fs, name, b := dmpc.Subsystem())
    b.level = dmpc.State(fs.time, initial=1.0, bounds=(low, None))
    b.pump = dmpc.Input(fs.time, initial=0.2, bounds=(0, 1), move_weight=0.1, units=units)
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.level.dot[k] == b.pump[k] - 0.4 * b.level[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - target) ** 2)
    return b


def user(name, target=2.0, low=0.0, units=None, grid=(1, 3, 2), **limits):
    fs = dmpc.Flowsheet(*grid)
    uses = [tank(fs, name, target, low, units).pump]
    fs.water = dmpc.SharedResource(fs.time, uses=uses, **(limits or {"capacity": dmpc.REMOTE}))
    return fs


def both(targets=(2.0, 1.5), **limits):
    fs = dmpc.Flowsheet(1, 3, 2)
    uses = [tank(fs, name, target).pump for name, target in zip("ab", targets, strict=True)]
    fs.water = dmpc.SharedResource(fs.time, uses=uses, **limits)
    return fs


LEVELS = {"a.level": 1.0, "b.level": 1.0}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "steps"),
    [(four_tank.build, 7), (reactor_train.build, 9), (lambda: steam_park.build(3), 12), (dual_rate.build, 4)],
    ids=["four_tank", "reactor_train", "steam_park", "dual_rate"],
)
def test_a_split_plant_gives_the_centralized_moves(build, steps):
    flowsheet = build()
    plant, rounds, applied = Together(split(flowsheet)), [], None
    for states, signals, best in replay(dmpc.simulate(flowsheet, steps, "centralized", preview=False)):
        moves, applied = plant.step(states, signals, applied), best
        assert {move.status for move in moves.values()} == {"converged"}
        assert joined(moves) == pytest.approx(best, rel=1e-5, abs=1e-5)
        rounds.append(moves["a0"].rounds)
    assert np.median(rounds) <= 4


class DualAscent(dmpc.Strategy):
    def coordinate(self, rounds):
        while not rounds.is_over:
            rounds.ask(rounds.prices + rounds.excess / rounds.compliance / 2)


@pytest.mark.parametrize(
    "strategy",
    [dmpc.Price(update="gradient"), dmpc.ADMM(tol=1e-6), DualAscent()],
    ids=lambda strategy: strategy._label(),
)
def test_other_strategies_work_between_agents(strategy):
    plant = Together({"a": user("a"), "b": user("b", 1.5)}, strategy, capacity={"water": 1.0})
    best = dmpc.Controller(both(capacity=1.0), "centralized").step(LEVELS)
    assert joined(plant.step(LEVELS)) == pytest.approx(best.inputs, abs=1e-4)


@pytest.mark.slow
def test_qps_are_sent_only_when_chosen_and_prices_and_plans_are_the_central_ones(caplog):
    best = dmpc.Controller(canal.whole.build(), "centralized").step(canal.whole.LEVELS)
    for update in "newton", "qp":
        moves = Together(owners(), dmpc.Price(update=update), capacity=SUPPLY).step(canal.whole.LEVELS)
        assert joined(moves) == pytest.approx(best.inputs, abs=1e-5)
        assert joined(moves, "prices") == pytest.approx(best.prices, abs=1e-4)
        assert moves["middle"].plan["middle.level"].tolist() == pytest.approx(
            best.plan["middle.level"].tolist(), abs=1e-4
        )
        assert ("local QPs" in caplog.text) == (update == "qp")


def test_an_owner_gives_the_capacity_and_changes_it():
    giver = user("a", capacity=1.0)
    plant, whole = Together({"a": giver, "b": user("b", 1.5)}), both(capacity=1.0)
    central = dmpc.Controller(whole, "centralized")
    for capacity in 1.0, 0.4, 1.3:
        giver.water.capacity = whole.water.capacity = capacity
        assert joined(plant.step(LEVELS)) == pytest.approx(central.step(LEVELS).inputs, abs=1e-5)


def test_a_remote_minimum_is_met():
    agents = {name: user(name, target, minimum=dmpc.REMOTE) for name, target in (("a", 0.2), ("b", 0.5))}
    inputs = joined(Together(agents, minimum={"water": 0.9}).step(LEVELS))
    assert inputs == pytest.approx(dmpc.Controller(both((0.2, 0.5), minimum=0.9)).step(LEVELS).inputs, abs=1e-5)
    assert sum(inputs.values()) == pytest.approx(0.9)


def test_an_input_in_manual_is_planned_around():
    applied = {"a.pump": 0.7, "b.pump": 0.2}
    plant = Together(split(both(capacity=1.0)))
    plant.step(LEVELS, None, applied)
    inputs = joined(plant.step(LEVELS, None, applied, manual=["a.pump"]))
    assert inputs == pytest.approx({"a.pump": 0.7, "b.pump": 0.3})


@pytest.mark.slow
def test_estimators_follow_the_plant_with_what_the_sources_planned():
    flowsheet = four_tank.build(noise=1e-4)
    run = dmpc.simulate(flowsheet, 6, "centralized", preview=False)
    plant, applied = Together(split(flowsheet)), None
    for row, (_, signals, best) in zip(run.trajectories.to_dict("records"), replay(run), strict=False):
        sensors = [name for agent in plant.agents.values() for name in agent._loop.estimator.sensors]
        moves, applied = plant.step({name: row[name] for name in sensors}, signals, applied), best
    estimates = joined(moves, "estimates")
    assert len(estimates) == 4
    assert estimates == pytest.approx({name: row[name] for name in estimates}, abs=2e-3)


@pytest.mark.slow
def test_a_checkpoint_carries_an_agent_on(tmp_path):
    plant, central = Together(owners(), capacity=SUPPLY), dmpc.Controller(canal.whole.build(), "centralized")
    for _ in range(2):
        plant.step(canal.whole.LEVELS)
        central.step(canal.whole.LEVELS)
    with plant.agents["middle"] as agent:
        agent.save(tmp_path / "middle")
        with pytest.raises(dmpc.DmpcError, match="cannot be copied"):
            copy.deepcopy(agent)
    with pytest.raises(dmpc.DmpcError, match="is closed"):
        agent.step({})
    plant.start("middle", canal.middle.build())
    plant.agents["middle"].restore(tmp_path / "middle")
    assert joined(plant.step(canal.whole.LEVELS)) == pytest.approx(central.step(canal.whole.LEVELS).inputs, abs=1e-5)


def sender():
    fs = user("b")
    fs.spill = dmpc.Link(source=fs.b.pump, target=dmpc.REMOTE)
    return fs


@pytest.mark.parametrize(
    ("second", "limits", "words"),
    [
        (lambda: user("b", grid=(2, 3, 2)), {"water": 1}, "sample time: 'a' has sample_time=1.0, and 'b' has"),
        (lambda: user("b", grid=(1, 4, 2)), {"water": 1}, "horizon=3, and 'b' has horizon=4"),
        (lambda: user("b", grid=(1, 3, 1)), {"water": 1}, "collocation points"),
        (lambda: user("b", units=pyo.units.g), {"water": 1}, "units of 'water': 'a' has kg, and 'b' has g"),
        (sender, {"water": 1}, "'spill' has only its source, in 'b'"),
        (lambda: user("b"), {}, "'water' of .* has no capacity"),
        (lambda: user("b"), {"water": 1, "waiter": 2}, "capacity for 'waiter'"),
    ],
)
def test_a_mismatch_is_named_on_both_sides(second, limits, words):
    plant = Together({"a": user("a", units=pyo.units.kg), "b": second()}, capacity=limits)
    for error in (*plant.step(LEVELS).values(), plant.error):
        with pytest.raises(dmpc.DmpcError, match=words):
            raise error


def test_a_running_plant_refuses_only_the_newcomer(caplog):
    plant = Together({"a": user("a"), "b": user("b")}, capacity={"water": 1})
    plant.step(LEVELS)
    plant.agents["b"].close()
    plant.start("b", user("b", grid=(1, 4, 2)))
    plant.start("c", user("c"))
    moves = plant.step(LEVELS)
    assert "horizon" in str(moves["b"]) and "expects no agent 'c'" in str(moves["c"])
    assert "'b' is refused" in caplog.text and plant.error is None
    assert moves["a"].reason == "'b' did not step in time"


def test_another_version_of_the_protocol_is_named_on_both_sides(caplog):
    plant = Together({"a": user("a")}, names=["a", "b"], capacity={"water": 1})
    plant.coordinator.deliver("b", codec.OtherVersion(7))
    plant.processes["a"].deliver("", codec.OtherVersion(7))
    assert "version 7" in str(plant.step(LEVELS)["a"])
    assert "from 'b'" in caplog.text and "version 7" in caplog.text


def test_a_silent_agent_keeps_its_share_and_the_others_use_the_rest():
    plant = Together({"a": user("a"), "b": user("b", 1.5)}, capacity={"water": 1})
    held = joined(plant.step(LEVELS))["b.pump"]
    for _ in range(4):
        move = plant.step({"a.level": 0.1}, without=["b"])["a"]
        assert (move.status, move.inputs["a.pump"]) == ("fallback", pytest.approx(1 - held))
    assert {move.status for move in plant.step(LEVELS).values()} == {"converged"}


def test_a_slow_agent_does_not_hold_the_others_past_the_deadline():
    plant = Together({"a": user("a"), "b": user("b", 1.5)}, deadline=1.0, capacity={"water": 1})
    held = joined(plant.step(LEVELS))["b.pump"]
    transport = plant.agents["b"]._loop.decider.planner.transport
    ask, waits = transport.ask, iter([0.0, 3.0])
    transport.ask = lambda *given: plant.processes["b"].sleep(next(waits, 0.0)) or ask(*given)
    moves = plant.step({"a.level": 0.1, "b.level": 1.0})
    assert plant.records[-1].seconds < 1.0
    assert moves["a"].reason == "'b' did not answer in time"
    assert moves["a"].inputs["a.pump"] == pytest.approx(1 - held)
    assert "plans alone" in moves["b"].reason and moves["b"].inputs["b.pump"] <= held + 1e-9


def test_an_agent_alone_still_controls_within_its_share():
    plant = Together({"a": user("a"), "b": user("b", 1.5)}, capacity={"water": 1})
    shares = joined(plant.step(LEVELS))
    plant.coordinator.kill()
    inputs = joined(plant.step({"a.level": 0.1, "b.level": 5.0}))
    assert inputs == pytest.approx({"a.pump": shares["a.pump"], "b.pump": 0.0}, abs=1e-6)
    plant.start_coordinator()
    assert joined(plant.step({"a.level": 0.1, "b.level": 5.0})) == pytest.approx({"a.pump": 1, "b.pump": 0}, abs=1e-6)


def test_the_reason_for_a_failure_stays_with_its_owner():
    plant, sent = Together({"a": user("a", low=0.9), "b": user("b")}, capacity={"water": 1.5}), []
    plant.network.after_delivery = sent.append
    plant.step(LEVELS)
    moves = plant.step({"a.level": -2.0, "b.level": 1.0})
    assert "a.level" in moves["a"].reason and moves["a"].inputs["a.pump"] == pytest.approx(1.0, abs=1e-4)
    assert moves["b"].reason == "a subsystem of 'a' cannot keep to its limits"
    assert any(getattr(reply, "failures", 0) for one in sent for reply in getattr(one, "replies", {}).values())
    assert not any(b"level" in codec.encode(message) for message in sent)


def test_a_resource_that_is_too_small_is_named():
    plant = Together({"a": user("a", low=0.95), "b": user("b", low=0.95)}, capacity={"water": 0.5})
    moves = plant.step(LEVELS)
    assert all("'water'" in move.reason and "shortfall" in move.reason for move in moves.values())
    assert sum(joined(moves).values()) <= 0.5 + 1e-9


def test_a_hard_start_that_goes_on_in_the_next_sample_leaves_a_frozen_agent_out():
    plant = Together(owners(), dmpc.Price(update="newton"), deadline=0.12, capacity=SUPPLY)
    plant.wait(1.0)
    assert plant.step(canal.whole.LEVELS)["lower"].status == "early"
    sent = []
    plant.network.after_delivery = sent.append
    moves = plant.step(canal.whole.LEVELS | {"lower.level": np.nan})
    first = next(message for message in sent if isinstance(message, wire.Ask))
    assert type(first.requests[0]).__name__ == "StartBarrier"
    assert "'lower' follows its last plan" in moves["upper"].reason and not plant.agents["lower"].dropped


def test_a_strategy_that_raises_does_not_stop_the_plant():
    class Broken(dmpc.Strategy):
        def coordinate(self, rounds):
            raise KeyError("typo")

    plant = Together({"a": user("a"), "b": user("b")}, Broken(), capacity={"water": 1})
    for _ in range(2):
        moves = plant.step(LEVELS)
        assert "raised KeyError" in moves["a"].reason and sum(joined(moves).values()) <= 1 + 1e-9


@pytest.mark.parametrize("kind", [wire.Ask, wire.Settle, wire.Ready, wire.Answer])
def test_a_message_with_arrays_of_the_wrong_shape_is_counted_and_asked_for_again(kind):
    plant = Together({"a": user("a"), "b": user("b", 1.5)}, capacity={"water": 1})
    post, spoilt = plant.network.post, []

    def spoil(value):
        if isinstance(value, np.ndarray):
            return np.append(value, 0)
        if isinstance(value, dict):
            return {key: spoil(entry) for key, entry in value.items()}
        return type(value)(**spoil(vars(value))) if hasattr(value, "__dataclass_fields__") else value

    def post_one_spoilt(sender, receiver, message):
        if isinstance(message, kind) and not spoilt:
            spoilt.append(spoil(message))
            post(sender, receiver, spoilt[0])
        else:
            post(sender, receiver, message)

    plant.network.post = post_one_spoilt
    moves = plant.step(LEVELS)
    assert plant.coordinator.scheduler.dropped.total() + sum(agent.dropped for agent in plant.agents.values()) == 1
    assert {move.status for move in moves.values()} == {"converged"}


def test_a_controller_refuses_a_flowsheet_with_remote():
    with pytest.raises(dmpc.DmpcError, match="'water' has a REMOTE part.*dmpc.Agent"):
        dmpc.Controller(user("a"))
