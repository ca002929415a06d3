"""Seeded plants that mix the features of the language, each written twice: as a flowsheet, and in plain Pyomo.

The plain model shares no code with the package. It has its own collocation, and a variable for each kink.
"""

import importlib.util
import math
import random
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from numpy.polynomial import Legendre, Polynomial

import dmpc_pyomo as dmpc

# The program itself: its launcher takes a hundred times as long as one of these solves.
POUNCE = str(Path(importlib.util.find_spec("pounce").origin).parent / "bin" / "pounce")
TARIFF = ([-3, 0, 0.5, 3], [0.3, 0, 0.2, 3.2])  # convex
CONTENDERS = ("price", "centralized", "decompose")
TOLERANCE = 2e-4  # of an objective, or absolute below 1
GIVE = 1e-5  # by which a plan may pass a limit, for the solvers' own tolerances


def draw(seed):
    """A plant as plain data. One that has a `past` is solved in its second sample, by a controller."""
    rng = random.Random(seed)

    def maybe(value, chance=0.3):
        return value if rng.random() < chance else None

    def between(low, high):
        return round(rng.uniform(low, high), 3)

    horizon, is_running = rng.randint(2, 5), rng.random() < 0.3
    plant = SimpleNamespace(horizon=horizon, points=rng.randint(1, 3), period=rng.choice([0.5, 1, 2]), past=None)
    plant.moves = maybe(rng.randint(1, horizon)) or horizon
    plant.units = [
        SimpleNamespace(
            is_discrete=rng.random() < 0.2,
            start=between(0, 1),
            last=between(0, 0.5),
            leak=rng.choice([0, between(0.1, 0.6)]),
            gain=between(0.5, 1.5),
            drag=maybe(between(0.05, 0.2), 0.2),
            tide=maybe(between(0.05, 0.3)),
            lowest=rng.choice([-2, -0.5, 0]),
            move_weight=maybe(between(0.01, 1), 0.6) or 0,
            rate_limit=maybe(between(0.3, 1)),
            input_delay=maybe(rng.randint(1, 2)) or 0,
            state_delay=None if is_running else maybe(1, 0.2),
            targets=rng.choice([[between(0, 2) for _ in range(horizon)], None]),
            ramp=between(-0.2, 0.3),
            tariffs=[between(0.2, 1) for _ in range(horizon + 1)],
            ceiling=maybe(between(1.2, 2)),
            soft=maybe(between(0.5, 5)),
            floors=maybe([between(-1, 0.2) for _ in range(horizon)]),
            steepest=maybe(between(0.4, 1.5)),
            tracking=rng.choice(["square", "integral", "abs", "defined abs", "maximum", "slack"]),
            effort=rng.choice(["square", "abs", "table", "minimum", "peak", "exp"]),
            terminal=maybe(between(0.5, 3)),
            passes=maybe(between(0.1, 0.5), 0.6),  # of the state before it in the row
            use=rng.choice(["input", "abs", "square", "state"]),
        )
        for _ in range(rng.randint(1, 4))
    ]
    plant.units[0].passes = None
    plant.capacity = maybe(between(0.5, 1.2) * len(plant.units), 0.7)
    plant.later_states = [between(0.2, 1) for _ in plant.units] if is_running else None
    return plant


def as_flowsheet(plant):
    fs = dmpc.Flowsheet(plant.period, plant.horizon, plant.points, control_horizon=plant.moves)
    fs.unit = dmpc.Subsystem(range(len(plant.units)))
    for b, unit in zip(fs.unit.values(), plant.units, strict=True):
        _declare_motion(fs, b, unit)
        _declare_costs(fs, b, unit)
    fed = [number for number, unit in enumerate(plant.units) if unit.passes]
    if fed:
        fs.pipe = dmpc.Link(fed, rule=lambda fs, n: (fs.unit[n - 1].x, fs.unit[n].inflow))
    if plant.capacity:
        fs.supply = dmpc.SharedResource(fs.time, uses=[b.use for b in fs.unit.values()], capacity=plant.capacity)
    return fs


