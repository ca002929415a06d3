"""Windows refuses to replace, rename or remove a file while another program has it open, as a virus scanner may."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import tenacity

_Result = TypeVar("_Result")

_PATIENCE = 1.0  # seconds; a scanner is done with a small file well before, and a live sample must not wait long
_FIRST_PAUSE, _LONGEST_PAUSE = 0.005, 0.1


@tenacity.retry(
    retry=tenacity.retry_if_exception_type(PermissionError),
    stop=tenacity.stop_after_delay(_PATIENCE),
    wait=tenacity.wait_exponential(_FIRST_PAUSE, _LONGEST_PAUSE),
    reraise=True,
)
def patiently(change: Callable[..., _Result], *arguments: Path, **options: bool) -> _Result:
    """Make a change to a file, and try again for a while if it is denied."""
    return change(*arguments, **options)
