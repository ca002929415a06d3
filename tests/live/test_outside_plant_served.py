"""`dmpc plant` with the user's own simulator behind the tags."""

import shutil

import outside_tanks
import pytest
from mosquitto import free_port

import dmpc_pyomo as dmpc


@pytest.mark.slow
def test_a_served_simulator_gives_the_run_of_simulate_until_it_fails(start):
    shutil.copy(outside_tanks.__file__, "tanks.py")
    own = "--plant tanks.py:Tanks --plant-set k=0.6 --plant-set fails_at=3"
    plant = start(f"plant tanks.py {own} --url opc.tcp://127.0.0.1:{free_port()} --config plant.toml").ready()
    assert start("serve tanks.py --config plant.toml --write --steps 4 --out out").ended() == 0
    assert plant.ended() == 1
    columns = ["a.h", "b.h", "a.pump"]
    simulated = dmpc.simulate(outside_tanks.build(), 4, plant=outside_tanks.Tanks(k=0.6)).trajectories[columns]
    assert dmpc.load("out").trajectories[columns].to_numpy()[:4] == pytest.approx(simulated.to_numpy()[:4], abs=1e-6)
