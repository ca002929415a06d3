"""The commands and their flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from importlib.metadata import version

from dmpc_pyomo.cli.check import check
from dmpc_pyomo.cli.compare import compare
from dmpc_pyomo.cli.coordinate import add_coordinator_flags, coordinate
from dmpc_pyomo.cli.export import export, report
from dmpc_pyomo.cli.fit import fit, replay
from dmpc_pyomo.cli.listing import list_built_ins
from dmpc_pyomo.cli.run import run
from dmpc_pyomo.cli.serve import plant, serve
from dmpc_pyomo.planning.registry import STRATEGIES

_STATUSES = "Exit status: 0 when done, 1 when a sample fell back or a solve failed, 2 for bad input."
_SERVICE_STATUSES = "Exit status: 0 when stopped or done, whatever the samples were like, and 2 for bad input."
_FIT_STATUSES = "Exit status: 0 when done, 1 when a fit failed or the model could not be followed, 2 for bad input."
_RECORD = "a CSV or .xlsx file, or the folder of a run or of a live record"


def command_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dmpc", description="Plant-wide MPC of Pyomo flowsheets.", epilog=_STATUSES, allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"dmpc-pyomo {version('dmpc-pyomo')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(
        name: str, action: Callable[[argparse.Namespace], int], statuses: str = _STATUSES
    ) -> argparse.ArgumentParser:
        about = action.__doc__
        own = commands.add_parser(name, help=about, description=about, epilog=statuses, allow_abbrev=False)
        own.set_defaults(command=action)
        return own

    command("list", list_built_ins)

    own = command("check", check)
    _add_flowsheet(own)
    own.add_argument("--scenario", metavar="FILE", help="check this scenario too, in place of the flowsheet's")
    _add_columns(own, "scenario")
    own.add_argument("--config", metavar="FILE", help="connect to a live plant, and check its tags; writes nothing")

    own = command("run", run)
    _add_flowsheet(own)
    _add_strategy(own)
    _add_steps(own)
    _add_solving(own)
    _add_output(own, "runs/FLOWSHEET-STRATEGY")
    again = own.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on with the unfinished run in the folder")
    again.add_argument("--restart", action="store_true", help="discard the unfinished run in the folder")

    own = command("compare", compare)
    _add_flowsheet(own)
    own.add_argument("--strategies", metavar="A,B,C", help="default: all that apply to the plant")
    _add_steps(own)
    _add_solving(own)
    _add_output(own, "runs/FLOWSHEET-comparison")

    own = command("export", export)
    _add_flowsheet(own)
    _add_strategy(own)
    _add_steps(own)
    own.add_argument("--sample", type=int, metavar="K", help="the problem of a run's sample K, counted from 0")
    own.add_argument("--formats", metavar="A,B", default="", help="gams, lp or mps, besides nl")
    _add_solving(own)
    _add_output(own, None)

    own = command("fit", fit, _FIT_STATUSES)
    _add_flowsheet(own)
    own.add_argument("records", nargs="+", metavar="RECORD", help=_RECORD)
    about = "a mutable Param to fit, with or without bounds; may be repeated"
    own.add_argument("--parameter", action="append", required=True, metavar="NAME[=LOWER:UPPER]", help=about)
    own.add_argument("--initial", default="fit", metavar="HOW", help="the initial states: fit (default) or declared")
    own.add_argument("--loss", default="squares", metavar="NAME", help="squares (default), or robust against outliers")
    _add_record(own, "runs/FLOWSHEET-fit")

    own = command("replay", replay, _FIT_STATUSES)
    _add_flowsheet(own)
    own.add_argument("record", metavar="RECORD", help=_RECORD)
    own.add_argument("--ahead", type=int, metavar="N", help="predict N samples ahead; default: run free")
    own.add_argument("--fit", metavar="DIR", help="take the Params' values from this saved fit")
    _add_estimator(own)
    _add_record(own, "runs/FLOWSHEET-replay")

    add_coordinator_flags(command("coordinate", coordinate))

    command("report", report).add_argument("directory", metavar="DIR", help="the folder of any saved result")

    own = command("serve", serve, _SERVICE_STATUSES)
    _add_flowsheet(own)
    own.add_argument("--config", metavar="FILE", required=True, help="the plant's address and its tags, in TOML")
    own.add_argument("--write", action="store_true", help="close the loop; without it nothing is written")
    own.add_argument("--steps", type=int, metavar="N", help="stop after N samples; default: never")
    own.add_argument("--page", metavar="[HOST:]PORT", help="serve the operator's page and /metrics; default: loopback")
    own.add_argument("--out", metavar="DIR", help="the folder for the record; default: runs/FLOWSHEET-live")
    _add_strategy(own)
    _add_controller(own)

    own = command("plant", plant, _SERVICE_STATUSES)
    _add_flowsheet(own)
    own.add_argument("--url", required=True, help="opc.tcp://HOST:PORT to serve at, or mqtt://HOST:PORT of a broker")
    own.add_argument("--config", metavar="FILE", required=True, help="the file to write for dmpc serve")
    own.add_argument("--period", type=float, metavar="S", help="seconds a sample; default: wait for each heartbeat")
    own.add_argument("--steps", type=int, metavar="N", help="stop after N samples; default: never")
    _add_simulation(own)
    return parser


def _add_pairs(parser: argparse.ArgumentParser, flag: str, about: str) -> None:
    parser.add_argument(flag, action="append", default=[], metavar="KEY=VALUE", help=f"{about}; may be repeated")


def _add_flowsheet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("flowsheet", metavar="FLOWSHEET", help="a built-in name, or file.py[:function]")
    _add_pairs(parser, "--set", "an argument of the flowsheet's function")


def _add_strategy(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--strategy", default="price", metavar="S", help=f"{', '.join(STRATEGIES)} or file.py:Class; default: price"
    )


def _add_steps(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--steps", type=int, metavar="N", help="samples to run; default: the flowsheet's")


def _add_solving(parser: argparse.ArgumentParser) -> None:
    _add_simulation(parser)
    _add_controller(parser)


def _add_simulation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--scenario", metavar="FILE", help="signals over time, as CSV or .xlsx")
    _add_columns(parser, "scenario")
    parser.add_argument(
        "--preview", action=argparse.BooleanOptionalAction, help="let the controller see the scenario's future"
    )
    parser.add_argument("--seed", type=int, metavar="N", help="of the measurements' noise; default: 0")
    parser.add_argument("--start", type=float, metavar="T", help="the clock at the first sample; default: 0")
    parser.add_argument("--plant", metavar="PLANT", help="simulate this: another FLOWSHEET, file.py:Class or unit.fmu")
    _add_pairs(parser, "--plant-set", "as --set, for the simulated plant alone; for an FMU, a parameter")


def _add_columns(parser: argparse.ArgumentParser, table: str) -> None:
    about = f"a column of the {table} and its name here; may be repeated, and the others are passed over"
    parser.add_argument("--column", action="append", default=[], metavar="COLUMN=NAME", help=about)


def _add_controller(parser: argparse.ArgumentParser) -> None:
    _add_pairs(parser, "--strategy-option", "such as update=newton, tol=1e-4, max_rounds=5 or deadline=0.5")
    parser.add_argument("--rates", metavar="HOW", help="joint (default), or separate: each sample rate alone")
    _add_estimator(parser)
    parser.add_argument("--solver", metavar="NAME", help="embedded (default), cyipopt, or a Pyomo solver")
    _add_pairs(parser, "--solver-option", "passed to the solver")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="solve the subsystems in N local processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="solve the subsystems on your Dask cluster")


def _add_estimator(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--estimator", metavar="NAME", help="kalman (default with a Measurement) or mhe")
    _add_pairs(parser, "--estimator-option", "such as disturbances=true or window=5")


def _add_record(parser: argparse.ArgumentParser, folder: str) -> None:
    _add_columns(parser, "record")
    parser.add_argument("--time", action="append", metavar="COLUMN", help="the column of time; twice for date and time")
    parser.add_argument("--missing", action="append", metavar="VALUE", help="what stands for no value; may be repeated")
    parser.add_argument("--between", metavar="HOW", help="hold or mean: make a row a sample; default: use every row")
    parser.add_argument("--start", metavar="MOMENT", help="the moment of time 0; earlier rows are left out")
    parser.add_argument("--out", metavar="DIR", help=f"the folder for the results; default: {folder}")


def _add_output(parser: argparse.ArgumentParser, default: str | None) -> None:
    about = "the folder for the results" + (f"; default: {default}" if default else "")
    parser.add_argument("--out", metavar="DIR", required=default is None, help=about)
    parser.add_argument("--excel", action="store_true", help="also write results.xlsx")
