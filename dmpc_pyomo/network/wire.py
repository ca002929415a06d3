"""What passes between independent agents and their coordinator, around the rounds of `messages`.

    joining      Hello -> Invite, Join -> Welcome (or Waiting, or Refusal)
    a sample     Ready, then Ask -> Answer in each round, and Settle -> Moved
    more share   Settle -> Released, and Grant -> Moved

Any message may be lost, late or repeated. Each one therefore names what it belongs to. A `session` is one run of
an agent's process. An `attempt` counts that session's tries to join. A `ticket` is one admission by one coordinator.
A `turn` counts the agent's requests for a sample, and never goes back.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dmpc_pyomo.protocol import messages
from dmpc_pyomo.protocol.status import Status

Side = Literal["minimum", "capacity"]
SIDES: tuple[Side, ...] = ("minimum", "capacity")

# By the agent's batch. No request for plans, and no plan, is among these types, so the codec lets neither through.
Requests = dict[
    int,
    messages.Solve
    | messages.Differentiate
    | messages.Aim
    | messages.StartBarrier
    | messages.Step
    | messages.Check
    | messages.Resize
    | messages.ReadViolations
    | messages.Prioritise,
]
Replies = dict[
    int,
    messages.Response
    | messages.Slopes
    | messages.SensitivityQp
    | messages.Reach
    | messages.Progress
    | messages.Checked
    | messages.Resized
    | messages.Violations
    | messages.Prioritised,
]

# An agent that answers `Check`, `Resize` and the requests about ranks ends its session with this. The first agents do
# not, and the first coordinators would refuse a new field.
CHECKS = "+check"
RANKS = "+ranks"  # comes before it, in the session of an agent that has ranked limits
ADVISES = "+advice"  # likewise, of an agent whose moves no one makes
AS_DECLARED = 0  # the rank in a `Prioritise` that takes back all the earlier ones of the sample


@dataclass(frozen=True)
class Grid:
    """An agent's time, on which all must agree. `time_unit` is empty if it is not declared."""

    sample_time: float
    horizon: int
    collocation_points: int
    time_unit: str
    times: tuple[float, ...]  # time 0 and the collocation points


@dataclass(frozen=True)
class End:
    """An agent's part in one coupling. Its rows follow those of the End before it, in all the agent's arrays."""

    name: str
    role: Literal["source", "target", "inner", "use"]  # an inner link has both its ends in one agent
    rows: int  # 1 if it has no time, or else one for each sample or each collocation point
    is_timed: bool
    is_held: bool  # whether this agent's part is constant over each sample
    is_open: bool  # whether its declaration says that other agents have a part in it
    needs: tuple[Side, ...] = ()  # the limits that it leaves to others
    gives: tuple[Side, ...] = ()  # the limits that it declares
    units: str = ""
    base_units: str = ""  # the same in a form that is equal for equal units
    users: tuple[int, ...] = ()  # of a resource in a flowsheet that was split: which of its `user_count` uses
    user_count: int = 0
    present: float = 0.0  # of a source: its initial value,
    size: float = 1.0  # and its order of magnitude


@dataclass(frozen=True)
class Share:
    """The range of a resource within which an agent may move without asking."""

    floor: float
    ceiling: float


Shares = dict[str, Share]
Uses = dict[str, float]  # of each resource, over the sample that starts now


@dataclass(frozen=True)
class Beacon:
    """A coordinator is here. `rival` names another one that it has heard on the same topics."""

    coordinator: str
    started: float  # by its wall clock; of two, the later one stops
    rival: str = ""


@dataclass(frozen=True)
class Hello:
    """An agent asks who coordinates. There is no answer if its ticket is still good."""

    session: str
    attempt: int
    ticket: str


@dataclass(frozen=True)
class Invite:
    session: str
    attempt: int
    coordinator: str


@dataclass(frozen=True)
class Join:
    """An agent describes its couplings, and says what it holds of each resource."""

    session: str
    attempt: int
    coordinator: str
    has_run: bool  # whether some coordinator has granted it a sample before
    grid: Grid
    ends: tuple[End, ...]
    subsystems: tuple[messages.Description, ...]  # with numbers in place of their names
    batches: tuple[tuple[int, ...], ...]
    forecast: np.ndarray  # its subsystems' contributions, if nothing changes
    shares: Shares
    uses: Uses


