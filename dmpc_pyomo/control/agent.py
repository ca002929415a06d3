"""One owner's controller, which keeps its model and is coordinated with the others over a network."""

from __future__ import annotations

import os
import secrets
import time
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from dmpc_pyomo._arguments import known_options, positive
from dmpc_pyomo._errors import DmpcError, listing
from dmpc_pyomo.agent.estimation.estimator import Estimator
from dmpc_pyomo.compiler.dae.input_constraints import InputLimits
from dmpc_pyomo.compiler.on_off import integer_inputs
from dmpc_pyomo.compiler.part import OwnersPart
from dmpc_pyomo.control.controller import Controller
from dmpc_pyomo.control.move import Move
from dmpc_pyomo.control.remote_coordinator import RemoteCoordinator
from dmpc_pyomo.language.flowsheet import Flowsheet
from dmpc_pyomo.language.uncertain import uncertain_in
from dmpc_pyomo.network import wire
from dmpc_pyomo.network.agent.client import AgentClient, AgentEnd
from dmpc_pyomo.network.agent.introduction import introduction
from dmpc_pyomo.network.agent.share_safety import ShareSafety
from dmpc_pyomo.network.mqtt import AgentPort, agent_name
from dmpc_pyomo.network.mqtt_access import BrokerAddress, Credentials
from dmpc_pyomo.owner.view import SolveResult


