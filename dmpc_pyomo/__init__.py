"""Plant-wide nonlinear MPC from Pyomo blocks, coordinated by prices.

The names in `__all__`, `dmpc_pyomo.models` and `dmpc_pyomo.flowsheets` are public. All else is private.
"""

from pathlib import Path as _Path

from dmpc_pyomo._errors import ConvergenceError, DmpcError, InfeasibleError
from dmpc_pyomo._old_pickles import accept_old_pickles as _accept_old_pickles
from dmpc_pyomo.agent.estimation.estimator import Estimator
from dmpc_pyomo.analysis.continuous_lq import LQSolution, coordinate_lq, lq_threshold
from dmpc_pyomo.analysis.interplay import C1Check, Neighbourhoods, condition_c1, neighbourhoods
from dmpc_pyomo.analysis.linearize import linearize
from dmpc_pyomo.analysis.robust import RobustGain, robust_gain
from dmpc_pyomo.analysis.robust_tuning import Decomposition, rank_decompositions, tune_move_weights
from dmpc_pyomo.analysis.steady import steady_state, steady_target
from dmpc_pyomo.closed_loop.outside.fmu.plant import FmuPlant
from dmpc_pyomo.closed_loop.outside.plant import Plant
from dmpc_pyomo.closed_loop.simulate import simulate
from dmpc_pyomo.control.agent import Agent
from dmpc_pyomo.control.controller import Controller
from dmpc_pyomo.control.move import Move
from dmpc_pyomo.control.solve import local_problems, solve
from dmpc_pyomo.coordination.admm import ADMM
from dmpc_pyomo.coordination.decentralized import Decentralized
from dmpc_pyomo.coordination.price import Price
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.export.central_problem import central_problem
from dmpc_pyomo.files.comparison import Comparison
from dmpc_pyomo.files.fit import Fit
from dmpc_pyomo.files.replay import Replay
from dmpc_pyomo.files.run import Run
from dmpc_pyomo.files.solution import Solution
from dmpc_pyomo.files.storage import load
from dmpc_pyomo.fitting.fit import fit
from dmpc_pyomo.fitting.replay import replay
from dmpc_pyomo.importers.decompose import decompose
from dmpc_pyomo.language.couplings import REMOTE, Link, SharedResource
from dmpc_pyomo.language.delays import delayed
from dmpc_pyomo.language.flowsheet import Flowsheet, Subsystem
from dmpc_pyomo.language.functions import Table, maximum, minimum
from dmpc_pyomo.language.measurements import Measurement
from dmpc_pyomo.language.quantities import Input, Interaction, Signal, State
from dmpc_pyomo.language.terms import Constraint, Cost
from dmpc_pyomo.language.uncertain import Uncertain
from dmpc_pyomo.plantwide.barrier import Barrier
from dmpc_pyomo.plantwide.centralized import Centralized
from dmpc_pyomo.plantwide.cooperative import Cooperative
from dmpc_pyomo.plantwide.nash import Nash
from dmpc_pyomo.plantwide.prediction import Prediction
from dmpc_pyomo.report.notebook import flowsheet_html as _flowsheet_html
from dmpc_pyomo.scenarios.data import Data

# Attached here, since the language imports no other package.
Flowsheet._repr_html_ = _flowsheet_html

_accept_old_pickles()

# In a checkout, models/ and flowsheets/ lie beside the package.
if not (_Path(__file__).parent / "models").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

__all__ = [
    "ADMM",
    "Agent",
    "Barrier",
    "C1Check",
    "Centralized",
    "Comparison",
    "Constraint",
    "Controller",
    "ConvergenceError",
    "Cooperative",
    "Cost",
    "Data",
    "Decentralized",
    "Decomposition",
    "DmpcError",
    "Estimator",
    "Fit",
    "Flowsheet",
    "FmuPlant",
    "InfeasibleError",
    "Input",
    "Interaction",
    "LQSolution",
    "Link",
    "Measurement",
    "Move",
    "Nash",
    "Neighbourhoods",
    "Plant",
    "Prediction",
    "Price",
    "REMOTE",
    "Replay",
    "RobustGain",
    "Run",
    "SharedResource",
    "Signal",
    "Solution",
    "State",
    "Strategy",
    "Subsystem",
    "Table",
    "Uncertain",
    "central_problem",
    "condition_c1",
    "coordinate_lq",
    "decompose",
    "delayed",
    "fit",
    "linearize",
    "load",
    "local_problems",
    "lq_threshold",
    "maximum",
    "minimum",
    "neighbourhoods",
    "rank_decompositions",
    "replay",
    "robust_gain",
    "simulate",
    "solve",
    "steady_state",
    "steady_target",
    "tune_move_weights",
]
