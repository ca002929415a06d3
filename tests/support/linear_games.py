"""Small linear plants with one input and one state a subsystem, and their cost as a quadratic in the inputs."""

import numpy as np
import pyomo.environ as pyo

import dmpc_pyomo as dmpc


class Game:
    """x(k+1) = a x(k) + b u(k). Subsystem i pays x_i² + weight u_i² a sample."""

    def __init__(self, a, b, start, horizon=4, weight=0.1):
        self.a, self.b, self.start = (np.array(one, dtype=float) for one in (a, b, start))
        self.count, self.horizon, self.weight = len(start), horizon, weight
        powers = [np.linalg.matrix_power(self.a, k) for k in range(horizon + 1)]
        self.free = np.concatenate([power @ self.start for power in powers[1:]])
        self.forced = np.block(
            [[powers[k - j] @ self.b if j <= k else 0 * self.b for j in range(horizon)] for k in range(horizon)]
        )
        self.owner = np.tile(np.arange(self.count), horizon)
        self.hessian = 2 * (self.forced.T @ self.forced + weight * np.eye(len(self.owner)))

    @classmethod
    def random(cls, seed, count=3):
        rng = np.random.default_rng(seed)
        a = rng.normal(size=(count, count))
        a *= rng.uniform(0.3, 1.1) / np.abs(np.linalg.eigvals(a)).max()
        return cls(a, np.eye(count) + 0.5 * rng.normal(size=(count, count)), rng.uniform(-1, 1, count))

    def cost(self, inputs):
        states = self.free + self.forced @ inputs
        return states @ states + self.weight * inputs @ inputs

    def gradient(self, inputs):
        return 2 * self.forced.T @ self.free + self.hessian @ inputs

    def flowsheet(self, input_limit=None, state_limit=None, capacity=None, shared=2):
        """The first `shared` inputs draw on the `capacity`."""
        fs = dmpc.Flowsheet(1, self.horizon, 1)
        fs.unit = dmpc.Subsystem(range(self.count))
        for i, b in fs.unit.items():
            bounds = state_limit and (-state_limit, state_limit)
            b.x = dmpc.State(fs.time, initial=self.start[i], bounds=bounds, discrete=True)
            b.u = dmpc.Input(fs.time, initial=0, bounds=input_limit and (-input_limit, input_limit))
            b.cost = dmpc.Cost(fs.time, rule=lambda b, k: b.x[k] ** 2 + self.weight * b.u[k] ** 2)
        for i, b in fs.unit.items():
            terms = [(self.a[i, i], b.x.previous), (self.b[i, i], b.u)]
            for j, other in fs.unit.items():
                for name, weight, source in (("x", self.a[i, j], other.x.previous), ("u", self.b[i, j], other.u)):
                    if j != i and weight:
                        b.add_component(f"{name}{j}", copy := dmpc.Interaction(fs.time))
                        fs.add_component(f"{name}{j}_to_{i}", dmpc.Link(source, copy))
                        terms.append((weight, copy))
            b.motion = pyo.Constraint(fs.time, rule=lambda b, k, t=terms: b.x[k] == sum(float(w) * v[k] for w, v in t))
        if capacity is not None:
            fs.supply = dmpc.SharedResource(fs.time, uses=[fs.unit[i].u for i in range(shared)], capacity=capacity)
        return fs

    def inputs_of(self, fs):
        return np.array([fs.unit[i].u[k].value for k in range(1, self.horizon + 1) for i in range(self.count)])


def first_sample(fs, strategy):
    """The move, and each round's (cost, violation, error, step), converged or not."""
    controller = dmpc.Controller(fs, strategy)
    problem = controller._loop.problem
    move = controller.step(dict(zip(problem.state_names, problem.parameters[problem.slots.states], strict=True)))
    return move, move._prediction.result.history
