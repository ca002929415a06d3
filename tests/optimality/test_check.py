"""The check by itself, on answers that are known by construction and that no solver of ours has touched."""

from dataclasses import replace

import numpy as np
import pytest

from dmpc_pyomo.optimality.check import KktPoint, Surroundings, check, coupling_errors, earned_prices
from dmpc_pyomo.optimality.pattern import Pattern

TOLERANCE = 1e-6
VARIABLES, ROWS = 6, 4
SEEDS = range(20)


class Program:
    """A convex QP that is made around its solution. Row 0 is an equation, 1 and 2 are active, and 3 is not.

    Variable 0 is on its lower bound. Every variable, row and the cost have a unit from 1e-9 to 1e9.
    """

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.z = random.uniform(0.5, 2, VARIABLES)
        self.jacobian = random.uniform(0.5, 2, (ROWS, VARIABLES)) * random.choice([-1, 1], (ROWS, VARIABLES))
        self.hessian = np.diag(random.uniform(0.5, 2, VARIABLES))
        self.y = np.array([-1.0, 1.0, -1.0, 0.0]) * random.uniform(0.5, 2, ROWS)
        self.slope = -self.hessian @ self.z - self.jacobian.T @ self.y + np.eye(VARIABLES)[0]
        rows = self.jacobian @ self.z
        self.lower = np.r_[self.z[0], np.full(VARIABLES - 1, -np.inf), rows[0], -np.inf, rows[2], -np.inf]
        self.upper = np.r_[np.full(VARIABLES, np.inf), rows[0], rows[1], np.inf, rows[3] + 1]
        self.units = 10 ** random.uniform(-9, 9, VARIABLES + ROWS)
        self.cost_unit = 10 ** random.uniform(-9, 9)

    def error(self, z=None, y=None, guess=1.0, **changes):
        z, y = self.z if z is None else z, self.y if y is None else y
        of_z, of_rows = self.units[:VARIABLES], self.units[VARIABLES:]
        answer = KktPoint(
            values=np.r_[z, self.jacobian @ z][None] * self.units,
            lower=self.lower[None] * self.units,
            upper=self.upper[None] * self.units,
            multipliers=y[None] * self.cost_unit / of_rows,
            gradient=(self.hessian @ z + self.slope)[None] * self.cost_unit / of_z,
            jacobian=(of_rows[:, None] * self.jacobian / of_z).reshape(1, -1),
            hessian=self.hessian.diagonal()[None] * self.cost_unit / of_z**2,
        )
        everywhere = np.ones(VARIABLES, dtype=bool)
        pattern = Pattern(
            np.indices((ROWS, VARIABLES)).reshape(2, -1),
            np.tile(np.arange(VARIABLES), (2, 1)),
            np.arange(VARIABLES),
            np.arange(ROWS),
            np.zeros(ROWS, dtype=bool),
            everywhere,
            everywhere,
        )
        known = Surroundings(np.zeros((1, VARIABLES)), guess * of_z[None], np.zeros((1, ROWS)), np.zeros((1, ROWS)))
        with np.errstate(all="ignore"):
            return check(pattern, replace(answer, **changes), known).error[0]

    def along_the_limits(self):
        """A direction in which every active limit still holds."""
        return np.linalg.svd(np.vstack([self.jacobian[:3], np.eye(VARIABLES)[0]]))[2][-1]


GUESSES = pytest.mark.parametrize("guess", [1e-12, 1.0, 1e20])


@GUESSES
def test_the_solution_passes_in_any_units(guess):
    assert max(Program(seed).error(guess=guess) for seed in SEEDS) < 1e-12


@GUESSES
@pytest.mark.parametrize("variable", range(VARIABLES))
def test_a_variable_that_is_off_by_a_ten_thousandth_fails(variable, guess):
    for program in map(Program, SEEDS):
        assert program.error(program.z * (1 + 1e-4 * np.eye(VARIABLES)[variable]), guess=guess) > TOLERANCE


