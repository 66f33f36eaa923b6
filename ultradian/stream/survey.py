"""What is being sent within reach, written as a configuration."""

import asyncio
import contextlib
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal

import aiomqtt

from ultradian.errors import InputError, listed, quoted
from ultradian.stream.channels import EegChannels, pick_columns
from ultradian.stream.event_loop import run_async
from ultradian.stream.lsl.discovery import identify
from ultradian.stream.lsl.info import Description, StreamId
from ultradian.stream.lsl.liblsl import Scope, load_lsl
from ultradian.stream.mqtt.broker import Broker
from ultradian.stream.mqtt.mappings import BUILT_IN, JsonMapping, read_mapped
from ultradian.stream.mqtt.messages import TOPIC_ROOT, parse_payload, parse_topic
from ultradian.stream.packets import Layout, Packet, Samples


def survey(
    scope: Scope | Literal["off"], broker_url: str | None, wait_s: float, mappings: Sequence[JsonMapping] = BUILT_IN
) -> str:
    """Valid TOML: what was found is in its comments."""
    found: list[str] = []
    head: list[str] = ['[lsl]\nscope = "lan"'] if scope == "lan" else []
    subjects: dict[str, dict[str, str]] = defaultdict(dict)
    if scope != "off":
        streams = list(_lsl_streams(scope, wait_s))
        found += [] if streams else [f"No LSL streams {'on the network' if scope == 'lan' else 'on this machine'}."]
        for stream, layout in streams:
            shape = _describe(layout) if layout and not stream.is_text else "text" if layout else "not answering"
            found.append(f"LSL {quoted(stream.name)}, type {quoted(stream.type)}, on {quoted(stream.host)}: {shape}")
            if stream.signal and layout:
                alike = [s for s, _ in streams if (s.name, s.signal) == (stream.name, stream.signal)]
                name = stream.subject + (f"-{alike.index(stream) + 1}" if len(alike) > 1 else "")
                subjects[name][stream.signal] = _source(stream, layout, len(alike) > 1)
        for name, source in _split_accelerometers([stream for stream, _ in streams]):
            subjects[name]["accel"] = source
    if broker_url:
        head.append(f"[mqtt]\nurl = {_toml(broker_url)}")
        heard = run_async(_listen(Broker.from_url(broker_url), wait_s, mappings))
        found += [] if heard else [f"No MQTT messages in {wait_s:g} s."]
        for (subject, signal), shape in sorted(heard.items()):
            found.append(f"MQTT {quoted(subject)}, {signal}: {shape}")
            subjects.setdefault(subject, {})
    else:
        found.append("No broker was asked. Give one with --mqtt mqtt://HOST:PORT.")
    tables = [
        "\n".join(
            [
                f"[subjects.{_toml(name)}]",
                'species = "human"  # or "mouse", "rat"',
                *(f"{k} = {v}" for k, v in signals.items()),
            ]
        )
        for name, signals in subjects.items()
    ]
    return "\n\n".join(["\n".join(f"# {line}" for line in found), *head, *tables]) + "\n"


def escape_non_ascii(toml: str) -> str:
    """The same configuration in ASCII alone. A survey has other letters only in comments and basic strings."""

    def escape(letter: str) -> str:
        code = ord(letter)
        return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"

    return "".join(letter if letter.isascii() else escape(letter) for letter in toml)


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _describe(layout: Layout) -> str:
    units = listed(dict.fromkeys(unit or "unknown" for unit in layout.units))
    return f"{layout.rate_hz:g} Hz, channels {listed(layout.channels)}, unit {units}"


def _source(stream: StreamId, layout: Layout, has_namesake: bool) -> str:
    keys: dict[str, object] = {"lsl": stream.name}
    if has_namesake:
        keys |= {"source_id": stream.source_id, "host": stream.host}
    if stream.signal == "eeg":
        with contextlib.suppress(InputError):  # none looks like EEG, as the monitor will say
            columns, roles = pick_columns(layout, EegChannels())
            chosen = [(role, layout.channels[column]) for column, role in zip(columns, roles, strict=True)]
            keys["channels"] = [label for role, label in chosen if role == "eeg"]
            keys |= {role: label for role, label in chosen if role != "eeg"}
    return _inline(keys)


def _split_accelerometers(streams: list[StreamId]) -> Iterator[tuple[str, str]]:
    """A subject and its source for each device that sends a stream an axis."""
    devices: dict[str, dict[str, str]] = defaultdict(dict)
    for stream in streams:
        if stream.axis:
            devices[stream.source_id][stream.axis] = stream.name
    for source_id, names in devices.items():
        if len(set(names.values())) == 3:
            yield source_id or names["x"], _inline({"lsl": [names[axis] for axis in "xyz"], "source_id": source_id})


def _inline(keys: dict[str, object]) -> str:
    return "{ " + ", ".join(f"{key} = {_toml(value)}" for key, value in keys.items()) + " }"


def _lsl_streams(scope: Scope, wait_s: float) -> Iterator[tuple[StreamId, Layout | None]]:
    lsl = load_lsl(scope)
    found = identify(lsl.resolve_streams(max(1.0, wait_s)))
    for stream in sorted(found, key=lambda s: (s.name, s.type, s.source_id)):
        try:
            yield (
                stream,
                Description.of(stream, lsl.StreamInlet(found[stream], 1, recover=False).info(2.0).as_xml()).layout,
            )
        except RuntimeError, TimeoutError, UnicodeError:
            yield stream, None


async def _listen(broker: Broker, wait_s: float, mappings: Sequence[JsonMapping]) -> dict[tuple[str, str], str]:
    heard: dict[tuple[str, str], str] = {}
    try:
        async with broker.client() as client:
            await client.subscribe([(topic, 0) for topic in {f"{TOPIC_ROOT}/#", *(m.topic for m in mappings)}])
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    async for message in client.messages:
                        if not message.payload:  # a monitor's probe, or a retained message being cleared
                            continue
                        if mapped := read_mapped(mappings, message.topic.value, message.payload):
                            heard |= {(name, packet.signal): _summary(packet) for name, packet in mapped.packets}
                            continue
                        with contextlib.suppress(InputError):
                            key = parse_topic(message.topic.value)
                            heard[key] = _shape(key[1], message.payload)
    except aiomqtt.MqttError as error:
        raise InputError(f"cannot connect to {broker}: {error}. Is the broker running?") from None
    return heard


def _shape(signal: str, payload: bytes) -> str:
    try:
        packet = parse_payload(signal, payload)[0]
    except InputError as error:
        return f"would be refused: {quoted(str(error), 300)}"
    return _summary(packet)


def _summary(packet: Packet) -> str:
    return _describe(packet.layout) if isinstance(packet, Samples) else "ok"
