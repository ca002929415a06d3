"""The one form that local and central problems are made from. It is plain data, with no Pyomo in it.

Subsystem i minimises its "cost" with "equalities" = 0 and "inequalities" <= 0, and adds "contributions" to
the coupling rows, whose sums must stay within the rows' limits.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dmpc_pyomo.compiler.outline import Outline
from dmpc_pyomo.compiler.slots import Slots
from dmpc_pyomo.compiler.tapes.tape import BoundTape
from dmpc_pyomo.protocol.grid import Label, Runs
from dmpc_pyomo.protocol.rows import describe_row, describe_shortfall

if TYPE_CHECKING:
    from dmpc_pyomo.compiler.rewrites.chain import Rewrite


@dataclass(frozen=True)
class Layout:
    """What the entries of a local problem are. Subsystems of one structure share it."""

    kinds: tuple[str, ...]  # of each named variable: a QuantityOutline kind, or "slack"
    variables: tuple[Label, ...]  # grouped by name
    equalities: tuple[Label, ...]
    inequalities: tuple[Label, ...]
    is_lower: tuple[bool, ...]  # whether each inequality is a constraint's lower side
    contributions: tuple[Label, ...]  # grouped by term
    plan: tuple[int, ...]  # each input's variable in each sample, then each state's after one sample
    points_per_sample: int
    integers: tuple[int, ...] = ()  # the variables that must be whole numbers

    def tells_size(self) -> np.ndarray:
        """Inside a sample a slack may cost nothing, and a barrier then drives it far out. That is not its size."""
        is_end = np.array([not (point or 0) % self.points_per_sample for _, point in self.variables], dtype=bool)
        return is_end | ~Runs(self.variables).level(is_end) | ~self.of_kind("algebraic")

    def of_kind(self, *kinds: str) -> np.ndarray:
        return np.array([self.kinds[name] in kinds for name, _ in self.variables], dtype=bool)

    def latest_point(self, variables: Iterable[int]) -> int | None:
        return max((point for one in variables if (point := self.variables[one][1]) is not None), default=None)


@dataclass(eq=False)
class LocalProblem:
    name: str
    index: int
    period: int  # base samples between its moves
    bound_tape: BoundTape
    layout: Layout
    variable_names: list[str]
    constraint_names: list[str]
    guess: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray  # a first idea of each named variable's size
    contributions: np.ndarray  # positions among all subsystems' contributions
    inputs: np.ndarray  # positions in Problem.input_names
    states: np.ndarray
    kinks: Kinks | None = None  # for `rewrites/` alone. It travels to a worker with the subsystem.

    @property
    def declared(self) -> LocalProblem:
        """The subsystem without the hidden variables and inequalities that stand for its kinks."""
        return self if self.kinks is None else self.kinks.declared


@dataclass(eq=False)
class Kinks:
    """How a subsystem's abs, max and min were replaced. The hidden variables and inequalities come last."""

    declared: LocalProblem  # as the user wrote it
    replaced: list[int]  # for each hidden variable, its node on the declared tape
    gates: dict[int, int]  # by such a node, the node of the new tape that is positive while the data allow it
    senses: np.ndarray  # 1 for a variable that lies above its arms, and -1 for one below
    is_base: np.ndarray  # whether it is raised to a fractional power
    row_variables: np.ndarray  # the hidden variable of each hidden inequality
    definitions: np.ndarray  # rows of a level, a variable that depends on a kink, and the equality that gives it
    implied_bounds: list[tuple[int, int]]  # such a variable, and a side on which its bound is not needed


@dataclass(eq=False)
class LocalSolution:
    """Multipliers are positive at an upper bound or an active inequality, and negative at a lower bound."""

    variables: np.ndarray
    bound_multipliers: np.ndarray
    inequality_multipliers: np.ndarray
    equality_multipliers: np.ndarray


def alike(problems: Iterable[LocalProblem]) -> list[list[LocalProblem]]:
    """Subsystems grouped by structure."""
    groups: dict[tuple[int, int], list[LocalProblem]] = {}
    for problem in problems:
        groups.setdefault((id(problem.bound_tape.tape), id(problem.layout)), []).append(problem)
    return list(groups.values())


@dataclass(eq=False)
class Couplings:
    """The coupling rows, and which contribution goes to which."""

    names: list[str]
    labels: list[Label]  # of each row, grouped by name
    is_link: np.ndarray  # of each row
    row: np.ndarray  # of each contribution
    owner: np.ndarray  # the subsystem of each contribution
    is_target: np.ndarray  # whether a contribution is an interaction variable
    nominal: np.ndarray  # of each row: what is assumed without coordination, or NaN for the present value
    limits: BoundTape  # "minimum" and "capacity", from the parameters, for the rows below
    minimum_rows: np.ndarray
    capacity_rows: np.ndarray

    @functools.cached_property
    def name_of_row(self) -> np.ndarray:
        return np.array([name for name, _ in self.labels], dtype=np.intp)

    @functools.cached_property
    def first_rows(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.name_of_row, prepend=-1))

    def total(self, contributions: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, contributions, len(self.labels)).astype(float, copy=False)


@dataclass(eq=False)
class Problem:
    outline: Outline
    times: list[float]
    horizon: int
    points_per_sample: int
    subsystems: list[LocalProblem]
    couplings: Couplings
    parameters: np.ndarray  # as declared
    slots: Slots
    state_names: list[str]
    input_names: list[str]
    signal_names: list[str]
    is_measured: np.ndarray  # of each state
    rewrites: tuple[Rewrite, ...] = ()  # that made it from the declared problem, in their order

    @property
    def nominal(self) -> Problem:
        """The problem with one course of the plant, and the Params' own values."""
        problem = self
        for rewrite in reversed(self.rewrites):
            problem = rewrite.nominal(problem)
        return problem

    def describe_row(self, row: int) -> str:
        return describe_row(self.couplings, self.times, row)

    def describe_shortfall(self, row: int, amount: float) -> str:
        return describe_shortfall(self.couplings, self.times, row, amount)
