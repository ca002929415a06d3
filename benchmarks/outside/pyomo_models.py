"""Models that ship in Pyomo and OMLT."""

import numpy as np
import omlt
import omlt.neuralnet
import pyomo.environ as pyo
from omlt.neuralnet.layer import DenseLayer, InputLayer
from pyomo.contrib import mpc
from pyomo.contrib.mpc.examples.cstr.model import create_instance, make_model
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.interpolate import BarycentricInterpolator

import dmpc_pyomo as dmpc

_TARGETS = {"A": 6 / 2.2, "B": 0.01 + 5 / 2.2}


def contrib_free():
    """The controller model of pyomo.contrib.mpc's CSTR."""
    m = create_instance(horizon=10.0, ntfe=10)
    target = mpc.ScalarData({f"conc[*,{species}]": value for species, value in _TARGETS.items()})
    m.members, m.penalty = mpc.DynamicModelInterface(m, m.time).get_penalty_from_target(target)
    m.cost = pyo.Objective(expr=sum(m.penalty[i, t] for i in m.members for t in list(m.time)[1:]))
    m.flow_in[:].unfix()
    m.flow_in[0].fix()
    return m, {"parts": 1, "time": m.time, "inputs": [m.flow_in], "sample_time": 1}


def contrib_mpc():
    """The same with that package's own constraints, which hold the input for two steps."""
    m, arguments = contrib_free()
    interface = mpc.DynamicModelInterface(m, m.time)
    m.inputs, m.held = interface.get_piecewise_constant_constraints([m.flow_in], [0, 2, 4, 6, 8, 10])
    return m, arguments | {"sample_time": 2}


def contrib_mpc_by_radau():
    """The reference for `contrib_mpc`. Its samples are not its steps, so `decompose` collocates it anew, like this."""
    m = make_model(dynamic=True, horizon=10.0)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=5, ncp=3)
    written = create_instance(horizon=10.0, ntfe=10)
    for variable in (m.conc_in, m.conc, m.flow_in):
        for index, member in variable.items():
            like = written.component(variable.name)[(0, index[1]) if isinstance(index, tuple) else 0]
            member.set_value(like.value)
            member.fixed = like.fixed and (variable is m.conc_in or member.index() in (0, (0, "A"), (0, "B")))
    times = list(m.time)
    m.held = pyo.ConstraintList()
    cost = 0
    for start in range(0, len(times) - 1, 3):
        nodes = times[start : start + 4]
        for t in nodes[1:-1]:
            m.held.add(m.flow_in[t] == m.flow_in[nodes[-1]])
        for t in (nodes[0] + 1, nodes[-1]):
            weights = BarycentricInterpolator(nodes, np.eye(4))(t).tolist()
            for species, target in _TARGETS.items():
                value = sum(weight * m.conc[node, species] for weight, node in zip(weights, nodes, strict=True))
                cost += (value - target) ** 2
    m.cost = pyo.Objective(expr=cost)
    return m, {}


def _network(activation):
    """Seeded, with two inputs and one output."""
    random = np.random.default_rng(0)
    weights = random.normal(size=(2, 8))
    biases = random.normal(size=8)
    first = InputLayer([2])
    hidden = DenseLayer([2], [8], weights, biases, activation=activation)
    last = DenseLayer([8], [1], random.normal(size=(8, 1)) / 3, np.zeros(1), activation="linear")
    network = omlt.neuralnet.NetworkDefinition(scaled_input_bounds={0: (-5, 5), 1: (-5, 5)})
    for layer in (first, hidden, last):
        network.add_layer(layer)
    network.add_edge(first, hidden)
    network.add_edge(hidden, last)
    return network


def _learnt_plant(formulation_at):
    """A network at each time is the right-hand side of a state's equation."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2.5))
    m.x = pyo.Var(m.t, initialize=0)
    m.u = pyo.Var(m.t, initialize=0, bounds=(-2, 2))
    m.dx = DerivativeVar(m.x)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=5)
    m.net = omlt.OmltBlock(m.t)
    for t in m.t:
        m.net[t].build_formulation(formulation_at(t))
    m.feed = pyo.Constraint(m.t, [0, 1], rule=lambda m, t, i: m.net[t].inputs[i] == (m.x[t], m.u[t])[i])
    m.rate = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.net[t].outputs[0] - m.x[t])
    m.x[0].fix(0)
    m.u[0].fix(0)
    moves = sum((m.u[t] - m.u[m.t.prev(t)]) ** 2 for t in list(m.t)[1:])
    m.cost = pyo.Objective(expr=sum((m.x[t] - 0.3) ** 2 for t in list(m.t)[1:]) + 0.1 * moves)
    return m, {"parts": 1, "time": m.t, "inputs": [m.u]}


def omlt_dae():
    network = _network("tanh")
    return _learnt_plant(lambda _: omlt.neuralnet.FullSpaceSmoothNNFormulation(network))


def omlt_anew():
    """The network is made anew at each time, as where a rule loads it."""
    return _learnt_plant(lambda _: omlt.neuralnet.ReducedSpaceSmoothNNFormulation(_network("tanh")))


def omlt_relu_big_m():
    return _learnt_plant(lambda _: omlt.neuralnet.ReluBigMFormulation(_network("relu")))


def omlt_relu_complementarity():
    return _learnt_plant(lambda _: omlt.neuralnet.ReluComplementarityFormulation(_network("relu")))


def omlt_flowsheet():
    """`omlt_dae` in the language. It has no arguments, since it needs no `decompose`."""
    fs = dmpc.Flowsheet(sample_time=0.5, horizon=5, collocation_points=1)
    fs.unit = b = dmpc.Subsystem()
    b.x = dmpc.State(fs.time, initial=0)
    b.u = dmpc.Input(fs.time, initial=0, bounds=(-2, 2), move_weight=0.1)
    b.net = omlt.OmltBlock(fs.time)
    for k in fs.time:
        b.net[k].build_formulation(omlt.neuralnet.FullSpaceSmoothNNFormulation(_network("tanh")))
    b.feed = pyo.Constraint(fs.time, [0, 1], rule=lambda b, k, i: b.net[k].inputs[i] == (b.x[k], b.u[k])[i])
    b.rate = pyo.Constraint(fs.time, rule=lambda b, k: b.x.dot[k] == b.net[k].outputs[0] - b.x[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.x[k] - 0.3) ** 2)
    return fs, None


def external():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.f = pyo.ExternalFunction(lambda x: (x - 2) ** 2, lambda at, fixed: [2 * (at[0] - 2)], lambda at, fixed: [2])
    m.cost = pyo.Objective(expr=m.f(m.x))
    return m, {"parts": 1}


BUILDERS = (
    *(contrib_mpc, contrib_free, external),
    *(omlt_dae, omlt_anew, omlt_flowsheet, omlt_relu_big_m, omlt_relu_complementarity),
)
