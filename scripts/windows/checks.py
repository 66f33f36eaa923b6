"""What is tried under Wine. Each check is given an empty folder, and returns a line on what it saw."""

import contextlib
import io
import json
import socket
import tomllib
import zipfile
from pathlib import Path
from urllib.parse import quote

import edfio
import httpx
import numpy as np
from websockets.exceptions import ConnectionClosed

from scripts.windows.commands import PATIENCE_S, WindowsService, python, ultradian
from scripts.windows.wine import Wine
from tests.support.processes import Mosquitto, installed, run_files, wait_until
from tests.support.updates import START, analyse, assert_same, eeg_messages, eeg_packets, noise

NAME = "Мышь é 鼠 %OS%"
RATE_HZ = 128
LENGTH_S = 1800
EEG_UV = noise(LENGTH_S, RATE_HZ).round(1)
MOST_CLIENTS = 500
SETTINGS = '[lsl]\nscope = "off"\n[limits]\nmin_free_mb = 0\n[defaults]\ntimezone = "UTC"\nno_data_after = "1h"\n'


def _broker(folder: Path) -> Mosquitto:
    return Mosquitto(installed("mosquitto"), folder, "max_queued_messages 0\n")


def _write_config(folder: Path, broker: Mosquitto) -> Path:
    path = folder / "ultradian.toml"
    path.write_text(broker.config + SETTINGS, encoding="utf-8")
    return path


def _write_edf(folder: Path) -> Path:
    signal = edfio.EdfSignal(EEG_UV[:, 0], RATE_HZ, label="C3", physical_dimension="uV")
    edfio.Edf([signal]).write(path := folder / "night.edf")
    return path


def run(wine: Wine, folder: Path) -> str:
    """The values equal Linux's. The recording begins before 1970, which Windows' own time functions refuse."""
    flags = ("--eeg", _write_edf(folder), "--start", "1965-06-30T23:50", "--timezone", "America/New_York")
    updates = [json.loads(line) for line in ultradian(wine, "run", *flags).splitlines()]
    assert_same(updates, run_files(*flags))
    return f"{len(updates)} updates of {len({update['kind'] for update in updates})} kinds equal Linux's within 1e-6"


def streams(wine: Wine, folder: Path) -> str:
    assert python(wine, "-c", "import sys; print(sys.stdout.encoding)").strip() == b"cp1252"
    with _broker(folder) as broker:
        broker.publish([(f"{NAME}/stage", {"t": START, "duration": 30, "stage": "W"})], retain=True)
        output = ultradian(wine, "streams", _write_config(folder, broker))
    assert list(tomllib.loads(output.decode("ascii"))["subjects"]) == [NAME]
    return "a non-Latin name comes back whole from the TOML, under cp1252"


def demo(wine: Wine, folder: Path) -> str:
    with WindowsService(wine, folder, "demo") as service:
        wait_until(lambda: sum("ratio" in s["latest"] for s in service.get("/api/subjects")) == 2, "both subjects", 300)
        assert service.http.get("/static/app.js").headers["content-type"].startswith("text/javascript")
        service.stop_with("C")
    return "both subjects arrive over LSL, and Ctrl+C stops it and removes its folder"


def serve(wine: Wine, folder: Path) -> str:
    """MQTT in, with a restart halfway and one large message, and then each kind of download."""
    half_s = LENGTH_S // 2
    small = eeg_messages(NAME, EEG_UV[: half_s * RATE_HZ], RATE_HZ)
    large = eeg_messages(NAME, EEG_UV[half_s * RATE_HZ :], RATE_HZ, half_s * RATE_HZ, START + half_s)
    with _broker(folder) as broker:
        command = ("serve", _write_config(folder, broker), "--data", folder / "data")
        with WindowsService(wine, folder, *command) as service:
            broker.publish(small)
            wait_until(lambda: service.updates(NAME, kind="ratio"), "the first updates")
            service.stop_with("Break")
        broker.publish([*large, (f"{NAME}/end", {})])
        with WindowsService(wine, folder, *command) as service:
            updates = service.finished(NAME)
            assert_same(updates, analyse(eeg_packets(EEG_UV, RATE_HZ)))
            _download_everything(service)
            service.stop_with("C")
    return f"{len(updates)} updates equal Linux's across a Ctrl+Break; five kinds of download; Ctrl+C stops it"


