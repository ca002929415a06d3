"""What every rewrite of a problem offers, and the way through all of them and back.

A rewrite turns the problem that the user declared into one that the solvers can take. It keeps the declared
variables, constraints and coupling rows in their positions, and adds its own after them. A problem lists the rewrites
that made it, so no other code asks whether one was made: it calls the functions here, which do nothing if none was.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmpc_pyomo.compiler.problem import LocalProblem, LocalSolution, Problem

Bounds = list[tuple[np.ndarray, np.ndarray]]  # the lower and the upper ones of each subsystem's variables


@dataclass(frozen=True, eq=False)
class PlantSolution:
    """A solution of `problem`. Going back through a rewrite gives that of the problem before it."""

    problem: Problem
    parameters: np.ndarray
    variables: list[np.ndarray]  # of each subsystem; NaN where they are unknown
    totals: np.ndarray  # of each coupling row
    limits: tuple[np.ndarray, np.ndarray]  # of those
    prices: np.ndarray
    multipliers: Sequence[tuple[LocalProblem, LocalSolution]] = ()  # each with the problem that names its rows
    branches: dict[str, PlantSolution] = field(default_factory=dict)  # by the suffix of their names, such as "@2"
    added: dict[str, dict[Any, float]] = field(default_factory=dict)  # values that a rewrite reports, by point


class Rewrite:
    """Each method's default is for a rewrite that leaves that thing alone."""

    feature = ""  # what a strategy must take to solve the rewritten problem, if anything

    def accepts(self, problem: Problem) -> bool:
        """Whether the problem has anything for it to do."""
        raise NotImplementedError

    def apply(self, problem: Problem) -> Problem:
        """The rewritten problem. It may be the given one, changed in place."""
        return problem

    def invert(self, solution: PlantSolution) -> PlantSolution:
        """From a solution of the rewritten problem, that of the problem which `apply` was given."""
        return solution

    def invert_prices(self, prices: np.ndarray) -> np.ndarray:
        """That part of `invert` which every sample needs."""
        return prices

    def invert_name(self, name: str) -> str:
        return name

    def nominal(self, problem: Problem) -> Problem:
        """The problem with one course of the plant, and the Params' own values."""
        return problem

    def bounds(self, problem: Problem, bounds: Bounds) -> Bounds:
        """Those of the rewritten problem, after the user has changed the declared ones."""
        return bounds

    def copies(self, subsystem: int, variables: list[int]) -> list[int]:
        """All the variables that stand for these."""
        return variables

    def refusal(self, strategy: str) -> str:
        """Why a strategy that lacks the `feature` cannot be used."""
        return ""

    def summary(self) -> str:
        """A sentence for `dmpc check`, or none."""
        return ""


def rewritten(problem: Problem, rewrites: Iterable[Rewrite]) -> Problem:
    for rewrite in rewrites:
        if rewrite.accepts(problem):
            made = problem.rewrites
            problem = rewrite.apply(problem)
            problem.rewrites = (*made, rewrite)
    return problem


def declared_solution(solution: PlantSolution) -> PlantSolution:
    for rewrite in reversed(solution.problem.rewrites):
        solution = rewrite.invert(solution)
    return replace(solution, problem=solution.problem.nominal)


def declared_prices(problem: Problem, prices: np.ndarray) -> np.ndarray:
    for rewrite in reversed(problem.rewrites):
        prices = rewrite.invert_prices(prices)
    return prices


def declared_name(problem: Problem, name: str) -> str:
    for rewrite in reversed(problem.rewrites):
        name = rewrite.invert_name(name)
    return name


def rewritten_bounds(problem: Problem, bounds: Bounds) -> Bounds:
    for rewrite in problem.rewrites:
        bounds = rewrite.bounds(problem, bounds)
    return bounds


def copies_of(problem: Problem, subsystem: int, variables: list[int]) -> list[int]:
    for rewrite in problem.rewrites:
        variables = rewrite.copies(subsystem, variables)
    return variables
