"""Everything that decides one subject's results."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, ModelWrapValidatorHandler, ValidationInfo, field_validator, model_validator

from ultradian.errors import InputError
from ultradian.online import model_files
from ultradian.online.bursts.ratio import RatioSettings
from ultradian.online.bursts.statistics import BurstStatsSettings
from ultradian.online.eeg.quality import QualitySettings
from ultradian.online.eeg.windows import WindowSettings
from ultradian.online.fractal.settings import FractalSettings
from ultradian.online.lids.activity import CountSettings
from ultradian.online.lids.bins import LidsSettings
from ultradian.online.lids.fit import FitSettings
from ultradian.online.lids.sleep_bouts import BoutSettings
from ultradian.online.measure import Measure
from ultradian.online.model_files import ModelFile
from ultradian.online.plug_ins import installed_measures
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
from ultradian.stream.timing.settings import TimingSettings
from ultradian.stream.timing.timeline import Timeline
from ultradian.stream.timing.zones import find_zone, machine_zone


class Settings(Frozen):
    """One subject's. Beside these fields it has a table for each installed measure, in `model_extra`."""

    model_config = ConfigDict(extra="allow")

    species: Species = Field("human", description="What the subject is.")
    timezone: str = Field(
        default_factory=machine_zone,
        description="For `time`, the names of sessions, LIDS bins and the lights. By default, the machine's.",
    )
    stages: Literal["auto", "given", "model"] = Field(
        "auto", description="Whose stages are published: a scorer's, the model's, or the scorer's while they come."
    )
    scorer_timeout: Duration = Field(
        300.0, description='With `stages = "auto"`, the model takes over after this much EEG with no given stage.'
    )
    epoch_s: Annotated[Duration, Field(ge=1, le=60)] | None = Field(
        None,
        description="The length of a stage marker, and of the pieces of a stage over 30 s. "
        "By default 30 s, or 4 s for rodents.",
    )
    lights: str | None = Field(None, description='The hours of light, as `"07:00-19:00"`.')
    phase: Phase | None = Field(None, description="A fixed phase, in place of `lights`. With neither, it is light.")
    model: PropensityModel | None = Field(
        None, description="A propensity model file from `refit`, in place of the published model."
    )
    dark_model: PropensityModel | None = Field(
        None, description="One for the dark phase. Otherwise `model` serves both."
    )
    stager: ModelFile | None = Field(None, description="A model file from `train stager`, in place of the shipped one.")
    forecast: ModelFile | None = Field(
        None, description="A model file from `train forecast`, in place of the shipped one."
    )
    keep_artefacts: bool = Field(False, description="Turns amplitude rejection off.")
    count_scale: Positive = Field(1.0, description="Multiplies activity counts.")
    session_gap: Annotated[Duration, Field(ge=60, le=7 * 86400)] = Field(
        6 * 3600.0, description="A longer jump of the data's clock starts a new session."
    )

    eeg: EegChannels = Field(EegChannels(), description="Which EEG channels are analysed.")
    accel: AccelChannels = Field(AccelChannels(), description="Which channels are the acceleration.")
    timing: TimingSettings = Field(TimingSettings(), description="How packets are placed in time.")
    windows: WindowSettings = Field(WindowSettings(), description="How the EEG is filtered and cut into windows.")
    quality: QualitySettings = Field(QualitySettings(), description="When a window is bad.")
    ratio: RatioSettings = Field(RatioSettings(), description="The theta/delta ratio.")
    burst_stats: BurstStatsSettings = Field(BurstStatsSettings(), description="The laws of bursts.")
    fractal: FractalSettings = Field(FractalSettings(), description="Envelope DFA, Higuchi dimension and band power.")
    activity: CountSettings = Field(CountSettings(), description="Activity counts from raw acceleration.")
    lids: LidsSettings = Field(LidsSettings(), description="LIDS and off-wrist.")
    sleep_bouts: BoutSettings = Field(BoutSettings(), description="Sleep bouts from activity.")
    lids_fit: FitSettings = Field(FitSettings(), description="The cosine fit of a bout's LIDS.")
    propensity: PropensitySettings = Field(PropensitySettings(), description="REM propensity.")

    def of(self, measure: Measure) -> Frozen | None:
        """A measure's own settings. Those of a measure that is not installed are its defaults."""
        if measure.settings is None:
            return None
        if self.model_extra and measure.name in self.model_extra:
            return self.model_extra[measure.name]
        tables = (getattr(self, name) for name in Settings.model_fields)
        return next((table for table in tables if type(table) is measure.settings), None) or measure.settings()

    @property
    def stage_epoch_s(self) -> float:
        return self.epoch_s or EPOCH_S[self.species]

    def read_options(self, **more: Any) -> ReadOptions:
        eeg = self.eeg
        zone = find_zone(self.timezone)
        channels = eeg.bipolar or eeg.channels
        options = ReadOptions(
            zone=zone,
            eeg_channels=channels,
            emg_channel=eeg.emg,
            eog_channel=eeg.eog,
            eeg_unit=eeg.unit,
            accel_unit=self.accel.unit,
            rate_hz=eeg.rate_hz,
            epoch_s=self.epoch_s,
            default_epoch_s=self.stage_epoch_s,
        )
        return replace(options, **more)

    def after_reader(self, layout: Layout | None) -> Self:
        """A file's reader has chosen the channels, so a choice by number must not be applied to its result again."""
        bipolar = (*layout.channels, *layout.channels)[:2] if layout and self.eeg.bipolar else None
        return self.model_copy(
            update={"eeg": self.eeg.model_copy(update={"channels": (), "emg": None, "eog": None, "bipolar": bipolar})}
        )

    def new_timeline(self) -> Timeline:
        """It refuses a rate at which a signal's pass band would reach the Nyquist frequency."""
        slowest_hz = {"eeg": 2 * self.windows.band_hz[1], "accel": 2 * self.activity.band_hz[1]}
        return Timeline(self.timing, self.session_gap, self.stage_epoch_s, slowest_hz)

    def phase_at(self, moment: datetime) -> Phase:
        return phase_at(moment, parse_lights(self.lights)) if self.lights else self.phase or "light"

    def model_at(self, moment: datetime) -> PropensityModel:
        """The propensity model for a local time."""
        return self.model_for(self.phase_at(moment))

    def model_for(self, phase: Phase) -> PropensityModel:
        """The propensity model for a light phase."""
        if phase == "dark" and self.dark_model:
            return self.dark_model
        if phase == "dark" and self.model and self.model.dark:
            return self.model.dark
        return self.model or published(self.species, phase)

    @model_validator(mode="wrap")
    @classmethod
    def _take_old_names_and_installed_measures(cls, values: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        if not isinstance(values, Mapping):
            return validate(values)
        values = with_current_names(values)
        tables = {}
        for measure in installed_measures():
            if measure.name in cls.model_fields:
                raise InputError(f"the installed measure {measure.name!r} has the name of a setting. Rename it")
            if measure.settings:
                tables[measure.name] = measure.settings.parse(values.pop(measure.name, {}), "", (measure.name,))
        settings = validate(values)
        assert settings.model_extra is not None
        settings.model_extra.update(tables)
        return settings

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
