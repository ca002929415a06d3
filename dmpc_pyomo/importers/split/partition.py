"""Subsystems proposed for a model that has none: METIS cuts the graph of its variables and constraints."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from dmpc_pyomo._errors import DmpcError, require
from dmpc_pyomo.importers.read.integers import is_integer
from dmpc_pyomo.importers.read.inventory import Inventory, Quantity, Relation
from dmpc_pyomo.importers.read.notes import Notes
from dmpc_pyomo.importers.read.summands import integrand, is_time_integral, summands

_TRIES = [(seed, imbalance) for imbalance in (30, 100, 300) for seed in range(6)]  # in thousandths, as METIS has it
_WEIGHT = 120
_DEFAULT_PARTS = 2


@dataclass(frozen=True)
class Partition:
    """The names of each subsystem's variables and constraints, and the number of links and priced constraints."""

    subsystems: dict[str, list[str]]
    couplings: int


@dataclass(eq=False)
class _Tie:
    """A relation, or a term of the objective, with the nodes of its variables."""

    relation: Relation | None
    nodes: list[int]
    terms: list[list[int]]  # the nodes of each term that it adds up
    anchor: int | None = None  # the node that it must stay with


def propose(inventory: Inventory, parts: int | None, notes: Notes) -> dict[str, list[str]]:
    """With no number of `parts` there are two, unless the model is better left whole."""
    variables, ties = _ties(inventory)
    if not variables:
        raise DmpcError("The model has no free variable in use, so there is nothing to solve. Unfix one.")
    if parts and parts > len(variables):
        raise DmpcError(f"The model has {len(variables)} free variables, too few for {parts} parts. Ask for fewer.")
    cut = [0] * len(variables)
    if parts is None and any(map(is_integer, variables)):
        notes.add("The model is left in one part, since a cut would weaken the search for its integers.")
    elif parts != 1:
        found = _best_cut(len(variables), ties, parts or _DEFAULT_PARTS)
        if found is None and parts:
            raise DmpcError(f"No cut of the model into {parts} parts was found. Ask for fewer, or give subsystems.")
        if found is None:
            notes.add("The model is left in one part, since no cut of it was found.")
        cut = found or cut
    names = {part: f"part[{number}]" for number, part in enumerate(dict.fromkeys(cut))}
    subsystems: dict[str, list[str]] = {name: [] for name in names.values()}
    for variable, part in zip(variables, cut, strict=True):
        subsystems[names[part]].append(variable.name)
    for name, part in _placed(ties, cut)[0].items():
        subsystems[names[part]].append(name)
    return subsystems


def _best_cut(count: int, ties: list[_Tie], parts: int) -> list[int] | None:
    """The part of each variable."""
    if parts > count:
        return None
    metis = require("pymetis", "partition", "Proposing subsystems")
    edges = _graph(count, ties)
    graph = metis.CSRAdjacency([0, *accumulate(map(len, edges))], [node for own in edges for node in own])
    weights = [weight for own in edges for weight in own.values()]
    sizes = [1] * count + [0] * (len(edges) - count)
    cuts = []
    for seed, imbalance in _TRIES:
        options = metis.Options(seed=seed, ufactor=imbalance)
        cut = metis.part_graph(parts, graph, vweights=sizes, eweights=weights or None, options=options)[1]
        if len(set(cut := list(cut)[:count])) == parts:
            cuts.append(cut)
    # A part of one variable has few couplings and is of no use, so none may be under half the average if it can be.
    least = count // (2 * parts)
    return min(cuts, key=lambda cut: (-min(least, *Counter(cut).values()), _placed(ties, cut)[1]), default=None)


def _ties(inventory: Inventory) -> tuple[list[Quantity], list[_Tie]]:
    node: dict[Quantity, int] = {}

    def nodes(variables: list[Quantity]) -> list[int]:
        return list(dict.fromkeys(node.setdefault(variable.root, len(node)) for variable in variables))

    def terms(expression: Any) -> list[list[int]]:
        found = []
        for term in summands(inventory, expression):
            is_integral = is_time_integral(inventory, term.node)
            for one in sum(integrand(inventory, term.node).values(), []) if is_integral else [term]:
                found.append(tuple(nodes(inventory.variables_in(one.expression))))
        return [list(own) for own in dict.fromkeys(found) if own]

    ties = []
    for relation in (one for one in inventory.relations if one.variables):
        own = nodes(relation.variables)
        (_, body, _) = list(relation.at.values())[-1]
        ties.append(_Tie(relation, own, terms(body), node[relation.determines.root] if relation.determines else None))
    if inventory.objective is not None:
        ties += [_Tie(None, own, [own]) for own in terms(inventory.objective.expr)]
    return list(node), ties


def _graph(count: int, ties: list[_Tie]) -> list[dict[int, int]]:
    """A tie is its anchor's node, or else one of its own. A long sum can be priced, so it pulls weakly."""
    edges: list[dict[int, int]] = [{} for _ in range(count)]
    for tie in (tie for tie in ties if len(tie.nodes) > 1):
        hub = tie.anchor
        if hub is None:
            hub = len(edges)
            edges.append({})
        weight = max(_WEIGHT // max(len(tie.terms) - 1, 1), 1) if tie.anchor is None else _WEIGHT
        for node in (node for node in tie.nodes if node != hub):
            edges[hub][node] = edges[node][hub] = edges[hub].get(node, 0) + weight
    return edges


def _placed(ties: list[_Tie], cut: list[int]) -> tuple[dict[str, int], int]:
    """The part of each constraint that is not left to be priced, and the couplings that this makes."""
    hosts: dict[str, int] = {}
    copies: set[tuple[int, int]] = set()
    priced = 0
    for tie in ties:
        parts = [cut[node] for node in tie.nodes]
        host = max(dict.fromkeys(parts), key=parts.count) if tie.anchor is None else cut[tie.anchor]
        needed = {(node, host) for node in tie.nodes if cut[node] != host}
        relation = tie.relation
        if relation and needed and tie.anchor is None:
            is_sum = all(len({cut[node] for node in term}) == 1 for term in tie.terms)
            if relation.ends or (is_sum and (len(needed) > 1 or not relation.is_equation)):
                priced += 1
                continue
        copies |= needed
        if relation:
            hosts[relation.name] = host
    return hosts, len(copies) + priced
