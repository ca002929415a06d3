"""The variables and signals of a subsystem."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.param import IndexedParam, ScalarParam
from pyomo.core.base.var import IndexedVar, ScalarVar

from dmpc_pyomo import _arguments as check
from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.grid import end_of, flowsheet_of, sample_of
from dmpc_pyomo.language.initializers import bounds_initializer, course_of, initializer
from dmpc_pyomo.language.initializers import entry as entry
from dmpc_pyomo.language.sizes import check_entries, count_variables
from dmpc_pyomo.language.softness import MayGiveWay
from dmpc_pyomo.language.strays import noted


def declare_beside(component: Any, suffix: str, companion: Any) -> Any:
    """Declare a companion next to a component, so that it is printed and cloned with it."""
    component.parent_block().add_component(f"{component.getname(fully_qualified=False)}.{suffix}", companion)
    return companion


class _Variable(pyo.Var):
    def _declare(self, sets: tuple[Any, ...], initial: Any, bounds: Any, **options: Any) -> None:
        check_entries(sets)
        self._initial = initializer(initial, sets)
        self._delayed: dict[float, Any] = {}  # companions, by their delay in samples
        base = IndexedVar if sets else ScalarVar
        base.__init__(self, *sets, initialize=self._initial, bounds=bounds_initializer(bounds, sets), **options)

    def construct(self, data: Any = None) -> None:
        if not self.is_constructed():
            count_variables(self, self.parent_block())
        super().construct(data)

    def __getitem__(self, index: Any) -> Any:
        """Rules spend much of their time here, and Pyomo's own way to a member that exists is two calls longer."""
        try:
            return _pyomo.members_of(self)[index]
        except (KeyError, TypeError):
            pass
        return super().__getitem__(index)

    def _require_time(self) -> None:
        first = next(iter(self.index_set().subsets()), None) if self.is_indexed() else None
        root = self.model()
        if root is not None and hasattr(root, "_grid") and (first is None or first is not root.component("time")):
            raise DmpcError(
                f"'{self.name}' must have the flowsheet's time as its first index: {type(self).__name__}(fs.time, "
                "...). At steady state, use a plain Var."
            )


class State(MayGiveWay, _Variable, IndexedVar):
    """A variable that is measured at time 0 and has an equation of motion.

    `dot[k]` is its derivative, and `previous[k]` its value at the start of k's sample.

    Args:
        *sets: The flowsheet's time, then any further index sets.
        initial: A number, or a dict or a rule by the indices after time.
        bounds: The pair (lower, upper), in which None is no bound and a `Signal` is a bound that changes. A dict or a
            rule gives one for each index.
        units: A Pyomo unit, for plots and scenarios.
        soft: Whether its bounds give way when they cannot hold. A number is the cost of one unit of violation.
        rank: Makes the bounds soft, with a priority. Rank 1 is broken as little as it can be, then rank 2, and only
            then does the cost count. This and `soft` may be dicts by the indices after time.
        discrete: Whether an equation gives it from `previous`, with no derivative.
        measured: If False, the controller predicts it instead of reading it.
        doc: As in Pyomo.

    Raises:
        DmpcError: `initial` is missing, or an option is unknown or out of range.

    Example:
        ```python
        b.level = dmpc.State(t, initial=1, bounds=(0, 4))
        b.drain = pyo.Constraint(t, rule=lambda b, k: b.level.dot[k] == -0.1 * b.level[k])
        ```
    """

    @noted
    @check.known_options
    def __init__(
        self,
        *sets: Any,
        initial: Any = None,
        bounds: Any = None,
        soft: Any = False,
        rank: Any = None,
        discrete: bool = False,
        measured: bool = True,
        units: Any = None,
        doc: str | None = None,
    ) -> None:
        if not sets:
            raise DmpcError("A State needs time: State(fs.time, initial=...). At steady state, use a Var.")
        self._declare(sets, initial, bounds, units=units, doc=doc)
        self._declare_softness(soft, rank)
        self._discrete = discrete
        self._measured = measured
        self._companions: dict[str, Any] = {}

    def construct(self, data: Any = None) -> None:
        if not self.is_constructed():
            self._require_time()

        def is_news(record: logging.LogRecord) -> bool:
            """A state may start outside a soft bound, of which Pyomo would warn at every point."""
            return not (self._has_soft_member and getattr(record, "id", None) == "W1002")

        pyomo_log = logging.getLogger("pyomo.core")
        pyomo_log.addFilter(is_news)
        try:
            super().construct(data)
        finally:
            pyomo_log.removeFilter(is_news)

    def _structure(self, index: tuple[Any, ...]) -> Hashable | None:
        """The options that shape its subsystem's problem, or None if that is to be like no other subsystem's."""
        softness = self._softness(index)
        return bool(softness.penalty), bool(softness.rank), bool(self._discrete)

    def _companion(self, suffix: str, initial: Any, units: Any) -> Any:
        if suffix not in self._companions:
            variable = pyo.Var(*self.index_set().subsets(), initialize=initial, units=units)
            self._companions[suffix] = declare_beside(self, suffix, variable)
        return self._companions[suffix]

    @property
    def dot(self) -> Any:
        if self._discrete:
            raise DmpcError(f"'{self.name}' is discrete and has no derivative. Use its `previous` value.")
        return self._companions["dot"] if "dot" in self._companions else self._companion("dot", 0, self._rate_units())

    def _rate_units(self) -> Any:
        units = self.get_units()
        time_unit = getattr(self.model(), "_time_unit", None)
        return None if units is None or time_unit is None else units / getattr(pyo.units, time_unit)

    @property
    def previous(self) -> Any:
        return self._companion("previous", self._initial, self.get_units())


