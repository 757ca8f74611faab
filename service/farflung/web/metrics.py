"""Every Prometheus metric, read from the service's status at each scrape. No label comes from a message."""

import platform
from collections.abc import Callable, Iterator
from operator import attrgetter

from prometheus_client import CollectorRegistry, Histogram, Info, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from farflung import __version__
from farflung.core.objectives import OBJECTIVES
from farflung.messages.status import Status

_BY_PARTITION = {
    "lag_messages": ("Messages not yet consumed.", attrgetter("lag")),
    "checkpoint_lag_messages": ("Messages consumed but not yet in a checkpoint on disk.", attrgetter("checkpoint_lag")),
    "centers": ("Centers in the summary.", attrgetter("centers")),
    "delegates": ("Delegates in the summary.", attrgetter("delegates")),
    "radius": ("The summary's estimate of its clusters' radius.", attrgetter("radius")),
    "wear_ratio": ("The share of stand-ins that deletes and updates have taken away.", attrgetter("wear")),
}


def request_durations() -> Histogram:
    """For the service to fill, and `Metrics` to show."""
    return Histogram(
        "farflung_request_duration_seconds",
        "Time to make a reply, without any wait_s.",
        buckets=(0.005, 0.025, 0.05, 0.1, 0.2, 0.3, 0.5, 1, 2.5, 10, 60),
        registry=None,
    )


class Metrics(Collector):
    def __init__(self, status: Callable[[], Status], durations: Histogram) -> None:
        self._status = status
        self.registry = CollectorRegistry()
        self.registry.register(self)
        ProcessCollector(registry=self.registry)
        build = Info("farflung_build", "The versions in use.", registry=self.registry)
        build.info({"version": __version__, "python": platform.python_version()})
        self.registry.register(durations)

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        yield GaugeMetricFamily("farflung_ready", "1 if this instance has restored and answers.", not status.not_ready)
        yield GaugeMetricFamily(
            "farflung_broker_reachable", "1 if the leaders of the topic of points answer.", status.broker_reachable
        )
        yield GaugeMetricFamily(
            "farflung_waiting_for_registry", "1 while intake waits for the schema registry.", status.waits_for_registry
        )

        points = CounterMetricFamily(
            "farflung_points", "Messages consumed since this process began.", labels=["outcome"]
        )
        points.add_metric(["accepted"], status.accepted)
        points.add_metric(["rejected"], status.rejected)
        points.add_metric(["deleted"], status.deleted)
        yield points
        yield CounterMetricFamily(
            "farflung_outliers", "Points that would have been kept, but are outliers.", status.outliers
        )
        yield CounterMetricFamily("farflung_rebuilds", "Summaries healed or rebuilt by a replay.", status.rebuilds)
        yield GaugeMetricFamily("farflung_replaying", "Partitions being healed or rebuilt now.", status.replaying)
        yield GaugeMetricFamily("farflung_groups", "Groups that have points, over all partitions.", status.groups)

        for name, (meaning, read) in _BY_PARTITION.items():
            gauge = GaugeMetricFamily(f"farflung_{name}", meaning, labels=["partition"])
            for partition, numbers in status.partitions.items():
                gauge.add_metric([str(partition)], read(numbers))
            yield gauge

        values = GaugeMetricFamily("farflung_solution_value", "The current answer's value.", labels=["objective"])
        upper, lower = (
            GaugeMetricFamily(f"farflung_solution_{side}_bound", "What no answer can beat.", labels=["objective"])
            for side in ("upper", "lower")
        )
        for objective, (value, bound) in status.solutions.items():
            values.add_metric([objective], value)
            if bound is not None:
                (lower if OBJECTIVES[objective].is_minimized else upper).add_metric([objective], bound)
        yield from (values, upper, lower)

        yield GaugeMetricFamily(
            "farflung_checkpoint_last_success_timestamp_seconds",
            "When all that had been consumed was last known to be on disk and on the state topic.",
            status.last_checkpoint,
        )
        yield CounterMetricFamily(
            "farflung_checkpoint_failures", "Failed tries to write checkpoints.", status.checkpoint_failures
        )
