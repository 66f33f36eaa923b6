"""The three kinds of port. Each is used by one thread, and raises if it cannot do what it is asked."""

import os
import secrets
import selectors
import socket
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import paho.mqtt.client as paho
import serial
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from ultradian.server.config import Config
from ultradian.server.journal.records import digest
from ultradian.server.trigger_config import OutputConfig
from ultradian.server.triggers.stimulus import Message
from ultradian.stream.lsl.info import TRIGGER_SOURCE
from ultradian.stream.lsl.liblsl import Scope, load_lsl
from ultradian.stream.mqtt.broker import KEEP_ALIVE_S, Broker

_SERIAL_STUCK_S = 0.5
_BROKER_ANSWER_S = 2.0
_POLL_S = 0.02
_ON_EXPIRES_S = 2  # at the broker, so that a device that was away does not get it later
_LSL_SENDING_S = 0.1


class Port(ABC):
    """After a failure it is closed, and opened again."""

    retry_s = 1.0
    patience_s = 0.0  # how long it may take to open at the start, before that is a failure

    @abstractmethod
    def open(self, offs: Sequence[Message]) -> None:
        """`offs` are the messages that switch its lines off. The caller sends them next."""

    @abstractmethod
    def send(self, message: Message, is_on: bool) -> None: ...

    @abstractmethod
    def check(self) -> None:
        """Called a few times a second, and before each trial of either arm."""

    @abstractmethod
    def close(self, has_failed: bool) -> None:
        """After a failure, nothing that is still on its way may arrive later."""


class SerialPort(Port):
    """An Arduino or a USB TTL box. What the device says is discarded."""

    def __init__(self, output: OutputConfig) -> None:
        self._output = output
        self._serial = serial.Serial(baudrate=output.baud, write_timeout=_SERIAL_STUCK_S)
        self._serial.port = output.serial
        self._waiting_since: float | None = None

    def open(self, offs: Sequence[Message]) -> None:
        self._serial.open()
        self._waiting_since = None
        time.sleep(self._output.boot)

    def send(self, message: Message, is_on: bool) -> None:
        content = message.text.encode("latin-1")
        if sys.platform == "win32":
            written = self._serial.write(content)
        else:  # pyserial would spin on a full buffer, and it fails once the process has 1024 files open
            written = 0
            with suppress(BlockingIOError):
                written = os.write(self._serial.fileno(), content)
        if written != len(content):
            raise OSError("the device takes no more bytes")

    def check(self) -> None:
        self._serial.reset_input_buffer()
        if not self._serial.out_waiting:
            self._waiting_since = None
        elif self._waiting_since is None:
            self._waiting_since = time.monotonic()
        elif time.monotonic() - self._waiting_since > _SERIAL_STUCK_S:
            raise OSError("the device does not take what was sent")

    def close(self, has_failed: bool) -> None:
        try:
            if has_failed and self._serial.is_open:
                self._serial.reset_output_buffer()
        finally:
            self._serial.close()


class LslPort(Port):
    """A marker stream. It counts as open only while someone listens, since a marker is not kept for later."""

    retry_s = 0.25
    patience_s = 30.0

    def __init__(self, name: str, scope: Scope) -> None:
        self._name = name
        self._scope = scope
        self._outlet: Any = None

    def open(self, offs: Sequence[Message]) -> None:
        if self._outlet is None:
            lsl = load_lsl(self._scope)
            source_id = f"{TRIGGER_SOURCE}{digest(self._name)}"  # by which a listener finds it again after a restart
            self._outlet = lsl.StreamOutlet(lsl.StreamInfo(self._name, "Markers", 2, 0, "string", source_id))
        self.check()

    def send(self, message: Message, is_on: bool) -> None:
        self._outlet.push_sample(list(message))

    def check(self) -> None:
        if not self._outlet.have_consumers():
            raise OSError("nobody listens to it")

    def close(self, has_failed: bool) -> None:
        if not has_failed:
            time.sleep(_LSL_SENDING_S)  # liblsl sends from a thread of its own, and has no way to wait for it
            self._outlet = None