def _declare_motion(fs, b, unit):
    t, period = fs.time, fs.sample_time
    b.floor = dmpc.Signal(t, initial=unit.floors or 0)
    bounds = (b.floor if unit.floors else None, unit.ceiling)
    b.x = dmpc.State(t, initial=unit.start, bounds=bounds, soft=unit.soft or False, discrete=unit.is_discrete)
    b.u = dmpc.Input(
        t, initial=unit.last, bounds=(unit.lowest, 2), move_weight=unit.move_weight, rate_limit=unit.rate_limit
    )
    if unit.passes:
        b.inflow = dmpc.Interaction(t)

    def balance(b, k):
        x = b.x.previous[k] if unit.is_discrete else b.x[k]
        rate = unit.gain * dmpc.delayed(b.u, k, unit.input_delay * period) - unit.leak * x
        rate -= unit.drag * x**3 if unit.drag else 0
        if unit.is_discrete:
            return b.x[k] == x + rate
        rate += unit.passes * b.inflow[k] if unit.passes else 0
        rate += unit.tide * pyo.sin(fs.clock[k]) if unit.tide else 0
        rate -= 0.2 * dmpc.delayed(b.x, k, period) if unit.state_delay else 0
        return b.x.dot[k] == rate

    b.balance = pyo.Constraint(t, rule=balance)
    if unit.steepest and not unit.is_discrete:
        b.x.dot.setub(unit.steepest)
    uses = {"input": lambda k: b.u[k], "abs": lambda k: abs(b.u[k]), "square": lambda k: b.u[k] ** 2}
    b.use = pyo.Expression(t, rule=lambda b, k: uses.get(unit.use, lambda k: 0.5 * b.x[k])(k))


def _declare_costs(fs, b, unit):
    t = fs.time
    b.target = dmpc.Signal(t, initial=unit.targets or (lambda b, k: 1 + unit.ramp * k))
    b.tariff = dmpc.Signal(t, initial=unit.tariffs)
    b.error = pyo.Expression(t, rule=lambda b, k: b.x[k] - b.target[k])
    if unit.tracking == "defined abs":
        b.extra = pyo.Var(t)
        b.measure = pyo.Constraint(t, rule=lambda b, k: b.extra[k] == abs(b.error[k]))
    if unit.tracking == "slack":
        b.extra = pyo.Var(t, domain=pyo.NonNegativeReals)
        b.cover = pyo.Constraint(t, rule=lambda b, k: b.error[k] + b.extra[k] >= 0)
    tracking = {
        "abs": lambda b, k: 2 * abs(b.error[k]),
        "maximum": lambda b, k: dmpc.maximum(-3 * b.error[k], b.error[k] - 0.2, 0),
        "defined abs": lambda b, k: 2 * b.extra[k],
        "slack": lambda b, k: 2 * b.extra[k],
    }.get(unit.tracking, lambda b, k: b.error[k] ** 2)
    b.tracking = dmpc.Cost(t, rule=tracking, integral=unit.tracking == "integral")
    if unit.effort == "peak":
        b.peak = pyo.Var(bounds=(0, None))
        b.under_peak = pyo.Constraint(t, rule=lambda b, k: b.u[k] <= b.peak)
        b.effort = dmpc.Cost(expr=1.5 * b.peak)
    else:
        effort = {
            "square": lambda u: u**2,
            "abs": abs,
            "table": dmpc.Table(*TARIFF),
            "minimum": lambda u: u - 2 * dmpc.minimum(u, 0.4),
            "exp": pyo.exp,
        }[unit.effort]
        b.effort = dmpc.Cost(t, rule=lambda b, k: b.tariff[k] * effort(b.u[k]))
    if unit.terminal:
        b.final = dmpc.Cost(t, rule=lambda b, k: unit.terminal * (b.x[k] - 1) ** 2, terminal=True)


def collocation(count):
    """Radau's nodes in (0, 1], the slopes at them of the polynomials through 0 and the nodes, and the weights."""
    nodes = (np.sort((Legendre.basis(count) - Legendre.basis(count - 1)).roots().real) + 1) / 2

    def basis(through):
        return [Polynomial.fit(through, row, len(through) - 1, domain=[-1, 1]) for row in np.eye(len(through))]

    slopes = np.array([one.deriv()(nodes) for one in basis([0, *nodes])]).T
    return nodes.tolist(), slopes.tolist(), [float(one.integ()(1) - one.integ()(0)) for one in basis(nodes)]


def as_plain_model(plant, give=0.0):
    """`unit[n].x[s, j]` is a state at node j of sample s. Each hard limit is `give` wider than declared."""
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(range(len(plant.units)))
    writers = [_PlainUnit(plant, number, m, give) for number in range(len(plant.units))]
    m.cost = pyo.Objective(expr=sum(one.cost for one in writers))
    m.supply = pyo.ConstraintList()
    is_held = all(unit.use != "state" or unit.is_discrete for unit in plant.units)
    for sample, node in m.unit[0].x if plant.capacity else ():
        if node == 0 or not is_held:
            m.supply.add(sum(one.use(sample, node) for one in writers) <= plant.capacity + give)
    return m


