"""A web server on loopback, for webhooks and heartbeats."""

import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.beats.append(time.monotonic())
        self._answer(200, {})

    def do_POST(self):
        server = self.server
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        server.calls.append(SimpleNamespace(time=time.monotonic(), headers=self.headers))
        status, headers = server.answers.pop(0) if server.answers else (200, {})
        status = 503 if server.down else 404 if self.path == server.refusing else status
        (server.taken if status == 200 else server.refused).append((self.path, body))
        time.sleep(server.delay_s)
        self._answer(status, headers)

    def _answer(self, status, headers):
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        with suppress(ConnectionError):  # the caller has stopped waiting
            self.end_headers()

    def log_message(self, *_):
        pass


class WebServer(ThreadingHTTPServer):
    """Answers 503 while `down`, 404 on the path `refusing`, and else with the next of `answers` or with 200."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.down = False
        self.refusing = None
        self.delay_s = 0.0
        self.answers = []  # (status, headers)
        self.taken = []  # (path, body)
        self.refused = []
        self.calls = []
        self.beats = []  # the time of each GET

    def __enter__(self):
        threading.Thread(target=self.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
