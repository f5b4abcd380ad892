"""Between the agent and its home's devices: samples come in, and setpoints go out for a limited time.

A setpoint is a lease that the agent's loop renews. It lapses to self-consumption in each way that can fail:

- If the loop hangs, a thread here publishes the lapse.
- If the process dies or freezes, the broker publishes its will.
- If the broker is gone, the device reaches the setpoint's `valid_until`.
"""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple, Self

from peerwatt.errors import InputError
from peerwatt.files.clock import Clock
from peerwatt.services.agent.devices import payloads
from peerwatt.services.agent.devices.broker import Broker
from peerwatt.services.agent.devices.inputs import Channel, Inputs
from peerwatt.services.agent.devices.meter import DeviceMeter
from peerwatt.services.agent.devices.samples import (
    MAX_PAYLOAD_BYTES,
    Sample,
    has_no_value,
    read_sample,
    says_online,
)
from peerwatt.services.agent.devices.settings import MqttSettings
from peerwatt.services.agent.dispatch import Dispatch
from peerwatt.services.agent.store import HomeStore

log = logging.getLogger(__name__)

MAX_WAITING = 20_000
"""The samples that can wait for the agent's loop. Further ones are dropped."""
MAX_AHEAD_SECONDS = 60
"""How far a device's clock may be ahead of the chain's."""
MAX_OVERTIME_SECONDS = 60
"""A setpoint outlasts its slot by this, or a quarter of a short slot, while the next one is worked out."""

_PER_STEP = 2_000
"""So that a flood of samples cannot hold up a reveal."""
_PATIENCE_SECONDS = 5
"""A sample from the future waits this long, in case the agent has yet to see the newest block."""
_COMMIT_SECONDS = 30
"""Spares a memory card. The next sample bridges what a crash loses."""
_TICK_SECONDS = 0.2
_RENEWALS_PER_LAPSE = 4


class Identity(NamedTuple):
    """What a home is called on the broker and in Home Assistant."""

    name: str
    client_id: str
    currency: str | None
    batteries: Collection[str]


class _Arrival(NamedTuple):
    channel: Channel
    sample: Sample
    received: float
    """On the monotonic clock."""


