"""The process-wide settings under which the numerics run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from threadpoolctl import ThreadpoolController

from dmpc_pyomo._background import is_in_background
from dmpc_pyomo._collector import collector_paused

_libraries: list = []


@contextmanager
def quiet_numerics() -> Iterator[None]:
    """One BLAS thread, since more only slow small matrices down, and no warnings: failures are reported.

    No garbage collection either, which would walk through the whole Pyomo model in the middle of a sample.
    In the background only the warnings are set, since they alone belong to the thread.
    """
    with _one_blas_thread(), collector_paused(), np.errstate(all="ignore"):
        yield


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    if is_in_background():
        yield
        return
    if not _libraries:
        _libraries.extend(ThreadpoolController().select(user_api="blas").lib_controllers)
    threads = [(library, count) for library in _libraries if (count := library.get_num_threads() or 1) > 1]
    for library, _ in threads:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in threads:
            library.set_num_threads(count)
