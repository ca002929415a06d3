"""Matches the agents' couplings by name, and says what keeps them from being one plant."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from dmpc_pyomo._errors import DmpcError, listing, suggestion
from dmpc_pyomo.network.wire import End, Grid, Join

_SAME_TIME = 1e-9  # relative; 0.1 * 3 and 0.3 are one sample time
_GRID_WORDS = {
    "sample_time": "sample time",
    "horizon": "horizon",
    "collocation_points": "number of collocation points",
    "time_unit": "time unit",
}

Limits = Mapping[str, Collection[str]]  # by "capacity" and "minimum": the resources that the coordinator has one for


@dataclass(eq=False)
class Coupling:
    """One link or resource of the plant, with each agent's end of it."""

    name: str
    is_link: bool
    is_shared: bool  # rather than one agent's own affair
    ends: dict[str, End] = field(default_factory=dict)

    @property
    def first(self) -> End:
        return next(iter(self.ends.values()))

    @property
    def is_held(self) -> bool:
        """Whether it is constant over each sample. A link's target follows its source."""
        return all(end.is_held for end in self.ends.values() if end.role != "target")

    def has(self, side: str) -> bool:
        """Whether it is declared with a "capacity", or with a "minimum"."""
        return side in self.first.needs + self.first.gives

    def agent_with(self, role: str) -> str | None:
        return next((agent for agent, end in self.ends.items() if end.role == role), None)


def matched(joins: Mapping[str, Join], limits: Limits, is_complete: bool) -> list[Coupling]:
    """The plant's couplings. With `is_complete`, no other agent is expected, so nothing may be left open.

    Raises:
        DmpcError: The agents do not fit together.
    """
    _check_grids({agent: join.grid for agent, join in joins.items()})
    given = {name for names in limits.values() for name in names}
    open_names = {end.name for join in joins.values() for end in join.ends if end.is_open}
    couplings: dict[tuple[str, str], Coupling] = {}
    for agent, join in joins.items():
        for end in join.ends:
            is_shared = end.is_open or (end.role == "use" and (end.name in open_names or end.name in given))
            new = Coupling(end.name, end.role != "use", is_shared)
            couplings.setdefault((end.name, "" if is_shared else agent), new).ends[agent] = end
    for coupling in couplings.values():
        _check_ends(coupling)
    if is_complete:
        _check_nothing_is_open(list(couplings.values()), limits)
    return list(couplings.values())


def _check_grids(grids: Mapping[str, Grid]) -> None:
    for key, words in _GRID_WORDS.items():
        values = [(agent, getattr(grid, key)) for agent, grid in grids.items() if getattr(grid, key) != ""]
        for agent, value in values[1:]:
            first, expected = values[0]
            if value != expected and not (key == "sample_time" and math.isclose(value, expected, rel_tol=_SAME_TIME)):
                raise DmpcError(
                    f"The agents differ in their {words}: '{first}' has {key}={expected!r}, and '{agent}' has "
                    f"{key}={value!r}. Give their flowsheets the same."
                )


def _check_ends(coupling: Coupling) -> None:
    name = coupling.name
    ends = coupling.ends
    users = [agent for agent, end in ends.items() if end.role == "use"]
    if 0 < len(users) < len(ends):
        other = next(agent for agent in ends if agent not in users)
        raise DmpcError(f"'{name}' is a resource to '{users[0]}', and a link to '{other}'. Rename one of them.")
    for role in "source", "target":
        if len(holders := [agent for agent, end in ends.items() if end.role == role]) > 1:
            raise DmpcError(
                f"The link '{name}' has a {role} in each of {listing(holders)}. A link has one source and one "
                "target: give each pair a link of its own name."
            )
    (first, one), *others = sorted(ends.items(), key=lambda entry: not entry[1].base_units)
    for agent, end in others:
        if end.base_units and end.base_units != one.base_units:
            raise DmpcError(
                f"The agents differ in the units of '{name}': '{first}' has {one.units}, and '{agent}' has "
                f"{end.units}. Convert one of them, with pyo.units.convert in an Expression."
            )
        if (end.rows, end.is_timed) != (one.rows, one.is_timed):
            raise DmpcError(
                f"The agents differ in the grid of '{name}': '{first}' has it at {one.rows} times, and '{agent}' at "
                f"{end.rows}. Index it by time in both or in neither, and use either REMOTE or subsystems= for both."
            )
    claims = Counter(user for end in ends.values() for user in end.users)
    twice = [agent for agent, end in ends.items() if any(claims[user] > 1 for user in end.users)]
    if twice:
        raise DmpcError(f"{listing(twice)} run the same user of '{name}'. Give each subsystem to one agent only.")


def _check_nothing_is_open(couplings: list[Coupling], limits: Limits) -> None:
    resources = [coupling for coupling in couplings if not coupling.is_link]
    for side, names in limits.items():
        for name in sorted(set(names) - {resource.name for resource in resources}):
            hint = suggestion(name, [resource.name for resource in resources])
            raise DmpcError(f"The coordinator has a {side} for '{name}', but no agent uses such a resource. {hint}")
    loose = [one for one in couplings if one.is_link and one.is_shared and len(one.ends) == 1]
    if loose:
        ends = [f"'{one.name}' has only its {one.first.role}, in '{next(iter(one.ends))}'" for one in loose[:6]]
        raise DmpcError(
            f"A link has one end: {'; '.join(ends)}. Declare the other end under the same name in another agent."
        )
    for resource in resources:
        _check_limit(resource, "capacity", limits)
        _check_limit(resource, "minimum", limits)
        _check_users(resource)


def _check_limit(resource: Coupling, side: str, limits: Limits) -> None:
    is_given = resource.name in limits[side] or any(side in end.gives for end in resource.ends.values())
    # A local problem is built for the limits that it declares: abs(x) is relaxed only under a capacity.
    unaware = [agent for agent, end in resource.ends.items() if side not in end.needs + end.gives]
    if is_given and unaware:
        raise DmpcError(
            f"The resource '{resource.name}' has a {side}, but not in the flowsheet of {listing(unaware)}. "
            f"Declare it there with {side}=dmpc.REMOTE."
        )
    if not is_given and len(unaware) < len(resource.ends):
        raise DmpcError(
            f"The resource '{resource.name}' of {listing(resource.ends)} has no {side}. Start the "
            f"coordinator with --{side} {resource.name}=NUMBER."
        )


def _check_users(resource: Coupling) -> None:
    count = max(end.user_count for end in resource.ends.values())
    run = sum(len(end.users) for end in resource.ends.values())
    if run < count:
        raise DmpcError(
            f"The agents run only {run} of the {count} subsystems that use '{resource.name}'. Give each "
            "subsystem to an agent."
        )
