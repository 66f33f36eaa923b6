"""Reaching an MQTT broker: its URL, credentials from the environment, and TLS."""

import logging
import os
import socket
import ssl
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

lazy import aiomqtt

from ultradian.errors import InputError

KEEP_ALIVE_S = 15

_QUIET = logging.getLogger(f"{__name__}.client")
_QUIET.setLevel(logging.CRITICAL)  # its failures reach us as exceptions, and are reported once, in our words


@dataclass(frozen=True)
class Broker:
    """Files that are not given here are taken from the environment."""

    host: str
    port: int
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    @classmethod
    def from_url(
        cls, url: str, ca_file: str | None = None, cert_file: str | None = None, key_file: str | None = None
    ) -> Broker:
        if "@" in url:  # never repeat such a URL: it holds a secret
            raise InputError(
                "the broker's URL must not hold credentials. Set ULTRADIAN_MQTT_USERNAME and ULTRADIAN_MQTT_PASSWORD"
            )
        try:
            parts = urlsplit(url)
            tls = {"mqtt": False, "mqtts": True}[parts.scheme]
            if parts.hostname and parts.hostname.encode("idna"):
                return cls(parts.hostname, parts.port or (8883 if tls else 1883), tls, ca_file, cert_file, key_file)
        except KeyError, ValueError:
            pass
        raise InputError(f"{url[:80]!r} is not a broker's URL. Write mqtt://HOST:PORT or mqtts://HOST:PORT")

    def __str__(self) -> str:
        return f"mqtt{'s' * self.tls}://{self.host}:{self.port}"

    @staticmethod
    def credentials() -> tuple[str | None, str | None]:
        return os.environ.get("ULTRADIAN_MQTT_USERNAME"), os.environ.get("ULTRADIAN_MQTT_PASSWORD")

    def client(self, **options: Any) -> aiomqtt.Client:
        try:
            context = self.tls_context() if self.tls else None
        except InputError as error:
            raise aiomqtt.MqttError(str(error)) from None
        username, password = self.credentials()
        return aiomqtt.Client(
            self.host,
            self.port,
            username=username,
            password=password,
            tls_context=context,
            keepalive=KEEP_ALIVE_S,
            logger=_QUIET,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )

    def explain(self, error: Exception) -> str:
        """Why a connection failed. A broker that turns down a client's certificate only hangs up."""
        if self.tls and "timed out" in str(error):
            return (
                f"{error}. If it requires a client certificate, give one that it trusts in mqtt.cert_file and "
                "mqtt.key_file, or in ULTRADIAN_MQTT_CERT_FILE and ULTRADIAN_MQTT_KEY_FILE"
            )
        return str(error)

    def tls_context(self) -> ssl.SSLContext:
        """Made anew for each connection, so that a renewed certificate needs no restart."""
        ca_file = self.ca_file or os.environ.get("ULTRADIAN_MQTT_CA_FILE")
        try:
            context = ssl.create_default_context(cafile=ca_file)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot load the CA file {ca_file}: {error}") from None
        cert_file = self.cert_file or os.environ.get("ULTRADIAN_MQTT_CERT_FILE")
        key_file = self.key_file if self.cert_file else os.environ.get("ULTRADIAN_MQTT_KEY_FILE") or None
        if key_file and not cert_file:
            raise InputError("ULTRADIAN_MQTT_KEY_FILE needs its certificate in ULTRADIAN_MQTT_CERT_FILE")
        if cert_file:
            try:
                # With no password at all, OpenSSL would ask for one on the terminal.
                context.load_cert_chain(cert_file, key_file, os.environ.get("ULTRADIAN_MQTT_KEY_PASSWORD", ""))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"cannot load the client certificate {cert_file} with the key in {key_file or cert_file}: {error}. "
                    "Give PEM files, and for an encrypted key set ULTRADIAN_MQTT_KEY_PASSWORD"
                ) from None
        return context