@dataclass(frozen=True)
class Waiting:
    """The coordinator cannot start before these agents have joined."""

    session: str
    missing: tuple[str, ...]


@dataclass(frozen=True)
class Refusal:
    session: str
    reason: str


@dataclass(frozen=True)
class Welcome:
    session: str
    attempt: int
    ticket: str
    deadline: float  # the seconds that a sample may take
    shares: Shares  # what is reserved in its name, for an agent that has started again
    private: tuple[str, ...]  # its resources that no other agent uses
    sources: dict[str, tuple[float, float]]  # of each link that it receives: the present value, and the size


@dataclass(frozen=True)
class Probe:
    """Another process has asked for this agent's name. The agent keeps it by sending the probe back."""

    session: str
    challenger: str


@dataclass(frozen=True)
class Leave:
    """An agent has closed. The broker sends this in its name if it dies."""

    session: str


@dataclass(frozen=True)
class Ready:
    """An agent has stepped, and asks for a sample."""

    ticket: str
    turn: int
    step: int  # how many samples it has seen pass
    seconds: float  # how long it will wait, or infinity for as long as the coordinator's deadline
    shares: Shares
    uses: Uses
    least: Uses  # how far its bounds and rate limits let it lower each use in this sample
    modes: np.ndarray  # of each of its subsystems: free, holding between its own samples, or frozen
    forecast: np.ndarray
    limits: dict[str, tuple[np.ndarray, np.ndarray]]  # the minimum and capacity by row, where it declares any


@dataclass(frozen=True)
class Ask:
    ticket: str
    turn: int
    exchange: int  # counted from 1 in each sample; a round takes up to three
    seconds: float  # until the sample ends
    requests: Requests


@dataclass(frozen=True)
class Answer:
    ticket: str
    turn: int
    exchange: int
    replies: Replies


@dataclass(frozen=True)
class Verdict:
    """How the rounds ended, for one agent."""

    status: Status
    reason: str
    rounds: int
    residual: float
    plan_round: int | None  # the round whose plan it is to follow, or None if it must plan alone
    is_warm_start: bool  # whether the next sample should start from that plan
    modes: np.ndarray  # of each of its subsystems, at the end
    failed: tuple[int, ...]  # its subsystems that had no plan,
    breached: tuple[int, ...]  # and those whose hard limits had to give way
    prices: np.ndarray  # of each of its rows
    sources: np.ndarray  # for each of its rows, what the source of a link that it receives intends; else NaN


@dataclass(frozen=True)
class Settle:
    """The rounds have ended. The agent gives up whatever it holds above these shares.

    It may rise at once to the ceilings in `unclaimed`, which no other agent can reach. If that is enough, it moves.
    """

    ticket: str
    turn: int
    verdict: Verdict
    shares: Shares
    unclaimed: dict[str, float]


@dataclass(frozen=True)
class Released:
    """From now on the agent stays within `shares`, and it has a move that takes `uses`."""

    ticket: str
    turn: int
    shares: Shares
    uses: Uses


@dataclass(frozen=True)
class Grant:
    """The agent's new shares, out of what the others have released."""

    ticket: str
    turn: int
    shares: Shares


@dataclass(frozen=True)
class Moved:
    """The agent's step has returned a move that takes `uses`."""

    ticket: str
    turn: int
    shares: Shares
    uses: Uses


@dataclass(frozen=True)
class Online:
    """The connection to the network has come up."""


@dataclass(frozen=True)
class NewLimit:
    """The operator has changed a resource's capacity or minimum."""

    side: str
    resource: str
    value: float


FromAgent = Hello | Join | Probe | Leave | Ready | Answer | Released | Moved
FromCoordinator = Beacon | Invite | Waiting | Refusal | Welcome | Probe | Ask | Settle | Grant
Event = FromAgent | Beacon | Online | NewLimit  # all that a coordinator hears of

DEFAULT_DEADLINE = 10.0  # seconds
# A message that gets no answer is sent again after this share of the deadline. A few losses in a row then cost a
# tenth of a sample, and a slow solve costs only some dozens of repeats.
RETRY_SHARE = 1 / 40
