"""A simulated feeder's MQTT client: frames out, the daemon's status and dispatch in."""

import asyncio
import json
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from typing import TypeAlias

from dlmp.common.errors import InputError
from dlmp.common.text import quoted
from dlmp.common.times import SECOND_NS, from_ns, iso, to_ns
from dlmp.config import Config
from dlmp.simulators.playback import Pace
from dlmp.simulators.smart_meters import Report
from dlmp.streamer.frames import Frames
from dlmp.streamer.mqtt.client import MqttError, connect
from dlmp.streamer.mqtt.login import Login
from dlmp.streamer.mqtt.measurements import encode
from dlmp.streamer.mqtt.messages import REMOVED, DispatchMessage, StatusMessage
from dlmp.streamer.mqtt.topics import Topics

log = logging.getLogger(__name__)

Follow: TypeAlias = Callable[[Mapping[str, complex], Mapping[str, float]], None]

PATIENCE_SECONDS = 600.0
_NEVER = from_ns(2**63 - 1)
_GLANCE_SECONDS = 1.0


class Feed:
    """Publishes frames. `follow` is told each setpoint and probe that the daemon publishes."""

    def __init__(self, config: Config, follow: Follow | None = None) -> None:
        self.frames = 0
        """How many have been sent."""
        self._topics = topics = Topics(config.market.name)
        self._mqtt, self._follow, self._by_phase = config.mqtt, follow, config.by_phase
        self._stamp = config.market.meter_stamp
        self._participants = {topics.dispatch(u.id): u.id for u in config.participants if follow}
        self._dispatched: dict[str, datetime] = {}
        self._status: StatusMessage | None = None
        self._awaited_ns: int | None = None
        self._heard = asyncio.Event()

    @asynccontextmanager
    async def connected(self, broker: str) -> AsyncIterator[None]:
        login = Login.of(broker, self._mqtt)
        try:
            async with connect(broker, self._hear, login=login) as self._client:
                self._lost = asyncio.create_task(self._client.until_lost())
                self._lost.add_done_callback(lambda _: self._heard.set())
                try:
                    if self._follow:
                        await self._client.subscribe(self._topics.every("dispatch"), qos=1)
                    await self._client.subscribe(self._topics.status, qos=1)
                    yield
                finally:
                    self._lost.cancel()
                    await asyncio.gather(self._lost, return_exceptions=True)
        except MqttError as error:
            raise InputError(
                f"no connection to {broker} ({error}) after {self.frames:,} "
                "frames: start the broker, or name another"
            ) from None

    async def meet_daemon(self) -> None:
        """Wait until it is subscribed, since frames sent before that are lost."""
        await self._until(lambda: self._online, None)

    async def send_reports(self, reports: Iterable[Report]) -> None:
        """Send smart meters' readings, in one message for each name."""
        rows: dict[str, list[object]] = {}
        for report in reports:
            topic = self._topics.meter(report.meter.bus)
            rows.setdefault(topic, []).append(report.fields(self._stamp))
        if rows:
            await self._client.publish_all((t, json.dumps(own).encode()) for t, own in rows.items())

    async def send_live(self, frames: Frames, at_ns: int) -> None:
        """Send a batch when the wall clock reaches `at_ns`."""
        await asyncio.sleep(max(at_ns - time.time_ns(), 0) / SECOND_NS)
        await self._publish(frames)

    async def send_paced(self, frames: Frames, pace: Pace) -> datetime | None:
        """Send a batch. If it completes a period, wait for that clearing and give its time."""
        if not self.frames and len(frames):
            self._require_fresh_daemon(int(frames.time_ns.min()))
        await asyncio.sleep(pace.add(frames))
        await self._publish(frames)
        if (due_ns := pace.due_ns) is None or due_ns == self._awaited_ns:
            return None
        due = from_ns(due_ns)
        seconds = PATIENCE_SECONDS if pace.sure else _GLANCE_SECONDS
        await self._until(lambda: self._has_cleared(due) or not self._online, seconds)
        if self._has_cleared(due):
            self._awaited_ns = due_ns
            return due
        if not self._online:
            raise InputError(f"the daemon stopped before it cleared {iso(due)}: see its log")
        if pace.sure:
            raise InputError(
                f"the daemon has not cleared {iso(due)} in {seconds:g} s: "
                "run it with --clock data, on the same configuration"
            )
        return None

    @property
    def _online(self) -> bool:
        return self._status is not None and self._status.state == "online"

    def _has_cleared(self, due: datetime) -> bool:
        times = [self._status.cleared_at if self._status else None]
        times += [self._dispatched.get(name) for name in self._participants.values()]
        return all(each is not None and each >= due for each in times)

    def _require_fresh_daemon(self, first_ns: int) -> None:
        done = self._status and self._status.cleared_at
        # A recording may be sent again to a daemon that was restarted part of the way through.
        if done and self._follow and to_ns(done) > first_ns:
            raise InputError(
                f"the daemon has already cleared {iso(done)}, and would drop earlier frames: "
                "start it afresh, with --clock data, or give a later --start"
            )

    async def _publish(self, frames: Frames) -> None:
        # At QoS 1 the broker's acknowledgements hold the sender to the broker's speed.
        await self._client.publish_all(encode(frames, self._topics, by_phase=self._by_phase))
        self.frames += len(frames)

    async def _until(self, condition: Callable[[], bool], seconds: float | None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while not condition():
                    if self._lost.done():
                        self._lost.result()
                    self._heard.clear()
                    await self._heard.wait()

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            if topic == self._topics.status:
                self._status = StatusMessage.model_validate_json(payload)
            # A retained dispatch is left over from an earlier run.
            elif self._follow and topic in self._participants and not retained:
                name = self._participants[topic]
                message = DispatchMessage.model_validate_json(payload)
                for period in message.periods[:1]:
                    probe_mvar = float(getattr(period, "probe_mvar", None) or 0)
                    p_mw = float(getattr(period, "ceiling_mw", None) or period.p_mw)
                    self._follow({name: complex(p_mw, period.q_mvar)}, {name: probe_mvar})
                # One that a reload has removed gets no more messages to wait for.
                self._dispatched[name] = _NEVER if message.reason == REMOVED else message.cleared_at
        except (ValueError, TypeError):
            log.warning("Skipped a message on %s that no dlmp daemon would send", quoted(topic))
        self._heard.set()
