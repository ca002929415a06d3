"""A live record of a release is a record to replay."""

import basins
import pytest
import release_plant
from release_files import STORED

import dmpc_pyomo as dmpc


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["killed", "stopped"])
def test_a_live_record_is_replayed_with_the_estimator(ending):
    """Its last row comes from the model, and is no reading. The first estimate is the declared start."""
    fs = basins.build(release_plant.RECORDED_FEATURES)
    check = dmpc.replay(fs, STORED / "live" / ending, ahead=1)
    assert list(check.readings) == ["upper.gauge", "lower.gauge"]
    assert check.readings["upper.gauge"].tolist() == pytest.approx([1.0, 1.08, 1.16])
    free = dmpc.replay(fs, STORED / "live" / ending).predictions["upper.gauge"]
    assert check.predictions["upper.gauge"][1] == pytest.approx(free[1], abs=1e-4)
    assert check.predictions["upper.gauge"][2] > free[2] + 0.01  # the reading of 1.08 has raised the estimate
