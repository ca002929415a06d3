"""A researcher's strategy, and a coordinator that has nothing but messages."""

import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from command import call, desk  # noqa: F401
from unusual_plants import tanks

import dmpc_pyomo as dmpc
from dmpc_pyomo.agent.descriptions import descriptions_of
from dmpc_pyomo.agent.local.batch_state import OwnerData
from dmpc_pyomo.cli import main
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.row_limits import RowLimits
from dmpc_pyomo.flowsheets import resource_qp
from dmpc_pyomo.solvers.nlp.backends import backend_for
from dmpc_pyomo.workers.in_process import InProcess

EXAMPLE = Path(__file__).parents[2] / "examples" / "dual_ascent.py"
DualAscent = runpy.run_path(str(EXAMPLE))["DualAscent"]


@pytest.mark.slow
def test_dual_ascent_reaches_the_centralized_cost():
    run = dmpc.simulate(tanks(), 3, DualAscent())
    assert (run.strategy, set(run.steps.status)) == ("dual_ascent", {"converged"})
    assert run.cost == pytest.approx(dmpc.simulate(tanks(), 3, "centralized").cost, rel=1e-4)


def test_the_command_compares_a_strategy_from_a_file_and_sets_its_options():
    call(f"compare resource_qp --strategies admm,{EXAMPLE}:DualAscent --strategy-option gain=1 --out both")
    result = dmpc.load("both/dual_ascent")
    assert result.objective == pytest.approx(-11.349014, abs=1e-3)
    slower = DualAscent()
    slower.gain = 0.3
    assert result.rounds < dmpc.solve(resource_qp.build(), slower).rounds


def test_a_class_that_is_not_there_is_named(capsys):
    assert main(["run", "resource_qp", "--strategy", f"{EXAMPLE}:DualAssent"]) != 0
    assert "Did you mean 'DualAscent'" in " ".join("".join(capsys.readouterr()).split())


def test_a_strategy_that_stops_short_is_not_called_converged():
    class Idle(dmpc.Strategy):
        def coordinate(self, rounds):
            pass

    move = dmpc.Controller(tanks(), Idle()).step({"tank[0].level": 1.0, "tank[1].level": 1.0})
    assert move.status == "early" and "'Idle' ended its rounds" in move.reason


# It runs where no model can be: the package's own __init__, Pyomo and CasADi cannot be imported.
COORDINATOR = """
import pickle, sys, types
import numpy as np
sys.modules["dmpc_pyomo"] = package = types.ModuleType("dmpc_pyomo")
package.__path__ = [sys.argv[1]]
sys.modules["pyomo"] = sys.modules["casadi"] = None
from dmpc_pyomo.coordination.coordinator import Coordinator
from dmpc_pyomo.coordination.plant_view import CoordinationRequest, PlantView
from dmpc_pyomo.coordination.price import Price
from dmpc_pyomo.protocol.rows import CouplingRows

def send(message):
    pickle.dump(message, sys.stdout.buffer)
    sys.stdout.flush()

class Pipe:
    def ask(self, requests, until=None):
        send(requests)
        return pickle.load(sys.stdin.buffer)

descriptions, Pipe.batches, times, points, limits = pickle.load(sys.stdin.buffer)
rows = CouplingRows(descriptions, times, points)
coordinator = Coordinator(PlantView(rows, Pipe()), Price("newton"))
with np.errstate(all="ignore"):
    verdict = coordinator.solve(CoordinationRequest(limits, np.zeros(len(descriptions), int), 0.0 * rows.row, 0.0))
send((verdict.converged, verdict.cost))
"""


@pytest.mark.slow
def test_a_coordinator_with_no_flowsheet_solves_a_sample_by_messages():
    problem = Formulation(tanks()).problem
    agents, values, slots = InProcess(problem, backend_for(None, None)), problem.parameters, problem.slots
    agents.load(OwnerData(values, np.zeros(2, dtype=int), values[slots.states], values[slots.last_inputs]))
    limits = RowLimits(problem)(values)
    message = descriptions_of(problem), agents.batches, problem.times, problem.points_per_sample, limits
    command = [sys.executable, "-c", COORDINATOR, dmpc.__path__[0]]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process, np.errstate(all="ignore"):
        while True:
            pickle.dump(message, process.stdin)
            process.stdin.flush()
            if not isinstance(received := pickle.load(process.stdout), dict):
                break
            message = agents.ask(received)
    assert received == (True, pytest.approx(dmpc.solve(tanks(), "centralized").objective, rel=1e-6))
