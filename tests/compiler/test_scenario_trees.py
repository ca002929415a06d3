"""Uncertain parameters, against the same trees written directly, and against do-mpc's multi-stage moves."""

import copy
import itertools
import socket
import tracemalloc
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from random_plants import optimum

import dmpc_pyomo as dmpc

STRATEGIES = pytest.mark.parametrize("strategy", ["price", "centralized"])
HORIZON, GAINS, LEAKS, SUPPLIES = 4, {0.6: 0.2, 1.0: 0.5, 1.3: 0.3}, {0.1: 0.5, 0.3: 0.5}, {1.5: 0.5, 2.0: 0.5}


def stores(robust_horizon=1, *, leak=False, supply=False, **order):
    """Two stores share a supply, and the first spills into the second. Their gain is uncertain."""
    fs = dmpc.Flowsheet(sample_time=1, horizon=HORIZON, collocation_points=1, robust_horizon=robust_horizon)
    fs.gain = dmpc.Uncertain(initial=1, values=list(GAINS), weights=[10 * one for one in GAINS.values()])
    fs.most = dmpc.Uncertain(initial=2, values=list(SUPPLIES)) if supply else pyo.Param(initialize=2.0)
    fs.store = dmpc.Subsystem(range(2))
    fs.store[1].inflow = dmpc.Interaction(fs.time)
    for n, b in fs.store.items():
        b.leak = dmpc.Uncertain(initial=0.1, values=list(LEAKS)) if leak and n else pyo.Param(initialize=0.1)
        b.x = dmpc.State(fs.time, initial=n / 2, bounds=(None, 2.1), discrete=True)
        b.u = dmpc.Input(fs.time, initial=0, bounds=(0, 3), move_weight=0.1, **order)

        def balance(b, k, n=n):
            return b.x[k] == (1 - b.leak) * b.x.previous[k] + fs.gain * b.u[k] + (0.1 * b.inflow[k] if n else 0)

        b.balance = pyo.Constraint(fs.time, rule=balance)
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.x[k] - 2) ** 2 + 0.2 * fs.gain * abs(b.u[k] - 0.3))
    fs.spill = dmpc.Link(source=fs.store[0].x, target=fs.store[1].inflow)
    fs.supply = dmpc.SharedResource(fs.time, uses=[b.u for b in fs.store.values()], capacity=fs.most)
    return fs


def directly(robust_horizon, leak, supply):
    """A variable for each path and sample, with equations that tie the moves of paths that have been alike."""
    choices = GAINS, LEAKS if leak else {0.1: 1}, SUPPLIES if supply else {2.0: 1}
    paths = list(itertools.product(itertools.product(*choices), repeat=robust_horizon))
    m, cost, firsts = pyo.ConcreteModel(), 0, {}
    places = range(len(paths)), range(2), range(HORIZON)
    m.u, m.x, m.gap, m.rows = pyo.Var(*places, bounds=(0, 3)), pyo.Var(*places), pyo.Var(*places), pyo.ConstraintList()
    for (at, path), n, k in itertools.product(enumerate(paths), *places[1:]):
        weight = np.prod([own[value] for fork in path for own, value in zip(choices, fork, strict=True)])
        gain, own_leak, most = path[min(k, robust_horizon - 1)]
        u, x, gap = m.u[at, n, k], m.x[at, n, k], m.gap[at, n, k]
        before, last = (m.x[at, n, k - 1], m.u[at, n, k - 1]) if k else (n / 2, 0)
        m.rows.add(x == (1 - (own_leak if n else 0.1)) * before + gain * u + (0.1 * m.x[at, 0, k] if n else 0))
        for row in x <= 2.1, gap >= u - 0.3, gap >= 0.3 - u, m.u[at, 0, k] + m.u[at, 1, k] <= most:
            m.rows.add(row)
        if (first := firsts.setdefault((path[:k], n, k), u)) is not u:
            m.rows.add(u == first)
        cost += weight * ((x - 2) ** 2 + 0.2 * gain * gap + 0.1 * (u - last) ** 2)
    m.cost = pyo.Objective(expr=cost)
    return optimum(m), [m.u[0, n, 0].value for n in range(2)]


@pytest.mark.slow
@STRATEGIES
@pytest.mark.parametrize(("depth", "leak", "supply"), [(1, False, False), (1, True, True), (2, False, True)])
def test_a_linear_tree_equals_the_qp_written_directly(depth, leak, supply, strategy):
    solution = dmpc.solve(stores(depth, leak=leak, supply=supply), strategy)
    cost, moves = directly(depth, leak, supply)
    assert solution.objective == pytest.approx(cost, abs=1e-5)
    assert [solution.values[f"store[{n}].u"][0] for n in range(2)] == pytest.approx(moves, abs=1e-4)


