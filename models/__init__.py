"""Reusable units, written in the public language only. Each function fills in a block."""

from dmpc_pyomo.models.heated import heated_reactor
from dmpc_pyomo.models.tanks import tank
from dmpc_pyomo.models.vessels import reactor, separator

__all__ = ["heated_reactor", "reactor", "separator", "tank"]
