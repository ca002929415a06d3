"""Seeded edits that change no optimum, and a verdict on the edited plant's answer in the original units.

The judge is POUNCE, on the unedited plant's central problem. `benchmarks/neutral_edits.py` runs many seeds.
"""

import functools
import importlib
import math
import random
import time
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import random_plants
from flowsheet_edits import EDITS, Editing
from pyomo.core.expr.visitor import identify_variables

import dmpc_pyomo as dmpc
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.export.pyomo_models import central_model

VERDICTS = ("right", "other local optimum", "wrong", "failed", "infeasible", "unsure")
# Without `chillers`: the search among its stages promises no optimum, so there is none for an edit to keep.
BUILT_IN = {
    "cstr_cascade": {"reactors": 2},
    "dual_rate": {"horizon": 4, "control_horizon": 2},
    "evaporator": {"horizon": 6, "control_horizon": 3},
    "fcc": {"horizon": 8, "control_horizon": 3, "coefficients": 12},
    "fisher_seborg": {"horizon": 6},
    "four_tank": {"horizon": 5},
    "reactor_train": {"horizon": 3},
    "reactor_train_linear": {"horizon": 3},
    "resource_qp": {},
    "shell_fractionator": {"horizon": 10},
    "steam_park": {"units": 3, "horizon": 6},
    "tank_chain": {"units": 3, "horizon": 5},
    "vehicles": {"vehicles": 2},
}
HARD = {"fermenters": {"vessels": 2}, "pendulum_chain": {"carts": 2}, "water_ring": {"districts": 3}}
GENERATED = 300  # how many of the random plants are drawn from

# A variable's size is its largest magnitude in the unedited optimum. The plants' own numbers are not far below 1.
LEAST_SIZE = 0.1
SAME = 2e-5  # of a size: so near to the optimum, an answer needs no further solve
FEASIBLE = 1e-4  # of a size: the distance from the nearest feasible point
SPARE = 100  # sizes: farther out, POUNCE could not hold a slack's value
SAME_COST = 2e-4  # of the optimal cost
SAME_PLAN = 1e-2  # of a size. A cost is flat at its optimum, so this is about the root of SAME_COST.
ROUND_OFF = 1e-13  # of an objective that holds a large constant
# Weights of the squared distance from an answer, beside the cost: one holds a solve there, and one only breaks ties.
HOLD = 1e6
TIE_BREAK = 1e-6
TIE = 1e-8  # of the optimal cost


@dataclass
class Result:
    verdict: str
    plant: str
    edits: str
    grounds: str
    seconds: float  # of the edited plant's solve


def judge(seed, strategy, *, is_mild=False, plant=None):
    """Solve the seed's edited plant. `is_mild` keeps all factors near 1, and `plant` replaces the seed's choice.

    "right": the unedited plant's optimum, or one as good. "other local optimum": POUNCE stays at the answer.
    "wrong": converged, and neither. "infeasible": an InfeasibleError. "failed": any other refusal.
    "unsure": POUNCE cannot tell.
    """
    case = Case(seed, is_mild=is_mild, plant=plant)
    started = time.perf_counter()
    try:
        solution = dmpc.solve(case.fs, strategy)
    except dmpc.DmpcError as error:
        verdict = "infeasible" if isinstance(error, dmpc.InfeasibleError) else "failed"
        grounds = f"{type(error).__name__}: {error}"
        return Result(verdict, case.plant, case.edits, grounds, time.perf_counter() - started)
    seconds = time.perf_counter() - started
    verdict, grounds = case.verdict(solution.objective)
    return Result(verdict, case.plant, case.edits, grounds, seconds)


def build(plant):
    """An unedited plant by its name, such as "four_tank" or "random 7"."""
    if plant.startswith("random "):
        return random_plants.as_flowsheet(random_plants.draw(int(plant.split()[1])))
    package = "dmpc_pyomo.flowsheets" if plant in BUILT_IN else "hard_plants"
    return importlib.import_module(f"{package}.{plant}").build(**(BUILT_IN | HARD)[plant])


def _draw_plant(rng):
    kind = rng.choices(["built in", "hard", "generated"], [35, 5, 60])[0]
    if kind != "generated":
        return rng.choice(list(BUILT_IN if kind == "built in" else HARD))
    while True:
        number = rng.randrange(GENERATED)
        if _is_feasible(number):
            return f"random {number}"


