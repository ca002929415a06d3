"""A small plant for each feature of the language."""

import plain_models
import pyomo.environ as pyo
from pyomo.network import Port

import dmpc_pyomo as dmpc
from dmpc_pyomo import models

PLANTS = {}
LINEAR = set()  # with at most a convex quadratic cost, or whole inputs, so that HiGHS takes them


def plant(is_linear=True):
    def register(build):
        PLANTS[build.__name__] = build
        if is_linear:
            LINEAR.add(build.__name__)
        return build

    return register


def rooms(*, gain=None, cost=None, state=None, heat=None, blocks=None, resource=None, prepare=None, **options):
    """Two rooms on a boiler. `gain` is what a room gets, and `prepare` declares what the rules need."""
    fs = dmpc.Flowsheet(**{"sample_time": 1, "horizon": 4, "collocation_points": 2} | options)
    gain = gain or (lambda b, k: b.heat[k])
    fs.room = dmpc.Subsystem(range(2), **blocks or {})
    for number, b in fs.room.items():
        b.T = dmpc.State(fs.time, initial=17 + number, **state or {})
        b.heat = dmpc.Input(fs.time, **{"initial": 1, "bounds": (0, 3), "move_weight": 0.1} | (heat or {}))
        b.leak = pyo.Param(initialize=0.1, mutable=True)
        if prepare:
            prepare(fs, b)
        b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.T.dot[k] == gain(b, k) - b.leak * (b.T[k] - 10))
        b.cost = dmpc.Cost(fs.time, rule=cost or (lambda b, k: (b.T[k] - 21) ** 2))
    fs.boiler = dmpc.SharedResource(fs.time, uses=[b.heat for b in fs.room.values()], **resource or {"capacity": 4})
    return fs


@plant()
def resource_with_a_minimum():
    return rooms(resource={"minimum": 3, "capacity": 4})


@plant()
def link():
    def declare(fs, b):
        b.next_door = dmpc.Interaction(fs.time, initial=17)

    fs = rooms(prepare=declare, gain=lambda b, k: b.heat[k] + 0.2 * (b.next_door[k] - b.T[k]))
    fs.wall = dmpc.Link(range(2), rule=lambda fs, n: (fs.room[n].T, fs.room[1 - n].next_door))
    return fs


@plant(is_linear=False)
def ports_and_algebraic_variables():
    fs = dmpc.Flowsheet(sample_time=0.5, horizon=3, collocation_points=2)
    species = ["A", "B"]
    fs.mixer = mixer = dmpc.Subsystem()
    mixer.c = dmpc.State(fs.time, species, initial={"A": 1, "B": 0})
    mixer.dose = dmpc.Input(fs.time, species, initial=0.5, bounds=(0, 2), move_weight=0.1)
    mixer.balance = pyo.Constraint(fs.time, species, rule=lambda b, k, s: b.c.dot[k, s] == b.dose[k, s] - b.c[k, s])
    mixer.outlet = Port(initialize={"c": mixer.c})
    fs.basin = basin = dmpc.Subsystem()
    basin.feed = dmpc.Interaction(fs.time, species)
    basin.bed = pyo.Block()
    basin.bed.rate = pyo.Var(fs.time, initialize=0.5)
    basin.kinetics = pyo.Constraint(fs.time, rule=lambda b, k: b.bed.rate[k] == b.feed[k, "A"] * b.feed[k, "B"])
    basin.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.bed.rate[k] - 1.5) ** 2, integral=True)
    basin.last = dmpc.Cost(fs.time, rule=lambda b, k: (b.feed[k, "A"] - 1) ** 2, terminal=True)
    basin.inlet = Port(initialize={"c": basin.feed})
    fs.pipe = dmpc.Link(source=mixer.outlet, target=basin.inlet)
    return fs


@plant()
def delays():
    return rooms(gain=lambda b, k: dmpc.delayed(b.heat, k, 1.5) + 0.05 * (dmpc.delayed(b.T, k, 1) - 17))


@plant()
def discrete_states():
    fs = dmpc.Flowsheet(sample_time=1, horizon=4, collocation_points=1)
    fs.store = b = dmpc.Subsystem()
    b.stock = dmpc.State(fs.time, initial=1, discrete=True)
    b.order = dmpc.Input(fs.time, initial=0.5, bounds=(0, 2), memory=2, move_weight=0.1)
    b.law = pyo.Constraint(fs.time, rule=lambda b, k: b.stock[k] == 0.9 * b.stock.previous[k] + b.order.past(k, 2))
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.stock[k] - 3) ** 2)
    return fs


