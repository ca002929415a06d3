"""A solve leaves Ctrl-C, standard output, the garbage collector and the BLAS threads to the user's program."""

import gc
import subprocess
import sys
import threading

import pyomo.environ as pyo
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dmpc_pyomo as dmpc

ON_OFF = """
import os, signal, sys, threading, time
import pyomo.environ as pyo
import dmpc_pyomo as dmpc

signal.signal(signal.SIGINT, signal.default_int_handler)

def build(horizon):
    fs = dmpc.Flowsheet(1, horizon, 1)
    fs.tank = b = dmpc.Subsystem()
    b.level = dmpc.State(fs.time, initial=0, discrete=True)
    b.pump = dmpc.Input(fs.time, initial=0, domain=pyo.Binary)
    b.law = pyo.Constraint(fs.time, rule=lambda b, k: b.level[k] == 0.8 * b.level.previous[k] + b.pump[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.level[k] - 1.3) ** 4)
    return fs

def press_ctrl_c():
    try:
        signal.raise_signal(signal.SIGINT)
        time.sleep(1)
    except KeyboardInterrupt:
        print("interrupted", end=" ")
"""


def printed_by(script):
    """Bonmin's process shares the standard error, so this also waits until that has ended."""
    done = subprocess.run([sys.executable, "-c", ON_OFF + script], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout.split()


@pytest.mark.slow
def test_ctrl_c_works_after_a_search_by_bonmin():
    script = """
for _ in range(2):
    print(dmpc.solve(build(4), "centralized").converged)
    press_ctrl_c()
"""
    assert printed_by(script) == ["True", "interrupted"] * 2


@pytest.mark.slow
def test_the_user_prints_and_presses_ctrl_c_during_a_search_that_overran():
    script = """
output = sys.stdout
controller = dmpc.Controller(build(60), "centralized")
for number in range(10):
    controller.step({"tank.level": 0.1 * number}, deadline=0.1)
    print(number, sys.stdout is output)
    press_ctrl_c()
"""
    assert printed_by(script) == [word for number in range(10) for word in (str(number), "True", "interrupted")]


def blas_threads():
    return [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]


def test_a_solve_that_overruns_gives_back_the_garbage_collector_and_the_blas_threads():
    has_started = threading.Event()
    may_end = threading.Event()
    solving = []

    class Hangs(dmpc.Strategy):
        def coordinate(self, rounds):
            solving.append(threading.current_thread())
            has_started.set()
            may_end.wait(60)

    fs = dmpc.Flowsheet(sample_time=1, horizon=2)
    fs.room = b = dmpc.Subsystem()
    b.T = dmpc.State(fs.time, initial=15)
    b.heat = dmpc.Input(fs.time, initial=0, bounds=(0, 3))
    b.balance = pyo.Constraint(fs.time, rule=lambda b, k: b.T.dot[k] == b.heat[k] - 0.1 * b.T[k])
    b.cost = dmpc.Cost(fs.time, rule=lambda b, k: (b.T[k] - 21) ** 2)
    controller = dmpc.Controller(fs, Hangs())
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        if max(before, default=1) == 1:
            pytest.skip("this BLAS has no threads")
        try:
            assert controller.step({"room.T": 15}, deadline=0.2).status != "converged"
            assert has_started.wait(30)
            assert gc.isenabled()
            assert blas_threads() == before
        finally:
            may_end.set()
        solving[0].join(30)
        assert gc.isenabled()
        assert blas_threads() == before
