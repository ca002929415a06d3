"""The variables and signals of a subsystem."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.param import IndexedParam, ScalarParam
from pyomo.core.base.var import IndexedVar, ScalarVar

from dmpc_pyomo import _arguments as check
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.language.flowsheet import entry_count


def entry(declared: Any, index: tuple[Any, ...]) -> Any:
    """The value for one index, of an option that is a single value or a dict by index."""
    if not isinstance(declared, Mapping):
        return declared
    return declared.get(index[0] if len(index) == 1 else index)


def _without_time(declared: Any, sets: tuple[Any, ...]) -> Any:
    """A Pyomo initializer from a dict or a rule that may leave the time index out."""
    if not sets or not (isinstance(declared, Mapping) or inspect.isroutine(declared)):
        return declared

    def rule(block: Any, *index: Any) -> Any:
        if not isinstance(declared, Mapping):
            skips_time = len(inspect.signature(declared).parameters) == len(index)
            variadic = inspect.getfullargspec(declared).varargs is not None
            return declared(block, *(index[1:] if skips_time and not variadic else index))
        for key in (index, index[1:]):
            key = key[0] if len(key) == 1 else key
            if key in declared:
                return declared[key]
        raise DmpcError(f"A dict of values in '{block.name}' has no entry for the index {index!r}. Add it.")

    return rule


def _checked(sets: tuple[Any, ...]) -> tuple[Any, ...]:
    check.whole_number("The size of a component", entry_count(sets), check.MAX_COMPONENT_ENTRIES, least=0)
    return sets


def soft_option(soft: Any) -> bool | float:
    return soft if isinstance(soft, bool) else check.positive("soft (True, or a penalty)", soft)


class _Variable(pyo.Var):
    def _declare(self, sets: tuple[Any, ...], initial: Any, bounds: Any, units: Any, doc: str | None) -> None:
        if isinstance(bounds, Mapping) or inspect.isroutine(bounds):
            bounds = _without_time(bounds, sets)
        elif bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            raise DmpcError(f"bounds must be (lower, upper), with None for no bound, not {bounds!r}.")
        self._initial = _without_time(initial, sets)
        base = IndexedVar if sets else ScalarVar
        base.__init__(self, *_checked(sets), initialize=self._initial, bounds=bounds, units=units, doc=doc)

    def _sibling(self, suffix: str, component: Any) -> Any:
        """Declare a companion next to this variable, so that it is printed and cloned with it."""
        self.parent_block().add_component(f"{self.getname(fully_qualified=False)}.{suffix}", component)
        return component

    def _require_time(self) -> None:
        first = next(iter(self.index_set().subsets()), None) if self.is_indexed() else None
        root = self.model()
        if root is not None and hasattr(root, "_grid") and (first is None or first is not root.component("time")):
            raise DmpcError(
                f"'{self.name}' must have the flowsheet's time as its first index: {type(self).__name__}(fs.time, "
                "...). At steady state, use a plain Var."
            )


class State(_Variable, IndexedVar):
    """A variable that is measured at time 0 and has an equation of motion.

    `dot[k]` is its derivative and `previous[k]` its value at the start of k's sample. A `discrete` state
    has no derivative: an equation gives it from `previous`. With `soft`, its bounds give way when they
    cannot hold. A state that is not `measured` is predicted by the controller.
    """

    @check.known_options
    def __init__(
        self,
        *sets: Any,
        initial: Any = None,
        bounds: Any = None,
        soft: bool | float = False,
        discrete: bool = False,
        measured: bool = True,
        units: Any = None,
        doc: str | None = None,
    ) -> None:
        if not sets:
            raise DmpcError("A State needs time: State(fs.time, initial=...). At steady state, use a Var.")
        self._declare(sets, initial, bounds, units, doc)
        self._soft, self._discrete, self._measured = soft_option(soft), discrete, measured
        self._companions: dict[str, Any] = {}

    def construct(self, data: Any = None) -> None:
        if not self._constructed:
            self._require_time()
        super().construct(data)

    def _companion(self, suffix: str, initial: Any, units: Any) -> Any:
        if suffix not in self._companions:
            variable = pyo.Var(*self.index_set().subsets(), initialize=initial, units=units)
            self._companions[suffix] = self._sibling(suffix, variable)
        return self._companions[suffix]

    @property
    def dot(self) -> Any:
        if self._discrete:
            raise DmpcError(f"'{self.name}' is discrete and has no derivative. Use its `previous` value.")
        return self._companion("dot", 0, None)

    @property
    def previous(self) -> Any:
        return self._companion("previous", self._initial, self.get_units())


class Input(_Variable):
    """A decision, held over each sample. `initial` is the value applied before time 0.

    `move_weight` and `rate_limit` act on the change from the sample before, and can be assigned between
    samples. `memory` is how many samples `past` can look back.
    """

    def __new__(cls, *sets: Any, **options: Any) -> Input:
        return object.__new__((_IndexedInput if sets else _ScalarInput) if cls is Input else cls)

    @check.known_options
    def __init__(
        self,
        *sets: Any,
        initial: Any = None,
        bounds: Any = None,
        move_weight: Any = 0.0,
        rate_limit: Any = None,
        memory: int = 1,
        units: Any = None,
        doc: str | None = None,
    ) -> None:
        self._declare(sets, initial, bounds, units, doc)
        self.move_weight, self.rate_limit = move_weight, rate_limit
        self._memory = check.whole_number("memory", memory, check.MAX_HORIZON)
        self._history: Any = None

    def past(self, time: float, samples: int, *index: Any) -> Any:
        """The input that was applied so many samples before the sample of `time`."""
        if not 0 <= samples <= self._memory:
            raise DmpcError(
                f"'{self.name}' remembers {self._memory} samples, so it cannot look back {samples}. Raise its `memory`."
            )
        grid, points = self.model().time, self.model().collocation_points
        sample = max(grid.ord(time) - 2, 0) // points - samples
        if sample >= 0:
            return self[grid.at((sample + 1) * points + 1), *index]
        if self._history is None:
            lags = pyo.RangeSet(self._memory)
            history = pyo.Param(
                lags,
                *list(self.index_set().subsets())[1:],
                mutable=True,
                units=self.get_units(),
                initialize=lambda block, lag, *rest: self[0, *rest].value or 0.0,
            )
            self._history = self._sibling("past", history)
        return self._history[-sample, *index]


class _IndexedInput(Input, IndexedVar):
    pass


class _ScalarInput(Input, ScalarVar):
    pass


class Interaction(_Variable):
    """A subsystem's own copy of a neighbour's quantity. One `Link` gives it its source.

    `uncoordinated` is what a decentralized controller assumes of it: "hold" keeps its present value, and
    "nominal" keeps that for one sample and takes `initial` (or the source's initial value) after.
    """

    def __new__(cls, *sets: Any, **options: Any) -> Interaction:
        return object.__new__((_IndexedInteraction if sets else _ScalarInteraction) if cls is Interaction else cls)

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
        self._declare(sets, initial, bounds, units, doc)
        self._uncoordinated = check.one_of("uncoordinated assumption", uncoordinated, ("hold", "nominal"))


class _IndexedInteraction(Interaction, IndexedVar):
    pass


class _ScalarInteraction(Interaction, ScalarVar):
    pass


class Signal(pyo.Param):
    """A set-point, disturbance or forecast: known to the controller, and held over each sample."""

    def __new__(cls, *sets: Any, **options: Any) -> Signal:
        return object.__new__((_IndexedSignal if sets else _ScalarSignal) if cls is Signal else cls)

    @check.known_options
    def __init__(self, *sets: Any, initial: Any = 0.0, units: Any = None, doc: str | None = None) -> None:
        base = IndexedParam if sets else ScalarParam
        initial = _without_time(initial, sets)
        base.__init__(self, *_checked(sets), initialize=initial, mutable=True, within=pyo.Any, units=units, doc=doc)


class _IndexedSignal(Signal, IndexedParam):
    pass


class _ScalarSignal(Signal, ScalarParam):
    pass
