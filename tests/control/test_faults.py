"""Seeded faults in closed loop: no exception, no unsafe move, and no wrong "converged"."""

import logging
from collections import Counter

import numpy as np
import pytest

import dmpc_pyomo as dmpc
from dmpc_pyomo.agent import batch
from dmpc_pyomo.compiler.dae.dynamics import dynamics_of
from dmpc_pyomo.flowsheets import four_tank, reactor_train, steam_park
from dmpc_pyomo.protocol.messages import Failure
from dmpc_pyomo.simulator.simulator import Simulator

FAULTS = ("failed solve", "nan", "missing", "beyond bounds", "negative", "one round", "taken out", "capacity", "target")
FAULT_CHANCE = 0.2


def park():
    fs = steam_park.build(units=3, horizon=8)
    for b in fs.unit.values():
        b.steam.rate_limit = 10
    return fs


class Loop:
    def __init__(self, build, seed, monkeypatch):
        self.random, self.monkeypatch = np.random.default_rng(seed), monkeypatch
        self.controller, self.judge = dmpc.Controller(build()), dmpc.Controller(build(), "centralized")
        formulation = self.controller._loop.formulation
        self.problem = problem = formulation.problem
        dynamics, self.parameters = dynamics_of(formulation), formulation.read_parameters()
        self.plant = Simulator(dynamics, problem.outline.sample_time, self.parameters)
        self.states, self.inputs = (
            problem.parameters[problem.slots.states],
            problem.parameters[problem.slots.last_inputs],
        )
        self.nominal = dict(zip(problem.signal_names, problem.parameters[problem.slots.signals][:, 0], strict=True))
        self.signals = dict(self.nominal)
        quantities = {quantity.name: quantity for quantity in problem.outline.quantities}
        self.lower, self.upper = np.array([(quantities[n].lower, quantities[n].upper) for n in problem.input_names]).T
        self.tops = [quantities[name].upper for name in problem.state_names]
        self.is_steam = np.array([name.endswith(".steam") for name in problem.input_names])

    def step(self, fault):
        random, problem = self.random, self.problem
        measured = dict(zip(problem.state_names, self.states.tolist(), strict=True))
        state = random.integers(len(measured))
        name = problem.state_names[state]
        victim = next(local for local in problem.subsystems if state in local.states)
        spoilt = {"nan": np.nan, "beyond bounds": self.tops[state] * 1.05, "negative": -abs(measured[name]) * 0.01}
        measured[name] = spoilt.get(fault, measured[name])
        if fault == "missing":
            del measured[name]
        if fault == "target":
            self.signals |= {n: v * random.uniform(0.9, 1.1) for n, v in self.nominal.items() if n != "supply"}
        if fault == "capacity" and "supply" in self.signals:
            self.signals["supply"] = self.nominal["supply"] * random.choice([0.3, 0.7, 1.0])
        with self.monkeypatch.context() as patch:
            if fault == "failed solve":
                self.break_solver(patch, victim.index)
            if fault == "one round":
                patch.setattr(self.controller._loop.decider.planner.coordinator, "strategy", dmpc.Price(max_rounds=1))
            if fault == "taken out":
                self.controller.take_out(victim.name)
            move = self.controller.step(measured, self.signals)
            self.controller.put_back(victim.name)
        if fault in ("failed solve", "nan", "missing", "taken out"):
            assert move.status == "fallback" and f"'{victim.name}'" in move.reason
        return move, measured

    @staticmethod
    def break_solver(patch, subsystem):
        solve = batch.solve_locally

        def failing(members, *given):
            result = solve(members, *given)
            is_victim = (members.subsystems == subsystem) & members.is_live
            spoiled = result.state.iterate.copy()
            spoiled.variables[is_victim] *= 1.7  # which must never become a warm start
            failures = result.failures | dict.fromkeys(np.flatnonzero(is_victim).tolist(), Failure("injected"))
            return result._replace(state=result.state._replace(iterate=spoiled), failures=failures)

        patch.setattr(batch, "solve_locally", failing)

    def check_safety(self, inputs):
        assert ((self.lower <= inputs) & (inputs <= self.upper)).all()
        steam, before = inputs[self.is_steam], self.inputs[self.is_steam]
        assert (np.abs(steam - before) <= 10 + 1e-9).all()
        least_possible = np.maximum(before - 10, 0).sum()
        assert steam.sum() <= max(self.signals.get("supply", 0), least_possible) + 1e-6

    def check_optimality(self, inputs, measured):
        self.judge._loop._parameters[self.problem.slots.last_inputs] = self.inputs
        best = self.judge.step(measured, self.signals)
        assert best.status == "converged"
        assert (np.abs(inputs - list(best.inputs.values())) / (self.upper - self.lower)).max() < 1e-4

    def apply(self, inputs):
        simulated = self.plant.advance(self.plant.state_at(self.states), inputs, self.parameters)
        self.states, self.inputs = simulated.end[self.plant.dynamics.states], inputs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "samples"),
    [(four_tank.build, 450), (lambda: reactor_train.build(horizon=6), 200), (park, 350)],
    ids=["four_tank", "reactor_train", "steam_park"],
)
def test_faults_give_safe_moves_and_honest_statuses(build, samples, monkeypatch, caplog):
    caplog.set_level(logging.ERROR, "dmpc_pyomo")
    loop, statuses = Loop(build, 0, monkeypatch), Counter()
    for _ in range(samples):
        fault = loop.random.choice(FAULTS) if loop.random.random() < FAULT_CHANCE else None
        move, measured = loop.step(fault)
        inputs = np.array(list(move.inputs.values()))
        loop.check_safety(inputs)
        if move.status == "converged":
            loop.check_optimality(inputs, measured)
        else:
            assert move.reason
            assert fault or "shortfall" in move.reason or "cannot be met" in move.reason, move.reason
        statuses[move.status] += 1
        loop.apply(inputs)
    assert statuses["converged"] > 0.7 * samples and statuses["fallback"] and statuses["early"]
