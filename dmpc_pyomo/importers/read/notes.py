"""What the user should know of how the model was read."""

from __future__ import annotations

import logging

_log = logging.getLogger("dmpc_pyomo")


class Notes:
    """All are shown by `dmpc check`. A warning, for where the model may have meant something else, is logged too."""

    def __init__(self) -> None:
        self.lines: dict[str, None] = {}

    def add(self, line: str) -> None:
        self.lines[line] = None

    def warn(self, line: str) -> None:
        if line not in self.lines:
            _log.warning("%s", line)
        self.add(line)
