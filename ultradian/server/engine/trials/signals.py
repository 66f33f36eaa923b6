"""Whether the signals behind a trigger are fit to drive an output just now."""

import math
from collections.abc import Sequence

from ultradian.server.engine.subject import Subject
from ultradian.server.trigger_config import TriggerConfig
from ultradian.updates import OutputReason

# An artefact is no fault of the lead: the animal has moved, perhaps because of the stimulus.
_FAULTS: dict[str, OutputReason] = {
    "missing": "signal_loss",
    "flat": "bad_lead",
    "railed": "bad_lead",
    "mains": "bad_lead",
    "wrong_rate": "bad_lead",
    "off_wrist": "bad_lead",
}


def signals_behind(subject: Subject, trigger: TriggerConfig) -> list[str]:
    """A scorer's stages rest on the EEG, so that counts too if the session has any."""
    series = subject.pipeline.triggerer.state.series.get(trigger.name)
    signals = series.readings.signals() if series else set()
    if "stage" in signals:
        signals.add("eeg")
    return sorted(signals.intersection(subject.pipeline.timeline.state.tracks))


def signal_fault(subject: Subject, signals: Sequence[str]) -> OutputReason | None:
    """Of the EEG's channels, only the lead counts. It takes one bad window, and not the minute that an alert does."""
    if not subject.pipeline.in_session:
        return "session_end"
    for signal in signals:
        layout = subject.pipeline.timeline.state.tracks[signal].layout
        for name in (signal, *(layout.channels[:1] if layout else ())):
            if reason := _FAULTS.get(subject.notes.conditions.get(name, "ok")):
                return reason
    return None


def heard_until(subject: Subject, signals: Sequence[str], patience_s: float) -> float:
    """The Unix time at which a signal is lost, unless more comes: its next packet is then `patience_s` overdue."""
    pipeline = subject.pipeline
    deadlines = []
    for signal in signals:
        status = subject.notes.signals.get(signal)
        if status is not None:  # a person who scores by hand is not expected to go on
            received = pipeline.present if subject.is_urgent else status.received  # it is noted after the quick part
            deadlines.append(received + pipeline.timeline.state.tracks[signal].last_duration_s + patience_s)
    return min(deadlines, default=math.inf)
