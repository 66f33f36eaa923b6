"""A damaged store against its undamaged original: nothing wrong is read, and nearly all the rest is saved."""

import json
import random
import re
import shutil
import sqlite3
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.conftest import program
from tests.support.processes import Mosquitto, ServiceProcess, ultradian, wait_until
from tests.support.updates import START, eeg_messages, eeg_packets, noise, of_kind
from ultradian.server.integrity.salvage import salvage
from ultradian.server.integrity.verify import verify
from ultradian.server.journal.records import (
    Batch,
    DamagedStoreError,
    DeferredInput,
    StoredInput,
    StoredUpdate,
    encode_record,
)
from ultradian.server.journal.sqlite.checksums import CHECKSUMS
from ultradian.server.journal.sqlite.journal import FILE_NAME, SqliteJournal
from ultradian.server.journal.sqlite.schema import APPLICATION_ID, empty_journal
from ultradian.server.journal.sqlite.wal import read_log

PAGE = 4096
FRAME = 24 + PAGE
WAL = f"{FILE_NAME}-wal"
CONFIG = '[defaults]\nstages = "given"\nno_data_after = "1h"\ntimezone = "UTC"\n'
A = noise(400).round(2)
B = noise(400, seed=1).round(2)
NEXT_DAY = START + 86400


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """Subject a has three sessions, of which one has no end, and the last is open. Each packet of b takes two pages."""
    folder = tmp_path_factory.mktemp("stores")
    with Mosquitto(program("mosquitto"), folder) as broker:
        service = ServiceProcess(folder / "service", broker.config + CONFIG).start()
        try:
            broker.publish([*eeg_messages("a", A[:7680], start=START - 2 * 86400), ("a/end", {})])
            broker.publish(eeg_messages("a", A[:7680], start=START - 86400))
            small = eeg_messages("a", A)
            large = eeg_messages("b", B, size=1024)
            for at in range(0, 50, 5):
                broker.publish([*large[at : at + 5], *small[8 * at : 8 * at + 40]])
                until = 8 * at + 40
                wait_until(lambda t=until: any(u["t"] == t for u in service.updates("b", kind="ratio")), "a commit")
            wait_until(lambda: service.updates("a", kind="ratio")[-1]["t"] == 400, "the data")
        finally:
            service.stop()
    return service.data


@pytest.fixture
def store(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "store")


def query(folder, sql, *values):
    with closing(sqlite3.connect(f"{(folder / FILE_NAME).as_uri()}?mode=ro", uri=True)) as db:
        return db.execute(sql, values).fetchall()


def rows_of(folder):
    return {table: set(query(folder, f"SELECT * FROM {table}")) for table in CHECKSUMS}


def overwrite(path, offset, content):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(content)


def zero_pages(folder, *numbers):
    for number in numbers:
        overwrite(folder / FILE_NAME, (number - 1) * PAGE, bytes(PAGE))


def page_with(folder, content):
    return (folder / FILE_NAME).read_bytes().index(content) // PAGE + 1


def roots(folder, *names):
    return [query(folder, "SELECT rootpage FROM sqlite_master WHERE name = ?", name)[0][0] for name in names]


def pages_of_tree(folder, name):
    """The root and its children, the last of which holds the latest rows."""
    (root,) = roots(folder, name)
    page = (folder / FILE_NAME).read_bytes()[(root - 1) * PAGE :][:PAGE]
    if page[0] in (10, 13):  # a leaf
        return [root]
    cells = [int.from_bytes(page[12 + 2 * i : 14 + 2 * i]) for i in range(int.from_bytes(page[3:5]))]
    return [root, *(int.from_bytes(page[at : at + 4]) for at in [*cells, 8])]


def last_seqs(rows):
    return {name: max(row[1] for row in rows["updates"] if row[0] == name) for name in "ab"}


def salvaged(folder, original):
    """Holds the new store to what every salvage promises. Gives the report, and the inputs and updates it lacks."""
    new = folder.with_name(f"{folder.name}-new")
    before = {path: path.read_bytes() for path in folder.iterdir() if not path.name.endswith("-shm")}
    report = salvage(folder / FILE_NAME, new)
    assert {path: path.read_bytes() for path in before} == before
    assert verify(new / FILE_NAME).findings == []
    rows = rows_of(new)
    lost = []
    for table, noun in (("inputs", "input"), ("updates", "update")):
        assert all("has been salvaged" in str(row) for row in rows[table] - original[table])
        for subject, number, *_ in original[table] - rows[table]:
            assert is_reported(report, subject, noun, number), (subject, noun, number, report)
            lost.append((noun, subject, number))
    assert all(last_seqs(rows)[name] >= seq for name, seq in last_seqs(original).items())
    assert {row[:2] for row in rows["sessions"]} == {row[:2] for row in original["sessions"]}
    return report, lost