class _PlainUnit:
    def __init__(self, plant, number, m, give):
        self.plant, self.unit, self.b, self.give = plant, plant.units[number], m.unit[number], give
        unit, b = self.unit, self.b
        self.now = 0 if plant.past is None else 1  # in samples
        self.start = unit.start if plant.past is None else plant.later_states[number]
        self.last = unit.last if plant.past is None else plant.past[number]
        self.nodes, self.slopes, self.weights = collocation(plant.points)
        b.x = pyo.Var(range(plant.horizon), range(plant.points), initialize=self.start)
        b.u = pyo.Var(range(plant.moves), bounds=(unit.lowest, 2), initialize=max(self.last, unit.lowest))
        b.extra, b.rows = pyo.VarList(initialize=1), pyo.ConstraintList()
        self.upstream = m.unit[number - 1] if unit.passes else None
        self.cost = 0
        for sample in range(plant.horizon):
            self._add_motion(sample)
            self._add_limits(sample)
            self._add_costs(sample)
        if unit.effort == "peak":
            self.cost += 1.5 * self.above(0, *b.u.values())
        if unit.terminal:
            self.cost += unit.terminal * (self.end(plant.horizon - 1) - 1) ** 2

    def above(self, *arms):
        variable = self.b.extra.add()
        for arm in arms:
            self.b.rows.add(variable >= arm)
        return variable

    def u(self, sample):
        if sample < 0:
            return self.last if sample == -1 else self.unit.last
        return self.b.u[min(sample, self.plant.moves - 1)]

    def end(self, sample):
        return self.start if sample < 0 else self.b.x[sample, self.plant.points - 1]

    def at(self, values, sample):
        return values[min(self.now + sample, len(values) - 1)]

    def use(self, sample, node):
        u = self.u(sample)
        if self.unit.use == "abs":
            return self.above(u, -u)
        return {"input": u, "square": u**2, "state": 0.5 * self.b.x[sample, node]}[self.unit.use]

    def _add_motion(self, sample):
        unit, b, period = self.unit, self.b, self.plant.period
        course = [self.end(sample - 1), *(b.x[sample, node] for node in range(self.plant.points))]
        for node, phase in enumerate(self.nodes):
            x = course[0] if unit.is_discrete else b.x[sample, node]
            rate = unit.gain * self.u(sample - unit.input_delay) - unit.leak * x
            rate -= unit.drag * x**3 if unit.drag else 0
            if unit.is_discrete:
                b.rows.add(b.x[sample, node] == x + rate)
                continue
            rate += unit.passes * self.upstream.x[sample, node] if unit.passes else 0
            rate += (unit.tide or 0) * math.sin((self.now + sample + phase) * period)
            rate -= 0.2 * (b.x[sample - 1, node] if sample else self.start) if unit.state_delay else 0
            slope = sum(weight * value for weight, value in zip(self.slopes[node], course, strict=True)) / period
            b.rows.add(slope == rate)
            if unit.steepest:
                b.rows.add(slope <= unit.steepest + self.give)

    def _add_limits(self, sample):
        unit, b = self.unit, self.b
        for node in range(1 if unit.is_discrete else self.plant.points):
            excesses = [b.x[sample, node] - unit.ceiling] if unit.ceiling else []
            excesses += [self.at(unit.floors, sample) - b.x[sample, node]] if unit.floors else []
            if unit.soft and excesses:
                # The penalty counts at each collocation point, and a discrete state is the same at all of a sample's.
                self.cost += unit.soft * (self.plant.points if unit.is_discrete else 1) * self.above(0, *excesses)
            for excess in () if unit.soft else excesses:
                b.rows.add(excess <= self.give)
        if sample < self.plant.moves and unit.rate_limit:
            limit = unit.rate_limit + self.give
            b.rows.add((-limit, self.u(sample) - self.u(sample - 1), limit))

    def _add_costs(self, sample):
        unit, period, u = self.unit, self.plant.period, self.u(sample)
        target = self.at(unit.targets, sample) if unit.targets else 1 + unit.ramp * (self.now + sample + 1) * period
        error = self.end(sample) - target
        if unit.tracking == "integral":
            self.cost += period * sum(w * (self.b.x[sample, j] - target) ** 2 for j, w in enumerate(self.weights))
        elif unit.tracking == "square":
            self.cost += error**2
        elif unit.tracking == "maximum":
            self.cost += self.above(-3 * error, error - 0.2, 0)
        else:
            self.cost += 2 * self.above(-error, 0 if unit.tracking == "slack" else error)
        if sample < self.plant.moves:
            self.cost += unit.move_weight * (u - self.u(sample - 1)) ** 2
        xs, ys = TARIFF
        effort = {
            "square": lambda: u**2,
            "abs": lambda: self.above(u, -u),
            "table": lambda: self.above(
                *(ys[n] + (ys[n + 1] - ys[n]) / (xs[n + 1] - xs[n]) * (u - xs[n]) for n in range(len(xs) - 1))
            ),
            "minimum": lambda: self.above(-u, u - 0.8),
            "exp": lambda: pyo.exp(u),
            "peak": lambda: 0,
        }[unit.effort]
        self.cost += self.at(unit.tariffs, sample) * effort()


