"""The flowsheet and its subsystems."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, IndexedBlock
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.var import IndexedVar

from dmpc_pyomo import _arguments as check
from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError, suggestion
from dmpc_pyomo.language.blocking import checked_control_horizon
from dmpc_pyomo.language.collocation import radau
from dmpc_pyomo.language.grid import SAMPLES, SECONDS, Clock, clock, time_symbol
from dmpc_pyomo.language.guards.hints import add_with_hints
from dmpc_pyomo.language.guards.solver_guard import GuardedBlock
from dmpc_pyomo.language.initializers import entry
from dmpc_pyomo.language.sizes import Tally, count_variables, entry_count

_RATES = ("sample_time", "horizon", "control_horizon")


class _MissingComponent(DmpcError, AttributeError):
    def __str__(self) -> str:
        # Worded only when shown: Pyomo probes blocks with hasattr all the time.
        block, name = self.args
        if name in ("time", "samples", "clock") and isinstance(block, Flowsheet):
            return "A steady-state flowsheet has no time. Give it a sample_time and a horizon."
        known = [component for component in block.component_map() if "." not in component]
        return f"'{block.name}' has no component '{name}'. {suggestion(name, known)}"


def _component_or_error(block: BlockData, name: str) -> Any:
    try:
        return BlockData.__getattr__(block, name)
    except AttributeError:
        if name.startswith("_"):
            raise
        raise _MissingComponent(block, name) from None


class Flowsheet(GuardedBlock, pyo.ConcreteModel):
    """A plant and its control problem. With no `sample_time` and `horizon` it is at steady state.

    `time` holds time 0 and the collocation points of the horizon. A rule's `k` is one of them, and `clock[k]` is
    the time since the start of the run. `samples` holds the ends of the samples alone. `scenario`, `steps` and
    `preview` are the defaults of `simulate` and of `dmpc run`. `time_unit`, such as "min" or a Pyomo unit, is the unit
    of `sample_time` and of all other times.

    Args:
        sample_time: The time between two moves.
        horizon: The samples predicted.
        collocation_points: The points in each sample at which the equations hold.
        control_horizon: The samples in which the inputs may move. By default they all may. A list, such as [1, 3, 4],
            gives the lengths of blocks over which they hold. The last holds to the end.
        name: What results call the plant.
        robust_horizon: The samples in which the scenario tree of its `Uncertain` parameters forks.

    Raises:
        DmpcError: An argument is out of range, or only one of `sample_time` and `horizon` is given.

    Example:
        ```python
        fs = dmpc.Flowsheet(sample_time=0.5, horizon=20, time_unit="min")
        ```
    """

    _chose_preview = False

    @check.known_options
    def __init__(
        self,
        sample_time: float | None = None,
        horizon: int | None = None,
        collocation_points: int = 3,
        *,
        control_horizon: int | Sequence[int] | None = None,
        name: str = "flowsheet",
        scenario: Any = None,
        steps: int | None = None,
        preview: bool | None = None,
        time_unit: Any = None,
        robust_horizon: int = 1,
    ) -> None:
        super().__init__(name=name)
        if preview not in (True, False, None):
            raise DmpcError(f"preview must be True or False, not {preview!r}.")
        self.preview = bool(preview)
        self._chose_preview = preview is not None
        self._time_unit = None if time_unit is None else time_symbol(time_unit)
        self._robust_horizon = check.whole_number("robust_horizon", robust_horizon, check.MAX_HORIZON)
        if self._robust_horizon > (most := horizon if check.is_number(horizon) and horizon else 1) > 0:
            raise DmpcError(f"robust_horizon ({robust_horizon}) is longer than the horizon ({most}). Shorten it.")
        self._variable_count = 0
        self.scenario = scenario
        self.steps = steps
        self._origin: Any = None  # the way back to the user's model, if decompose made this
        self._generated: list[str] = []
        self._grid: tuple[float, int, int, int | list[int]] | None = None
        if sample_time is None and horizon is None and control_horizon is None:
            return
        if sample_time is None or horizon is None:
            raise DmpcError("A flowsheet with time needs both sample_time and horizon.")
        period = check.positive("sample_time", sample_time)
        samples = check.whole_number("horizon", horizon, check.MAX_HORIZON)
        points = check.whole_number("collocation_points", collocation_points, check.MAX_COLLOCATION_POINTS)
        self._grid = (period, samples, points, checked_control_horizon(samples, control_horizon))
        times = [clock(sample + node, period) for sample in range(samples) for node in radau(points).nodes]
        self.time = pyo.Set(initialize=[0, *times], dimen=1, doc="Time 0 and every collocation point")

    @property
    def sample_time(self) -> float | None:
        return self._grid[0] if self._grid else None

    @property
    def horizon(self) -> int | None:
        return self._grid[1] if self._grid else None

    @property
    def collocation_points(self) -> int | None:
        return self._grid[2] if self._grid else None

    @property
    def control_horizon(self) -> int | list[int] | None:
        return self._grid[3] if self._grid else None

    @property
    def robust_horizon(self) -> int:
        return self._robust_horizon

    @property
    def time_unit(self) -> str | None:
        """The symbol of the unit of time, such as "s", "min" or "h", or None if none is declared."""
        return self._time_unit

    @property
    def time_unit_seconds(self) -> float | None:
        return SECONDS[self._time_unit] if self._time_unit else None

    def add_component(self, name: str, val: Any) -> None:
        add_with_hints(self, name, val)

    def __getattr__(self, name: str) -> Any:
        # Made on first use, so that a flowsheet pays for no clock that it does not read.
        if name == "clock" and self._grid:
            self.add_component(name, Clock(self.time))
            return self.component(name)
        if name == "samples" and self._grid:
            if self.component(SAMPLES) is None:
                ends = list(self.time)[self._grid[2] :: self._grid[2]]
                self.add_component(SAMPLES, pyo.Set(initialize=ends, dimen=1, doc="The end of every sample"))
            return self.component(SAMPLES)
        return _component_or_error(self, name)


def _refuse_assigned_rate(subsystem: Any, name: str, value: Any) -> None:
    """Nothing reads such an attribute. A component of that name, or a note of the value in force, does no harm."""
    if not (check.is_number(value) or isinstance(value, list | tuple | dict)):
        return
    declared = subsystem.parent_component()._rates[_RATES.index(name)]
    if not subsystem.is_indexed():
        if subsystem.component(name) is not None:
            return
        index = subsystem.index()
        declared = entry(declared, index if isinstance(index, tuple) else (index,))
    in_force = getattr(subsystem.model(), name, None) if declared is None else declared
    is_steady = getattr(subsystem.model(), "_grid", ()) is None
    if value != in_force and not is_steady:
        raise DmpcError(
            f"'{subsystem.name}.{name}' cannot be assigned, since that would have no effect. Give it where the "
            f"subsystem is declared: dmpc.Subsystem({name}={value!r})."
        )


class SubsystemData(GuardedBlock, BlockData):
    """One subsystem: a scalar `Subsystem`, or a member of an indexed one."""

    __getattr__ = _component_or_error

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _RATES:
            _refuse_assigned_rate(self, name, value)
        super().__setattr__(name, value)

    def add_component(self, name: str, val: Any) -> None:
        # The language's own variables count themselves, in whichever block they are.
        if type(val) is IndexedVar and _pyomo.is_dense(val) and not val.is_constructed():
            count_variables(val, self)
        add_with_hints(self, name, val)


class Subsystem(pyo.Block):
    """A Pyomo block that has its own controller.

    Args:
        *sets: Index sets, for several subsystems at once.
        rule: Fills in each block, as in Pyomo.
        sample_time: A multiple of the flowsheet's. This and the next two are a number, or a dict by index.
        horizon: In the subsystem's own samples.
        control_horizon: The samples in which its inputs may move, or a list of the lengths over which they hold.

    Raises:
        DmpcError: The sample time or a horizon does not fit the flowsheet's.

    Example:
        ```python
        fs.tank = dmpc.Subsystem(range(3), sample_time={2: 2})
        ```
    """

    _ComponentDataClass = SubsystemData

    def __new__(cls, *sets: Any, **options: Any) -> Subsystem:
        if cls is Subsystem:
            return object.__new__(_IndexedSubsystem if sets else _ScalarSubsystem)
        return object.__new__(cls)

    @check.known_options
    def __init__(
        self,
        *sets: Any,
        rule: Any = None,
        sample_time: Any = None,
        horizon: Any = None,
        control_horizon: Any = None,
        doc: str | None = None,
    ) -> None:
        members = check.whole_number("The number of subsystems", entry_count(sets), check.MAX_SUBSYSTEMS)
        if not sets:
            BlockData.__init__(self, component=self)
        pyo.Block.__init__(self, *sets, rule=rule, doc=doc)
        self._rates = (sample_time, horizon, control_horizon)
        self._tally = Tally(members)
        if not sets:
            _pyomo.members_of(self)[None] = self
            self._index = UnindexedComponent_index


class _ScalarSubsystem(SubsystemData, Subsystem):
    __init__ = Subsystem.__init__
    display = BlockData.display


class _IndexedSubsystem(Subsystem, IndexedBlock):
    def __setattr__(self, name: str, value: Any) -> None:
        if name in _RATES:
            _refuse_assigned_rate(self, name, value)
        super().__setattr__(name, value)