def is_reported(report, subject, noun, number):
    for line in report:
        run = re.match(rf"{re.escape(repr(subject))}: lost\D* {noun}s? (\d+)(?: to (\d+))?,", line)
        tail = re.match(rf"{re.escape(repr(subject))}: any {noun}s after number (\d+)", line)
        if (run and int(run[1]) <= number <= int(run[2] or run[1])) or (tail and number > int(tail[1])):
            return True
    return False


def assert_reads_nothing_wrong(folder, original):
    for subject in "ab":
        for table in ("inputs", "updates", "sessions"):
            true = {row[:-1] for row in original[table] if row[0] == subject}
            with suppress(DamagedStoreError), closing(SqliteJournal(folder, writable=False)) as journal:
                for row in getattr(journal, table)(subject):
                    assert tuple(row) in true


def damage_at_random(path, rng):
    """Gives the number of pages that it touched."""
    content = path.read_bytes()
    count = rng.choice([1, 1, 2, 5, 12])
    pages = len(content) // PAGE
    for _ in range(count):
        start = PAGE * rng.randrange(1, pages)
        match rng.choice(["zeros", "noise", "sector", "bit", "bit in header", "misplaced"]):
            case "zeros":
                overwrite(path, start, bytes(PAGE))
            case "noise":
                overwrite(path, start, rng.randbytes(PAGE))
            case "sector":
                overwrite(path, start + 512 * rng.randrange(8), bytes(512))
            case "misplaced":
                overwrite(path, start, content[PAGE * rng.randrange(pages) :][:PAGE])
            case kind:
                at = start + rng.randrange(PAGE if kind == "bit" else 16)
                overwrite(path, at, bytes([content[at] ^ 1 << rng.randrange(8)]))
    if rng.random() < 0.2:
        with path.open("r+b") as file:
            file.truncate(len(content) - rng.randrange(1, 3 * PAGE))
        count += 3
    return count


@pytest.mark.parametrize("seed", range(40))
def test_random_damage(sound, store, seed):
    original = rows_of(sound)
    pages = damage_at_random(store / FILE_NAME, random.Random(seed))
    assert_reads_nothing_wrong(store, original)
    if not verify(store / FILE_NAME).findings:  # it hit unused room
        assert rows_of(store) == original
        return
    _, lost = salvaged(store, original)
    assert len(lost) <= 20 * pages  # no page holds more rows


@pytest.mark.parametrize(
    "names",
    [
        ["inputs"],
        ["updates", "sqlite_autoindex_updates_1"],
        ["sqlite_autoindex_inputs_1", "updates_by_kind", "alerts"],
        ["checkpoints", "heritage", "deferred", "spectra"],
    ],
)
def test_a_lost_root_or_index_or_first_page_loses_no_row(store, names):
    original = rows_of(store)
    zero_pages(store, *roots(store, *names), 1)
    assert verify(store / FILE_NAME).findings
    assert salvaged(store, original)[1] == []
    assert rows_of(store.with_name("store-new"))["meta"] == original["meta"]


@pytest.mark.parametrize("names", [["sessions"], ["sessions", "sqlite_autoindex_sessions_1"]])
def test_lost_sessions_are_rebuilt_as_they_were(store, names):
    original = rows_of(store)
    zero_pages(store, *(page for name in names for page in pages_of_tree(store, name)))
    report, _ = salvaged(store, original)
    assert sum("rebuilt" in line for line in report) == 4
    assert {row[:7] for row in rows_of(store.with_name("store-new"))["sessions"]} == {
        row[:7] for row in original["sessions"]
    }


@pytest.mark.parametrize("offset", [0, 16, 28, 68, 100])
def test_a_damaged_header_loses_nothing(store, offset):
    original = rows_of(store)
    overwrite(store / FILE_NAME, offset, b"\x7f\x7f\x7f\x7f")
    assert verify(store / FILE_NAME).findings
    assert salvaged(store, original) == ([], [])


def test_deleted_rows_stay_deleted(store):
    with closing(SqliteJournal(store)) as journal:
        journal._writer.execute("PRAGMA secure_delete = OFF")  # as most builds have it
        journal.commit(Batch(deferred=[DeferredInput("a", offset, 0.0, bytes(900)) for offset in range(1, 60)]))
        journal.commit(Batch(resumed=[("a", offset) for offset in range(1, 58)], pruned=[("a", 0, 300)]))
    original = rows_of(store)
    zero_pages(store, *roots(store, "inputs"))
    assert salvaged(store, original) == ([], [])
    assert rows_of(store.with_name("store-new")) == original


