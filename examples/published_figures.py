"""Prints the table of docs/published-figures.md: each paper's figure, an independent reference value, and ours.

It takes a few minutes, and needs the extra `robust`. With --quick it leaves out the long closed loops and the
robustness rows, and needs no extra.
"""

import argparse
import logging

import numpy as np

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import (
    dual_rate,
    evaporator,
    fcc,
    fisher_seborg,
    reactor_train_linear,
    resource_qp,
    shell_fractionator,
)
from dmpc_pyomo.models import StateSpace, partition

PAIRS = [([0], [0]), ([1], [1])]


def loss(fs, best=None, **options):
    """In percent of the closed-loop cost under the default strategy."""
    return 100 * (dmpc.simulate(fs, **options).cost / (best or dmpc.simulate(fs).cost) - 1)


def marti(quick):
    rounds = dmpc.solve(resource_qp.build(), dmpc.Price(update="newton")).rounds
    yield "`resource_qp`: Newton rounds", "2", "2", rounds
    rounds = dmpc.solve(resource_qp.build(), dmpc.Price(update="gradient", gain=0.02)).rounds
    yield "`resource_qp`: proportional rounds, gain 0.02", "400", "279", rounds


def marcos(quick):
    newton = dmpc.Price(update="newton", step="breakpoint")
    yield "`evaporator`: Newton rounds", "2", "2", dmpc.solve(evaporator.build(), newton).rounds
    model = StateSpace([[0.5, 0], [0, 0.3]], [[0.2, 0.5], [0, 1]], sample_time=1)
    tuning = {"output_weight": 5, "move_weight": 1, "state_bounds": (-10, 10), "rate_limit": 1}
    small = partition(model, PAIRS, horizon=20, control_horizon=1, setpoint=[1, 0], **tuning)
    yield "Two-state example, a move on its limit: Newton rounds", "at most 4", "3", dmpc.solve(small, newton).rounds
    if quick:
        return
    yield (
        "`evaporator`: decentralized loss, %",
        "about 2",
        "1.97501",
        loss(evaporator.build(), strategy="decentralized"),
    )
    yield "`fcc`: decentralized loss, %", "8.15", "11.1519", loss(fcc.build(), strategy="decentralized")
    fs = dual_rate.build()
    best = dmpc.simulate(fs).cost
    yield "`dual_rate`: loss with each rate coordinated alone, %", "5.5", "4.81855", loss(fs, best, rates="separate")
    yield "`dual_rate`: decentralized loss, %", "76.7", "19.6629", loss(fs, best, strategy="decentralized")


def marcos_in_continuous_time(quick):
    a = [[0, 0.10445, 0.37935], [0, -0.1, 0], [0, -0.010340, -0.054738]]
    b = [[-0.1, 0.37266, 0], [-0.1, 0, 0], [0, 0.036914, -0.0075272]]
    plant = (a, b), [([0, 1], [0, 1]), ([2], [2])]
    objective = {"state_weight": 1, "input_weight": 100, "final_time": 100}
    yield "Continuous Newell–Lee evaporator: least γ", "0.5", "0.481694", dmpc.lq_threshold(*plant, **objective)
    for gamma, published, reference in (1, "29", "31"), (10, "145", "162"):
        rounds = dmpc.coordinate_lq(*plant, **objective, initial_state=1, gamma=gamma, tol=1e-5).rounds
        yield f"The same: rounds to 1e-5 at γ = {gamma}", published, reference, rounds
    if quick:
        return
    system = dmpc.linearize(fisher_seborg.build())
    subsystems = [([0], [0, 1]), ([1, 2], [2, 3, 4])]
    objective = {"state_weight": [2, 0, 0, 2, 2], "input_weight": [2, 5, 5], "final_time": 100}
    plan = dmpc.coordinate_lq(system, subsystems, **objective, setpoint=[0, 0, 0, 1, 0], gamma=3, tol=1e-3)
    yield "`fisher_seborg`, continuous: rounds to 1e-3 at γ = 3", "at most 20", "30", plan.rounds


