"""Files and folders that another process has, as on Windows. Its conditions are simulated."""

import math
import os
import signal
import sys
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest

import dmpc_pyomo as dmpc
from dmpc_pyomo.cli.interrupts import stop_requests
from dmpc_pyomo.files.checkpoint import read_checkpoint, write_checkpoint
from dmpc_pyomo.files.formats import folder_lock
from dmpc_pyomo.files.formats.folder_lock import FolderLock
from dmpc_pyomo.files.formats.folders import atomic_folder, check_destination, new_draft, remove_drafts


@pytest.mark.parametrize("platform", sorted({sys.platform, "win32"}))
def test_a_folder_has_one_holder_at_a_time(tmp_path, monkeypatch, platform):
    monkeypatch.setattr(folder_lock, "sys", SimpleNamespace(platform=platform))
    first, second = FolderLock(tmp_path), FolderLock(tmp_path)
    assert [first.take(), first.take(), second.take()] == [True, True, False]
    assert check_destination(tmp_path) and (platform == "win32") == any(tmp_path.iterdir())
    first.release()
    assert [second.take(), first.take()] == [True, False]
    second.release()


def scanner(monkeypatch, denials):
    """Each renaming is denied so many times."""
    counts = Counter()

    def denying(move):
        def denied(path, target):
            counts[path] += 1
            if counts[path] <= denials:
                raise PermissionError(13, "Access is denied")
            return move(path, target)

        return denied

    for name in ("replace", "rename"):
        monkeypatch.setattr(Path, name, denying(getattr(Path, name)))


def test_a_checkpoint_that_is_being_read_is_replaced_a_moment_later(tmp_path, monkeypatch):
    write_checkpoint(tmp_path / "state.json", {"sample": 1})
    scanner(monkeypatch, 3)
    write_checkpoint(tmp_path / "state.json", {"sample": 2})
    assert read_checkpoint(tmp_path / "state.json") == {"sample": 2}


@pytest.mark.slow
def test_a_checkpoint_that_stays_open_is_kept_and_named(tmp_path, monkeypatch):
    write_checkpoint(tmp_path / "state.json", {"sample": 1})
    scanner(monkeypatch, math.inf)
    with pytest.raises(dmpc.DmpcError, match="state.json': Access is denied"):
        write_checkpoint(tmp_path / "state.json", {"sample": 2})
    assert read_checkpoint(tmp_path / "state.json") == {"sample": 1} and len(list(tmp_path.iterdir())) == 1


def test_a_folder_that_is_being_scanned_is_saved(tmp_path, monkeypatch):
    scanner(monkeypatch, 1)
    with atomic_folder(tmp_path, "run") as draft:
        (draft / "table.csv").write_text("1")
    assert (tmp_path / "table.csv").read_text() == "1"


def test_the_drafts_of_a_killed_process_are_removed_and_nothing_else(tmp_path):
    folder, file = new_draft(tmp_path), new_draft(tmp_path)
    folder.mkdir()
    for path in (folder / "half.csv", file, tmp_path / "mine.txt"):
        path.touch()
    os.utime(file, (0, 0))
    remove_drafts(tmp_path, older_than=3600)
    assert folder.exists() and not file.exists()
    remove_drafts(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.txt"]


def test_ctrl_break_asks_a_service_to_stop(monkeypatch):
    if not hasattr(signal, "SIGBREAK"):
        monkeypatch.setattr(signal, "SIGBREAK", signal.SIGWINCH, raising=False)  # which does no harm if it is missed
    with stop_requests() as asked:
        signal.raise_signal(signal.SIGBREAK)
        assert asked.is_set()
