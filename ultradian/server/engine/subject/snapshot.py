"""A subject as it stood at a commit. Other threads read this, and never the running pipeline."""

from collections.abc import Mapping
from typing import Any

import msgspec

from ultradian.online.pipeline import SubjectPipeline
from ultradian.online.rem.propensity import PropensityEstimator
from ultradian.online.settings import Settings
from ultradian.online.staging.hypnogram import Hypnogram
from ultradian.server.engine.subject.notes import SignalStatus
from ultradian.stream.packets import Layout
from ultradian.updates import Alert


class SessionStatus(msgspec.Struct, frozen=True, gc=False):
    """The open session, or else the last one. `start` is a Unix time."""

    id: str
    start: float
    ended: bool

    @classmethod
    def of(cls, pipeline: SubjectPipeline) -> SessionStatus | None:
        session = pipeline.session
        return cls(session.id, session.start, session.ended) if session else None


class EegExtent(msgspec.Struct, frozen=True, gc=False):
    """How far the session's EEG reaches, and what is needed to find its packets in the journal."""

    layout: Layout
    start_s: float  # session time of the first sample
    end_s: float
    start_stamp: float  # what the sender's present clock would stamp on the first sample

    @classmethod
    def of(cls, pipeline: SubjectPipeline) -> EegExtent | None:
        track = pipeline.timeline.state.tracks.get("eeg")
        if track is None or track.layout is None:
            return None
        return cls(track.layout, track.origin_s, track.position_s, track.base)


class Snapshot(msgspec.Struct, frozen=True, kw_only=True, gc=False):
    """Nothing in it is changed once it is made: its mappings are copies."""

    subject: str
    settings: Settings
    simulated: bool
    no_data_after_s: float
    session: SessionStatus | None
    seq: int
    latest: Mapping[str, msgspec.Raw]  # the session's last update of each kind, as JSON
    alerts: tuple[Alert, ...]  # the last update of each that is not resolved
    signals: Mapping[str, SignalStatus]
    conditions: Mapping[str, str]
    stage: str | None  # of the last epoch in the current hypnogram
    in_stage_s: float | None
    agreement: Mapping[str, float | None] | None
    dropped: Mapping[str, int]
    eeg: EegExtent | None

    def status(self) -> dict[str, Any]:
        """The subject's entry in `/api/subjects`."""
        return {
            "subject": self.subject,
            "species": self.settings.species,
            "simulated": self.simulated,
            "timezone": self.settings.timezone,
            "signals": self.signals,
            "no_data_after_s": self.no_data_after_s,
            "conditions": self.conditions,
            "stage": self.stage,
            "in_stage_s": self.in_stage_s,
            "agreement": self.agreement,
            "dropped": self.dropped,
            "session": self.session,
            "seq": self.seq,
            "latest": self.latest,
        }


class Snapshots:
    """Each subject's newest snapshot. Only the engine publishes, and any thread may read."""

    def __init__(self) -> None:
        self._by_subject: dict[str, Snapshot] = {}

    def get(self, subject: str) -> Snapshot | None:
        return self._by_subject.get(subject)

    def all(self) -> list[Snapshot]:
        return list(self._by_subject.copy().values())

    def publish(self, snapshot: Snapshot) -> None:
        self._by_subject[snapshot.subject] = snapshot

    def withdraw(self, subject: str) -> None:
        self._by_subject.pop(subject, None)


def present_stage(pipeline: SubjectPipeline) -> tuple[str, float] | None:
    """The last epoch's stage and how long it has lasted, with corrections. Only propensity keeps track of those."""
    propensity = pipeline.estimators.get("propensity")
    return propensity.state.recent.present() if isinstance(propensity, PropensityEstimator) else None


class CachedAgreement:
    """Cohen's kappa between scorer and model, worked out again only once another epoch has been compared."""

    def __init__(self) -> None:
        self._pairs: dict[str, int] = {}
        self._agreement: Mapping[str, float | None] | None = None

    def of(self, pipeline: SubjectPipeline) -> Mapping[str, float | None] | None:
        hypnogram = pipeline.estimators.get("hypnogram")
        if not isinstance(hypnogram, Hypnogram):
            return None
        if hypnogram.state.pairs != self._pairs:
            self._pairs = hypnogram.state.pairs.copy()
            self._agreement = hypnogram.agreement()
        return self._agreement
