"""Strategies by name."""

from __future__ import annotations

from dmpc_pyomo._arguments import one_of
from dmpc_pyomo.strategies.admm import ADMM
from dmpc_pyomo.strategies.base import Strategy
from dmpc_pyomo.strategies.centralized import Centralized
from dmpc_pyomo.strategies.decentralized import Decentralized
from dmpc_pyomo.strategies.price import Price

STRATEGIES: dict[str, type[Strategy]] = {one.name: one for one in (Centralized, Price, ADMM, Decentralized)}


def strategy_for(strategy: str | Strategy) -> Strategy:
    if isinstance(strategy, Strategy):
        return strategy
    return STRATEGIES[one_of("strategy", strategy, tuple(STRATEGIES))]()
