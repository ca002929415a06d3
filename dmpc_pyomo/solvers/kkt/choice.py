"""The fastest factorisation that is installed."""

from __future__ import annotations

import functools

import numpy as np

from dmpc_pyomo.solvers.kkt.system import Kkt


def kkt_for(shape: tuple[int, int], hessian_entries: np.ndarray, jacobian_entries: np.ndarray, outputs: slice) -> Kkt:
    return _fastest()(shape, hessian_entries, jacobian_entries, outputs)


@functools.cache
def _fastest() -> type[Kkt]:
    from dmpc_pyomo.solvers.kkt.plain import PlainKkt

    try:
        import numba
    except ImportError:
        return PlainKkt
    from dmpc_pyomo.solvers.kkt.compiled import CompiledKkt

    return PlainKkt if vars(numba.config).get("DISABLE_JIT") else CompiledKkt
