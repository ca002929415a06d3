"""An FMU behind the flowsheet's names, units and time."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError, listing, require
from dmpc_pyomo.closed_loop.outside.needs import Needs
from dmpc_pyomo.closed_loop.signals import UndeclaredSignals

if TYPE_CHECKING:
    from dmpc_pyomo.closed_loop.outside.fmu.co_simulation import CoSimulation
    from dmpc_pyomo.closed_loop.outside.fmu.model_exchange import ModelExchange

_log = logging.getLogger("dmpc_pyomo")


class FmuPlant:
    """An FMU of FMI 2 or 3 as a `Plant`. It needs the extra `fmu`.

    Each run starts it anew, from its own initial states. Values are converted where both sides declare units, and
    time if the flowsheet has a `time_unit`. An FMU is a program, so use only one that you trust.

    Args:
        path: The .fmu file.
        names: The FMU's name for each of the flowsheet's, where they differ. None keeps apart two that agree.
        parameters: Values for the FMU's parameters and start values, by its names and in its units.
        interface: "model exchange" or "co-simulation". By default it is the first of those that the FMU has.
        step: The longest step of a co-simulation, in the FMU's time. By default, steps are shortened until that no
            longer changes the result.

    Raises:
        DmpcError: The file is no FMU that can run here, or it lacks one of those names.

    Example:
        ```py
        plant = dmpc.FmuPlant("unit.fmu", names={"tank.level": "h1", "tank.pump": "u"})
        run = dmpc.simulate(flowsheet, 100, plant=plant)
        ```
    """

    @check.known_options
    def __init__(
        self,
        path: str | PathLike[str],
        names: Mapping[str, str | None] | None = None,
        *,
        parameters: Mapping[str, float] | None = None,
        interface: str | None = None,
        step: float | None = None,
    ) -> None:
        require("fmpy", "fmu", "An FMU")
        from dmpc_pyomo.closed_loop.outside.fmu.archive import CO_SIMULATION, Archive
        from dmpc_pyomo.closed_loop.outside.fmu.wiring import own_wiring

        self._step = None if step is None else check.positive("step", step)
        if step is not None and interface not in (None, CO_SIMULATION):
            raise DmpcError("step is for a co-simulation. In model exchange the steps follow from the error.")
        self._archive = Archive(path, interface if step is None else CO_SIMULATION)
        self._names = _as_dict("names", names)
        self._parameters = self._archive.start_values(_as_dict("parameters", parameters))
        self._wiring = own_wiring(self._archive, self._names)
        self._running: CoSimulation | ModelExchange | None = None

    def read(self) -> dict[str, float]:
        """The measurements. Until a run has matched it with a flowsheet, they are its outputs, states and `names`."""
        wires = self._wiring.read
        values = self._started().get([wire.variable for wire in wires.values()])
        return {name: wire.from_fmu(value) for (name, wire), value in zip(wires.items(), values, strict=True)}

    def advance(self, inputs: Mapping[str, float], signals: Mapping[str, float], duration: float) -> None:
        """Let `duration` pass. Signals that the FMU does not have, such as set-points, are passed over."""
        length = check.positive("duration", duration) * self._wiring.time_factor
        self._started().advance(self._wiring.to_fmu(inputs, signals), length)

    def close(self) -> None:
        """Unload the FMU and delete its temporary files, which otherwise happens when this object goes."""
        if self._running is not None:
            self._running.close()
        self._running = None

    def __repr__(self) -> str:
        return f"<FmuPlant of {self._archive.path.name!r}, by {self._archive.interface}>"

    def _other_inputs(self, known: list[str]) -> UndeclaredSignals:
        """Its inputs that a flowsheet with these names does not set."""
        from dmpc_pyomo.closed_loop.outside.fmu.wiring import other_inputs, readable_unit

        others = other_inputs(self._archive, self._names, known)
        values = {one.name: self._parameters.get(one, one.start) for one in others}
        units = {one.name: unit for one in others if (unit := readable_unit(one))}
        return UndeclaredSignals(values, units)

    def _warn_of_idle(self, inputs: list[str]) -> None:
        """Those that no scenario gives may have been forgotten in `names`."""
        idle = [name for name in inputs if self._archive.variables[name] not in self._parameters]
        if idle:
            _log.warning(
                "%s has the input %s, which no input or signal of the flowsheet sets. Such an input keeps its start "
                "value. Put it in names, or give it a value in the scenario or in parameters.",
                *(self._archive.label, listing(idle)),
            )

    def _start_for(self, needs: Needs) -> None:
        from dmpc_pyomo.closed_loop.outside.fmu.wiring import wiring_for

        self.close()
        kept = [one for one in self._parameters if one.name not in needs.undeclared]
        self._wiring = wiring_for(self._archive, self._names, needs, kept)
        self._started()

    def _started(self) -> CoSimulation | ModelExchange:
        from dmpc_pyomo.closed_loop.outside.fmu.archive import CO_SIMULATION
        from dmpc_pyomo.closed_loop.outside.fmu.co_simulation import CoSimulation
        from dmpc_pyomo.closed_loop.outside.fmu.model_exchange import ModelExchange

        if self._running is None:
            wiring = self._wiring
            values = self._parameters | wiring.initial
            if self._archive.interface == CO_SIMULATION:
                watched = [wire.variable for wire in wiring.read.values()]
                self._running = CoSimulation(self._archive, wiring.start_time, values, watched, self._step)
            else:
                self._running = ModelExchange(self._archive, wiring.start_time, values)
        return self._running


def _as_dict(option: str, given: Mapping | None) -> dict:
    if given is not None and not isinstance(given, Mapping):
        raise DmpcError(f"{option} must be a dict, not a {type(given).__name__}.")
    return dict(given or {})
