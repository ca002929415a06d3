"""What the rules of a Port's members ask of the links that join it."""

from __future__ import annotations

from typing import Any

from pyomo.network import Port

from dmpc_pyomo._errors import DmpcError


def is_port(end: Any) -> bool:
    return getattr(end, "ctype", None) is Port


def check_port_rules(links: list[tuple[str, Any, Any]]) -> None:
    """Refuse each member of a linked Port for which a link is not an equality. A link is (name, source, target).

    `Port.Equality` always means one. `Port.Extensive` does while its Port has a single link on that side: with
    more, the flow is split or mixed.
    """
    first_link: dict[tuple[int, str, bool], str] = {}
    for link, source, target in links:
        for end, is_outlet in (source, True), (target, False):
            for port in _ports(end):
                for name, member in port.vars.items():
                    subject = f"The member '{name}' of the Port '{port.name}'"
                    _check_member(subject, member, port.rule_for(name))
                    if port.is_extensive(name):
                        other = first_link.setdefault((id(port), name, is_outlet), link)
                        if other != link:
                            raise _split_or_mixed(subject, other, link, is_outlet)


def _ports(end: Any) -> list[Any]:
    if not is_port(end):
        return []
    return list(end.values()) if end.is_indexed() else [end]


def _check_member(subject: str, member: Any, rule: Any) -> None:
    if member is None:
        raise DmpcError(f"{subject} is implicit: it has no variable. Add it as port.add(variable, name).")
    if rule is not Port.Equality and rule is not Port.Extensive:
        raise DmpcError(
            f"{subject} has the rule '{getattr(rule, '__name__', rule)}', which a Link cannot follow. Use "
            "Port.Equality, and write the relation as an Expression or a Constraint of one subsystem."
        )


def _split_or_mixed(subject: str, first: str, second: str, is_outlet: bool) -> DmpcError:
    mend = (
        "split between them. Give its subsystem a variable and a Port for each branch, and a Constraint that adds "
        "them up; or make the flow the capacity of a SharedResource"
        if is_outlet
        else "the sum of theirs. Give its subsystem an Interaction and a Port for each feed, and add them up there"
    )
    return DmpcError(f"{subject} is Extensive and has the links '{first}' and '{second}', so its flow is {mend}.")
