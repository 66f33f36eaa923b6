"""A real engine and journal in this process, turned by hand, so that a test can stop or break it at any point."""

import json

from ultradian.server.config import Config
from ultradian.server.engine import Engine
from ultradian.server.journal.sqlite.journal import SqliteJournal
from ultradian.stream.delivery import Delivery

QUIET = {"timezone": "UTC", "no_data_after": "1d"}


class Bench:
    """Leaving it is a crash: nothing more is stored. `settings` are those under [defaults]."""

    def __init__(self, folder, settings=None, **config):
        values = {"data": str(folder), "defaults": QUIET | (settings or {}), "limits": {"min_free_mb": 0}} | config
        self.published = []
        self.journal = SqliteJournal(folder)
        self.engine = Engine(Config(values), self.journal, self._publish, faults=lambda: self.engine.problems.faults)
        self.engine.recover()

    def _publish(self, updates, acknowledgements):
        self.published += [json.loads(update.json) for update in updates]
        for acknowledge in acknowledgements:
            acknowledge()

    def deliver(self, subject, packets, **options):
        for packet in packets:
            self.engine.deliver(Delivery(subject, packet, **options))

    def work_off(self):
        for _ in range(100_000):
            self.engine.work()
            if not self.engine.backlog and not self.engine.unsettled:
                self.engine.committer.commit()
                return
        raise AssertionError("the engine does not come to an end")

    def stored(self, subject):
        return [json.loads(update.json) for update in self.journal.updates(subject, limit=10**7)]

    def problems(self):
        return "\n".join(f"{problem['origin']}: {problem['cause']}" for problem in self.engine.problems.recent())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.journal.close()