class Input(_Variable):
    """A decision, held over each sample. `initial` is the value applied before time 0.

    `move_weight` and `rate_limit` act on the change from the sample before, and can be assigned between
    samples. `memory` is how many samples `past` can look back.

    Args:
        *sets: The flowsheet's time, then any further index sets. A steady-state flowsheet has no time.
        initial: A number, or a dict or a rule by the indices after time.
        bounds: The pair (lower, upper), in which None is no bound and a `Signal` is a bound that changes. A dict or a
            rule gives one for each index.
        units: A Pyomo unit, for plots and scenarios.
        move_weight: The weight of the squared change from the sample before.
        rate_limit: The largest such change.
        domain: `pyo.Binary` for an input that is on or off, and `pyo.Integers` for one that has stages.
        min_on: Once it or a stage is switched on, it stays on for so many of its subsystem's samples.
        min_off: The same once it is switched off.

    Raises:
        DmpcError: An option is unknown or out of range.

    Example:
        ```python
        b.pump = dmpc.Input(t, initial=0.5, bounds=(0, 2), move_weight=0.1, rate_limit=0.2)
        ```
    """

    def __new__(cls, *sets: Any, **options: Any) -> Input:
        return object.__new__((_IndexedInput if sets else _ScalarInput) if cls is Input else cls)

    @noted
    @check.known_options
    def __init__(
        self,
        *sets: Any,
        initial: Any = None,
        bounds: Any = None,
        move_weight: Any = 0.0,
        rate_limit: Any = None,
        memory: int = 1,
        domain: Any = pyo.Reals,
        min_on: Any = None,
        min_off: Any = None,
        units: Any = None,
        doc: str | None = None,
    ) -> None:
        self._declare(sets, initial, bounds, domain=domain, units=units, doc=doc)
        self.move_weight = move_weight
        self.rate_limit = rate_limit
        self._memory = check.whole_number("memory", memory, check.MAX_HORIZON)
        self._history: Any = None
        self._least_times = {"min_on": min_on, "min_off": min_off}
        if not any(isinstance(one, Mapping) for one in (min_on, min_off)):
            self._dwell(())

    def _dwell(self, index: tuple[Any, ...]) -> tuple[int, ...]:
        """The minimum on and off times of one member."""
        declared = {name: entry(given, index) for name, given in self._least_times.items()}
        return tuple(
            0 if samples is None else check.whole_number(name, samples, check.MAX_HORIZON, least=0)
            for name, samples in declared.items()
        )

    def _structure(self, index: tuple[Any, ...]) -> Hashable | None:
        """The rows of a minimum time depend on the input's bounds, which are numbers."""
        return None if max(self._dwell(index)) > 1 else ()

    def past(self, time: float, samples: int, *index: Any) -> Any:
        """The input that was applied so many samples before the sample of `time`."""
        if not check.is_number(samples) or samples % 1:
            raise DmpcError(
                f"'{self.name}' can look back whole samples only, not {samples!r}. Use dmpc.delayed, whose delay is "
                "in units of time and of any length."
            )
        if not 0 <= samples <= self._memory:
            raise DmpcError(
                f"'{self.name}' remembers {self._memory} samples, so it cannot look back {samples}. Raise its `memory`."
            )
        flowsheet = self.model()
        sample = sample_of(flowsheet, time) - int(samples)
        if sample >= 0:
            return self[end_of(flowsheet, sample), *index]
        if self._history is None:
            others = list(self.index_set().subsets())[1:]
            history = pyo.Param(pyo.PositiveIntegers, *others, mutable=True, units=self.get_units())
            self._history = declare_beside(self, "past", history)
            self._fill_history(1)
        return self._history[-sample, *index]

    def _remember(self, samples: int) -> None:
        """Raise `memory` to at least so many samples."""
        known = self._memory
        self._memory = max(self._memory, samples)
        if self._history is not None and samples > known:
            self._fill_history(known + 1)

    def _fill_history(self, first_lag: int) -> None:
        starts = [((), self[0])] if self.dim() == 1 else [(key[1:], u) for key, u in self.items() if key[0] == 0]
        check_entries((range(self._memory), starts))
        for lag in range(first_lag, self._memory + 1):
            for rest, member in starts:
                self._history[lag, *rest] = member.value or 0.0


