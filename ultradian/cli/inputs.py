"""The input flags that several commands share, and the recording and settings that they stand for."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ultradian.errors import InputError

if TYPE_CHECKING:
    from ultradian.online.settings import Settings
    from ultradian.stream.chunks import Playable
    from ultradian.stream.files.signal import ReadOptions


@dataclass
class Inputs:
    species: Annotated[str | None, Option(metavar="human|mouse|rat", help="Default: human.")] = None
    eeg: Annotated[Path | None, Option(metavar="FILE", help="An EEG recording.")] = None
    eeg_channel: Annotated[
        list[str] | None, Option(metavar="LABEL", help="Repeats, or is 'all'. The first is the lead.")
    ] = None
    emg_channel: Annotated[str | None, Option(metavar="LABEL", help="Default: the one labelled EMG.")] = None
    bipolar: Annotated[str | None, Option(metavar="A,B", help="Analyse channel A minus channel B.")] = None
    unit: Annotated[str | None, Option(metavar="V|mV|uV", help="Of EEG whose file does not say.")] = None
    rate: Annotated[float | None, Option(metavar="HZ", help="Of EEG whose file does not say.")] = None
    stream: Annotated[str | None, Option(metavar="NAME", help="Which stream of an XDF file.")] = None
    hypnogram: Annotated[Path | None, Option(metavar="FILE", help="A scorer's stages.")] = None
    epoch: Annotated[float | None, Option(metavar="SECONDS", help="The length of an epoch.")] = None
    stage_codes: Annotated[str | None, Option(metavar="1=W,2=NREM,...", help="What each code means.")] = None
    activity: Annotated[Path | None, Option(metavar="FILE", help="Raw acceleration or counts.")] = None
    start: Annotated[str | None, Option(metavar="ISO", help="The start of files that lack one.")] = None
    timezone: Annotated[str | None, Option(metavar="ZONE", help="Default: this machine's.")] = None
    date_order: Annotated[str | None, Option(metavar="dmy|mdy", help="How to read 01/02/2019.")] = None
    phase: Annotated[str | None, Option(metavar="light|dark", help="Which published rodent model.")] = None
    model: Annotated[Path | None, Option(metavar="MODEL.json", help="A propensity model of your own.")] = None
    stager: Annotated[Path | None, Option(metavar="STAGER.json", help="A stager of your own.")] = None
    forecast: Annotated[Path | None, Option(metavar="FORECAST.json", help="A forecast of your own.")] = None
    lights: Annotated[str | None, Option(metavar="07:00-19:00", help="Hours of light, in place of --phase.")] = None
    keep_artefacts: Annotated[bool, Option("--keep-artefacts", help="Turn amplitude rejection off.")] = False
    config: Annotated[Path | None, Option(metavar="CONFIG.toml", help="Take settings from this file.")] = None

    @property
    def has_files(self) -> bool:
        return any((self.eeg, self.hypnogram, self.activity))

    def settings(self, subject: str | None = None) -> "Settings":
        """The configuration's settings for the subject, with the flags over them."""
        from ultradian.server.config import Config, SubjectConfig, merged

        flags = {
            "species": self.species,
            "timezone": self.timezone,
            "phase": self.phase,
            "model": self.model,
            "forecast": self.forecast,
            "lights": self.lights,
            "stager": self.stager,
            "epoch_s": self.epoch if self.hypnogram or self.eeg else None,
            "keep_artefacts": self.keep_artefacts or None,
            "stages": "given" if self.hypnogram else None,
            "eeg": _given(
                {
                    "channels": self.eeg_channel,
                    "emg": self.emg_channel,
                    "unit": self.unit,
                    "rate_hz": self.rate,
                    "bipolar": self.bipolar and self.bipolar.split(","),
                }
            ),
        }
        values = merged(Config.load(self.config).values(subject), _given(flags))
        try:
            return SubjectConfig.parse(values, "").analysis()
        except InputError as error:
            key, _, cause = str(error).partition(": ")
            raise InputError(f"--{key.removesuffix('_s')}: {cause}" if key in flags else str(error)) from None

    def read_options(self, settings: "Settings") -> "ReadOptions":
        from ultradian.stream.stage_names import parse_codes

        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"--date-order: {self.date_order!r} is not an order. Use dmy or mdy.")
        if self.epoch is not None and not 0.1 <= self.epoch <= 600:
            raise InputError(f"--epoch: {self.epoch:g} is not within 0.1 to 600 seconds.")
        codes = parse_codes(self.stage_codes) if self.stage_codes else {}
        epoch_s = self.epoch or settings.epoch_s
        return settings.read_options(epoch_s=epoch_s, stage_codes=codes, date_order=self.date_order, stream=self.stream)

    def open(self, subject: str | None = None) -> tuple["Playable", "Settings"]:
        """The files, and the settings under which their packets are analysed."""
        from ultradian.stream.files.recording import open_recording
        from ultradian.stream.timing.zones import parse_start

        if not self.has_files:
            raise InputError("there is nothing to read. Give --eeg, --hypnogram or --activity.")
        settings = self.settings(subject)
        options = self.read_options(settings)
        start = parse_start(self.start, options.zone) if self.start else None
        recording = open_recording(self.eeg, self.hypnogram, self.activity, options, start)
        return recording, settings.after_reader(recording.signals.get("eeg"))


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None and value != []}


def takes_inputs(command: Callable[..., None]) -> Callable[..., None]:
    """Shows a command's `inputs` parameter to Typer as the flags of `Inputs`."""
    keyword = inspect.Parameter.KEYWORD_ONLY
    flags = [inspect.Parameter(f.name, keyword, default=f.default, annotation=f.type) for f in fields(Inputs)]
    own = [p.replace(kind=keyword) for p in inspect.signature(command).parameters.values() if p.name != "inputs"]

    @functools.wraps(command)
    def with_flags(**values: Any) -> None:
        command(Inputs(**{flag.name: values.pop(flag.name) for flag in flags}), **values)

    with_flags.__signature__ = inspect.Signature([*flags, *own])  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in (*flags, *own)}
    return with_flags