@plant()
def soft_limits():
    def declare(fs, b):
        b.mild = dmpc.Constraint(fs.time, rule=lambda b, k: (19, b.T[k] + b.heat[k], 21.5), soft=2.0)

    return rooms(state={"bounds": (None, 20), "soft": True}, prepare=declare)


@plant()
def kinks():
    return rooms(cost=lambda b, k: abs(b.T[k] - 21) + 2 * dmpc.maximum(b.heat[k] - 2, 0) - dmpc.minimum(b.T[k], 19))


@plant()
def table():
    tariff = dmpc.Table([0, 1, 3], [0, 0.1, 4])
    return rooms(cost=lambda b, k: (b.T[k] - 21) ** 2 + tariff(b.heat[k]))


@plant()
def kink_with_a_weight_that_may_change():
    def declare(fs, b):
        b.weight = pyo.Param(initialize=2, mutable=True)

    return rooms(prepare=declare, cost=lambda b, k: b.weight * abs(b.T[k] - 21) + b.heat[k] ** 2)


@plant(is_linear=False)
def smooth_table():
    curve = dmpc.Table([0, 1, 3], [0, 1.5, 2.5], smooth=True)
    return rooms(gain=lambda b, k: curve(b.heat[k]))


@plant(is_linear=False)
def choice_by_a_variable():
    return rooms(cost=lambda b, k: pyo.Expr_if(b.T[k] <= 21, 1, 3) * (b.T[k] - 21) ** 2)


@plant()
def choice_by_data_with_an_undefined_arm():
    def declare(fs, b):
        b.area = dmpc.Signal(fs.time, initial=[2, 0, 1, 0])

    return rooms(prepare=declare, gain=lambda b, k: pyo.Expr_if(b.area[k] >= 0.5, b.heat[k] / b.area[k], b.heat[k]))


def _comfort(b, k):
    return abs(b.T[k] - 19.3) + 0.3 * b.heat[k]


@plant()
def whole_inputs():
    return rooms(heat={"domain": pyo.Integers, "move_weight": 0}, cost=_comfort, resource={"capacity": 3})


@plant()
def minimum_times():
    heat = {"domain": pyo.Binary, "initial": 0, "bounds": (0, 1), "move_weight": 0, "min_on": 2, "min_off": 2}
    return rooms(heat=heat, gain=lambda b, k: 2 * b.heat[k], cost=_comfort, resource={"capacity": 1})


@plant()
def rate_limits():
    return rooms(heat={"rate_limit": 0.4})


@plant()
def control_horizon():
    return rooms(control_horizon=2)


@plant()
def several_rates():
    return rooms(blocks={"sample_time": {1: 2}})


@plant()
def shorter_horizon():
    return rooms(blocks={"horizon": {1: 2}})


@plant()
def uncertain():
    def declare(fs, b):
        if not b.index():
            fs.efficiency = dmpc.Uncertain(initial=1, values=[0.8, 1], weights=[1, 2])

    return rooms(prepare=declare, gain=lambda b, k: b.model().efficiency * b.heat[k], horizon=3, robust_horizon=2)


@plant()
def uncertain_with_links_and_kinks():
    def declare(fs, b):
        b.next_door = dmpc.Interaction(fs.time, initial=17)
        b.draught = dmpc.Uncertain(initial=0, values=[0, 0.3])

    fs = rooms(
        prepare=declare,
        gain=lambda b, k: b.heat[k] - b.draught + 0.2 * (b.next_door[k] - b.T[k]),
        cost=lambda b, k: (b.T[k] - 21) ** 2 + abs(b.heat[k] - 1),
        horizon=2,
    )
    fs.wall = dmpc.Link(range(2), rule=lambda fs, n: (fs.room[n].T, fs.room[1 - n].next_door))
    return fs


@plant()
def variable_without_time():
    def declare(fs, b):
        b.peak = pyo.Var(bounds=(0, None))
        b.below_peak = pyo.Constraint(fs.time, rule=lambda b, k: b.heat[k] <= b.peak)
        b.charge = dmpc.Cost(expr=3 * b.peak)

    return rooms(prepare=declare)


@plant()
def fixed_variables():
    def declare(fs, b):
        b.sun = pyo.Var(fs.time, initialize=0.2)
        b.sun.fix()
        b.heat[2].fix(0.5)

    return rooms(prepare=declare, gain=lambda b, k: b.heat[k] + b.sun[k])


