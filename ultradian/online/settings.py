"""Everything that decides one subject's results."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from ultradian.online import model_files
from ultradian.online.bursts.ratio import RatioSettings
from ultradian.online.bursts.statistics import BurstStatsSettings
from ultradian.online.eeg.quality import QualitySettings
from ultradian.online.eeg.windows import WindowSettings
from ultradian.online.fractal.filters import FractalSettings
from ultradian.online.lids.activity import CountSettings
from ultradian.online.lids.bins import LidsSettings
from ultradian.online.lids.fit import FitSettings
from ultradian.online.lids.sleep_bouts import BoutSettings
from ultradian.online.model_files import ModelFile
from ultradian.online.rem.forecast import forecast_model
from ultradian.online.rem.lights import parse_lights, phase_at
from ultradian.online.rem.models import Phase, PropensityModel, load_model, published
from ultradian.online.rem.propensity import PropensitySettings
from ultradian.online.renamed_settings import with_current_names
from ultradian.online.staging.loading import stager_model
from ultradian.stream.channels import AccelChannels, EegChannels
from ultradian.stream.files.signal import ReadOptions
from ultradian.stream.packets import EPOCH_S, Layout, Species
from ultradian.stream.settings import Duration, Frozen, Positive
from ultradian.stream.timing.timeline import Timeline
from ultradian.stream.timing.track import TimingSettings
from ultradian.stream.timing.zones import find_zone, machine_zone


class Settings(Frozen):
    species: Species = "human"
    timezone: str = Field(default_factory=machine_zone)
    stages: Literal["auto", "given", "model"] = "auto"
    epoch_s: Annotated[Duration, Field(ge=1, le=60)] | None = None
    lights: str | None = None
    phase: Phase | None = None
    model: PropensityModel | None = None
    dark_model: PropensityModel | None = None
    stager: ModelFile | None = None
    forecast: ModelFile | None = None
    keep_artefacts: bool = False
    count_scale: Positive = 1.0
    session_gap: Annotated[Duration, Field(ge=60, le=7 * 86400)] = 6 * 3600.0

    eeg: EegChannels = EegChannels()
    accel: AccelChannels = AccelChannels()
    timing: TimingSettings = TimingSettings()
    windows: WindowSettings = WindowSettings()
    quality: QualitySettings = QualitySettings()
    ratio: RatioSettings = RatioSettings()
    burst_stats: BurstStatsSettings = BurstStatsSettings()
    fractal: FractalSettings = FractalSettings()
    activity: CountSettings = CountSettings()
    lids: LidsSettings = LidsSettings()
    sleep_bouts: BoutSettings = BoutSettings()
    lids_fit: FitSettings = FitSettings()
    propensity: PropensitySettings = PropensitySettings()

    @property
    def stage_epoch_s(self) -> float:
        return self.epoch_s or EPOCH_S[self.species]

    def read_options(self, **more: Any) -> ReadOptions:
        eeg = self.eeg
        zone = find_zone(self.timezone)
        channels = eeg.bipolar or eeg.channels
        return replace(
            ReadOptions(zone, channels, eeg.emg, self.epoch_s, self.stage_epoch_s, rate_hz=eeg.rate_hz), **more
        )

    def after_reader(self, layout: Layout | None) -> Self:
        """A file's reader has chosen the channels, so a choice by number must not be applied to its result again."""
        bipolar = (*layout.channels, *layout.channels)[:2] if layout and self.eeg.bipolar else None
        return self.model_copy(
            update={"eeg": self.eeg.model_copy(update={"channels": (), "emg": None, "bipolar": bipolar})}
        )

    def new_timeline(self) -> Timeline:
        slowest_hz = {"eeg": 2 * self.windows.band_hz[1], "accel": 2 * self.activity.band_hz[1]}
        return Timeline(self.timing, self.session_gap, self.stage_epoch_s, slowest_hz)

    def phase_at(self, moment: datetime) -> Phase:
        return phase_at(moment, parse_lights(self.lights)) if self.lights else self.phase or "light"

    def model_at(self, moment: datetime) -> PropensityModel:
        phase = self.phase_at(moment)
        dark = (self.dark_model or (self.model and self.model.dark)) if phase == "dark" else None
        return dark or self.model or published(self.species, phase)

    @model_validator(mode="before")
    @classmethod
    def _take_old_names(cls, values: Any) -> Any:
        return with_current_names(values) if isinstance(values, Mapping) else values

    @field_validator("species", "stages", "phase", mode="before")
    @classmethod
    def _any_case(cls, word: Any) -> Any:
        return word.strip().lower() if isinstance(word, str) else word

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        return find_zone(name).key

    @field_validator("lights")
    @classmethod
    def _readable_lights(cls, text: str | None) -> str | None:
        if text is not None:
            parse_lights(text)
        return text

    @field_validator("model", "dark_model", mode="before")
    @classmethod
    def _read_model(cls, value: Any) -> Any:
        return load_model(Path(value)) if isinstance(value, str | Path) else value

    @field_validator("stager", "forecast", mode="before")
    @classmethod
    def _register_model(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, dict) and value.get("sha256") not in tuple(model_files.contents):
            raise ValueError("give the path of a model file")
        return model_files.register(Path(value), str(info.field_name)) if isinstance(value, str | Path) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.lights and self.phase:
            raise ValueError("set either lights or a fixed phase, not both")
        for model in (self.model, self.dark_model):
            if model and model.species != self.species:
                raise ValueError(
                    f"the model {model.name} is for species {model.species}, and the subject is {self.species}"
                )
        if self.forecast:
            forecast_model(self.species, self.forecast)
        if self.stager:
            stager_model(self.species, self.stager)
        if self.ratio.segment_s > self.windows.length_s:
            raise ValueError("ratio.segment_s must not be longer than windows.length_s")
        return self