@functools.cache
def _is_feasible(number):
    return random_plants.optimum(random_plants.as_plain_model(random_plants.draw(number))) not in (None, math.inf)


class Case:
    """A seed's edited flowsheet `fs`, with the name of its `plant` and its `edits` in words."""

    def __init__(self, seed, *, is_mild=False, plant=None):
        rng = random.Random(seed)
        drawn = _draw_plant(rng)
        self.plant = plant or drawn
        self.reference = reference = _reference(self.plant)
        self.fs = build(self.plant)
        members = list(self.fs.component_data_objects(pyo.Var))
        self.members = [members[position] for position in reference.positions]
        optimum = dict(zip(map(id, self.members), reference.values, strict=True))
        self.editing = Editing(self.fs, rng, optimum, is_mild)
        words = []
        while not words:  # an edit may find nothing to apply to
            chosen = rng.sample(EDITS, rng.randint(1, 3))
            words = [said for edit in EDITS if edit in chosen and (said := edit(self.editing))]
        self.edits = "; ".join(words)

    def verdict(self, objective):
        """The verdict and its grounds, once a solve has loaded its answer into `fs`."""
        editing, reference = self.editing, self.reference
        answer = np.array([member.value / editing.factors.get(id(member), 1) for member in self.members])
        columns = {id(member): column for column, member in enumerate(self.members)}
        widened = [(columns[id(member)], side) for member, side in editing.widened if id(member) in columns]
        verdict, grounds, cost = reference.verdict(answer, widened)
        if verdict in ("wrong", "unsure"):
            return verdict, grounds
        expected = editing.cost_factor * cost + editing.cost_constant
        margin = editing.cost_factor * SAME_COST * reference.cost_size + ROUND_OFF * abs(expected)
        if editing.unrelated:
            members, optimum, size = editing.unrelated
            worst = max((member.value for member in members), key=lambda value: abs(value - optimum))
            if abs(worst - optimum) > SAME_PLAN * size:
                return "wrong", f"only the unrelated input is off, at {worst:.6g}"
            margin += len(members) * (worst - optimum) ** 2 + ROUND_OFF * size**2
        if abs(objective - expected) > margin:
            return "wrong", f"only the objective is off: it tells {objective:.9g} for {expected:.9g}"
        return verdict, grounds


