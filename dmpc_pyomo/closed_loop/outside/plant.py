"""What a simulator must offer to stand for the plant."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol, runtime_checkable


@runtime_checkable
class Plant(Protocol):
    """A simulator of your own, for `simulate(plant=...)`. Any object with these two methods is one.

    A run reads it at the start and after each sample. All values, and the time, are in the flowsheet's units.

    Example:
        ```python
        class Tank:
            level = 1.0

            def read(self):
                return {"tank.level": self.level}

            def advance(self, inputs, signals, duration):
                self.level += duration * (inputs["tank.pump"] - signals["tank.demand"])


        assert isinstance(Tank(), dmpc.Plant)
        ```
    """

    def read(self) -> Mapping[str, float]:
        """The measurements by name, as `Controller.step` takes them. One that is left out or NaN is missing.

        It may give the flowsheet's other variables too. They go into the run, and the controller is not told them.
        """

    def advance(self, inputs: dict[str, float], signals: dict[str, float], duration: float) -> object:
        """Let `duration` pass, which is one sample, while the inputs and the signals hold these values."""
