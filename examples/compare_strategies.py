"""What coordination is worth: reactors that compete for steam, with prices and without."""

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import steam_park

fs = steam_park.build(units=4)
for strategy in ("centralized", "price", "decentralized"):
    run = dmpc.simulate(fs, steps=20, strategy=strategy)
    print(f"{strategy:14} cost {run.cost:.4f}, at most {run.steps['rounds'].max()} rounds a sample")
