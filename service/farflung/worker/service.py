"""Starts the service's threads in order, and stops them in bounded time."""

import logging
import threading
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import cache, partial

from farflung.core.coreset.groups import GroupCounts
from farflung.core.coreset.settings import CoresetSettings
from farflung.core.errors import InputError
from farflung.core.search.view import CoresetView
from farflung.kafka.admin import Topic
from farflung.kafka.cluster import Cluster
from farflung.kafka.consumer import POLL_RECORDS, Consumer, Group
from farflung.kafka.registry import Registry
from farflung.messages.fields import Fields
from farflung.messages.models import Reply, Request
from farflung.messages.points.decoder import PointDecoder
from farflung.messages.points.rules import PointRules
from farflung.messages.status import Status
from farflung.state.store import Store
from farflung.timing import StoppedError
from farflung.worker import startup
from farflung.worker.answers import Answerer
from farflung.worker.editions import Editions
from farflung.worker.group_solutions import GroupSolutions, read_solutions
from farflung.worker.partition.admission import GroupLimits
from farflung.worker.partition.recovery import Recovery, generation_at
from farflung.worker.reading import Reading, Reporter
from farflung.worker.rejects import Rejects
from farflung.worker.replies import Replies
from farflung.worker.runtime import RECHECK_SECONDS, Runtime
from farflung.worker.settings import WorkerSettings
from farflung.worker.threads.auditor import Auditor
from farflung.worker.threads.checkpoints import Checkpointer
from farflung.worker.threads.end_offsets import EndOffsetMonitor
from farflung.worker.threads.healer import Healer
from farflung.worker.threads.points import MESSAGES_PER_POLL, PointConsumer
from farflung.worker.threads.requests import REQUESTS_PER_POLL, RequestConsumer
from farflung.worker.threads.scanning import RecentMentions, Scanner
from farflung.worker.threads.solutions import SolutionPublisher
from farflung.worker.threads.state_topic import StateTopicConsumer, rebuild_request
from farflung.worker.threads.succession import Succession

log = logging.getLogger(__name__)

_SHUTDOWN_SECONDS = 10  # well within the 30 that Kubernetes allows by default
_SIGNAL_SECONDS = 0.05  # how soon the main thread notices a stop
_HTTP_SEARCHES, _HTTP_QUEUE_SECONDS = 2, 5  # searches share the GIL, so more at once would only slow each other


def _start_thread(name: str, work: Callable[[], None]) -> None:
    threading.Thread(target=work, name=name, daemon=True).start()


