"""A starting value and a size for every variable, taken through links and equations where none is declared.

Sizes come from the user's own numbers, so that nothing depends on the units of measure.
"""

from __future__ import annotations

import math
import warnings
from collections import ChainMap, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import newton

from dmpc_pyomo.compiler.grid.parameters import bounds_of, initial_input
from dmpc_pyomo.compiler.sizes.scaling import LEAST_SIZE
from dmpc_pyomo.compiler.tapes.recorder import Recorder
from dmpc_pyomo.compiler.tapes.tape import NUMPY, Interned, replay
from dmpc_pyomo.language.index.couplings import Coupling, at_point
from dmpc_pyomo.language.index.equations import Row
from dmpc_pyomo.language.index.model_index import Family, ModelIndex

_NUDGE = 1e-3
_ROUNDING = 1e-12
_FAR_OFF = 100.0


@dataclass
class Guess:
    value: float
    scale: float
    is_declared: bool = True  # whether the value is the user's
    is_sized: bool = True
    is_blank: bool = False  # whether nothing that was declared says how large it is
    is_scaled: bool = False  # whether the size is that of a scaling factor


def guess_all(model_index: ModelIndex, couplings: list[Coupling], equations: list[Row]) -> dict[Family, Guess]:
    guesses = {family: _declared(model_index, family) for unit in model_index.units for family in unit.variables}
    relations = [
        _Relation(
            model_index, coupling.name, at_point(source.at, model_index.first_end), coupling.target, -source.factor
        )
        for coupling in couplings
        if coupling.target is not None and (source := coupling.terms[1])
    ]
    relations += [
        _Relation(model_index, row.family.name, row.data.expr.arg(0) - row.data.expr.arg(1))
        for row in equations
        if row.data.expr.nargs() == 2
        and all(variable.kind != "dot" for variable, _ in row.variables)
        and any(_is_open(guesses[variable.parent or variable]) for variable, _ in row.variables)
    ]
    declared = {family: replace(guess) for family, guess in guesses.items()}
    _propagate(relations, guesses)
    resized = _sizes_of_blank_states(model_index, equations, guesses)
    if resized:
        guesses = declared | resized
        _propagate(relations, guesses)
    return guesses


def _sizes_of_blank_states(
    model_index: ModelIndex, equations: list[Row], guesses: dict[Family, Guess]
) -> dict[Family, Guess]:
    """A state that starts at 0 and has no bounds is as large as one sample's response to the other variables."""
    resized: dict[Family, Guess] = {}
    for row in equations:
        moving = {v.parent for v, _ in row.variables if v.kind == "dot"} | {v for v, _ in row.variables if v.discrete}
        state = moving.pop() if len(moving) == 1 and row.data.expr.nargs() == 2 else None
        if state is not None and guesses[state].is_blank:
            sides = row.data.expr.args
            trial = ChainMap({state: Guess(0.0, 1.0, is_sized=False)}, resized, guesses)
            _settle(_Relation(model_index, row.family.name, sides[0] - sides[1], from_rest=state), state, trial)
            if not 1 / _FAR_OFF < trial[state].scale < _FAR_OFF:
                resized[state] = Guess(0.0, trial[state].scale)
    return resized


def _is_open(guess: Guess) -> bool:
    return not (guess.is_declared and guess.is_sized)


def _declared(model_index: ModelIndex, family: Family) -> Guess:
    member = family.at.get(model_index.first_end, next(iter(family.at.values())))
    lower, upper = bounds_of(member)
    if family.kind == "input":
        value = initial_input(family)
    elif family.kind == "interaction" and family.component._initial is None:
        value = None
    else:
        value = (family.at[0] if family.kind == "state" else member).value
    is_declared = value is not None and math.isfinite(value)
    width = max(upper - lower, 0.0)
    if value is None or not is_declared:
        value = (lower + upper) / 2 if width < 1e6 else 0.0 if lower < 0 < upper else min(max(1.0, lower), upper)
    is_left_over = family.kind == "algebraic" and _is_nearly_zero(value, lower, upper)
    size = abs(value) if is_declared and not is_left_over else 0.0
    scale = width if 0 < width < math.inf and (size <= 1e-9 * width or width <= 100 * size) else 0.0
    if not scale and size:
        scale = size if width == math.inf or width == 0 else math.sqrt(size * min(width, 1e4 * size))
    factor = scaling_factor(member)
    scale = 1 / abs(factor) if factor else scale
    is_given = family.kind in ("state", "input") or member.fixed
    return Guess(float(value), scale or 1.0, is_declared or is_given, bool(scale) or is_given, not scale, bool(factor))


def _is_nearly_zero(value: float, lower: float, upper: float) -> bool:
    """Whether a value is what an earlier solve leaves for 0: round-off, or a little past a bound of 0."""
    return abs(min(max(value, lower), upper)) < LEAST_SIZE


