"""However a download ends, it leaves no folder and no process."""

import json
import socket
import zipfile
from concurrent.futures import ThreadPoolExecutor

import edfio
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.conftest import program
from tests.support.processes import Mosquitto, ServiceProcess, wait_until
from tests.support.updates import eeg_messages, noise
from ultradian.server.web.routes.downloads import warnings_header

PATH = "/api/subjects/bed/download"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("downloads")
    with Mosquitto(program("mosquitto"), folder) as broker:
        service = ServiceProcess(folder / "service", broker.config, env={"TMPDIR": str(folder / "temporary")})
        service.temporary = folder / "temporary"
        service.temporary.mkdir()
        service.start()
        try:
            broker.publish([*eeg_messages("bed", noise(60)), ("bed/end", {})])
            service.finished("bed")
            yield service
        finally:
            service.stop()


def makers(service):
    children = psutil.Process(service.process.pid).children()
    return [child for child in children if "--subject=bed" in child.cmdline()]


def frozen_maker(service):
    """It will never finish by itself, so only the service can end it."""
    maker = wait_until(lambda: makers(service), "the process that makes the file")[0]
    maker.suspend()
    return maker


def assert_nothing_is_left(service):
    wait_until(lambda: not list(service.temporary.glob("ultradian-download-*")), "the folder to go", 20)
    assert "Traceback" not in service.log()


def test_a_finished_download(service, tmp_path):
    answer = service.http.get(PATH, params={"format": "csv"}, timeout=200)
    (tmp_path / "tables.zip").write_bytes(answer.content)
    assert "ratio.csv" in zipfile.ZipFile(tmp_path / "tables.zip").namelist()
    assert "Ultradian-Warnings" not in answer.headers
    assert_nothing_is_left(service)


def test_all_subjects_in_one_download(service, tmp_path):
    answer = service.http.get("/api/download", params={"subject": "bed", "lights": "07:00-19:00"}, timeout=200)
    (tmp_path / "tables.zip").write_bytes(answer.content)
    assert {"hourly.csv", "phases_wide.csv"} <= set(zipfile.ZipFile(tmp_path / "tables.zip").namelist())
    assert "only one light phase" in answer.headers["Ultradian-Warnings"]
    assert_nothing_is_left(service)


def test_a_range_of_time(service):
    answer = service.http.get(f"{PATH}?format=edf&from=2026-01-06T00:00:10+01:00&end=+20s", timeout=200)
    assert edfio.read_edf(answer.content).duration == 20
    assert "10 to 30 s of the session" in answer.headers["Ultradian-Warnings"]
    answer = service.http.get("/api/download", params={"from": "2h"}, timeout=200)
    assert answer.status_code == 409
    assert "'2h' is outside the session" in answer.json()["detail"]
    assert_nothing_is_left(service)


def test_a_range_that_cannot_be_sent(service):
    answer = service.http.get(PATH, params={"format": "edf"}, headers={"Range": "bytes=999999999-"}, timeout=200)
    assert answer.status_code == 416
    assert_nothing_is_left(service)


def test_a_client_that_leaves(service):
    with socket.create_connection(("127.0.0.1", service.port)) as client:
        client.sendall(f"GET {PATH}?format=report HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode())
        maker = frozen_maker(service)
    assert_nothing_is_left(service)
    assert not maker.is_running()


def test_a_process_that_is_killed(service):
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(service.http.get, PATH, params={"format": "edf"})
        frozen_maker(service).kill()
    assert answer.result().status_code == 409
    assert "ended with status -9" in answer.result().json()["detail"]
    assert_nothing_is_left(service)


def test_a_service_that_is_stopped(service):
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(service.http.get, PATH, params={"format": "edf"})
        maker = frozen_maker(service)
        service.stop()
    assert not maker.is_running()
    assert_nothing_is_left(service)
    assert answer.result().status_code == 503
    service.start()


@given(st.lists(st.text(min_size=1), max_size=70), st.integers(1, 300))
def test_any_warnings_fit_a_header_or_say_that_they_were_cut(texts, repeats):
    warnings = [text * repeats for text in texts]
    header = warnings_header(warnings)
    assert header.isascii() and len(header) <= 3000
    assert header.isprintable()
    assert json.loads(header) == warnings or "cut short" in json.loads(header)[-1]