class Reference:
    """An unedited plant's central problem, and the optimum that POUNCE finds from the package's own answer."""

    def __init__(self, plant):
        fs = build(plant)
        formulation = Formulation(fs)
        problem = formulation.problem
        starts = [found.variables for found in dmpc.solve(build(plant), "centralized")._solved.subsystems]
        self.model = model = central_model(problem, problem.parameters, starts)
        self.names, self.variables, self.positions, kinds = [], [], [], []
        positions = {id(member): position for position, member in enumerate(fs.component_data_objects(pyo.Var))}
        for local, builder in zip(problem.subsystems, formulation.builders, strict=True):
            components = {one.doc: one for one in model.subsystem[local.name].component_objects(pyo.Var)}
            for number, point in local.layout.variables:
                if number < len(builder.families):  # the others are slacks
                    family = builder.families[number]
                    self.names.append(family.name)
                    self.variables.append(components[family.name][None if point is None else problem.times[point]])
                    self.positions.append(positions[id(family.at[point])])
                    kinds.append(family.kind)
        self.is_decision = np.isin(kinds, ["input"] if fs.horizon else ["input", "algebraic"])
        # A slack may cost nothing inside a sample. Any value that meets its limits is then as good as another.
        tied = [model.objective, *(row for row in model.component_data_objects(pyo.Constraint) if row.equality)]
        is_tied = {id(variable) for one in tied for variable in identify_variables(one.expr)}
        self.is_spare = np.array([id(one) not in is_tied for one in self.variables]) & ~self.is_decision
        self.everything = list(model.component_data_objects(pyo.Var))
        self.cost = model.objective.expr
        assert _pounce(model), f"POUNCE does not solve {plant}"
        self.best = pyo.value(self.cost)
        self.cost_size = max(abs(self.best), LEAST_SIZE)
        self.solved = [one.value for one in self.everything]
        self.values = np.array([one.value for one in self.variables])
        names = np.array(self.names)
        self.sizes = np.array([max(np.abs(self.values[names == name]).max(), LEAST_SIZE) for name in names])

    def verdict(self, answer, widened):
        """The verdict on these values of `variables`, its grounds, and their cost.

        The bounds in `widened` are lifted: beyond them a nonlinear plant may have another local optimum.
        """
        if not np.isfinite(answer).all():
            return "wrong", "it has values that are not finite", math.nan
        answer = np.where(self.is_spare, np.minimum(answer, self.values + SPARE * self.sizes), answer)
        if (np.abs(answer - self.values) <= SAME * self.sizes).all():
            return "right", "", self.best
        bounds = [variable.bounds for variable in self.variables]
        for column, side in widened:
            setattr(self.variables[column], side, None)
        try:
            return self._verdict_by_solves(answer)
        finally:
            for variable, own in zip(self.variables, bounds, strict=True):
                variable.bounds = own

    def _verdict_by_solves(self, answer):
        everywhere = np.ones(len(answer), dtype=bool)
        for start in (answer, self.values):
            _assign(self.everything, self.solved)
            _assign(self.variables, start.tolist())
            if self._solve_near(answer, everywhere, HOLD):
                break
        else:
            distance, where = self._farthest(answer, self.values, everywhere)
            verdict = "wrong" if distance > 1 / SAME_PLAN else "unsure"
            return verdict, f"POUNCE finds no feasible point near it; {where} at the optimum", math.nan
        cost = pyo.value(self.cost)
        figures = f"its plan costs {cost:.7g}, and the best is {self.best:.7g}"
        distance, where = self._farthest(answer, self._present(), everywhere)
        if distance > FEASIBLE:
            return "wrong", f"not feasible: {where} at the nearest feasible point; {figures}", cost
        is_as_good = abs(cost - self.best) <= SAME_COST * self.cost_size
        if is_as_good and self._farthest(answer, self.values, self.is_decision)[0] <= SAME_PLAN:
            return "right", figures, cost
        if not self._solve_near(answer, self.is_decision, TIE_BREAK):
            return "unsure" if is_as_good else "wrong", f"{figures}; POUNCE fails from there", cost
        distance, where = self._farthest(answer, self._present(), self.is_decision)
        nearest = pyo.value(self.cost)
        if distance > SAME_PLAN and is_as_good and self._is_a_tie(answer):
            return "right", figures, cost
        if distance > SAME_PLAN or cost - nearest > SAME_COST * self.cost_size:
            return "wrong", f"{figures}; {where} at the nearest optimum, of {nearest:.7g}", cost
        return "right" if is_as_good else "other local optimum", figures, cost

    def _is_a_tie(self, answer):
        """Whether the answer's decisions give the very best cost. POUNCE leaves one that has no effect anywhere."""
        decisions = [self.variables[at] for at in np.flatnonzero(self.is_decision)]
        _assign(decisions, answer[self.is_decision].tolist())
        self.model.objective.expr = self.cost
        for variable in decisions:
            variable.fixed = True
        try:
            return _pounce(self.model) and abs(pyo.value(self.cost) - self.best) <= TIE * self.cost_size
        finally:
            for variable in decisions:
                variable.fixed = False

    def _solve_near(self, answer, chosen, weight):
        distances = [(self.variables[at] - answer[at]) / self.sizes[at] for at in np.flatnonzero(chosen)]
        objective = self.cost / self.cost_size + weight * sum(one**2 for one in distances)
        self.model.objective.expr = objective / math.sqrt(max(weight, 1))  # POUNCE's tolerance is absolute
        return _pounce(self.model)

    def _present(self):
        return np.array([one.value for one in self.variables])

    def _farthest(self, answer, other, chosen):
        distances = np.where(chosen, np.abs(answer - other) / self.sizes, 0)
        at = distances.argmax()
        return distances[at], f"{self.names[at]} is {answer[at]:.7g}, and {other[at]:.7g}"


_reference = functools.cache(Reference)


def _assign(variables, values):
    for variable, value in zip(variables, values, strict=True):
        variable.set_value(value, skip_validation=True)


def _pounce(model):
    """Solve from the present values, with so small a barrier that it does not push them away."""
    near = {"mu_init": 1e-7, "bound_push": 1e-7, "bound_frac": 1e-7, "slack_bound_push": 1e-7, "slack_bound_frac": 1e-7}
    solver = pyo.SolverFactory("asl:pounce", executable=random_plants.POUNCE)
    for options in (near, {}):
        results = solver.solve(model, load_solutions=False, options={"tol": 1e-9, "max_iter": 500, **options})
        if results.solver.termination_condition == pyo.TerminationCondition.optimal:
            model.solutions.load_from(results)
            return True
    return False
