"""Choosing the channels to analyse, and bringing them to the base unit."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, field_validator

from ultradian.errors import InputError, listed, quoted
from ultradian.stream.labels import Judgement, Rank, as_first_release, judge_channels, with_roles
from ultradian.stream.packets import MAX_RATE_HZ, Layout, Samples
from ultradian.stream.settings import Frozen
from ultradian.stream.units import BASE_UNIT, UNIT_CHOICES, unit_factor

NO_CHANNEL = "none"  # as the EOG or EMG
_LARGEST_VALUE = 1e30  # beyond this, squares and their sums overflow


def _label(value: Any) -> Any:
    return str(value) if isinstance(value, int) else value


def _labels(value: Any) -> Any:
    return (value,) if isinstance(value, str | int) else value


Rate = Annotated[float, Field(ge=1, le=MAX_RATE_HZ)]
Label = Annotated[str, BeforeValidator(_label)]
Labels = Annotated[tuple[Label, ...], BeforeValidator(_labels)]


def _check_unit(signal: str, unit: str | None) -> str | None:
    if unit is not None and unit_factor(signal, unit) is None:
        raise ValueError(f"{quoted(unit)} is not a known unit. Use {UNIT_CHOICES[signal]}")
    return unit


class EegChannels(Frozen):
    """Which EEG channels are analysed, and how they are to be read."""

    channels: Labels = Field(
        default=(),
        description="The channels to analyse, by label or by number from 1. The first is the lead. "
        "If empty: every channel of a stream that looks like EEG, or one of a file. A central one leads.",
    )
    emg: Label | None = Field(
        default=None,
        description="The EMG channel, or `\"none\"`. If unset, the chin's, or else the only one that is not a leg's.",
    )
    eog: Label | None = Field(
        default=None, description='The EOG channel, or `"none"`. If unset, the only one, or the left of a pair.'
    )
    unit: str | None = Field(default=None, description="`V`, `mV`, `uV` or `nV`. If unset, the sender's.")
    rate_hz: Rate | None = Field(
        default=None, description="The sample rate in Hz, for a sender that states a wrong one, or none."
    )
    bipolar: tuple[Label, Label] | None = Field(
        default=None, description="Two channels. The first minus the second is analysed, in place of `channels`."
    )
    reference: Literal["recorded", "average"] = Field(
        default="recorded",
        description='`"average"` subtracts the mean of the clean channels before DFA, HFD and band power.',
    )

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        return _check_unit("eeg", unit)


class FirstReleaseChannels(EegChannels):
    """The settings of a session that the first release stored. It keeps the channels that were analysed then."""


class AccelChannels(Frozen):
    """Which channels hold the acceleration, and how they are to be read."""

    channels: Labels = Field(default=(), description="The x, y and z channels of a stream that has more than three.")
    unit: str | None = Field(
        default=None, description="`g`, `mg` or `m/s2`. If unset, the sender's, or else it is told from gravity."
    )
    rate_hz: Rate | None = Field(
        default=None, description="The sample rate in Hz, for a sender that states a wrong one, or none."
    )

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        return _check_unit("accel", unit)


def unique_labels(labels: Sequence[str]) -> tuple[str, ...]:
    """Number the channels that have no label, from 1, and tell repeated labels apart."""
    seen: Counter[str] = Counter()
    result = []
    for number, given in enumerate(labels, 1):
        label = given.strip() or str(number)
        seen[label] += 1
        result.append(label if seen[label] == 1 else f"{label}#{seen[label]}")
    return tuple(result)


def find_channel(labels: Sequence[str], wanted: str) -> int:
    """A channel's column, by its label in any letter case or else by its number from 1."""
    if wanted in labels:
        return labels.index(wanted)
    folded = [label.casefold() for label in labels]
    if folded.count(wanted.strip().casefold()) == 1:
        return folded.index(wanted.strip().casefold())
    if re.fullmatch(r"[0-9]{1,5}", wanted) and 1 <= int(wanted) <= len(labels):
        return int(wanted) - 1
    raise InputError(f"there is no channel {quoted(wanted)}. Choose from {listed(labels)}.")


class Picked(NamedTuple):
    """The columns to use. The first of `eeg` is the lead."""

    eeg: list[int]
    eog: int | None
    emg: int | None

    @property
    def columns(self) -> list[int]:
        return [column for column in (*self.eeg, self.eog, self.emg) if column is not None]

    @property
    def roles(self) -> tuple[str, ...]:
        return ("eeg",) * len(self.eeg) + ("eog",) * (self.eog is not None) + ("emg",) * (self.emg is not None)


def pick_eeg(
    labels: Sequence[str],
    judged: Sequence[Judgement],
    wanted: Sequence[str] = (),
    eog: str | None = None,
    emg: str | None = None,
) -> Picked:
    """The channels that the user has named, and for the rest the best by `judged`."""
    names = {"eog": eog, "emg": emg}
    named = {role: find_channel(labels, name) for role, name in names.items() if name and name.lower() != NO_CHANNEL}
    names_eeg = tuple(wanted) not in ((), ("all",))
    if names_eeg:
        columns = list(dict.fromkeys(find_channel(labels, label) for label in wanted))
    else:
        columns = _eeg_columns(labels, judged, set(named.values()))
    taken = [*columns, *named.values()]
    for role, column in named.items():
        if taken.count(column) > 1:
            other = "EEG" if column in columns else "EMG"
            raise InputError(
                f"the channel {quoted(names[role])} is named as both {other} and {role.upper()}. "
                "Choose one role for it."
            )
    free = {column: judgement for column, judgement in enumerate(judged) if column not in taken}
    return Picked(
        eeg=columns,
        eog=named.get("eog") if eog else _best_of("eog", free, names_eeg),
        emg=named.get("emg") if emg else _best_of("emg", free, names_eeg),
    )


