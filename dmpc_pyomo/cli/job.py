"""What the flags of run, compare and export ask for, checked before anything is solved."""

from __future__ import annotations

import functools
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from dmpc_pyomo._arguments import one_of, refuse_unknown, whole_number
from dmpc_pyomo._errors import DmpcError, require
from dmpc_pyomo.agent.estimation.estimator import Estimator
from dmpc_pyomo.cli import screen
from dmpc_pyomo.cli.loading import load_flowsheet, load_plant, load_strategy
from dmpc_pyomo.cli.pairs import read_pairs
from dmpc_pyomo.closed_loop.outside.process import OutsideProcess, outside_process_of
from dmpc_pyomo.closed_loop.outside.source import NO_SEED, is_outside, opened
from dmpc_pyomo.closed_loop.process import SimulatedProcess, process_of
from dmpc_pyomo.closed_loop.simulate import closed_loop, steps_for
from dmpc_pyomo.closed_loop.simulation import Simulation
from dmpc_pyomo.control.solve import solve
from dmpc_pyomo.coordination.strategy import BuiltIn, Strategy
from dmpc_pyomo.files.formats.folders import check_destination
from dmpc_pyomo.files.formats.names import file_stems
from dmpc_pyomo.files.solution import Solution
from dmpc_pyomo.planning.registry import STRATEGIES, strategy_for
from dmpc_pyomo.scenarios.data import Data, columns_from
from dmpc_pyomo.solvers.nlp.backends import backend_for

_LOOP_OPTIONS = ("rates", "estimator", "seed", "start")
_NEED_TIME = (
    "steps",
    "scenario",
    "column",
    "preview",
    "sample",
    "plant",
    "plant_set",
    "estimator_option",
    *_LOOP_OPTIONS,
)


def strategies_from(names: Sequence[str], pairs: list[str]) -> list[Strategy]:
    """An option goes to each strategy that has it.

    `price:newton` is update=newton, `nash:3` is iterates=3, and `file.py:Class` is a user's own strategy.
    """
    options = read_pairs("--strategy-option", pairs)
    chosen = []
    for given in names:
        if given.rpartition(":")[0].lower().endswith(".py") or given.lower().endswith(".py"):
            chosen.append(_own_strategy(given, options))
            continue
        name, _, variant = given.partition(":")
        kind = STRATEGIES[one_of("strategy", name, tuple(STRATEGIES))]
        own = {key: value for key, value in options.items() if key in options_of(kind())}
        if variant:
            own |= {"iterates": int(variant)} if variant.isdecimal() else {"update": variant}
        chosen.append(kind(**own))
    owner = f"The strategy '{names[0]}'" if len(names) == 1 else "This set of strategies"
    refuse_unknown(owner, options, sorted({key for strategy in chosen for key in options_of(strategy)}))
    return chosen


def options_of(strategy: Strategy) -> dict[str, Any]:
    """Those of a user's own strategy are its public attributes that are plain values."""
    if isinstance(strategy, BuiltIn):
        return {field.name: getattr(strategy, field.name) for field in fields(strategy)}
    every = {key: getattr(strategy, key) for key in dir(strategy) if not key.startswith("_") and key != "name"}
    return {key: value for key, value in every.items() if isinstance(value, int | float | str | None)}


def _own_strategy(source: str, options: dict[str, Any]) -> Strategy:
    strategy = load_strategy(source)
    for key in options.keys() & options_of(strategy).keys():
        object.__setattr__(strategy, key, options[key])  # it may be a frozen dataclass
    return strategy_for(strategy)


def control_options(given: Namespace) -> dict[str, Any]:
    """The keywords of a Controller."""
    return _solving(given) | _where(given) | _loop_options(given)


def default_folder(*name: str) -> Path:
    return Path("runs", "-".join(file_stems([part])[part] for part in name))


def _solving(given: Namespace) -> dict[str, Any]:
    solver_options = read_pairs("--solver-option", given.solver_option) or None
    backend_for(given.solver, solver_options)
    return {"solver": given.solver, "solver_options": solver_options}