def optimum(model):
    """The least cost, infinity if no point is feasible, or None if POUNCE cannot tell."""
    solver = pyo.SolverFactory("asl:pounce", executable=POUNCE)
    results = solver.solve(model, load_solutions=False, options={"tol": 1e-9, "max_iter": 500})
    ending = results.solver.termination_condition
    if ending != pyo.TerminationCondition.optimal:
        return math.inf if ending == pyo.TerminationCondition.infeasible else None
    model.solutions.load_from(results)
    return pyo.value(model.cost)


def answer(plant, contender):
    """A contender's objective, if it tells one, and each unit's inputs. A controller's first move goes to `past`."""
    if contender == "decompose":
        model = as_plain_model(plant)
        objective = dmpc.solve(dmpc.decompose(model, [model.unit])).objective
        return objective, [[u.value for u in b.u.values()] for b in model.unit.values()]
    fs, numbers = as_flowsheet(plant), range(len(plant.units))
    if plant.later_states is None:
        solution = dmpc.solve(fs, contender)
        return solution.objective, [solution.values[f"unit[{n}].u"].tolist() for n in numbers]
    controller = dmpc.Controller(fs, contender)
    first = controller.step({f"unit[{n}].x": plant.units[n].start for n in numbers})
    plant.past = [first.inputs[f"unit[{n}].u"] for n in numbers]
    move = controller.step({f"unit[{n}].x": plant.later_states[n] for n in numbers})
    if move.status != "converged":
        raise dmpc.ConvergenceError(move.reason)
    return None, [move.plan[f"unit[{n}].u"].dropna().tolist() for n in numbers]


def judge(seed, contender):
    """A verdict and its grounds.

    "right": the plan is feasible and optimal in the plain model. "refused": no answer, and the plain model has none
    either. "failed": no answer, though it has one. "wrong": an answer that is not right. "unsure": POUNCE cannot tell.
    """
    plant = draw(seed)
    try:
        objective, inputs = answer(plant, contender)
    except dmpc.DmpcError as error:
        best = optimum(as_plain_model(plant))
        return "unsure" if best is None else "refused" if best == math.inf else "failed", str(error)
    model = as_plain_model(plant, GIVE)
    for b, own in zip(model.unit.values(), inputs, strict=True):
        for sample, value in enumerate(own):
            variable = b.u[min(sample, plant.moves - 1)]
            if not variable.lb - GIVE <= value <= variable.ub + GIVE:
                return "wrong", f"{variable.name} is {value}"
            variable.bounds = (value - GIVE / 10, value + GIVE / 10)
            variable.set_value(value)
    cost = optimum(model)
    if cost is None or cost == math.inf:
        return "unsure" if cost is None else "wrong", "the plan is not feasible"
    # From the plan itself, so that another local optimum of a nonlinear plant does not count against it.
    for b, unit in zip(model.unit.values(), plant.units, strict=True):
        b.u.setlb(unit.lowest)
        b.u.setub(2)
    best = optimum(model)
    if best is None:
        return "unsure", "the plain model was not solved"
    margin = TOLERANCE * max(abs(best), 1)
    is_right = cost <= best + margin and (objective is None or abs(objective - cost) <= margin)
    return "right" if is_right else "wrong", f"it tells {objective}, its plan costs {cost}, and the best is {best}"
