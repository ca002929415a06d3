"""The canal of examples/canal, whose files import each other by their plain names."""

import sys
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "examples" / "canal"
sys.path.append(str(FOLDER))

import lower  # noqa: E402
import middle  # noqa: E402
import upper  # noqa: E402
import whole  # noqa: E402

BUILDERS = {"upper": upper.build, "middle": middle.build, "lower": lower.build}
# Copied from the owners' files, to check the moves against.
START = {"upper.pump": 0.3, "middle.pump": 0.3, "middle.release": 0.3, "lower.pump": 0.1}
HIGHEST = {"upper.pump": 1.0, "middle.pump": 1.0, "middle.release": 0.6, "lower.pump": 0.5}
RATE_LIMITS = {"middle.pump": 0.25}

__all__ = ["whole"]
