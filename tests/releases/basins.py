"""Two basins in a row that share a supply. The files in tests/data/1caf033 are of this plant, so do not change it."""

import pandas as pd
import pyomo.environ as pyo

import dmpc_pyomo as dmpc

NAMES = ("upper", "lower")
SUPPLY = 1.2
HORIZON = 4


def build(features="plain", supply=SUPPLY, minimum=None):
    """`features` joins any of soft, delay, kinks, on_off, uncertain, rates and sensors with "+"."""
    features = features.split("+")
    scenario = pd.DataFrame({"time": [0, 3], "lower.goal": [1.4, 1.1]})
    fs = dmpc.Flowsheet(1, HORIZON, 2, name="basins", scenario=scenario, steps=5)
    upper = _declare(fs, "upper", features)
    lower = _declare(fs, "lower", features)
    fs.weir = dmpc.Link(source=upper.spill, target=lower.inflow)
    fs.supply = dmpc.SharedResource(fs.time, uses=[upper.draw, lower.draw], capacity=supply, minimum=minimum)
    return fs


def build_owner(name, features):
    """One basin alone, whose limits on the supply come from the coordinator."""
    fs = dmpc.Flowsheet(1, HORIZON, 2, name=name)
    b = _declare(fs, name, features.split("+"))
    if name == "upper":
        fs.weir = dmpc.Link(source=b.spill, target=dmpc.REMOTE)
    else:
        fs.weir = dmpc.Link(source=dmpc.REMOTE, target=b.inflow)
    fs.supply = dmpc.SharedResource(fs.time, uses=[b.draw], capacity=dmpc.REMOTE, minimum=dmpc.REMOTE)
    return fs


def readings(sample, features, names=NAMES):
    """They follow no model, so that an estimator has something to correct."""
    quantity = "gauge" if "sensors" in features else "level"
    levels = {"upper": 1.0 + 0.08 * sample, "lower": 0.8 + 0.11 * sample}
    if "on_off" in features:  # the pump starts in sample 2, and then only its minimum time keeps it on
        levels["upper"] = 0.6 if sample == 2 else 2.2
    return {f"{name}.{quantity}": levels[name] for name in names}


def _declare(fs, name, features):
    t = fs.time
    is_upper = name == "upper"
    is_slow = is_upper and "rates" in features
    b = dmpc.Subsystem(sample_time=2 if is_slow else None)
    fs.add_component(name, b)

    if "soft" in features:
        b.level = dmpc.State(t, initial=1.0, bounds=(0.2, 1.15 if is_upper else 3), soft=True)
        b.reserve = dmpc.Constraint(t, rule=lambda b, k: b.level[k] >= 1.05, soft=True)
    else:
        b.level = dmpc.State(t, initial=1.0, bounds=(0.2, 3))
    if "on_off" in features and is_upper:
        b.pump = dmpc.Input(t, initial=0, domain=pyo.Binary, min_on=3, min_off=2)
        b.draw = pyo.Expression(t, rule=lambda b, k: 0.7 * b.pump[k])
    else:
        b.pump = dmpc.Input(t, initial=0.3, bounds=(0, 1), move_weight=0.5, rate_limit=0.4)
        b.draw = pyo.Expression(t, rule=lambda b, k: b.pump[k])
    if "uncertain" in features and is_upper:
        b.opening = dmpc.Uncertain(initial=0.5, values=[0.4, 0.6], weights=[2, 1])
    else:
        b.opening = pyo.Param(initialize=0.5 if is_upper else 0.8)
    if not is_upper:
        b.inflow = dmpc.Interaction(t, initial=0.5)
    if "sensors" in features:
        b.gauge = dmpc.Measurement(t, rule=lambda b, k: b.level[k], noise=0.05)

    def feed(k):
        if is_upper:
            return dmpc.delayed(b.pump, k, 1.5) if "delay" in features else b.draw[k]
        return b.draw[k] + (dmpc.delayed(b.inflow, k, 1) if "delay" in features else b.inflow[k])

    b.goal = dmpc.Signal(t, initial=1.4)
    b.spill = pyo.Expression(t, rule=lambda b, k: b.opening * pyo.sqrt(b.level[k]))
    b.balance = pyo.Constraint(t, rule=lambda b, k: 2 * b.level.dot[k] == feed(k) - b.spill[k])
    b.cost = dmpc.Cost(t, rule=lambda b, k: (b.level[k] - b.goal[k]) ** 2)
    if "kinks" in features:
        tariff = dmpc.Table([0, 0.5, 1], [0, 0.02, 0.15])
        b.bill = dmpc.Cost(t, rule=lambda b, k: tariff(b.pump[k]) + 0.1 * abs(b.level[k] - 1.2))
        b.flood = dmpc.Cost(t, rule=lambda b, k: dmpc.maximum(b.level[k] - 1.3, 0))
    return b