def test_zeros_are_never_exported_and_the_salvaged_store_has_a_gap_there(store, tmp_path):
    zero_pages(store, page_with(store, B[20 * 1024 + 1020 :][:4].tobytes()))
    ultradian("export", "--data", store, "--subject", "a", "--out", tmp_path / "a")
    for command in (["export", "--subject", "b"], ["backup"]):
        message = ultradian(*command, "--data", store, "--out", tmp_path / "out", status=2).stderr
        assert re.fullmatch(r"Error: .*damaged: input \d+ of 'b' .*`ultradian check --salvage.*\n", message)
    assert list((tmp_path / "out").iterdir()) == []
    assert "of 'b'" in ultradian("check", "--data", store, status=1).stdout
    report = ultradian("check", "--data", store, "--salvage", tmp_path / "new", status=1).stdout
    (times,) = re.findall(r"'b': lost input \d+, between (\S+) and (\S+)\.", report)
    assert [datetime.fromisoformat(time).timestamp() - START for time in times] == [160, 168]
    assert "is sound" in ultradian("check", "--data", tmp_path / "new").stdout
    ultradian("export", "--data", tmp_path / "new", "--subject", "b", "--format", "parquet", "--out", tmp_path / "b")
    expected = B[:, 0].copy()
    expected[20 * 1024 : 21 * 1024] = np.nan
    np.testing.assert_equal(pd.read_parquet(tmp_path / "b/eeg.parquet")["C0 (uV)"].to_numpy(), expected)


def test_a_store_cut_short_is_refused_and_then_goes_on_with_no_seq_twice(store, tmp_path, broker):
    original = rows_of(store)
    identity = ultradian("identity", "--data", store).stdout
    tails = [pages_of_tree(store, name)[-1] for name in ("inputs", "updates", "sqlite_autoindex_updates_1")]
    zero_pages(store, *tails, *pages_of_tree(store, "sessions"), *pages_of_tree(store, "checkpoints"))
    with (store / FILE_NAME).open("r+b") as file:
        file.truncate(file.seek(0, 2) - 8192)
    service = ServiceProcess(tmp_path / "service", broker.config + CONFIG)
    for command in (
        ["serve", service.folder / "config.toml", "--port", service.port],
        ["analyze", "--subject", "a", "--out", tmp_path / "report"],
    ):
        assert "`ultradian check --salvage" in ultradian(*command, "--data", store, status=2).stderr
    _, lost = salvaged(store, original)
    assert ("update", "a", last_seqs(original)["a"]) in lost
    store.with_name("store-new").rename(service.data)
    assert ultradian("identity", "--data", service.data).stdout == identity
    try:
        service.start()
        assert "Stop it first" in ultradian("check", "--data", service.data, "--salvage", store / "x", status=2).stderr
        for name in "ab":
            broker.publish([*eeg_messages(name, A[:7680], start=NEXT_DAY), (f"{name}/end", {})])
            wait_until(lambda n=name: service.subject(n)["session"]["start"] == NEXT_DAY, "the next session")
            updates = service.finished(name)
            given = {row[1]: json.loads(row[4]) for row in original["updates"] if row[0] == name}
            assert all(update == given.get(update["seq"], update) for update in updates)
            assert of_kind(updates, "ratio")[-1]["t"] == 60
        ultradian("check", "--data", service.data)
    finally:
        service.stop()


@pytest.mark.parametrize("is_also_in_file", [False, True])
@pytest.mark.parametrize("offset", [0.0, 0.3, 0.6, 0.8])
def test_a_damaged_log_is_found_before_sqlite_drops_its_later_commits(sound, tmp_path, offset, is_also_in_file):
    with closing(SqliteJournal(sound, writable=False)) as source, closing(SqliteJournal(tmp_path / "live")) as live:
        batches = list(source.contents())
        for batch in sorted(batches, key=lambda batch: not batch.sessions):
            live.commit(batch)
        for number in range(20):
            live.commit(Batch(values=[("count", str(number))]))
        if is_also_in_file:
            live.tidy()
        store = shutil.copytree(tmp_path / "live", tmp_path / "store", ignore=shutil.ignore_patterns("*-shm"))
    original = rows_of(tmp_path / "live")
    assert not read_log(store / WAL).bad_frames
    overwrite(store / WAL, PAGE * int(offset * (store / WAL).stat().st_size / PAGE), bytes(PAGE))
    with pytest.raises(DamagedStoreError, match="hides the commits"):
        SqliteJournal(store)
    assert verify(store / FILE_NAME).findings
    assert len(salvaged(store, original)[1]) <= 40