@pytest.mark.slow
def test_a_plan_has_each_branch_and_shows_it(tmp_path):
    solution = dmpc.solve(stores())
    values = solution.values
    assert [(values[f"gain@{n}"][0], values[f"weight@{n}"]) for n in range(3)] == [(1, 0.5), (0.6, 0.2), (1.3, 0.3)]
    for n, gain in enumerate([1, 0.6, 1.3]):
        x, u = values[f"store[0].x@{n}"].to_numpy(), values[f"store[0].u@{n}"].to_numpy()
        assert x[1:] == pytest.approx(0.9 * x[:-1] + gain * u, abs=1e-6) and u[0] == values["store[0].u"][0]
        assert values[f"supply.use@{n}"].to_numpy() == pytest.approx(u + values[f"store[1].u@{n}"], abs=1e-6)
    drawn = [line.get_ydata() for axes in solution.plot().axes for line in axes.lines]
    assert any(np.array_equal(line, values["store[0].x@2"]) for line in drawn)
    assert dmpc.load(solution.export(tmp_path / "tree", formats="lp")) == solution


def test_the_plant_takes_the_initial_value_or_its_own():
    real = stores()
    real.gain.value = 1.3
    for plant, gain in (None, 1), (real, 1.3):
        run = dmpc.simulate(stores(), steps=4, plant=plant)
        x, u = run.trajectories["store[0].x"].to_numpy(), run.trajectories["store[0].u"].to_numpy()
        assert set(run.steps["status"]) == {"converged"} and list(run.prices) == ["spill", "supply"]
        assert x[1:] == pytest.approx(0.9 * x[:-1] + gain * u[:-1], abs=1e-6) and x.max() <= 2.1 + 1e-6


def test_a_controller_follows_bounds_and_operators_in_every_branch():
    fs, states = stores(), {"store[0].x": 0, "store[1].x": 0.5}
    controller = dmpc.Controller(fs)
    controller.step(states)
    fs.store[0].u.setub(0.4)
    twin = copy.deepcopy(controller)
    for one in controller, twin:
        plan = one.step(states, applied={"store[1].u": 0.2}, manual=["store[1].u"]).plan
        assert plan.filter(like="store[0].u@").max().tolist() == pytest.approx([0.4] * 3, abs=1e-6)
        assert plan.filter(like="store[1].u@").dropna().to_numpy() == pytest.approx(0.2, abs=1e-6)


@STRATEGIES
def test_at_steady_state_an_input_is_common_and_a_bound_holds_in_every_branch(strategy):
    fs = dmpc.Flowsheet()
    fs.mill = b = dmpc.Subsystem()
    b.demand, b.most = dmpc.Uncertain(initial=2, values=[1, 4]), dmpc.Uncertain(initial=9, values=[2, 9])
    b.made, b.bought = dmpc.Input(bounds=(0, b.most)), pyo.Var(bounds=(0, None))
    b.cover = pyo.Constraint(expr=b.made + b.bought >= b.demand)
    b.cost = dmpc.Cost(expr=b.made + 3 * b.bought)
    solution = dmpc.solve(fs, strategy)
    assert [solution.values["mill.made"], solution.objective] == pytest.approx([2, 2 + 3 * 2 / 2], abs=1e-5)


@pytest.mark.slow
def test_a_tree_with_on_off_inputs_is_whole_in_every_branch_on_a_worker():
    fs = stores(domain=pyo.Binary)
    for b in fs.store.values():
        b.u[3].fix(0)
        b.u[4].fix(0)
    ours, best = dmpc.solve(fs, workers=1), dmpc.solve(fs, "centralized")
    assert all(set(ours.values[f"store[{n}].u@{branch}"]) <= {0, 1} for n in range(2) for branch in range(3))
    assert ours.objective == pytest.approx(best.objective, rel=0.01)


