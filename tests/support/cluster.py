"""Real NATS servers and a real Dask cluster, on loopback."""

import asyncio
import socket
import subprocess
import sys

import nats

from tests.support.processes import free_port, wait_until


def _answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def gauge(worker, name):
    lines = worker.http.get("/metrics").text.splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(f"ultradian_{name} "))


def sharing(*workers):
    """Whether each has its full share. One that reads a broker has four shards fewer than the others."""
    shares = [gauge(worker, "shards") for worker in workers]
    has_broker = "[mqtt]" in (workers[0].folder / "config.toml").read_text()
    even = (32 + 4 * has_broker) // len(workers)
    is_even = sorted(shares) == [even - 4 * has_broker] + [even] * (len(workers) - 1)
    return is_even and shares == [gauge(worker, "shards_assigned") for worker in workers]


class Processes:
    def __init__(self, folder):
        self.folder = folder
        self.running = {}

    def start(self, name, *command):
        with (self.folder / f"{name}.log").open("a") as log:
            self.running[name] = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log)

    def kill(self, name):
        self.running[name].kill()
        self.running.pop(name).wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in list(self.running):
            self.kill(name)


class Nats(Processes):
    def __init__(self, program, folder, nodes, max_payload="1MB", extra=""):
        super().__init__(folder)
        self._program = program
        self.ports = [free_port() for _ in range(nodes)]
        routes = [free_port() for _ in range(nodes)]
        self.servers = [f"nats://127.0.0.1:{port}" for port in self.ports]
        peers = ", ".join(f'"nats://127.0.0.1:{port}"' for port in routes)
        for node, (port, route) in enumerate(zip(self.ports, routes, strict=True)):
            cluster = f'cluster {{ name: test, listen: "127.0.0.1:{route}", routes: [{peers}] }}' * (nodes > 1)
            (folder / f"n{node}.conf").write_text(
                f'server_name: n{node}\nlisten: "127.0.0.1:{port}"\nmax_payload: {max_payload}\n'
                f'jetstream {{ store_dir: "{folder}/n{node}" }}\n{cluster}\n{extra}'
            )
            self.start_node(f"n{node}")
        wait_until(lambda: all(map(_answers, self.ports)), "the NATS servers")

    def start_node(self, name):
        self.start(name, self._program, "-c", self.folder / f"{name}.conf")

    def with_jetstream(self, job):
        """What an async `job` gives, with a client that has none of our code."""

        async def run():
            client = await nats.connect(self.servers)
            try:
                return await job(client.jetstream(timeout=30))
            finally:
                await client.close()

        return asyncio.run(run())

    def stream_info(self, stream):
        return self.with_jetstream(lambda jetstream: jetstream.stream_info(stream))

    def config(self, name="ultradian"):
        return f'[nats]\nservers = {self.servers}\nname = "{name}"\n'


class Dask(Processes):
    def __init__(self, folder, workers):
        super().__init__(folder)
        port = free_port()
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self.address = f"tcp://127.0.0.1:{port}"
        self.start("scheduler", sys.executable, "-m", "distributed.cli.dask_scheduler", "--port", port, *local)
        for number in range(workers):
            flags = ["--nthreads", 1, "--no-nanny", "--local-directory", folder, *local]
            self.start(f"worker{number}", sys.executable, "-m", "distributed.cli.dask_worker", self.address, *flags)
        log = folder / "scheduler.log"
        wait_until(lambda: log.read_text().count("Register worker") >= workers, "the Dask workers")
