"""The REM forecast: a logistic hazard model whose log-odds are a sum of smooth curves of the night so far."""

import math
from bisect import bisect_right
from functools import lru_cache
from typing import Self

import msgspec
from pydantic import ValidationError, model_validator

from ultradian.errors import InputError
from ultradian.online.model_files import ModelFile, shipped
from ultradian.stream.packets import EPOCH_S
from ultradian.stream.settings import Frozen, explain
from ultradian.stream.stage_names import NREM_STAGES

NEW_NIGHT_S = 7200.0  # a person who has been awake this long starts afresh
LONG_WAKE_S = 120.0
MEMORIES = {"rem_recent": 30, "rem_past": 150, "wake_recent": 10, "wake_past": 150}  # time constants, in usual epochs
TIMES = ("nrem_s", "rem_pre_s", "asleep_s", "stage_s", "since_wake_s", "wake_s", "deep_s", "since_deep_s")
GATES = ("always", "first", "cycled", "long_wake", "n1", "n3", "log_rem_pre")


class History(msgspec.Struct):
    """What the forecast knows of the hypnogram. `nrem_s`, `wake_s` and `deep_s` count from the last REM epoch."""

    stage: str = ""
    stage_s: float = 0.0
    nrem_s: float = 0.0
    rem_pre_s: float = 0.0
    asleep_s: float = 0.0
    since_wake_s: float = 0.0
    wake_s: float = 0.0
    wake_run_s: float = 0.0
    long_wake: bool = False
    deep_s: float = 0.0
    since_deep_s: float = 0.0
    shares: list[float] = msgspec.field(default_factory=lambda: [0.0] * len(MEMORIES))

    def after(self, stage: str, duration_s: float, species: str) -> "History":
        is_rem = stage == "REM"
        is_nrem = stage in NREM_STAGES
        self.stage, self.stage_s = stage, duration_s + (self.stage_s if stage == self.stage else 0.0)
        if is_rem or is_nrem:
            self.asleep_s = self.asleep_s + duration_s
            self.since_wake_s = self.since_wake_s + duration_s
            self.wake_run_s = 0.0
            self.since_deep_s = 0.0 if stage == "N3" else self.since_deep_s + duration_s
        else:
            self.wake_s = self.wake_s + duration_s
            self.wake_run_s = self.wake_run_s + duration_s
            self.since_wake_s = 0.0
            self.long_wake |= self.wake_run_s >= LONG_WAKE_S - 1e-6
        if is_rem:
            self.rem_pre_s = self.stage_s
            self.nrem_s = 0.0
            self.wake_s = 0.0
            self.deep_s = 0.0
            self.long_wake = False
        self.nrem_s += duration_s * is_nrem
        self.deep_s += duration_s * (stage == "N3")
        now = (is_rem, is_rem, not (is_rem or is_nrem), not (is_rem or is_nrem))
        epochs = duration_s / EPOCH_S[species]
        self.shares = [
            x + (share - x) * math.exp(-epochs / tau)
            for share, x, tau in zip(self.shares, now, MEMORIES.values(), strict=True)
        ]
        if (
            species == "human"
            and not (is_rem or is_nrem)
            and (self.wake_run_s >= NEW_NIGHT_S - 1e-6 or not self.asleep_s)
        ):
            return History()
        return self

    def variables(self, species: str) -> dict[str, float]:
        """Times are on a log scale and shares on a square-root scale."""
        epoch_s = EPOCH_S[species]
        cycled = self.rem_pre_s > 0
        values = {name: math.log1p(getattr(self, name) / epoch_s) for name in TIMES}
        values.update(zip(MEMORIES, map(math.sqrt, self.shares), strict=True))
        gates = (1, not cycled, cycled, cycled and self.long_wake, self.stage == "N1", self.stage == "N3")
        values.update(zip(GATES, (*gates, cycled * (values["rem_pre_s"] - 2.5)), strict=True))
        return values


class Curve(Frozen):
    """Adds `gate` times a line through (`knots`, `heights`) at `variable`. It is level beyond its ends."""

    variable: str
    gate: str
    knots: tuple[float, ...]
    heights: tuple[float, ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        rising = len(self.knots) == len(self.heights) > 0 and list(self.knots) == sorted(set(self.knots))
        if not rising or self.variable not in (*TIMES, *MEMORIES) or self.gate not in GATES:
            raise ValueError("a curve needs a known variable and gate, and one height for each rising knot")
        return self

    def at(self, x: float) -> float:
        knots = self.knots
        heights = self.heights
        i = bisect_right(self.knots, x)
        if i == 0 or i == len(knots):
            return heights[max(0, i - 1)]
        return heights[i - 1] + (heights[i] - heights[i - 1]) * (x - knots[i - 1]) / (knots[i] - knots[i - 1])


class ForecastModel(Frozen):
    """A model from a table of cycles knows nothing before the first REM bout, and has no `ten_minutes`."""

    species: str
    next_rem: tuple[Curve, ...]
    ten_minutes: tuple[Curve, ...] = ()
    needs_prior_rem: bool = False

    def predict(self, history: History) -> tuple[float | None, float | None]:
        if history.stage not in NREM_STAGES or (self.needs_prior_rem and not history.rem_pre_s):
            return None, None
        values = history.variables(self.species)
        soon = _chance(self.next_rem, values)
        return soon, _chance(self.ten_minutes, values) if self.ten_minutes else None


def _chance(curves: tuple[Curve, ...], values: dict[str, float]) -> float:
    log_odds = sum(gate * curve.at(values[curve.variable]) for curve in curves if (gate := values[curve.gate]))
    return 1 / (1 + math.exp(-max(-30.0, min(30.0, log_odds))))


@lru_cache(maxsize=32)
def forecast_model(species: str, file: ModelFile | None) -> ForecastModel:
    content, name = (file.content(), file.name) if file else (shipped(f"{species}-forecast"), species)
    if content.get("species") != species:
        raise InputError(f"the forecast {name} is for species {content.get('species')}, and the subject is {species}")
    try:
        return ForecastModel.model_validate({key: content[key] for key in ForecastModel.model_fields if key in content})
    except ValidationError as error:
        raise InputError(explain(error, f"the forecast {name} is damaged")) from None
