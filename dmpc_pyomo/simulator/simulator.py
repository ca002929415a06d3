"""The simulated plant: the flowsheet's differential-algebraic equations, integrated by IDAS."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from dmpc_pyomo._errors import ConvergenceError
from dmpc_pyomo.compiler.dae.dynamics import Dynamics
from dmpc_pyomo.compiler.dae.tied_states import lowered_index
from dmpc_pyomo.compiler.tapes.to_casadi import FORGIVING, expand, pick
from dmpc_pyomo.simulator.delay_buffer import NODES, TO_POWERS, WEIGHTS, DelayBuffer, segments
from dmpc_pyomo.simulator.given_unknowns import GivenUnknowns
from dmpc_pyomo.simulator.sizes import ORDINARY, SimulatorSizes
from dmpc_pyomo.solvers.buffered import Buffered, column
from dmpc_pyomo.solvers.nlp.ipopt import EmbeddedIpopt
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, ScaledSolver
from dmpc_pyomo.solvers.quiet import quiet_numerics

_TOLERANCE = 1e-10
_QUIET = {"show_eval_warnings": False}
# An integral cost is measured against its values this many sizes from the start, since at the start it may be zero.
_NEARBY = 0.1
_TOO_COARSE = 10.0  # a solve is repeated if a size that it used is this many times what its answer calls for
_MOST_REPEATS = 4  # each gains about ten digits
_LENIENCE = 1e4  # on the tolerances, where the integrator cannot meet them, as when a tank runs dry
_MOST_COMPLETIONS = 8  # kept, one for each set of variables that a plant has shown

Completion = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from entries and parameters to entries


@dataclass(frozen=True, eq=False)
class PlantState:
    """All that a simulated plant carries from one sample to the next."""

    entries: np.ndarray  # as `Dynamics` names them. The states count, and the rest is where a solver starts.
    delay_buffer: DelayBuffer | None = None  # None: recalled from the history in the parameters


@dataclass(eq=False)
class SimulationStep:
    """One sample of the plant. `start` and `end` hold every entry of the instant."""

    start: np.ndarray  # with the new inputs applied
    state: PlantState  # at the end
    parameters_at_end: np.ndarray
    use_at_start: np.ndarray  # the sum of each coupling's terms
    use_at_end: np.ndarray
    stage_costs: np.ndarray  # of each subsystem, at the end
    other_costs: float  # moves and integrals
    terms_at_start: np.ndarray  # each subsystem's terms of the couplings, in the order of `Dynamics.units`
    parameters_at_start: np.ndarray

    @property
    def end(self) -> np.ndarray:
        return self.state.entries

    def cost(self, sample: int, periods: np.ndarray) -> float:
        """Its share of the closed-loop cost. A subsystem's stage cost counts at the end of its own samples."""
        return float(self.other_costs + self.stage_costs[(sample + 1) % periods == 0].sum())


def instant_outputs(dynamics: Dynamics, entries: Any, parameters: Any) -> dict[str, Any]:
    """The plant-wide "equations" with the links among them, the "sums" of the couplings, and the costs."""
    bound_tapes = [unit.bound_tape for unit in dynamics.units]
    outputs = expand(
        bound_tapes, [pick(entries, bound_tape.variables) for bound_tape in bound_tapes], parameters, FORGIVING
    )
    joined = {name: column([one[name] for one in outputs]) for name in outputs[0]}
    couplings = np.concatenate([unit.couplings for unit in dynamics.units])
    count = len(couplings)
    gather = sparse.csc_matrix((np.ones(count), (couplings, np.arange(count))), (len(dynamics.is_link), count))
    joined["sums"] = ca.densify(ca.mtimes(ca.DM(gather), joined["terms"])) if count else ca.SX.zeros(gather.shape[0])
    joined["equations"] = column([joined["equations"], pick(joined["sums"], np.flatnonzero(dynamics.is_link))])
    if dynamics.motion is not None:
        joined["equations"] = lowered_index(joined["equations"], entries, parameters, dynamics.motion)
    return joined


