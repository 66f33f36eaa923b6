"""A subject's table in the configuration: the settings of its analysis, and the LSL streams that feed it."""

from dataclasses import replace

from pydantic import Field

from ultradian.online.settings import Settings
from ultradian.stream.channels import AccelChannels, EegChannels
from ultradian.stream.lsl.axes import AxisJoiner
from ultradian.stream.lsl.discovery import Route
from ultradian.stream.lsl.inlet import Target
from ultradian.stream.settings import Duration, Frozen

SIGNALS = ("eeg", "accel", "counts", "stage")


class StreamChoice(Frozen):
    """The LSL stream that a signal comes from."""

    lsl: str | None = Field(None, description="The LSL stream's name. By default it is the subject's name.")
    source_id: str | None = Field(None, description="The stream's source id, to tell streams of one name apart.")
    host: str | None = Field(None, description="The machine that sends the stream, to tell streams of one name apart.")


class EegSource(EegChannels, StreamChoice):
    """Where the EEG comes from, and which of its channels are analysed."""


class AccelSource(AccelChannels, StreamChoice):
    """Where the acceleration comes from, and which of its channels are x, y and z."""

    lsl: str | tuple[str, str, str] | None = Field(  # type: ignore[assignment]
        None,
        description="The LSL stream's name, or the names of three streams: x, y and z. "
        "By default it is the subject's name.",
    )


class SubjectConfig(Settings):
    """A subject's settings, with its group, where its signals come from and how long they may be silent."""

    group: str | None = Field(
        None,
        min_length=1,
        max_length=64,
        description="Such as `control`. It orders the room view and labels exports. Changing it ends no session.",
    )
    no_data_after: Duration = Field(
        30.0, description="Seconds that a signal may be silent, beyond its epoch's length, before `no-data` fires."
    )
    eeg: EegSource = Field(EegSource(), description="The EEG's stream and channels.")
    accel: AccelSource = Field(AccelSource(), description="The acceleration's stream and channels.")
    counts: StreamChoice = Field(StreamChoice(), description="The stream of activity counts.")
    stage: StreamChoice = Field(StreamChoice(), description="The stream of stages that are scored elsewhere.")

    def analysis(self) -> Settings:
        """The part that decides results."""
        values = {name: getattr(self, name) for name in Settings.model_fields}
        values["eeg"] = EegChannels(**{key: getattr(self.eeg, key) for key in EegChannels.model_fields})
        values["accel"] = AccelChannels(**{key: getattr(self.accel, key) for key in AccelChannels.model_fields})
        return Settings(**values, **(self.model_extra or {}))

    def target(self, subject: str, signal: str) -> Target:
        """Where an LSL stream of `signal` is delivered, and with which of its channels."""
        channels: dict[str, EegChannels | AccelChannels] = {"eeg": self.eeg, "accel": self.accel}
        return Target(subject, signal, self.stage_epoch_s, channels.get(signal))

    def routes(self, subject: str, signal: str) -> list[Route]:
        """The LSL streams that are named for `signal`: none, one, or one for each axis of the acceleration."""
        choice = getattr(self, signal)
        if not choice.lsl:
            return []
        target = self.target(subject, signal)
        if isinstance(choice.lsl, str):
            return [Route(choice.lsl, target, choice.source_id, choice.host)]
        joiner = AxisJoiner()
        routes = []
        for axis, stream in enumerate(choice.lsl):
            axis_target = replace(target, columns=None, axis=(axis, joiner))
            routes.append(Route(stream, axis_target, choice.source_id, choice.host))
        return routes
