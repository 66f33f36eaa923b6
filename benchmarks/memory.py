"""Peak memory of `export` and `analyze` on stored sessions of growing length, here and in the last release.

python -m benchmarks.memory FOLDER [SESSION...] [--only COMMAND...] [--cap data|address]

Each version stores the sessions with its own service. The stores stay in FOLDER for the next run, and take 3 GB.
The release is run on 4 and 40 h only. With --cap, this checkout runs alone, under that limit of 1 GB. It needs Linux.
"""

import argparse
import os
import resource
import shutil
import subprocess
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from tests.support.processes import COMMAND, Mosquitto, ServiceProcess, installed, wait_until
from tests.support.releases import RELEASES, TODAY, Code, released
from tests.support.updates import START
from ultradian.simulators.subject import SimulatedSubject

RATE_HZ = 256
PACKET_S = 10
PACKETS_AN_HOUR = 3600 // PACKET_S
SIMULATED_HOURS = 4  # which are sent over and over
CAP_BYTES = 10**9
LIMITS = {"data": resource.RLIMIT_DATA, "address": resource.RLIMIT_AS}
COMMANDS = {
    "edf": ["export", "--format=edf"],
    "parquet": ["export", "--format=parquet"],
    "csv": ["export", "--format=csv"],
    "analyze": ["analyze"],
}


@dataclass(frozen=True)
class Session:
    """A mouse has an EEG and an EMG. A person has `channels` of EEG."""

    species: str
    hours: int
    channels: int = 2
    is_for_release: bool = False


SESSIONS = {
    "4h": Session("mouse", 4, is_for_release=True),
    "40h": Session("mouse", 40, is_for_release=True),
    "week": Session("mouse", 168),
    "32-channels": Session("human", 8, channels=32),
}


def packets_of(session: Session) -> tuple[list[str], list[msgspec.Raw]]:
    """The labels, and each packet's samples as MessagePack. Further channels are the first, shifted in time."""
    subject = SimulatedSubject(session.species, duration_s=3600 * SIMULATED_HOURS, rate_hz=RATE_HZ)
    values = np.concatenate([packet.values for packet in subject.signal("eeg")]).astype(np.float32)
    labels = ["EEG", "EMG"]
    if session.species == "human":
        values = np.column_stack([np.roll(values[:, 0], 1000 * number) for number in range(session.channels)])
        labels = [f"EEG{number + 1}" for number in range(session.channels)]
    pieces = np.split(values, SIMULATED_HOURS * PACKETS_AN_HOUR)
    return labels, [msgspec.Raw(msgspec.msgpack.encode(piece.tolist())) for piece in pieces]


def store(code: Code, session: Session, folder: Path) -> None:
    """Sends an hour at a time through a broker, and waits for the service to catch up."""
    labels, packets = packets_of(session)
    head = {"rate": RATE_HZ, "channels": labels, "unit": "uV"}
    folder.mkdir(parents=True)
    with Mosquitto(installed("mosquitto"), folder, "max_queued_messages 0\n") as broker:
        config = f'{broker.config}[defaults]\nspecies = "{session.species}"\ntimezone = "UTC"\n'
        if session.species == "mouse":
            config += 'lights = "07:00-19:00"\n'
        service = ServiceProcess(folder, config, code.env).start()

        def has_reached(t: float) -> bool:
            latest = (service.subject("one") or {}).get("latest", {})
            return latest.get("ratio", {}).get("t", 0) >= t

        try:
            for hour in range(session.hours):
                numbers = range(hour * PACKETS_AN_HOUR, (hour + 1) * PACKETS_AN_HOUR)
                bodies = (head | {"t": START + PACKET_S * n, "samples": packets[n % len(packets)]} for n in numbers)
                broker.publish(("one/eeg", msgspec.msgpack.encode(body)) for body in bodies)
                wait_until(partial(has_reached, 3600 * hour), "the hour before", 300)
            broker.publish([("one/end", {})])
            wait_until(lambda: service.get("/api/subjects/one/sessions")[0]["ended"], "the end", 300)
        finally:
            service.stop()
    (folder / "whole").touch()


def measure(code: Code, arguments: list[str], folder: Path, cap: str | None) -> str:
    """The largest resident size, as the kernel counted it, and the CPU time."""
    out = folder / "out"
    command = [*COMMAND, *arguments, f"--data={folder / 'data'}", f"--out={out / 'result'}"]
    limit = partial(resource.setrlimit, LIMITS[cap], (CAP_BYTES, CAP_BYTES)) if cap else None
    out.mkdir(exist_ok=True)
    with (folder / "errors.txt").open("w") as errors:
        process = subprocess.Popen(command, stderr=errors, env=os.environ | code.env, preexec_fn=limit)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    shutil.rmtree(out)
    if process.returncode:
        return f"ended with status {process.returncode}: {(folder / 'errors.txt').read_text()[-200:]}"
    return f"{usage.ru_maxrss * 1024 / 1e6:.0f} MB, {usage.ru_utime + usage.ru_stime:.0f} s"


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("sessions", nargs="*", default=list(SESSIONS))
    parser.add_argument("--only", nargs="*", choices=COMMANDS, default=list(COMMANDS))
    parser.add_argument("--cap", choices=LIMITS)
    options = parser.parse_args()
    release_folder = options.folder.resolve() / RELEASES[-1]
    shutil.rmtree(release_folder, ignore_errors=True)
    release_folder.mkdir(parents=True)
    versions = {"checkout": TODAY, RELEASES[-1]: released(RELEASES[-1], release_folder)}
    for name in options.sessions:
        for version, code in versions.items():
            if code is not TODAY and (options.cap or not SESSIONS[name].is_for_release):
                continue
            folder = options.folder.resolve() / f"{name}-{version}"
            if not (folder / "whole").exists():
                shutil.rmtree(folder, ignore_errors=True)
                # A child's peak counts from its parent's size, so the samples are made in a process of their own.
                with ProcessPoolExecutor(1) as pool:
                    pool.submit(store, code, SESSIONS[name], folder).result()
            for command in options.only:
                print(
                    f"{name}, {version}, {command}: {measure(code, COMMANDS[command], folder, options.cap)}", flush=True
                )


if __name__ == "__main__":
    main()
