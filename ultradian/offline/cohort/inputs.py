"""A recording's files, and what the user has said about them.

The command line makes its flags from this class, so heavy modules are imported late, and `--help` stays quick.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

from ultradian.errors import InputError
lazy from ultradian.online.settings import Settings
lazy from ultradian.stream.chunks import Playable
lazy from ultradian.stream.files.recording import open_recording
lazy from ultradian.stream.files.signal import ReadOptions
lazy from ultradian.stream.stage_names import parse_codes
lazy from ultradian.stream.timing.zones import parse_start

PATH_FLAGS = ("eeg", "hypnogram", "activity", "model", "stager", "forecast", "config")
_SHORTEST_EPOCH_S = 0.1
_LONGEST_EPOCH_S = 600


@dataclass
class RecordingInputs(ABC):
    """One field for each input flag, which is also a column of a cohort table."""

    species: str | None = None
    eeg: Path | None = None
    eeg_channel: list[str] | None = None
    emg_channel: str | None = None
    eog_channel: str | None = None
    bipolar: str | None = None
    unit: str | None = None
    rate: float | None = None
    stream: str | None = None
    hypnogram: Path | None = None
    epoch: float | None = None
    stage_codes: str | None = None
    stage_column: str | None = None
    activity: Path | None = None
    accel_unit: str | None = None
    start: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    phase: str | None = None
    model: Path | None = None
    stager: Path | None = None
    forecast: Path | None = None
    lights: str | None = None
    keep_artefacts: bool = False
    config: Path | None = None
    eeg_reference: str | None = None

    @abstractmethod
    def settings(self, subject: str | None = None) -> Settings:
        """The subject's settings. They may come from the service's configuration, which `offline` cannot read."""

    @property
    def has_files(self) -> bool:
        return any((self.eeg, self.hypnogram, self.activity))

    @property
    def paths(self) -> dict[str, Path]:
        """Every file that is named, by its flag."""
        return {flag: getattr(self, flag) for flag in PATH_FLAGS if getattr(self, flag)}

    def read_options(self, settings: Settings) -> ReadOptions:
        """What the file readers need to know."""
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"--date-order: {self.date_order!r} is not an order. Use dmy or mdy.")
        if self.epoch is not None and not _SHORTEST_EPOCH_S <= self.epoch <= _LONGEST_EPOCH_S:
            raise InputError(
                f"--epoch: {self.epoch:g} is not within {_SHORTEST_EPOCH_S} to {_LONGEST_EPOCH_S} seconds."
            )
        codes = parse_codes(self.stage_codes) if self.stage_codes else {}
        epoch_s = self.epoch or settings.epoch_s
        return settings.read_options(
            epoch_s=epoch_s,
            stage_codes=codes,
            date_order=self.date_order,
            stream=self.stream,
            stage_column=self.stage_column,
        )

    def open(self, subject: str | None = None) -> tuple[Playable, Settings]:
        """The files, and the settings under which their packets are analysed."""
        if not self.has_files:
            raise InputError("there is nothing to read. Give --eeg, --hypnogram or --activity.")
        settings = self.settings(subject)
        options = self.read_options(settings)
        start = parse_start(self.start, options.zone) if self.start else None
        recording = open_recording(self.eeg, self.hypnogram, self.activity, options, start)
        return recording, settings.after_reader(recording.signals.get("eeg"))