def _eeg_columns(labels: Sequence[str], judged: Sequence[Judgement], taken: set[int]) -> list[int]:
    """The best, and then the others: first those that are said to be EEG, in the sender's order."""
    columns = [i for i, judgement in enumerate(judged) if judgement.role == "eeg" and i not in taken]
    lead = min(columns, key=lambda column: judged[column].rank, default=None)
    if lead is None or judged[lead].rank == Rank.UNFIT:
        raise InputError(f"none of the channels {listed(labels)} looks like EEG. Name the one to use.")
    says_eeg = [
        judgement.rank == Rank.NAMED or "eeg" in label.lower() for label, judgement in zip(labels, judged, strict=True)
    ]
    return sorted(columns, key=lambda column: (column != lead, not says_eeg[column]))


def _best_of(role: str, free: dict[int, Judgement], names_eeg: bool) -> int | None:
    """Equal candidates may belong to several subjects, as they do on a rack of cages, and then none is guessed.

    Those of one person are told by this: the user did not have to name the EEG, and they are an eye's or the chin's.
    """
    ranks = {i: judgement.rank for i, judgement in free.items() if judgement.role == role}
    best = min(ranks.values(), default=Rank.UNFIT)
    if best == Rank.UNFIT:
        return None
    equals = [column for column, rank in ranks.items() if rank == best]
    is_one_person = not names_eeg and (role == "eog" or best == Rank.PREFERRED)
    return equals[0] if len(equals) == 1 or is_one_person else None


def pick_columns(sent: Layout, choice: EegChannels | AccelChannels) -> tuple[list[int], tuple[str, ...]]:
    """The columns to use, and for EEG their roles."""
    labels = sent.channels
    if isinstance(choice, EegChannels):
        if isinstance(choice, FirstReleaseChannels):
            judged = as_first_release(labels, sent.roles)
        else:
            judged = with_roles(labels, sent.roles) if sent.roles else judge_channels(labels)
        picked = pick_eeg(labels, judged, choice.bipolar or choice.channels, choice.eog, choice.emg)
        return picked.columns, picked.roles
    columns = [find_channel(labels, label) for label in choice.channels] or list(range(len(labels)))
    if len(columns) != 3:
        raise InputError(
            f"acceleration needs three channels, not {len(columns)}. "
            f"Send x, y and z, or name three of {listed(labels)} in accel.channels."
        )
    return columns, ()


class Selector:
    """Copies packets with the chosen channels, in the base unit where theirs is known, and NaN for infinities."""

    def __init__(self, choice: EegChannels | AccelChannels) -> None:
        self._choice = choice
        self._sent: Layout | None = None

    def _plan(self, signal: str, sent: Layout) -> None:
        """Works out the columns and factors for a layout, once for all its packets."""
        choice = self._choice
        columns, roles = pick_columns(sent, choice)
        factors = [unit_factor(signal, choice.unit or sent.units[i]) for i in columns]
        labels = [sent.channels[i] for i in columns]
        units = [BASE_UNIT[signal] if factor else None for factor in factors]
        is_bipolar = isinstance(choice, EegChannels) and bool(choice.bipolar)
        if is_bipolar:
            if roles.count("eeg") != 2:
                raise InputError("a bipolar derivation needs two different channels.")
            labels[:2] = ["-".join(labels[:2])]
            units[:2] = [units[0] and units[1]]
            roles = roles[1:]
        self._layout = Layout(choice.rate_hz or sent.rate_hz, tuple(labels), tuple(units), roles)
        needs_scaling = any(factor not in (1.0, None) for factor in factors)
        self._factors = np.array([factor or 1.0 for factor in factors]) if needs_scaling else None
        are_the_first = columns == list(range(len(columns)))
        self._columns = slice(len(columns)) if are_the_first else np.array(columns)  # a slice is quicker
        self._sent = sent
        self._is_bipolar = is_bipolar

    def __call__(self, packet: Samples) -> Samples:
        if packet.layout is not self._sent and packet.layout != self._sent:
            self._plan(packet.signal, packet.layout)
        values = packet.values[:, self._columns].astype(np.float64)
        # A quick look, which is true for NaN too. Not by BLAS, whose AVX-512 slows some processors for a while.
        if not np.einsum("ij,ij", values, values) < _LARGEST_VALUE**2:
            values = np.where(np.abs(values) < _LARGEST_VALUE, values, np.nan)
        if self._factors is not None:
            values *= self._factors
        if self._is_bipolar:
            values = np.concatenate((values[:, :1] - values[:, 1:2], values[:, 2:]), 1)
        return Samples(packet.signal, packet.t, self._layout, values)


def select(packet: Samples, choice: EegChannels | AccelChannels) -> Samples:
    """`Selector`, for a single packet."""
    return Selector(choice)(packet)
