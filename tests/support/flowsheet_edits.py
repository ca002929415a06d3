"""Edits of a declared flowsheet that change no optimum. Each changes it in place, and says in words what it did."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import pyomo.environ as pyo
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numeric_expr import SumExpression
from pyomo.network import Port

import dmpc_pyomo as dmpc

INACTIVE = 1e-2  # of a variable's size: the room that the optimum must leave to a bound


@dataclass
class Editing:
    """A flowsheet under edit, and the way back to the unedited one."""

    fs: object
    rng: object
    optimum: dict  # the unedited optimum, by the id of a variable's member
    is_mild: bool  # whether all factors are near 1, which tests the edits themselves
    factors: dict = field(default_factory=dict)  # edited value ÷ original value, by the id of a member
    widened: list = field(default_factory=list)  # (member, "lb" or "ub")
    cost_factor: float = 1.0
    cost_constant: float = 0.0
    unrelated: tuple = None  # (its members, its optimum, its size)

    def magnitude(self, lowest, highest):
        """A number between two powers of ten."""
        if self.is_mild:
            return self.rng.choice([0.25, 0.5, 2.0, 3.0])
        return self.rng.choice([1.0, 1.0, 2.5, 3.6]) * 10.0 ** self.rng.randint(lowest, highest)

    def some(self, components):
        """One of them, that one in all the subsystems that have it, or all."""
        if not components:
            return []
        one = self.rng.choice(components)
        namesakes = [other for other in components if other.local_name == one.local_name]
        return self.rng.choice([[one], namesakes, components])


def far_bounds(editing):
    far = 30.0 if editing.is_mild else 10.0 ** editing.rng.randint(4, 20)
    sides = editing.rng.choice([["ub"], ["lb"], ["lb", "ub"]])
    variables = [one for one in _continuous(editing.fs) if any(_is_loose(editing, one, side) for side in sides)]
    chosen = editing.some(variables)
    for variable in chosen:
        bound = max(far, 10 * _largest(editing, variable))
        for side in [side for side in sides if _is_loose(editing, variable, side)]:
            for member in variable.values():
                if isinstance(variable, dmpc.Input) and member.value is None:
                    member.set_value(_within_bounds(member, 0.0))  # the default follows the bounds
                setattr(member, side, bound if side == "ub" else -bound)
                editing.widened.append((member, side))
    return chosen and f"far {' and '.join(sides)} of {far:g} on {_names(chosen)}"


def odd_guesses(editing):
    value = editing.magnitude(*editing.rng.choice([(-12, -4), (4, 12)]))
    chosen = editing.some([one for one in _continuous(editing.fs) if _is_guess(one)])
    for variable in chosen:
        variable._initial = value
        for member in variable.values():
            member.set_value(_within_bounds(member, value))
    return chosen and f"initial value {value:g} for {_names(chosen)}"


def repeated_constraint(editing):
    fs = editing.fs
    rows = [one for one in fs.component_objects(pyo.Constraint, active=True) if _is_hard(one)]
    if fs.horizon:  # an equation too many is refused by name, since the plant would have no single motion
        rows = [one for one in rows if not any(row.equality for row in one.values())]
    bounded = [one for one in _continuous(fs) if _is_hard(one) and all(v.has_ub() for v in one.values())]
    kinds = [kind for kind in (rows, bounded, _resources(fs)) if kind]
    if not kinds:
        return None
    original = editing.rng.choice(editing.rng.choice(kinds))
    if isinstance(original, dmpc.SharedResource):
        limits = {"capacity": original.capacity, "minimum": original.minimum}
        _declare(fs, dmpc.SharedResource(*original._sets, uses=original.uses, **limits))
        return f"the resource {original.name} twice"
    if original.ctype is pyo.Var:
        relations = {index: member <= member.upper for index, member in original.items()}
        words = f"the upper bound of {original.name} as a constraint too"
    else:
        relations = {index: row.expr for index, row in original.items()}
        kind = "equation" if any(row.equality for row in original.values()) else "inequality"
        words = f"the {kind} {original.name} twice"
    if original.is_indexed():
        again = pyo.Constraint(*original.index_set().subsets(), rule=relations)
    else:
        again = pyo.Constraint(expr=relations[None])
    _declare(original.parent_block(), again)
    return words


def rows_in_other_units(editing):
    chosen = editing.some(list(editing.fs.component_objects(pyo.Constraint, active=True)))
    factors = [editing.magnitude(-9, 9) for _ in chosen]
    for constraint, factor in zip(chosen, factors, strict=True):
        _scale_penalty(constraint, 1 / factor)
        for row in constraint.values():
            row.set_value(row.expr.create_node_with_local_data(tuple(factor * side for side in row.expr.args)))
    return chosen and f"rows {_with_factors(chosen, factors)}"


def variables_in_other_units(editing):
    """Each chosen x becomes y = factor * x, and y / factor stands wherever x stood."""
    fs = editing.fs
    chosen = editing.some(_continuous(fs))
    factors = [editing.magnitude(-9, 9) for _ in chosen]
    for variable, factor in zip(chosen, factors, strict=True):
        _scale_declaration(variable, factor)
        for component in (variable, *_companions(variable)):
            editing.factors |= {id(member): factor for member in component.values()}
    substitute = _Substitution(editing.factors)
    for named in fs.component_data_objects(pyo.Expression):
        substitute(named)
    for row in fs.component_data_objects(pyo.Constraint):
        row.set_value(substitute(row.expr))
    for resource in _resources(fs):
        resource._uses = tuple(_mapped(fs, use, substitute) for use in resource.uses)
    for link in (one for block in _blocks(fs, dmpc.Link) for one in block.values()):
        link._join(_converted_source(editing, link.source, link.target, substitute), link.target)
    return chosen and f"variables {_with_factors(chosen, factors)}"


def resources_in_other_units(editing):
    fs = editing.fs
    chosen = editing.some(_resources(fs))
    factors = [editing.magnitude(-9, 9) for _ in chosen]
    for resource, factor in zip(chosen, factors, strict=True):
        resource._uses = tuple(_times(fs, use, factor) for use in resource.uses)
        resource.capacity = _times(fs, resource.capacity, factor)
        resource.minimum = _times(fs, resource.minimum, factor)
    return chosen and f"resources {_with_factors(chosen, factors)}"


def cost_in_other_units(editing):
    fs = editing.fs
    factor = editing.cost_factor = editing.magnitude(-9, 9)
    for component in list(fs.component_objects()):
        _scale_penalty(component, factor)
        if isinstance(component, dmpc.Input):
            component.move_weight = _times(fs, component.move_weight, factor)
        for term in component.values() if isinstance(component, dmpc.Cost) else ():
            term.set_value(factor * term.expr)
    return f"the cost × {factor:g}"


def constant_in_the_cost(editing):
    editing.cost_constant = editing.rng.choice([1, -1]) * editing.magnitude(3, 12)
    block = editing.rng.choice(_subsystems(editing.fs))
    _declare(block, dmpc.Cost(expr=editing.cost_constant))
    return f"{editing.cost_constant:g} added to the cost of {block.name}"


def unrelated_decision(editing):
    """An input that touches nothing, and costs the square of its distance from its optimum."""
    fs, rng = editing.fs, editing.rng
    size = editing.magnitude(-9, 9)
    optimum = rng.choice([0, 0.4 * size])
    initial = rng.choice([0, size]) if optimum else size
    bounds = rng.choice([(None, None), (-size, size), (0, size)])
    block = rng.choice(_subsystems(fs)) if rng.random() < 0.5 else _declare(fs, dmpc.Subsystem())
    sets = [fs.time] if fs.horizon else []
    decision = _declare(block, dmpc.Input(*sets, initial=initial, bounds=bounds))
    _declare(block, dmpc.Cost(*sets, rule=lambda b, k=None: (decision[k] - optimum) ** 2))
    editing.unrelated = ([member for k, member in decision.items() if k != 0], optimum, size)
    return f"an unrelated input {decision.name} in ({_shown(bounds)}) from {initial:g}, best at {optimum:g}"


# In the order in which they apply: the first ones read the optimum, which is in the original units.
EDITS = (
    far_bounds,
    odd_guesses,
    repeated_constraint,
    rows_in_other_units,
    variables_in_other_units,
    resources_in_other_units,
    cost_in_other_units,
    constant_in_the_cost,
    unrelated_decision,
)


class _Substitution:
    """Divides some leaves of expressions by their factors. A named expression is changed in place, once."""

    def __init__(self, factors):
        self._factors = factors
        self._named = {}

    def __call__(self, node):
        if id(node) in self._factors:
            return node / self._factors[id(node)]
        if not getattr(node, "is_expression_type", bool)() or id(node) in self._named:
            return node
        arguments = [self(argument) for argument in node.args]
        if node.is_named_expression_type():
            self._named[id(node)] = node
            node.set_value(arguments[0])
            return node
        if all(new is old for new, old in zip(arguments, node.args, strict=True)):
            return node
        if isinstance(node, SumExpression):
            return sum(arguments)
        return node.create_node_with_local_data(tuple(arguments))


def _scale_declaration(variable, factor):
    """Its values, bounds, weights and limits, and those of its derivative and its past."""
    fs = variable.model()
    for component in (variable, *_companions(variable)):
        for member in component.values():
            if component.ctype is pyo.Param:
                member.set_value(factor * member.value)
                continue
            member.bounds = tuple(_times(fs, side, factor) for side in (member.lower, member.upper))
            member.set_value(_times(fs, member.value, factor), skip_validation=True)
    _scale_penalty(variable, 1 / factor)
    if isinstance(variable, dmpc.Input):
        variable.move_weight = _times(fs, variable.move_weight, factor**-2)
        variable.rate_limit = _times(fs, variable.rate_limit, factor)
    for suffix in fs.component_objects(pyo.Suffix):
        for key in (variable, *variable.values()) if variable.is_indexed() else (variable,):
            if key in suffix:
                suffix.set_value(key, suffix[key] / factor, expand=False)


def _scale_penalty(component, factor):
    def scaled(soft):
        return soft if isinstance(soft, bool) else soft * factor

    soft = getattr(component, "_soft", None)
    if isinstance(soft, dict):
        component._soft = {index: scaled(one) for index, one in soft.items()}
    elif soft is not None:
        component._soft = scaled(soft)


def _converted_source(editing, source, target, substitute):
    """A link's source in the units of its target."""
    if getattr(source, "ctype", None) is Port:
        ends = {name: (source.vars[name], target.vars[name]) for name in source.vars}
        members = {name: _converted_source(editing, *pair, substitute) for name, pair in ends.items()}
        return _declare(source.parent_block(), Port(initialize=members))
    member = next(iter(target.values())) if target.is_indexed() else target
    factor = editing.factors.get(id(member), 1)
    return _mapped(editing.fs, source, lambda one: factor * substitute(one))