class Bridge:
    """Use it in a `with` block. `clock` maps the chain's slots of `chain_slot_seconds` onto the data's."""

    def __init__(
        self,
        settings: MqttSettings,
        identity: Identity,
        meter: DeviceMeter,
        store: HomeStore,
        clock: Clock,
        chain_slot_seconds: int,
    ) -> None:
        self._settings, self._identity, self._store = settings, identity, store
        self._clock, self._chain_slot_seconds = clock, chain_slot_seconds
        self._overtime_seconds = min(MAX_OVERTIME_SECONDS, chain_slot_seconds / 4)
        self._base = settings.base_topic(identity.name)
        self._inputs = Inputs(settings.sources(identity.name), meter.series)
        self._waiting: deque[_Arrival | Callable[[], None]] = deque()
        """Samples, and other news for `_inputs`, which only the agent's loop may touch."""
        self._setpoint = payloads.lapsed_payload(online=True)
        self._dispatch: Dispatch | None = None
        self._head_time: int | None = None
        self._chain_offset = 0.0
        """The chain's time less the monotonic clock's."""
        self._renewed = self._committed = time.monotonic()
        self._reconnected, self._stopped = threading.Event(), threading.Event()
        self._publisher = threading.Thread(target=self._keep_publishing, daemon=True)
        topics = {*self._inputs.by_topic, *self._inputs.availability_topics}
        will = f"{self._base}/setpoint", payloads.lapsed_payload(online=False)
        self._broker = Broker(settings, identity.client_id, topics, will, self._connected, self._receive)

    def __enter__(self) -> Self:
        self._broker.open()
        self._publisher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._publisher.join()
        self._broker.close()

    def tend(self, head_time: int | None) -> None:
        """Renews the lease, and takes in the samples that have come. `head_time` is the latest block's."""
        now = self._renewed = time.monotonic()
        if head_time is None:
            return
        is_new_slot = (
            head_time // self._chain_slot_seconds != (self._head_time or 0) // self._chain_slot_seconds
        )
        if head_time != self._head_time:
            self._head_time, self._chain_offset = head_time, head_time - now
        for _ in range(min(len(self._waiting), _PER_STEP)):
            if not isinstance(arrival := self._waiting[0], _Arrival):
                self._waiting.popleft()
                arrival()
            elif self._is_ahead(arrival, now) and now < arrival.received + _PATIENCE_SECONDS:
                break
            else:
                self._waiting.popleft()
                self._take(arrival, now)
        if self._broker.is_listening and not self._waiting:
            self._inputs.pass_time(self._data_time(now))
        if is_new_slot:
            self._store.forget(int(self._data_time(now)))
        if is_new_slot or now >= self._committed + _COMMIT_SECONDS:
            self._committed = now
            self._store.commit()

    def announce(self, dispatch: Dispatch) -> None:
        self._dispatch = dispatch

    def _connected(self) -> None:
        if self._inputs.availability_topics:
            self._waiting.append(self._inputs.forget_online)
        self._reconnected.set()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if len(payload) > MAX_PAYLOAD_BYTES:
            _drop(topic, f"it is over {MAX_PAYLOAD_BYTES:,} bytes")
            return
        if len(self._waiting) >= MAX_WAITING:
            _drop(topic, f"{MAX_WAITING:,} samples are waiting already")
            return
        if topic in self._inputs.availability_topics:
            self._waiting.append(partial(self._inputs.set_online, topic, says_online(payload)))
        for channel in self._inputs.by_topic.get(topic, ()):
            sample = _read(channel, payload)
            if sample is None or (retained and sample.time is None):
                self._waiting.append(partial(self._inputs.recall, channel, sample.value if sample else None))
            else:
                self._waiting.append(_Arrival(channel, sample, time.monotonic()))

    def _take(self, arrival: _Arrival, now: float) -> None:
        channel, (value, taken), received = arrival
        topic = channel.sensor.topic
        if self._is_ahead(arrival, now):
            _drop(topic, "its time is in the future")
            return
        if taken is None:
            taken, latest = self._data_time(received), self._store.latest(channel.term.key)
            # Each block corrects the estimate of the chain's time, at times a little backwards.
            if latest and taken < latest[0] <= self._data_time(received + MAX_AHEAD_SECONDS):
                taken = latest[0]
        try:
            self._inputs.take(channel, taken, value)
        except InputError:
            raise  # The store has failed, and the message is not at fault.
        except ValueError as error:
            _drop(topic, error)

    def _is_ahead(self, arrival: _Arrival, now: float) -> bool:
        return (arrival.sample.time or 0) > self._data_time(now + MAX_AHEAD_SECONDS)

    def _data_time(self, monotonic: float) -> float:
        slots = (monotonic + self._chain_offset) / self._chain_slot_seconds - self._clock.first_slot
        return self._clock.start + slots * self._clock.slot_seconds

    def _keep_publishing(self) -> None:
        lapse_seconds, due = self._settings.lapse_seconds, 0.0
        shown: tuple[bool, Dispatch | None] | None = None
        requests = {request: math.inf for device in self._settings.device for request in device.requests}
        while not self._stopped.wait(_TICK_SECONDS):
            if not self._broker.is_listening:
                continue  # A device that answered an online setpoint now would go unheard.
            if self._reconnected.is_set():
                self._reconnected.clear()
                self._introduce()
                shown, requests = None, dict.fromkeys(requests, -math.inf)
            now, dispatch, lease_ends = time.monotonic(), self._dispatch, self._renewed + lapse_seconds
            for request, request_due in requests.items():
                if now >= request_due:
                    self._broker.ask(request.topic, request.payload)
                    requests[request] = now + request.seconds
            online = now < lease_ends
            if dispatch and not (online and now + self._chain_offset < dispatch.end + self._overtime_seconds):
                dispatch = None
            is_news = (online, dispatch) != shown
            if is_news and not online:
                log.warning("the agent has not moved for %d s, so its setpoint has lapsed", lapse_seconds)
            if is_news or (online and now >= due):
                self._publish(dispatch, online, lease_ends - now, is_news)
                shown, due = (online, dispatch), now + lapse_seconds / _RENEWALS_PER_LAPSE

    def _publish(self, dispatch: Dispatch | None, online: bool, lease_seconds: float, is_news: bool) -> None:
        publish, base = self._broker.publish, self._base
        if dispatch is None:
            self._setpoint = payloads.lapsed_payload(online)
            publish(f"{base}/setpoint", self._setpoint)
            return
        now = time.monotonic() + self._chain_offset
        if is_news:
            slot_left = max(math.ceil(dispatch.end - now), 1)
            publish(f"{base}/price", payloads.price_payload(dispatch), slot_left)
            publish(f"{base}/trade", payloads.trade_payload(dispatch), slot_left)
        valid_until = min(now + lease_seconds, dispatch.end + self._overtime_seconds)
        setpoint = payloads.setpoint_payload(dispatch, self._clock.slot_seconds, valid_until)
        self._setpoint = payloads.steadied(setpoint, self._setpoint, self._settings.deadband_w)
        # The expiry stops a broker that restarts from serving a setpoint whose agent has died meanwhile.
        publish(f"{base}/setpoint", self._setpoint, max(math.ceil(valid_until - now), 1))

    def _introduce(self) -> None:
        if self._settings.discovery:
            name, _, currency, batteries = self._identity
            for topic, payload in payloads.discovery_payloads(
                self._settings, name, currency, batteries
            ).items():
                self._broker.publish(topic, payload)


def _read(channel: Channel, payload: bytes) -> Sample | None:
    """None if the message gives no usable number. The one before it then stands no longer."""
    if has_no_value(payload):
        if channel.sensor.optional:
            return Sample(0)
        if channel.value is not None:
            log.warning("%s says that it has no value", channel.sensor.topic)
        return None
    try:
        return read_sample(payload, channel.term.name, channel.sensor)
    except ValueError as error:
        _drop(channel.sensor.topic, error)
        return None


def _drop(topic: str, cause: object) -> None:
    log.warning("dropped a message on %s: %s", topic, cause)
