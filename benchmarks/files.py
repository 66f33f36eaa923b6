"""Time and memory for reading a file, and one ten times as long: python -m benchmarks.files [FORMAT...]"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.eeg_files import EEG_WRITERS, microvolts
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


def main() -> None:
    print("| File | Length | CPU, s | Ten times as long | Peak memory, MB | Ten times as long |\n" + "|---" * 6 + "|")
    makers = {
        name: ("eeg", lambda path, seconds, write=write: write(path, microvolts(seconds)))
        for name, (_, write) in EEG_WRITERS.items()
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
