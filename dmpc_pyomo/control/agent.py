"""One owner's controller, which keeps its model and is coordinated with the others over a network."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

from dmpc_pyomo._arguments import known_options
from dmpc_pyomo._errors import DmpcError
from dmpc_pyomo.agent.estimation.estimator import Estimator
from dmpc_pyomo.control.assembly import agent_loop
from dmpc_pyomo.control.controller import Controller
from dmpc_pyomo.control.move import Move
from dmpc_pyomo.control.network_decider import NetworkDecider
from dmpc_pyomo.network.mqtt import agent_name, agent_port


class Agent(Controller):
    """A controller of one owner's subsystems. `dmpc coordinate` joins it to the other owners' over MQTT.

    Only its couplings and their prices are sent. If the coordinator or the broker is lost, it plans alone within
    its last share of each resource, and joins again by itself. It has all of a `Controller`'s methods but
    `steady_target`, and it cannot be copied.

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
        start: As for a `Controller`. Give every agent of a plant the same clock.

    Raises:
        DmpcError: An argument or the flowsheet is wrong, or the broker refuses the password or fails the check of
            its certificate. A broker that is merely away is no error.

    Example:
        ```python
        with dmpc.Agent(fs, name="upper", broker="mqtt://127.0.0.1:1883/canal") as agent:
            move = agent.step({"upper.level": 1.0})
        ```
    """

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
        start: float = 0.0,
    ) -> None:
        self._flowsheet = flowsheet
        self._name = agent_name(name)
        port = agent_port(broker, credentials, self._name)
        options: dict[str, Any] = {"estimator": estimator, "solver": solver, "solver_options": solver_options}
        self._loop = agent_loop(
            flowsheet, self._name, port, follow_changes=True, subsystems=subsystems, start=start, **options
        )

    @property
    def name(self) -> str:
        """The name by which the coordinator knows it."""
        return self._name

    @property
    def dropped(self) -> int:
        """How many malformed messages it has received."""
        assert isinstance(self._loop.decider, NetworkDecider)
        return self._loop.decider.client.dropped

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
        return super().step(states, signals, applied, manual=manual, deadline=deadline)

    def steady_target(self) -> NoReturn:
        """An agent has none, since where its plant is heading depends on the other owners' models.

        Raises:
            DmpcError: Always.
        """
        raise DmpcError("An Agent has no steady target, since that depends on the other owners. Use one Controller.")

    def close(self) -> None:
        """Leave the plant. The coordinator keeps this agent's shares reserved, since its actuators stay put."""
        super().close()

    def __enter__(self) -> Agent:
        return self

    def __reduce__(self) -> NoReturn:
        raise DmpcError("An Agent cannot be copied or pickled, since two would have one name. Use save and restore.")

    def __copy__(self) -> NoReturn:
        self.__reduce__()

    def __deepcopy__(self, memo: dict[int, Any]) -> NoReturn:
        self.__reduce__()
