"""The choice of solver."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dmpc_pyomo._arguments import one_of
from dmpc_pyomo.numerics.ipopt import EmbeddedIpopt
from dmpc_pyomo.numerics.nlp import Backend
from dmpc_pyomo.numerics.sparse_qp import QuadraticFirst


def backend_for(solver: str | None, options: Mapping[str, Any] | None) -> Backend:
    if solver is not None:
        one_of("solver", solver, ("embedded",))
    ipopt = EmbeddedIpopt(dict(options or {}))
    return ipopt if solver or options else QuadraticFirst(ipopt)