def _download_everything(service: WindowsService) -> None:
    def download(form: str, timeout_s: float = PATIENCE_S) -> bytes:
        path = f"/api/subjects/{quote(NAME, safe='')}/download"
        answer = service.http.get(path, params={"format": form}, timeout=timeout_s)
        assert answer.status_code == 200, answer.text
        return answer.content

    with contextlib.suppress(httpx.ReadTimeout):
        download("report", timeout_s=1)  # abandoned, and must leave nothing behind
    for form, read in (("edf", edfio.read_edf), ("bdf", edfio.read_bdf)):
        np.testing.assert_allclose(read(download(form)).signals[0].data, EEG_UV[:, 0], atol=0.01)
    for form in ("csv", "parquet"):
        assert f"ratio.{form}" in zipfile.ZipFile(io.BytesIO(download(form))).namelist()
    assert b"</html>" in download("report")


def clients(wine: Wine, folder: Path) -> str:
    """Windows' select() takes 512 sockets. `replay` sends the data."""
    idle_count = 200
    with _broker(folder) as broker, contextlib.ExitStack() as stack:
        command = ("serve", _write_config(folder, broker), "--data", folder / "data")
        service = stack.enter_context(WindowsService(wine, folder, *command))
        listeners = [stack.enter_context(service.websocket("kind=ratio")) for _ in range(MOST_CLIENTS)]
        for _ in range(idle_count):
            stack.enter_context(socket.create_connection(("127.0.0.1", service.port)))
        with service.websocket() as one_too_many, contextlib.suppress(ConnectionClosed):
            one_too_many.recv(60)
        assert "limits.clients" in one_too_many.close_reason
        ultradian(wine, "replay", "--to", broker.url, "--subject", "bed", "--duration", 60, "--speed", 0)
        assert all(json.loads(listener.recv(60))["t"] == 4 for listener in listeners)
        assert service.health() == 200
        service.stop_with("C")
    return f"{MOST_CLIENTS} websockets get a replay's updates beside {idle_count} idle connections; one more is refused"


def validate(wine: Wine, folder: Path) -> str:
    with _broker(folder) as broker:
        for via in (broker.url, "lsl"):
            ultradian(wine, "validate", "--eeg", _write_edf(folder), "--via", via, "--out", folder / "out")
    return "passes over MQTT and over LSL"


def network_drive(wine: Wine, folder: Path) -> str:
    """Wine reads the UNC path \\\\SERVER\\SHARE from dosdevices/unc/SERVER/SHARE. No network is involved."""
    share = wine.prefix / "dosdevices" / "unc" / "lab" / "sleep"
    share.parent.mkdir(parents=True, exist_ok=True)
    share.unlink(missing_ok=True)
    share.symlink_to(folder)
    data = "\\\\lab\\sleep\\night #1"
    with (
        _broker(folder) as broker,
        WindowsService(wine, folder, "serve", _write_config(folder, broker), "--data", data) as service,
    ):
        broker.publish([*eeg_messages("bed", EEG_UV[: 60 * RATE_HZ], RATE_HZ), ("bed/end", {})])
        service.finished("bed")
        ultradian(wine, "backup", "--data", data, "--out", f"{data} copy")
        service.stop_with("C")
    ultradian(wine, "export", "--data", f"{data} copy", "--out", f"{data}.edf")
    assert edfio.read_edf(folder / "night #1.edf").duration == 60
    return "serve, backup and export work on a UNC path"


CHECKS = (run, streams, demo, serve, clients, validate, network_drive)
