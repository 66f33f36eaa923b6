"""Time and memory for reading a file, and one ten times as long: python -m benchmarks.files [FORMAT...]"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np

from tests.support import eeg_files, files
from tests.support.eeg_files import EEG_WRITERS
from tests.support.eeg_texts import RATE, microvolts
from tests.support.files import WRITERS

READ = """
import json, re, sys, time
from collections import deque
from pathlib import Path
import mne.io.brainvision, mne.io.fiff
from ultradian.stream.files.formats import read_file
from ultradian.stream.files.signal import ReadOptions

began = time.process_time()
deque(read_file(Path(sys.argv[1]), "--" + sys.argv[2], ReadOptions()).packets(), 0)
peak_kb = int(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
print(json.dumps([time.process_time() - began, peak_kb / 1024]))
"""


def eeglab_with_events(path: Path, x: np.ndarray) -> None:
    """One each second, as in the next two."""
    eeg_files.eeglab(path, x, [("tone", float(sample), 0.0) for sample in range(1, len(x), RATE)])


def fif_with_events(path: Path, x: np.ndarray) -> None:
    raw = mne.io.RawArray(x[None] * 1e-6, mne.create_info(["C3"], RATE, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(np.arange(len(x) // RATE), 0, "tone")).save(path, verbose="error")


def brainvision_with_events(path: Path, x: np.ndarray) -> None:
    seconds = len(x) // RATE
    markers = (f"Mk{second + 2}=Stimulus,S  1,{1 + second * files.RATE},1,0\n" for second in range(seconds))
    files.brainvision(path, seconds, "".join(markers))


def eximia(path: Path, x: np.ndarray) -> None:
    """It has no header, and always 64 channels."""
    np.resize(x[:-1].astype("<i2"), (len(x) // 8, 64)).tofile(path)


MORE_WRITERS = {
    "events.set": eeglab_with_events,
    "events_raw.fif": fif_with_events,
    "events.vhdr": brainvision_with_events,
    "eximia.nxe": eximia,
}


def main() -> None:
    print("| File | Length | CPU, s | Ten times as long | Peak memory, MB | Ten times as long |\n" + "|---" * 6 + "|")
    writers = {name: write for name, (_, write) in EEG_WRITERS.items()} | MORE_WRITERS
    makers = {
        name: ("eeg", lambda path, seconds, write=write: write(path, microvolts(seconds)))
        for name, write in writers.items()
    }
    for name, (flag, write) in (WRITERS | makers).items():
        text_s, binary_s = (900, 14_400) if name in WRITERS else (360, 3600)  # either text has 90,000 rows
        is_text = name.endswith((".csv", ".txt", ".xlsx"))
        length = 20_000 if flag != "eeg" else text_s if is_text else binary_s
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        results = []
        for size in (length, 10 * length):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, name), size)
                results.append(json.loads(subprocess.check_output([sys.executable, "-c", READ, path, flag])))
        (short_s, short_mb), (long_s, long_mb) = results
        size_text = f"{length / 3600:g} h" if flag == "eeg" else f"{length} rows"
        print(
            f"| {name} | {size_text} | {short_s:.2f} | ×{long_s / short_s:.1f} "
            f"| {short_mb:.0f} | {long_mb - short_mb:+.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
