"""Plant-wide nonlinear MPC from Pyomo blocks, coordinated by prices.

The names in `__all__`, `dmpc_pyomo.models` and `dmpc_pyomo.flowsheets` are public. All else is private.
"""

from dmpc_pyomo._errors import ConvergenceError, DmpcError, InfeasibleError
from dmpc_pyomo.analysis.continuous_lq import LQSolution, coordinate_lq, lq_threshold
from dmpc_pyomo.analysis.robust import RobustGain, robust_gain
from dmpc_pyomo.analysis.robust_tuning import Decomposition, rank_decompositions, tune_move_weights
from dmpc_pyomo.api.simulate import simulate
from dmpc_pyomo.api.solve import local_problems, solve
from dmpc_pyomo.language.couplings import Link, SharedResource
from dmpc_pyomo.language.flowsheet import Flowsheet, Subsystem
from dmpc_pyomo.language.quantities import Input, Interaction, Signal, State
from dmpc_pyomo.language.terms import Constraint, Cost
from dmpc_pyomo.results.run import Run
from dmpc_pyomo.results.solution import Solution
from dmpc_pyomo.results.storage import load
from dmpc_pyomo.runtime.controller import Controller, Move
from dmpc_pyomo.strategies.admm import ADMM
from dmpc_pyomo.strategies.centralized import Centralized
from dmpc_pyomo.strategies.decentralized import Decentralized
from dmpc_pyomo.strategies.price import Price

__all__ = [
    "ADMM",
    "Centralized",
    "Constraint",
    "Controller",
    "ConvergenceError",
    "Cost",
    "Decentralized",
    "Decomposition",
    "DmpcError",
    "Flowsheet",
    "InfeasibleError",
    "Input",
    "Interaction",
    "LQSolution",
    "Link",
    "Move",
    "Price",
    "RobustGain",
    "Run",
    "SharedResource",
    "Signal",
    "Solution",
    "State",
    "Subsystem",
    "coordinate_lq",
    "load",
    "local_problems",
    "lq_threshold",
    "rank_decompositions",
    "robust_gain",
    "simulate",
    "solve",
    "tune_move_weights",
]
