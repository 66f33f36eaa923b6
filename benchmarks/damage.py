"""Damages files of every format at random, and reads them under a cap on memory: python -m benchmarks.damage [N]

Anything but a result or a message that names the file is listed. Then some are read at two lengths. Linux only.
"""

import json
import logging
import resource
import sys
import tempfile
import tracemalloc
from collections import deque
from functools import partial
from pathlib import Path

from tests.stream.files import test_wrist_variations as wrist
from tests.stream.files.scoring import nights as scoring
from tests.stream.files.scoring.test_advice import ASKED
from tests.stream.files.scoring.test_layouts import VARIATIONS
from tests.stream.files.test_damage import fuzz_file, packets
from tests.stream.files.wrist_writers import STEPS_PER_G, axivity, geneactiv, gt3x, motion
from tests.support.eeg_files import EEG_WRITERS
from tests.support.eeg_texts import microvolts
from tests.support.files import WRITERS

HEADROOM_BYTES = 300 << 20
SAMPLES = 60_000
EPOCHS = 10_000
EEG_S = 6
EEG_NAMES = ("a.edf", "a.xdf", "a_raw.fif", *(name for name in EEG_WRITERS if "." in name))  # not a folder


def night(epochs: int) -> list[str]:
    return scoring.NIGHT * (epochs // len(scoring.NIGHT))


def wrist_table(head: str, samples: int, stamp: object) -> str:
    return wrist.table(head, motion(samples) / STEPS_PER_G, stamp)


LONG = {
    "GENEActiv": ("activity", SAMPLES, lambda n: geneactiv(motion(n))),
    "Axivity": ("activity", SAMPLES, lambda n: axivity(motion(n))),
    "GT3X": ("activity", SAMPLES, lambda n: gt3x(motion(n))),
    "ActiLife": ("activity", SAMPLES, lambda n: wrist_table(wrist.actilife(), n, wrist.unstamped)),
    "JSON": ("hypnogram", 4 * EPOCHS, lambda n: json.dumps(night(n))),
    "Wonambi": ("hypnogram", EPOCHS, lambda n: scoring.wonambi(("A", night(n)))),
    "Luna": ("hypnogram", EPOCHS, lambda n: scoring.each(scoring.LUNA, lambda i, t, s: f"{s}\t{t}\t+30", night(n))),
    "Stages among events": (
        "hypnogram",
        EPOCHS,
        lambda n: scoring.each("onset,duration,event\n", lambda i, t, s: f"{t},30,{s}\n{t + 1},1,tone", night(n)),
    ),
}


def eeg_file(folder: Path, name: str) -> Path:
    """In a folder of its own, since some formats read the files beside the one that is given."""
    path = folder / Path(name).suffix.lstrip(".") / name
    path.parent.mkdir(exist_ok=True)
    if name in EEG_WRITERS:
        EEG_WRITERS[name][1](path, microvolts(EEG_S))
    else:
        WRITERS[name][1](path, EEG_S)
    return path


def fuzz(folder: Path, tries: int) -> int:
    """The number of faults."""
    files = [("hypnogram", name, content) for name, (content, _) in (VARIATIONS | ASKED).items()]
    files += [("activity", name, content) for name, (content, _) in wrist.RAW.items()]
    files += [("activity", name, content) for name, content in wrist.EXPORTS.items()]
    targets = [(flag, name, lambda content=content: scoring.saved(folder, content)) for flag, name, content in files]
    targets += [("eeg", name, partial(eeg_file, folder, name)) for name in EEG_NAMES]
    refused = 0
    faults = 0
    for number, (flag, name, write) in enumerate(targets):
        for seed in range(number * tries, (number + 1) * tries):
            try:
                refused += fuzz_file(write(), flag, [seed])
            except Exception as error:
                print(f"{name}, seed {seed}: {error!r:.200}", flush=True)
                faults += 1
    print(f"{len(targets) * tries} damaged files: {refused} refused, {faults} faults", flush=True)
    return faults


def measure(folder: Path) -> None:
    print("| File | Rows | Peak memory, MB | Ten times as long |\n|---|---|---|---|")
    for name, (flag, length, write) in LONG.items():
        peaks_mb = []
        for size in (length, 10 * length):
            path = scoring.saved(folder, write(size))
            tracemalloc.start()
            deque(packets(path, flag), 0)
            peaks_mb.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
        print(f"| {name} | {length} | {peaks_mb[0]:.1f} | {peaks_mb[1] - peaks_mb[0]:+.1f} |", flush=True)


def main() -> None:
    logging.disable()
    limits = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    with tempfile.TemporaryDirectory() as folder:
        resource.setrlimit(resource.RLIMIT_AS, (used + HEADROOM_BYTES, limits[1]))
        faults = fuzz(Path(folder), int(sys.argv[1]) if sys.argv[1:] else 100)
        resource.setrlimit(resource.RLIMIT_AS, limits)
        measure(Path(folder))
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
