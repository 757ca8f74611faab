"""Three brokers that are stopped, killed and frozen in turn under an instance on each client, while points and
requests keep coming, against an undisturbed run over the same topic."""

import signal
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import cycle, islice
from pathlib import Path

from benchmarks.data import jittered
from benchmarks.soak import PARTITIONS, as_undisturbed, conclude, launch, outcome
from farflung.broker.local import LocalBroker, free_port
from farflung.kafka.client import Client
from farflung.kafka.errors import BrokerError
from tests.support.service import Rig

BROKERS, FAULTS, AT_ONCE = 3, 12, 2000
CLIENTS = ["kafka-python", "confluent"]
AWAY_SECONDS = 12  # longer than the controller waits for a broker's heartbeat


@contextmanager
def admin(folder):
    """Each broker is also a controller, and every topic has three replicas, of which two must have a message."""
    voters = {node: f"127.0.0.1:{free_port()}" for node in range(1, BROKERS + 1)}
    shared = {
        "controller.quorum.voters": ",".join(f"{node}@{address}" for node, address in voters.items()),
        "default.replication.factor": "3",
        "offsets.topic.replication.factor": "3",
        "min.insync.replicas": "2",
    }
    brokers = []
    for node, controller in voters.items():
        port = free_port()
        own = {"node.id": str(node), "listeners": f"PLAINTEXT://127.0.0.1:{port},CONTROLLER://{controller}"}
        brokers.append(LocalBroker(folder / f"broker-{node}", port, properties=shared | own))
        brokers[-1].cluster_id = brokers[0].cluster_id
    try:
        with ThreadPoolExecutor(BROKERS) as pool:  # none answers before most are up
            list(pool.map(LocalBroker.start, brokers))
        yield brokers
    finally:
        for broker in brokers:
            broker.stop()


def disturb(broker, how):
    broker._process.send_signal(how)
    time.sleep(AWAY_SECONDS)
    if how == signal.SIGSTOP:
        broker._process.send_signal(signal.SIGCONT)
    else:
        broker.stop()
        broker.start()
    time.sleep(AWAY_SECONDS)  # to catch up


def publish(rig, done):
    """Returns how many points, which go through both clients in turn."""
    sent = 0
    with ExitStack() as stack:
        clients = [stack.enter_context(Client(**rig.connection.client_arguments | {"client": one})) for one in CLIENTS]
        while not done.wait(0.5):
            vectors, codes = jittered(AT_ONCE, 25, sent)
            clients[sent // AT_ONCE % len(clients)].publish(vectors, range(sent, sent + AT_ONCE), codes)
            sent += AT_ONCE
    return sent


def ask(rig, done):
    """Whether each request was answered."""
    answered = []
    while not done.wait(1):
        try:
            answered.append(rig.client.query().status != "error")
        except BrokerError as error:
            print(f"Asking: {error}")
            answered.append(False)
    return answered


def run():
    began, done = time.perf_counter(), threading.Event()
    with tempfile.TemporaryDirectory() as folder, admin(Path(folder)) as brokers:
        with Rig(",".join(broker.address for broker in brokers), Path(folder)) as rig:
            topic = rig.create(rig.topics.points, PARTITIONS).name
            instances = [launch(rig, name, topic, "--client", name).ready() for name in CLIENTS]
            faults = cycle([signal.SIGTERM, signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP])
            with ThreadPoolExecutor() as pool:
                publishing, asking = pool.submit(publish, rig, done), pool.submit(ask, rig, done)
                try:
                    for broker, how in islice(zip(cycle(brokers), faults), FAULTS):
                        disturb(broker, how)
                        for instance in instances:
                            instance.ready()  # which fails, with its log, if it has ended
                finally:
                    done.set()
            count = publishing.result()
            reply, summaries = outcome(rig, instances)
            rejoins = sum(instance.log.count("Joining again") for instance in instances)
        same = as_undisturbed(rig, topic, reply, summaries)
    answered = asking.result()
    answers = f"{sum(answered)} of {len(answered)}"
    columns = {"Faults": FAULTS, "Fenced": rejoins, "Requests answered": answers, "Published": f"{count:,}"}
    conclude(columns, count, reply["seen"], same, began)
