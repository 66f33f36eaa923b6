"""The TOML configuration."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ultradian.errors import InputError, quoted
from ultradian.online.renamed_settings import with_current_names
from ultradian.online.rules.conditions import Rule, Severity
from ultradian.online.rules.state import SetRules
from ultradian.online.settings import Settings
from ultradian.server.mqtt.config import MqttConfig
from ultradian.stream.channels import AccelChannels, EegChannels
from ultradian.stream.files.text.lines import read_lines, warn_of_doubtful_letters
from ultradian.stream.lsl.axes import AxisJoiner
from ultradian.stream.lsl.discovery import Route
from ultradian.stream.lsl.inlet import Target
from ultradian.stream.packets import Species, check_subject
from ultradian.stream.settings import Count, Duration, Frozen, Positive

_FILE_KEYS = ("model", "dark_model", "stager", "forecast")
SIGNALS = ("eeg", "accel", "counts", "stage")


class StreamChoice(Frozen):
    lsl: str | None = None
    source_id: str | None = None
    host: str | None = None


class EegSource(EegChannels, StreamChoice):
    pass


class AccelSource(AccelChannels, StreamChoice):
    lsl: str | tuple[str, str, str] | None = None  # type: ignore[assignment]


class SubjectConfig(Settings):
    """A subject's settings, with where its signals come from and when their silence is worrying."""

    no_data_after: Duration = 30.0
    eeg: EegSource = EegSource()
    accel: AccelSource = AccelSource()
    counts: StreamChoice = StreamChoice()
    stage: StreamChoice = StreamChoice()

    def analysis(self) -> Settings:
        """The part that decides results."""
        values = {name: getattr(self, name) for name in Settings.model_fields}
        for name, kind in (("eeg", EegChannels), ("accel", AccelChannels)):
            values[name] = kind(**{key: getattr(values[name], key) for key in kind.model_fields})
        return Settings(**values, **(self.model_extra or {}))

    def target(self, subject: str, signal: str) -> Target:
        return Target(subject, signal, self.stage_epoch_s, {"eeg": self.eeg, "accel": self.accel}.get(signal))  # type: ignore[arg-type]


class ServerConfig(Frozen):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 8765
    allowed_hosts: tuple[str, ...] = ()
    allowed_origins: tuple[str, ...] = ()
    tls_cert: str | None = None
    tls_key: str | None = None


class Limits(Frozen):
    subjects: Count = 2000
    clients: Count = 500
    min_free_mb: Annotated[float, Field(ge=0)] = 1000.0
    stall: Annotated[Duration, Field(ge=3, le=86400)] = 60.0


class Webhook(Frozen):
    """The address is often a secret, so it may come from the environment variable `url_env`."""

    url: str | None = None
    url_env: str | None = None
    format: Literal["json", "ntfy", "slack"] = "json"
    min_severity: Severity = "warning"
    old_data: bool = False

    @property
    def address(self) -> str:
        return self.url or os.environ.get(self.url_env or "", "")

    @model_validator(mode="after")
    def _has_one_address(self) -> Self:
        if bool(self.url) == bool(self.url_env) or (self.url and not self.url.startswith(("http://", "https://"))):
            raise ValueError("give either url, which begins http:// or https://, or url_env")
        return self


class LslConfig(Frozen):
    scope: Literal["machine", "lan", "off"] = "machine"
    discover: bool = True
    markers: bool = False


class NatsConfig(Frozen):
    servers: tuple[str, ...] = ()
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,32}$")] = "ultradian"
    site: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{0,32}$")] = ""
    workers: Annotated[int, Field(ge=1, le=32)] = 1
    replicas: Annotated[int, Field(ge=1, le=5)] | None = None
    ca_file: str | None = None

    @field_validator("servers")
    @classmethod
    def _are_addresses(cls, servers: tuple[str, ...]) -> tuple[str, ...]:
        if any("@" in server for server in servers):  # never repeat such a URL: it holds a secret
            raise ValueError("a URL must not hold credentials. Set ULTRADIAN_NATS_USER and ULTRADIAN_NATS_PASSWORD")
        for server in servers:
            if not re.fullmatch(r"(nats|tls)://([\w.-]+|\[[0-9a-fA-F:]+\])(:\d{1,5})?", server):
                raise ValueError(f"{quoted(server)} is not a server's URL. Write nats://HOST:PORT or tls://HOST:PORT")
        return servers


