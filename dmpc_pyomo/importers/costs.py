"""The user's objective as costs, a subsystem's terms together."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.importers.dynamic.time_map import TimeMap
from dmpc_pyomo.importers.read.inventory import Inventory
from dmpc_pyomo.importers.read.notes import Notes
from dmpc_pyomo.importers.read.summands import Summand, is_time_integral, summands
from dmpc_pyomo.importers.split.assignment import Assignment
from dmpc_pyomo.importers.variable_map import Place, VariableMap, attach
from dmpc_pyomo.language.terms import Cost

ONCE, SAMPLED, INTEGRAL = "", " at the samples", " integrated"


def sign_of(objective: Any) -> int:
    return -1 if objective is not None and objective.sense == pyo.maximize else 1


class Costs:
    def __init__(self, variable_map: VariableMap, inventory: Inventory, assignment: Assignment, notes: Notes) -> None:
        self._variable_map = variable_map
        self._inventory = inventory
        self._assignment = assignment
        self._objective = inventory.objective
        self._terms: dict[tuple[str, str], dict[Any, list[Any]]] = {}
        self._notes = notes

    def add(self) -> None:
        objective = self._objective
        variable_map = self._variable_map
        if objective is None:
            return
        terms = list(summands(self._inventory, objective.expr, (objective,)))
        if variable_map.grid is None:
            for term in terms:
                self._take(term, ONCE)
        else:
            self._take_over_time(variable_map.grid, terms)
        for (host, form), by_point in self._terms.items():
            totals = {point: sign_of(objective) * sum(own) for point, own in by_point.items()}
            if form == ONCE:
                cost = Cost(expr=totals[None])
            else:
                rule = lambda _, point, totals=totals: totals.get(point, Cost.Skip)  # noqa: E731
                cost = Cost(variable_map.flowsheet.time, rule=rule, integral=form == INTEGRAL)
            attach(variable_map.blocks[host], f"{objective.name}@{host}{form}", cost)

    def _take(self, term: Summand, form: str, point: float | None = None, *, is_moved: bool = False) -> None:
        """A term that `is_moved` is taken at `point`, and any other at the times that it names."""
        name = self._objective.name
        host = self._assignment.host(term, f"The objective '{name}'") or self._home_of_data(term)
        rewritten = self._variable_map.rewrite(term.expression, Place(host, point if is_moved else None, name))
        self._terms.setdefault((host, form), {}).setdefault(point, []).append(rewritten)

    def _home_of_data(self, term: Summand) -> str:
        owners = (quantity.owner for quantity, _ in self._inventory.places(term.expression) if quantity.owner)
        return next(owners, next(iter(self._variable_map.blocks)))

    def _take_over_time(self, grid: TimeMap, terms: list[Summand]) -> None:
        inventory = self._inventory
        timeline = grid.timeline
        summed = self._summed_over_ends(grid, terms)
        for term in terms:
            times = inventory.times_in(term.expression)
            if is_time_integral(inventory, term.node):
                for point, _, inner in self._variable_map.spread(term):
                    self._take(inner, INTEGRAL, point, is_moved=True)
            elif not times or self._holds_integral(term):
                self._take(term, ONCE)
            elif times == {timeline.first}:
                self._take_at_start(term)
            elif times == {timeline.last} and self._quantities(term) in summed:
                for point in grid.sample_ends:
                    self._take(term, SAMPLED, point, is_moved=True)
                self._notes.warn(
                    f"The objective '{self._objective.name}' has like terms at the first and the last time only, as a "
                    "sum written before discretising has. They are taken at the end of every sample."
                )
            else:
                self._take_at(grid, term, times)

    def _summed_over_ends(self, grid: TimeMap, terms: list[Summand]) -> set[frozenset[Any]]:
        times: dict[frozenset[Any], set[float]] = {}
        for term in terms:
            own = self._inventory.times_in(term.expression)
            if len(own) == 1:
                times.setdefault(self._quantities(term), set()).update(own)
        ends = {grid.timeline.first, grid.timeline.last}
        return {key for key, own in times.items() if own == ends and len(grid.sample_ends) > 1}

    def _quantities(self, term: Summand) -> frozenset[Any]:
        return frozenset(quantity for quantity, _ in self._inventory.places(term.expression))

    def _holds_integral(self, term: Summand) -> bool:
        stack = [term.expression]
        while stack and not is_time_integral(self._inventory, stack[-1]):
            stack.extend(getattr(stack.pop(), "args", ()))
        return bool(stack)

    def _take_at_start(self, term: Summand) -> None:
        if all(variable.kind == "state" for variable in self._inventory.variables_in(term.expression)):
            self._take(term, ONCE)
        else:
            self._notes.add("The objective's terms in inputs and algebraic variables at the start are left out.")

    def _take_at(self, grid: TimeMap, term: Summand, times: set[float]) -> None:
        name = self._objective.name
        timeline = grid.timeline
        if not grid.spans_model and times != {timeline.last}:
            raise DmpcError(
                f"The objective '{name}' is written for the model's own times, so the horizon must span them. Leave "
                "horizon out, or write the objective as an Integral."
            )
        elapsed = grid.elapsed(max(times), name)
        is_held = all(variable.kind == "input" for variable in self._inventory.variables_in(term.expression))
        if is_held or grid.is_sample_end(elapsed):
            self._take(term, SAMPLED, grid.sample_end(elapsed))
        else:
            self._take(term, ONCE)
            self._notes.warn("The objective's terms inside the samples are optimised, but a run's cost omits them.")
