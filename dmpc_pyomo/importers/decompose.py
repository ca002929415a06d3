"""From a plain Pyomo model to a flowsheet."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.block import BlockData

from dmpc_pyomo import _arguments as check
from dmpc_pyomo import _pyomo
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.importers.dynamic.sampling import sampling_of, time_set
from dmpc_pyomo.importers.origin import Origin
from dmpc_pyomo.importers.read.request import DecomposeArguments, as_list
from dmpc_pyomo.language.flowsheet import Flowsheet


@check.known_options
def decompose(
    model: Any,
    subsystems: Any = None,
    *,
    parts: int | None = None,
    time: Any = None,
    inputs: Any = None,
    sample_time: float | None = None,
    horizon: int | None = None,
    collocation_points: int | None = None,
    control_horizon: int | None = None,
    move_weight: Any = None,
    rate_limit: Any = None,
    signals: Any = None,
    scenario: Any = None,
    steps: int | None = None,
) -> Flowsheet:
    """Make a flowsheet that stands for a plain Pyomo model. `solve` loads its answer into the model's own variables.

    Args:
        model: A Pyomo model with one active objective.
        subsystems: A list of blocks or of lists of blocks, or a dict of them by name. The model itself stands for
            all that is in no other subsystem. Without it the model is cut, and the flowsheet's `partition` says how.
        parts: Into how many parts it is cut. By default it is 2, or 1 where a cut would not serve.
        time: The time set of a pyomo.dae model. The arguments after `inputs` are for such models.
        inputs: The variables that the controller moves, which may be integers. With no `time`, the integer variables
            that are more than on or off.
        sample_time: The time between moves.
        horizon: The samples predicted.
        collocation_points: The points in each sample.
        control_horizon: The samples in which the inputs may move.
        move_weight: The weight of a squared move: a number, or a dict by input.
        rate_limit: The largest move, likewise.
        signals: Params or fixed Vars with no time, which a scenario may change.
        scenario: The default scenario of `simulate`.
        steps: The default length of a run.

    Returns:
        The flowsheet.

    Raises:
        DmpcError: The model has a part that cannot be translated. The message names it.

    Example:
        ```python
        m = pyo.ConcreteModel()
        m.a, m.b = pyo.Block(), pyo.Block()
        m.a.x, m.b.x = pyo.Var(), pyo.Var()
        m.shared = pyo.Constraint(expr=m.a.x + m.b.x <= 1)
        m.cost = pyo.Objective(expr=(m.a.x - 1) ** 2 + (m.b.x - 2) ** 2)
        dmpc.solve(dmpc.decompose(m, [m.a, m.b]))
        ```
    """
    _check_model(model)
    request = DecomposeArguments(model, _reusable(subsystems), _parts(subsystems, parts))
    request.inputs = as_list(inputs)
    name = "flowsheet" if model.name == "unknown" else model.name
    of_time = {"sample_time": sample_time, "horizon": horizon, "signals": signals}
    of_time |= {"collocation_points": collocation_points, "control_horizon": control_horizon}
    of_time |= {"move_weight": move_weight, "rate_limit": rate_limit, "scenario": scenario, "steps": steps}
    if time is None:
        for option in (option for option, value in of_time.items() if value is not None):
            raise DmpcError(f"{option} is for a dynamic model. Name its ContinuousSet too, as in time=m.t.")
        flowsheet = Flowsheet(name=name)
    else:
        request.time = time_set(model, time)
        request.signals = as_list(signals)
        request.move_weight = move_weight
        request.rate_limit = rate_limit
        sampling = sampling_of(request.time, sample_time, horizon, collocation_points)
        flowsheet = Flowsheet(*sampling, control_horizon=control_horizon, name=name, scenario=scenario, steps=steps)
    flowsheet.partition = None
    flowsheet._origin = Origin(flowsheet, request)
    return flowsheet


def _check_model(model: Any) -> None:
    if isinstance(model, Flowsheet):
        raise DmpcError(f"'{model.name}' is a Flowsheet already. Pass it to solve or simulate as it is.")
    if not isinstance(model, BlockData):
        raise DmpcError(f"decompose takes a Pyomo ConcreteModel or a block of one, not {type(model).__name__}.")
    if not _pyomo.is_constructed(model.parent_component()):
        raise DmpcError("The model is abstract. Pass what its create_instance() returns.")


def _parts(subsystems: Any, parts: Any) -> int | None:
    if check.is_number(subsystems):
        raise DmpcError(f"subsystems takes blocks. For a proposed partition, write parts={subsystems}.")
    if subsystems is not None and parts is not None:
        raise DmpcError("Give either subsystems, or parts for a proposed partition.")
    return None if parts is None else check.whole_number("parts", parts, check.MAX_SUBSYSTEMS)


def _reusable(subsystems: Any) -> Any:
    """The subsystems are read again when the model changes, which an iterator would not survive."""
    if subsystems is None:
        return None
    if isinstance(subsystems, dict):
        return {name: as_list(parts) for name, parts in subsystems.items()}
    return [as_list(entry) if hasattr(entry, "__next__") else entry for entry in as_list(subsystems)]
