"""A trigger's protocol: when its trials begin and end, and which of them are sham."""

import hashlib
import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from ultradian.errors import quoted
from ultradian.online.rem.lights import parse_lights
from ultradian.online.rules.conditions import When, condition
from ultradian.stream.settings import Count, Duration, Frozen, Wait

type Arm = Literal["stimulus", "sham"]

_OWN_KINDS = ("trigger", "trigger_output")
_SMALLEST_BLOCK = 4  # in a block of two, the first trial gives the second away
_LARGEST_DENOMINATOR = 20
_LONGEST_TRIAL_S = 86400


class Protocol(Frozen):
    """All of a trigger that decides its trials. Its outputs are the service's concern."""

    name: Annotated[str, Field(pattern=r"^[^\n]{1,128}$", description="The trigger's name. Trials are counted by it.")]
    when: When
    for_s: Wait = Field(0.0, alias="for", description="How long it must hold before a trial, in the data's own time.")
    hysteresis: float = Field(0.0, ge=0, description="Once a trial has begun, each limit is eased by this much.")
    sham: float = Field(0.0, ge=0, le=1, description="The share of trials that are logged and not delivered.")
    seed: int = Field(0, description="With the subject's and the trigger's names, it decides which trials are sham.")
    block: Annotated[int, Field(ge=2, le=1000)] | None = Field(
        None,
        description="The trials in a block, within which the arms are balanced. "
        "By default the fewest, from 4 up, that hold the share.",
    )
    max_duration: Annotated[Duration, Field(le=_LONGEST_TRIAL_S)] = Field(600.0, description="The longest trial.")
    refractory: Wait = Field(0.0, description="The least time from the end of one trial to the start of the next.")
    hours: str | None = Field(
        None, description='When trials may begin, as `"09:00-17:00"` in the subject\'s time zone. By default, always.'
    )
    max_per_hour: Count | None = Field(None, description="The most trials, of both arms, that begin in any 60 min.")

    @property
    def block_trials(self) -> int:
        return self.block or _fewest_trials_for(self.sham)

    def arm(self, subject: str, trial: int, first_trial: int = 1) -> Arm:
        """By permuted blocks, of which the first begins at `first_trial`.

        A block's trials are ranked by a hash, and the lowest are sham. So an arm depends on no generator's state or
        version. A share that no block holds exactly is met over several.
        """
        size = self.block_trials
        earlier_blocks = (trial - first_trial) // size
        shams = _rounded((earlier_blocks + 1) * size * self.sham) - _rounded(earlier_blocks * size * self.sham)
        first_of_block = first_trial + earlier_blocks * size
        ranked = _ranked_trials(f"{self.seed}\n{subject}\n{self.name}", first_of_block, size) if shams else ()
        return "sham" if trial in ranked[:shams] else "stimulus"

    @field_validator("hours")
    @classmethod
    def _readable_hours(cls, text: str | None) -> str | None:
        if text is not None:
            try:
                parse_lights(text)
            except ValueError:
                raise ValueError(f'{quoted(text)} is not a part of the day. Write it as "09:00-17:00"') from None
        return text

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if condition(self.when).kinds.intersection(_OWN_KINDS):
            raise ValueError("a trigger cannot read trials. Write its condition on a measure")
        return self


@lru_cache(maxsize=64)
def _fewest_trials_for(sham: float) -> int:
    """The smallest block that holds this share."""
    denominator = Fraction(sham).limit_denominator(_LARGEST_DENOMINATOR).denominator
    return denominator * math.ceil(_SMALLEST_BLOCK / denominator)


def _ranked_trials(series: str, first: int, size: int) -> Sequence[int]:
    """A block's trials, in the order of their hashes."""
    return sorted(range(first, first + size), key=lambda trial: hashlib.sha256(f"{series}\n{trial}".encode()).digest())


def _rounded(trials: float) -> int:
    return math.floor(trials + 0.5)
