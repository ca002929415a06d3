"""All that we use of Pyomo's private attributes. `tests/test_pyomo_internals.py` has a test for each.

Pyomo's public properties evaluate a bound or rebuild an expression each time that they are read. We need the objects
as they were declared, to see whether a bound follows a signal, and to notice a change by identity.
"""

from __future__ import annotations

from operator import attrgetter

from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.units_container import _PyomoUnit

PyomoUnit = _PyomoUnit  # the class of a leaf such as pyo.units.kg

# The names of slots, for code that reads one of very many objects.
LOWER, UPPER, DOMAIN, FIXED = "_lb", "_ub", "_domain", "_fixed"  # of a variable
VALUE = "_value"  # of a variable or a mutable Param
ACTIVE = "_active"
RELATION = "_expr"  # of a constraint
COMPONENT = "_component"  # of a member: a reference to its component, or None once it is removed
MEMBERS = "_data"  # of a component: its members by index, without those that a rule skipped
DEFINITION = "_arg" if hasattr(ExpressionData, "_arg") else "_args_"  # of a named expression; renamed in Pyomo 6.10
# Since Pyomo 6.10 most nodes have a slot for each argument, which is much quicker to read than `args`.
ONLY_ARGUMENT, LEFT_ARGUMENT, RIGHT_ARGUMENT = "_arg", "_l_arg", "_r_arg"
# Left on a constraint by mpec.standard_form and mpec.nl, for a solver that is to complete the complementarity.
COMPLEMENTARITY_MARKS = ("_complementarity_type", "_complementarity")

declared_lower = attrgetter(LOWER)  # None, a number or an expression, and without the domain's
declared_upper = attrgetter(UPPER)
declared_bounds = attrgetter(LOWER, UPPER)
members_of = attrgetter(MEMBERS)
declarations_of = attrgetter("_decl", "_decl_order")  # of a block: two containers that grow with each component
rules_of = attrgetter("_rules")  # of a Port, by the name of each member
typed_name = attrgetter("_name")  # `name` puts quotes around one with a point or a bracket
is_constructed = attrgetter("_constructed")  # of a block itself; its public method also asks all that is in it
is_dense = attrgetter("_dense")  # of an indexed Var: whether it makes all its members when it is constructed