def _times(fs, quantity, factor):
    return _mapped(fs, quantity, lambda one: factor * one)


def _mapped(fs, quantity, change):
    """A number, expression, dict or indexed component with `change` made to each member."""
    if quantity is None:
        return None
    if isinstance(quantity, IndexedComponent) and quantity.is_indexed():
        members = {index: change(member) for index, member in quantity.items()}
        if all(members[index] is member for index, member in quantity.items()):
            return quantity
        block = quantity.parent_block() or next(iter(quantity.values())).parent_block() or fs
        return _declare(block, pyo.Expression(*quantity.index_set().subsets(), initialize=members))
    if isinstance(quantity, Mapping):
        return {key: _mapped(fs, value, change) for key, value in quantity.items()}
    return change(quantity)


def _declare(block, component):
    block.add_component(f"edit{len(block.component_map())}", component)
    return component


def _blocks(fs, kind):
    return [block for block in fs.component_objects(pyo.Block) if isinstance(block, kind)]


def _resources(fs):
    return _blocks(fs, dmpc.SharedResource)


def _subsystems(fs):
    return [block for family in _blocks(fs, dmpc.Subsystem) for block in family.values()]


def _companions(variable):
    """Its `dot`, `previous`, past and delayed values."""
    prefix = f"{variable.getname(fully_qualified=False)}."
    return [one for name, one in variable.parent_block().component_map().items() if name.startswith(prefix)]


