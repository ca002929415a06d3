"""An owner of one basin. It uses public names alone, so any release can run it as `basin_owner.py NAME BROKER`."""

import json
import sys

import basins

import dmpc_pyomo as dmpc

FEATURES = "delay"
SAMPLES = range(3)


def run(name, broker, features=FEATURES, samples=SAMPLES, restore_from=None, save_to=None):
    with dmpc.Agent(basins.build_owner(name, features), name=name, broker=broker) as agent:
        if restore_from:
            agent.restore(restore_from / f"{name}.json")
        moves = [agent.step(basins.readings(sample, features, [name])) for sample in samples]
        if save_to:
            agent.save(save_to / f"{name}.json")
        return {
            "inputs": [move.inputs for move in moves],
            "statuses": [move.status for move in moves],
            "dropped": agent.dropped,
        }


if __name__ == "__main__":
    print(json.dumps(run(*sys.argv[1:])))
