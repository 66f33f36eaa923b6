"""Everything Ultradian reports: one class for each `kind` of update.

`t`, `start` and `end` are seconds from the session's start. A value that cannot be computed is `None`.
"""

from typing import Any, Literal

import msgspec


class Update(msgspec.Struct, kw_only=True, tag_field="kind"):
    """The fields that every update has. `t` is the end of the data described."""

    seq: int = 0
    subject: str = ""
    session: str = ""
    t: float
    time: str = ""

    @property
    def kind(self) -> str:
        return _TAGS.get(type(self)) or str(self.__struct_config__.tag)

    def to_json(self) -> str:
        return msgspec.json.encode(self).decode()

    def to_dict(self) -> dict[str, Any]:
        return msgspec.json.decode(msgspec.json.encode(self))


class Ratio(Update, kw_only=True, tag="ratio"):
    """Band powers of one window of the lead channel, in `unit` squared. All `None` in a bad window."""

    delta: float | None = None
    theta: float | None = None
    ratio: float | None = None
    state: Literal["theta", "delta"] | None = None
    unit: str | None = None


class Burst(Update, kw_only=True, tag="burst"):
    """A run of windows with one dominant rhythm. A censored burst may have been longer."""

    rhythm: Literal["theta", "delta"]
    start: float
    duration_s: float
    censored: bool


class BurstStats(Update, kw_only=True, tag="burst_stats"):
    """Laws of the session's uncensored bursts. Each `_ci` is a 95% interval."""

    n_theta: int
    n_delta: int
    alpha: float | None = None
    alpha_ci: tuple[float, float] | None = None
    weibull_shape: float | None = None
    weibull_shape_ci: tuple[float, float] | None = None
    weibull_scale_s: float | None = None
    weibull_scale_s_ci: tuple[float, float] | None = None
    dfa_theta: float | None = None
    dfa_delta: float | None = None
    coupling: float | None = None


class Fractal(Update, kw_only=True, tag="fractal"):
    """Higuchi dimension, envelope DFA and power density of one channel over the trailing window."""

    channel: str
    hfd: float | None
    hfd_30s: float | None
    hfd_global: float | None
    dfa: dict[str, float | None]
    power: dict[str, float | None]
    coverage: float
    unit: str | None = None


class Stage(Update, kw_only=True, tag="stage"):
    """One epoch of the hypnogram. `confidence` is the chance that a scorer would agree with the model.

    `probabilities` has the model's for each stage, and `model` names the model that gave them.
    """

    stage: str
    duration_s: float
    source: Literal["given", "model"]
    confidence: float | None = None
    warming_up: bool = False
    probabilities: dict[str, float] | None = None
    model: str | None = None


class Propensity(Update, kw_only=True, tag="propensity"):
    """The chance `p` that REM begins before 30 s more of NREM."""

    p: float | None = None
    status: Literal["unscored", "in_rem", "no_prior_rem", "long_wake", "ok"]
    nrem_s: float | None = None
    rem_pre_s: float | None = None
    model: str
    forecast: float | None = None
    forecast_10min: float | None = None


class RemCycle(Update, kw_only=True, tag="rem_cycle"):
    """A REM bout and the interval after it, closed by the next REM onset."""

    rem_pre_s: float
    nrem_s: float
    wake_s: float
    irem_s: float
    long_wake: bool
    type: Literal["sequential", "single"] | None
    p_at_onset: float | None
    model: str


class Activity(Update, kw_only=True, tag="activity"):
    """Activity counts of one epoch, as given (`counts`) or computed from acceleration (`accel`)."""

    counts: float | None
    duration_s: float
    source: Literal["counts", "accel"]


class Lids(Update, kw_only=True, tag="lids"):
    """Locomotor inactivity during sleep, for one bin."""

    counts: float | None
    lids_raw: float | None
    lids: float | None


