"""Control four tanks from two noisy levels, when the plant's outlets are 10 % larger than the model's."""

import pandas as pd

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import four_tank

SETPOINTS = {"side[0].lower.level": 0.7, "side[1].lower.level": 0.6}
scenario = pd.DataFrame({"time": [0], "side[0].target": [0.7], "side[1].target": [0.6]})
model = four_tank.build(noise=0.002)
plant = four_tank.build(noise=0.002, outlet_factor=1.1)

for estimator in (dmpc.Estimator(), dmpc.Estimator(disturbances=True)):
    run = dmpc.simulate(model, steps=45, scenario=scenario, plant=plant, estimator=estimator)
    settled = run.trajectories.iloc[25:]
    offsets = [f"{1000 * (settled[name].mean() - setpoint):+.1f} mm" for name, setpoint in SETPOINTS.items()]
    print(f"{estimator}: mean offsets {' and '.join(offsets)}")

run.save("runs/output-feedback")
print("True and estimated levels are in runs/output-feedback/plot.png.")