def test_a_commit_torn_by_a_power_cut_is_no_damage(tmp_path):
    with closing(SqliteJournal(tmp_path / "live")) as journal:
        journal.commit(Batch(updates=[StoredUpdate("a", 1, "note", 0.0, "{}")]))
        size = (tmp_path / "live" / WAL).stat().st_size
        journal.commit(Batch(updates=[StoredUpdate("a", 2, "note", 0.0, "x" * 30_000)]))
        store = shutil.copytree(tmp_path / "live", tmp_path / "store", ignore=shutil.ignore_patterns("*-shm"))
    overwrite(store / WAL, size + FRAME + 100, b"torn" * 128)
    assert verify(store / FILE_NAME).findings == []
    with closing(SqliteJournal(store)) as journal:
        assert journal.latest("a").seq == 1


@pytest.mark.parametrize("table", CHECKSUMS)
def test_the_checksum_covers_every_column(store, table):
    with closing(SqliteJournal(store)) as journal:
        more = Batch(models=[("sha", b"x")], spectra=[("a", 1, -0.0, b"x")], deferred=[DeferredInput("a", 1, 5, b"x")])
        journal.commit(more)
    assert verify(store / FILE_NAME).findings == []
    with closing(sqlite3.connect(store / FILE_NAME, isolation_level=None)) as db:
        cursor = db.execute(f"SELECT * FROM {table} LIMIT 1")
        row = cursor.fetchall()[0]
        for (column, *_), value in zip(cursor.description[:-1], row, strict=False):
            change = f"UPDATE {table} SET {column} = ? WHERE checksum = ?"
            other = value + {str: "!", bytes: b"!"}.get(type(value), 9999) if value is not None else 0
            other = 1 - value if column == "ended" else other
            db.execute(change, [other, row[-1]])
            assert "is not as it was stored" in verify(store / FILE_NAME).findings[0], column
            db.execute(change, [value, row[-1]])


def format_1_store(folder, packets):
    folder.mkdir()
    with closing(empty_journal(1)) as model, closing(sqlite3.connect(folder / FILE_NAME)) as db, db:
        model.backup(db)
        db.executescript(f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = 1")
        db.execute("INSERT INTO meta VALUES ('identity', 'abc')")
        for number, packet in enumerate(packets, 1):
            row = StoredInput("a", number, START + number / 2, "eeg", number << 48, encode_record(packet))
            db.execute("INSERT INTO inputs VALUES (?, ?, ?, ?, ?, ?)", row)


@pytest.mark.parametrize("size", [520, 1024, 3840])
def test_without_checksums_any_zeroed_page_of_samples_is_found(tmp_path, size):
    values = noise(60)[: 2 * size]
    format_1_store(tmp_path / "old", eeg_packets(values, size=size))
    content = (tmp_path / "old" / FILE_NAME).read_bytes()
    pages = {content.find(sample.tobytes()) // PAGE + 1 for sample in values[::50]} - {0}
    assert len(pages) >= 3
    for page in pages:
        store = shutil.copytree(tmp_path / "old", tmp_path / str(page))
        zero_pages(store, page)
        with pytest.raises(DamagedStoreError), closing(SqliteJournal(store, writable=False)) as journal:
            list(journal.inputs("a"))


def test_without_checksums_an_amplifier_that_sends_zeros_is_no_damage(tmp_path):
    packets = []
    for flat in range(0, 3841, 64):
        values = A[:3840].copy()
        values[3840 - flat :] = 0
        packets += eeg_packets(values, size=3840) + eeg_packets(values.astype(np.float32), size=3840)
    format_1_store(tmp_path / "old", packets)
    verdict = verify(tmp_path / "old" / FILE_NAME)
    assert (verdict.findings, verdict.unverified_rows) == ([], len(packets) + 1)


def test_a_store_of_format_1_is_checked_and_salvaged_as_far_as_can_be(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "stores" / "format-1.tar.xz", store := tmp_path / "old")
    original = {table: query(store, f"SELECT * FROM {table}") for table in CHECKSUMS if table != "deferred"}
    count = sum(map(len, original.values()))
    assert f"{count} rows are from format 1" in ultradian("check", "--data", store).stdout
    zero_pages(store, 1, pages_of_tree(store, "inputs")[40])
    report = salvage(store / FILE_NAME, tmp_path / "new")
    saved = {table: {row[:-1] for row in rows} for table, rows in rows_of(tmp_path / "new").items()}
    lost = set(original.pop("inputs")) - saved["inputs"]
    assert 1 <= len(lost) <= 3
    assert all(is_reported(report, "a", "input", row[1]) for row in lost)
    assert all(saved[table] == set(rows) for table, rows in original.items())
