"""Mixed-integer programs, by the solvers in CasADi's wheel: HiGHS where they are linear, and Bonmin otherwise.

A sequence of mixed-integer QPs comes first for a small problem whose optimum need not be proved, and follows a search
that Bonmin does not finish.
"""

from __future__ import annotations

import contextlib
import functools
import io
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from dmpc_pyomo.solvers.mip import bonmin
from dmpc_pyomo.solvers.mip.branch_and_bound import search_quadratic
from dmpc_pyomo.solvers.nlp.ipopt import EmbeddedIpopt
from dmpc_pyomo.solvers.nlp.problem import Instance, Nlp, Solve
from dmpc_pyomo.solvers.qp.sparse import is_convex

_FEASIBILITY = 1e-9  # of a row's size: tighter than the continuous solvers, which must accept the integers afterwards
_ACCEPTED_VIOLATION = 1e-6  # of a row's size, in the check of what a solver returns
_COST_SIZE = 1e2  # the steepest term after scaling, so that the solvers' absolute tolerances do not decide
_NO_COST = 1e50  # a search that found no point returns zeros, and a cost of this or more
_FULL_GAP = 1e-4  # HiGHS's own default
_MOST_NODES = {True: 100_000, False: 300}  # by whether the problem is linear; a node of Bonmin takes tens of ms
_QP_NODES = 10  # take less time than one of Bonmin
_MOST_MODELS = 3  # the second nearly always confirms the integers of the first
# Their derivatives are zero or constant, so that CasADi takes a function with these for a linear one.
_CORNERS = frozenset(
    getattr(ca, f"OP_{name}") for name in ("LT", "LE", "EQ", "NE", "IF_ELSE_ZERO", "FLOOR", "CEIL", "SIGN")
)
# On a subsystem's problem, these parts of HiGHS take four fifths of its time and find nothing that branching does not.
_FOR_SMALL_PROBLEMS = {
    **{f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")},
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_pool_soft_limit": 1,
}
_BONMIN = {
    "algorithm": "B-BB",  # its outer approximations assume convexity, and have called feasible problems infeasible
    "node_comparison": "dynamic",  # depth first until there are plans, so that a search that is cut short has one
    "variable_selection": "most-fractional",
    "warm_start": "optimum",  # quicker, and with its default of none it has crashed the process
    "tol": 1e-8,
    "sb": "yes",
    **dict.fromkeys(("print_level", "bb_log_level", "nlp_log_level", "nlp_log_at_root", "fp_log_level"), 0),
}


@dataclass(frozen=True)
class Effort:
    """When a search stops with the best point that it has."""

    gap: float  # between that point's cost and the bound, as a share of the cost
    nodes: int | None = None
    seconds: float | None = None
    is_small: bool = False


def full_effort(is_linear: bool, seconds: float | None) -> Effort:
    """That of a search whose point is the plan itself."""
    return Effort(_FULL_GAP, _MOST_NODES[is_linear], seconds)


@dataclass(eq=False)
class IntegerResult:
    variables: np.ndarray | None  # None if no feasible point was found
    bound: float  # a cost that no point beats: infinity if none is feasible, and minus infinity if nothing is known
    is_finished: bool  # the gap was reached, or no point is feasible
    message: str


class _Scaled(NamedTuple):
    """One solve, in scaled variables and rows. The cost plus `slope` times the variables is divided by `size`."""

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    slope: np.ndarray
    size: float
    effort: Effort


class MixedIntegerProgram:
    """A program with its parameters as numbers, so that a weight of zero or a settled choice leaves it linear.

    It can be solved many times, with other bounds and another linear term in its cost. The bound that it reports is
    rigorous if the program is convex once its integers are relaxed.
    """

    def __init__(self, nlp: Nlp, instance: Instance, is_integer: np.ndarray, sizes: np.ndarray) -> None:
        """`sizes` are the variables' typical sizes. The rows are sized at the instance's start."""
        self._is_integer = is_integer
        self._sizes = np.where(is_integer, 1.0, sizes)
        self._x = x = ca.SX.sym("x", len(sizes))
        declared = ca.Function("declared", [nlp.variables, nlp.parameters], [nlp.cost, ca.densify(nlp.rows)])
        self._cost, self._rows = cost, rows = declared(x * ca.DM(self._sizes), ca.SX(ca.DM(instance.parameters)))
        self._values = ca.Function("values", [x], [ca.densify(cost), rows])
        slopes = [ca.densify(ca.gradient(cost, x)), ca.jacobian(rows, x)]
        self.is_linear = not any(ca.depends_on(one, x) for one in slopes) and not _has_corner(self._values)
        start = instance.start / self._sizes
        gradient, self._jacobian = ca.Function("slopes", [x], slopes)(start)
        self._gradient = np.nan_to_num(gradient.full().ravel(), posinf=0.0, neginf=0.0)
        steepest = abs(self._jacobian.sparse()).max(axis=1).toarray().ravel() if rows.numel() else np.empty(0)
        self._row_sizes = np.where(np.isfinite(steepest) & (steepest > 0), steepest, 1.0)
        self._curvature = 0.0
        if not self.is_linear:
            curvature = ca.Function("curvature", [x], [ca.hessian(cost, x)[0]])(start).nonzeros()
            self._curvature = float(np.abs(np.nan_to_num(curvature, posinf=0.0, neginf=0.0)).max(initial=0.0))

    def solve(self, instance: Instance, effort: Effort, slope: np.ndarray | None = None) -> IntegerResult:
        """Minimise the cost plus `slope` times the variables, within the instance's bounds."""
        count = len(self._sizes)
        every = np.concatenate([self._sizes, self._row_sizes])
        lower = instance.lower / every
        upper = instance.upper / every
        # An input that an operator holds between two stages is no decision, and so need not be whole.
        is_integer = self._is_integer & ~((lower[:count] == upper[:count]) & (lower[:count] % 1 != 0))
        slope = np.zeros(count) if slope is None else slope * self._sizes
        slopes = np.abs(self._gradient + slope)
        # The integers' slopes set the scale where they have any, since the steepest others are penalties.
        size = max(slopes[is_integer].max(initial=0.0), self._curvature, 1e-4 * slopes.max(initial=0.0)) or 1.0
        size /= _COST_SIZE
        start = np.clip(instance.start / self._sizes, lower[:count], upper[:count])
        problem = _Scaled(start, lower, upper, is_integer, slope, size, effort)
        result = self._checked(self._by_highs(problem), problem) if self.is_linear else self._nonlinear(problem)
        if result.variables is None:
            return result
        return replace(result, variables=result.variables * self._sizes)

    def _checked(self, result: IntegerResult, problem: _Scaled) -> IntegerResult:
        """The result with its integers exactly whole, or with no point if its point is not feasible."""
        if result.variables is None:
            return result
        count = len(self._sizes)
        found = np.clip(result.variables, problem.lower[:count], problem.upper[:count])
        rows = self._values(found)[1].full().ravel() / self._row_sizes
        whole = np.where(problem.is_integer, np.round(found) + 0.0, found)
        errors = [problem.lower[count:] - rows, rows - problem.upper[count:], 0.1 * np.abs(whole - found)]
        if not np.concatenate(errors).max(initial=0.0) <= _ACCEPTED_VIOLATION:
            return IntegerResult(None, -math.inf, False, f"{result.message}, at a point that is not feasible")
        return replace(result, variables=whole)

    def around(self, instance: Instance, variables: np.ndarray) -> Instance:
        """The continuous problem that is left once the integers are fixed at a solution's.

        Rows in the integers alone are lifted: they hold already, and would count against the degrees of freedom.
        """
        lower = instance.lower.copy()
        upper = instance.upper.copy()
        integers = np.flatnonzero(self._is_integer)
        lower[integers] = upper[integers] = variables[integers]
        rows, columns = (np.array(part, dtype=np.intp) for part in self._jacobian.sparsity().get_triplet())
        settled = len(variables) + np.setdiff1d(rows, rows[~self._is_integer[columns]])
        lower[settled] = -np.inf
        upper[settled] = np.inf
        return Instance(variables, instance.parameters, lower, upper)

    def _by_highs(self, problem: _Scaled) -> IntegerResult:
        start, lower, upper, is_integer, slope, size, effort = problem
        count = len(start)
        constant, offsets = (one.full().ravel() for one in self._values(np.zeros(count)))
        offsets = np.concatenate([np.zeros(count), offsets / self._row_sizes])
        matrix = ca.mtimes(ca.diag(ca.DM(1 / self._row_sizes)), self._jacobian) if len(offsets) > count else None
        result = solve_linear(
            (self._gradient + slope) / size,
            self._jacobian if matrix is None else matrix,
            lower - offsets,
            upper - offsets,
            is_integer,
            effort,
            constant[0] / size,
        )
        result.bound *= size
        return result

    @functools.cached_property
    def _scaled(self) -> Nlp:
        """Its parameters are the size of the cost, and then the slope."""
        data = ca.SX.sym("data", len(self._sizes) + 1)
        cost = (self._cost + ca.dot(data[1:], self._x)) / data[0]
        return Nlp(self._x, data, cost, self._rows / ca.DM(self._row_sizes))

    @functools.cached_property
    def _model(self) -> Any:
        nlp = self._scaled
        curvature, gradient = ca.hessian(nlp.cost, self._x)
        terms = [curvature, ca.jacobian(nlp.rows, self._x), *map(ca.densify, (gradient, nlp.rows, nlp.cost))]
        return ca.Function("model", [self._x, nlp.parameters], terms)

    @functools.cached_property
    def _continuous(self) -> Solve:
        return EmbeddedIpopt().prepare(self._scaled)

    def _nonlinear(self, problem: _Scaled) -> IntegerResult:
        """A search that Bonmin does not finish may end with a worse point than the models give, or with none."""
        effort = problem.effort
        if effort.is_small:
            return self._modelled(problem) or self._checked(self._by_bonmin(problem), problem)
        effort = replace(effort, seconds=effort.seconds and effort.seconds / 2)
        searched = self._checked(self._by_bonmin(problem._replace(effort=effort)), problem)
        if searched.is_finished:
            return searched
        effort = replace(effort, nodes=effort.nodes and _QP_NODES * effort.nodes)
        modelled = self._modelled(problem._replace(effort=effort))
        data = np.append(problem.size, problem.slope)
        found = [one for one in (searched, modelled) if one and one.variables is not None]
        return min(found, key=lambda one: float(self._model(one.variables, data)[-1]), default=searched)

    def _modelled(self, problem: _Scaled) -> IntegerResult | None:
        """The quadratic models' point, if they have one and it is feasible."""
        result = self._by_quadratic_models(problem)
        if result is None:
            return None
        result = self._checked(result, problem)
        return None if result.variables is None else result

    def _by_quadratic_models(self, problem: _Scaled) -> IntegerResult | None:
        """Each model gives integers, and the program itself is then solved around those. None if that finds nothing."""
        point, lower, upper, is_integer, slope, size, effort = problem
        data = np.append(size, slope)
        best = None
        least = math.inf
        tried = set()
        for _ in range(_MOST_MODELS):
            terms = self._model(point, data)
            hessian, rows = (sparse.csc_array(one.sparse()) for one in terms[:2])
            gradient, values, cost = (one.full().ravel() for one in terms[2:])
            if not all(one.is_regular() for one in terms):
                break
            is_exact = is_convex(hessian) and self._is_quadratic
            hessian = hessian if is_convex(hessian) else sparse.diags_array(abs(hessian).sum(axis=0))
            offsets = np.append(np.zeros(len(point)), values - rows @ point)
            model = hessian, gradient - hessian @ point, rows, (lower - offsets, upper - offsets), is_integer
            gap = effort.gap * min(abs(cost[0]), _COST_SIZE)
            found = search_quadratic(*model, gap, effort.nodes or -1, effort.seconds)
            if found is None or (integers := np.round(found[is_integer]) + 0.0).tobytes() in tried:
                break
            if is_exact:
                return IntegerResult(found, -math.inf, False, "PIQP: a plan was found")
            tried.add(integers.tobytes())
            found[is_integer] = integers
            result = self._continuous(self.around(Instance(found, data, lower, upper), found))
            point = result.variables if result.solved else found
            if result.solved and (reached := float(self._model(point, data)[-1])) < least:
                best = point
                least = reached
        return None if best is None else IntegerResult(best, -math.inf, False, "Ipopt: a plan was found")

    @functools.cached_property
    def _is_quadratic(self) -> bool:
        return self._scaled.is_quadratic() and not _has_corner(self._values)

    @functools.cached_property
    def _program(self) -> Any:
        nlp = self._scaled
        return ca.Function("program", [nlp.variables, nlp.parameters], [nlp.cost, nlp.rows], ["x", "p"], ["f", "g"])

    def _by_bonmin(self, problem: _Scaled) -> IntegerResult:
        start, lower, upper, is_integer, slope, size, effort = problem
        count = len(start)
        limits = {"allowable_fraction_gap": effort.gap, "node_limit": effort.nodes, "time_limit": effort.seconds}
        settings = _BONMIN | {name: value for name, value in limits.items() if value is not None}
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
        options = {"discrete": is_integer.tolist(), "bonmin": settings, **quiet}
        bounds = {"lbx": lower[:count], "ubx": upper[:count], "lbg": lower[count:], "ubg": upper[count:]}
        found = bonmin.search(self._program, options, {"x0": start, "p": np.append(size, slope), **bounds})
        message = f"Bonmin: {found.status.replace('_', ' ').lower()}"
        if found.status == "INFEASIBLE":
            return IntegerResult(None, math.inf, True, message)
        if found.status == "SUCCESS" and math.isfinite(found.cost):
            cost = found.cost * size
            return IntegerResult(found.variables, cost - effort.gap * abs(cost), True, message)
        has_point = found.status == "LIMIT_EXCEEDED" and found.cost < _NO_COST
        return IntegerResult(found.variables if has_point else None, -math.inf, False, message)


def solve_linear(
    costs: np.ndarray,
    matrix: Any,
    lower: np.ndarray,
    upper: np.ndarray,
    is_integer: np.ndarray,
    effort: Effort,
    constant: float = 0.0,
) -> IntegerResult:
    """Minimise `constant + costs @ x` by HiGHS, as it is scaled. The bounds cover x, and then `matrix @ x`."""
    count = len(costs)
    # The constant is a fixed variable's cost, so that the gap is a share of the whole.
    matrix = ca.horzcat(ca.DM(matrix), ca.DM(len(lower) - count, 1))
    options = {"mip_rel_gap": effort.gap, "mip_max_nodes": effort.nodes, "time_limit": effort.seconds}
    options |= dict.fromkeys(("mip_feasibility_tolerance", "primal_feasibility_tolerance"), _FEASIBILITY)
    options |= _known_to_highs() if effort.is_small else {}
    solver = _highs(matrix.sparsity(), [*is_integer.tolist(), False], options)
    bounds = {"lbx": np.append(lower[:count], 1.0), "ubx": np.append(upper[:count], 1.0)}
    found = solver(g=np.append(costs, constant), a=matrix, lba=lower[count:], uba=upper[count:], **bounds)
    statistics = solver.stats()
    status = statistics["return_status"]
    message = f"HiGHS: {status.lower()}"
    if statistics["primal_solution_status"] != "Feasible" or "nbounded" in status:
        return IntegerResult(None, math.inf if status == "Infeasible" else -math.inf, status == "Infeasible", message)
    bound = statistics["mip_dual_bound"] if is_integer.any() else float(found["cost"])
    return IntegerResult(found["x"].full().ravel()[:count], bound, status == "Optimal", message)


def _highs(sparsity: Any, is_integer: list[bool], options: dict[str, Any]) -> Any:
    shape = {"a": sparsity, "h": ca.Sparsity(len(is_integer), len(is_integer))}
    given = {name: value for name, value in options.items() if value is not None} | {"output_flag": False}
    return ca.conic("highs", "highs", shape, {"discrete": is_integer, "error_on_fail": False, "highs": given})


@functools.cache
def _known_to_highs() -> dict[str, Any]:
    """The options for small problems, less those that the installed version lacks."""
    known = {}
    for name, value in _FOR_SMALL_PROBLEMS.items():
        with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
            _highs(ca.Sparsity(0, 1), [False], {name: value})(lbx=0, ubx=1)
            known[name] = value
    return known


def _has_corner(function: Any) -> bool:
    return not _CORNERS.isdisjoint(map(function.instruction_id, range(function.n_instructions())))
