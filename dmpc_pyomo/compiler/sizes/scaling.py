"""Corrects the guessed sizes and starting values that the plant's own equations contradict.

A bound of 1e9 often means "none", and an initial value of 1e-9 means "off". The equations say more: the terms of one
are of like magnitude, so a variable's *natural size* is that at which its term equals the others. That is worked out
from the states outward. A guess that is anywhere near it is kept. Sizes only steer the solvers, and never the verdict.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmpc_pyomo.compiler.problem import Problem
from dmpc_pyomo.compiler.sizes.probe import ProbeSlopes, SizeProbe
from dmpc_pyomo.protocol.grid import Runs

# Times the natural size: the range in which a guess is kept. It is lopsided, since a state's term holds its offset, as
# 350 K does, and so overstates the inputs that move it by a few.
_TOO_SMALL, _TOO_LARGE = 1e-5, 1e2
_OF_NATURAL = 1e-2  # the size that takes the place of one that is too small, for the same reason
_WILD = 1e4  # times all the other terms of an equation: a starting value that cannot be near a solution
_ROUND_OFF = 1e-12  # of a starting value: what is left of it when a step leads to zero
LEAST_SIZE = 1e-15  # a smaller one is more likely what is left of data that cancel
_MOST_PASSES = 6  # each takes the slopes anew, at starting values that are less wild


@dataclass(frozen=True, eq=False)
class _Quantities:
    """What is declared of each of the plant's named variables."""

    sizes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_state: np.ndarray
    is_input: np.ndarray
    is_slack: np.ndarray
    keeps_start: np.ndarray  # whether it is fixed or whole, or is a slack
    is_given: np.ndarray  # whether it keeps its size: those, and the ones with a scaling factor


def correct_sizes(problem: Problem, probe: SizeProbe, is_scaled: np.ndarray) -> None:
    """Change the `scale` and the `guess` of the subsystems. `is_scaled` marks the quantities with a scaling factor."""
    declared = _declared(problem, probe, is_scaled)
    guesses = first_guesses = probe.per_quantity("guess")
    for _ in range(_MOST_PASSES):
        slopes = probe.slopes(guesses, problem.parameters)
        sizes, tamed = _balanced(probe, slopes, declared, guesses)
        if np.array_equal(tamed, guesses):
            break
        guesses = tamed
    is_changed = (sizes != declared.sizes) | (guesses != first_guesses)
    for local in problem.subsystems if is_changed.any() else ():
        own = probe.quantities_of(local)
        names = Runs(local.layout.variables).name
        local.scale = sizes[own].copy()
        is_tamed = (guesses != first_guesses)[own][names]
        local.guess = np.clip(np.where(is_tamed, guesses[own][names], local.guess), local.lower, local.upper)


def _declared(problem: Problem, probe: SizeProbe, is_scaled: np.ndarray) -> _Quantities:
    lower = probe.per_quantity("lower")
    upper = probe.per_quantity("upper")
    kinds = np.array([kind for local in problem.subsystems for kind in local.layout.kinds])
    keeps_start = (kinds == "slack") | (lower == upper)
    for local in problem.subsystems:
        keeps_start[probe.quantities_of(local)][[local.layout.variables[at][0] for at in local.layout.integers]] = True
    sizes = np.concatenate([local.scale for local in problem.subsystems])
    is_given = keeps_start | is_scaled
    return _Quantities(sizes, lower, upper, kinds == "state", kinds == "input", kinds == "slack", keeps_start, is_given)


