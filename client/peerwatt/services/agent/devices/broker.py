"""A connection to an MQTT broker that mends itself, and never holds up the agent."""

import json
import logging
import os
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from peerwatt.chain.credentials import tls_context
from peerwatt.chain.keystores import read_password
from peerwatt.errors import missing_extra
from peerwatt.services.agent.devices.settings import PASSWORD_VARIABLE, MqttSettings

try:
    from paho.mqtt.client import Client, MQTTMessageInfo, MQTTv5
    from paho.mqtt.enums import CallbackAPIVersion
    from paho.mqtt.packettypes import PacketTypes
    from paho.mqtt.properties import Properties
    from paho.mqtt.reasoncodes import ReasonCode
except ImportError:
    raise missing_extra("MQTT", "paho-mqtt", "mqtt") from None

log = logging.getLogger(__name__)

MAX_PACKET_BYTES = 1_000_000
"""The broker is told to discard anything larger, so that no message can fill the agent's memory."""

_MAX_RETRY_SECONDS = 30
_FAREWELL_SECONDS = 2


class Broker:
    """`will` is a topic and the payload that stays there once the connection ends, however it ends.

    The callbacks run in the connection's own thread. `on_connect` is called after every reconnection too.
    `on_message` gets the topic, the payload, and whether the broker had retained it.
    """

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        topics: Collection[str],
        will: tuple[str, object],
        on_connect: Callable[[], None],
        on_message: Callable[[str, bytes, bool], None],
    ) -> None:
        self._address, self._topics, self._will = settings.address, list(topics), will
        self._name = f"the MQTT broker at {self._address.host}:{self._address.port}"
        # A broker declares a client dead after one and a half of these.
        self._keepalive_seconds = min(max(settings.lapse_seconds // 2, 5), 30)
        self._on_connect, self._closing = on_connect, False
        self.is_listening = False
        """Whether the broker has taken this connection's subscriptions, and `on_connect` has returned."""
        client = self._client = Client(CallbackAPIVersion.VERSION2, client_id, protocol=MQTTv5)
        if settings.username:
            file = settings.password_file
            password = read_password(file, file) if file else os.environ.get(PASSWORD_VARIABLE)
            client.username_pw_set(settings.username, password)
        if self._address.tls:
            client.tls_set_context(tls_context(settings.ca_file))
        client.will_set(will[0], json.dumps(will[1]), qos=1, retain=True)
        client.reconnect_delay_set(1, _MAX_RETRY_SECONDS)
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_disconnect, client.on_connect_fail = self._disconnected, self._failed
        client.on_message = lambda _client, _data, message: on_message(
            message.topic, bytes(message.payload), message.retain
        )

    def open(self) -> None:
        # The session is clean, because a queued sample with no time of its own would be misdated.
        limit = _properties(PacketTypes.CONNECT, MaximumPacketSize=MAX_PACKET_BYTES)
        host, port, _ = self._address
        self._client.connect_async(host, port, self._keepalive_seconds, clean_start=True, properties=limit)
        self._client.loop_start()

    def close(self) -> None:
        self._closing = True
        with suppress(RuntimeError, ValueError):  # If it is not connected, the broker has sent the will.
            self.publish(*self._will).wait_for_publish(_FAREWELL_SECONDS)
        # With this reason the broker sends the will too, in case the message above did not reach it.
        self._client.disconnect(ReasonCode(PacketTypes.DISCONNECT, "Disconnect with will message"))
        self._client.loop_stop()

    def publish(self, topic: str, payload: object, expiry_seconds: int | None = None) -> MQTTMessageInfo:
        """Leaves JSON on the topic. While there is no connection it is dropped, so none arrives late."""
        expiry = (
            _properties(PacketTypes.PUBLISH, MessageExpiryInterval=expiry_seconds) if expiry_seconds else None
        )
        return self._client.publish(topic, json.dumps(payload), retain=True, properties=expiry)

    def ask(self, topic: str, text: str) -> None:
        """Sends a device a request, which is not retained."""
        self._client.publish(topic, text)

    def _connected(self, _client: object, _data: object, _flags: object, reason: ReasonCode, _: Any) -> None:
        if reason.is_failure:
            log.warning("%s refused the connection: %s", self._name, reason)
        else:
            self._client.subscribe([(topic, 1) for topic in self._topics])

    def _subscribed(
        self, _client: object, _data: object, _id: int, reasons: list[ReasonCode], _: Any
    ) -> None:
        for topic, reason in zip(self._topics, reasons, strict=False):
            if reason.is_failure:
                log.warning("%s will not deliver %s: %s", self._name, topic, reason)
        log.info("connected to %s", self._name)
        self._on_connect()
        self.is_listening = True

    def _disconnected(self, *_: object) -> None:
        self.is_listening = False
        if not self._closing:
            log.warning("the connection to %s ended, and will be tried again", self._name)

    def _failed(self, *_: object) -> None:
        doubt = ", or its certificate is not trusted" if self._address.tls else ""
        log.warning("%s cannot be reached%s", self._name, doubt)


def _properties(packet: int, **values: object) -> Properties:
    properties = Properties(packet)  # type: ignore[no-untyped-call]
    for name, value in values.items():
        setattr(properties, name, value)
    return properties
