"""One subsystem's moving-horizon estimator. A Kalman filter runs beside it, to weigh what has left the window."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable

import casadi as ca
import numpy as np

from dmpc_pyomo.agent.estimation.kalman import KalmanFilter
from dmpc_pyomo.agent.estimation.neighbourhood import Neighbour
from dmpc_pyomo.agent.estimation.sample_model import SampleModel, Transition
from dmpc_pyomo.agent.estimation.uncertainty import Uncertainty
from dmpc_pyomo.compiler.tapes.to_casadi import pick
from dmpc_pyomo.solvers.buffered import column
from dmpc_pyomo.solvers.nlp.ipopt import EmbeddedIpopt
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, ScaledSolver

_log = logging.getLogger("dmpc_pyomo")

# Rows of lower and upper bounds: on the estimated quantities, and on the model's unknowns.
Limits = Callable[[], tuple[np.ndarray, np.ndarray]]


class MovingHorizon(KalmanFilter):
    def __init__(self, member: Neighbour, uncertainty: Uncertainty, window: int, limits: Limits) -> None:
        super().__init__(member, uncertainty)
        self._window = window
        self._limits = limits
        places = (tuple(part.tolist()) for part in (self.places, uncertainty.noise_places))
        self._solver = _solver(member.model, *places, tuple(self.carried), member.doubt_count, window)
        self._past: dict[str, np.ndarray] = {}  # a row a sample; "prior" and "prior_root" are from its start

    def restart(self, mean: np.ndarray) -> None:
        super().restart(mean)
        self._past = {}

    def update(self, given: np.ndarray, transition: Transition, readings: np.ndarray, doubt: np.ndarray) -> None:
        newest = {"prior": self.mean, "prior_root": self.root, "given": given, "readings": readings}
        super().update(given, transition, readings, doubt)
        newest |= {"doubt": doubt.T.ravel(), "unknowns": transition.unknowns, "estimate": self.mean}
        self._past = {
            name: np.concatenate([self._past[name], row[None]])[-self._window :] if self._past else row[None].copy()
            for name, row in newest.items()
        }
        if not len(self.mean):
            return
        instance, sizes = self._instance()
        result = self._solver.solve(instance, sizes)
        if result.solved:
            count = len(self.mean)
            real = len(self._past["given"])
            stages = result.variables[count:].reshape(self._window, -1)[-real:]
            self._past["estimate"], self._past["unknowns"] = (
                stages[:, :count],
                stages[:, count : count + len(self.member.guess)],
            )
            self.mean = stages[-1, :count].copy()
        else:
            _log.warning("The estimator of '%s' failed (%s), and took a Kalman step.", self.member.name, result.message)
        self.mean = np.clip(self.mean, *self._limits()[0])

    def _instance(self) -> tuple[Instance, np.ndarray]:
        """Until the window is full, it starts with samples in which no time passes and nothing is read."""
        past = self._past
        uncertainty = self.uncertainty
        count = len(self.mean)
        idle = self._window - len(past["given"])
        rows = np.maximum(np.arange(self._window) - idle, 0)
        given = past["given"][rows]
        readings = past["readings"][rows]
        estimates = past["estimate"][rows]
        given[:idle, -1] = 0.0
        readings[:idle] = np.nan
        estimates[:idle] = past["prior"][0]
        given[:, self.places] = 0.0
        is_read = np.isfinite(readings)
        noises = np.zeros((self._window, count + readings.shape[1] + self.member.doubt_count))
        start = np.concatenate([np.zeros(count), np.hstack([estimates, past["unknowns"][rows], noises]).ravel()])
        stage_sizes = np.concatenate([uncertainty.sizes, self.member.sizes, noises[0] + 1])
        limits = np.hstack(self._limits())
        bounds = []
        for limit, none in zip(limits, (-np.inf, np.inf), strict=True):
            stages = np.full((self._window, len(stage_sizes)), none)
            stages[idle:, : len(limit)] = limit
            bounds.append(np.concatenate([np.full(count, none), stages.ravel()]))
        parameters = [
            past["prior"][0],
            past["prior_root"][0].T.ravel(),
            self.factors,
            uncertainty.noise_factors,
            uncertainty.process_noise,
            uncertainty.sensor_noise,
            np.hstack([given, np.where(is_read, readings, 0.0), is_read, past["doubt"][rows]]).ravel(),
        ]
        zeros = np.zeros(self._window * (self.member.model.function.numel_out(0) + count + readings.shape[1]))
        lower, upper = (np.concatenate([bound, zeros]) for bound in bounds)
        instance = Instance(np.clip(start, *bounds), np.concatenate(parameters), lower, upper)
        return instance, np.concatenate([np.ones(count), np.tile(stage_sizes, self._window)])

    def snapshot(self) -> dict[str, np.ndarray]:
        return super().snapshot() | {f"past_{name}": rows.copy() for name, rows in self._past.items()}

    def restore(self, snapshot: dict[str, np.ndarray]) -> None:
        super().restore(snapshot)
        self._past = {name[5:]: rows.copy() for name, rows in snapshot.items() if name.startswith("past_")}


@functools.lru_cache(maxsize=8)  # like subsystems share it
def _solver(
    model: SampleModel,
    places: tuple[int, ...],
    noise_places: tuple[int, ...],
    carried: tuple[int, ...],
    doubts: int,
    window: int,
) -> ScaledSolver:
    """Least squares in errors of unit variance: of the prior, and of each sample's equations, sensors and links."""
    count = len(places)
    states = model.states.stop
    sensors = model.readings.stop - model.readings.start
    prior, factors, noise_factors, drift, prior_error = (ca.SX.sym("s", count) for _ in range(5))
    root = ca.SX.sym("root", count, count)
    sensor_noise = ca.SX.sym("noise", sensors)
    variables = [prior_error]
    parameters = [prior, ca.vec(root), factors, noise_factors, drift, sensor_noise]
    before = prior + ca.mtimes(root, prior_error)
    cost = ca.sumsqr(prior_error)
    rows = []
    for _ in range(window):
        after = ca.SX.sym("s", count)
        noise = ca.SX.sym("w", count)
        unknowns = ca.SX.sym("z", model.function.numel_in(0))
        given = ca.SX.sym("given", model.given_count)
        error, readings, is_read = (ca.SX.sym("y", sensors) for _ in range(3))
        entries = given.elements()
        heard = model.interactions
        doubt = ca.SX.sym("doubt", heard.stop - heard.start, doubts)
        misheard = ca.SX.sym("v", doubts)
        if doubts:
            entries[heard] = (column(entries[heard]) + ca.mtimes(doubt, misheard)).elements()
        acting = entries[-1] * noise
        for position in range(count):
            entries[places[position]] += factors[position] * before[position]
            entries[noise_places[position]] += noise_factors[position] * acting[position]
        residuals, outputs = model.function(unknowns, column(entries))
        drifted = (before + drift * acting).elements()[states:]
        for place, newer in enumerate(carried):
            if newer != states + place:  # an earlier value of a state
                drifted[place] = entries[-1] * before[newer] + (1 - entries[-1]) * drifted[place]
        predicted = pick(outputs, np.arange(states, states + sensors))
        rows += [residuals, after - column(outputs.elements()[:states] + drifted)]
        rows.append(is_read * (readings - predicted) - sensor_noise * error)
        variables += [after, unknowns, noise, error, misheard]
        parameters += [given, readings, is_read, ca.vec(doubt)]
        before = after
        cost = cost + ca.sumsqr(noise) + ca.sumsqr(error) + ca.sumsqr(misheard)
    return ScaledSolver(Nlp(column(variables), column(parameters), cost, column(rows)), EmbeddedIpopt())
