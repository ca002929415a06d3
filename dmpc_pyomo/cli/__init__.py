"""The `dmpc` command."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.cli import screen
from dmpc_pyomo.cli.parser import command_parser
from dmpc_pyomo.cli.status import BAD_INPUT, FAILED, INTERRUPTED, status_of


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = command_parser()
    try:
        given = parser.parse_args(arguments)
    except SystemExit as stop:  # argparse has printed the help, or what is wrong
        return int(stop.code or 0)
    if "command" not in given:
        parser.print_help(sys.stderr)
        return BAD_INPUT
    try:
        return given.command(given)
    except DmpcError as error:
        screen.complain(str(error))
        return status_of(error)
    except KeyboardInterrupt:
        screen.warn("Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:  # as in `dmpc check four_tank | head`; Python would fail again when it flushes
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED


__all__: list[str] = []
