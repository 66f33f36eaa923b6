import time
from types import SimpleNamespace

from tests.support.updates import START, of_kind
from ultradian.cli import round_trip
from ultradian.online.settings import Settings
from ultradian.simulators.subject import SimulatedSubject


def test_compiling_at_the_first_start_does_not_count_against_the_broker(broker, monkeypatch):
    skipped_s = []

    class SlowToStart(round_trip.Service):
        async def run(self, *arguments, **options):
            skipped_s.append(600)
            await super().run(*arguments, **options)

    monkeypatch.setattr(round_trip, "Service", SlowToStart)
    monkeypatch.setattr(round_trip, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + sum(skipped_s)))
    recording = SimulatedSubject("human", START, 60, 0, "light")
    updates = round_trip.round_trip(recording, Settings.parse({}, "test"), "mqtt", broker.url)
    assert len(of_kind(updates, "ratio")) == 15
