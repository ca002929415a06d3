"""The messages between the coordinator and the subsystems.

A request goes to a batch of like subsystems, which may be a single one. Every array has a row for each member of
the batch. `prices`, `targets` and the like have a column for each of a member's contributions, in the order of
its `Description`. A contribution is what a subsystem adds to one coupling at one time.

| request | reply | when |
|---|---|---|
| `Solve` | `Response` | every round |
| `Differentiate` | `Slopes`, or `SensitivityQp` | between rounds, for the next prices |
| `Aim` | `Reach` | before a step that may have to be cut short |
| `StartBarrier`, `Step` | `Progress` | the interior-point rounds, for hard starts |
| `Check` | `Checked` | once the rounds have come to rest, before they count as converged |
| `Resize` | `Resized` | after a check that failed by much |
| `PlanIntegers` | `IntegerPlans` | the search for whole values of on/off and staged inputs |
| `Confine` | `Integers` | the same, before the rounds within narrower bounds |
| `ReadViolations` | `Violations` | after each solve of a plant with ranked limits, to each owner |
| `Prioritise` | `Prioritised` | before each further solve, if ranked limits give way |
| `ReadPresent` | `Response` | `decentralized` only |
| `Propose` | `Proposals` | `cooperative`, `nash` and `barrier` only |
| `ReadPlans` | `Plans` | by the subsystems' owner, after the rounds |
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

Goal = Literal["optimise", "restore", "blame"]


class Mode:
    """How a subsystem takes part in a sample. It is no Enum, since NumPy is slow to compare with one."""

    FREE = 0
    HOLDING = 1  # not due to move: it predicts, with its inputs held and no cost
    FROZEN = 2  # failed or taken out: it is not solved, and follows its last plan
    ALL = frozenset({FREE, HOLDING, FROZEN})


@dataclass(frozen=True)
class Term:
    """A subsystem's part in one coupling. It makes one contribution at each of the points."""

    coupling: str
    role: Literal["source", "target", "use"]  # a link adds its target and minus its source
    points: tuple[int | None, ...]  # positions on the time grid, or None alone where there is no time
    nominal: tuple[float, ...] = ()  # what a target assumes with no coordination; empty or NaN: the present value


@dataclass(frozen=True)
class Description:
    """All that the coordinator knows of a subsystem."""

    name: str
    terms: tuple[Term, ...]
    is_quadratic: bool = False  # a hint that its sensitivity QP is exact


@dataclass(eq=False)
class WarmStartHeader:
    """Sets up the warm start of a solve. It travels with the first request."""

    accepted: np.ndarray  # whether each member's last iterate is fit to start from
    shifts: int  # the samples that have passed since the last opening
    extrapolation: float  # the share of the last sample's correction to apply in advance
    penalty: float = 0.0  # if positive, hard state limits give way, at this cost for a violation of their own size


@dataclass(eq=False, kw_only=True)
class Request:
    header: WarmStartHeader | None = None
    round: int = 0  # the number under which a subsystem files the plan that this request leads to
    best: int = 0  # an earlier round, whose plan it must keep


@dataclass(eq=False)
class Solve(Request):
    """Minimise cost + prices · r + ½ Σ weights (r - targets)², for contributions r within floor and ceiling."""

    prices: np.ndarray
    targets: np.ndarray  # NaN: wherever the warm start is
    stiffness: float = 1.0  # multiplies the proximal weights
    weights: np.ndarray | None = None  # None: each member sizes them by its own curvature
    floor: np.ndarray | None = None
    ceiling: np.ndarray | None = None
    tolerance: float = 1e-6
    typical_curvature: float = 0.0  # of the others' costs, which sizes the weights of a member that has none
    # "newton": no general solver is called. "final": a failure freezes the member.
    effort: Literal["newton", "solver", "final"] = "final"
    inexact_tolerance: float = 0.0  # members may stop unfinished once their error is below this
    follows: float = 0.0  # warm start this far along the response that the last `Slopes` predict
    step: np.ndarray | None = None  # or from this solution of the last `SensitivityQp`,
    multipliers: np.ndarray | None = None  # which has these multipliers


@dataclass(eq=False)
class Failure:
    """Why a subsystem has no plan. The reason may name its variables."""

    reason: str
    is_infeasible: bool = False
    is_final: bool = True  # otherwise it is worth asking again at other prices