def _balanced(
    probe: SizeProbe, slopes: ProbeSlopes, declared: _Quantities, guesses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes, and the starting values with the wild ones brought in."""
    magnitudes = np.abs(guesses)
    # A wild value would spoil the aims of the others. Only an input's may be sound beside a state's tiny one.
    tamed = _capped(probe, slopes, declared, guesses, declared.sizes, np.where(declared.is_input, np.inf, 0.0))[1]
    if not np.array_equal(tamed, guesses):
        return declared.sizes, tamed
    aims = _aims(slopes, declared, guesses)
    is_state = declared.is_state
    everywhere = np.ones_like(probe.is_equation)
    # A state that starts at next to nothing beside what drives it says nothing of its size.
    shows = magnitudes > _TOO_SMALL * _natural_sizes(probe, slopes, magnitudes, probe.is_equation)[1]
    stages = [
        (np.where(is_state, np.maximum(aims, magnitudes * shows), 0.0), probe.is_equation),
        (np.where(aims > 0, np.maximum(aims, magnitudes), 0.0), probe.is_equation),
        (np.zeros_like(aims), everywhere),
        (magnitudes, everywhere),
    ]
    known = np.where(declared.lower == declared.upper, magnitudes, 0.0)
    sizes = declared.sizes
    for seeds, counts in stages:
        is_new = (known == 0) & (seeds > 0)
        corrected = _corrected(declared, magnitudes, seeds, seeds)
        while True:
            sizes = np.where(is_new, corrected, sizes)
            known = np.where(is_new, np.maximum(sizes, magnitudes), known)
            least = _natural_sizes(probe, slopes, known, counts)[0]
            most = _natural_sizes(probe, slopes, np.where(known > 0, known, magnitudes), counts)[1]
            corrected = _corrected(declared, magnitudes, least, most)
            is_new = (known == 0) & (least > 0) & ~declared.is_slack
            if not is_new.any():
                break
            # A guess that seems wrong may only have been reached by a weak effect, so it waits for the others.
            if (is_new & (corrected == sizes)).any():
                is_new &= corrected == sizes
    # One that was reached early, by a term that is next to nothing, may be far too small beside all the others.
    least = _natural_sizes(probe, slopes, known, probe.is_equation)[0]
    raised = _corrected(declared, magnitudes, least, np.full_like(least, np.inf))
    sizes = np.where(~is_state & (sizes < _TOO_SMALL * least), np.maximum(raised, sizes), sizes)
    return _capped(probe, slopes, declared, guesses, sizes, aims)


def _aims(slopes: ProbeSlopes, declared: _Quantities, guesses: np.ndarray) -> np.ndarray:
    """The magnitude at which each quantity's own cost is least, such as a set-point, or 0 if there is none."""
    curves_up = slopes.curvature > 0
    steps = np.divide(slopes.gradient, slopes.curvature, out=np.zeros_like(guesses), where=curves_up)
    aims = np.abs(np.clip(guesses - steps, declared.lower, declared.upper))
    return np.where(curves_up & (aims > _ROUND_OFF * np.abs(guesses)), aims, 0.0)


def _natural_sizes(
    probe: SizeProbe, slopes: ProbeSlopes, magnitudes: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each quantity, the least and the most at which its term equals the largest other one of a row that counts.

    Both are 0 where no such row has another term.
    """
    rows = probe.edge_rows
    quantities = probe.edge_quantities
    terms = slopes.of_edges * quantities.spread(magnitudes)
    largest = rows.spread(rows.largest(terms))
    is_alone = (terms == largest) & (rows.spread(rows.sum(1.0 * (terms == largest))) == 1)
    second = rows.spread(rows.largest(np.where(is_alone, 0.0, terms)))
    others = np.maximum(np.where(is_alone, second, largest), rows.spread(slopes.constants * probe.is_equation))
    tells = rows.spread(counts) & (others > 0) & (slopes.of_edges > 0)
    natural = np.divide(others, slopes.of_edges, out=np.zeros_like(terms), where=tells)
    most = quantities.largest(natural)
    return np.minimum(quantities.least(np.where(tells, natural, np.inf)), most), most


def _corrected(declared: _Quantities, magnitudes: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    sizes = declared.sizes
    width = declared.upper - declared.lower
    raised = np.maximum(np.minimum(_OF_NATURAL * least, width), sizes)
    lowered = np.maximum(most, magnitudes)
    is_too_large = (sizes > _TOO_LARGE * lowered) & (lowered > LEAST_SIZE)
    corrected = np.where(sizes < _TOO_SMALL * least, raised, np.where(is_too_large, lowered, sizes))
    return np.where(declared.is_given, sizes, corrected)


def _capped(
    probe: SizeProbe,
    slopes: ProbeSlopes,
    declared: _Quantities,
    guesses: np.ndarray,
    sizes: np.ndarray,
    aims: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """No equation can hold if one of its terms dwarfs all the others."""
    for _ in range(_MOST_PASSES):
        magnitudes = np.abs(guesses)
        limit = _natural_sizes(probe, slopes, np.maximum(sizes, magnitudes), probe.is_equation)[0]
        # A peak or a user's slack stands in inequalities alone.
        by_limits = _natural_sizes(probe, slopes, np.maximum(sizes, magnitudes), ~probe.is_equation)[1]
        limit = np.where((limit == 0) & ~declared.is_input, by_limits, limit)
        limit = np.where(declared.is_given, np.maximum(limit, sizes), limit)
        limit = np.where((limit > 0) & ~declared.keeps_start, limit, np.inf)
        is_wild = (magnitudes > _WILD * np.maximum(limit, aims)) & ~declared.is_state
        guesses = np.where(
            is_wild, np.clip(np.sign(guesses) * _OF_NATURAL * limit, declared.lower, declared.upper), guesses
        )
        most = np.maximum(np.maximum(limit, aims), np.abs(guesses))
        is_large = (sizes > _TOO_LARGE * most) & (most > LEAST_SIZE)
        if not is_large.any():
            break
        sizes = np.where(is_large, most, sizes)
    return sizes, guesses