@GUESSES
def test_a_feasible_point_that_is_not_optimal_fails(guess):
    for program in map(Program, SEEDS):
        assert program.error(program.z + 1e-3 * program.along_the_limits(), guess=guess) > TOLERANCE


@pytest.mark.parametrize("row", range(3))
def test_a_multiplier_that_is_off_by_a_thousandth_fails(row):
    for program in map(Program, SEEDS):
        assert program.error(y=program.y * (1 + 1e-3 * np.eye(ROWS)[row])) > TOLERANCE


def test_the_error_does_not_depend_on_the_units():
    program = Program(0)
    spoiled = program.z + 1e-3 * program.along_the_limits()
    error = program.error(spoiled)
    program.units, program.cost_unit = np.ones_like(program.units), 1.0
    assert program.error(spoiled) == pytest.approx(error, rel=1e-6)


def test_a_limit_that_is_not_reached_cannot_hold_the_answer_back():
    for program in map(Program, SEEDS):
        program.upper[VARIABLES + 1] += 1e-2
        assert program.error() > TOLERANCE


def test_a_bound_cannot_pull_toward_itself():
    for program in map(Program, SEEDS):
        program.slope[0] -= 2
        assert program.error() > TOLERANCE


def test_huge_multipliers_that_cancel_hide_nothing():
    """Row 3 is made the opposite of row 1, with a limit that is not reached."""
    program = Program(0)
    program.jacobian[3] = -program.jacobian[1]
    program.upper[VARIABLES + 3] = program.jacobian[3] @ program.z + 1
    spoiled = program.z + 0.1 * program.along_the_limits()
    assert program.error(spoiled, program.y + 1e12 * np.array([0, 1, 0, 1])) > TOLERANCE


@pytest.mark.parametrize("field", ["gradient", "jacobian", "multipliers"])
def test_an_undefined_number_fails(field):
    widths = {"gradient": VARIABLES, "jacobian": VARIABLES * ROWS, "multipliers": ROWS}
    assert Program(0).error(**{field: np.full((1, widths[field]), np.nan)}) == np.inf


def test_a_coupling_is_held_to_its_own_terms():
    limits, terms = (np.full(3, -np.inf), np.array([4e-9, 4e9, 1e20])), np.array([4e-9, 4e9, 4.0])
    assert (coupling_errors(terms, limits, terms, terms) == 0).all()
    assert (coupling_errors(terms * 1.0001, limits, terms, terms) > TOLERANCE).tolist() == [True, True, False]


def test_only_a_resource_at_its_limit_has_a_price():
    limits, totals = (np.zeros(3), np.full(3, 4.0)), np.array([4.0, 3.99, 4.0])
    assert earned_prices(np.array([2.0, 2.0, -2.0]), totals, limits, totals, TOLERANCE).tolist() == [2, 0, 0]


@pytest.mark.parametrize(("slack", "passes"), [(1.0, True), (0.9, False)])
def test_a_slack_that_was_pushed_far_out_where_it_is_free_excuses_nothing(slack, passes):
    """A slack must be at least 1 at two times, and has a cost only at the second."""
    both = np.arange(2)
    one_quantity = np.zeros(2, dtype=int)
    entries = np.array([both, both])
    pattern = Pattern(entries, np.empty((2, 0), dtype=int), one_quantity, one_quantity, both < 0, both > 0, both >= 0)
    answer = KktPoint(
        values=np.array([[7e7, slack, 7e7, slack]]),
        lower=np.array([[-np.inf, -np.inf, 1, 1]]),
        upper=np.array([[1e8, 1e8, np.inf, np.inf]]),
        multipliers=np.array([[-1e-18, -1.0]]),
        gradient=np.array([[0.0, 1.0]]),
        jacobian=np.ones((1, 2)),
        hessian=np.empty((1, 0)),
    )
    none = np.zeros((1, 2))
    assert (check(pattern, answer, Surroundings(none, none + 1, none, none)).error[0] <= TOLERANCE) == passes
