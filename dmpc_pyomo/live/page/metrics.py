"""A board as Prometheus' metrics."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric

from dmpc_pyomo.live.page import views
from dmpc_pyomo.live.status import StatusBoard

_COUNTERS = {
    "skipped": ("dmpc_skipped_samples", "Samples that passed with no move, or whose move was withheld."),
    "rejected": ("dmpc_rejected_writes", "Writes that the plant rejected."),
    "losses": ("dmpc_connection_losses", "Times that the connection to the plant was lost."),
    "unrecorded": ("dmpc_unrecorded_samples", "Samples whose record or checkpoint could not be written."),
}


class BoardCollector:
    def __init__(self, board: StatusBoard) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        board = self._board
        samples = CounterMetricFamily("dmpc_samples", "Samples since the service started.", labels=["status"])
        for status in ("converged", "early", "fallback"):
            samples.add_metric([status], board.counts[status])
        yield samples
        for key, (name, about) in _COUNTERS.items():
            yield CounterMetricFamily(name, about, board.counts[key])
        yield GaugeMetricFamily("dmpc_connected", "1 while the plant's server answers.", int(not board.no_connection))
        yield GaugeMetricFamily("dmpc_writing", "1 with --write, and 0 for advice.", int(board.writes))
        picture = board.picture
        if picture is None:
            return
        sample = picture.sample
        yield GaugeMetricFamily("dmpc_last_sample_timestamp_seconds", "When the last sample was due.", sample.due)
        yield GaugeMetricFamily("dmpc_step_seconds", "The time that the last move took to compute.", sample.seconds)
        yield GaugeMetricFamily("dmpc_rounds", "Rounds of coordination in the last sample.", sample.result.move.rounds)
        yield GaugeMetricFamily("dmpc_tag_faults", "Faults of tags in the last sample.", len(sample.tag_troubles))
        yield GaugeMetricFamily("dmpc_manual_inputs", "Inputs that the operator has.", len(sample.manual))
        sound = [(row["name"], row["status"] in ("converged", "manual")) for row in views.subsystems(board, picture)]
        yield _gauges("dmpc_subsystem_ok", "1 if its solve converged and its tags are sound.", "subsystem", sound)
        prices = zip(board.places["prices"], picture.line["prices"], strict=True)
        yield _gauges("dmpc_price", "A coupling's present price.", "coupling", prices)
        for part in ("use", "capacity"):
            values = [
                (name, board.latest(picture, "trajectories", f"{name}.{part}")) for name in views.resources(board)
            ]
            yield _gauges(f"dmpc_resource_{part}", f"A shared resource's present {part}.", "resource", values)


def _gauges(name: str, about: str, label: str, values: Iterable[tuple[str, float]]) -> Metric:
    family = GaugeMetricFamily(name, about, labels=[label])
    for key, value in values:
        family.add_metric([key], float(value))
    return family
