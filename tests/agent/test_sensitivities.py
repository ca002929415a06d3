"""What a subsystem says of its response to prices, against finite differences of its nonlinear solves."""

import numpy as np
import pytest

from dmpc_pyomo import Price
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.flowsheets import four_tank, reactor_train, steam_park
from dmpc_pyomo.planning.planner import Planner, owner_view
from dmpc_pyomo.protocol.messages import Differentiate, Solve
from dmpc_pyomo.solvers.active_set import Qps, solve_qps
from dmpc_pyomo.solvers.kkt import Kkt


def off_target(plant):
    fs = plant.build(units=3) if plant is steam_park else plant.build()
    if plant is four_tank:
        fs.side[0].target[:] = fs.side[1].target[:] = 0.3
    if plant is reactor_train:
        fs.separator.target[:] = 0.69
    return fs


class Solved:
    """The subsystems at the optimum. The proximal term stays, since interactions need it to have a response."""

    def __init__(self, plant):
        problem = Formulation(off_target(plant)).problem
        planner = Planner(owner_view(problem, Price()), Price())
        outcome = planner.solve(planner.first_request())
        self.plant, self.targets = planner.view, outcome.plan.contributions
        self.prices, self.weights = outcome.prices[problem.couplings.row], None
        self.weights = self.ask(0).weights
        self.direction = np.random.default_rng(0).normal(size=len(self.prices)) * self.weights * self.ask(0).sizes

    def ask(self, change):
        with np.errstate(all="ignore"):
            return self.plant.ask(Solve(self.prices + change, self.targets, weights=self.weights, tolerance=1e-10))

    def by_slopes(self, change):
        """The change of the contributions that the slopes predict."""
        self.ask(0)
        predicted = np.zeros(len(change))
        for batch, reply in self.plant.exchange(Differentiate(self.prices, damping=1.0)).items():
            own = self.plant.places[batch]
            predicted[own] = -np.einsum("mij,mj->mi", reply.slopes, change[own])
        return predicted

    def by_qp(self, change):
        """The contributions that the sensitivity QPs predict, and whether an active set changes on the way."""
        answer, has_changed = self.ask(0), False
        predicted, weights = answer.contributions.copy(), answer.weights * answer.proximal_multiplier
        effective_prices = self.prices + change + weights * (answer.contributions - self.targets)
        for batch, qp in self.plant.exchange(Differentiate(self.prices, as_qp=True)).items():
            own, count = self.plant.places[batch], qp.gradient.shape[1]
            kkt = Kkt((qp.lower.shape[1] - count, count), qp.hessian_entries, qp.jacobian_entries, slice(0, 0))
            rows = slice(qp.first_contribution, qp.first_contribution + own.shape[1])
            springs, forces = np.zeros((2, *qp.lower.shape))
            springs[:, rows], forces[:, rows] = weights[own], effective_prices[own]
            gradient = qp.gradient + kkt.transposed_times(qp.jacobian, forces[:, count:])
            limits = qp.lower, qp.upper, qp.multipliers, qp.sizes, qp.unit_stiffness
            steps = solve_qps(kkt, Qps(qp.hessian, gradient, qp.jacobian, *limits, springs))
            assert steps.is_solved.all()
            predicted[own] += steps.change[:, rows]
            has_changed |= ((steps.multipliers != 0) != (qp.multipliers != 0))[qp.lower != qp.upper].any()
        return predicted, has_changed


@pytest.fixture(scope="module", params=[four_tank, reactor_train, steam_park], ids=["tanks", "train", "park"])
def solved(request):
    return Solved(request.param)


def test_slopes_are_the_central_differences(solved):
    answer, change = solved.ask(0), 1e-6 * solved.direction
    predicted = solved.by_slopes(change)
    measured = (solved.ask(change).contributions - solved.ask(-change).contributions) / 2
    assert np.abs((predicted - measured) / answer.sizes).max() < 1e-3 * np.abs(measured / answer.sizes).max()


def test_the_qp_follows_a_change_of_active_set_where_the_slopes_do_not(solved):
    changes = (size * sign * solved.direction for size in 1e-4 * 1.5 ** np.arange(30) for sign in (1, -1))
    change = 2 * next(change for change in changes if solved.by_qp(change)[1])
    answer = solved.ask(0)
    by_slopes = answer.contributions + solved.by_slopes(change)
    by_qp, actual = solved.by_qp(change)[0], solved.ask(change).contributions
    error, linear_error, moved = (
        np.abs((one - actual) / answer.sizes).max() for one in (by_qp, by_slopes, answer.contributions)
    )
    assert error < 0.05 * moved
    assert error < 0.5 * linear_error
