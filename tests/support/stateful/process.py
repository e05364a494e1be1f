"""A daemon with no sockets and no threads, and a broker that outlives it.

A kill copies the state folder as it is at that moment, and cuts the broker off. The next process
starts on the copy, so nothing that the old one does afterwards counts: no rollback and no close.
"""

import shutil
from contextlib import suppress
from itertools import count

from dlmp.daemon.broker_link import BrokerLink, _Receipts
from tests.support.daemons import Rig


class Broker:
    """It repeats what a process has not confirmed, as at QoS 1."""

    def __init__(self, heard):
        self.heard = heard
        """Is given each topic and payload that the daemon publishes."""
        self.unconfirmed, self._numbers = {}, count()

    def send(self, topic, payload):
        self.unconfirmed[next(self._numbers)] = topic, payload


class Process:
    """The real worker, store and link. It is also the link's MQTT client."""

    def __init__(self, folder, broker):
        self.folder, self._broker, self._delivered = folder, broker, set()
        self.moments = 0
        """Those at which it could have been killed."""
        self.fuse, self.killed = None, ""
        self.rig = None

    def start(self, config, clock):
        self.rig = rig = Rig(config, self.folder, clock)
        database = rig.store._database
        database.execute("PRAGMA synchronous = OFF")
        database.execute("PRAGMA wal_autocheckpoint = 100")
        database.set_trace_callback(self._statement)
        self._link = BrokerLink(config, "", None, rig.queues, None)
        self._publish = self._link._publisher(self)
        self._frames, self._requests = _Receipts(rig.queues.frames), _Receipts(rig.queues.requests)

    def moment(self, place):
        self.moments += 1
        if self.fuse == self.moments:
            self.kill(place)

    def kill(self, place):
        if not self.killed:
            self.killed = place
            skip = shutil.ignore_patterns("*-shm")
            shutil.copytree(self.folder, self.folder.with_name("left"), ignore=skip)

    def bury(self):
        """Put back what was on the disk at the kill."""
        self.rig.store.close()
        self.rig.recorder._drop_writer()
        self.rig.worker.outbox.openadr.close()
        shutil.rmtree(self.folder)
        self.folder.with_name("left").rename(self.folder)

    def work(self):
        """Take what the broker has, and go on until nothing waits."""
        queues = self.rig.queues
        for number, (topic, payload) in self._broker.unconfirmed.items():
            if number not in self._delivered:
                receipts = self._frames if "/pmu/" in topic else self._requests
                receipts.inbox.put(topic, payload)
                receipts.hold(number)
        self._delivered = set(self._broker.unconfirmed)
        while True:
            self.rig.worker._step()
            _run(self._link._confirm(self, self._frames))
            _run(self._link._reply(self, self._requests))
            _run(self._publish())
            self.rig.worker.outbox.tend()
            if self.killed or not (queues.outbox or queues.frames.size_bytes):
                return

    def confirm(self, number):
        self.moment("before a confirmation")
        if not self.killed:
            del self._broker.unconfirmed[number]

    async def publish_all(self, messages, retain=False):
        for message in messages:
            self.moment("between commit and publication" if retain else "between commit and reply")
            if not self.killed:
                self._broker.heard(*message)

    def _statement(self, sql):
        if not sql.startswith("SELECT"):
            self.moment("between transactions" if "BEGIN" in sql[:5] else "inside a transaction")


def _run(coroutine):
    with suppress(StopIteration):
        coroutine.send(None)
        raise AssertionError("the link waits for something")
