"""Strategies by name."""

from __future__ import annotations

from dmpc_pyomo._arguments import one_of
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.coordination.admm import ADMM
from dmpc_pyomo.coordination.decentralized import Decentralized
from dmpc_pyomo.coordination.price import Price
from dmpc_pyomo.coordination.strategy import Strategy
from dmpc_pyomo.plantwide.barrier import Barrier
from dmpc_pyomo.plantwide.centralized import Centralized
from dmpc_pyomo.plantwide.cooperative import Cooperative
from dmpc_pyomo.plantwide.nash import Nash
from dmpc_pyomo.plantwide.prediction import Prediction

STRATEGIES: dict[str, type[Strategy]] = {
    one.name: one for one in (Centralized, Price, ADMM, Prediction, Cooperative, Barrier, Nash, Decentralized)
}


def strategy_for(strategy: str | Strategy) -> Strategy:
    if isinstance(strategy, Strategy):
        strategy._check_options()
        return strategy
    if isinstance(strategy, type) and issubclass(strategy, Strategy):
        raise DmpcError(f"strategy is the class {strategy.__name__}. Give an instance of it: {strategy.__name__}().")
    return STRATEGIES[one_of("strategy", strategy, tuple(STRATEGIES))]()
