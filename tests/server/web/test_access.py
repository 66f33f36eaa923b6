import os
import re
import ssl
import subprocess

import httpx
import pytest
from websockets.exceptions import InvalidStatus

from tests.conftest import program
from tests.support.cluster import Nats
from tests.support.processes import Mosquitto, ServiceProcess, free_port, ultradian, wait_until
from tests.support.updates import START

TOKENS = {"ULTRADIAN_TOKEN": "full-s3cret", "ULTRADIAN_READ_TOKEN": "read-s3cret"}
STAGE = [("bed/stage", {"t": START, "duration": 30, "stage": "W"})]


def test_no_route_gives_or_changes_anything_without_the_right_token(broker, serve):
    service = serve(broker.config, env=TOKENS)
    broker.publish(STAGE)
    before = wait_until(lambda: service.updates("bed"), "a subject")
    described = [
        (m.upper(), re.sub(r"{.*?}", "bed", p)) for p, ms in service.get("/openapi.json")["paths"].items() for m in ms
    ]
    assert len(described) > 18
    client = httpx.Client(base_url=service.url, trust_env=False, timeout=60)
    wrong = [
        {},
        {"Authorization": "Bearer x"},
        {"Cookie": "ultradian=9999999999.00"},
        {"Cookie": "ultradian=full-s3cret"},
    ]
    for method, path in [*described, ("GET", "/"), ("GET", "/openapi.json"), ("GET", "/static/%2e%2e/config.py")]:
        for headers in wrong:
            answer = client.request(method, f"{path}?token=full-s3cret", headers=headers)
            assert answer.status_code == {"/healthz": 200, "/": 303, "/static/%2e%2e/config.py": 404}.get(path, 401)
            assert "bed" not in answer.text
        reader = client.request(method, path, headers={"Authorization": "Bearer read-s3cret"})
        assert (reader.status_code in (401, 403)) == (method != "GET")
    for headers in [*wrong, {"Authorization": "Bearer full-s3cret", "Origin": "http://127.0.0.1:1"}]:
        with pytest.raises(InvalidStatus):
            service.websocket(additional_headers=headers)
    assert service.updates("bed") == before
    assert "s3cret" not in service.log()


def test_without_a_token_other_hosts_and_origins_are_still_refused(serve):
    service = serve('[server]\nallowed_origins = ["http://lab.example"]\n')
    assert service.http.get("/api/subjects", headers={"Host": "rebound.example"}).status_code == 403
    assert service.http.post("/api/silences", json={"duration_s": 9}, headers={"Origin": "null"}).status_code == 403
    with service.websocket(origin="http://lab.example"):
        assert service.get("/api/silences") == []


@pytest.fixture
def certificate(tmp_path):
    cert = tmp_path / "cert.pem"
    key = tmp_path / "key.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [program("openssl"), *request.split(), "-keyout", key, "-out", cert], check=True, capture_output=True
    )
    return cert, key


def test_tls_and_a_password_for_nats(certificate, serve, tmp_path):
    cert, key = certificate
    guards = f'tls {{ cert_file: "{cert}", key_file: "{key}" }}\nauthorization {{ user: lab, password: s3cret }}\n'
    right = {"ULTRADIAN_NATS_USER": "lab", "ULTRADIAN_NATS_PASSWORD": "s3cret"}
    with Nats(program("nats-server"), tmp_path, 1, extra=guards) as cluster:
        untrusting = cluster.config().replace("nats://", "tls://")
        trusting = f'{untrusting}ca_file = "{cert}"\n'
        for config, secrets, cause in (
            (untrusting, right, "CERTIFICATE_VERIFY_FAILED"),
            (trusting.replace("cert.pem", "absent.pem"), right, "nats.ca_file"),
            (trusting, right | {"ULTRADIAN_NATS_PASSWORD": "wr0ng"}, "ULTRADIAN_NATS_PASSWORD"),
        ):
            (tmp_path / "refused.toml").write_text(f'{config}[lsl]\nscope = "off"\n')
            flags = ("--port", free_port(), "--data", tmp_path / "refused")
            error = ultradian("serve", tmp_path / "refused.toml", *flags, status=2, env=os.environ | secrets).stderr
            assert cause in error.splitlines()[-1] and "wr0ng" not in error and "Traceback" not in error
        worker = serve(trusting, env=right)
        worker.stop()
        assert "s3cret" not in worker.log()


def test_tls_for_http_and_for_mqtt(certificate, tmp_path):
    (cert, key) = certificate
    port = free_port()
    with Mosquitto(
        program("mosquitto"), tmp_path, f"listener {port} 127.0.0.1\ncertfile {cert}\nkeyfile {key}\n"
    ) as broker:
        config = f'[server]\ntls_cert = "{cert}"\ntls_key = "{key}"\n[mqtt]\nurl = "mqtts://127.0.0.1:{port}"\n'
        service = ServiceProcess(tmp_path / "service", config)
        service.http = httpx.Client(
            base_url=service.url.replace("http", "https"),
            verify=ssl.create_default_context(cafile=cert),
            trust_env=False,
        )
        try:
            service.start(healthy=False)
            wait_until(lambda: "CERTIFICATE_VERIFY_FAILED" in service.http.get("/healthz").text, "a refusal")
            service.stop()
            service.configure(f'{config}ca_file = "{cert}"\n')
            service.start()
            broker.publish(STAGE)
            wait_until(lambda: service.updates("bed"), "data over TLS")
        finally:
            service.stop()
