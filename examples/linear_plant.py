"""Dynamic matrix control of Wood and Berry's column, on a plant whose gains are 20 % above the model's."""

import pandas as pd

import dmpc_pyomo as dmpc
from dmpc_pyomo.models import TransferMatrix, partition

# A row an output: the gain, the time constant and the dead time, in minutes.
CHANNELS = [
    [(12.8, 16.7, 1), (-18.9, 21, 3), (3.8, 14.9, 8.1)],
    [(6.6, 10.9, 7), (-19.4, 14.4, 3), (4.9, 13.2, 3.4)],
]


def build(gain_factor=1.0):
    entries = [[(gain_factor * gain, [lag, 1], delay) for gain, lag, delay in row] for row in CHANNELS]
    return partition(
        TransferMatrix(entries, inputs=["reflux", "steam", "feed"], outputs=["xD", "xB"]),
        {"top": (["reflux"], ["xD"]), "bottom": (["steam"], ["xB"])},
        sample_time=3,
        horizon=10,
        control_horizon=3,
        disturbances=["feed"],
        nominal_input={"reflux": 1.95, "steam": 1.71, "feed": 2.45},
        nominal_output={"xD": 96, "xB": 0.5},
        setpoint={"xD": 97},
        move_weight=10,
        rate_limit=0.05,
        scenario=pd.DataFrame({"time": [0, 30], "d[feed]": [2.45, 2.7]}),
        steps=40,
        name="wood_berry",
    )


if __name__ == "__main__":
    for strategy in ("price", "decentralized"):
        run = dmpc.simulate(build(), strategy=strategy, plant=build(gain_factor=1.2))
        top, bottom = run.trajectories[["unit[top].y[xD]", "unit[bottom].y[xB]"]].iloc[-1]
        print(f"{strategy:14} cost {run.cost:.3f}, ending at xD = {top:.2f} and xB = {bottom:.2f}")