@dataclass(eq=False)
class Response:
    contributions: np.ndarray
    targets: np.ndarray
    weights: np.ndarray  # the proximal weights that were used
    natural_weights: np.ndarray  # those that the member's curvature asks for
    proximal_multiplier: (
        np.ndarray
    )  # of each member: the factor by which it raised the weights to make its problem convex
    sizes: np.ndarray  # typical sizes of the contributions
    cost: np.ndarray  # of each member
    cost_size: np.ndarray  # of each member: the scale of its cost, or 0 if it has none
    error: float = 0.0  # how far from solved the members are that stopped unfinished
    failures: dict[int, Failure] = field(default_factory=dict)  # by position in the batch


@dataclass(eq=False)
class Differentiate(Request):
    """How do the contributions respond to a change of these prices, near the last solution or accepted step?"""

    prices: np.ndarray
    damping: float = 0.0  # curvature to add, where the coupled problem has too little
    barrier: float = 0.0  # in the interior-point rounds, the weight of the logarithmic barrier
    as_qp: bool = False


@dataclass(eq=False)
class Slopes:
    """After a change p of the prices, the contributions change by `offsets - slopes @ p`."""

    offsets: np.ndarray
    slopes: np.ndarray  # the Schur complement of the member's KKT system in its contributions
    negative_curvatures: np.ndarray  # of each member: how many directions its cost curves down in


@dataclass(eq=False)
class SensitivityQp:
    """Minimise ½ d'Hd + gradient · d, with lower <= (d, Jd) <= upper. The contributions are among the rows Jd.

    This tells far more of a model than `Slopes` do. Only `update="qp"` asks for it.
    """

    hessian_entries: np.ndarray  # the rows and columns of the nonzeros of H's upper triangle
    jacobian_entries: np.ndarray
    first_contribution: int  # the equalities follow the contributions
    hessian: np.ndarray
    gradient: np.ndarray
    jacobian: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    multipliers: np.ndarray
    sizes: np.ndarray  # of the variables and rows
    unit_stiffness: np.ndarray
    softness: np.ndarray  # the compliance of limits that may give way, and 0 for the rest


@dataclass(eq=False)
class Aim(Request):
    """How far can the step go that the last `Slopes` predict for these new prices?"""

    prices: np.ndarray


@dataclass(eq=False)
class Reach:
    """Each array has a number a member."""

    longest: np.ndarray  # the share of the step that stays inside the limits, or on the same active set
    longest_dual: np.ndarray  # the same for the limits' multipliers
    descent: np.ndarray  # the slope of the barrier function along the step


@dataclass(eq=False)
class StartBarrier(Request):
    """Move inside the limits, and begin the interior-point rounds.

    The goal "optimise" minimises the cost. "restore" minimises the violation of all constraints instead, and
    "blame" that of the couplings, with each subsystem's own constraints met.
    """

    prices: np.ndarray
    goal: Goal
    unit: float  # the unit of cost in which errors are measured
    barrier: float
    push: float  # how far inside the limits to start, as a share of their sizes
    restarts: bool = False  # go back to the sample's warm start first
    keeps_multipliers: bool = False

    @property
    def leaves_saddle(self) -> bool:
        """To go on from an answer with its multipliers has no other use, so it asks for a step aside."""
        return self.keeps_multipliers and not self.restarts


@dataclass(eq=False)
class Step(Request):
    """Try a share of the step that was aimed at. The next `Differentiate` accepts it."""

    prices: np.ndarray
    length: float
    dual_length: float


@dataclass(eq=False)
class Progress:
    """What the line search and the test of convergence need. But for the first two, a number a member."""

    contributions: np.ndarray
    sizes: np.ndarray
    cost: np.ndarray
    penalty: np.ndarray  # for limits that give way
    log_distance: np.ndarray  # the sum of the logarithms of the distances to the limits
    violation: np.ndarray  # the sum of the scaled residuals of the constraints
    worst_violation: np.ndarray
    shortfall: np.ndarray  # the same sum, with no constraint allowed to give way
    stationarity: np.ndarray  # the largest scaled slope of the Lagrangian
    least_complementarity: np.ndarray
    most_complementarity: np.ndarray
    multiplier_size: np.ndarray


@dataclass(eq=False)
class Check(Request):
    """Does the last solution meet the optimality conditions at these prices, in its own numbers?"""

    prices: np.ndarray
    magnitudes: np.ndarray  # of each coupling's terms, for a member whose own are all near zero
    price_magnitudes: np.ndarray  # the same for its price
    tolerance: float


@dataclass(eq=False)
class Checked:
    error: np.ndarray  # of each member: its largest backward error
    contributions: np.ndarray  # in which round-off may have become zero. NaN: as they were.
    cost_change: np.ndarray  # of each member, by those zeros
    magnitudes: np.ndarray  # those of the request, or the member's own where they are larger
    price_magnitudes: np.ndarray


