"""Strategies by name."""

from __future__ import annotations

from dmpc_pyomo._arguments import one_of
from dmpc_pyomo.strategies.admm import ADMM
from dmpc_pyomo.strategies.barrier import Barrier
from dmpc_pyomo.strategies.base import Strategy
from dmpc_pyomo.strategies.centralized import Centralized
from dmpc_pyomo.strategies.cooperative import Cooperative
from dmpc_pyomo.strategies.decentralized import Decentralized
from dmpc_pyomo.strategies.nash import Nash
from dmpc_pyomo.strategies.prediction import Prediction
from dmpc_pyomo.strategies.price import Price

STRATEGIES: dict[str, type[Strategy]] = {
    one.name: one for one in (Centralized, Price, ADMM, Prediction, Cooperative, Barrier, Nash, Decentralized)
}


def strategy_for(strategy: str | Strategy) -> Strategy:
    if isinstance(strategy, Strategy):
        return strategy
    return STRATEGIES[one_of("strategy", strategy, tuple(STRATEGIES))]()