class Agent(Controller):
    """A controller of one owner's subsystems. `dmpc coordinate` joins it to the other owners' over MQTT.

    Only its couplings and their prices are sent. If the coordinator or the broker is lost, it plans alone within
    its last share of each resource, and joins again by itself. It has all of a `Controller`'s methods, but it
    cannot be copied.

    Args:
        flowsheet: The owner's flowsheet, with `dmpc.REMOTE` for what the others have.
        name: One of the coordinator's `--agents`.
        broker: `mqtt://HOST[:PORT][/PREFIX]`, or `mqtts://` for TLS. The path is the prefix of the topics.
        subsystems: The names or blocks of the subsystems to run, out of a flowsheet of the whole plant.
        credentials: A TOML file with `username`, `password`, `ca_file`, `cert_file` or `key_file`. What it leaves
            out comes from `DMPC_MQTT_USERNAME` and its like.
        estimator: As for a `Controller`.
        solver: As for a `Controller`.
        solver_options: As for a `Controller`.

    Raises:
        DmpcError: An argument or the flowsheet is wrong, or the broker refuses the password or fails the check of
            its certificate. A broker that is merely away is no error.

    Example:
        ```python
        with dmpc.Agent(fs, name="upper", broker="mqtt://127.0.0.1:1883/canal") as agent:
            move = agent.step({"upper.level": 1.0})
        ```
    """

    _formulation: OwnersPart
    _safety: ShareSafety

    @known_options
    def __init__(
        self,
        flowsheet: Any,
        name: str,
        broker: str,
        *,
        subsystems: Any = None,
        credentials: str | os.PathLike[str] | None = None,
        estimator: str | Estimator | None = None,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._name, self._subsystems = agent_name(name), subsystems
        port = self._port_to(broker, credentials)
        super().__init__(flowsheet, estimator=estimator, solver=solver, solver_options=solver_options)
        part, planner = self._formulation, self._planner
        join = introduction(part, planner.rows.descriptions, planner.transport.batches, planner.plan.contributions)
        self._client = AgentClient(part, self._safety, join, self._parameters, port, secrets.token_hex(8))
        self._delegate = planner.coordinator = RemoteCoordinator(planner.plant, planner.strategy, self._client)
        self._heard: wire.Verdict | str = ""
        self._knows_sources = self._is_closed = False

    @property
    def name(self) -> str:
        """The name by which the coordinator knows it."""
        return self._name

    @property
    def dropped(self) -> int:
        """How many malformed messages it has received."""
        return self._client.dropped

    def step(
        self,
        states: Mapping[str, float],
        signals: Mapping[str, Any] | None = None,
        applied: Mapping[str, float] | None = None,
        *,
        manual: Collection[str] = (),
        deadline: float | None = None,
    ) -> Move:
        """The inputs for the sample that starts now. It returns when the coordinator's rounds end.

        The arguments are those of `Controller.step`. With `subsystems=`, the other subsystems' names are passed
        over. With no `deadline`, the coordinator's holds, but the first step waits up to 10 s for the broker, and
        up to 30 s for the coordinator and the other agents to start.

        Returns:
            A move that is inside its bounds, its rate limits and its shares. Its status is "fallback" if this
            agent had to plan alone, or another was left out.

        Raises:
            DmpcError: As for `Controller.step`, or the coordinator has refused this agent.

        Example:
            `agent.step({"upper.level": 1.1}, deadline=2.0).inputs["upper.pump"]`
        """
        started = time.perf_counter()
        if self._is_closed:
            raise DmpcError(f"The agent '{self._name}' is closed. Build a new one to join again.")
        deadline = deadline if deadline is None else positive("deadline", deadline, or_zero=True)
        welcome = self._client.admission(may_wait=deadline is None)
        if welcome is not None and not self._knows_sources:
            self._start_from(welcome.sources)
        if deadline is not None:
            deadline = max(deadline - (time.perf_counter() - started), 0.0)
        foreign = self._formulation.foreign_names
        manual = [name for name in ([manual] if isinstance(manual, str) else manual) if name not in foreign]
        return super().step(self._own(states), signals, self._own(applied), manual=manual, deadline=deadline)

    def close(self) -> None:
        """Leave the plant. The coordinator keeps this agent's shares reserved, since its actuators stay put."""
        if not self._is_closed:
            self._is_closed = True
            self._client.close()
            super().close()

    def __enter__(self) -> Agent:
        return self

    def _port_to(self, broker: str, credentials: str | os.PathLike[str] | None) -> AgentEnd:
        return AgentPort(BrokerAddress.parse(broker), Credentials.read(credentials), self._name)

    def _formulate(self, flowsheet: Any) -> OwnersPart:
        if isinstance(flowsheet, Flowsheet) and (uncertain := uncertain_in(flowsheet)):
            raise DmpcError(
                f"An Agent cannot have an Uncertain, such as '{uncertain[0].name}', since all the owners would have to "
                "share its branches. Run the whole plant in one Controller, with workers if it is large."
            )
        part = OwnersPart(flowsheet, self._subsystems)
        if whole := integer_inputs(part.problem):
            raise DmpcError(
                f"An Agent cannot have on/off or staged inputs, such as {listing(whole)}. Run the whole plant in one "
                "Controller, with workers if it is large."
            )
        return part

    def _safety_for(self, limits: InputLimits) -> ShareSafety:
        return ShareSafety(self._formulation, limits)

    def _start_from(self, sources: Mapping[str, tuple[float, float]]) -> None:
        if self._formulation.guess_again(sources):
            self._planner.guesses_changed()
            if not self._sample:  # a delayed interaction had its initial value before time 0
                self._parameters[self._problem.slots.older] = self._problem.parameters[self._problem.slots.older]
        self._knows_sources = True

    def _own(self, values: Any) -> Any:
        foreign = self._formulation.foreign_names
        if not (foreign and hasattr(values, "items")):
            return values
        return {name: value for name, value in values.items() if name not in foreign}

    def _solve(self, modes: np.ndarray, waits: np.ndarray, started: float) -> SolveResult:
        """One solve, even if no subsystem is due, since the others need its predictions."""
        if self._passed is not None:  # a simulation of its own model knows only where each source ended
            remembered, sources = self._formulation.remembered_sources
            self._parameters[remembered] = self._passed[sources]
        outcome = self._planner.solve(self._parameters, modes, started)
        self._heard = self._delegate.heard.get(started, "its own solve overran the deadline")
        if isinstance(self._heard, wire.Verdict):
            self._client.note_sources(self._heard, self._parameters)
        return outcome

    def _secure(self, wanted: np.ndarray, is_reluctant: np.ndarray) -> tuple[np.ndarray, str]:
        is_exact = isinstance(self._heard, str) or self._heard.status != "early"
        forecast = self._planner.plan.contributions
        return self._client.secure(wanted, self._parameters, is_reluctant, forecast, is_exact)

    def _move(self, inputs: np.ndarray, outcome: SolveResult, troubles: list[str]) -> Move:
        heard = self._heard
        if isinstance(heard, str):
            return super()._move(inputs, outcome, [f"it plans alone, within its shares: {heard}", *troubles])
        others = [heard.reason] if heard.status == "fallback" else []
        return replace(super()._move(inputs, outcome, troubles + others), rounds=heard.rounds)

    def _pass_sample(self, inputs: np.ndarray, next_states: np.ndarray | None) -> np.ndarray:
        passed, part = super()._pass_sample(inputs, next_states), self._formulation
        later = self._planner.rows.later_rows
        for name, slots in part.source_slots.items():
            rows = part.rows_of[name]
            self._parameters[slots] = passed[slots][later[rows] - rows.start]
        return passed

    def _source_slots(self) -> list[int]:
        return [slot for slots in self._formulation.source_slots.values() for slot in slots]

    def _snapshot(self) -> dict[str, Any]:
        return super()._snapshot() | {"sources": self._parameters[self._source_slots()]}

    def _restore(self, snapshot: dict[str, Any], source: str) -> None:
        super()._restore(snapshot, source)
        self._parameters[self._source_slots()] = snapshot.get("sources", ())
        self._knows_sources = True

    def _recipe(self) -> NoReturn:
        raise DmpcError("An Agent cannot be copied or pickled, since two would have one name. Use save and restore.")
