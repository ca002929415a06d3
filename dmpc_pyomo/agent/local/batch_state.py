"""The members of a batch: their limits and data in this sample, and what carries over to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dmpc_pyomo.agent.local.compiled_nlp import CompiledNlp
from dmpc_pyomo.agent.local.linearisation import Linearisation
from dmpc_pyomo.agent.local.posed import Iterate, PosedProblems
from dmpc_pyomo.agent.local.recovery import compliance_of
from dmpc_pyomo.compiler.problem import LocalProblem
from dmpc_pyomo.protocol.messages import Mode, WarmStartHeader
from dmpc_pyomo.solvers.magnitudes import one_for_zero

_UNSEEN = 1e-4  # of its declared size: a variable that has stayed below this has told nothing of its true size
_SEEN_RANGE = 0.1, 100.0  # a size stays between these multiples of the largest value seen


@dataclass(eq=False)
class OwnerData:
    """What the owner tells its subsystems before a solve. None of it reaches the coordinator."""

    parameters: np.ndarray
    modes: np.ndarray  # of each subsystem
    states: np.ndarray
    last_inputs: np.ndarray
    bounds: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # by subsystem, where changed
    # Of some holding subsystems, the variables and then inequalities whose limits count all the same.
    kept: dict[int, np.ndarray] = field(default_factory=dict)


def working_size(declared: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The declared size, pulled toward the values seen: a bound of 1e9 often just means "none"."""
    pulled = np.minimum(np.maximum(declared, _SEEN_RANGE[0] * seen), _SEEN_RANGE[1] * seen)
    return np.where(seen > _UNSEEN * declared, pulled, declared)


