"""Running a strategy beside Ipopt, which shares no code with the engine, on the same measurements."""

import numpy as np

import dmpc_pyomo as dmpc


def names_of(run, kind):
    return [quantity.name for quantity in run._outline.quantities if quantity.kind == kind]


def ranges_of(run):
    inputs = [quantity for quantity in run._outline.quantities if quantity.kind == "input"]
    return np.array([1.0 if None in (one.lower, one.upper) else one.upper - one.lower or 1.0 for one in inputs])


def distance_from_centralized(flowsheet, run):
    """The largest difference of a move, as a share of its input's range, and of a price, as a share of the largest.

    The centralized controller is given the run's own states and last inputs in every sample.
    """
    central = dmpc.Controller(flowsheet, "centralized", solver="embedded")
    states, inputs, signals = (names_of(run, kind) for kind in ("state", "input", "signal"))
    moves, prices = [], []
    for sample in range(len(run.steps)):
        row = run.trajectories.iloc[sample]
        move = central.step(row[states].to_dict(), row[signals].to_dict())
        assert move.status == "converged", move.reason
        central._loop._parameters[central._loop.problem.slots.last_inputs] = row[inputs].to_numpy()
        moves.append([move.inputs[name] - row[name] for name in inputs])
        prices.append([move.prices[name] for name in run.prices])
    price_error = np.abs(prices - run.prices.to_numpy()).max() / (np.abs(prices).max() or 1.0)
    return (np.abs(moves) / ranges_of(run)).max(), price_error