@dataclass(eq=False)
class Resize(Request):
    """Take the sizes from the solution that was just checked, and start from it."""


@dataclass(eq=False)
class Resized:
    """The members have new sizes."""


@dataclass(eq=False)
class PlanIntegers(Request):
    """Minimise cost + prices · totals, with whole inputs. A total is the sum of the contributions to one row.

    A total may pass its floor or ceiling, at its penalty for each unit. The arrays repeat a row's numbers for each of
    its contributions.
    """

    prices: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    penalties: np.ndarray = field(default_factory=lambda: np.empty(0))
    rows: np.ndarray = field(default_factory=lambda: np.empty(0))  # of the contributions
    is_asked: np.ndarray = field(default_factory=lambda: np.empty(0))  # of each member
    seconds: float | None = None  # for each member


@dataclass(eq=False)
class IntegerPlans:
    contributions: np.ndarray
    integers: np.ndarray
    cost: np.ndarray  # of each member: infinity if it has no whole plan, and NaN if it found none or was not asked
    is_linear: bool = True


@dataclass(eq=False)
class Confine(Request):
    """Keep the integer variables within these bounds from now on, or within their own if none are given."""

    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


@dataclass(eq=False)
class Integers:
    """The integer variables' latest values, which may be fractions, and their bounds."""

    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    points: np.ndarray  # of each on the time grid, which is the same for all the members
    is_rigid: bool  # whether these variables leave the members nothing else to decide


@dataclass(eq=False)
class ReadViolations(Request):
    """How far does the last plan pass each ranked limit, beyond what has been given up of it?"""


@dataclass(eq=False)
class Violations:
    """Each array has a number for each of an owner's ranked limits."""

    ranks: np.ndarray
    amounts: np.ndarray  # added up over the horizon, and weighted as within the rank. Round-off is exactly zero.
    weights: np.ndarray  # of a violation as large as the limit's own terms
    cost_size: float  # the most that the owner's cost changes when a variable moves by its size


@dataclass(eq=False)
class Prioritise(Request):
    """Set the penalties of the next solve, in which the limits of one `rank` are broken as little as they can be."""

    rank: int  # past the last rank, it is the cost that counts
    penalty: float | None  # on that rank's weighted violations. None: they count as those of later ranks do.
    guard: float  # on a violation of its own size, of a limit of an earlier rank
    idle: float  # the most on such a violation of any other soft limit
    gives_up: int = 0  # a rank whose violations in the last plan that was no trial are allowed from now on
    is_trial: bool = False


@dataclass(eq=False)
class Prioritised:
    """The penalties are set."""


@dataclass(eq=False)
class ReadPresent(Request):
    """What would the contributions be if every variable stayed where it is now?"""


@dataclass(eq=False)
class OwnQp:
    """Minimise ½ y'y + gradient · d over the steps d = basis @ y, with lower <= rows @ d <= upper."""

    basis: np.ndarray
    gradient: np.ndarray
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(eq=False)
class OwnBarrier:
    """Minimise ½ d'Hd + gradient · d - weight Σ log(1 - pushes @ d), until a step gains no more than `enough`."""

    hessian: np.ndarray
    gradient: np.ndarray
    pushes: np.ndarray
    weight: float
    least_curvature: float
    enough: float


@dataclass(eq=False)
class Propose(Request):
    """Each of these subsystems is given the plant-wide model as it looks in that subsystem's own decisions."""

    problems: dict[int, OwnQp | OwnBarrier]


@dataclass(eq=False)
class Proposals:
    steps: dict[int, np.ndarray | None]  # None where a subsystem found none


@dataclass(eq=False)
class ReadPlans(Request):
    """The plans of the given `round`. No coordinator sends this."""


@dataclass(eq=False)
class Plans:
    values: np.ndarray  # each input in each sample, then each state after one sample


Reply = (
    Response
    | Slopes
    | SensitivityQp
    | Reach
    | Progress
    | Checked
    | Resized
    | Proposals
    | IntegerPlans
    | Integers
    | Violations
    | Prioritised
    | Plans
)


class Transport(Protocol):
    """Carries requests to the subsystems, wherever they run."""

    batches: list[list[int]]  # each batch's members, as positions among the descriptions

    def ask(self, requests: dict[int, Request], until: float | None = None) -> dict[int, Reply]:
        """Send each batch its request. A batch that is lost, or late by `time.perf_counter`, has no reply."""