def stewart(quick):
    if quick:
        return
    fs = reactor_train_linear.build()
    for label, strategy, published, reference in [
        ("centralized", "centralized", "1.76", "1.59202"),
        ("cooperative, 100 iterates", dmpc.Cooperative(iterates=100), "", "1.59262"),
        ("cooperative, 10 iterates", dmpc.Cooperative(iterates=10), "1.94", "1.61110"),
        ("cooperative, 1 iterate", dmpc.Cooperative(iterates=1), "3.12", "1.70776"),
        ("Nash, 1 iterate", dmpc.Nash(iterates=1), "4.69", "1.63431"),
        ("Nash equilibrium", "nash", "", "1.61272"),
    ]:
        yield f"`reactor_train_linear`: {label}", published, reference, dmpc.simulate(fs, strategy=strategy).cost


def scherer(quick):
    figures = [(1, "5.6188", "0.864803"), (5, "40.5596", "3.18069"), (10, "73.1868", "3.82279")]
    for horizon, published, reference in figures + ([] if quick else [(30, "95.0660", "4.04897")]):
        cost = dmpc.solve(shell_fractionator.build(horizon), "barrier").objective
        yield f"`shell_fractionator`: barrier cost, horizon {horizon}", published, reference, cost


def al_gherwi(quick):
    if quick:
        return
    import control

    def sampled(a, b, c, sample_time):
        return control.c2d(control.ss(a, b, c, 0), sample_time)

    column = sampled(-np.eye(2) / 75, np.array([[0.878, 0.864], [1.082, 1.096]]) / 75, np.eye(2), 1)
    figures = ("centralized", "0.013", "0.0132163"), ("nash", "0.015", "0.0101367"), ("decentralized", "0.33", "0.4235")
    for strategy, published, reference in figures:
        best = dmpc.tune_move_weights(column, [column], PAIRS, strategy, bounds=(1e-8, 1e4))
        yield f"Nominal column: least bound, {strategy}", published, reference, best.gamma
    a = [[-1.1002, 0.4463, 0], [0.6695, -1.1369, 0], [11.7337, 0, -0.0214]]
    reactors = sampled(a, [[-0.0368, 0], [0.0552, 0], [0, -0.0026]], np.eye(3)[1:], 0.1)
    by_unit = sampled(np.diag([-1.1369, -0.0214]), np.diag([0.0552, -0.0026]), np.eye(2), 0.1)
    candidates = {"mathematical": PAIRS, "physical": dmpc.Decomposition(PAIRS, model=by_unit)}
    tuning = {"horizon": 300, "control_horizon": 100, "error_weight": [100, 1]}
    ranking = dmpc.rank_decompositions(reactors, [reactors], candidates, strategy="decentralized", **tuning)
    for name, published, reference in ("mathematical", "1.006", "1.00572"), ("physical", "1.276", "1.27747"):
        yield f"Nominal reactors: least bound, {name} decomposition", published, reference, ranking[name].gamma


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the rows that take a moment")
    quick = parser.parse_args().quick
    print("| source | figure | published | reference | ours |\n|---|---|---|---|---|")
    for source, rows in [
        ("Martí", marti),
        ("Marcos", marcos),
        ("Marcos", marcos_in_continuous_time),
        ("Stewart", stewart),
        ("Scherer", scherer),
        ("Al-Gherwi", al_gherwi),
    ]:
        for figure, published, reference, ours in rows(quick):
            shown = ours if isinstance(ours, int) else f"{ours:#.6g}"
            print(f"| {source} | {figure} | {published} | {reference} | {shown} |", flush=True)


if __name__ == "__main__":
    # With a fixed number of iterates every sample ends early, and would say so.
    logging.getLogger("dmpc_pyomo").addHandler(logging.NullHandler())
    main()
