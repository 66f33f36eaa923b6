"""Workers that each have only their own subjects' raw input: routes and commands still give every subject's."""

import asyncio
import io
import threading
from contextlib import ExitStack, closing

import edfio
import numpy as np
import pytest
from typer.testing import CliRunner

from tests.conftest import program
from tests.support.cluster import Nats, gauge, sharing
from tests.support.in_process import ServiceThread
from tests.support.processes import wait_until
from tests.support.updates import eeg_messages, noise
from ultradian.cli.main import app
from ultradian.errors import InputError
from ultradian.server.cluster.jetstream.commits import resume_key
from ultradian.server.cluster.jetstream.shards import shard_of
from ultradian.server.cluster.replica import borrowing, holdings, lending, resume_points
from ultradian.server.engine.subject import running
from ultradian.server.journal.sqlite.journal import SqliteJournal

SETTINGS = '[defaults]\nstages = "given"\nno_data_after = "1h"\n[limits]\nmin_free_mb = 0\n'
NAMES = [f"bed{number}" for number in range(200)]
VALUES = noise(120)


class Ward:
    """Two workers. `far` is a subject of the second, and `near` one of the first."""

    def __init__(self, config, broker, folder, stack):
        self.first = ServiceThread(folder / "first", config).start()
        stack.callback(self.first.stop)
        self.second = ServiceThread(folder / "second", config).start()
        stack.callback(self.second.stop)
        wait_until(lambda: sharing(self.first, self.second), "both workers' shares")
        self.journal = self.first.service.engine.journal
        self.near = next(name for name in NAMES if self.journal.holds(shard_of(name)))
        self.far = next(name for name in NAMES if not self.journal.holds(shard_of(name)))
        self._broker = broker

    def send(self, first_s, stop_s):
        for name in (self.near, self.far):
            self._broker.publish(eeg_messages(name, VALUES, size=512)[first_s // 4 : stop_s // 4])
            wait_until(lambda name=name: len(self.first.updates(name, kind="ratio")) == stop_s // 4, "the windows")

    def raw(self, start, end):
        return self.first.http.get(f"/api/subjects/{self.far}/raw", params={"start": start, "end": end})

    def hand_over_after_resume_point(self):
        """So that the first worker needs none of the raw input so far to go on."""
        engine = self.second.service.engine
        engine.submit(lambda _: engine.wind_up([self.far])).result(30)
        offset = engine.journal.offset
        self.send(60, 64)
        engine.submit(lambda _: engine.wind_up([self.far])).result(30)
        wait_until(lambda: int(self.journal.value(resume_key(shard_of(self.far))) or 0) >= offset, "the resume point")


@pytest.fixture
def ward(broker, tmp_path):
    with ExitStack() as stack:
        nats = stack.enter_context(Nats(program("nats-server"), tmp_path, 1, "32KB"))  # answers take several messages
        ward = Ward(broker.config + nats.config() + SETTINGS, broker, tmp_path, stack)
        yield ward
        assert ward.first.service.engine.problems.total_faults == 0


@pytest.fixture
def history_gate(monkeypatch):
    """No history is fetched until it is set. The shards that have subjects get their resume points at once."""
    gate = threading.Event()
    fetch = holdings.Holdings._fetch_some_history

    async def gated(self, shard):
        await (fetch(self, shard) if gate.is_set() else asyncio.sleep(0.05))

    async def advance_once_in_use(file, shard, *others):
        while not set(file.subjects_of(shard)) & set(NAMES):  # noqa: ASYNC110
            await asyncio.sleep(0.5)
        await resume_points.advance_resume_point(file, shard, *others)

    monkeypatch.setattr("ultradian.server.cluster.worker.advance_resume_point", advance_once_in_use)
    monkeypatch.setattr(holdings.Holdings, "_fetch_some_history", gated)
    monkeypatch.setattr(lending, "_HISTORY_WAIT_S", 0.2)
    for name, value in {"_POLL_S": 0.2, "_MARGIN_S": 0.0, "_WORTH_NOTING_OFFSETS": 1}.items():
        monkeypatch.setattr(resume_points, name, value)
    return gate


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def exported(data, subject, out):
    command("export", "--data", data, "--subject", subject, "--out", out)
    return out.read_bytes()


def is_the_signal(samples, start_s, end_s):
    return np.allclose(samples, VALUES[start_s * 128 : end_s * 128, 0], atol=0.05)


def test_routes_and_commands_get_what_a_folder_lacks_or_say_how(ward, tmp_path, monkeypatch):
    ward.send(0, 120)
    first = ward.first
    far = ward.far
    assert not [item for item in ward.journal.inputs(far) if item.signal == "eeg"]
    assert is_the_signal(ward.raw(0, 120).json()["traces"][0]["values"], 0, 120)
    assert first.http.get(f"/api/subjects/{far}/raw", params={"session": "none"}).status_code == 404
    of_owner = exported(ward.second.data, far, tmp_path / "owner.edf")
    assert is_the_signal(edfio.read_edf(io.BytesIO(of_owner)).signals[0].data, 0, 120)
    assert exported(first.data, far, tmp_path / "asked.edf") == of_owner
    download = first.http.get(f"/api/subjects/{far}/download", params={"format": "edf"}, timeout=120)
    assert (download.content, download.headers.get("Ultradian-Warnings")) == (of_owner, None)

    assert "lacks some raw input" in command("check", "--data", first.data)
    command("backup", "--data", first.data, "--out", tmp_path / "backup")
    assert "lacks" not in command("check", "--data", tmp_path / "backup")
    assert [path.name for path in (tmp_path / "backup").iterdir()] == ["journal.sqlite"]
    first.stop()
    ward.second.stop()
    assert exported(tmp_path / "backup", far, tmp_path / "backup.edf") == of_owner
    with closing(SqliteJournal(tmp_path / "backup")) as backup:
        assert backup.identity != ward.journal.identity

    monkeypatch.setattr(borrowing, "_PATIENCE_S", 0.0)
    assert exported(first.data, ward.near, tmp_path / "own.edf")
    with pytest.raises(InputError, match=r"no worker gives it.*ultradian fetch CONFIG"):
        exported(first.data, far, tmp_path / "lacking.edf")
    command("fetch", first.folder / "config.toml", "--data", first.data)
    assert exported(first.data, far, tmp_path / "fetched.edf") == of_owner


def test_a_subject_goes_on_before_its_history_has_come_and_none_is_shown_as_a_gap(history_gate, ward, tmp_path):
    ward.send(0, 60)
    ward.hand_over_after_resume_point()
    ward.second.stop()
    ward.send(64, 120)
    assert gauge(ward.first, "shards_fetching") == 1
    assert is_the_signal(ward.raw(90, 110).json()["traces"][0]["values"], 90, 110)
    for start, end in ((10, 20), (50, 100)):
        refusal = ward.raw(start, end)
        assert (refusal.status_code, "still fetching" in refusal.text) == (503, True)

    tell = borrowing.BorrowingJournal._tell_of_wait
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(borrowing.BorrowingJournal, "_tell_of_wait", lambda *given: (tell(*given), history_gate.set()))
        edf = exported(ward.first.data, ward.far, tmp_path / "waited.edf")
    assert is_the_signal(edfio.read_edf(io.BytesIO(edf)).signals[0].data, 0, 120)
    assert is_the_signal(ward.raw(10, 20).json()["traces"][0]["values"], 10, 20)
    assert gauge(ward.first, "shards_fetching") == 0


def test_a_checkpoint_that_does_not_fit_waits_for_the_history_and_ends_no_session(history_gate, ward, monkeypatch):
    ward.send(0, 60)
    ward.hand_over_after_resume_point()
    restore = running.Subject.restore
    monkeypatch.setattr(running.Subject, "restore", lambda self, saved: restore(self, saved._replace(version=-1)))
    ward.second.stop()
    wait_until(lambda: ward.journal.holds(shard_of(ward.far)) and ward.journal.waiting_shards == 1, "the wait")
    history_gate.set()
    ward.send(64, 120)
    far, near = (ward.first.updates(name) for name in (ward.far, ward.near))
    assert [update | {"subject": ward.near} for update in far if update["kind"] == "ratio"] == [
        update for update in near if update["kind"] == "ratio"
    ]
