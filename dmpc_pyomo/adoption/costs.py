"""The user's objective as costs, a subsystem's terms together."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.adoption.allotment import Allotment
from dmpc_pyomo.adoption.grid import Grid
from dmpc_pyomo.adoption.inventory import Inventory
from dmpc_pyomo.adoption.summands import Summand, integrand, is_time_integral, summands
from dmpc_pyomo.adoption.twins import Place, Twins, attach
from dmpc_pyomo.language.terms import Cost

ONCE, SAMPLED, INTEGRAL = "", " at the samples", " integrated"


def sign_of(objective: Any) -> int:
    return -1 if objective is not None and objective.sense == pyo.maximize else 1


class Costs:
    def __init__(self, twins: Twins, inventory: Inventory, allotment: Allotment) -> None:
        self._twins, self._inventory, self._allotment = twins, inventory, allotment
        self._objective = inventory.objective
        self._terms: dict[tuple[str, str], dict[Any, list[Any]]] = {}
        self.notes: dict[str, None] = {}

    def add(self) -> None:
        objective, twins = self._objective, self._twins
        if objective is None:
            return
        terms = list(summands(self._inventory, objective.expr, (objective,)))
        if twins.grid is None:
            for term in terms:
                self._take(term, ONCE)
        else:
            self._take_over_time(twins.grid, terms)
        for (host, form), by_point in self._terms.items():
            totals = {point: sign_of(objective) * sum(own) for point, own in by_point.items()}
            if form == ONCE:
                cost = Cost(expr=totals[None])
            else:
                rule = lambda _, point, totals=totals: totals.get(point, Cost.Skip)  # noqa: E731
                cost = Cost(twins.flowsheet.time, rule=rule, integral=form == INTEGRAL)
            attach(twins.blocks[host], f"{objective.name}@{host}{form}", cost)

    def _take(self, term: Summand, form: str, point: float | None = None, *, is_moved: bool = False) -> None:
        """A term that `is_moved` is taken at `point`, and any other at the times that it names."""
        name = self._objective.name
        host = self._allotment.host(term, f"The objective '{name}'") or self._home_of_data(term)
        rewritten = self._twins.rewrite(term.expression, Place(host, point if is_moved else None, name))
        self._terms.setdefault((host, form), {}).setdefault(point, []).append(rewritten)

    def _home_of_data(self, term: Summand) -> str:
        owners = (quantity.owner for quantity, _ in self._inventory.places(term.expression) if quantity.owner)
        return next(owners, next(iter(self._twins.blocks)))

    def _take_over_time(self, grid: Grid, terms: list[Summand]) -> None:
        inventory, timeline = self._inventory, grid.timeline
        at_start = [term for term in terms if inventory.times_in(term.expression) == {timeline.first}]
        summed = {self._quantities(term) for term in at_start} if timeline.has_only_ends else set()
        for term in terms:
            times = inventory.times_in(term.expression)
            if is_time_integral(inventory, term.node):
                for point, inner in self._under_integral(grid, term):
                    self._take(inner, INTEGRAL, point, is_moved=True)
                self.notes[f"The Integral '{term.node.name}' is taken by Radau quadrature, not by trapezoids."] = None
            elif not times or self._holds_integral(term):
                self._take(term, ONCE)
            elif times == {timeline.first}:
                self._take_at_start(term)
            elif times == {timeline.last} and self._quantities(term) in summed:
                for point in grid.sample_ends:
                    self._take(term, SAMPLED, point, is_moved=True)
                self.notes["The objective's sum over time, not yet discretised, is taken at each sample's end."] = None
            else:
                self._take_at(grid, term, times)

    def _quantities(self, term: Summand) -> frozenset[Any]:
        return frozenset(quantity for quantity, _ in self._inventory.places(term.expression))

    def _holds_integral(self, term: Summand) -> bool:
        stack = [term.expression]
        while stack and not is_time_integral(self._inventory, stack[-1]):
            stack.extend(getattr(stack.pop(), "args", ()))
        return bool(stack)

    def _under_integral(self, grid: Grid, term: Summand) -> Iterator[tuple[float, Summand]]:
        by_time = integrand(self._inventory, term.node)
        for point in grid.points:
            for inner in by_time.get(None, []) + by_time.get(grid.time_of(point), []):
                yield point, Summand(term.factor * inner.factor, inner.node, term.within + inner.within)

    def _take_at_start(self, term: Summand) -> None:
        if all(variable.kind == "state" for variable in self._inventory.variables_in(term.expression)):
            self._take(term, ONCE)
        else:
            self.notes["The objective's terms in inputs and algebraic variables at the start are left out."] = None

    def _take_at(self, grid: Grid, term: Summand, times: set[float]) -> None:
        name, timeline = self._objective.name, grid.timeline
        if not grid.spans_model and times != {timeline.last}:
            raise DmpcError(
                f"The objective '{name}' is written for the model's own times, so the horizon must span them. Leave "
                "horizon out, or write the objective as an Integral."
            )
        elapsed = grid.elapsed(max(times), name)
        if grid.is_sample_end(elapsed):
            self._take(term, SAMPLED, grid.sample_end(elapsed))
        else:
            self._take(term, ONCE)
            self.notes["The objective's terms inside the samples are optimised, but a run's cost omits them."] = None
