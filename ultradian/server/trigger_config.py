"""The `[[triggers]]` tables of the configuration: a protocol, the subjects that it is for, and their outputs."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ultradian.errors import listed, quoted
from ultradian.online.rules.protocol import Protocol
from ultradian.stream.mqtt.messages import TOPIC_ROOT
from ultradian.stream.packets import check_subject
from ultradian.stream.settings import Duration, Frozen, Wait

PLACEHOLDER = "{subject}"
_HIGHEST_BYTE = 255

_Text = Annotated[str, Field(min_length=1, max_length=256)]


class OutputConfig(Frozen):
    """Where a trial is delivered. In each text, `{subject}` stands for the subject's name."""

    serial: _Text | None = Field(None, description="A serial port, such as `/dev/ttyUSB0` or `COM3`.")
    lsl: _Text | None = Field(None, description="The name of an LSL marker stream, in place of `serial`.")
    mqtt: _Text | None = Field(None, description="A topic on the broker of `[mqtt]`, in place of `serial`.")
    on: _Text | None = Field(
        None,
        description='What is sent as a trial begins. On a serial port it is `"1"` by default, and each character is '
        'one byte, so `"\\u00ff"` is 255.',
    )
    off: _Text | None = Field(None, description='What is sent as it ends. On a serial port it is `"0"` by default.')
    baud: int = Field(115200, ge=50, le=12_000_000, description="The serial port's speed.")
    boot: Annotated[Wait, Field(le=60)] = Field(
        0.0, description="How long the device is deaf once its serial port is opened. An Arduino Uno restarts then."
    )

    @property
    def medium(self) -> Literal["serial", "lsl", "mqtt"]:
        if self.serial:
            return "serial"
        return "lsl" if self.lsl else "mqtt"

    @property
    def address(self) -> str:
        return self.serial or self.lsl or self.mqtt or ""

    @property
    def names_subject(self) -> bool:
        return any(PLACEHOLDER in text for text in (self.address, self.on or "", self.off or ""))

    def of(self, subject: str) -> Self:
        """With the subject's name filled in. A serial port is sent it as UTF-8."""
        sent_name = subject.encode().decode("latin-1") if self.serial else subject
        filled: dict[str, str] = {self.medium: self.address.replace(PLACEHOLDER, subject)}
        if self.on and self.off:
            filled["on"] = self.on.replace(PLACEHOLDER, sent_name)
            filled["off"] = self.off.replace(PLACEHOLDER, sent_name)
        return self.model_copy(update=filled)

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if sum(address is not None for address in (self.serial, self.lsl, self.mqtt)) != 1:
            raise ValueError("give one of serial, lsl and mqtt")
        if (self.on is None) != (self.off is None):
            raise ValueError("give both on and off, or neither")
        if self.on is not None and self.on == self.off:
            raise ValueError("on and off must differ")
        if not self.serial and self.model_fields_set & {"baud", "boot"}:
            raise ValueError("baud and boot are for a serial port")
        if self.serial and any(ord(letter) > _HIGHEST_BYTE for letter in f"{self.on}{self.off}"):
            raise ValueError("on a serial port, each character of on and off is one byte, up to \\u00ff")
        if self.mqtt and (set(self.mqtt) & set("+#\0") or self.mqtt.startswith((f"{TOPIC_ROOT}/", "$"))):
            raise ValueError(f"a topic must hold no + or #, and not begin with $ or {TOPIC_ROOT}/, where data are read")
        return self


class YokedOutput(OutputConfig):
    """The output of an animal that gets another's trials, whatever its own state."""

    subject: str = Field(description="The yoked animal. It need not be recorded.")


class TriggerConfig(Protocol):
    """One trigger."""

    subjects: tuple[str, ...] = Field(
        (),
        description="The subjects that it applies to. By default, all but yoked animals, "
        "or those in `outputs` if there is no `output`.",
    )
    output: OutputConfig | None = Field(None, description="The output. With none, trials are only logged.")
    outputs: dict[str, OutputConfig] = Field(
        default_factory=dict, description="Subjects' own outputs, by name, each with the keys of `output`."
    )
    yoked: dict[str, YokedOutput] = Field(
        default_factory=dict,
        description="By the name of a subject, the output of an animal that gets its trials too. "
        "Each has the keys of `output`, and that animal's name as `subject`.",
    )
    max_delay: Annotated[Duration, Field(le=3600)] = Field(
        10.0,
        description="An output is driven only by data that are at most this old, and goes off once they are older.",
    )
    blind: bool = Field(False, description="The dashboard does not show which trials are sham.")

    @property
    def named_animals(self) -> set[str]:
        """All whose names its table holds."""
        return {*self.subjects, *self.outputs, *self.yoked, *(yoked.subject for yoked in self.yoked.values())}

    def applies_to(self, subject: str) -> bool:
        if self.subjects:
            return subject in self.subjects
        if self.outputs and not self.output:
            return subject in self.outputs
        return all(subject != yoked.subject for yoked in self.yoked.values())

    def outputs_of(self, subject: str) -> dict[str | None, OutputConfig | None]:
        """The subject's own output under None, and any yoked animal's under its name."""
        own = self.outputs.get(subject, self.output)
        found: dict[str | None, OutputConfig | None] = {None: own and own.of(subject)}
        if yoked := self.yoked.get(subject):
            found[yoked.subject] = yoked.of(yoked.subject)
        return found

    @model_validator(mode="after")
    def _names_its_subjects(self) -> Self:
        animals = [yoked.subject for yoked in self.yoked.values()]
        for name in sorted(self.named_animals):
            check_subject(name)
        for name in animals:
            if self.applies_to(name) or name in self.yoked or animals.count(name) > 1:
                raise ValueError(f"{quoted(name)} is yoked, so it can have neither its own trials nor a second's")
        if strangers := [name for name in (*self.outputs, *self.yoked) if not self.applies_to(name)]:
            raise ValueError(f"outputs or yoked has {listed(strangers)}, which the trigger does not apply to")
        if self.outputs and not self.output and (bare := [name for name in self.subjects if name not in self.outputs]):
            raise ValueError(f"there is no output for {listed(bare)}. Add it to outputs")
        return self
