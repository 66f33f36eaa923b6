"""A recording through a real service and transport, and back through its websocket."""

import asyncio
import contextlib
import json
import math
import os
import secrets
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from websockets.asyncio.client import connect

from ultradian.errors import InputError
from ultradian.extras import find_program
from ultradian.online.settings import Settings
from ultradian.server.config import Config
from ultradian.server.service import Service
from ultradian.simulators.lsl_player import LslPlayer
from ultradian.simulators.mqtt_player import MqttPlayer
from ultradian.simulators.player import Pace
from ultradian.stream.chunks import Playable
from ultradian.stream.delivery import Sender
from ultradian.stream.event_loop import run_async
from ultradian.stream.mqtt.broker import Broker

_CHUNK_S = 7.0  # fits no window or epoch, so packets end everywhere in them
_PATIENCE_S = 20.0


@contextlib.contextmanager
def private_broker(folder: Path) -> Iterator[str]:
    """Runs mosquitto on a free port of loopback, and gives its URL."""
    program = find_program("mosquitto")
    if program is None:
        raise InputError("--via mqtt needs a broker. Install mosquitto, or name one with --broker mqtt://HOST:PORT.")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
    (folder / "broker.conf").write_text(settings, encoding="utf-8")
    with subprocess.Popen(
        [program, "-c", folder / "broker.conf"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as broker:
        try:
            yield f"mqtt://127.0.0.1:{port}"
        finally:
            broker.terminate()


def round_trip(recording: Playable, settings: Settings, via: str, broker_url: str | None) -> list[dict[str, Any]]:
    """The updates that a temporary service sends when the recording is played to it over `via`."""
    subject = f"validation-{secrets.token_hex(4)}"
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ultradian-validate-")))
        url = None
        if via == "mqtt":
            url = broker_url or stack.enter_context(private_broker(folder))
        values = {
            "data": str(folder / "data"),
            "server": {"port": 0},
            "mqtt": {"url": url, "subjects": [subject], "persistent": False, "mappings": []} if url else {},
            "lsl": {"scope": "off" if url else "machine", "discover": False},
            "subjects": {subject: settings.model_dump() | {"no_data_after": "1d"}},
        }
        return run_async(_exchange(Service(Config(values, "--broker")), recording, subject, url))


async def _exchange(service: Service, recording: Playable, subject: str, url: str | None) -> list[dict[str, Any]]:
    address: asyncio.Future[str] = asyncio.get_running_loop().create_future()
    serving = asyncio.create_task(service.run(address.set_result, own_signals=False))
    try:
        # The first start compiles the kernels, which can take minutes, so only the broker is given a deadline.
        started_or_failed: list[asyncio.Future[Any]] = [address, serving]
        await asyncio.wait(started_or_failed, return_when=asyncio.FIRST_COMPLETED)
        deadline = time.monotonic() + _PATIENCE_S
        while not address.done() or service.troubles():
            if serving.done() or time.monotonic() > deadline:
                raise InputError(f"the service did not start: {'; '.join(service.troubles())}.")
            await asyncio.sleep(0.05)
        packets = recording.packets(_CHUNK_S)
        pace = Pace(math.inf)
        if url:
            await MqttPlayer(Broker.from_url(url), subject, Sender()).play(packets, pace)
        else:
            await asyncio.to_thread(LslPlayer(subject, Sender()).play, recording.signals, packets, pace)
        last_seq = await _last_seq(service, subject)
        token = os.environ.get("ULTRADIAN_TOKEN", "")
        target = f"{address.result().replace('http', 'ws', 1)}ws?subject={subject}&after=0"
        async with connect(target, additional_headers={"Authorization": f"Bearer {token}"}, proxy=None) as client:
            return [json.loads(await client.recv()) for _ in range(last_seq)]
    finally:
        service.stop()
        await serving


async def _last_seq(service: Service, subject: str) -> int:
    """Once the subject's session has ended. If it never does, the comparison shows what is missing."""
    deadline = time.monotonic() + _PATIENCE_S
    while True:
        is_idle = not service.engine.backlog
        snapshot = service.engine.snapshots.get(subject)
        assert snapshot
        if (is_idle and snapshot.session and snapshot.session.ended) or time.monotonic() > deadline:
            return snapshot.seq
        await asyncio.sleep(0.05)