class _IndexedInput(Input, IndexedVar):
    pass


class _ScalarInput(Input, ScalarVar):
    pass


class Interaction(_Variable):
    """A subsystem's own copy of a neighbour's quantity. One `Link` gives it its source.

    Args:
        *sets: The flowsheet's time, then any further index sets. A steady-state flowsheet has no time.
        initial: A number, or a dict or a rule by the indices after time.
        bounds: The pair (lower, upper), in which None is no bound and a `Signal` is a bound that changes. A dict or a
            rule gives one for each index.
        units: A Pyomo unit, for plots and scenarios.
        uncoordinated: What a decentralized controller assumes of it. "hold" keeps its present value. "nominal" keeps
            that for one sample, and then takes `initial` or the source's initial value.

    Raises:
        DmpcError: An option is unknown or out of range.

    Example:
        ```python
        b.inflow = dmpc.Interaction(t)
        ```
    """

    def __new__(cls, *sets: Any, **options: Any) -> Interaction:
        return object.__new__((_IndexedInteraction if sets else _ScalarInteraction) if cls is Interaction else cls)

    @noted
    @check.known_options
    def __init__(
        self,
        *sets: Any,
        initial: Any = None,
        bounds: Any = None,
        uncoordinated: str = "hold",
        units: Any = None,
        doc: str | None = None,
    ) -> None:
        self._declare(sets, initial, bounds, units=units, doc=doc)
        self._uncoordinated = check.one_of("uncoordinated assumption", uncoordinated, ("hold", "nominal"))


class _IndexedInteraction(Interaction, IndexedVar):
    pass


class _ScalarInteraction(Interaction, ScalarVar):
    pass


class Signal(pyo.Param):
    """A set-point, disturbance or forecast: known to the controller, and held over each sample.

    `initial` is a number, a sequence with a value a sample, a Series with a time index, or a rule of time. A rule is
    taken at the end of each sample, by the clock, so it goes on past the first horizon. With further indices it is
    a dict of those, or a sequence with one for each index.

    Args:
        *sets: The flowsheet's time, then any further index sets. A steady-state flowsheet has no time.
        initial: Its values, as above.
        units: A Pyomo unit, for plots and scenarios.

    Raises:
        DmpcError: `initial` is missing, or does not fit the indices.

    Example:
        ```python
        b.target = dmpc.Signal(t, initial=[1, 1, 2])
        ```
    """

    def __new__(cls, *sets: Any, **options: Any) -> Signal:
        return object.__new__((_IndexedSignal if sets else _ScalarSignal) if cls is Signal else cls)

    @noted
    @check.known_options
    def __init__(self, *sets: Any, initial: Any = 0.0, units: Any = None, doc: str | None = None) -> None:
        base = IndexedParam if sets else ScalarParam
        check_entries(sets)
        self._course = course_of(initial, sets)
        self._delayed: dict[float, Any] = {}  # companions, by their delay in samples
        initial = self._course.initializer() if self._course else initializer(initial, sets)
        base.__init__(self, *sets, initialize=initial, mutable=True, within=pyo.Any, units=units, doc=doc)

    def construct(self, data: Any = None) -> None:
        if not self.is_constructed():
            count_variables(self, self.parent_block())
        super().construct(data)


class _IndexedSignal(Signal, IndexedParam):
    def __setitem__(self, index: Any, value: Any) -> None:
        """A sample's value is read at its end, so a value for a time inside the sample is put there too."""
        super().__setitem__(index, value)
        time, *rest = index if isinstance(index, tuple) else (index,)
        flowsheet = flowsheet_of(next(iter(self.index_set().subsets()))) if self.is_constructed() else None
        if flowsheet is not None and check.is_number(time) and time:
            super().__setitem__((end_of(flowsheet, sample_of(flowsheet, time)), *rest), value)


class _ScalarSignal(Signal, ScalarParam):
    pass