@plant()
def signals():
    fs = rooms(cost=lambda b, k: (b.T[k] - 21) ** 2)
    fs.supply = dmpc.Signal(fs.time, initial=[4, 2, 3, 1])
    fs.least = dmpc.Signal(fs.time, initial=0.5)
    fs.gas = dmpc.SharedResource(fs.time, uses=[b.heat for b in fs.room.values()], minimum=fs.least, capacity=fs.supply)
    fs.room[0].ceiling = dmpc.Signal(fs.time, initial=[20, 18.5])
    for k in fs.time:
        fs.room[0].T[k].setub(fs.room[0].ceiling[k])
    return fs


@plant()
def clock():
    return rooms(cost=lambda b, k: (b.T[k] - 19 - pyo.sin(b.model().clock[k])) ** 2)


@plant()
def measurements():
    def declare(fs, b):
        b.gauge = dmpc.Measurement(fs.time, rule=lambda b, k: 1.8 * b.T[k] + 32, noise=0.1)

    return rooms(prepare=declare, cost=lambda b, k: (b.gauge[k] - 68) ** 2)


@plant()
def no_time():
    fs = dmpc.Flowsheet()
    fs.mill = dmpc.Subsystem(range(2))
    for number, b in fs.mill.items():
        b.power = pyo.Var(bounds=(0, 10))
        b.cost = dmpc.Cost(expr=(b.power - 6 - number) ** 2)
    fs.feeder = dmpc.SharedResource(uses=[b.power for b in fs.mill.values()], capacity=10)
    return fs


@plant()
def uncertain_with_no_time():
    fs = dmpc.Flowsheet()
    fs.demand = dmpc.Uncertain(initial=6, values=[5, 7])
    fs.mill = dmpc.Subsystem(range(2))
    for number, b in fs.mill.items():
        b.power = dmpc.Input(bounds=(0, 10))
        b.bought = pyo.Var(bounds=(0, None))
        b.cost = dmpc.Cost(expr=(b.power + b.bought - fs.demand - number) ** 2 + b.bought**2)
    fs.feeder = dmpc.SharedResource(uses=[b.power + b.bought for b in fs.mill.values()], capacity=10)
    return fs


def mill_and_dryer():
    m = pyo.ConcreteModel()
    m.mill = pyo.Block()
    m.mill.rate = pyo.Var(bounds=(0, 10), initialize=1)
    m.mill.recovery = pyo.Param(initialize=0.9, mutable=True)
    m.dryer = pyo.Block()
    m.dryer.rate = pyo.Var(bounds=(0, 10), initialize=1)
    m.dryer.feed = pyo.Constraint(expr=m.dryer.rate == m.mill.recovery * m.mill.rate)
    m.grid = pyo.Constraint(expr=m.mill.rate + m.dryer.rate <= 3)
    m.profit = pyo.Objective(expr=6 * m.dryer.rate - m.mill.rate**2, sense=pyo.maximize)
    return m


@plant()
def decomposed_and_maximised():
    m = mill_and_dryer()
    return dmpc.decompose(m, [m.mill, m.dryer])


def four_tanks():
    m = plain_models.four_tank(discretised=False)
    for time in m.t:
        m.side[0].target[time] = 0.7
    return m


def decomposed_tanks(m):
    pumps = [side.pump for side in m.side.values()]
    return dmpc.decompose(m, [m.side], time=m.t, inputs=pumps, sample_time=30, horizon=2, move_weight=0.01)


@plant(is_linear=False)
def decomposed_over_time():
    return decomposed_tanks(four_tanks())


def _partitioned(model):
    parts = {"top": (["a"], ["x"]), "bottom": (["b"], ["y"])}
    return models.partition(model, parts, sample_time=1, horizon=3, setpoint={"x": 1}, move_weight=0.5)


def _column():
    entries = [[(2, [4, 1], 0.5), (-1, [3, 1], 1)], [(1, [2, 1]), (3, [5, 1])]]
    return models.TransferMatrix(entries, inputs=["a", "b"], outputs=["x", "y"])


@plant()
def transfer_matrix():
    return _partitioned(_column())


@plant()
def step_response():
    return _partitioned(_column().step_response(1, 30))


@plant()
def state_space():
    return _partitioned(
        models.StateSpace([[-1, 0.3], [0.2, -2]], [[1, 0], [0, 1]], inputs=["a", "b"], states=["x", "y"])
    )


@plant(is_linear=False)
def tank_block():
    fs = dmpc.Flowsheet(sample_time=10, horizon=3)
    fs.tank = b = dmpc.Subsystem()
    b.pump = dmpc.Input(fs.time, initial=0.3, bounds=(0, 1), move_weight=0.1)
    models.tank(
        b, fs.time, inflow=lambda k: 1e-3 * b.pump[k], area=0.06, outlet_area=1e-4, level=0.6, bounds=(0.2, 1.3)
    )
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - 0.7) ** 2)
    return fs
