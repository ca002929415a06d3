"""What to write in place of the slips that Python and Pyomo report only in their own terms."""

from __future__ import annotations

import re
import traceback
from typing import Any

from pyomo.core.base.block import BlockData

from dmpc_pyomo._collector import collector_paused
from dmpc_pyomo._errors import DmpcError

_PYOMO_FUNCTIONS = ["exp", "log", "log10", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil"]
_PYOMO_FUNCTIONS += ["asin", "acos", "atan", "asinh", "acosh", "atanh"]
_REPLACEMENTS = {name: f"pyo.{name}" for name in _PYOMO_FUNCTIONS}
_REPLACEMENTS |= {"arc" + name[1:]: f"pyo.{name}" for name in _PYOMO_FUNCTIONS if name.startswith("a")}
_REPLACEMENTS |= {"fabs": "abs", "pow": "**", "interp": "dmpc.Table", "fmax": "dmpc.maximum", "fmin": "dmpc.minimum"}

# How Python and Pyomo speak of a whole component where one member was meant. A Pyomo function returns NotImplemented.
_WHOLE_COMPONENT = re.compile(r"Indexed[A-Z]\w+|\b(State|Clock|Measurement|NotImplemented\w*)\b|an indexed numeric")
_ADD_INDEX = "Add the time index to each quantity, as in b.level[k] and b.level.dot[k]."


class RuleError(DmpcError, TypeError):
    """A slip in a rule. It is a TypeError too, as most of the errors that it stands for are."""


def hint_for(error: BaseException) -> str:
    """Sentences that say what to write, for an error raised while an expression was built. Empty if none fits."""
    text = str(error)
    if isinstance(error, DmpcError) or not isinstance(error, Exception):
        return ""
    if "to bool" in text and "Pyomo" in text:
        return (
            "Python's max, min and if, and NumPy's maximum, minimum, clip and where, need numbers now, which variables "
            "and signals are not. Write dmpc.maximum(a, b), dmpc.minimum(a, b) or pyo.Expr_if(condition, a, b), and "
            "a range as (lower, body, upper)."
        )
    numpy = re.search(r"loop of ufunc .* no callable (\w+) method|ufunc '(\w+)' not supported", text)
    if numpy:
        name = numpy[1] or numpy[2]
        mend = f"Write {_REPLACEMENTS[name]} in place of np.{name}" if name in _REPLACEMENTS else "Use Pyomo's own"
        return f"NumPy's functions do not take Pyomo's expressions. {mend}, with pyomo.environ imported as pyo."
    if "Implicit conversion of Pyomo numeric value" in text:
        name = next((name for name in _names_in_rule(error) if name in _REPLACEMENTS), "exp")
        module = "np" if name == "interp" else "math"
        return (
            "The math module, float() and np.interp need numbers now, which variables and signals are not. Write "
            f"{_REPLACEMENTS[name]} in place of {module}.{name}, and likewise for the others."
        )
    if isinstance(error, TypeError) and re.search(r"for (%|//): '\w*(Expression|Param|Reading)", text):
        return (
            "Of Pyomo's expressions, only fs.clock[k] itself takes %. For any other x, such as fs.clock[k] + 6, write "
            "x - 24 * pyo.floor(x / 24) in place of x % 24, and pyo.floor(x / 24) in place of x // 24."
        )
    if isinstance(error, TypeError | ValueError) and _WHOLE_COMPONENT.search(text):
        return f"A whole component stands where one of its members is needed. {_ADD_INDEX}"
    if "trivial Boolean" in text:
        return f"The rule compares numbers or whole components, and so gives True or False. {_ADD_INDEX}"
    return ""


def _names_in_rule(error: BaseException) -> tuple[str, ...]:
    """The names that the innermost function outside Pyomo uses."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    own = [frame for frame in frames if not frame.f_globals.get("__name__", "").startswith(("pyomo.", "numpy."))]
    return own[-1].f_code.co_names if own else ()


def add_with_hints(block: Any, name: str, component: Any) -> None:
    """A block's `add_component`, which runs the component's rule, with a hint if that fails in a known way."""
    try:
        with collector_paused():
            BlockData.add_component(block, name, component)
    except Exception as error:
        hint = hint_for(error)
        if not hint:
            raise
        subject = name if block.parent_block() is None else f"{block.name}.{name}"
        cause = str(error).strip().splitlines()[0].rstrip(".:")
        hinted = RuleError(f"'{subject}' cannot be built. {hint} ({type(error).__name__}: {cause}.)")
        raise hinted.with_traceback(error.__traceback__) from None
