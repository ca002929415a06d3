"""A restored controller gives the moves of the one that was saved."""

from pathlib import Path

import pytest
from unusual_plants import fans, tanks

import dmpc_pyomo as dmpc

STORED = Path(__file__).parents[1] / "data" / "checkpoint_format_1.json"


def moves(controller, samples):
    return [controller.step({"tank[0].level": 1 + 0.1 * k, "tank[1].level": 1.2}) for k in samples]


def running(strategy="price"):
    controller = dmpc.Controller(tanks(), strategy)
    controller.step({"tank[0].level": 1, "tank[1].level": 1}, {"tank[0].target": 1.8})
    moves(controller, range(2))
    return controller


@pytest.mark.parametrize("strategy", ["price", "admm", "centralized", "decentralized"])
def test_the_moves_after_a_restore_are_the_same_bit_for_bit(strategy, tmp_path):
    original, restored = running(strategy), dmpc.Controller(tanks(), strategy)
    original.save(tmp_path / "state.json")
    restored.restore(tmp_path / "state.json")
    assert moves(restored, range(2, 5)) == moves(original, range(2, 5))


def test_a_stored_checkpoint_of_format_1_opens():
    restored = dmpc.Controller(tanks())
    restored.restore(STORED)
    for found, expected in zip(moves(restored, range(2, 5)), moves(running(), range(2, 5)), strict=True):
        assert found.inputs == pytest.approx(expected.inputs, abs=1e-5)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text.replace('"sample": 3', '"sample": 4'), "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "from a later version"),
    ],
)
def test_a_bad_file_is_refused(spoil, message, tmp_path):
    (tmp_path / "state.json").write_text(spoil(STORED.read_text()))
    with pytest.raises(dmpc.DmpcError, match=message):
        dmpc.Controller(tanks()).restore(tmp_path / "state.json")


def test_a_checkpoint_of_something_else_is_refused():
    with pytest.raises(dmpc.DmpcError, match="another flowsheet"):
        dmpc.Controller(fans()).restore(STORED)
    with pytest.raises(dmpc.DmpcError, match="strategy 'price'"):
        dmpc.Controller(tanks(), "admm").restore(STORED)


def test_another_kind_of_file_is_not_overwritten(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(dmpc.DmpcError, match="something other than a checkpoint"):
        dmpc.Controller(tanks()).save(tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "mine"