class SleepBout(Update, kw_only=True, tag="sleep_bout"):
    """A sleep bout found in the activity. It is provisional if no 24 h trend was there to judge it by."""

    event: Literal["start", "end", "cancel"]
    start: float
    end: float | None
    provisional: bool


class LidsFit(Update, kw_only=True, tag="lids_fit"):
    """The best cosine through a bout's LIDS. Only `p_shuffle` is evidence of a rhythm."""

    start: float
    end: float
    period_min: float | None = None
    amplitude: float | None = None
    offset: float | None = None
    r: float | None = None
    p: float | None = None
    p_shuffle: float | None = None
    mri: float | None = None
    onset_phase_deg: float | None = None
    final: bool


class Quality(Update, kw_only=True, tag="quality"):
    """A signal, or one channel of it, has been in `condition` since `start`."""

    signal: str
    channel: str | None = None
    condition: str
    start: float
    message: str | None = None


class Gap(Update, kw_only=True, tag="gap"):
    """A signal has no data from `start` to `end`."""

    signal: str
    start: float
    end: float
    cause: str


class Alert(Update, kw_only=True, tag="alert"):
    """An alert has changed state. `wall_time` is when, by the service's clock, if the data did not cause it.

    `old_data` marks an alert about data that were over 90 min old when they came, as a replay's are.
    """

    id: str
    name: str
    state: Literal["firing", "acknowledged", "resolved"]
    severity: Literal["info", "warning", "critical"]
    message: str
    wall_time: str | None = None
    old_data: bool = False


class Note(Update, kw_only=True, tag="note"):
    """Someone's words about the moment `start`."""

    start: float
    text: str


class Correction(Update, kw_only=True, tag="correction"):
    """Another stage for each epoch whose middle lies from `start` up to `end`. None goes back to the published one.

    It was made by hand (`manual`), or a scorer's stream has `given` it.
    """

    start: float
    end: float
    stage: str | None
    source: Literal["manual", "given"] = "manual"


class Lights(Update, kw_only=True, tag="lights"):
    """Someone marks that the lights went off or on at `start`. None removes the mark."""

    event: Literal["off", "on"]
    start: float | None


TriggerReason = Literal["condition", "max_duration", "session_end", "reconfigured", "restart"]


class Trigger(Update, kw_only=True, tag="trigger"):
    """A trial of the trigger `name` begins or ends, by the data alone. It began at `start`.

    `trial` counts from 1 for each subject and name, across sessions. What became of it is a `TriggerOutput`.
    """

    name: str
    trial: int
    state: Literal["on", "off"]
    arm: Literal["stimulus", "sham"]
    reason: TriggerReason
    start: float


OutputState = Literal["on", "off", "withheld", "unknown"]
OutputReason = Literal[
    TriggerReason,
    "old_data",
    "clock_ahead",
    "recovery",
    "already_over",
    "signal_loss",
    "bad_lead",
    "disarmed",
    "no_output",
    "output_failed",
    "not_stored",
    "shutdown",
]


class TriggerOutput(Update, kw_only=True, tag="trigger_output"):
    """What the service did with an output for the trial that began at `start`: the subject's own, or a `yoked` one's.

    The output went `on` and later `off`, or it was `withheld`, or a crash has left that `unknown`. A sham trial passes
    the same checks and has the same states, but nothing is `driven`. `wall_time` is when it happened by the service's
    clock, and `elapsed_s` how long that is after `start`. Both are None if the output was not switched, or may not
    have been.
    """

    name: str
    trial: int
    arm: Literal["stimulus", "sham"]
    start: float
    state: OutputState
    reason: OutputReason
    driven: bool = False
    wall_time: str | None = None
    elapsed_s: float | None = None
    yoked: str | None = None


CLASSES: dict[str, type[Update]] = {str(kind.__struct_config__.tag): kind for kind in Update.__subclasses__()}
KINDS = tuple(CLASSES)
_TAGS = {own: kind for kind, own in CLASSES.items()}
