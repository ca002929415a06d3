"""A state may start outside a soft bound with no warning from Pyomo, and outside a hard one with that warning."""

import pytest

import dmpc_pyomo as dmpc


@pytest.mark.parametrize(("options", "warns"), [({"rank": 1}, False), ({"soft": True}, False), ({}, True)])
def test_a_start_outside_a_bound(options, warns, caplog):
    fs = dmpc.Flowsheet(1, 2)
    fs.a = dmpc.Subsystem()
    fs.a.x = dmpc.State(fs.time, initial=2, bounds=(0, 1), **options)
    assert ("outside the bounds" in caplog.text) == warns