def test_too_many_branches_are_refused_before_they_are_made():
    fs = stores(4, leak=True, supply=True)
    tracemalloc.start()
    with pytest.raises(dmpc.DmpcError, match=r"'gain'.*20,736 branches.*1,000"):
        dmpc.solve(fs)
    assert tracemalloc.get_traced_memory()[1] < 5e6
    tracemalloc.stop()


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda: dmpc.Uncertain(initial=1, values=[]), "values must be a list"),
        (lambda: dmpc.Uncertain(initial=1, values=[1, np.nan]), "values must be a list"),
        (lambda: dmpc.Uncertain(initial="1", values=[1]), "initial must be a finite number"),
        (lambda: dmpc.Uncertain(initial=1, values=[1, 2], weights=[1]), "as many weights"),
        (lambda: dmpc.Uncertain(range(2), initial=1, values=[1, 2]), "no index"),
        (lambda: setattr(stores().gain, "values", [1]), "values of 'gain'"),
        (lambda: stores(HORIZON + 1), "robust_horizon"),
        (lambda: dmpc.solve(stores(), "cooperative"), "'cooperative'.*'gain'"),
        (lambda: dmpc.solve(stores(), "decentralized"), "'decentralized'.*'gain'"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(act, words):
    with pytest.raises(dmpc.DmpcError, match=words):
        act()


def test_an_agent_refuses_by_name():
    with socket.create_server(("127.0.0.1", 0)) as broker, pytest.raises(dmpc.DmpcError, match="Agent.*'gain'"):
        dmpc.Agent(stores(), "a", f"mqtt://127.0.0.1:{broker.getsockname()[1]}/x", subsystems=["store[0]"])


RATES, STARTS = [1.0, 0.7, 1.4], [(0.9, 0.3), (0.6, 0.5), (0.4, 0.7)]


def reactions(first, second, feeds, rate):
    """Two reactors in a row, with a reaction of the second order."""
    return feeds[0] - rate * first**2 - 0.3 * first, feeds[1] + 0.3 * first - rate * second**2


def by_do_mpc(depth):
    with warnings.catch_warnings(action="ignore"):
        import do_mpc
    model = do_mpc.model.Model("continuous")
    x, u = ([model.set_variable(kind, f"{kind[1]}{n}") for n in range(2)] for kind in ("_x", "_u"))
    for n, slope in enumerate(reactions(*x, u, model.set_variable("_p", "rate"))):
        model.set_rhs(f"x{n}", slope)
    model.setup()
    mpc, cost = do_mpc.controller.MPC(model), sum((model.x[f"x{n}"] - 0.9) ** 2 for n in range(2))
    options = {"ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-11, "print_time": 0}
    mpc.set_param(n_horizon=HORIZON, n_robust=depth, t_step=0.5, use_terminal_bounds=True, nlpsol_opts=options)
    mpc.set_objective(mterm=cost, lterm=cost)
    mpc.set_rterm(u0=0.05, u1=0.05)
    for n in range(2):
        mpc.bounds["lower", "_u", f"u{n}"], mpc.bounds["upper", "_x", f"x{n}"] = 0, 0.95
    mpc.set_nl_cons("supply", model.u["u0"] + model.u["u1"], ub=1.7)
    mpc.set_uncertainty_values(rate=np.array(RATES))
    mpc.setup()
    mpc.x0 = np.array(STARTS[0])
    mpc.set_initial_guess()
    return np.array([mpc.make_step(np.array(start)).ravel() for start in STARTS])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")  # do-mpc's own use of CasADi
@pytest.mark.parametrize("depth", [1, 2])
def test_a_nonlinear_tree_gives_the_moves_of_do_mpc(depth):
    fs = dmpc.Flowsheet(0.5, HORIZON, 2, robust_horizon=depth)
    fs.rate, fs.reactor = dmpc.Uncertain(initial=1, values=RATES), dmpc.Subsystem(range(2))
    first, second = fs.reactor.values()
    second.upstream = dmpc.Interaction(fs.time)
    for b in first, second:
        b.c = dmpc.State(fs.time, initial=0.5, bounds=(None, 0.95))
        b.feed = dmpc.Input(fs.time, initial=0, bounds=(0, None), move_weight=0.05)
        b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.c[k] - 0.9) ** 2)
    first.balance = pyo.Constraint(
        fs.time, rule=lambda b, k: b.c.dot[k] == reactions(b.c[k], 0, (b.feed[k], 0), fs.rate)[0]
    )
    second.balance = pyo.Constraint(
        fs.time, rule=lambda b, k: b.c.dot[k] == reactions(b.upstream[k], b.c[k], (0, b.feed[k]), fs.rate)[1]
    )
    fs.stream = dmpc.Link(source=first.c, target=second.upstream)
    fs.supply = dmpc.SharedResource(fs.time, uses=[first.feed, second.feed], capacity=1.7)
    wanted = by_do_mpc(depth)
    for strategy in ("price", "centralized", "admm")[: 4 - depth]:
        controller = dmpc.Controller(fs, strategy)
        moves = [controller.step({"reactor[0].c": one, "reactor[1].c": two}) for one, two in STARTS]
        assert {move.status for move in moves} == {"converged"}
        assert np.array([list(move.inputs.values()) for move in moves]) == pytest.approx(wanted, abs=1e-4)
