"""The pump of EPANET's Net1, scheduled against a tariff, with EPANET as the plant. It needs `pip install wntr`."""

import pyomo.environ as pyo
import wntr
from wntr.epanet import EN, toolkit

import dmpc_pyomo as dmpc

NET = wntr.network.WaterNetworkModel("Net1")
TARIFF = ([0.08] * 7 + [0.16] * 9 + [0.30] * 5 + [0.16] + [0.08] * 2) * 3  # of a kWh, by the hour
DEMAND = [3600 * sum(node.demand_timeseries_list.at(3600 * h) for _, node in NET.junctions()) for h in range(72)]


class Epanet:  # the whole network, in steps of a minute
    def __init__(self):
        NET.options.time.duration, NET.options.time.hydraulic_timestep = 48 * 3600, 60
        wntr.network.write_inpfile(NET, "net1.inp", units="LPS")
        self.en, self.energy = toolkit.ENepanet(), 0.0
        self.en.ENopen("net1.inp", "net1.rpt", ""), self.en.ENopenH(), self.en.ENinitH(0)
        self.tank, self.pump = self.en.ENgetnodeindex("2"), self.en.ENgetlinkindex("9")

    def read(self):
        return {"net.level": self.en.ENgetnodevalue(self.tank, EN.HEAD) - 259.08, "net.energy": self.energy}

    def advance(self, inputs, signals, duration):
        seconds, self.energy = 0, 0.0
        while seconds < 3600 * duration:
            if inputs:
                self.en.ENsetlinkvalue(self.pump, EN.STATUS, seconds + 30 < 3600 * inputs["net.share"])
            self.en.ENrunH()
            power, step = self.en.ENgetlinkvalue(self.pump, EN.ENERGY), self.en.ENnextH()
            seconds, self.energy = seconds + step, self.energy + power * step / 3600


# The model is one tank of 186 m2, and a pump of 96 kW whose flow falls as that fills. Volumes are in m3.
fs = dmpc.Flowsheet(sample_time=1, horizon=24, time_unit="h", name="Net1")
fs.net = net = dmpc.Subsystem()
net.tariff, net.demand = dmpc.Signal(fs.time, initial=TARIFF), dmpc.Signal(fs.time, initial=DEMAND)
net.share = dmpc.Input(fs.time, initial=1, bounds=(0, 1), doc="of the hour in which the pump runs")
net.level = dmpc.State(fs.time, initial=36.576, bounds=(31.5, 45.4), soft=1e3, discrete=True)
net.energy = pyo.Var(fs.time, initialize=96)
net.motor = pyo.Constraint(fs.time, rule=lambda b, k: b.energy[k] == 96 * b.share[k])
net.gain = pyo.Expression(fs.time, rule=lambda b, k: b.share[k] * (575 - 4.1 * b.level[k]) - b.demand[k])
net.tank = pyo.Constraint(fs.time, rule=lambda b, k: 186 * (b.level[k] - b.level.previous[k]) == b.gain[k])
net.bill = dmpc.Cost(fs.time, rule=lambda b, k: b.tariff[k] * b.energy[k])
net.refill = dmpc.Cost(fs.time, rule=lambda b, k: 20 * dmpc.maximum(36.576 - b.level[k], 0), terminal=True)

rules, bill = Epanet(), 0.0
for tariff in TARIFF[:48]:
    rules.advance({}, {}, 1)
    bill += tariff * rules.read()["net.energy"]
print(f"By its own rules the bill is {bill:.2f}, and the last level {rules.read()['net.level']:.2f} m.")
for control in NET.control_name_list:
    NET.remove_control(control)
run = dmpc.simulate(fs, 48, preview=True, plant=Epanet())
print(f"Under control the bill is {run.cost:.2f}, and the last level {run.trajectories['net.level'].iloc[-1]:.2f} m.")
print("The report is", run.save("runs/net1") / "report.html")