def _where(given: Namespace) -> dict[str, Any]:
    return {"workers": given.workers, "client": given.scheduler}


def _loop_options(given: Namespace) -> dict[str, Any]:
    chosen = {name: value for name in _LOOP_OPTIONS if (value := getattr(given, name, None)) is not None}
    options = read_pairs("--estimator-option", given.estimator_option)
    if options:
        options.setdefault("method", given.estimator or "kalman")
        chosen["estimator"] = Estimator(**options)
    return chosen


class Job:
    def __init__(self, given: Namespace) -> None:
        self.given = given
        if given.excel:
            require("openpyxl", "excel", "Writing an Excel workbook")
        self.solving = _solving(given)
        self._where = _where(given)
        self.loop_options = _loop_options(given)
        self.flowsheet = load_flowsheet(given.flowsheet, given.set)
        self.is_steady = self.flowsheet.sample_time is None
        self.loop_flags = [flag for flag in _NEED_TIME if _is_given(getattr(given, flag, None))]
        if self.is_steady and self.loop_flags:
            name = self.flowsheet.name
            flag = self.loop_flags[0].replace("_", "-")
            raise DmpcError(f"'{name}' is at steady state, so --{flag} does not apply. Leave it out.")
        self._scenario = scenario_from(given, self.flowsheet)
        self._unused_plant = _plant_from(given)
        self.has_outside_plant = is_outside(self._unused_plant)

    @functools.cached_property
    def steps(self) -> int:
        return steps_for(self.flowsheet, self.given.steps)

    def folder(self, suffix: str) -> Path:
        out = self.given.out
        return check_destination(default_folder(self.flowsheet.name, suffix) if out is None else out)

    def solve(self, strategy: Strategy) -> Solution:
        with screen.progress(strategy._label()):
            return solve(self.flowsheet, strategy, **self.solving, **self._where)

    @contextmanager
    def closed_loop(self, strategy: Strategy) -> Iterator[Simulation]:
        given = self.given
        options = self.solving | self._where | self.loop_options
        seed = options.pop("seed", 0)
        plant = self._fresh_plant if self.has_outside_plant else self._unused_plant
        with closed_loop(self.flowsheet, strategy, self._scenario, given.preview, plant, options, seed) as loop:
            loop.schedule.warn_if_unused(self.steps)
            yield loop

    def _fresh_plant(self) -> Any:
        """A run uses an outside plant up."""
        plant = self._unused_plant
        self._unused_plant = None
        return _plant_from(self.given) if plant is None else plant


def scenario_from(given: Namespace, flowsheet: Any) -> Any:
    """That of --scenario and --column. None stands for the flowsheet's own."""
    if not given.column:
        return given.scenario
    source = flowsheet.scenario if given.scenario is None else given.scenario
    if source is None or isinstance(source, Data):
        raise DmpcError("--column names the columns of a scenario's file. Give that with --scenario.")
    return Data(source, columns=columns_from(given.column))


def _plant_from(given: Namespace) -> Any:
    if given.plant is not None:
        return load_plant(given.plant, given.plant_set)
    return load_flowsheet(given.flowsheet, given.set + given.plant_set) if given.plant_set else None


@contextmanager
def served_process(given: Namespace, flowsheet: Any) -> Iterator[SimulatedProcess | OutsideProcess]:
    """The plant of `dmpc plant`."""
    seed = whole_number("--seed", given.seed or 0, 2**128, least=0)
    scenario = scenario_from(given, flowsheet)
    start = given.start or 0.0
    plant = _plant_from(given)
    if not is_outside(plant):
        yield process_of(flowsheet, scenario, seed, plant, start)
        return
    with opened(lambda: plant):
        if seed:
            raise DmpcError(NO_SEED)
        yield outside_process_of(flowsheet, scenario, plant, start)


def _is_given(value: Any) -> bool:
    return value is not None and value is not False and value != []
