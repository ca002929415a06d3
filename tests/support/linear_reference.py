"""An unconstrained MPC in dense linear algebra, and a plant for it."""

import numpy as np
from scipy import signal

# Wood and Berry's column: reflux, steam and feed to the two compositions. Gain, lag and dead time, in minutes.
COLUMN = [
    [(12.8, [16.7, 1], 1), (-18.9, [21, 1], 3), (3.8, [14.9, 1], 8.1)],
    [(6.6, [10.9, 1], 7), (-19.4, [14.4, 1], 3), (4.9, [13.2, 1], 3.4)],
]


def step_coefficients(entries, sample_time, samples):
    """By integrating each delayed channel up to each sample, with SciPy."""

    def at(time, numerator, denominator, delay):
        return signal.step((numerator, denominator), T=[0, time - delay])[1][-1] if time > delay else 0.0

    times = sample_time * np.arange(1, samples + 1)
    return np.array([[[at(time, *entry) for entry in row] for row in entries] for time in times])


def dynamic_matrix_control(model, plant, setpoint, move_weight, horizon, moves, steps):
    """The inputs and outputs of textbook DMC from rest. Both responses need `steps + horizon` coefficients."""
    _, outputs, inputs = model.shape
    zero = np.zeros((outputs, inputs))
    dynamic = np.block([[model[i - j] if i >= j else zero for j in range(moves)] for i in range(horizon)])
    gain = np.linalg.solve(dynamic.T @ dynamic + move_weight * np.eye(moves * inputs), dynamic.T)[:inputs]
    made = []

    def response(coefficients, sample):
        return sum((coefficients[sample - at - 1] @ move for at, move in enumerate(made[:sample])), np.zeros(outputs))

    for now in range(steps):
        bias = response(plant, now) - response(model, now)
        made.append(gain @ np.concatenate([setpoint - response(model, now + 1 + i) - bias for i in range(horizon)]))
    return np.cumsum(made, axis=0), np.array([response(plant, sample) for sample in range(steps + 1)])


def columns(run, letter):
    """The trajectories of every subsystem's `u`, `x` or `y`, in the order of their indices."""
    chosen = run.trajectories.filter(like=f".{letter}[")
    return chosen[sorted(chosen, key=lambda name: name.rsplit(".", 1)[1])].to_numpy()
