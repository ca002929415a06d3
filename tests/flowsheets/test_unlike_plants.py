"""Small plants whose units all differ, against Ipopt on the whole problem."""

import functools

import numpy as np
import pytest
from comparing import names_of, ranges_of
from unlike_plants import columns, district
from unlike_plants.declaration import declare

import dmpc_pyomo as dmpc
from dmpc_pyomo.flowsheets import chemical_site

SAMPLES = 3
PLANTS = {
    "chemical_site": lambda: chemical_site.build(units=4),
    "columns": lambda: declare(columns.describe(columns=2, horizon=5, trays=12)),
    "district": lambda: declare(district.describe(buildings=3, horizon=16)),
}


@functools.cache
def ipopt_run(plant):
    return dmpc.simulate(PLANTS[plant](), SAMPLES, "centralized", solver="embedded")


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["price", "centralized"])
@pytest.mark.parametrize("plant", PLANTS)
def test_the_moves_are_those_of_ipopt(plant, strategy):
    run, reference = dmpc.simulate(PLANTS[plant](), SAMPLES, strategy), ipopt_run(plant)
    assert {*run.steps.status, *reference.steps.status} == {"converged"}
    moves, expected = (one.trajectories[names_of(run, "input")].to_numpy()[:SAMPLES] for one in (run, reference))
    assert np.max(np.abs(moves - expected) / ranges_of(run)) < 1e-4


@pytest.mark.parametrize("units", [0, 6])
def test_the_site_refuses_a_part_of_a_train(units):
    with pytest.raises(dmpc.DmpcError, match="trains of four units"):
        chemical_site.build(units)
