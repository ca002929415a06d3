"""Steady AC optimal power flow of an IEEE test case, from a flat start, in areas cut by METIS.

Line limits are left out.
The polar formulation of Zimmerman, Murillo-Sanchez and Thomas, IEEE Transactions on Power Systems 26 (2011).
The data are read from PYPOWER, which must be installed, as must pymetis.
"""

import numpy as np
import pymetis
import pyomo.environ as pyo
from pypower import api

import dmpc_pyomo as dmpc


def build(case=118, areas=4):
    data = api.ext2int(getattr(api, f"case{case}")())
    base, bus, gen = data["baseMVA"], data["bus"], data["gen"]
    y = api.makeYbus(base, bus, data["branch"])[0].toarray()
    near = [np.flatnonzero(row).tolist() for row in y]
    area_of = list(pymetis.part_graph(areas, adjacency=[[j for j in js if j != i] for i, js in enumerate(near)])[1])
    m = pyo.ConcreteModel()
    m.area = pyo.Block(range(areas))
    for a, b in m.area.items():
        buses = [i for i, its in enumerate(area_of) if its == a]
        units = [g for g, row in enumerate(gen) if area_of[int(row[0])] == a]
        b.v = pyo.Var(buses, initialize=1, bounds={i: (bus[i, 12], bus[i, 11]) for i in buses})
        b.angle = pyo.Var(buses, initialize=0)
        b.p = pyo.Var(units, initialize=0.2, bounds={g: (gen[g, 9] / base, gen[g, 8] / base) for g in units})
        b.q = pyo.Var(units, initialize=0, bounds={g: (gen[g, 4] / base, gen[g, 3] / base) for g in units})
        b.balance = pyo.ConstraintList()
    slack = int(np.flatnonzero(bus[:, 1] == 3)[0])
    m.area[area_of[slack]].angle[slack].fix(0)
    for i, a in enumerate(area_of):
        b = m.area[a]
        p, q = (sum(x[g] for g in x if gen[g, 0] == i) - bus[i, n] / base for x, n in ((b.p, 2), (b.q, 3)))
        for j in near[i]:
            far, (G, B) = m.area[area_of[j]], (float(y[i, j].real), float(y[i, j].imag))
            size, turn = b.v[i] * far.v[j], b.angle[i] - far.angle[j]
            p = -size * (G * pyo.cos(turn) + B * pyo.sin(turn)) + p
            q = -size * (G * pyo.sin(turn) - B * pyo.cos(turn)) + q
        b.balance.add(p == 0)
        b.balance.add(q == 0)
    terms = ((base * b.p[g], *data["gencost"][g, 4:7].tolist()) for b in m.area.values() for g in b.p)
    m.cost = pyo.Objective(expr=sum(c2 * mw**2 + c1 * mw + c0 for mw, c2, c1, c0 in terms))
    return dmpc.decompose(m, subsystems=list(m.area.values()))
