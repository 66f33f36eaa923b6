"""The REM forecast: a logistic hazard model whose log-odds are a sum of smooth curves of the features in `history`."""

import math
from bisect import bisect_right
from functools import lru_cache
from typing import NamedTuple, Self

from pydantic import Field, ValidationError, model_validator

from ultradian.errors import InputError
from ultradian.online.model_files import ModelFile, shipped
from ultradian.online.rem.history import GATES, MEMORIES, TIMES, History
from ultradian.stream.settings import Frozen, explain
from ultradian.stream.stage_names import NREM_STAGES

_LOG_ODDS_LIMIT = 30.0


class Curve(Frozen):
    """One term of the log-odds: a piecewise linear function of one feature, times a gate."""

    variable: str = Field(description="The name of the time or the share that the curve is a function of.")
    gate: str = Field(description="The name of the gate that multiplies the curve.")
    knots: tuple[float, ...] = Field(description="Rising values of the variable, between which the curve is straight.")
    heights: tuple[float, ...] = Field(description="The log-odds that the curve adds at each knot.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names_are_known = self.variable in (*TIMES, *MEMORIES) and self.gate in GATES
        knots_rise = list(self.knots) == sorted(set(self.knots))
        if not (names_are_known and knots_rise and len(self.knots) == len(self.heights) > 0):
            raise ValueError("a curve needs a known variable and gate, and one height for each rising knot")
        return self

    def at(self, value: float) -> float:
        """The height at `value`, level beyond the end knots. It is `numpy.interp`, but quicker for one number."""
        knots = self.knots
        heights = self.heights
        right = bisect_right(knots, value)
        if right == 0:
            return heights[0]
        if right == len(knots):
            return heights[-1]
        left = right - 1
        return heights[left] + (heights[right] - heights[left]) * (value - knots[left]) / (knots[right] - knots[left])


class Forecast(NamedTuple):
    """The probabilities that REM begins before 30 s more of NREM, and within 10 min. None where there is none."""

    next_rem: float | None = None
    ten_minutes: float | None = None


class ForecastModel(Frozen):
    """The content of a forecast's model file."""

    species: str = Field(description="The species that it was fitted to.")
    next_rem: tuple[Curve, ...] = Field(description="The curves for REM before 30 s more of NREM.")
    ten_minutes: tuple[Curve, ...] = Field(
        default=(),
        description="The curves for REM within 10 min. A model fitted to a table of cycles has none.",
    )
    needs_prior_rem: bool = Field(
        default=False,
        description="Whether it is silent before the first REM bout, as a model fitted to a table of cycles is.",
    )

    def predict(self, history: History) -> Forecast:
        """The forecast after the last epoch of `history`. Only an NREM epoch has one."""
        if history.stage not in NREM_STAGES or (self.needs_prior_rem and not history.rem_pre_s):
            return Forecast()
        features = history.features(self.species)
        next_rem = _probability(self.next_rem, features)
        ten_minutes = _probability(self.ten_minutes, features) if self.ten_minutes else None
        return Forecast(next_rem, ten_minutes)


def _probability(curves: tuple[Curve, ...], features: dict[str, float]) -> float:
    log_odds = 0.0
    for curve in curves:
        gate = features[curve.gate]
        if gate:
            log_odds += gate * curve.at(features[curve.variable])
    log_odds = max(-_LOG_ODDS_LIMIT, min(_LOG_ODDS_LIMIT, log_odds))
    return 1 / (1 + math.exp(-log_odds))


@lru_cache(maxsize=32)
def forecast_model(species: str, file: ModelFile | None) -> ForecastModel:
    """The forecast in `file`, or else the shipped one for the species."""
    content = file.content() if file else shipped(f"{species}-forecast")
    name = file.name if file else species
    if content.get("species") != species:
        raise InputError(f"the forecast {name} is for species {content.get('species')}, and the subject is {species}")
    needed = {key: content[key] for key in ForecastModel.model_fields if key in content}
    try:
        return ForecastModel.model_validate(needed)
    except ValidationError as error:
        raise InputError(explain(error, f"the forecast {name} is damaged")) from None
