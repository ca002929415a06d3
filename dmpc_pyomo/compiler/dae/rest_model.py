"""The equations of a plant whose past was as its present, with some parameters left open."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from dmpc_pyomo.compiler.dae.disturbances import estimated_offsets
from dmpc_pyomo.compiler.dae.observer_model import ObserverModel, observer_models
from dmpc_pyomo.compiler.formulation import Formulation
from dmpc_pyomo.compiler.tapes.to_casadi import expand, pick
from dmpc_pyomo.solvers.buffered import Buffered, column

_FOLLOWING = ("discrete", "algebraic", "interaction", "dot")


class RestModel:
    """Its variables are the *followers*, which the equations give, and then the open parameters.

    The followers are the algebraic variables, the interactions, and each state's *drift*, which is its change in one
    sample. Its results are the equations, and then the drifts and the readings.
    """

    def __init__(self, formulation: Formulation, parameters: np.ndarray, open_slots: list[np.ndarray]) -> None:
        """Each open parameter is in all the slots of its entry of `open_slots`."""
        self._formulation = formulation
        observers = observer_models(formulation, "rest")
        data = ca.SX(np.concatenate([parameters, formulation.read_parameters()[len(parameters) :]]))
        opened = ca.SX.sym("open", len(open_slots))
        for slots, symbol in zip(open_slots, opened.elements(), strict=True):
            data[slots.tolist(), 0] = symbol
        self.names: list[str] = []  # of the followers
        guesses: list[float] = []
        followers = []
        entries = []
        drifts = []
        for index, observer in enumerate(observers):
            own = observer.of_kind(*_FOLLOWING)
            self.names += [observer.names[entry] for entry in own]
            guesses += [0.0 if observer.kinds[entry] == "discrete" else observer.guess[entry] for entry in own]
            followers.append(ca.SX.sym("z", len(own)))
            own_entries, own_drifts = self._entries(index, observer, followers[-1], data)
            entries.append(own_entries)
            drifts += own_drifts
        self.guess = np.array(guesses)
        equations, readings = self._equations(observers, entries, data)
        self.equation_count = len(equations)
        variables = column([*followers, opened])
        results = ca.densify(column([*equations, *drifts, *readings]))
        slopes = ca.jacobian(results, variables)
        self._shape = slopes.shape
        self._starts, self._rows = slopes.sparsity().get_ccs()
        self._evaluate = Buffered([variables], [results, slopes])

    def _entries(self, index: int, observer: ObserverModel, followers: Any, data: Any) -> tuple[list[Any], list[Any]]:
        """A subsystem's entries of the instant, and the drifts of its states."""
        problem = self._formulation.problem
        local = problem.subsystems[index]
        sample_time = self._formulation.model_index.sample_time
        entries = dict(zip(observer.of_kind(*_FOLLOWING).tolist(), followers.elements(), strict=True))
        inputs = pick(data, problem.slots.last_inputs[local.inputs]).elements()
        entries |= zip(observer.of_kind("input").tolist(), inputs, strict=True)
        dots = dict(zip(observer.of_kind("state").tolist(), observer.of_kind("dot").tolist(), strict=True))
        states = pick(data, problem.slots.states[local.states]).elements()
        drifts = []
        for entry, state in zip(observer.states.tolist(), states, strict=True):
            if entry in dots:
                drifts.append(entries[dots[entry]])
                entries[dots[entry]] = drifts[-1] / sample_time
                entries[entry] = state
            else:
                drifts.append(entries[entry])
                entries[entry] = state + drifts[-1]
        return [entries[entry] for entry in range(len(observer.kinds))], drifts

    def _equations(
        self, observers: list[ObserverModel], entries: list[list[Any]], data: Any
    ) -> tuple[list[Any], list[Any]]:
        """The subsystems' equations with their estimated offsets, and those of the links. Then the readings."""
        tapes = [observer.bound_tape for observer in observers]
        variables = [pick(column(own), tape.variables) for own, tape in zip(entries, tapes, strict=True)]
        equations = []
        readings = []
        sources: dict[int, Any] = {}
        for observer, outputs in zip(observers, expand(tapes, variables, data), strict=True):
            rows = outputs["equations"].elements()
            for row, slot in estimated_offsets(self._formulation, observer.equation_names).items():
                rows[row] -= data[slot]
            equations += rows
            readings += outputs["readings"].elements()
            sources |= zip(observer.gives.tolist(), outputs["sources"].elements(), strict=True)
        for observer, own in zip(observers, entries, strict=True):
            for entry, link in zip(observer.of_kind("interaction"), observer.takes.tolist(), strict=True):
                equations.append(own[entry] - sources[link])
        return equations, readings

    def __call__(self, variables: np.ndarray) -> tuple[np.ndarray, sparse.csr_matrix]:
        """The results, and their slopes by the variables."""
        results, slopes = self._evaluate(variables)
        return results, sparse.csc_matrix((slopes, self._rows, self._starts), self._shape).tocsr()
