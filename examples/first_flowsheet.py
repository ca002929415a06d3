"""Two tanks share a water main. Declare them, plan once, then run the closed loop."""

import pandas as pd
import pyomo.environ as pyo

import dmpc_pyomo as dmpc


def build():
    fs = dmpc.Flowsheet(sample_time=1, horizon=12, steps=30)
    t = fs.time

    # Each subsystem has its own states, inputs and cost.
    fs.tank = dmpc.Subsystem(["upper", "lower"])
    for b in fs.tank.values():
        b.level = dmpc.State(t, initial=1, bounds=(0.1, 4))
        b.pump = dmpc.Input(t, initial=0.5, bounds=(0, 2), move_weight=0.5)
        b.target = dmpc.Signal(t, initial=1.5)
        b.outflow = pyo.Expression(t, rule=lambda b, k: 0.5 * pyo.sqrt(b.level[k]))
        b.cost = dmpc.Cost(t, rule=lambda b, k: (b.level[k] - b.target[k]) ** 2)

    # The lower tank writes its balance in its own copy of the stream from above.
    upper, lower = fs.tank.values()
    lower.inflow = dmpc.Interaction(t)
    upper.balance = pyo.Constraint(t, rule=lambda b, k: b.level.dot[k] == b.pump[k] - b.outflow[k])
    lower.balance = pyo.Constraint(t, rule=lambda b, k: b.level.dot[k] == b.pump[k] + b.inflow[k] - b.outflow[k])

    # The couplings get prices.
    fs.pipe = dmpc.Link(source=upper.outflow, target=lower.inflow)
    fs.water = dmpc.SharedResource(t, uses=[upper.pump, lower.pump], capacity=1.2)
    fs.scenario = pd.DataFrame({"time": [0, 15], "tank[lower].target": [1.5, 3.5]})
    return fs


if __name__ == "__main__":
    plan = dmpc.solve(build())
    print(f"One plan takes {plan.rounds} rounds. Water is worth {plan.prices['water'].iloc[0]:.3g} a unit now.")

    run = dmpc.simulate(build())
    print(run)
    run.plot().savefig("tanks.png")
