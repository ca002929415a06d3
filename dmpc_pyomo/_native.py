"""Loops that Numba compiles to machine code, and keeps in its cache for the next start."""

from __future__ import annotations

import contextlib
import functools
import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache

_log = logging.getLogger("dmpc_pyomo")

# A division by zero gives infinity, as in NumPy. Sums may be reordered, so that they run on vectors. NaN stays NaN.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "fastmath": {"contract", "reassoc"}}


class _ForgivingCache(FunctionCache):
    """A cache that is damaged, or a disk that is full, costs a compilation and no more."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            loaded = super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file may raise anything
            loaded = None
            with contextlib.suppress(OSError):
                self.flush()
        if loaded is None:
            _announce_compilation()
        return loaded

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # it reads the index first, which may be damaged and not writable
            super().save_overload(sig, data)


@functools.cache
def _announce_compilation() -> None:
    _log.warning("Compiling the solver for this machine. That takes up to a minute, and is kept for the next start.")


def native(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call. Its cache is dated by its own file, and not by those of its callees."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # there is no folder to keep a cache in
        compiled._cache = _ForgivingCache(function)
    return compiled


def step(function: Callable[..., Any]) -> Any:
    """A part of a compiled function that makes no array. It counts no references, which would double a short loop."""
    return numba.njit(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
