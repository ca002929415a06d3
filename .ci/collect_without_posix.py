"""Collects the tests with what Windows lacks taken away: fork, some signals, and some modules."""

import multiprocessing
import signal
import sys

import distributed  # noqa: F401 - like the next two, it picks its own ways by the platform, so it must come first
import playwright.sync_api  # noqa: F401
import pytest

import dmpc_pyomo.cli  # noqa: F401

get_context = multiprocessing.get_context


def spawn_only(method=None):
    if method not in (None, "spawn"):
        raise ValueError(f"cannot find context for {method!r}")
    return get_context("spawn")


multiprocessing.get_context = spawn_only
multiprocessing.get_all_start_methods = lambda: ["spawn"]
for name in ("SIGALRM", "SIGCONT", "SIGHUP", "SIGKILL", "SIGSTOP", "SIGUSR1"):
    delattr(signal, name)
sys.modules |= dict.fromkeys(["fcntl", "resource"])
sys.exit(pytest.main(["--collect-only", "-qqq", "-p", "no:cacheprovider"]))
