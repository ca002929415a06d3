"""Plant-wide nonlinear MPC from Pyomo blocks, coordinated by prices.

The names in `__all__`, `dmpc_pyomo.models` and `dmpc_pyomo.flowsheets` are public. All else is private.
"""

from pathlib import Path as _Path

from dmpc_pyomo._errors import ConvergenceError, DmpcError, InfeasibleError
from dmpc_pyomo.adoption.decompose import decompose
from dmpc_pyomo.analysis.continuous_lq import LQSolution, coordinate_lq, lq_threshold
from dmpc_pyomo.analysis.robust import RobustGain, robust_gain
from dmpc_pyomo.analysis.robust_tuning import Decomposition, rank_decompositions, tune_move_weights
from dmpc_pyomo.api.interplay import C1Check, Neighbourhoods, condition_c1, neighbourhoods
from dmpc_pyomo.api.linearize import linearize
from dmpc_pyomo.api.simulate import simulate
from dmpc_pyomo.api.solve import local_problems, solve
from dmpc_pyomo.api.steady import steady_state, steady_target
from dmpc_pyomo.language.couplings import Link, SharedResource
from dmpc_pyomo.language.flowsheet import Flowsheet, Subsystem
from dmpc_pyomo.language.measurements import Measurement
from dmpc_pyomo.language.quantities import Input, Interaction, Signal, State
from dmpc_pyomo.language.terms import Constraint, Cost
from dmpc_pyomo.results.run import Run
from dmpc_pyomo.results.solution import Solution
from dmpc_pyomo.results.storage import load
from dmpc_pyomo.runtime.controller import Controller, Move
from dmpc_pyomo.runtime.estimator import Estimator
from dmpc_pyomo.strategies.admm import ADMM
from dmpc_pyomo.strategies.barrier import Barrier
from dmpc_pyomo.strategies.centralized import Centralized
from dmpc_pyomo.strategies.cooperative import Cooperative
from dmpc_pyomo.strategies.decentralized import Decentralized
from dmpc_pyomo.strategies.nash import Nash
from dmpc_pyomo.strategies.prediction import Prediction
from dmpc_pyomo.strategies.price import Price

# In a checkout, models/ and flowsheets/ lie beside the package.
if not (_Path(__file__).parent / "models").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

__all__ = [
    "ADMM",
    "Barrier",
    "C1Check",
    "Centralized",
    "Constraint",
    "Controller",
    "ConvergenceError",
    "Cooperative",
    "Cost",
    "Decentralized",
    "Decomposition",
    "DmpcError",
    "Estimator",
    "Flowsheet",
    "InfeasibleError",
    "Input",
    "Interaction",
    "LQSolution",
    "Link",
    "Measurement",
    "Move",
    "Nash",
    "Neighbourhoods",
    "Prediction",
    "Price",
    "RobustGain",
    "Run",
    "SharedResource",
    "Signal",
    "Solution",
    "State",
    "Subsystem",
    "condition_c1",
    "coordinate_lq",
    "decompose",
    "linearize",
    "load",
    "local_problems",
    "lq_threshold",
    "neighbourhoods",
    "rank_decompositions",
    "robust_gain",
    "simulate",
    "solve",
    "steady_state",
    "steady_target",
    "tune_move_weights",
]