class Service:
    def __init__(
        self,
        coreset: CoresetSettings,
        fields: Fields,
        settings: WorkerSettings,
        cluster: Cluster,
        observe_duration: Callable[[float], None],
        start_thread: Callable[[str, Callable[[], None]], None] = _start_thread,
    ) -> None:
        """It runs on the cluster's clock, and reports the seconds that each reply takes to `observe_duration`."""
        self._settings, self._cluster, self._start_thread = settings, cluster, start_thread
        self._runtime = runtime = Runtime(cluster.clock)
        fields = startup.ordered_for(coreset, fields)
        dim, window = startup.dimension(coreset, fields, settings.dim), settings.window
        if window and settings.start_from:
            raise InputError("The points of --start-from have no times, so --window cannot expire them. Leave out one.")
        if fields.group_fields and settings.start_from:
            raise InputError(
                "The points of --start-from have no groups, so --group-by cannot place them. Leave out one."
            )
        self._blank = startup.blank(coreset, fields, window)
        extra_bytes = startup.extra_bytes_per_point(coreset, dim, settings.summary_mb, windowed=bool(window))
        self._problem, self._fields = coreset.problem, fields
        self._rules = rules = PointRules(dim, extra_bytes, window, fields.group_fields, fields.weight)
        self._reading = self._new_reading()
        self._backfill = startup.load_backfill(settings.start_from, coreset, fields, dim)
        self._stream_settings = coreset.describe() | fields.model_dump(include=set(Fields.model_fields))
        self._stream_settings |= {"dim": dim, "window": window, "start_from": self._backfill.digest}
        self._stream_settings["group_by"] = ",".join(fields.group_fields) or None  # however it was spelled
        self._stream_settings["quota"] = sorted(fields.quota_fields) or None  # the limits are the matroid's
        self._answerer = Answerer(coreset.problem, settings, rules, self._backfill, runtime, observe_duration)
        self._http_searches = {is_long: threading.Semaphore(_HTTP_SEARCHES) for is_long in (False, True)}
        self._monitor: EndOffsetMonitor | None = None
        self._ended: dict[str, threading.Event] = {}
        self._failures: list[BaseException] = []
        cluster.check()
        self._store = Store(settings.state_dir)
        self._store.lock()

    def run(self) -> None:
        """Serve until `stop`, or until a thread fails, whose error is then raised."""
        clock = self._runtime.clock
        self._spawn("start", self._start)
        while not self._runtime.stop.is_set():
            clock.sleep(_SIGNAL_SECONDS)  # not a wait for `stop`, whose lock a signal handler could find taken
        self._runtime.shared.set(is_stopping=True)
        deadline = clock.monotonic() + _SHUTDOWN_SECONDS
        for name in ("points", "checkpoints", "requests"):  # the others hold nothing worth waiting for
            if name in self._ended:
                clock.wait(self._ended[name], max(0, deadline - clock.monotonic()))
        if self._failures:
            raise self._failures[0]
        log.info("Stopped.")

    def stop(self) -> None:
        self._runtime.stop.set()

    def status(self) -> Status:
        return self._runtime.view.status(self._runtime.clock.now())

    def view(self, request: Request) -> CoresetView:
        self._answerer.check(request)
        return self._answerer.view(request)

    @property
    def objective(self) -> str:
        return self._answerer.objective

    @property
    def group_fields(self) -> tuple[str, ...]:
        return self._rules.group_fields

    def groups(self) -> dict[str, GroupCounts]:
        return self._answerer.groups()

    def answer(self, request: Request, is_wanted: Callable[[], bool] = lambda: True) -> Reply | None:
        """For callers on other threads, once the service is ready. None if too many of them are searching."""
        assert self._monitor is not None
        runtime = self._runtime
        try:
            self._answerer.check(request)
        except InputError as error:
            return Reply.error(str(error), request.request_id)
        self._monitor.try_to_refresh()
        targets, deadline = runtime.view.ends, runtime.clock.monotonic() + request.wait_s
        while not runtime.view.reaches(targets) and runtime.clock.monotonic() < deadline:
            if runtime.clock.wait(runtime.stop, RECHECK_SECONDS) or not is_wanted():
                break
        if not (places := self._http_searches[request.searches_long]).acquire(timeout=_HTTP_QUEUE_SECONDS):
            return None
        try:
            with nullcontext() if request.searches_long else runtime.priority.answering():
                return self._answerer.serve(request, is_wanted=is_wanted)
        finally:
            places.release()

    def _start(self) -> None:
        runtime, settings, connection = self._runtime, self._settings, self._cluster.connection
        runtime.shared.set(phase="compiling")
        startup.load_kernels(self._blank.settings, self._rules.dim)
        startup.start_collecting_garbage()

        runtime.shared.set(phase="waiting for Kafka")
        topics, retry = connection.topics, runtime.retry
        admin, producer = retry.call(self._cluster.admin), retry.call(self._cluster.producer)
        points, control, state = retry.call(
            lambda: startup.ensure_topics(admin, topics, settings.partitions, settings.replication_factor)
        )
        retry.call(lambda: startup.ensure_compacted(admin, self._cluster.producer, state.name))
        log.info("Connected to %s. Partitions of %s: %d.", connection.brokers, points.name, points.partitions)

        runtime.shared.set(phase="restoring")
        recovery = Recovery(
            self._blank,
            self._backfill,
            self._stream_settings,
            points.name,
            points.id,
            skip_gaps=settings.on_gap == "skip",
            group_limits=GroupLimits(settings.max_groups, settings.summary_mb) if self.group_fields else None,
            **retry.call(lambda: startup.retention_of(admin, points, settings.window)),
        )
        self._monitor = monitor = EndOffsetMonitor(admin, points, runtime)
        state_topic = StateTopicConsumer(self._consumer(state), admin, state, recovery, runtime)
        self._spawn("end offsets", monitor.run)
        self._spawn("state topic", state_topic.run)
        state_topic.catch_up()
        editions = Editions(settings.state_dir, state_topic.snapshots, recovery)
        state_topic.follow(edition := editions.own)
        runtime.shared.set(edition=edition)
        to_reach = editions.offsets_to_reach(monitor.ends(committed=True))
        reporter, recent = Reporter(Rejects(producer, topics, runtime), runtime), RecentMentions()
        intake = PointConsumer(recovery, editions, state_topic, monitor, self._reading, reporter, recent, runtime)
        if rebuild := intake.restore_all(points.partitions, generation_at(runtime.clock.now()) * settings.rebuild):
            retry.call(lambda: producer.write(state.name, [rebuild_request(rebuild, recovery)]))

        runtime.shared.set(phase="joining the group")
        of_points = self._consumer(
            points, topics.points_group_of(edition), MESSAGES_PER_POLL, runtime.priority.give_way
        )
        store, snapshots = Store(settings.state_dir, edition), state_topic.snapshots
        checkpointer = Checkpointer(store, producer, state, snapshots.of(edition), runtime)
        self._spawn("points", lambda: intake.run(of_points))
        self._spawn("checkpoints", lambda: self._checkpoint(checkpointer), then=of_points.close)
        of_replays = partial(self._consumer, points, give_way=runtime.priority.give_way)
        healer = Healer(of_replays, self._new_reading, recovery, monitor, reporter, recent, intake.post, runtime)
        self._spawn("healer", lambda: healer.run(heals=not settings.no_heal))
        scanner = Scanner(cache(of_replays), cache(self._new_reading), recent, monitor, runtime)
        self._spawn("auditor", Auditor(scanner, intake.post, runtime).run)

        self._become_ready(to_reach, editions)
        # Only now does it join the group of requests, which until then are left to other instances.
        of_requests = self._consumer(control, topics.control_group, REQUESTS_PER_POLL)
        replies = Replies(producer, admin, topics, settings.reply_topics, retry)
        in_background = partial(self._spawn, "long request")
        requests = RequestConsumer(
            of_requests, admin, control, self._answerer, replies, monitor, in_background, runtime
        )
        self._spawn("requests", requests.run, then=of_requests.close)
        succession = Succession(editions, snapshots, producer, state, runtime)
        self._spawn("succession", lambda: succession.run(settings.checkpoint_seconds))
        of_groups = None
        if self.group_fields:
            pushed = partial(read_solutions, self._cluster, admin, retry)
            of_groups = GroupSolutions(self._answerer, replies, pushed, settings.window, runtime)
        solutions = SolutionPublisher(self._answerer, replies, of_groups, runtime)
        self._spawn("solutions", lambda: solutions.run(settings.push_seconds))

    def _become_ready(self, offsets: Mapping[int, int], editions: Editions) -> None:
        """Once it has joined its group, and its answers reach these offsets."""
        runtime = self._runtime
        while runtime.view.owned is None:
            runtime.sleep(RECHECK_SECONDS)
        runtime.shared.set(phase="building summaries, or catching up")
        while any(runtime.view.offsets.get(partition, 0) < offset for partition, offset in offsets.items()):
            runtime.sleep(RECHECK_SECONDS)
        if not self._settings.rebuild:
            editions.check_change(runtime.view)
        runtime.shared.set(phase=None)
        log.info("Ready.")

    def _new_reading(self) -> Reading:
        settings, fields, rules, runtime = self._settings, self._fields, self._rules, self._runtime
        registry = (
            Registry(
                settings, self._cluster.connection.topics.points, fields.vector or "vector", rules.dim, runtime.clock
            )
            if settings.schema_registry
            else None
        )
        schemas = registry.schemas if registry else None
        decoder = PointDecoder(self._problem, rules, fields, runtime.priority.give_way, schemas=schemas)
        return Reading(decoder, registry, runtime)

    def _consumer(
        self,
        topic: Topic,
        group: str | None = None,
        max_records: int = POLL_RECORDS,
        give_way: Callable[[], None] = lambda: None,
    ) -> Consumer:
        member = Group(group, self._settings.session_seconds, self._settings.instance_id) if group else None
        return self._runtime.retry.call(lambda: self._cluster.consumer(topic.name, member, max_records, give_way))

    def _checkpoint(self, checkpointer: Checkpointer) -> None:
        """At intervals, and once more before the partitions are given up, so that the next owner replays nothing."""
        while not self._runtime.clock.wait(self._runtime.stop, self._settings.checkpoint_seconds):
            checkpointer.save_all()
        self._runtime.clock.wait(self._ended["points"], _SHUTDOWN_SECONDS / 3)
        checkpointer.save_all()

    def _spawn(self, name: str, work: Callable[[], None], then: Callable[[], None] = lambda: None) -> None:
        def guarded() -> None:
            try:
                work()
            except StoppedError:
                pass
            except BaseException as failure:
                if name == "checkpoints" or not self._runtime.stop.is_set():  # else its client was closed under it
                    self._failures.append(failure)
                self.stop()
            try:
                then()
            finally:
                self._ended[name].set()

        self._ended[name] = threading.Event()
        self._start_thread(name, guarded)
