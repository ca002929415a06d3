"""dmpc list"""

from __future__ import annotations

import inspect
from argparse import Namespace

from dmpc_pyomo.cli import screen
from dmpc_pyomo.cli.job import options_of
from dmpc_pyomo.cli.loading import built_in, built_in_names
from dmpc_pyomo.cli.status import DONE
from dmpc_pyomo.planning.registry import STRATEGIES


def list_built_ins(given: Namespace) -> int:
    """List the built-in flowsheets and the strategies."""
    rows = []
    for name in built_in_names():
        module = built_in(name)
        if hasattr(module, "build"):
            settings = inspect.signature(module.build).parameters.values()
            about = " ".join((module.__doc__ or "").split("\n\n")[0].split())
            rows.append((name, about, " ".join(f"{one.name}={one.default}" for one in settings)))
    screen.table(("flowsheet", "about", "--set"), rows, 3)
    options = [
        (name, " ".join(f"{key}={value}" for key, value in options_of(kind()).items()))
        for name, kind in STRATEGIES.items()
    ]
    screen.table(("strategy", "--strategy-option"), options, 2)
    return DONE
