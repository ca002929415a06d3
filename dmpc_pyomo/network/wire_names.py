"""Each message's name on the wire, and those of its fields in their order. They never change within a version."""

from __future__ import annotations

from dmpc_pyomo.network import wire
from dmpc_pyomo.protocol import messages

_REQUEST = "opening round best"

WIRE_NAMES: dict[type, tuple[str, str]] = {
    messages.Term: ("Term", "coupling role points nominal"),
    messages.Description: ("Description", "name terms is_quadratic"),
    messages.WarmStartHeader: ("Opening", "accepted shifts drift penalty"),
    messages.Solve: (
        "Solve",
        f"{_REQUEST} prices targets stiffness weights floor ceiling tolerance "
        "typical_curvature effort leeway follows step multipliers",
    ),
    messages.Failure: ("Failure", "reason is_infeasible is_final"),
    messages.Response: (
        "Response",
        "contributions targets weights natural_weights boost sizes cost cost_size error failures",
    ),
    messages.Differentiate: ("Differentiate", f"{_REQUEST} prices damping barrier as_qp"),
    messages.Slopes: ("Slopes", "offsets slopes negative_curvatures"),
    messages.SensitivityQp: (
        "SensitivityQp",
        "hessian_entries jacobian_entries first_contribution hessian gradient jacobian lower "
        "upper multipliers sizes unit_stiffness softness",
    ),
    messages.Aim: ("Aim", f"{_REQUEST} prices"),
    messages.Reach: ("Reach", "longest longest_dual descent"),
    messages.StartBarrier: ("StartBarrier", f"{_REQUEST} prices goal unit barrier push restarts keeps_multipliers"),
    messages.Step: ("Step", f"{_REQUEST} prices length dual_length"),
    messages.Progress: (
        "Progress",
        "contributions sizes cost penalty log_distance violation worst_violation shortfall "
        "stationarity least_complementarity most_complementarity multiplier_size",
    ),
    messages.Check: ("Check", f"{_REQUEST} prices magnitudes price_magnitudes tolerance"),
    messages.Checked: ("Checked", "error contributions cost_change magnitudes price_magnitudes"),
    messages.Resize: ("Resize", _REQUEST),
    messages.Resized: ("Resized", ""),
    messages.ReadViolations: ("ReadViolations", _REQUEST),
    messages.Violations: ("Violations", "ranks amounts weights cost_size"),
    messages.Prioritise: ("Prioritise", f"{_REQUEST} rank penalty guard idle gives_up is_trial"),
    messages.Prioritised: ("Prioritised", ""),
    wire.Grid: ("Grid", "sample_time horizon collocation_points time_unit times"),
    wire.End: (
        "End",
        "name role rows is_timed is_held is_open needs gives units base_units users user_count present size",
    ),
    wire.Share: ("Share", "floor ceiling"),
    wire.Beacon: ("Beacon", "coordinator started rival"),
    wire.Hello: ("Hello", "session attempt ticket"),
    wire.Invite: ("Invite", "session attempt coordinator"),
    wire.Join: ("Join", "session attempt coordinator has_run grid ends subsystems batches forecast shares uses"),
    wire.Waiting: ("Waiting", "session missing"),
    wire.Refusal: ("Refusal", "session reason"),
    wire.Welcome: ("Welcome", "session attempt ticket deadline shares private sources"),
    wire.Probe: ("Probe", "session challenger"),
    wire.Leave: ("Leave", "session"),
    wire.Ready: ("Ready", "ticket turn step seconds shares uses least modes forecast limits"),
    wire.Ask: ("Ask", "ticket turn exchange seconds requests"),
    wire.Answer: ("Answer", "ticket turn exchange replies"),
    wire.Verdict: (
        "Verdict",
        "status reason rounds residual plan_round is_warm_start modes failed breached prices sources",
    ),
    wire.Settle: ("Settle", "ticket turn verdict shares unclaimed"),
    wire.Released: ("Released", "ticket turn shares uses"),
    wire.Grant: ("Grant", "ticket turn shares"),
    wire.Moved: ("Moved", "ticket turn shares uses"),
}