def _continuous(fs):
    """The declared variables that are not integers."""
    variables = [one for one in fs.component_objects(pyo.Var) if not one.is_reference()]
    companions = {id(companion) for one in variables for companion in _companions(one)}
    declared = [one for one in variables if id(one) not in companions]
    return [one for one in declared if len(one) and all(member.is_continuous() for member in one.values())]


def _is_hard(component):
    return not getattr(component, "_has_soft_member", False)


def _is_guess(variable):
    """Whether its initial value is no part of the problem."""
    if isinstance(variable, dmpc.State) or _companions(variable) or any(one.fixed for one in variable.values()):
        return False
    return not isinstance(variable, dmpc.Input) or (variable.move_weight in (0, None) and variable.rate_limit is None)


def _within_bounds(member, value):
    lower = -math.inf if member.lb is None else member.lb
    upper = math.inf if member.ub is None else member.ub
    return min(max(value, lower), upper)


def _largest(editing, variable):
    return max(abs(editing.optimum.get(id(member), 0)) for member in variable.values())


def _is_loose(editing, variable, side):
    """Whether on this side it has no bound, or a plain number that the optimum stays clear of."""
    room = INACTIVE * max(_largest(editing, variable), 0.1)
    sign = 1 if side == "ub" else -1
    for member in variable.values():
        bound = member.upper if side == "ub" else member.lower
        if member.domain is not pyo.Reals or not isinstance(bound, int | float | None):
            return False
        if side == "lb" and bound is not None and bound >= 0:
            return False  # it keeps the model where it is defined, as a level under a root
        if bound is not None and id(member) in editing.optimum and sign * (bound - editing.optimum[id(member)]) < room:
            return False
    return True


def _names(components):
    return ", ".join(one.name for one in components)


def _with_factors(components, factors):
    return ", ".join(f"{one.name} × {factor:g}" for one, factor in zip(components, factors, strict=True))


def _shown(bounds):
    return ", ".join("None" if side is None else f"{side:g}" for side in bounds)
