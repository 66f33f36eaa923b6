"""A small laboratory: its configuration, what it trains its models on, and what its devices send.

Nothing here comes from the package, so every version is given the same input.

- `bed1`, a person with EEG and a wrist. The stager scores the first 5 min, and then a scorer takes over. The upgrade
  comes during REM, while the rule `rem` fires.
- `cage1`, a mouse with the laboratory's own models. An ended session has left a calibration. The rule `recording` fires
  throughout each session.
- `wrist1`, counts alone. An ended session has left a trend, and the upgrade comes during a sleep bout.
- `quiet1`, which falls silent after one packet.
"""

import edfio
import numpy as np

START = 1767654000.0  # 2026-01-05T23:00Z
RATE_HZ = 128
WRIST_RATE_HZ = 25
PACKET_S = 10
MOUSE_EPOCH_S = 4
HOUR_S = 3600
UPGRADE_S = 700  # into the open sessions of `bed1` and `cage1`. It cuts an epoch and a 10 min window in two
LENGTH_S = 1300

MEASURED = ("bed1", "cage1", "wrist1")
SUBJECTS = (*MEASURED, "quiet1")

CONFIG = """
[defaults]
timezone = "Europe/Berlin"
no_data_after = "1s"

[subjects.bed1]
no_data_after = "1h"

[subjects.wrist1]
no_data_after = "1h"

[subjects.cage1]
no_data_after = "1h"
species = "mouse"
lights = "07:00-19:00"
stager = "stager.json"
forecast = "forecast.json"
model = "refit.json"

[[alerts]]
name = "rem"
when = 'stage.stage == "REM" and stage.source == "given"'
subjects = ["bed1"]

[[alerts]]
name = "recording"
when = "ratio.delta > 0"
subjects = ["cage1"]
"""

# Amplitudes in µV of a 2 Hz tone, a 7 Hz tone and the EMG.
_AMPLITUDES = {"W": (15, 15, 40), "NREM": (70, 20, 8), "REM": (10, 50, 4)}
_MOUSE_CYCLE = ["W"] * 30 + ["NREM"] * 55 + ["REM"] * 15


def mouse_stages(seconds):
    return np.resize(_MOUSE_CYCLE, seconds // MOUSE_EPOCH_S)


def signals(seconds, seed):
    """An EEG and an EMG column that follow `mouse_stages`."""
    rng = np.random.default_rng(seed)
    amplitudes = np.array([_AMPLITUDES[stage] for stage in mouse_stages(seconds)])
    amplitudes = amplitudes * rng.lognormal(0, 0.3, amplitudes.shape)
    delta, theta, muscle = np.repeat(amplitudes, MOUSE_EPOCH_S * RATE_HZ, axis=0).T
    t = np.arange(len(delta)) / RATE_HZ
    eeg = delta * np.sin(2 * np.pi * 2 * t) + theta * np.sin(2 * np.pi * 7 * t) + rng.normal(0, 15, len(t))
    return np.c_[eeg, rng.normal(0, muscle)].round(2)


def train_models(code, folder):
    """Has `code` write the three model files that the configuration names."""
    scored_s = 1200
    columns = zip(("EEG", "EMG"), signals(scored_s, seed=1).T, strict=True)
    channels = [edfio.EdfSignal(x, RATE_HZ, label=label, physical_dimension="uV") for label, x in columns]
    edfio.Edf(channels).write(folder / "scored.edf")
    (folder / "scored.txt").write_text("\n".join(mouse_stages(scored_s)))

    rng = np.random.default_rng(2)
    rows = [f"m{n % 2},{rng.integers(2, 7) * 4},{round(rng.lognormal(4.2, 0.6)) * 4},8" for n in range(100)]
    (folder / "cycles.csv").write_text("\n".join(["recording,rem_pre_s,nrem_s,wake_s", *rows]))

    commands = {
        "stager": ["train", "stager", "--eeg", "scored.edf", "--emg-channel", "EMG", "--hypnogram", "scored.txt"],
        "forecast": ["train", "forecast", "--cycles", "cycles.csv", "--folds", 2],
        "refit": ["refit", "--cycles", "cycles.csv", "--bootstrap", 0],
    }
    for name, command in commands.items():
        code.ultradian(*command, "--species", "mouse", "--processes", 1, "--out", f"{name}.json", cwd=folder)
    return [folder / f"{name}.json" for name in commands]


def _packets(topic, values, channels, start=START, rate_hz=RATE_HZ, unit="uV"):
    head = {"rate": rate_hz, "channels": channels, "unit": unit}
    size = PACKET_S * rate_hz
    return [
        (topic, head | {"t": start + first / rate_hz, "samples": values[first : first + size].tolist()})
        for first in range(0, len(values), size)
    ]


def _mouse(seconds, start, seed):
    return _packets("cage1/eeg", signals(seconds, seed), ["EEG", "EMG"], start)


def _counts(hours, start, mean, seed):
    epoch_s = 120
    counts = np.random.default_rng(seed).exponential(mean, hours * HOUR_S // epoch_s).round()
    return [
        ("wrist1/counts", {"t": start + epoch_s * number, "duration": epoch_s, "count": count})
        for number, count in enumerate(counts.tolist())
    ]


def _open_sessions():
    """The messages of `bed1` and `cage1`, in order of time."""
    motion = np.random.default_rng(3).normal([0, 0, 1], 0.2, (LENGTH_S * WRIST_RATE_HZ, 3)).round(3)
    stages = [
        ("bed1/stage", {"t": START + t, "duration": 30, "stage": "REM" if 600 <= t < 810 or t >= 1200 else "N2"})
        for t in range(300, LENGTH_S - 30, 30)
    ]
    messages = [
        *_packets("bed1/eeg", signals(LENGTH_S, seed=4)[:, :1], ["C3"]),
        *_packets("bed1/accel", motion, ["x", "y", "z"], rate_hz=WRIST_RATE_HZ, unit="g"),
        *stages,
        *_mouse(LENGTH_S, START, seed=5),
    ]
    return sorted(messages, key=lambda message: message[1]["t"])


def _night_of_counts():
    return [*_counts(1, START - 3 * HOUR_S, 2000, seed=6), *_counts(4, START - 2 * HOUR_S, 10, seed=7)]


def ends(*subjects):
    return [(f"{subject}/end", {}) for subject in subjects]


def earlier_sessions():
    """Whole sessions, which leave a calibration and a trend."""
    day = _counts(13, START - 17 * HOUR_S, 2000, seed=8)
    return [*_mouse(1200, START - HOUR_S, seed=9), *day, *ends("cage1", "wrist1")]


def before_upgrade():
    messages = [*_night_of_counts(), *_open_sessions()]
    return [message for message in messages if message[1]["t"] < START + UPGRADE_S]


def after_upgrade():
    """The rest of the open sessions, which it does not end."""
    messages = [*_night_of_counts(), *_open_sessions()]
    return [message for message in messages if message[1]["t"] >= START + UPGRADE_S]


def next_sessions():
    """Ends the open sessions. Then come whole ones, too short to make a calibration or a trend of their own."""
    nap = _counts(1, START + 3 * HOUR_S, 10, seed=10)
    return [*ends(*MEASURED), *_mouse(60, START + HOUR_S, seed=11), *nap, *ends("cage1", "wrist1")]


def quiet_packet(number):
    """The `number`th message of `quiet1`, in a list."""
    values = signals(12, seed=number)[: PACKET_S * RATE_HZ, :1]
    return _packets("quiet1/eeg", values, ["C3"], START + number * PACKET_S)
