"""Calling the dmpc command in this process."""

import io
import shlex
import shutil
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import pytest

from dmpc_pyomo.cli import main
from dmpc_pyomo.report.figures import plot

DRYERS = Path(__file__).with_name("dryers.py")


def call(line, status=0):
    """What the command printed, with single spaces."""
    printed = io.StringIO()
    with redirect_stdout(printed), redirect_stderr(printed):
        found = main(shlex.split(line))
    assert found == status, printed.getvalue()
    return " ".join(printed.getvalue().split())


@pytest.fixture(autouse=True)
def desk(tmp_path, monkeypatch, request):
    """A working folder with dryers.py. Drawing takes most of a short run, so only a test of pictures draws."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    shutil.copy(DRYERS, tmp_path)
    if "pictures" not in request.node.name:
        blank = SimpleNamespace(savefig=Path.touch)
        for name in ("plot_run", "plot_solution", "plot_comparison"):
            monkeypatch.setattr(plot, name, lambda result: blank)
        monkeypatch.setattr("plotly.offline.get_plotlyjs", str)
