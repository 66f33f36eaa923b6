"""How long one subject waits while another sends 16 MiB messages or long jumps.

python -m benchmarks.large_messages [KIND ...]
"""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec
import psutil

from tests.support.processes import Mosquitto, ServiceProcess, installed

START = 1767654000
RATE_HZ = 1000
CHANNELS = 8
MESSAGES = 4
DENSE_VALUES = 16_000_000
JUMPS = 40
JUMP_S = 21_000  # just under session_gap
PACE_S = 0.05
CONFIG = '[defaults]\nno_data_after = "1h"\n'


def eeg(number: int, rows: int, last: float = 1.5) -> dict[str, object]:
    samples = [[row % 89 + 0.5] * CHANNELS for row in range(rows - 1)] + [[last] * CHANNELS]
    return {"t": START + number * rows / RATE_HZ, "rate": RATE_HZ, "unit": "uV", "samples": samples}


def phone(number: int, rows: int = 190_000) -> dict[str, object]:
    stamps_ns = (START * 10**9 + (number * rows + row) * 10**7 for row in range(rows))
    values = {"x": 0.1, "y": 0.2, "z": 0.3}
    return {"payload": [{"name": "accelerometer", "time": ns, "values": values} for ns in stamps_ns]}


def large_messages(kind: str) -> Iterator[tuple[str, bytes]]:
    if kind == "jumps":
        for number in range(JUMPS):
            body = {"t": START + number * JUMP_S, "rate": 128, "unit": "uV", "samples": list(range(70 * 128))}
            yield "ultradian/large/eeg", json.dumps(body).encode()
        return
    for number in range(MESSAGES):
        if kind == "mapped":
            yield "sensor-logger", msgspec.json.encode(phone(number))
        elif kind == "dense":  # the most values that a message can hold: one byte each, 35 h of them
            body = {"t": START + number * DENSE_VALUES / 128, "rate": 128, "unit": "uV"}
            yield (
                "ultradian/large/eeg",
                msgspec.msgpack.encode(body | {"samples": [*range(100)] * (DENSE_VALUES // 100)}),
            )
        elif kind == "msgpack":
            yield "ultradian/large/eeg", msgspec.msgpack.encode(eeg(number, 225_000))
        else:
            body = eeg(number, 400_000, float("nan") if kind == "nan" else 1.5)
            yield "ultradian/large/eeg", json.dumps(body, separators=(",", ":")).encode()


def measure(kind: str, folder: Path) -> str:
    """The small subject sends stages, and times each until its update comes by websocket."""
    messages = list(large_messages(kind))
    with Mosquitto(installed("mosquitto"), folder) as broker:
        service = ServiceProcess(folder, broker.config + CONFIG).start()
        process = psutil.Process(service.process.pid)
        small = broker.client()
        waits_s: list[float] = []
        peak_bytes = 0
        try:
            with service.websocket("subject=small&kind=stage") as socket:
                large = broker.client()
                for topic, payload in messages:
                    large.publish(topic, payload, qos=1)
                began = time.monotonic()
                while time.monotonic() - began < 20:
                    stage = {"t": START + 30 * len(waits_s), "duration": 30, "stage": "N2"}
                    sent = time.monotonic()
                    small.publish("ultradian/small/stage", json.dumps(stage), qos=1)
                    socket.recv(300)
                    waits_s.append(time.monotonic() - sent)
                    peak_bytes = max(peak_bytes, sum(p.memory_info().rss for p in (process, *process.children())))
                    time.sleep(PACE_S)
            problems = service.problems()
        finally:
            service.kill()
    return (
        f"{kind}: {len(messages)} messages of {len(messages[0][1]) / 2**20:.1f} MiB, "
        f"longest wait {max(waits_s):.2f} s, peak memory {peak_bytes / 1e6:.0f} MB, {len(problems)} problems"
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("json", "nan", "msgpack", "mapped", "dense", "jumps"):
        with tempfile.TemporaryDirectory() as temporary:
            print(measure(name, Path(temporary)), flush=True)
