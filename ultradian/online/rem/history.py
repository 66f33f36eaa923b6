"""The features of the REM forecast: what the hypnogram so far says about the next REM bout.

The forecast is our addition to Akhavan et al. 2026. `nrem_s` (their |N|), `rem_pre_s` and `long_wake` are the paper's
quantities, and the rest are ours. Model files refer to all of them by these names. Unscored time counts as wake.

`TIMES` are given as log(1 + the time in epochs of the species' usual length):

============  ==============================================================================
nrem_s        NREM since the last REM epoch
rem_pre_s     The length of the last REM bout, or 0 before the first
asleep_s      All sleep so far
stage_s       The time since the stage last changed
since_wake_s  Sleep since the last wake epoch
wake_s        Wake since the last REM epoch
deep_s        N3 since the last REM epoch
since_deep_s  Sleep since the last N3 epoch
============  ==============================================================================

`MEMORIES` are given as the square root of an exponentially weighted share of time:

============  ==============================================================================
rem_recent    REM, over about 30 epochs
rem_past      REM, over about 150 epochs
wake_recent   Wake, over about 10 epochs
wake_past     Wake, over about 150 epochs
============  ==============================================================================

`GATES` multiply a curve, so most of them switch it on or off:

============  ==============================================================================
always        1
first         1 before the first REM bout
cycled        1 after it
long_wake     1 if 2 min of unbroken wake have followed the last REM bout
n1, n3        1 in that stage
log_rem_pre   The feature `rem_pre_s` less a typical value, or 0 before the first REM bout
============  ==============================================================================
"""

import math
from typing import Literal, NamedTuple

import msgspec

from ultradian.stream.packets import EPOCH_S
from ultradian.stream.stage_names import NREM_STAGES


class Memory(NamedTuple):
    """An exponentially weighted share of the time spent in one state."""

    state: Literal["rem", "wake"]
    time_constant_epochs: int


TIMES = ("nrem_s", "rem_pre_s", "asleep_s", "stage_s", "since_wake_s", "wake_s", "deep_s", "since_deep_s")
MEMORIES = {
    "rem_recent": Memory("rem", 30),
    "rem_past": Memory("rem", 150),
    "wake_recent": Memory("wake", 10),
    "wake_past": Memory("wake", 150),
}
GATES = ("always", "first", "cycled", "long_wake", "n1", "n3", "log_rem_pre")

NEW_NIGHT_S = 7200.0  # a person who has been awake this long starts afresh
LONG_WAKE_S = 120.0
TYPICAL_LOG_REM_PRE = 2.5  # a bout of about 11 epochs
_TOLERANCE_S = 1e-6


class History(msgspec.Struct):
    """The hypnogram so far, reduced to the times and shares from which the features are made."""

    stage: str = ""
    stage_s: float = 0.0
    nrem_s: float = 0.0
    rem_pre_s: float = 0.0
    asleep_s: float = 0.0
    since_wake_s: float = 0.0
    wake_s: float = 0.0
    wake_run_s: float = 0.0  # unbroken wake up to now
    long_wake: bool = False
    deep_s: float = 0.0
    since_deep_s: float = 0.0
    shares: list[float] = msgspec.field(default_factory=lambda: [0.0] * len(MEMORIES))  # one for each of MEMORIES

    def after(self, stage: str, duration_s: float, species: str) -> History:
        """The history after one more epoch: this one, changed in place, or an empty one between a person's nights."""
        if stage != self.stage:
            self.stage = stage
            self.stage_s = 0.0
        self.stage_s += duration_s

        if stage == "REM":
            state = "rem"
            self._add_rem(duration_s)
        elif stage in NREM_STAGES:
            state = "nrem"
            self._add_nrem(duration_s)
        else:
            state = "wake"
            self._add_wake(duration_s)
        self._update_shares(state, epochs=duration_s / EPOCH_S[species])

        if species == "human" and state == "wake":
            night_is_over = self.wake_run_s >= NEW_NIGHT_S - _TOLERANCE_S
            if night_is_over or not self.asleep_s:
                return History()
        return self

    def features(self, species: str) -> dict[str, float]:
        """Each of `TIMES`, `MEMORIES` and `GATES`, by name."""
        epoch_s = EPOCH_S[species]
        features = {name: math.log1p(getattr(self, name) / epoch_s) for name in TIMES}
        for name, share in zip(MEMORIES, self.shares, strict=True):
            features[name] = math.sqrt(share)
        cycled = self.rem_pre_s > 0
        features["always"] = 1
        features["first"] = not cycled
        features["cycled"] = cycled
        features["long_wake"] = cycled and self.long_wake
        features["n1"] = self.stage == "N1"
        features["n3"] = self.stage == "N3"
        features["log_rem_pre"] = features["rem_pre_s"] - TYPICAL_LOG_REM_PRE if cycled else 0.0
        return features

    def _add_rem(self, duration_s: float) -> None:
        self._add_sleep(duration_s)
        self.rem_pre_s = self.stage_s
        self.nrem_s = 0.0
        self.wake_s = 0.0
        self.deep_s = 0.0
        self.long_wake = False

    def _add_nrem(self, duration_s: float) -> None:
        self._add_sleep(duration_s)
        self.nrem_s += duration_s
        if self.stage == "N3":
            self.deep_s += duration_s
            self.since_deep_s = 0.0

    def _add_sleep(self, duration_s: float) -> None:
        self.asleep_s += duration_s
        self.since_wake_s += duration_s
        self.since_deep_s += duration_s
        self.wake_run_s = 0.0

    def _add_wake(self, duration_s: float) -> None:
        self.wake_s += duration_s
        self.wake_run_s += duration_s
        self.since_wake_s = 0.0
        if self.wake_run_s >= LONG_WAKE_S - _TOLERANCE_S:
            self.long_wake = True

    def _update_shares(self, state: str, epochs: float) -> None:
        """Move each share towards 1 if it is the share of this `state`, and otherwise towards 0."""
        shares = []
        for share, memory in zip(self.shares, MEMORIES.values(), strict=True):
            target = 1.0 if memory.state == state else 0.0
            shares.append(target + (share - target) * math.exp(-epochs / memory.time_constant_epochs))
        self.shares = shares