class ConfigFile(Frozen):
    format: Literal[1] = 1
    data: str = "ultradian-data"
    server: ServerConfig = ServerConfig()
    mqtt: MqttConfig = MqttConfig()
    lsl: LslConfig = LslConfig()
    nats: NatsConfig = NatsConfig()
    defaults: dict[str, Any] = Field(default_factory=dict)
    subjects: dict[str, dict[str, Any]] = Field(default_factory=dict)
    alerts: tuple[Rule, ...] = ()
    webhooks: tuple[Webhook, ...] = ()
    keep_raw_days: Positive | None = None
    heartbeat_url: str | None = None
    heartbeat_url_env: str | None = None
    heartbeat_every: Annotated[Duration, Field(ge=0.1, le=86400)] = 60.0
    limits: Limits = Limits()

    @property
    def heartbeat_address(self) -> str | None:
        if self.heartbeat_url_env is None:
            return self.heartbeat_url
        if self.heartbeat_url or not os.environ.get(self.heartbeat_url_env):
            raise InputError(
                f"heartbeat_url_env: set the environment variable {self.heartbeat_url_env} to the http(s) address, "
                "and leave heartbeat_url out."
            )
        return os.environ[self.heartbeat_url_env]

    @field_validator("alerts")
    @classmethod
    def _named_apart(cls, rules: tuple[Rule, ...]) -> tuple[Rule, ...]:
        if len({rule.name for rule in rules}) < len(rules):
            raise ValueError("two rules have the same name")
        return rules


def merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key. A light schedule and a fixed phase replace each other."""
    replaced = {"lights", "phase"} if {"lights", "phase"} & set(over) else set()
    result = {key: value for key, value in base.items() if key not in replaced}
    for key, value in over.items():
        both = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both else value
    return result


class Config:
    """A configuration, checked whole when it is made. Paths in it are relative to `folder`."""

    def __init__(self, values: Mapping[str, Any], where: str = "configuration", folder: Path = Path()) -> None:
        self.file = ConfigFile.parse(values, where)
        self.where = where
        self.folder = folder
        self.data = folder / Path(self.file.data).expanduser()
        ca_file = self.file.nats.ca_file
        self.nats = self.file.nats.model_copy(update={"ca_file": ca_file and str(folder / ca_file)})
        self._cache: dict[tuple[str | None, Species | None], tuple[SubjectConfig, Settings]] = {}
        for name in (None, *self.file.subjects):
            self._resolve(name and check_subject(name), None)

    @classmethod
    def load(cls, path: Path | None) -> "Config":
        if path is None or (path.is_file() and not path.stat().st_size):
            return cls({})
        warn_of_doubtful_letters(path)
        try:
            return cls(tomllib.loads("".join(read_lines(path))), str(path), path.parent)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            hint = " In a Windows path, use forward slashes or single quotes." if "\\" in str(error) else ""
            raise InputError(f"{path}: this is not valid TOML: {error}.{hint}") from None

    def subject(self, name: str | None) -> SubjectConfig:
        return self._resolve(name, None)[0]

    def settings(self, name: str | None, species: Species | None = None) -> Settings:
        """`species` is the sender's word, which counts where the configuration is silent."""
        return self._resolve(name, species)[1]

    def rules(self, name: str | None) -> SetRules:
        """Without a name, all of them."""
        return SetRules.of(
            tuple(rule for rule in self.file.alerts if not (name and rule.subjects) or name in rule.subjects)
        )

    def values(self, name: str | None) -> dict[str, Any]:
        own = self.file.subjects.get(name or "", {})
        values = merged(with_current_names(self.file.defaults), with_current_names(own))
        paths = {key: value for key, value in values.items() if key in _FILE_KEYS and isinstance(value, str)}
        return values | {key: self.folder / Path(path).expanduser() for key, path in paths.items()}

    def _resolve(self, name: str | None, species: Species | None) -> tuple[SubjectConfig, Settings]:
        name = name if name in self.file.subjects else None
        if (name, species) not in self._cache:
            values = self.values(name)
            if species and not any(key in _FILE_KEYS for key in values):
                values.setdefault("species", species)
            subject = SubjectConfig.parse(values, self.where, ("subjects", name) if name else ("defaults",))
            self._cache[name, species] = subject, subject.analysis()
        return self._cache[name, species]

    def routes(self) -> list[Route]:
        routes = []
        for name, signal in product(self.file.subjects, SIGNALS):
            choice = getattr(self.subject(name), signal)
            target = self.subject(name).target(name, signal)
            if isinstance(choice.lsl, tuple):
                joiner = AxisJoiner()
                axes = [
                    (stream, replace(target, columns=None, axis=(i, joiner))) for i, stream in enumerate(choice.lsl)
                ]
                routes += [Route(stream, own, choice.source_id, choice.host) for stream, own in axes]
            elif choice.lsl:
                routes.append(Route(choice.lsl, target, choice.source_id, choice.host))
        return routes

    def default_target(self, name: str, signal: str) -> Target | None:
        """Where a stream goes that is named after its subject, unless that signal is to come from another."""
        subject = self.subject(name)
        claimed = name in self.file.subjects and getattr(subject, signal).lsl
        return (
            None
            if claimed or not (self.file.lsl.discover or name in self.file.subjects)
            else subject.target(name, signal)
        )
