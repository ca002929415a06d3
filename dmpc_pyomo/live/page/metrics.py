"""A board as Prometheus' metrics."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric

from dmpc_pyomo.live.health import Charge, Condition, Health, Kind
from dmpc_pyomo.live.page import conditions, limits
from dmpc_pyomo.live.status import Picture, StatusBoard

_COUNTERS = {
    "skipped": ("dmpc_skipped_samples", "Samples that passed with no move, or whose move was withheld."),
    "rejected": ("dmpc_rejected_writes", "Writes that the plant rejected."),
    "losses": ("dmpc_connection_losses", "Times that the connection to the plant was lost."),
    "unrecorded": ("dmpc_unrecorded_samples", "Samples whose record or checkpoint could not be written."),
}
_FAULTY = (Condition.DEGRADED, Condition.STOPPED)


class BoardCollector:
    """What an alert may watch is there from the start, since no alert fires on a series that is absent."""

    def __init__(self, board: StatusBoard) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        board = self._board
        health = board.health
        picture = board.picture
        yield from _of_service(board, picture)
        yield from _of_health(board, health, picture)
        if picture is not None:
            yield from _of_sample(board, picture)


def _of_service(board: StatusBoard, picture: Picture | None) -> Iterator[Metric]:
    samples = CounterMetricFamily("dmpc_samples", "Samples since the service started.", labels=["status"])
    for status in ("converged", "early", "fallback"):
        samples.add_metric([status], board.counts[status])
    yield samples
    for key, (name, about) in _COUNTERS.items():
        yield CounterMetricFamily(name, about, board.counts[key])
    yield GaugeMetricFamily("dmpc_connected", "1 while the plant's server answers.", int(not board.no_connection))
    yield GaugeMetricFamily(
        "dmpc_heartbeat_ok", "0 while the plant rejects the heartbeat.", int(not board.no_heartbeat)
    )
    yield GaugeMetricFamily("dmpc_writing", "1 with --write, and 0 for advice.", int(board.writes))
    yield GaugeMetricFamily(
        "dmpc_last_sample_timestamp_seconds",
        "When the last sample was due or, before the first, when the service started.",
        board.started if picture is None else picture.sample.due,
    )


def _of_health(board: StatusBoard, health: Health, picture: Picture | None) -> Iterator[Metric]:
    is_fresh = picture is not None and conditions.age(picture) <= conditions.old_after(picture)
    is_healthy = is_fresh and health.condition not in _FAULTY
    yield GaugeMetricFamily("dmpc_healthy", "1 while samples come on time, with no fault.", int(is_healthy))
    present = [((condition,), condition is health.condition) for condition in Condition]
    yield _gauges("dmpc_condition", "1 for the condition that the control is in.", ["condition"], present)
    charges = [((charge,), len(health.having(charge))) for charge in Charge]
    yield _gauges("dmpc_inputs", "Inputs, by who has them.", ["charge"], charges)
    kinds = Counter(fault.kind for fault in health.faults)
    yield _gauges("dmpc_faults", "Present faults, by kind.", ["kind"], [((kind,), kinds[kind]) for kind in Kind])
    missing = [((name,), 1) for name in health.missing]
    yield _gauges("dmpc_reading_missing", "1 for each reading that is not used.", ["name"], missing)
    sound = dict.fromkeys(board.outline.subsystems, False)
    if picture is not None:
        sound |= {row["name"]: row["condition"] not in _FAULTY for row in conditions.subsystems(board, health, picture)}
    by_name = [((name,), is_sound) for name, is_sound in sound.items()]
    yield _gauges("dmpc_subsystem_ok", "1 if its solve converged and no fault bears on it.", ["subsystem"], by_name)


def _of_sample(board: StatusBoard, picture: Picture) -> Iterator[Metric]:
    sample = picture.sample
    yield GaugeMetricFamily("dmpc_step_seconds", "The time that the last move took to compute.", sample.seconds)
    yield GaugeMetricFamily("dmpc_rounds", "Rounds of coordination in the last sample.", sample.result.move.rounds)
    yield GaugeMetricFamily("dmpc_tag_faults", "Faults of tags in the last sample.", len(sample.tag_troubles))
    yield GaugeMetricFamily("dmpc_manual_inputs", "Inputs that the operator has.", len(sample.manual))
    broken = [((one.name, one.side), abs(one.value - one.limit)) for one in limits.breaches(board, picture)]
    yield _gauges("dmpc_limit_broken", "How far the plant is past a limit.", ["name", "side"], broken)
    given_up = [((name, side), planned) for name, side, _, planned in sample.result.given_up()]
    yield _gauges("dmpc_limit_given_up", "How far the plan passes a limit, at most.", ["name", "side"], given_up)
    prices = [((name,), board.latest(picture, "prices", name)) for name in board.places["prices"]]
    yield _gauges("dmpc_price", "A coupling's present price.", ["coupling"], prices)
    for part in ("use", "capacity"):
        values = [
            ((name,), board.latest(picture, "trajectories", f"{name}.{part}")) for name in limits.resources(board)
        ]
        yield _gauges(f"dmpc_resource_{part}", f"A shared resource's present {part}.", ["resource"], values)


def _gauges(name: str, about: str, labels: list[str], values: Iterable[tuple[tuple[str, ...], float]]) -> Metric:
    family = GaugeMetricFamily(name, about, labels=labels)
    for keys, value in values:
        family.add_metric([str(key) for key in keys], float(value))
    return family
