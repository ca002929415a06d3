"""Reusable units, written in the public language only. Each function fills in a block; `partition` makes a plant."""

from dmpc_pyomo.models.distributed import distributed_model
from dmpc_pyomo.models.heated import heated_reactor
from dmpc_pyomo.models.identification.identify import identify
from dmpc_pyomo.models.linear import linear_unit, partition
from dmpc_pyomo.models.regulation import regulator
from dmpc_pyomo.models.state_space import StateSpace
from dmpc_pyomo.models.step_response import StepResponse
from dmpc_pyomo.models.tanks import tank
from dmpc_pyomo.models.transfer_matrix import TransferMatrix
from dmpc_pyomo.models.vessels import reactor, separator

__all__ = [
    "StateSpace",
    "StepResponse",
    "TransferMatrix",
    "distributed_model",
    "heated_reactor",
    "identify",
    "linear_unit",
    "partition",
    "reactor",
    "regulator",
    "separator",
    "tank",
]