class Simulator:
    """It keeps nothing between samples: `advance` takes a state and returns one.

    A sample is integrated in segments, on each of which every delayed quantity is a known polynomial."""

    def __init__(
        self,
        dynamics: Dynamics,
        sample_time: float,
        declared: np.ndarray,
        judge: tuple[Dynamics, int] | None = None,
        slacks: Completion | None = None,
        state_slots: np.ndarray | None = None,
    ) -> None:
        """`declared` are the parameters. The costs are those of `judge`, if given: another flowsheet, with the
        position at which its parameters begin among those.

        `slacks` gives the free variables their values at an instant. `state_slots` are the parameters that hold the
        states at the sample's start, which only `arrived_at` needs.
        """
        self.dynamics = dynamics
        self._sample_time = sample_time
        self._slacks = slacks
        self._state_slots = np.zeros_like(dynamics.states) if state_slots is None else state_slots
        kinds = np.array(dynamics.kinds)
        self._place = {name: position for position, name in enumerate(dynamics.names)}
        entries = ca.SX.sym("w", len(kinds))
        parameters = ca.SX.sym("p", len(declared))
        self._declared = declared
        outputs = costs = instant_outputs(dynamics, entries, parameters)
        instant = list(dynamics.instant)
        delays = list(dynamics.delays)
        self._lags = list(dynamics.lags)
        if judge is not None:
            other, offset = judge
            seen = pick(entries, np.array([self._place[name] for name in other.names], dtype=np.intp))
            costs = instant_outputs(other, seen, parameters[offset:, 0])
            instant = instant + [offset + slot for slot in other.instant]
            delays = delays + other.delays
            self._lags += [replace(lag, slot=offset + lag.slot, history=offset + lag.history) for lag in other.lags]
        is_used = np.array(ca.which_depends(outputs["equations"], entries, 1, False), dtype=bool)
        self._moving = np.flatnonzero(kinds == "state")
        self._unknown = np.flatnonzero(is_used & ~np.isin(kinds, ("state", "input")))
        self._given = np.setdiff1d(np.arange(len(kinds)), np.concatenate([self._moving, self._unknown]))
        self._observe = Buffered(
            [entries, parameters], [outputs["sums"], ca.densify(outputs["terms"]), costs["stage"], costs["moves"]]
        )
        self._entries = entries
        self._parameters = parameters
        self._equations = outputs["equations"]
        self._integrand = integrand = ca.sum1(costs["integral"])
        self._instant = np.array(instant, dtype=np.intp).reshape(-1, 3)
        self._segments = segments(delays, self._lags, bool(len(self._moving)))
        self._lag_slots = np.array([lag.slot for lag in self._lags], dtype=np.intp)
        self._lag_entries = np.array([self._place[lag.name] for lag in self._lags], dtype=np.intp)
        self._has_integral = not integrand.is_zero()
        # The integrator knows nothing of slacks, so a cost in them is added up at the nodes of each segment.
        self._sums_at_nodes = self._has_integral and (
            not len(self._moving)
            or (slacks is not None and bool(ca.depends_on(integrand, pick(entries, dynamics.free))))
        )
        self._integrates_cost = self._has_integral and not self._sums_at_nodes
        self._given_unknowns = functools.lru_cache(_MOST_COMPLETIONS)(self._new_given_unknowns)
        self._stops = np.append(NODES if self._lags or self._sums_at_nodes else [], 1.0)

    @functools.cached_property
    def _cost_rate(self) -> Buffered:
        return Buffered([self._entries, self._parameters], [ca.densify(self._integrand)])

    @functools.cached_property
    def _sizes(self) -> SimulatorSizes:
        symbols = self._entries, self._parameters, self._equations
        return SimulatorSizes(self.dynamics, self._sample_time, self._unknown, *symbols)

    @functools.cached_property
    def _scaled(self) -> dict[str, Any]:
        """The equations at an instant, in variables that are divided by their `sizes`."""
        x, z, given = (ca.SX.sym("v", len(part)) for part in (self._moving, self._unknown, self._given))
        order = np.argsort(np.concatenate([self._moving, self._unknown, self._given]))
        sizes = ca.SX.sym("sizes", len(order))
        entries = pick(ca.vertcat(x, z, given), order) * sizes
        model = ca.Function("model", [self._entries, self._parameters], [self._equations, self._integrand])
        return {"x": x, "z": z, "given": given, "sizes": sizes, "entries": entries, "model": model}

    @functools.cached_property
    def _residual(self) -> tuple[Any, Any, Any]:
        """The unknowns of an instant, all else, and the equations."""
        scaled = self._scaled
        known = ca.vertcat(scaled["x"], scaled["given"], scaled["sizes"], self._parameters)
        return scaled["z"], known, scaled["model"](scaled["entries"], self._parameters)[0]

    @functools.cached_property
    def _newton(self) -> Any:
        unknowns, known, equations = self._residual
        options = {"error_on_fail": False, "abstol": 0.0, "abstolStep": 1e-12, "max_iter": 30, "line_search": False}
        try:
            residual = ca.Function("residual", [unknowns, known], [equations])
            return ca.rootfinder("settle", "newton", residual, {**options, **_QUIET, "linear_solver": "csparse"})
        except RuntimeError:
            return None  # of higher index: no instant alone determines the unknowns

    @functools.cached_property
    def _ipopt(self) -> ScaledSolver:
        unknowns, known, equations = self._residual
        return ScaledSolver(Nlp(unknowns, known, ca.SX(0), equations), EmbeddedIpopt())

    @functools.cached_property
    def _integrator(self) -> Any:
        return self._new_integrator(checks_start=True)

    @functools.cached_property
    def _trusting_integrator(self) -> Any:
        """IDAS holds its start to a 300th of its tolerance, which the round-off in a tie's derivative may pass."""
        return self._new_integrator(checks_start=False)

    def _new_integrator(self, *, checks_start: bool) -> Any:
        """Over a segment, as a time from 0 to 1. The integral cost is one more state, in the unit `cost_size`."""
        scaled = self._scaled
        time = ca.SX.sym("t")
        first, length, cost_size = ca.SX.sym("segment", 3).elements()
        powers = ca.SX.sym("powers", len(NODES), len(self._lags))
        parameters = ca.SX(self._parameters)
        for phase in self._instant[:, 0].tolist():
            parameters[phase] = first + length * time
        for position, slot in enumerate(self._lag_slots.tolist()):
            parameters[slot] = ca.polyval(powers[:, position], time)
        equations, integrand = scaled["model"](scaled["entries"], parameters)
        states = scaled["x"]
        rates = pick(scaled["entries"], self.dynamics.dots) * self._sample_time / pick(scaled["sizes"], self._moving)
        if self._integrates_cost:
            states = ca.vertcat(states, ca.SX.sym("cost"))
            rates = ca.vertcat(rates, integrand / cost_size)
        known = ca.vertcat(scaled["given"], scaled["sizes"], self._parameters, first, length, cost_size, ca.vec(powers))
        dae = {"t": time, "x": states, "z": scaled["z"], "p": known, "ode": length * rates, "alg": equations}
        if self._newton is None:
            options: dict[str, Any] = {"number_of_finite_elements": 50, "interpolation_order": 4}
            return ca.integrator("plant", "collocation", dae, 0.0, self._stops.tolist(), options)
        options = {"abstol": _TOLERANCE / 10, "reltol": _TOLERANCE, "max_num_steps": 200_000, "calc_ic": checks_start}
        options |= {"suppress_algebraic": True, "linear_solver": "csparse", "disable_internal_warnings": True}
        return ca.integrator("plant", "idas", dae, 0.0, self._stops.tolist(), options | _QUIET)

    def _settled(self, entries: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The entries with the derivatives and algebraic variables that belong to their states."""
        if not len(self._unknown) or self._newton is None:
            return entries.copy()
        sizes = self.dynamics.scale
        for _ in range(_MOST_REPEATS):
            found = self._by_newton(entries, parameters, sizes)
            if found is None:
                sizes = self.sizes_at(entries, parameters)
                found = self._by_newton(entries, parameters, sizes)
            entries = self._by_ipopt(entries, parameters, sizes) if found is None else found
            used = sizes
            sizes = self.sizes_at(entries, parameters)
            if (used <= _TOO_COARSE * sizes)[self._unknown].all():
                break
        return entries

    def sizes_at(self, entries: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        return self._sizes.fitted(entries, self._sizes.terms(entries, parameters))

    def _in_sizes(
        self, entries: np.ndarray, parameters: np.ndarray, sizes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The arguments of `_residual`."""
        scaled = entries / sizes
        return scaled[self._unknown], np.concatenate([scaled[self._moving], scaled[self._given], sizes, parameters])

    def _with_unknowns(self, entries: np.ndarray, scaled: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        settled = entries.copy()
        settled[self._unknown] = scaled * sizes[self._unknown]
        return settled

    def _by_newton(self, entries: np.ndarray, parameters: np.ndarray, sizes: np.ndarray) -> np.ndarray | None:
        try:
            found = self._newton(*self._in_sizes(entries, parameters, sizes)).full().ravel()
        except RuntimeError:
            return None
        is_solved = self._newton.stats()["success"] and np.isfinite(found).all()
        return self._with_unknowns(entries, found, sizes) if is_solved else None

    def _by_ipopt(self, entries: np.ndarray, parameters: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        guess, known = self._in_sizes(entries, parameters, sizes)
        zeros = np.zeros(len(guess))
        free = np.full(len(guess), np.inf)
        instance = Instance(guess, known, np.append(-free, zeros), np.append(free, zeros))
        result = self._ipopt.solve(instance, np.maximum(np.abs(guess), 1.0))
        if not result.solved:
            raise ConvergenceError(f"its equations have no solution at its states ({result.message})")
        return self._with_unknowns(entries, result.variables, sizes)

    def state_at(self, states: np.ndarray, near: np.ndarray | None = None) -> PlantState:
        """A plant at these states, with no past but that in the parameters. Its other entries start from `near`."""
        entries = (self.dynamics.guess if near is None else near).copy()
        entries[self.dynamics.states] = states
        return PlantState(entries)

    @quiet_numerics()
    def advance(self, state: PlantState, inputs: np.ndarray, parameters: np.ndarray) -> SimulationStep:
        """Let a sample pass. The free variables keep their entries, unless `slacks` decides.

        A model at one instant may have more parameters than a controller's problem. Those stay as declared.
        """
        parameters = np.concatenate([parameters, self._declared[len(parameters) :]])
        entries = state.entries.copy()
        entries[self.dynamics.inputs] = inputs
        past = (state.delay_buffer or DelayBuffer.recalled(self._lags, parameters)) if self._lags else None
        integral = 0.0
        for first, last in self._segments:
            powers = self._delayed_polynomials(past, first, last)
            at = functools.partial(self._parameters_at, parameters, first, last, powers)
            entries = self._settled(entries, at(0.0))
            if not first:
                start = entries
                at_start = at(0.0)
            course, cost = self._segment(entries, at, first, last, powers)
            entries = course[-1]
            integral += self._sample_time * cost
            past = past and past.extended(last, course[:-1, self._lag_entries])
        at_end = at(1.0)
        past = past and past.shifted(max(len(lag.history) for lag in self._lags))
        if self._slacks is not None:
            start = self._slacks(start, at_start)
            entries = self._slacks(entries, at_end)
        use_at_end, _, stage, moves = self._observe(entries, at_end)
        use_at_start, terms, *_ = self._observe(start, at_start)
        end = PlantState(entries, past)
        return SimulationStep(
            start, end, at_end, use_at_start, use_at_end, stage, integral + moves.sum(), terms, at_start
        )

    def _delayed_polynomials(self, past: DelayBuffer | None, first: float, last: float) -> np.ndarray:
        """The coefficients of each delayed quantity over a segment, a column each."""
        if past is None:
            return np.empty((len(NODES), 0))
        times = first + (last - first) * NODES[:, None] - [lag.delay for lag in self._lags]
        return TO_POWERS @ past.at(times, np.arange(len(self._lags)))

    def unknown_step(self, inputs: np.ndarray, parameters: np.ndarray) -> SimulationStep:
        """A sample that could not be simulated: all but its inputs are NaN."""
        entries = np.full(len(self.dynamics.names), np.nan)
        entries[self.dynamics.inputs] = inputs
        use, terms, stage, _ = self._observe(entries, parameters)
        return SimulationStep(entries, PlantState(entries), parameters, use, use, stage, np.nan, terms, parameters)

    @quiet_numerics()
    def arrived_at(self, step: SimulationStep, states: np.ndarray) -> SimulationStep:
        """The sample, had it ended at these states."""
        parameters = step.parameters_at_end
        entries = self._settled(self.state_at(states, step.end).entries, parameters)
        entries[self.dynamics.states] = states  # settling has taken the discrete ones on from their previous values
        return self.with_ends(step, step.start, self.following(entries, parameters, {}))

    def stage_costs_at(self, step: SimulationStep, states: np.ndarray) -> np.ndarray:
        """What the stage costs of a sample would have been, had it ended at these states."""
        return self.arrived_at(step, states).stage_costs

    @quiet_numerics()
    def with_ends(self, step: SimulationStep, start: np.ndarray, end: np.ndarray) -> SimulationStep:
        """The sample with other entries at its ends, and with their uses and stage costs."""
        if self._slacks is not None:
            start = self._slacks(start, step.parameters_at_start)
            end = self._slacks(end, step.parameters_at_end)
        use_at_start, terms, *_ = self._observe(start, step.parameters_at_start)
        use_at_end, _, stage, _ = self._observe(end, step.parameters_at_end)
        step = replace(step, start=start, use_at_start=use_at_start, terms_at_start=terms)
        return replace(step, state=replace(step.state, entries=end), use_at_end=use_at_end, stage_costs=stage)

    @quiet_numerics()
    def following(self, entries: np.ndarray, parameters: np.ndarray, shown: Mapping[int, float]) -> np.ndarray:
        """The entries with these values, and with all that follows from them and from the discrete states."""
        entries = entries.copy()
        entries[list(shown)] = list(shown.values())
        given = self._given_unknowns(frozenset(shown))
        if given is None:
            return entries
        completed = given.completed(entries, parameters, self.sizes_at(entries, parameters))
        if completed is None:
            raise ConvergenceError("its equations have no solution at its states")
        return completed

    def _new_given_unknowns(self, shown: frozenset[int]) -> GivenUnknowns | None:
        """None if nothing could follow."""
        is_discrete = np.isin(self.dynamics.states, self._unknown)
        if self._newton is None or not (is_discrete.any() or np.isin(self._unknown, list(shown)).any()):
            return None
        states = self.dynamics.states[is_discrete].tolist()
        previous = dict(zip(states, self._state_slots[is_discrete].tolist(), strict=True))
        return GivenUnknowns(self._entries, self._parameters, self._equations, self._unknown, previous, shown)

    def integral_on_a_line(self, step: SimulationStep) -> float:
        """The integral costs of a sample, if all went straight from its start to its end."""
        if not self._has_integral:
            return 0.0
        rates = []
        for time in NODES:
            entries = step.start + time * (step.end - step.start)
            parameters = step.parameters_at_start + time * (step.parameters_at_end - step.parameters_at_start)
            rates.append(self._cost_rate(entries, parameters)[0][0])
        return self._sample_time * float(WEIGHTS @ rates)

    def recalled(self, state: PlantState, wanted: list[tuple[str, float]]) -> np.ndarray:
        """Delayed quantities at phases of the sample that has just passed. NaN for one that it does not follow."""
        columns = {lag.name: position for position, lag in enumerate(self._lags)}
        values = np.full(len(wanted), np.nan)
        for position, (name, phase) in enumerate(wanted):
            if phase < 1 and state.delay_buffer is not None and name in columns:
                values[position] = state.delay_buffer.at(np.array([phase - 1]), np.array([columns[name]]))[0]
            elif name in self._place:
                values[position] = state.entries[self._place[name]]
        return values

    def _parameters_at(
        self, parameters: np.ndarray, first: float, last: float, powers: np.ndarray, time: float
    ) -> np.ndarray:
        """At a time from 0 to 1 in the segment between the phases `first` and `last`."""
        if not len(self._instant):
            return parameters
        parameters = parameters.copy()
        parameters[self._instant] = first + (last - first) * time, first, last
        parameters[self._lag_slots] = np.polyval(powers, time)
        return parameters

    def _segment(
        self, start: np.ndarray, at: Callable[[float], np.ndarray], first: float, last: float, powers: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The entries at each stop of a segment, and the integral cost with time counted in samples."""
        course = np.tile(start, (len(self._stops), 1))
        cost = 0.0
        if len(self._moving):
            course, cost = self._integrated(start, at, first, last, powers)
        if len(self._moving) or len(self._instant):
            course = np.array([self._settled(one, at(time)) for one, time in zip(course, self._stops, strict=True)])
        if self._sums_at_nodes:
            for entries, time, weight in zip(course, NODES, WEIGHTS * (last - first), strict=False):
                complete = entries if self._slacks is None else self._slacks(entries, at(time))
                cost += weight * float(self._cost_rate(complete, at(time))[0][0])
        return course, cost

    def _integrated(
        self, start: np.ndarray, at: Callable[[float], np.ndarray], first: float, last: float, powers: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """In the guessed sizes, and again in finer ones for as long as the course shows that they were too coarse."""
        parameters = at(0.0)
        integrate = functools.partial(self._integrated_in, start, parameters, first, last, powers)
        terms = self._sizes.terms(start, parameters)
        fitting = self._sizes.fitted(start, terms)
        used = np.maximum(self.dynamics.scale, fitting)  # what is all but zero at the start may not stay so
        try:
            course, cost = integrate(used)
        except ConvergenceError:
            used = fitting
            course, cost = integrate(used)
        for _ in range(_MOST_REPEATS):
            reached = np.maximum(np.abs(start), np.abs(course).max(axis=0))
            sizes = self._sizes.fitted(reached, np.maximum(terms, self._sizes.terms(course[-1], at(1.0))))
            is_coarse = used > _TOO_COARSE * sizes
            is_coarse[self._given] = False
            if not is_coarse.any():
                break
            try:
                course, cost = integrate(sizes)
            except ConvergenceError:
                # Round-off is all that some values are. Those in ordinary sizes keep them.
                lenient = np.where(used <= ORDINARY, used, np.clip(used, sizes, _LENIENCE * sizes))
                return (course, cost) if (used <= lenient)[is_coarse].all() else integrate(lenient)
            used = sizes
        return course, cost

    def _integrated_in(
        self,
        start: np.ndarray,
        parameters: np.ndarray,
        first: float,
        last: float,
        powers: np.ndarray,
        sizes: np.ndarray,
    ) -> tuple[np.ndarray, float]:
        x, z, given = ((start / sizes)[part] for part in (self._moving, self._unknown, self._given))
        cost_size = self._cost_size(start, parameters, sizes) if self._integrates_cost else 1.0
        known = np.concatenate([given, sizes, parameters, [first, last - first, cost_size], powers.ravel("F")])
        try:
            found = self._integrate(x0=np.append(x, [0.0] * self._integrates_cost), z0=z, p=known)
        except RuntimeError as error:
            if "KeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from error
            raise ConvergenceError("its integration failed, as when a state leaves the equations' domain") from error
        reached = found["xf"].full().T
        states = reached[:, : len(x)]
        states[(states < 0) & (states > -1e3 * _TOLERANCE) & (x >= 0)] = 0.0  # an overshoot of empty
        course = np.tile(start, (len(self._stops), 1))
        course[:, self._moving] = states * sizes[self._moving]
        course[:, self._unknown] = found["zf"].full().T * sizes[self._unknown]
        return course, cost_size * float(reached[-1, len(x) :].sum())

    def _integrate(self, **arguments: np.ndarray) -> dict[str, Any]:
        try:
            return self._integrator(**arguments)
        except RuntimeError as error:
            if self.dynamics.motion is None or "IDACalcIC" not in str(error):
                raise
        return self._trusting_integrator(**arguments)  # the start has been settled

    def _cost_size(self, entries: np.ndarray, parameters: np.ndarray, sizes: np.ndarray) -> float:
        # Unequal steps, so that a cost on the difference of two like variables sees them too.
        step = _NEARBY * sizes * np.linspace(0.5, 1.0, len(entries))
        step[self._given] = 0.0  # they hold over the sample
        rates = np.abs([self._cost_rate(entries + side * step, parameters)[0][0] for side in (-1, 0, 1)])
        return float(rates[np.isfinite(rates)].max(initial=0.0)) or 1.0
