"""What a flowsheet gives to an outside plant and takes from it, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from dmpc_pyomo.compiler.dae.observer_model import ObserverModel
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.problem import Problem


@dataclass(frozen=True)
class Needs:
    inputs: dict[str, float]  # with their values before the first move
    signals: dict[str, float]  # with their first values
    undeclared: list[str]  # those of the signals that only the plant has
    periods: dict[str, int]  # what the controller is told, and after how many samples again
    variables: list[str]  # all else that a plant may show
    sources: dict[str, str]  # the variable that a Measurement reads, if it is no more than that
    units: dict[str, str]
    sample_time: float
    time_unit: str | None
    start: float  # the clock at the first sample

    @classmethod
    def of(
        cls, model: Formulation, observers: list[ObserverModel] | None, signals: dict[str, float], start: float
    ) -> Needs:
        problem = model.problem.nominal
        outline = problem.outline
        inputs = problem.parameters[problem.slots.last_inputs].tolist()
        sources = _sources(model)
        units = outline.details.units
        return cls(
            inputs=dict(zip(problem.input_names, inputs, strict=True)),
            signals=signals,
            undeclared=[name for name in signals if name not in problem.signal_names],
            periods=_periods(problem, observers),
            variables=[one.name for one in outline.quantities if one.kind not in ("input", "signal")],
            sources=sources,
            units={name: units[source] for name, source in sources.items() if source in units} | units,
            sample_time=model.model_index.sample_time,
            time_unit=outline.details.time_unit,
            start=start,
        )


def _periods(problem: Problem, observers: list[ObserverModel] | None) -> dict[str, int]:
    periods: dict[str, int] = {}
    for index, local in enumerate(problem.subsystems):
        measured = [problem.state_names[state] for state in local.states if problem.is_measured[state]]
        periods |= dict.fromkeys(measured if observers is None else observers[index].sensors, local.period)
    return periods


def _sources(model: Formulation) -> dict[str, str]:
    model_index = model.model_index
    sources = {}
    for unit in model_index.units:
        for measurement in unit.measurements:
            family, _ = model_index.place(measurement.at[model_index.first_end].expr)
            if family is not None and family.kind in ("state", "algebraic", "interaction"):
                sources[measurement.name] = family.name
    return sources