def scaling_factor(variable: Any) -> float | None:
    block = variable.parent_block()
    while block is not None:
        suffix = block.component("scaling_factor")
        if isinstance(suffix, pyo.Suffix) and (factor := suffix.get(variable, suffix.get(variable.parent_component()))):
            return float(factor)
        block = block.parent_block()
    return None


class _Relation:
    """An equation, or a link's source with its target, as a function of one value a variable.

    The state `from_rest` is taken one sample after it was 0.
    """

    def __init__(
        self,
        model_index: ModelIndex,
        name: str,
        expression: Any,
        target: Family | None = None,
        factor: float = 1.0,
        from_rest: Family | None = None,
    ) -> None:
        self.target = target
        self._factor = factor
        self.families: list[Family] = []

        def leaf(node: Any) -> int:
            family, point = model_index.place(node)
            if from_rest is not None and family is from_rest and point == 0:  # x[k - 1], in place of x.previous[k]
                return recorder.constant(0.0)
            if family is not None and from_rest is not None and family.parent is from_rest:
                slope = 1 / (model_index.flowsheet.sample_time or 1.0) if family.kind == "dot" else 0.0
                return recorder.weighted([slope], [variable(from_rest)])
            if (
                family is None
                or family.source.kind in ("signal", "clock")
                or family.kind == "dot"
                or getattr(node, "fixed", False)
            ):
                return recorder.constant(pyo.value(node, exception=False) or 0.0)
            return variable(family if family.kind in ("past", "delayed") else family.source)

        def variable(family: Family) -> int:
            if family not in self.families:
                self.families.append(family)
            return recorder.variable(self.families.index(family))

        recorder = Recorder(leaf)
        self._bound_tape = recorder.finish({"value": [recorder.record(expression, name)]}, Interned())

    def rounding(self, values: np.ndarray) -> float:
        """What is left of a link's source when its terms cancel, which is no size."""
        tape = self._bound_tape.tape
        kind, *terms = tape.nodes[-1]
        if self.target is None or kind != "add":
            return 0.0
        with np.errstate(all="ignore"):
            outputs = replay(
                replace(tape, outputs=(("terms", tuple(terms)),)), values, (), self._bound_tape.constants, NUMPY
            )
        return _ROUNDING * abs(self._factor) * float(np.abs(outputs["terms"]).sum())

    def __call__(self, values: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            outputs = replay(self._bound_tape.tape, values, (), self._bound_tape.constants, NUMPY)
        return self._factor * float(outputs["value"][0])


def _propagate(relations: list[_Relation], guesses: dict[Family, Guess]) -> None:
    """Settle each open variable by the first relation in which it is the only open one."""
    waiting = {family for family, guess in guesses.items() if _is_open(guess)}
    users: dict[Family, list[_Relation]] = {}
    for relation in relations:
        for used in relation.families:
            users.setdefault(used, []).append(relation)
    queue = deque(relations)
    links = deque(relation for relation in relations if relation.target is not None)
    while queue or links:
        # A recycle leaves no relation ready: tear it at a link, with the values there are.
        torn = not queue
        relation = links.popleft() if torn else queue.popleft()
        unknown = [family for family in relation.families if family in waiting]
        if relation.target is not None:
            family = relation.target if torn or not unknown else None
        else:
            family = unknown[0] if len(unknown) == 1 and unknown[0].kind == "algebraic" else None
        if family is not None and family in waiting:
            _settle(relation, family, guesses)
            waiting.discard(family)
            queue.extend(users.get(family, ()))


def _settle(relation: _Relation, family: Family, guesses: Mapping[Family, Guess]) -> None:
    values = np.array([guesses[other.parent or other].value for other in relation.families])
    scales = np.array([0.0 if other is family else guesses[other.parent or other].scale for other in relation.families])
    solve: Callable[[np.ndarray], float] = relation
    if relation.target is None:
        solve = _solver(relation, relation.families.index(family), guesses[family].scale)
    value = solve(values)
    if not math.isfinite(value):
        return
    changes = [abs(solve(values + _NUDGE * nudge) - value) / _NUDGE for nudge in np.diag(scales) if nudge.any()]
    guess = guesses[family]
    if not guess.is_declared:
        guess.value = value
    if not guess.is_sized:
        sizes = (sum(change for change in changes if math.isfinite(change)), abs(value))
        guess.scale = next((size for size in sizes if size > relation.rounding(values)), 1.0)


def _solver(relation: _Relation, position: int, step: float) -> Callable[[np.ndarray], float]:
    def solve(values: np.ndarray) -> float:
        def residual(value: float) -> float:
            return relation(np.where(np.arange(len(values)) == position, value, values))

        start = values[position]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            root, result = newton(
                residual,
                start,
                x1=start + 0.1 * step,
                tol=1e-300,
                rtol=1e-10,
                maxiter=30,
                full_output=True,
                disp=False,
            )
        return float(root) if result.converged or residual(root) == 0 else math.nan

    return solve
