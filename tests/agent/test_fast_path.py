"""What makes a sample fast, checked by what runs and not by the clock."""

import sys

import pytest

import dmpc_pyomo as dmpc
from dmpc_pyomo.agent.local.compiled_nlp import CompiledNlp
from dmpc_pyomo.closed_loop.simulate import closed_loop
from dmpc_pyomo.flowsheets import four_tank, reactor_train, steam_park, tank_chain
from dmpc_pyomo.solvers.kkt import Kkt


def modules_run_by(function):
    names = set()
    sys.setprofile(lambda frame, event, argument: names.add(frame.f_globals.get("__name__", "")))
    try:
        function()
    finally:
        sys.setprofile(None)
    return names


@pytest.mark.parametrize("build", [four_tank.build, reactor_train.build, steam_park.build, tank_chain.build])
def test_a_warm_sample_runs_no_pyomo_and_no_ipopt(build):
    with closed_loop(build(), "price", None, False, None, {}) as loop:
        for _ in range(5):
            loop.step()
        modules = modules_run_by(loop.step)
    assert "dmpc_pyomo.agent.local.solve" in modules
    assert [name for name in modules if name.startswith("pyomo") or name.endswith("ipopt")] == []


def test_a_usual_sample_factorises_once_and_still_gives_the_central_move(monkeypatch):
    built, build = [], Kkt.factorise
    monkeypatch.setattr(Kkt, "factorise", lambda *given: built.append(1) or build(*given))
    with closed_loop(steam_park.build(), "price", None, False, None, {}) as loop:
        for _ in range(5):
            built.clear()
            record = loop.step()
        run = loop.result()
    assert (record.rounds, len(built)) == (2, 1)
    central = dmpc.simulate(steam_park.build(), 5, "centralized")
    assert run.trajectories.to_numpy() == pytest.approx(central.trajectories.to_numpy(), rel=1e-5, nan_ok=True)


def test_like_subsystems_are_compiled_once(monkeypatch):
    sizes, build = [], CompiledNlp.__init__
    monkeypatch.setattr(CompiledNlp, "__init__", lambda *given: sizes.append(len(given[1])) or build(*given))
    dmpc.Controller(steam_park.build(units=30, horizon=3))
    assert sizes == [30]
