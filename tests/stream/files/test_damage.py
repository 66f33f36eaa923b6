"""Damaged, hostile and very long files."""

import gzip
import random
import struct
import subprocess
import sys
import tracemalloc
from collections import deque
from itertools import islice

import pytest

from tests.support import files
from tests.support.files import WRITERS, XDF_START, xdf_chunk, xdf_header
from ultradian.errors import InputError
from ultradian.stream.files.recording import open_recording
from ultradian.stream.files.signal import ReadOptions

WORDS = [
    b"",
    b"-1",
    b"0",
    b"nan",
    b"inf",
    b"1e999",
    b"9" * 12,
    b"9" * 400,
    b'"',
    b"\0",
    b"\n",
    b",",
    b"<a>",
    b"\xff" * 4,
]


def mutated(content, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = min(int(rng.expovariate(1 / 400)), len(content)) if rng.random() < 0.7 else rng.randrange(len(content) + 1)
        word = rng.choice([*WORDS, rng.randbytes(rng.randint(1, 4))])
        removed = rng.choice([len(word), len(word), 0, rng.randint(1, 40), rng.choice([1, len(content)])])
        content = content[:at] + word + content[at + removed :]
    return content


def packets(path, flag):
    paths = {"eeg": None, "hypnogram": None, "activity": None, flag: path}
    return open_recording(**paths, options=ReadOptions()).packets(30)


def fuzz(folder, name, seeds):
    (flag, write) = WRITERS[name]
    write(folder / name, 4 if flag == "eeg" else 20)
    return fuzz_file(folder / name, flag, seeds)


def fuzz_file(path, flag, seeds):
    """How many of the damaged files were refused. Any other exception is a fault."""
    refused = 0
    whole = path.read_bytes()
    for seed in seeds:
        path.write_bytes(mutated(whole, random.Random(seed)))
        try:
            deque(islice(packets(path, flag), 1000), 0)
        except InputError as error:
            assert path.stem in str(error), (seed, error)
            refused += 1
    return refused


@pytest.mark.parametrize("name", WRITERS)
def test_damage_gets_a_message_that_names_the_file(tmp_path, name):
    assert fuzz(tmp_path, name, range(60)) > 0


def patched(folder, name, old, new):
    WRITERS[name][1](folder / name, 10)
    content = (folder / name).read_bytes()
    assert old in content
    return content.replace(old, new, 1)


def bomb(head, filling):
    return gzip.compress(head) + gzip.compress(filling * (4_000_000 // len(filling))) * 500


UNDER_A_CAP = """
import resource, sys
from pathlib import Path
from tests.stream.files.test_damage import InputError, packets

used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (300 << 20),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for argument in sys.argv[1:]:
    try:
        print(sum(1 for _ in packets(Path(argument), Path(argument).name.split("-")[0])), "packets")
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_bombs_and_absurd_sizes_are_refused_under_a_memory_cap(tmp_path):
    laughs = "".join(f'<!ENTITY a{i + 1} "{f"&a{i};" * 10}">' for i in range(10))
    entities = f'<!DOCTYPE a [<!ENTITY a0 "ha">{laughs}]>'
    stream = XDF_START + xdf_header(1, "amp", "EEG", 100)
    cases = {
        "hypnogram-entities": (
            f"<?xml version='1.0'?>{entities}<PSGAnnotation>&a10;</PSGAnnotation>".encode(),
            "entities",
        ),
        "activity-entities": (b'<!DOCTYPE a [<!ENTITY b SYSTEM "x">]><motionfile>&b;</motionfile>', "entities"),
        "eeg-entities": (XDF_START + xdf_chunk(2, f"{entities}<info>&a10;</info>".encode(), 1), "entities"),
        "hypnogram-deep": (b"<a>\n" * 1_000_000, "nested"),
        "hypnogram-elements": (bomb(b"<PSGAnnotation>\n", b"<a/>\n"), "bomb"),
        "hypnogram-list": (bomb(b"", b"W\n"), "bomb"),
        "hypnogram-line": (bomb(b"onset,duration,stage\n", b"0"), "huge line"),
        "activity-blank": (bomb(b"time,counts\n", b"\n"), "huge blank"),
        "activity-comments": (bomb(b"time,counts\n", b"# again\n"), "bomb"),
        "eeg-zeros": (bomb(XDF_START, xdf_chunk(5, bytes(999))), "bomb"),
        "eeg-signals": (patched(tmp_path, "a.edf", b"2   EEG", b"9999EEG"), "damaged"),
        "eeg-record": (patched(tmp_path, "a.edf", b"100     ", b"99999999"), "not one whole"),
        "eeg-chunk": (stream + b"\x08" + struct.pack("<Q", 1 << 60), "claims"),
        "eeg-samples": (stream + xdf_chunk(3, b"\x08" + struct.pack("<Q", 1 << 40), 1), "claims"),
        "eeg-channels": (XDF_START + xdf_header(1, "amp", "EEG", 100, channels=10**9), "claims"),
        "eeg-channels.vhdr": (patched(tmp_path, "a.vhdr", b"Channels=1", b"Channels=2000000000"), "claims"),
        "eeg-ring_raw.fif": (
            patched(
                tmp_path,
                "a_raw.fif",
                bytes.fromhex("00000065 00000003 00000004 00000000"),
                bytes.fromhex("00000065 00000003 00000004 00000024"),
            ),
            "successor",
        ),
        "hypnogram-years": (b"onset,duration,stage\n0,99999999,W\n", "cannot last"),
    }
    for name, (content, _) in cases.items():
        (tmp_path / name).write_bytes(content)
    command = [sys.executable, "-c", UNDER_A_CAP, *(str(tmp_path / name) for name in cases)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert [
        (name, line) for (name, (_, cause)), line in zip(cases.items(), lines, strict=True) if cause not in line
    ] == []


@pytest.mark.parametrize(("name", "length"), [("a.edf", 6000), ("a.bdf", 4000), ("a.mtn", 10_000), ("a.awd", 10_000)])
def test_a_longer_file_takes_no_more_memory(tmp_path, name, length):
    """`benchmarks/files.py` measures every format, at greater lengths."""
    (flag, write) = WRITERS[name]
    peaks = []
    for size in (2 * length, 6 * length):
        write(tmp_path / name, size)
        tracemalloc.start()
        deque(packets(tmp_path / name, flag), 0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 100_000


def test_an_xdf_cut_short_gives_its_whole_chunks_and_a_warning(tmp_path, caplog):
    files.xdf(tmp_path / "a", 10)
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-100])
    assert sum(packet.duration_s for packet in packets(tmp_path / "a", "eeg")) == 9
    assert "cut short" in caplog.text