class BatchState:
    """Every array has a row a member."""

    def __init__(self, structure: CompiledNlp, problems: Sequence[LocalProblem], times: list[float]) -> None:
        self.structure = structure
        self.problems = problems
        self.times = times
        self.subsystems = np.array([local.index for local in problems])
        shape = (len(problems), structure.row_count)
        contributions = len(structure.layout.contributions)
        self.inputs = np.array([local.inputs for local in problems], dtype=np.intp)
        self.states = np.array([local.states for local in problems], dtype=np.intp)
        self.guess = np.array([local.guess for local in problems])
        self._declared_sizes = np.array([local.scale for local in problems])
        self.guessed_sizes = self._declared_sizes.take(structure.variable_runs.name, axis=1)  # of each variable
        self.found_sizes = np.zeros_like(self._declared_sizes)  # those of an answer that the guesses had spoiled
        self.met = np.zeros_like(self._declared_sizes)  # the largest values that two plans in a row have had
        self._lower = np.full(shape, -np.inf)
        self._upper = np.full(shape, np.inf)
        self._upper[:, structure.inequalities] = 0.0
        self._lower[:, structure.equalities] = self._upper[:, structure.equalities] = 0.0
        for position, local in enumerate(problems):
            self._set_bounds(position, local.lower, local.upper)
        self.iterate = Iterate(self.guess.copy(), np.zeros(shape))
        self.start = self.iterate.copy()
        self.is_cold = np.ones(len(problems), dtype=bool)
        self.proximal_multiplier = np.ones(len(problems))  # of the proximal weights, to make the local problem convex
        self.seen = structure.variable_runs.largest(np.abs(self.guess))
        self.contribution_sizes = np.zeros((len(problems), contributions))
        self.curvatures = np.zeros((len(problems), contributions))  # of the cost in each contribution
        self.curvature_life = np.zeros(len(problems))  # the solves until those are measured again

    def _set_bounds(self, position: int, lower: np.ndarray, upper: np.ndarray) -> None:
        self._lower[position, self.structure.variables] = lower
        self._upper[position, self.structure.variables] = upper

    def memory(self) -> dict[str, np.ndarray]:
        """What carries over from one sample to the next, by its name in a checkpoint. The arrays are not copies."""
        memory = {
            "is_cold": self.is_cold,
            "boost": self.proximal_multiplier,
            "seen": self.seen,
            "contribution_sizes": self.contribution_sizes,
            "curvatures": self.curvatures,
            "curvature_life": self.curvature_life,
            "found_sizes": self.found_sizes,
            "met": self.met,
        }
        split = self.structure.equalities.start
        for prefix, iterate in (("", self.iterate), ("start_", self.start)):
            memory[f"{prefix}variables"] = iterate.variables
            memory[f"{prefix}multipliers"], memory[f"{prefix}duals"] = np.split(iterate.multipliers, [split], axis=1)
        return memory

    def load(self, sample: OwnerData, data: np.ndarray) -> None:
        for position, subsystem in enumerate(self.subsystems.tolist() if sample.bounds else ()):
            if subsystem in sample.bounds:
                self._set_bounds(position, *sample.bounds[subsystem])
        self.sample = sample
        self._modes = sample.modes[self.subsystems]
        self.data = np.concatenate([data, (self._modes == Mode.FREE)[:, None]], axis=1)
        is_holding = self._modes == Mode.HOLDING
        self.limits: tuple[np.ndarray, np.ndarray] = (
            self._holding_limits(is_holding) if is_holding.any() else (self._lower, self._upper)
        )
        self.sample_limits = self.limits  # the search for whole inputs narrows the others

    def open(self, header: WarmStartHeader) -> None:
        self.iterate = self.iterate.where(header.accepted, self.start)
        if self.is_cold.any():
            self.curvature_life[self.is_cold] = 0  # the multipliers were unknown when they were measured
            self.is_cold &= ~header.accepted
        self.curvature_life -= 1
        self.last_solution = self.iterate.variables
        lasting = np.minimum(self._largest(self.last_solution), self._largest(self.start.variables))
        self.met = np.fmax(self.met, lasting * header.accepted[:, None])
        self._shift(min(header.shifts, len(self.times)), header.extrapolation)
        self.proximal_multiplier = np.maximum(self.proximal_multiplier / 2, 1.0)
        self.is_live = self._modes != Mode.FROZEN
        self.seen = self._seen_with(self.start.variables)
        self.sizes = self._sizes_by(self.seen)
        self.softness: np.ndarray | None = None
        if header.penalty:
            compliance = compliance_of(self.problems[0]) / header.penalty
            compliance = np.pad(compliance, (0, self.structure.row_count - len(compliance)))
            is_given = (self.limits[0] == self.limits[1]) & (self._lower != self._upper)
            self.softness = np.where(is_given, 0.0, compliance * self.unpriced().sizes ** 2)

    def sizes_at(self, variables: np.ndarray) -> np.ndarray:
        """Sizes that follow these values, which a cold start knew nothing of."""
        return self._sizes_by(self._seen_with(variables))

    def start_barrier(self, restarts: bool) -> None:
        """Forget what the full steps have found, and go back to the sample's start if the barrier `restarts`."""
        if restarts:
            self.iterate = self.start
        self.sizes = self.sizes_at(self.iterate.variables)
        self.proximal_multiplier = np.ones_like(self.proximal_multiplier)
        self.curvature_life[:] = 0

    def problems_now(self) -> PosedProblems:
        return PosedProblems(self.structure, self.data, self.limits, self.sizes, self.softness)

    def take_sizes(self, references: np.ndarray) -> None:
        """Start again from the iterate, with these sizes of its variables, and forget all that the old ones gave."""
        self.found_sizes = self.structure.variable_runs.largest(references)
        self.start = self.iterate
        self.seen = self._largest(self.iterate.variables)
        self.sizes = self._sizes_by(self.seen)
        self.proximal_multiplier = np.ones_like(self.proximal_multiplier)
        self.contribution_sizes = np.zeros_like(self.contribution_sizes)
        self.curvature_life = np.zeros_like(self.curvature_life)

    def _sizes_by(self, seen: np.ndarray) -> np.ndarray:
        sizes = working_size(np.where(self.found_sizes > 0, self.found_sizes, self._declared_sizes), seen)
        return sizes.take(self.structure.variable_runs.name, axis=1)

    def _seen_with(self, variables: np.ndarray) -> np.ndarray:
        return np.fmax(self.seen, self._largest(variables))

    def _largest(self, variables: np.ndarray) -> np.ndarray:
        """The largest magnitude of each named variable."""
        return self.structure.variable_runs.largest(np.abs(variables) * self.structure.tells_size)

    def unpriced(self, variables: np.ndarray | None = None) -> Linearisation:
        """The members' problems with their own costs alone, whether they hold or not."""
        variables = self.iterate.variables if variables is None else variables
        data = np.column_stack([self.data[:, :-1], np.ones(len(variables))])
        return self.structure.linearise(variables, self.iterate.multipliers, data, None, self.sizes, self.limits)

    @property
    def nonzero_sizes(self) -> np.ndarray:
        """Those of the contributions, with 1 for any that is unknown."""
        return one_for_zero(self.contribution_sizes)

    def note_sizes(self, point: Linearisation) -> None:
        """A contribution's size is the largest that its spread has been."""
        self.contribution_sizes = np.maximum(
            self.contribution_sizes, self.structure.contribution_runs.level(point.spread)
        )

    def _shift(self, samples: int, extrapolation: float) -> None:
        """A shifted plan needs much the same correction sample after sample, so the last is applied in advance."""
        structure = self.structure
        solved = self.iterate
        before = self.start
        start = solved
        for _ in range(samples):
            start = Iterate(
                start.variables.take(structure.later_variables, axis=1),
                start.multipliers.take(structure.later_rows, axis=1),
            )
        self.start = self.iterate = start
        if extrapolation:
            now = start.multipliers
            last = solved.multipliers
            earlier = before.multipliers
            moved = now + extrapolation * (last - earlier)
            # No limit may become active on its wrong side.
            is_free = ((last == 0) & (earlier != 0)) | (moved * np.where(now == 0, last, now) <= 0)
            is_free[:, structure.equalities] = False
            variables = start.variables + extrapolation * (solved.variables - before.variables)
            self.iterate = Iterate(self.clipped(variables), np.where(is_free, 0.0, moved))

    def _holding_limits(self, is_holding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        structure = self.structure
        last_inputs = self.sample.last_inputs[self.inputs]
        names = structure.variable_runs.name[structure.is_input]
        held = np.full_like(self._lower, np.nan)
        held[:, np.flatnonzero(structure.is_input)] = last_inputs[:, np.unique(names, return_inverse=True)[1]]
        held[:, np.flatnonzero(structure.is_slack)] = held[:, structure.equalities] = 0.0
        is_declared = np.repeat(~is_holding[:, None], held.shape[1], axis=1)
        for position, subsystem in enumerate(self.subsystems.tolist()):
            is_declared[position, self.sample.kept.get(subsystem, [])] = True
        lower, upper = (np.where(np.isnan(held), none, held) for none in (-np.inf, np.inf))
        return np.where(is_declared, self._lower, lower), np.where(is_declared, self._upper, upper)

    def clipped(self, variables: np.ndarray) -> np.ndarray:
        own = self.structure.variables
        return np.minimum(np.maximum(variables, self.limits[0][:, own]), self.limits[1][:, own])
