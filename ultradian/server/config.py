"""The TOML configuration: the service's tables, and `Config`, which reads the file. Subjects' are in subject_config."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from ultradian.errors import InputError, quoted
from ultradian.online.renamed_settings import with_current_names
from ultradian.online.rules.conditions import Rule, Severity
from ultradian.online.rules.state import SetRules
from ultradian.online.settings import Settings
from ultradian.server.mqtt_config import MqttConfig
from ultradian.server.subject_config import SIGNALS as SIGNALS
from ultradian.server.subject_config import AccelSource as AccelSource
from ultradian.server.subject_config import EegSource as EegSource
from ultradian.server.subject_config import StreamChoice as StreamChoice
from ultradian.server.subject_config import SubjectConfig as SubjectConfig
from ultradian.server.trigger_config import TriggerConfig
from ultradian.stream.files.text.lines import read_lines, warn_of_doubtful_letters
from ultradian.stream.lsl.discovery import Route
from ultradian.stream.lsl.inlet import Target
from ultradian.stream.mqtt.broker import Broker
from ultradian.stream.packets import Species, check_subject
from ultradian.stream.settings import Count, Duration, Frozen, Positive

_MODEL_FILE_KEYS = ("model", "dark_model", "stager", "forecast")
_LIGHT_KEYS = frozenset({"lights", "phase"})


class ServerConfig(Frozen):
    """Where the dashboard, the routes and the websocket are served, and who may reach them."""

    host: str = Field(
        "127.0.0.1", description="The address to listen on. Any but loopback is refused without `ULTRADIAN_TOKEN`."
    )
    port: int = Field(8765, ge=0, le=65535, description="The port to listen on. With 0, a free one is chosen.")
    allowed_hosts: tuple[str, ...] = Field(
        (),
        description="Names under which the service is reached, such as a proxy's. "
        "On loopback, any other `Host` is refused.",
    )
    allowed_origins: tuple[str, ...] = Field(
        (), description="Pages elsewhere that may use the websocket. Any other `Origin` is refused."
    )
    tls_cert: str | None = Field(None, description="The certificate for HTTPS, as a PEM file.")
    tls_key: str | None = Field(None, description="The certificate's private key, as a PEM file.")


class Limits(Frozen):
    """How much the service takes on, and when it reports that it cannot go on."""

    subjects: Count = Field(2000, description="The most subjects that are served at once.")
    clients: Count = Field(500, description="The most websocket clients that are served at once.")
    min_free_mb: float = Field(1000.0, ge=0, description="Megabytes of free disk below which `disk-low` fires.")
    stall: Annotated[Duration, Field(ge=3, le=86400)] = Field(
        60.0,
        description="Seconds that the service may stand still before it exits, to be restarted. "
        "`service-stalled` fires after a sixth of this.",
    )


class Webhook(Frozen):
    """An address that alerts are posted to."""

    url: str | None = Field(None, description="The address, which begins `http://` or `https://`.")
    url_env: str | None = Field(
        None, description="An environment variable that holds the address, in place of `url`, to keep it secret."
    )
    format: Literal["json", "ntfy", "slack"] = Field(
        "json", description="What is posted: the whole alert as JSON, or a message for ntfy or Slack."
    )
    min_severity: Severity = Field("warning", description="The least severe alerts that are sent.")
    old_data: bool = Field(
        False, description="Also send alerts about data that were over 90 min old when they came, such as a replay's."
    )

    @property
    def address(self) -> str:
        return self.url or os.environ.get(self.url_env or "", "")

    @model_validator(mode="after")
    def _has_one_address(self) -> Self:
        both_or_neither = bool(self.url) == bool(self.url_env)
        not_http = self.url and not self.url.startswith(("http://", "https://"))
        if both_or_neither or not_http:
            raise ValueError("give either url, which begins http:// or https://, or url_env")
        return self


class LslConfig(Frozen):
    """Which Lab Streaming Layer streams are read, and whether alerts are sent as one."""

    scope: Literal["machine", "lan", "off"] = Field(
        "machine", description="Where streams are looked for: on this machine, on the network, or nowhere."
    )
    discover: bool = Field(True, description="Also read streams that belong to no configured subject.")
    markers: bool = Field(False, description="Send alerts as the LSL stream `ultradian-alerts`.")


class NatsConfig(Frozen):
    """The NATS servers through which several workers act as one monitor."""

    servers: tuple[str, ...] = Field(
        (), description="Each as `nats://HOST:PORT` or `tls://HOST:PORT`. With any, the service is a worker."
    )
    name: str = Field(
        "ultradian",
        pattern=r"^[A-Za-z0-9_-]{1,32}$",
        description="Workers with one name are one monitor. It names the streams and the bucket.",
    )
    site: str = Field(
        "",
        pattern=r"^[A-Za-z0-9_-]{0,32}$",
        description="Workers of one site share its MQTT broker and LSL network. Give each further broker a site.",
    )
    workers: int = Field(1, ge=1, le=32, description="How many workers should run. With fewer, `worker-lost` fires.")
    replicas: Annotated[int, Field(ge=1, le=5)] | None = Field(
        None, description="Copies kept of each stream that does not exist yet. By default 3, or 1 on a lone server."
    )
    keep_all_raw: bool = Field(
        False, description="This worker's folder keeps every subject's raw input, and not only that of its own shards."
    )
    ca_file: str | None = Field(
        None, description="Who signed the servers' certificates, as a PEM file. By default the system's authorities."
    )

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
    """The top level of the configuration file."""

    format: Literal[1] = Field(1, description="The version of this file's layout.")
    data: str = Field("ultradian-data", description="The folder in which the journal is stored.")
    server: ServerConfig = Field(ServerConfig(), description="Where the service listens, and who may reach it.")
    mqtt: MqttConfig = Field(MqttConfig(), description="The MQTT broker, and what is read from it and sent to it.")
    lsl: LslConfig = Field(LslConfig(), description="Which LSL streams are read.")
    nats: NatsConfig = Field(NatsConfig(), description="The NATS servers, for a monitor of several workers.")
    defaults: dict[str, Any] = Field(default_factory=dict, description="Subject settings that hold for every subject.")
    subjects: dict[str, dict[str, Any]] = Field(
        default_factory=dict, description="Each subject's own settings, by name. They replace those in `defaults`."
    )
    alerts: tuple[Rule, ...] = Field((), description="Your own alert rules, each with a name of its own.")
    triggers: tuple[TriggerConfig, ...] = Field((), description="Closed-loop trials, each with a name of its own.")
    webhooks: tuple[Webhook, ...] = Field((), description="The addresses that alerts are posted to.")
    keep_raw_days: Positive | None = Field(
        None,
        description="Days after their arrival at which EEG and acceleration are deleted. By default they are kept. "
        "Updates, stages, counts and notes always stay.",
    )
    heartbeat_url: str | None = Field(
        None, description="An address that is sent a GET for as long as the service is healthy: a dead man's switch."
    )
    heartbeat_url_env: str | None = Field(
        None, description="An environment variable that holds that address, in place of `heartbeat_url`."
    )
    heartbeat_every: Annotated[Duration, Field(ge=0.1, le=86400)] = Field(
        60.0, description="Seconds from one heartbeat to the next."
    )
    limits: Limits = Field(Limits(), description="How much the service takes on.")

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

    @field_validator("alerts", "triggers")
    @classmethod
    def _have_distinct_names(cls, rules: tuple[Rule | TriggerConfig, ...]) -> tuple[Rule | TriggerConfig, ...]:
        if len({rule.name for rule in rules}) < len(rules):
            raise ValueError("two rules have the same name")
        return rules


def merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    """`over` laid on `base`. Tables merge key by key. A light schedule and a fixed phase replace each other."""
    result = dict(base)
    if _LIGHT_KEYS.intersection(over):
        for key in _LIGHT_KEYS:
            result.pop(key, None)
    for key, value in over.items():
        if isinstance(value, Mapping) and isinstance(result.get(key), Mapping):
            result[key] = merged(result[key], value)
        else:
            result[key] = value
    return result


def _read_toml(path: Path) -> dict[str, Any]:
    if path.is_file() and not path.stat().st_size:
        return {}
    warn_of_doubtful_letters(path)
    try:
        return tomllib.loads("".join(read_lines(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " In a Windows path, use forward slashes or single quotes." if "\\" in str(error) else ""
        raise InputError(f"{path}: this is not valid TOML: {error}.{hint}") from None


class _CheckedSubject(NamedTuple):
    config: SubjectConfig
    analysis: Settings


class Config:
    """A configuration, checked whole when it is made. Paths in it are relative to `folder`.

    Where a method takes a subject's `name`, None or a name without a table of its own gives the defaults.
    """

    def __init__(self, values: Mapping[str, Any], where: str = "configuration", folder: Path = Path()) -> None:
        self.file = ConfigFile.parse(values, where)
        self.at_start = self.file  # as it was written, whatever flags and reloads have changed since
        self.path: Path | None = None  # of the file, if there is one
        self.where = where
        self.folder = folder
        self.data = folder / Path(self.file.data).expanduser()
        self.nats = self.file.nats
        if self.nats.ca_file:
            self.nats = self.nats.model_copy(update={"ca_file": str((folder / self.nats.ca_file).absolute())})
        self._cache: dict[tuple[str | None, Species | None], _CheckedSubject] = {}
        for name in (None, *self.file.subjects):
            self._checked(name and check_subject(name), None)

    @classmethod
    def load(cls, path: Path | None) -> Config:
        """Read a TOML file. No file, or an empty one, gives the defaults."""
        if path is None:
            return cls({})
        values = _read_toml(path)
        config = cls(values, str(path), path.parent)
        config.path = path
        return config

    def take(self, edited: Config) -> None:
        """Become the edited configuration. Other threads may be reading this one."""
        self.file = edited.file
        self._cache = edited._cache  # last, so that `_checked` puts nothing old into the new one

    def subject(self, name: str | None) -> SubjectConfig:
        return self._checked(name, None).config

    def settings(self, name: str | None, species: Species | None = None) -> Settings:
        """The settings of a subject's analysis. `species` is the sender's, and counts if none is configured."""
        return self._checked(name, species).analysis

    def rules(self, name: str | None) -> SetRules:
        """The alert rules and triggers that apply to a subject. Without a name, all of them."""
        rules = self.file.alerts
        triggers = self.file.triggers
        if name:
            rules = tuple(rule for rule in rules if not rule.subjects or name in rule.subjects)
            triggers = tuple(trigger for trigger in triggers if trigger.applies_to(name))
        return SetRules.of(rules, triggers)

    def values(self, name: str | None) -> dict[str, Any]:
        """A subject's table laid over the defaults, unchecked, with model files as full paths."""
        own = self.file.subjects.get(name or "", {})
        values = merged(with_current_names(self.file.defaults), with_current_names(own))
        for key in _MODEL_FILE_KEYS:
            if isinstance(values.get(key), str):
                values[key] = self.folder / Path(values[key]).expanduser()
        return values

    def broker(self) -> Broker:
        """That of `[mqtt]`. Raises `InputError` if there is none."""
        mqtt = self.file.mqtt
        tls_files = (name and str(self.folder / name) for name in (mqtt.ca_file, mqtt.cert_file, mqtt.key_file))
        return Broker.from_url(mqtt.url or "", *tls_files)

    def routes(self) -> list[Route]:
        """Every LSL stream that the configuration names."""
        routes = []
        for name in self.file.subjects:
            for signal in SIGNALS:
                routes += self.subject(name).routes(name, signal)
        return routes

    def default_target(self, name: str, signal: str) -> Target | None:
        """Where a stream goes that is named after its subject, unless that signal is to come from another."""
        subject = self.subject(name)
        is_configured = name in self.file.subjects
        if is_configured and getattr(subject, signal).lsl:
            return None
        if not is_configured and not self.file.lsl.discover:
            return None
        return subject.target(name, signal)

    def _checked(self, name: str | None, species: Species | None) -> _CheckedSubject:
        cache = self._cache
        if name not in self.file.subjects:
            name = None
        if (name, species) not in cache:
            values = self.values(name)
            has_model_file = any(key in values for key in _MODEL_FILE_KEYS)
            if species and not has_model_file:
                values.setdefault("species", species)
            table = ("subjects", name) if name else ("defaults",)
            subject = SubjectConfig.parse(values, self.where, table)
            cache[name, species] = _CheckedSubject(subject, subject.analysis())
        return cache[name, species]
