"""What can stand between a monitor and its broker on loopback."""

import contextlib
import socket
import threading

UNACCEPTABLE_PROTOCOL_VERSION = b"\x20\x02\x00\x01"


class Relay:
    """Passes TCP on to a broker. `only_311` turns MQTT 5 away as an old broker does, and `swallow` drops what
    the client sends from the first bytes that hold it."""

    def __init__(self, port, only_311=False):
        self.target = port
        self.swallow = None
        self.has_swallowed = False
        self._only_311 = only_311
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.config = f'[mqtt]\nurl = "mqtt://127.0.0.1:{self._listener.getsockname()[1]}"\n'
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=self._listener.accept()[:1], daemon=True).start()

    def _serve(self, client):
        with client, contextlib.suppress(OSError):
            connect = client.recv(4096)
            if self._only_311 and b"MQTT\x05" in connect:
                client.sendall(UNACCEPTABLE_PROTOCOL_VERSION)
                return
            with socket.create_connection(("127.0.0.1", self.target)) as broker:
                broker.sendall(connect)
                threading.Thread(target=self._copy, args=(client, broker, True), daemon=True).start()
                self._copy(broker, client, False)

    def _copy(self, source, sink, is_from_client):
        is_swallowing = False
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if is_from_client and self.swallow and self.swallow in data:
                    is_swallowing = self.has_swallowed = True
                if not is_swallowing:
                    sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.close()
