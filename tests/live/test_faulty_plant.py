"""The real service loop on a plant whose devices fail at random. benchmarks/live_faults.py runs many more samples."""

import logging

import pytest
from faulty_plant import episode

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def quietly(caplog):
    caplog.set_level(logging.ERROR, "dmpc_pyomo")


@pytest.mark.parametrize("seed", range(3))
def test_no_rule_is_broken(seed, out):
    outcomes = episode(seed, 120, out)
    assert outcomes.breaches == [] and outcomes.writes > 100 and len(outcomes.events) > 10
