"""The examples with other people's simulators. They are skipped unless those happen to be installed."""

import runpy
from pathlib import Path

import pytest
from command import desk  # noqa: F401

EXAMPLES = Path(__file__).parents[2] / "examples" / "simulators"


@pytest.mark.slow
def test_the_bill_of_net1_falls_by_a_tenth_at_nearly_equal_storage():
    pytest.importorskip("wntr")
    names = runpy.run_path(str(EXAMPLES / "epanet_net1.py"))
    levels = names["run"].trajectories["net.level"]
    assert names["run"].cost < 0.9 * names["bill"]
    assert levels.iloc[-1] == pytest.approx(names["rules"].read()["net.level"], abs=0.2)
    assert levels.min() > names["NET"].get_node("2").min_level
