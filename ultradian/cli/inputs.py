"""The input flags that several commands share, and the settings that they stand for."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields
from typing import Annotated, Any

from typer import Option

from ultradian.errors import InputError
from ultradian.offline.cohort.inputs import RecordingInputs
lazy from ultradian.online.settings import Settings
lazy from ultradian.server.config import Config, SubjectConfig, merged

_OPTIONS = {
    "species": Option(metavar="human|mouse|rat", help="Default: human."),
    "eeg": Option(metavar="FILE", help="An EEG recording."),
    "eeg_channel": Option(metavar="LABEL", help="Repeats, or is 'all'. The first is the lead."),
    "emg_channel": Option(metavar="LABEL", help="Or 'none'. Default: the chin's, or the only EMG."),
    "eog_channel": Option(metavar="LABEL", help="Or 'none'. Default: the left EOG, or the only one."),
    "bipolar": Option(metavar="A,B", help="Analyse channel A minus channel B."),
    "eeg_reference": Option(metavar="recorded|average", help="For DFA, HFD and band power. Default: recorded."),
    "unit": Option(metavar="V|mV|uV", help="Of EEG whose file does not say, or is wrong."),
    "rate": Option(metavar="HZ", help="Of EEG whose file does not say."),
    "stream": Option(metavar="NAME", help="Which stream of an XDF file."),
    "hypnogram": Option(metavar="FILE", help="A scorer's stages."),
    "epoch": Option(metavar="SECONDS", help="The length of an epoch."),
    "stage_codes": Option(metavar="1=W,2=NREM,...", help="What each code means."),
    "stage_column": Option(metavar="HEADING", help="Which column of a table holds the stages."),
    "activity": Option(metavar="FILE", help="Raw acceleration or counts."),
    "accel_unit": Option(metavar="g|mg|m/s2", help="Of acceleration whose file does not say."),
    "start": Option(metavar="ISO", help="The start of files that lack one."),
    "timezone": Option(metavar="ZONE", help="Default: this machine's."),
    "date_order": Option(metavar="dmy|mdy", help="How to read 01/02/2019."),
    "phase": Option(metavar="light|dark", help="Which published rodent model."),
    "model": Option(metavar="MODEL.json", help="A propensity model of your own."),
    "stager": Option(metavar="STAGER.json", help="A stager of your own."),
    "forecast": Option(metavar="FORECAST.json", help="A forecast of your own."),
    "lights": Option(metavar="07:00-19:00", help="Hours of light, in place of --phase."),
    "keep_artefacts": Option("--keep-artefacts", help="Turn amplitude rejection off."),
    "config": Option(metavar="CONFIG.toml", help="Take settings from this file."),
}


class Inputs(RecordingInputs):
    """A recording's inputs, whose settings are those of `--config` with the other flags over them."""

    def settings(self, subject: str | None = None) -> Settings:
        flags = self._flags_as_settings()
        values = merged(Config.load(self.config).values(subject), _given(flags))
        try:
            return SubjectConfig.parse(values, "").analysis()
        except InputError as error:
            key, _, cause = str(error).partition(": ")
            if key == "eeg.reference" and self.eeg_reference:
                raise InputError(f"--eeg-reference: {cause}") from None
            raise InputError(f"--{key.removesuffix('_s')}: {cause}" if key in flags else str(error)) from None

    def _flags_as_settings(self) -> dict[str, Any]:
        eeg = {
            "channels": self.eeg_channel,
            "emg": self.emg_channel,
            "eog": self.eog_channel,
            "unit": self.unit,
            "rate_hz": self.rate,
            "bipolar": self.bipolar and self.bipolar.split(","),
            "reference": self.eeg_reference,
        }
        return {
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
            "eeg": _given(eeg),
            "accel": _given({"unit": self.accel_unit}),
        }

    def as_arguments(self) -> list[str]:
        """The flags that were given, as they are typed."""
        arguments = []
        for field in fields(self):
            flag = f"--{field.name.replace('_', '-')}"
            given = getattr(self, field.name)
            if given is True:
                arguments.append(flag)
            elif isinstance(given, list):
                for value in given:
                    arguments += [flag, value]
            elif given:
                arguments += [flag, str(given)]
        return arguments


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None and value != []}


def takes_inputs(command: Callable[..., None]) -> Callable[..., None]:
    """Shows a command's `inputs` parameter to Typer as one flag for each field of `Inputs`."""
    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = []
    for field in fields(Inputs):
        annotation = Annotated[field.type, _OPTIONS[field.name]]  # type: ignore[name-defined]
        parameters.append(inspect.Parameter(field.name, keyword, default=field.default, annotation=annotation))
    for parameter in inspect.signature(command).parameters.values():
        if parameter.name != "inputs":
            parameters.append(parameter.replace(kind=keyword))

    @functools.wraps(command)
    def with_flags(**values: Any) -> None:
        inputs = Inputs(**{flag: values.pop(flag) for flag in _OPTIONS})
        command(inputs, **values)

    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags
