"""Which pairing of the four tanks' pumps and levels copes with a change of operating point?

The controller has the linear model of one level. The plant is anywhere between a lower level and a higher one.
"""

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import four_tank

fs = four_tank.build()
LEVELS = ["side[0].lower.level", "side[1].lower.level"]


def linear_at(level):
    point = dmpc.steady_target(fs, {"side[0].target": level, "side[1].target": level})
    return dmpc.linearize(fs, at=point, outputs=LEVELS, sample_time=fs.sample_time)


model, plants = linear_at(0.65), [linear_at(0.5), linear_at(0.8)]
own_side, crossed = [([0], [0]), ([1], [1])], [([0], [1]), ([1], [0])]

print("Bound on the tracking error. Smaller is better: never moving scores 1, and inf means that none is proven.")
for strategy, pairing, subsystems in [
    ("centralized", "", own_side),
    ("nash", "own side", own_side),
    ("nash", "crossed", crossed),
    ("decentralized", "own side", own_side),
    ("decentralized", "crossed", crossed),
]:
    gain = dmpc.robust_gain(model, plants, subsystems=subsystems, strategy=strategy, horizon=20, move_weight=0.1)
    print(f"{strategy:14} {pairing:9} {float(gain):.3f}")