class MqttPort(Port):
    """A topic, on a connection of its own that keeps nothing for later and never queues behind data.

    If one message switches all its lines off, that is the connection's will: the broker sends it if the service dies.
    """

    def __init__(self, topic: str, config: Config) -> None:
        self._topic = topic
        self._config = config
        self._client_id = f"ultradian-trigger-{secrets.token_hex(6)}"
        self._client: paho.Client | None = None
        self._answer: ReasonCode | None = None

    def open(self, offs: Sequence[Message]) -> None:
        self._connect(MQTTProtocolVersion.MQTTv5, offs)
        if self._answer == "Unsupported protocol version":
            self.close(has_failed=True)
            self._connect(MQTTProtocolVersion.MQTTv311, offs)
        self._require_consent()

    def send(self, message: Message, is_on: bool) -> None:
        assert self._client
        properties = None
        if is_on and self._client.protocol == MQTTProtocolVersion.MQTTv5:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.MessageExpiryInterval = _ON_EXPIRES_S
        self._answer = None
        self._client.publish(self._topic, message.text, qos=1, properties=properties)
        self._wait_for_answer()
        self._require_consent()

    def check(self) -> None:
        assert self._client
        self._exchange(self._client.loop_read)
        self._exchange(self._client.loop_misc)

    def close(self, has_failed: bool) -> None:
        client = self._client
        self._client = None
        if client and not has_failed:
            client.disconnect()
        elif client and (connection := client.socket()):
            connection.close()

    def _connect(self, version: MQTTProtocolVersion, offs: Sequence[Message]) -> None:
        broker = self._config.broker()
        client = paho.Client(CallbackAPIVersion.VERSION2, self._client_id, protocol=version, reconnect_on_failure=False)
        self._client = client
        self._answer = None
        client.on_connect = lambda _client, _data, _flags, reason, _properties: setattr(self, "_answer", reason)
        client.on_publish = lambda _client, _data, _id, reason, _properties: setattr(self, "_answer", reason)
        client.connect_timeout = _BROKER_ANSWER_S
        client.username_pw_set(*Broker.credentials())
        if broker.tls:
            client.tls_set_context(broker.tls_context())
        if len(offs) == 1:
            client.will_set(self._topic, offs[0].text, qos=1)
        client.connect(broker.host, broker.port, KEEP_ALIVE_S)
        self._socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._wait_for_answer()

    def _socket(self) -> socket.socket:
        connection = self._client and self._client.socket()
        if not isinstance(connection, socket.socket):
            raise OSError("the broker has hung up")
        return connection

    def _wait_for_answer(self) -> None:
        """paho's own loop cannot be used: it fails once the process has 1024 files open."""
        assert self._client
        deadline = time.monotonic() + _BROKER_ANSWER_S
        with selectors.DefaultSelector() as selector:
            selector.register(self._socket(), selectors.EVENT_READ)
            while self._answer is None:
                if time.monotonic() > deadline:
                    raise OSError("the broker does not answer")
                self._exchange(self._client.loop_write)
                selector.select(_POLL_S)
                if self._client.loop_read() and self._answer is None:
                    raise OSError("the broker has hung up")

    def _exchange(self, step: Callable[[], int]) -> None:
        if step():
            raise OSError("the broker has hung up")

    def _require_consent(self) -> None:
        if self._answer is not None and self._answer.is_failure:
            raise OSError(f"the broker refuses: {self._answer}")


def new_port(output: OutputConfig, config: Config) -> Port:
    """It is not open yet. An LSL output is sent on this machine even if no LSL streams are read."""
    if output.serial:
        return SerialPort(output)
    if output.lsl:
        return LslPort(output.lsl, "lan" if config.file.lsl.scope == "lan" else "machine")
    return MqttPort(output.address, config)
