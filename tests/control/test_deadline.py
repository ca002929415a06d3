"""The deadline holds while a local solve hangs. The hang ends only when the test says so, so nothing is raced."""

import threading

import pytest
from unusual_plants import tanks

import dmpc_pyomo as dmpc
from dmpc_pyomo.agent import batch
from dmpc_pyomo.flowsheets import cstr_cascade
from dmpc_pyomo.plantwide import centralized

LEVELS = {"tank[0].level": 1.0, "tank[1].level": 1.0}


@pytest.mark.parametrize(
    ("strategy", "owner", "method"), [("price", batch, "solve_locally"), ("centralized", centralized, "solve_whole")]
)
def test_a_step_returns_a_safe_move_while_a_solve_hangs_and_recovers_after(strategy, owner, method, monkeypatch):
    controller, released, solve = dmpc.Controller(tanks(), strategy), threading.Event(), getattr(owner, method)
    controller.step(LEVELS)
    monkeypatch.setattr(owner, method, lambda *given: released.wait(60) and solve(*given))
    moves = [controller.step(LEVELS, deadline=0.05) for _ in range(2)]
    released.set()
    for move in moves:
        assert move.status == "fallback" and "deadline" in move.reason
        assert sum(move.inputs.values()) <= 1.2 + 1e-9
    assert controller.step(LEVELS).status == "converged"


@pytest.mark.slow
def test_samples_that_run_out_of_rounds_carry_their_progress_on():
    states = {f"reactor[{i}].{name}": value for i in range(2) for name, value in (("c", 0.877), ("T", 324.5))}
    needed = dmpc.Controller(cstr_cascade.build(2), dmpc.Price("newton")).step(states).rounds
    run = dmpc.simulate(cstr_cascade.build(2), 8, dmpc.Price("newton", max_rounds=needed // 2))
    assert run.steps.status.iloc[0] == "early" and run.steps.status.iloc[-1] == "converged"


def test_a_round_that_ends_too_late_gives_the_plan_for_the_next_sample(monkeypatch):
    controller, turns, run = dmpc.Controller(tanks()), threading.Semaphore(0), batch.solve_locally
    monkeypatch.setattr(batch, "solve_locally", lambda *given: turns.acquire(timeout=60) and run(*given))
    standing = controller.step(LEVELS, deadline=0.05)
    turns.release(len(controller._loop.decider.planner.transport.batches))
    assert controller._loop.decider.planner._watchdog.is_free(None)
    later = controller.step(LEVELS, deadline=0.05)
    turns.release(100)
    assert (standing.status, later.status) == ("fallback", "fallback")
    assert sum(standing.inputs.values()) < sum(later.inputs.values()) <= 1.2 + 1e-9  # the levels are too low
