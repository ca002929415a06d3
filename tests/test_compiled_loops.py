"""Numba's cache saves time, and nothing that is wrong with it stops a start. No loop is compiled in a sample."""

import os
import subprocess
import sys

import pytest
from numba.core import event

import dmpc_pyomo as dmpc
from dmpc_pyomo.closed_loop.simulate import closed_loop
from dmpc_pyomo.flowsheets import chemical_site, steam_park, vehicles

SCRIPT = """
import importlib.util
import sys

spec = importlib.util.spec_from_file_location("native", sys.argv[1])
spec.loader.exec_module(module := importlib.util.module_from_spec(spec))


@module.native
def twice(x):
    return 2 * x


print(twice(21))
"""


def start(folder, preamble=""):
    """Whether it compiled. The one module is loaded by itself, which takes a fraction of the package's time."""
    script = folder / "script.py"
    if not script.exists():
        script.write_text(preamble + SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-B", script, dmpc._native.__file__]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "42\n"), done.stderr
    return "Compiling" in done.stderr


@pytest.mark.slow
def test_the_first_start_says_that_it_compiles_and_a_damaged_cache_is_made_anew(tmp_path):
    assert [start(tmp_path), start(tmp_path)] == [True, False]
    for pattern in "*.nbi", "*.nbc":
        (damaged,) = (tmp_path / "cache").rglob(pattern)
        damaged.write_bytes(b"")
        assert start(tmp_path)
    assert not start(tmp_path)


@pytest.mark.slow
def test_a_full_disk_stops_no_start(tmp_path):
    pytest.importorskip("resource")
    assert start(tmp_path, "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))\n")


@pytest.mark.parametrize("strategy", ["price", "centralized"])
@pytest.mark.parametrize("build", [lambda: chemical_site.build(4, 4), lambda: vehicles.build(3), steam_park.build])
def test_a_sample_compiles_no_loop_and_builds_no_ipopt(build, strategy, monkeypatch):
    monkeypatch.setattr("casadi.nlpsol", lambda *given: pytest.fail("Ipopt was built"))
    with (
        closed_loop(build(), strategy, None, False, None, {}) as loop,
        event.install_recorder("numba:compiler_lock") as compilations,
    ):
        statuses = {loop.step().status for _ in range(3)}
    assert statuses == {"converged"} and not compilations.buffer
